//! Runs that end in a wait for another thread.

use cmmfuzz_matcher::{Fault, Violation};
use cmmfuzz_model::{Action, Layout, Op, Trace, Volatility};
use cmmfuzz_tracer::{End, Run};

/// How many rounds of a wait loop are kept: enough to let the other thread in after a whole one.
const ROUNDS_KEPT: usize = 3;
const LONGEST_ROUND: usize = 1024;
const ACCESSES_RECALLED: usize = 3;

/// Where the loop that ends `actions` starts, and how many actions one round has.
pub fn final_loop(actions: &[Action]) -> Option<(usize, usize)> {
    let is_same = |a: &Action, b: &Action| (a.site, a.address, a.op) == (b.site, b.address, b.op);
    let start_of =
        |period: usize| (0..actions.len() - period).rfind(|&at| !is_same(&actions[at], &actions[at + period]));
    let loops =
        (1..=LONGEST_ROUND.min(actions.len() / 2)).map(|period| (start_of(period).map_or(0, |at| at + 1), period));
    // A write of the other thread that did not end the wait is no part of a round.
    let mut loops = loops.filter(|&(start, period)| actions.len() - start >= 2 * period);
    let first = loops.next()?;
    let is_long = |&(start, _): &(usize, usize)| actions.len() - start >= 64;
    Some(if is_long(&first) { first } else { loops.find(is_long).unwrap_or(first) })
}

/// What the last atomic accesses up to the wait's first action found and left, and the numbers after those. A thread
/// mostly waits for its ticket, or for the next generation.
pub fn numbers_before(layout: &Layout, trace: &Trace, wait: usize) -> Vec<i64> {
    let mut numbers = Vec::new();
    for action in trace.actions()[..=wait].iter().rev().filter(|it| it.is_atomic_access()).take(ACCESSES_RECALLED) {
        for cell in layout.cells_touched(action.address, action.size).iter().take(2) {
            let found = cell.slice(action.address, trace.value(action)).0 as i64;
            numbers.extend([
                found,
                found.wrapping_add(1),
                cell.slice(action.address, trace.value_after(action)).0 as i64,
            ]);
        }
    }
    numbers
}

fn must_stay(action: &Action) -> bool {
    matches!(action.op, Op::Lock | Op::FailedLock)
        || (action.reads() && (action.is_atomic_access() || action.volatility == Volatility::Exact))
}

/// Cuts a waiting reference run a few rounds into its wait, and returns the index of the action that it waits with.
/// `None` if that is a plain load with no compiler barrier: a compiler may assume that such a loop ends, so the run says
/// nothing.
pub fn cut_short(run: &mut Run) -> Option<usize> {
    let actions = run.trace.actions();
    let (start, period) = final_loop(actions)?;
    let first = |fits: fn(&Action) -> bool| (start..start + period).find(|&at| fits(&actions[at]));
    let awaited = first(must_stay).or_else(|| first(|it| it.op == Op::CompilerBarrier).and(first(Action::reads)))?;
    run.trace.truncate(start + ROUNDS_KEPT * period);
    Some(awaited)
}

/// A thread that waits has to keep reading what it waits on, or it never sees the write.
pub fn abandoned(reference: &Run, awaited: usize, optimised: &Run) -> Option<Violation> {
    let action = &reference.trace.actions()[awaited];
    // Whether a plain load matters is for an experiment to show.
    if !must_stay(action) {
        return None;
    }
    let is_alike = |it: &&Action| it.address == action.address || it.overlaps(action);
    let polls = |run: &Run| run.trace.actions().iter().filter(is_alike).count();
    let fault = if action.is_sync() { Fault::LostAtomic } else { Fault::LostVolatile };
    let has_stopped = optimised.end == End::Returned || polls(optimised) < polls(reference);
    has_stopped.then(|| Violation::new(fault, action.address, Some(awaited as u32), None))
}
