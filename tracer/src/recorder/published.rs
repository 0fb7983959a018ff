//! Where one run keeps the blocks that are shared.

use super::memory::Part;
use cmmfuzz_model::Address;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

struct Bound {
    start: u64,
    address: Address,
}

#[derive(Default)]
pub struct Published {
    /// By where each ends.
    live: BTreeMap<u64, Bound>,
    /// Where each live block starts, by its object's address.
    starts: HashMap<Address, u64>,
    /// Every block that was shared at some time, with its object's address.
    pub all: Vec<(Range<u64>, Address)>,
}

impl Published {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.live.is_empty()
    }

    /// The first part of the range that lies in a block.
    pub fn first_part(&self, from: u64, to: u64) -> Option<Part> {
        let (&end, bound) = self.live.range(from.saturating_add(1)..).next()?;
        let (pointer, end) = (from.max(bound.start), to.min(end));
        let address = bound.address + (pointer - bound.start) as u32;
        (pointer < end).then(|| Part { pointer, address, size: (end - pointer) as u32 })
    }

    /// Where the block lies whose object starts at `address`.
    pub fn start_of(&self, address: Address) -> Option<u64> {
        self.starts.get(&address).copied()
    }

    /// Whatever lay there before is gone: a compiler gives one stack slot to several variables.
    pub fn bind(&mut self, range: Range<u64>, address: Address) {
        while let Some(part) = self.first_part(range.start, range.end) {
            self.unbind(part.pointer);
        }
        self.live.insert(range.end, Bound { start: range.start, address });
        self.starts.insert(address, range.start);
        self.all.push((range, address));
    }

    /// Returns the whole of the block that held `pointer`.
    pub fn unbind(&mut self, pointer: u64) -> Option<Part> {
        let (&end, _) = self.live.range(pointer + 1..).next().filter(|(_, bound)| bound.start <= pointer)?;
        let Bound { start, address } = self.live.remove(&end)?;
        self.starts.remove(&address);
        Some(Part { pointer: start, address, size: (end - start) as u32 })
    }
}
