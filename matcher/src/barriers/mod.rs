//! Where barriers must stand. The cast keeps the compiler from reordering; these rules keep the processor from it.

mod calls;
mod events;
mod firsts;
mod pairs;
mod plain;
mod streaming;

pub use events::{Event, Events};
pub use firsts::{First, Firsts, Judge};
pub use pairs::check as check_pairs;
pub use streaming::check as check_streaming_stores;

use crate::hardware::{Half, Point};
use crate::pair::Pair;
use cmmfuzz_model::Hardware;

/// Two accesses that have to stay in order, and that the processor may reorder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unordered {
    pub first: Side,
    pub second: Side,
    /// The model of the processor's family, which `remedy` is an instruction of.
    pub hardware: Hardware,
    /// An instruction that would order them if it stood between them.
    pub remedy: &'static str,
    /// They are two seq_cst operations, which nothing else orders.
    pub are_seq_cst: bool,
}

/// One access of such a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Side {
    /// The optimised action, which may be a call. `None` for what the caller does before the entry, or after the return.
    pub optimised: Option<u32>,
    /// Which half of an RMW is meant, or what unknown code does.
    pub writes: bool,
}

impl Unordered {
    pub(crate) fn new(pair: &Pair, first: Point, second: Point, are_seq_cst: bool) -> Self {
        let side = |point: Point| Side {
            optimised: point.position.checked_sub(1).filter(|&index| (index as usize) < pair.targets.len()),
            writes: point.half == Half::Write,
        };
        let (from, to) = ((first.action(pair.targets), first.half), second.half);
        Self {
            first: side(first),
            second: side(second),
            hardware: pair.hardware.family(),
            remedy: pair.hardware.remedy(from, to),
            are_seq_cst,
        }
    }
}

/// What the processor's order came to, besides violations.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ordering {
    /// The pairs behind a missing barrier, and behind a breach of a stricter model.
    pub in_c11: Option<Unordered>,
    pub in_model: Option<Unordered>,
    pub lacks_dependencies: bool,
    pub gave_up: bool,
}

impl Ordering {
    pub fn note(&mut self, judge: &Judge) {
        self.lacks_dependencies |= judge.lacks_dependencies;
        self.gave_up |= judge.gave_up();
    }
}
