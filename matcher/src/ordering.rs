//! The reordering table (Morisset's Definition 16, with Theorems 9 and 10) as lower bounds.
//!
//! A fence has no place of its own in machine code. Moving it as far as the table allows leaves an acquire
//! fence just after the last atomic read before it, and a release fence just before the first atomic write
//! after it, so those accesses stand in for it. A fence that is both acquires first and releases second.

use cmmfuzz_model::{Action, Op, Order};

/// A place in the optimised trace. Entry has one of its own, before the first action.
pub type Position = u32;

pub const ENTRY: Position = 0;
pub const RETURN: Position = Position::MAX;

pub fn position(index: u32) -> Position {
    index + 1
}

/// The index of the first action after `position`.
pub fn index_after(position: Position) -> u32 {
    position
}

/// What the synchronisation seen so far, in reference order, demands of whatever comes next.
#[derive(Clone, Copy, Default)]
pub struct Bounds {
    acquired: Position,
    latest: Position,
    latest_read: Position,
    latest_write: Position,
    latest_seq_cst: Position,
    before_release_fence: Position,
    /// The latest barrier that stands in for an RMW.
    barrier: Position,
    /// The position after everything that comes before the latest compiler barrier.
    compiler_barrier: Position,
}

impl Bounds {
    /// The earliest position for an atomic access or lock operation. It shares a position with another
    /// only when one of the two is eliminated.
    pub fn floor(&self, action: &Action) -> Position {
        let applies = |condition: bool, bound: Position| if condition { bound } else { ENTRY };
        // Nothing moves before an acquire, a release moves before nothing, no atomic write moves before a
        // release fence, and seq_cst actions keep their order.
        self.merge_floor()
            .max(applies(action.releases(), self.latest))
            .max(applies(action.writes(), self.before_release_fence))
            .max(applies(action.order == Order::SeqCst, self.latest_seq_cst))
            .max(applies(action.reads() || action.op == Op::Lock, self.barrier))
    }

    /// The earliest position of a write that a load may be merged into.
    pub fn merge_floor(&self) -> Position {
        self.acquired.max(self.compiler_barrier)
    }

    /// Where the window of a plain access opens.
    pub fn window_start(&self) -> Position {
        self.acquired
    }

    pub fn latest(&self) -> Position {
        self.latest
    }

    pub fn latest_write(&self) -> Position {
        self.latest_write
    }

    pub fn pass_access(&mut self, action: &Action, at: Position) {
        let raise = |bound: &mut Position, condition: bool| *bound = (*bound).max(if condition { at } else { ENTRY });
        raise(&mut self.latest, true);
        raise(&mut self.acquired, action.acquires());
        raise(&mut self.latest_read, action.reads());
        raise(&mut self.latest_write, action.writes() || action.op == Op::Unlock);
        raise(&mut self.latest_seq_cst, action.order == Order::SeqCst);
    }

    pub fn pass_barrier(&mut self, at: Position) {
        self.barrier = self.barrier.max(at);
    }

    pub fn pass_compiler_barrier(&mut self) {
        self.compiler_barrier = self.latest + 1;
    }

    pub fn pass_fence(&mut self, order: Order) {
        if order.acquires() {
            self.acquired = self.acquired.max(self.latest_read);
        }
        if order.releases() {
            self.before_release_fence = self.latest;
        }
    }
}
