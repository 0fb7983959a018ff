//! Which accesses of the reference are volatile.

use super::Recorder;
use super::memory::Part;
use crate::cpu::Cpu;
use cmmfuzz_model::{Class, Volatility};

/// The reference's instrumentation has said that this access is about to be made as volatile.
#[derive(Clone, Copy)]
pub struct Announcement {
    pub address: u64,
    pub size: u64,
    pub writes: bool,
}

impl<C: Cpu> Recorder<'_, C> {
    #[inline]
    pub(super) fn volatility(&mut self, part: Part, writes: bool) -> Volatility {
        if self.assembly.is_some() && self.is_fixed_by_assembly(part) {
            return Volatility::Exact;
        }
        let layout = self.blocks.layout();
        let cells = layout.cells_touched(part.address, part.size);
        let end = part.pointer + u64::from(part.size);
        let covers = |it: &Announcement| it.writes == writes && it.address < end && part.pointer < it.address + it.size;
        let Some(at) = self.announcements.iter().position(covers) else {
            return if cells.iter().any(|cell| cell.qualifiers.volatile) {
                Volatility::Loose
            } else {
                Volatility::None
            };
        };
        let announced = self.announcements[at];
        if end >= announced.address + announced.size {
            self.announcements.swap_remove(at);
        }
        let is_whole = (announced.address, announced.size) == (part.pointer, part.size.into()) && part.size <= 8;
        if is_whole && matches!(cells, [only] if only.class != Class::BitFields) {
            Volatility::Exact
        } else {
            Volatility::Loose
        }
    }
}
