//! An acquire protects only what it guards. If an access happens whatever an atomic load returns, a thread that
//! touched the location would race with it, so no race-free program can see the access cross that load.

use super::planner::{Point, overwriting, points, with};
use super::sharing::Reach;
use super::trial::{Bench, Trial};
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
            let mut changes: Vec<Change> = numbers
                .flat_map(|number| overwriting(layout, &self.sharing, point.before(), cell.start, number))
                .collect();
            if changes.is_empty() && self.sharing.reach(layout, cell.start) >= Reach::ThroughFunctions {
                // Nothing else is safe to put in a pointer or an enum; a crash on it only shows that it is used.
                changes.extend(
                    [0, 1].map(|value| Change {
                        moment: point.before(),
                        effect: Effect::Write { cell: cell.start, value },
                    }),
                );
            }
            // What the other thread did later, in answer to the old value, is left out.
            let mut base = trial.environment.clone();
            base.changes.retain(|change| {
                matches!(change.effect, Effect::Write { cell, .. } if cell != address)
                    || change.moment == cmmfuzz_model::Moment::Entry
            });
            let jobs: Vec<_> = changes.into_iter().map(|change| self.job(with(&base, change))).collect();
            let originally = reads_before(&actions[point.index..]);
            for run in self.run_reference(&jobs)?.iter().filter(|run| run.applied.last() == Some(&true)) {
                let replayed = run.trace.actions();
                let Some(again) = points(replayed).into_iter().find(|it| it.before() == point.before()) else {
                    continue;
                };
                let now = reads_before(&replayed[again.index..]);
                let is_defined = !matches!(run.end, End::Crashed(_) | End::Unsupported(_));
                if now.map_or(is_defined, |now| Some(now) > originally) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
