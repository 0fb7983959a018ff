//! An acquire protects only what it guards. If an access happens whatever an atomic load returns, a thread that
//! touched the location would race with it, so no race-free program can see the access cross that load.

use super::planner::{Point, points, with};
use super::trial::{Bench, Trial};
use super::values::encode;
use anyhow::Result;
use cmmfuzz_model::{Action, Change, Effect, Op, Trace};
use cmmfuzz_tracer::End;

/// With more acquires than this in the way, only the last are replayed.
const ACQUIRES_REPLAYED: usize = 8;

impl Bench<'_, '_> {
    /// Whether some acquire guards the reference's action `access` to the cell at `address`, of those that come before
    /// it and stand at or after `exposed_from` in the optimised trace.
    pub fn is_guarded(
        &mut self,
        trial: &Trial,
        address: u32,
        access: u32,
        exposed_from: u32,
        likely: &[i64],
    ) -> Result<bool> {
        let (actions, access) = (trial.actions(), access as usize);
        let place = |point: &Point| trial.outcome.as_ref().and_then(|outcome| outcome.reference[point.index].partner);
        let mut in_the_way = points(&actions[..access]);
        let is_fenced =
            |point: &Point| actions[point.index..access].iter().any(|it| it.op == Op::Fence && it.acquires());
        in_the_way.retain(|it| {
            (it.acquires || (it.action.reads() && is_fenced(it))) && place(it).is_none_or(|at| at >= exposed_from)
        });
        if in_the_way.is_empty() || in_the_way.iter().any(|point| point.action.op == Op::Lock) {
            return Ok(true);
        }
        let build = self.build.clone();
        let layout = build.layout();
        // The other thread may read a location that is only read, so of a store only a store counts.
        let is_the_access =
            |it: &Action| Trace::touches(layout, it, address) && (it.writes() || !actions[access].writes());
        let reads_before = |later: &[Action]| {
            later
                .iter()
                .position(is_the_access)
                .map(|at| later[..at].iter().filter(|it| it.is_sync() && (it.reads() || it.op == Op::Lock)).count())
        };

        for point in in_the_way.iter().rev().take(ACQUIRES_REPLAYED) {
            let cell = layout.cell_at(point.action.address);
            let seen = cell.slice(point.action.address, trial.reference.trace.value(&point.action)).0 as i64;
            let numbers =
                [!seen, seen ^ 1, seen.wrapping_add(1), seen.wrapping_sub(1)].into_iter().chain(likely.iter().copied());
            // Only the reference runs, to see what it would do, so a static may be written directly. Nothing is safe to
            // put in a pointer or an enum; a crash on one shows only that it is used.
            let values: Vec<u64> = if encode(cell, 0).is_some() {
                numbers.filter_map(|number| encode(cell, number)).collect()
            } else {
                vec![0, 1]
            };
            let changes = values
                .into_iter()
                .map(|value| Change { moment: point.before(), effect: Effect::Write { cell: cell.start, value } });
            // What the other thread did later, in answer to the old value, is left out.
            let mut base = trial.environment.clone();
            base.changes.retain(|change| {
                matches!(change.effect, Effect::Write { cell, .. } if cell != address)
                    || change.moment == cmmfuzz_model::Moment::Entry
            });
            let jobs: Vec<_> = changes.map(|change| self.job(with(&base, change))).collect();
            let originally = reads_before(&actions[point.index..]);
            for run in self.run_reference(&jobs)?.iter().filter(|run| run.applied.last() == Some(&true)) {
                let replayed = run.trace.actions();
                let Some(again) = points(replayed).into_iter().find(|it| it.before() == point.before()) else {
                    continue;
                };
                let now = reads_before(&replayed[again.index..]);
                let is_defined = !matches!(run.end, End::Crashed(_) | End::Unsupported(_));
                // A wait that gives up and makes the access anyway has read again, but has acquired nothing new.
                let until_access = replayed[again.index..].iter().take_while(|it| !is_the_access(it));
                let last_read = until_access.filter(|it| it.is_sync() && (it.reads() || it.op == Op::Lock)).last();
                let gave_up = last_read.is_some_and(|last| {
                    (last.op, last.address) == (again.action.op, again.action.address)
                        && run.trace.value(last) == run.trace.value(&again.action)
                });
                if now.map_or(is_defined, |now| Some(now) > originally && !gave_up) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
