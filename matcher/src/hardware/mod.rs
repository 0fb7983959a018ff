//! What the rules need to know of a processor: what may play an atomic action, and which pairs stay in order.
//! Each memory model is one file here. [`closure`] takes the weak ones' pairs transitively.

mod armv8;
mod closure;
mod events;
mod gam;
mod rvwmo;
#[cfg(test)]
mod tests;
mod tso;

use crate::ordering::{ENTRY, Position, RETURN};
use cmmfuzz_model::{Action, Annotations, Hardware, Op, Order, Trace};
use std::fmt::Debug;
use std::panic::RefUnwindSafe;

/// The processor that runs code compiled for `code` under `model`. Any other model than total store order has to be the
/// code's own, unless the trace was written by hand.
pub fn processor(code: Hardware, model: Hardware) -> &'static dyn Processor {
    match (code, model) {
        (_, Hardware::Armv8) => &armv8::Armv8 { has_total_store_order: false },
        (Hardware::Armv8, Hardware::Tso) => &armv8::Armv8 { has_total_store_order: true },
        (_, Hardware::Rvwmo) => &rvwmo::Rvwmo { has_total_store_order: false },
        (_, Hardware::Gam) => &gam::Gam,
        (Hardware::Tso, Hardware::Tso) => &tso::Tso,
        _ => &rvwmo::Rvwmo { has_total_store_order: true },
    }
}

/// The read or the write of an access. An RMW has both, and so has unknown code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Half {
    Read,
    Write,
}

/// Half of an optimised access, or of one that entry, return or a call may hide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub position: Position,
    pub half: Half,
}

impl Point {
    /// Its action, unless it is in unknown code.
    pub fn action(self, actions: &[Action]) -> Option<&Action> {
        actions.get(self.position.checked_sub(1)? as usize).filter(|action| action.op != Op::Call)
    }
}

/// The positions from which all accesses of a sort are kept after some point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Horizon {
    pub reads: Position,
    pub writes: Position,
    /// Those that no release overtakes either.
    pub acquires: Position,
}

impl Horizon {
    /// Unknown code after the return stands just before this, so that no horizon holds it by default.
    pub const NONE: Self = Self::at(RETURN);
    pub const EVERYTHING: Self = Self::at(ENTRY);

    pub const fn at(position: Position) -> Self {
        Self { reads: position, writes: position, acquires: position }
    }

    /// What either keeps.
    pub fn or(self, other: Self) -> Self {
        self.combine(other, Position::min)
    }

    /// What both keep.
    pub fn and(self, other: Self) -> Self {
        self.combine(other, Position::max)
    }

    fn combine(self, other: Self, pick: fn(Position, Position) -> Position) -> Self {
        let (reads, writes) = (pick(self.reads, other.reads), pick(self.writes, other.writes));
        Self { reads, writes, acquires: pick(self.acquires, other.acquires) }
    }

    /// Whether `position` is at or past one of a horizon's.
    pub fn is_past(position: Position, from: Position) -> bool {
        from <= position && from != RETURN
    }
}

/// The defaults are those of a processor with load-exclusives.
pub trait Processor: Debug + Sync + RefUnwindSafe {
    /// Whether `target`, which has the same address and size, is the right sort of instruction for `source`.
    fn can_play(&self, source: &Action, target: &Action) -> bool {
        // A load-exclusive of the source's own assembly is no more atomic there.
        let is_as_written = source.op == Op::Load && source.annotations().contains(Annotations::EXCLUSIVE);
        (self.is_indivisible(target) || is_as_written)
            && match source.op {
                // 16-byte loads are made with a compare-exchange that changes nothing.
                Op::Load | Op::FailedCas => target.reads(),
                Op::Store => target.writes(),
                op => target.op == op,
            }
    }

    /// Whether no other thread can see the access half done. A load-exclusive of 16 bytes is so only as part of an RMW.
    fn is_indivisible(&self, target: &Action) -> bool {
        target.size <= 8
            || target.order != Order::Plain
            || matches!(target.op, Op::Rmw | Op::FailedCas)
            || target.annotations().contains(Annotations::WHOLE)
    }

    /// Whether `target` may be the opening load, or a failed round, of a loop that goes on with `next` on the same object.
    fn leads_into(&self, target: &Action, next: &Action) -> bool {
        // No plain instruction is sure to load 16 bytes at once, so such a loop opens with two loads.
        let is_wide_enough = target.size == next.size || next.size == 16;
        let is_round =
            matches!(next.op, Op::Rmw | Op::FailedCas) || next.annotations().contains(Annotations::EXCLUSIVE);
        is_wide_enough && matches!(target.op, Op::Load | Op::FailedCas) && is_round
    }

    /// Whether it orders every access before it with every access after it.
    fn is_full_barrier(&self, action: &Action) -> bool {
        self.is_bare_barrier(action)
    }

    /// A full barrier that is there for its own sake.
    fn is_bare_barrier(&self, action: &Action) -> bool {
        action.op == Op::Barrier || (action.op == Op::Fence && action.order == Order::SeqCst)
    }

    /// Whether it orders the streaming stores before it with every store after it.
    fn orders_streaming_stores(&self, action: &Action) -> bool {
        action.op == Op::StoreBarrier || self.is_full_barrier(action)
    }

    /// Whether `second` can ever overtake `first`. No pair is asked about that cannot.
    fn may_reorder(&self, first: Half, second: Half) -> bool;

    /// Over `actions`, which are the first of the trace's.
    fn preserved_order<'a>(&'a self, trace: &'a Trace, actions: &'a [Action]) -> Box<dyn PreservedOrder + 'a>;

    /// The model that its instructions have without any extension.
    fn family(&self) -> Hardware;

    /// An instruction that would keep the two in order. The first has no action in unknown code.
    fn remedy(&self, first: (Option<&Action>, Half), second: Half) -> &'static str;
}

/// The processor's preserved program order over one optimised trace, taken transitively.
///
/// Where `as_seq_cst` is set, the points are seq_cst operations, which unknown code makes as the ABI says.
pub trait PreservedOrder {
    fn horizon(&self, first: Point, as_seq_cst: bool) -> Horizon;

    /// Whether `second` is kept after each earlier point that has this horizon. It takes constant time.
    fn is_within(&self, horizon: Horizon, second: Point, as_seq_cst: bool) -> bool;

    /// Whether a chain that ends in dependencies and accesses to one location keeps `second` after `first`, though it is
    /// not within its horizon. Each link costs one of `budget`, and without any the answer is no.
    fn is_chained(&self, _first: Point, _second: Point, _budget: &mut usize) -> bool {
        false
    }

    /// Whether dependencies that were not recorded might keep `second` after `first`.
    fn may_be_dependent(&self, _first: Point, _second: Point) -> bool {
        false
    }
}
