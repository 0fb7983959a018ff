//! What the reference's private memory holds of the values that it has read.
//!
//! Unoptimised code copies a small structure as one number, and a member must not seem to depend on what its neighbour
//! was made from. So a load gets the origins of a store only if it is of just those bytes, or if every byte has them.

use super::origins::Origins;
use crate::cpu::Touch;
use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Default)]
pub struct Value {
    pub origins: Origins,
    /// It is as it was read from shared memory, so that each of its bytes comes from there.
    pub is_unchanged: bool,
}

struct Slot {
    end: u64,
    value: Value,
    step: u32,
}

/// By where each slot starts. None overlap.
#[derive(Default)]
pub struct Variables(BTreeMap<u64, Slot>);

pub fn extent(touch: &Touch) -> Range<u64> {
    touch.address..touch.address.saturating_add(touch.size)
}

impl Variables {
    pub fn load(&self, range: Range<u64>) -> Value {
        let Some((&start, slot)) = self.0.range(..=range.start).next_back() else { return Value::default() };
        let fits = (start..slot.end) == range || (slot.value.is_unchanged && range.end <= slot.end);
        if fits { slot.value.clone() } else { Value::default() }
    }

    pub fn store(&mut self, range: Range<u64>, value: Value, step: u32) {
        self.forget(range.clone(), step);
        if !value.origins.is_empty() {
            self.0.insert(range.start, Slot { end: range.end, value, step });
        }
    }

    /// Drops the slots that overlap the range, unless `step` has stored them.
    pub fn forget(&mut self, range: Range<u64>, step: u32) {
        let overlapping = self.0.range(..range.end).rev().take_while(|(_, slot)| slot.end > range.start);
        for start in Vec::from_iter(overlapping.filter(|(_, slot)| slot.step != step).map(|(start, _)| *start)) {
            self.0.remove(&start);
        }
    }
}
