//! What a function can synchronise with another thread through.
//!
//! In C11 that is atomic objects and fences. Kernels and older libraries use a volatile flag and an `asm` statement
//! that clobbers memory, which is as good on a processor that keeps stores in order, and loads too. A signal fence
//! promises nothing between threads, so it never counts.

use super::memory::Spot;
use cmmfuzz_model::{Action, Layout, Op, Order, Trace, Volatility};
use std::sync::Arc;

pub struct Flags {
    pub layout: Arc<Layout>,
    pub is_tso: bool,
}

impl Flags {
    pub fn is_flag_access(&self, action: &Action) -> bool {
        action.is_atomic_access() || (self.is_tso && action.is_access() && action.volatility == Volatility::Exact)
    }

    /// Whether another thread can access the flag of `action` with one atomic instruction.
    pub fn is_usable(&self, action: &Action) -> bool {
        self.is_flag_access(action)
            && matches!(action.size, 1 | 2 | 4 | 8)
            && Spot::of(action).is_exported(&self.layout)
    }

    /// Whether it can also choose a value for it.
    pub fn is_number(&self, action: &Action) -> bool {
        self.is_usable(action) && Spot::of(action).is_numeric(&self.layout)
    }

    pub fn is_always_flag(&self, trace: &Trace, spot: Spot) -> bool {
        self.accesses(trace, spot).all(|action| self.is_flag_access(action))
    }

    /// Whether another thread may read `spot` atomically at any time.
    pub fn is_written_as_flag(&self, trace: &Trace, spot: Spot) -> bool {
        self.accesses(trace, spot).all(|action| !action.writes() || self.is_flag_access(action))
    }

    /// Whether every access to `spot` is an atomic access to just that object.
    pub fn is_always_atomic(&self, trace: &Trace, spot: Spot) -> bool {
        self.accesses(trace, spot).all(|action| action.is_atomic_access() && Spot::of(action) == spot)
    }

    pub fn accesses<'a>(&'a self, trace: &'a Trace, spot: Spot) -> impl Iterator<Item = &'a Action> {
        trace.actions().iter().filter(move |action| spot.is_touched_by(&self.layout, action))
    }

    /// Whether the action is the first half of an `asm` statement's barrier. A signal fence has only a second half.
    pub fn starts_barrier(&self, action: &Action) -> bool {
        self.is_tso && action.op == Op::CompilerBarrier && action.releases()
    }

    /// Whether the write at `at` releases what was done up to the action at `from`.
    pub fn releases(&self, actions: &[Action], from: usize, at: usize) -> bool {
        // A block is published at the write itself, and says whether a fence had released it.
        let is_fenced = actions[from].op == Op::Publish && actions[from].order == Order::Release;
        let is_fence = |it: &Action| (it.is_thread_fence() && it.releases()) || self.starts_barrier(it);
        let before = if is_fenced { &actions[..at] } else { &actions[from.min(at)..at] };
        actions[at].writes() && self.is_usable(&actions[at]) && (actions[at].releases() || before.iter().any(is_fence))
    }

    /// Whether the action makes an earlier read of a flag acquire.
    pub fn is_acquiring_fence(&self, action: &Action) -> bool {
        (action.is_thread_fence() && action.acquires()) || self.starts_barrier(action)
    }
}
