//! Finds out whether an acquire guards an access: whether, with some other value for that load, the reference would
//! not make the access until it had read something else.

use super::points::{Point, points, with};
use super::runner::Runner;
use super::trial::Trial;
use super::values::encode;
use anyhow::Result;
use cmmfuzz_model::{Action, Address, Change, Effect, Op, Trace};
use cmmfuzz_tracer::End;

/// With more acquires than this in the way, only the last are replayed.
const ACQUIRES_REPLAYED: usize = 8;

/// How many of the other thread's writes are followed to the load that sees them.
const WRITES_FOLLOWED: usize = 6;

impl Runner<'_> {
    /// Whether each plain load that sees one of the other thread's writes is guarded. Writes to `settled` are left out.
    pub fn are_reads_guarded(&mut self, trial: &Trial, settled: Option<Address>, likely: &[i64]) -> Result<bool> {
        let (layout, actions) = (&self.layout().clone(), trial.actions());
        let first_sync = actions.iter().position(Action::is_sync).unwrap_or(actions.len());
        let is_open = |at: &usize| {
            let cells = || layout.locations_of(actions[*at].address, actions[*at].size);
            actions[*at].op == Op::Foreign && settled.is_none_or(|it| !cells().contains(&layout.cell_index(it)))
        };
        for at in (first_sync.saturating_sub(1)..actions.len()).filter(is_open).take(WRITES_FOLLOWED) {
            let address = actions[at].address;
            let next = (at..actions.len()).find(|&next| Trace::touches(layout, &actions[next], address));
            let Some(load) = next.filter(|&next| actions[next].op == Op::Load && !actions[next].is_sync()) else {
                continue;
            };
            let players =
                (0..at).filter(|&index| actions[index].needs_player()).filter_map(|index| trial.player(index));
            if !self.is_guarded(trial, address, load as u32, players.max().map_or(0, |last| last + 1), likely)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether some acquire guards the reference's action `access` to the cell at `address`, of those that come before
    /// it and stand at or after `exposed_from` in the optimised trace.
    pub fn is_guarded(
        &mut self,
        trial: &Trial,
        address: Address,
        access: u32,
        exposed_from: u32,
        likely: &[i64],
    ) -> Result<bool> {
        let (actions, access) = (trial.actions(), access as usize);
        let mut in_the_way = points(&actions[..access]);
        let is_fenced =
            |point: &Point| actions[point.index..access].iter().any(|it| it.op == Op::Fence && it.acquires());
        in_the_way.retain(|it| {
            (it.acquires || (it.action.reads() && is_fenced(it)))
                && trial.player(it.index).is_none_or(|at| at >= exposed_from)
        });
        if in_the_way.is_empty()
            || in_the_way.iter().any(|point| matches!(point.action.op, Op::Lock | Op::CompilerBarrier))
        {
            return Ok(true);
        }
        let layout = &self.layout().clone();
        // The other thread may read a location that is only read, so of a store only a store counts.
        let is_the_access = |it: &Action| {
            layout.object_at(address).span().contains(&it.address)
                && Trace::touches(layout, it, address)
                && (it.writes() || !actions[access].writes())
        };
        let reads_before = |later: &[Action]| {
            later
                .iter()
                .position(is_the_access)
                .map(|at| later[..at].iter().filter(|it| it.is_sync() && (it.reads() || it.op == Op::Lock)).count())
        };

        for point in in_the_way.iter().rev().take(ACQUIRES_REPLAYED) {
            let cell = layout.cell_at(point.action.address);
            let seen = cell.slice(point.action.address, trial.reference.run.trace.value(&point.action)).0 as i64;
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
                    || matches!(change.effect, Effect::Refuse | Effect::Interrupt)
                    || change.moment == cmmfuzz_model::Moment::Entry
            });
            let replays = self.run_reference(changes.map(|change| with(&base, change)))?;
            let originally = reads_before(&actions[point.index..]);
            for run in replays.iter().map(|it| &it.run).filter(|run| run.applied.last() == Some(&true)) {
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
