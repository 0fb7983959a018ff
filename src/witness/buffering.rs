//! Plans for a lost barrier: the store-buffering test, with the function standing between the store and the load.
//!
//! The other thread's accesses are atomic and change nothing that the function reads, so nothing races.

use super::clues::Clues;
use super::flags::Flags;
use super::memory::{Memory, Spot};
use super::plan::{Ordering, Plan, Scheme};
use super::stage::Stage;
use cmmfuzz_model::{Action, Op, Order, Trace};

pub fn plan(stage: &mut Stage, clues: &Clues) -> Option<Plan> {
    let flags = stage.flags();
    clues.setups.iter().find_map(|setup| {
        let (reference, optimised) = stage.solo_traces(setup)?;
        let start = Memory::at_start(&flags.layout, &reference);
        let mut orderings =
            (0..reference.actions().len()).filter_map(|at| lost_ordering(&flags, &reference, &optimised, &start, at));
        orderings.find_map(|ordering| Plan::new(stage, setup, &start, &[&reference], Scheme::Buffering(ordering)))
    })
}

fn drains_stores(action: &Action) -> bool {
    !matches!(action.op, Op::Load | Op::Store | Op::Foreign) && !action.is_about_lifetime()
}

/// A seq_cst fence, or inline assembly that is one.
fn is_full_fence(action: &Action) -> bool {
    (action.is_thread_fence() || action.op == Op::Barrier) && action.order == Order::SeqCst
}

/// The ordering that the reference's action `at` promises, if the optimised run does not keep it.
fn lost_ordering(flags: &Flags, reference: &Trace, optimised: &Trace, start: &Memory, at: usize) -> Option<Ordering> {
    let (action, later) = (&reference.actions()[at], &reference.actions()[at..]);
    let has_no_barrier = || !optimised.actions().iter().any(drains_stores);
    if is_full_fence(action) && has_no_barrier() {
        return Some(Ordering::Fence);
    }
    let (layout, spot) = (&*flags.layout, Spot::of(action));
    if !action.writes() || !flags.is_usable(action) || !flags.is_always_atomic(reference, spot) {
        return None;
    }
    let history = start.history(layout, reference, spot);
    let writes = || history.iter().map(|(at, _)| &reference.actions()[*at]).filter(|it| it.writes());
    // Of two read-modify-writes, the later reads from the earlier, unless a store comes between. The function's first
    // write has none before it, and those after it must release too, which a fence before the call makes them do.
    if action.op == Op::Rmw && writes().next().is_some_and(|first| std::ptr::eq(first, action)) && has_no_barrier() {
        let releases = action.releases() && writes().all(|it| it.op == Op::Rmw);
        return Some(Ordering::Through { spot, releases, acquires: action.acquires() });
    }
    let old = start.get(layout, spot).filter(|old| spot.is_numeric(layout) && history.iter().all(|it| it.1 != *old))?;
    let stored = optimised.actions().iter().position(|it| it.writes() && it.overlaps(action))?;
    let is_ordered = action.order == Order::SeqCst || later.iter().any(is_full_fence);
    (is_ordered && !optimised.actions()[stored..].iter().any(drains_stores)).then_some(Ordering::Store((spot, old)))
}
