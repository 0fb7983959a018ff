//! Plans for a fault that needs no second thread: one call leaves a wrong value, or does not return.

use super::clues::Clues;
use super::memory::{Memory, Spot, written};
use super::plan::{Plan, Scheme, distinct};
use super::stage::{Setup, Stage};
use cmmfuzz_model::{Action, Change, Effect, Moment, Op, Trace};
use cmmfuzz_tracer::End;

const MOST_CELLS: usize = 256;

pub fn plan(stage: &mut Stage, clues: &Clues) -> Option<Plan> {
    clues.setups.iter().find_map(|setup| plan_from(stage, clues, setup))
}

fn plan_from(stage: &mut Stage, clues: &Clues, setup: &Setup) -> Option<Plan> {
    let layout = &*stage.layout.clone();
    let (reference, optimised) = stage.solo_pair(setup)?;
    let (end, reference, optimised) = (optimised.end, reference.trace, optimised.trace);
    let mut start = Memory::at_start(layout, &reference);
    if matches!(end, End::Crashed(_) | End::Spins) {
        return Plan::new(stage, setup, &start, &[&reference], Scheme::Alone(None));
    }
    if end != End::Returned {
        return None;
    }
    start.learn(layout, &optimised);
    let [right, wrong] = [&reference, &optimised].map(|trace| start.after(trace, trace.actions().len()));
    let changed = written(layout, &reference).chain(written(layout, &optimised));
    let cells = distinct(clues.suspects.iter().copied().chain(changed).take(MOST_CELLS), MOST_CELLS);
    cells.into_iter().filter(|&cell| cell.is_numeric(layout) && has_value(&reference, cell)).find_map(|cell| {
        let expected = right.get(layout, cell)?;
        let differs = if cell.is_exported(layout) {
            wrong.get(layout, cell)? != expected
        } else {
            getter_differs(stage, setup, cell)?
        };
        differs.then(|| Plan::new(stage, setup, &start, &[&reference], Scheme::Alone(Some((cell, expected)))))?
    })
}

/// Whether the cell has been given a value, and still exists, when the function returns.
fn has_value(trace: &Trace, cell: Spot) -> bool {
    let bears_on_it = |it: &&Action| (it.writes() || it.is_about_lifetime()) && cell.overlaps(Spot::of(it));
    trace.actions().iter().rfind(bears_on_it).is_none_or(|last| !matches!(last.op, Op::Unset | Op::Retire))
}

/// The optimised build may keep a static in another form, so only its getter can tell.
fn getter_differs(stage: &mut Stage, setup: &Setup, cell: Spot) -> Option<bool> {
    let effect = Effect::Call { function: stage.accessors(cell).getter?, argument: 0 };
    let mut environment = stage.environment(setup)?;
    environment.changes.push(Change { moment: Moment::Return, effect });
    let reference = stage.reference(&environment)?;
    let optimised = stage.optimised(&environment, &reference)?;
    Some(reference.observations.last()?.values != optimised.observations.last()?.values)
}
