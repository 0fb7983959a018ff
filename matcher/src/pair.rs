//! The two traces being matched.

use crate::hardware::Hardware;
use cmmfuzz_model::{Action, Layout, Trace, same_value};

#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub layout: &'a Layout,
    pub reference: &'a Trace,
    pub optimised: &'a Trace,
    /// The optimised actions that count: all, or those up to where an unfinished reference ends.
    pub targets: &'a [Action],
    pub hardware: &'a dyn Hardware,
    pub is_unfinished: bool,
}

impl<'a> Pair<'a> {
    #[inline]
    pub fn source(&self, index: u32) -> &'a Action {
        &self.reference.actions()[index as usize]
    }

    #[inline]
    pub fn target(&self, index: u32) -> &'a Action {
        &self.optimised.actions()[index as usize]
    }

    /// Whether bytes of the reference and of the optimised trace, both at `action`'s address, are one value.
    pub fn same_bytes(&self, action: &Action, source: &[u8], target: &[u8]) -> bool {
        source == target
            || self.layout.cells_touched(action.address, action.size).iter().all(|cell| {
                let ((a, known), (b, _)) = (cell.slice(action.address, source), cell.slice(action.address, target));
                same_value(cell, known, (a, &self.reference.addresses), (b, &self.optimised.addresses))
            })
    }

    /// Whether the target reads what the source reads, and leaves what the source leaves. They have the same bytes.
    pub fn same_values(&self, source: &Action, target: &Action) -> bool {
        (!source.reads() || self.same_bytes(source, self.reference.value(source), self.optimised.value(target)))
            && self.same_bytes(source, self.reference.value_after(source), self.optimised.value_after(target))
    }
}
