//! The two traces being matched.

use crate::hardware::Processor;
use cmmfuzz_model::{Action, Cell, Class, Layout, Op, Qualifiers, Trace, same_value};
use std::collections::HashSet;

#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub layout: &'a Layout,
    pub reference: &'a Trace,
    pub optimised: &'a Trace,
    /// The optimised actions that count: all, or those up to where an unfinished reference ends.
    pub targets: &'a [Action],
    pub hardware: &'a dyn Processor,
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

    /// The reference's ends of a block's life that the optimised trace does not show, as for a variable on the stack.
    /// Whatever else the compiler keeps in that place then shows as accesses to the block.
    pub fn unseen_ends(&self) -> impl Iterator<Item = (u32, &'a Action)> + use<'a> {
        let is_end = |action: &Action| action.op == Op::Retire;
        let seen: HashSet<_> = self.targets.iter().filter(|it| is_end(it)).map(|it| it.address).collect();
        (0..).zip(self.reference.actions()).filter(move |(_, it)| is_end(it) && !seen.contains(&it.address))
    }

    /// Whether bytes of the reference and of the optimised trace, both at `action`'s address, are one value.
    pub fn same_bytes(&self, action: &Action, source: &[u8], target: &[u8]) -> bool {
        // An address may be kept in memory of no known type, whose cells are bytes.
        let is_same_address = || match (source.try_into(), target.try_into()) {
            (Ok(a), Ok(b)) => {
                let word = Cell {
                    start: action.address,
                    size: 8,
                    class: Class::Opaque,
                    qualifiers: Qualifiers::default(),
                    mask: !0,
                };
                same_value(
                    &word,
                    !0,
                    (u64::from_le_bytes(a), &self.reference.addresses),
                    (u64::from_le_bytes(b), &self.optimised.addresses),
                )
            }
            _ => false,
        };
        source == target
            || (self.layout.cell_at(action.address).size < 8 && is_same_address())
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
