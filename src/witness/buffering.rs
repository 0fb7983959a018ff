//! Plans for a lost barrier: the store-buffering test, with the function standing between the store and the load.
//!
//! The other thread's accesses are atomic and change nothing that the function reads, so nothing races.

use super::plan::{Clues, Ordering, Plan, Scheme, is_always_atomic, is_usable_atomic, values_written};
use super::stage::{Memory, Spot, Stage};
use cmmfuzz_model::{Action, Layout, Op, Order, Trace};

pub fn plan(stage: &mut Stage, clues: &Clues) -> Option<Plan> {
    let shared = stage.layout.clone();
    clues.setups.iter().find_map(|setup| {
        let (reference, optimised) = stage.solo_pair(setup)?;
        let start = Memory::at_start(&shared, &reference);
        let mut indices = 0..reference.actions().len();
        let ordering = indices.find_map(|at| lost_ordering(&shared, &reference, &optimised, &start, at))?;
        Plan::new(stage, setup, &start, &[&reference], Scheme::Buffering(ordering))
    })
}

fn drains_stores(action: &Action) -> bool {
    !matches!(action.op, Op::Load | Op::Store | Op::Foreign)
}

/// The ordering that the reference's action `at` promises, if the optimised run does not keep it.
fn lost_ordering(layout: &Layout, reference: &Trace, optimised: &Trace, start: &Memory, at: usize) -> Option<Ordering> {
    let (action, later) = (&reference.actions()[at], &reference.actions()[at..]);
    let is_full_fence = |action: &Action| action.op == Op::Fence && action.order == Order::SeqCst;
    let has_no_barrier = || !optimised.actions().iter().any(drains_stores);
    if is_full_fence(action) && has_no_barrier() {
        return Some(Ordering::Fence);
    }
    let spot = Spot::of(action);
    if !action.writes() || !is_usable_atomic(layout, action) || !is_always_atomic(layout, reference, spot) {
        return None;
    }
    let writes = || reference.actions().iter().filter(|it| it.writes() && Spot::of(it) == spot);
    // A plain store among the read-modify-writes would end the release sequence that joins the threads.
    if action.acquires() && action.releases() && writes().all(|it| it.op == Op::Rmw) && has_no_barrier() {
        return Some(Ordering::Through(spot));
    }
    let old = start.get(layout, spot).filter(|old| !values_written(layout, reference, spot).contains(old))?;
    let stored = optimised.actions().iter().position(|it| it.writes() && it.overlaps(action))?;
    if optimised.actions()[stored..].iter().any(drains_stores) {
        None
    } else if action.order == Order::SeqCst || later.iter().any(is_full_fence) {
        Some(Ordering::Store((spot, old)))
    } else {
        let acquires = action.acquires() || later.iter().any(|it| it.is_thread_fence() && it.acquires());
        (writes().all(|it| it.op == Op::Rmw) && acquires).then_some(Ordering::Exchange((spot, old)))
    }
}
