//! Where an unoptimised function has its own frame pointer.

use super::guest::Guest;
use super::instruction::{FramePointer, Instruction, Transfer};
use crate::binary::elf::Executable;
use std::ops::Range;

/// The instructions from a link-time address to the end of its function.
pub fn instructions_of<G: Guest>(
    executable: &Executable,
    mut address: u64,
) -> impl Iterator<Item = (u64, Instruction<G::Detail>)> {
    let end = executable.function_at(address).map_or(address, |symbol| symbol.range.end);
    std::iter::from_fn(move || {
        let located = (address < end).then(|| (address, G::decode(executable, address)))?;
        address += u64::from(located.1.length);
        Some(located)
    })
}

/// At link-time addresses.
#[derive(Default)]
pub struct FrameUse {
    pub function: Range<u64>,
    /// The prologue and the epilogues, in which the frame pointer is the caller's. Empty if the function keeps none.
    borrowed: Vec<Range<u64>>,
}

impl FrameUse {
    pub fn of<G: Guest>(executable: &Executable, function: Range<u64>) -> Self {
        let (mut borrowed, mut since) = (Vec::new(), Some(function.start));
        for (address, it) in instructions_of::<G>(executable, function.start) {
            let (next, is_prologue) = (address + u64::from(it.length), borrowed.is_empty());
            let transfers = it.transfer != Transfer::Next;
            if is_prologue && it.frame_pointer == FramePointer::Set || !is_prologue && transfers {
                borrowed.extend(since.take().map(|start| start..next));
            } else if !is_prologue && it.frame_pointer == FramePointer::Restored {
                since = Some(next);
            }
        }
        Self { function, borrowed }
    }

    pub fn has_frame_pointer_at(&self, address: u64) -> bool {
        !self.borrowed.is_empty() && !self.is_saving_or_restoring(address)
    }

    pub fn is_saving_or_restoring(&self, address: u64) -> bool {
        self.borrowed.iter().any(|range| range.contains(&address))
    }
}
