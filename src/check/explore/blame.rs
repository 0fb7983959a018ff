//! Traces a difference back to the access behind it.

use super::points::index_of;
use super::runner::Runner;
use super::trial::{Trial, resemble};
use crate::check::decide::{Blame, Cause, Difference, Evidence, Reach};
use anyhow::Result;
use cmmfuzz_matcher::{Doubt, Fault, Suspicion};
use cmmfuzz_model::{Action, Address, Change, Effect, Moment, NOWHERE, Op, Trace};

/// How many of an environment's changes are tested for being the cause.
const CHANGES_TESTED: usize = 6;

pub struct Origin {
    pub blame: Blame,
    /// The acquires that the access has crossed, if it has: the index of the reference's access, and the optimised
    /// index from which acquires are in its way.
    pub crossing: Option<(u32, u32)>,
    /// The trial to which `crossing` refers, if it is not the failing one.
    pub calm: Option<Trial>,
}

impl Origin {
    fn new(blame: Blame, crossing: Option<(u32, u32)>) -> Self {
        Self { blame: Blame { is_behind_acquires: crossing.is_some(), ..blame }, crossing, calm: None }
    }

    fn of_doubt(doubt: &Doubt) -> Self {
        let blame = Blame::of_doubt(doubt);
        let crossing = blame.is_behind_acquires.then_some((doubt.reference, doubt.exposed_from));
        Self::new(blame, crossing)
    }
}

/// The action of `to` that is the same execution of the same instruction as action `index` of `from`.
fn same_in(from: &Trace, to: &Trace, index: u32) -> Option<u32> {
    let own = &from.actions()[index as usize];
    let is_alike = |it: &Action| (it.site, it.address, it.op) == (own.site, own.address, own.op);
    let nth = from.actions()[..index as usize].iter().filter(|it| is_alike(it)).count();
    (0..).zip(to.actions()).filter(|(_, it)| is_alike(it)).nth(nth).map(|(index, _)| index)
}

impl Runner<'_> {
    /// `None` if only the function's result differs, and no stale load is behind that.
    pub fn origin(&mut self, trial: &Trial, evidence: &Evidence) -> Result<Option<Origin>> {
        if let Some(origin) = self.exposed_doubt(trial, evidence)? {
            return Ok(Some(origin));
        }
        if let Some(doubt) = self.own_doubt(trial, &evidence.difference) {
            return Ok(Some(Origin::of_doubt(doubt)));
        }
        Ok(match &evidence.difference {
            Difference::Broken(violation) | Difference::ExtraLoad(violation) => {
                Some(Origin::new(Blame::of_violation(violation, &trial.reference.run.trace), violation.behind_acquires))
            }
            Difference::Observed(change) => {
                Some(self.unseen_store(trial, &trial.environment.changes[*change as usize]))
            }
            Difference::Ended(end) => {
                Some(Origin::new(Blame::new(Cause::Ended(end.clone()), NOWHERE, None, None), None))
            }
            Difference::Assumed(doubt) => Some(Origin::of_doubt(doubt)),
            Difference::Result | Difference::Unsteady => None,
        })
    }

    fn affects(&self, change: &Change, address: Address) -> bool {
        let layout = self.layout();
        let is_there = |cell: &Address| layout.locations_of(*cell, 1).contains(&layout.cell_index(address));
        match &change.effect {
            Effect::Write { cell, .. } | Effect::Restore { cell } => is_there(cell),
            Effect::Call { function, .. } => {
                self.sharing.accessors.iter().any(|it| it.name == *function && it.writes.iter().any(is_there))
            }
            Effect::Refuse | Effect::Interrupt => false,
        }
    }

    /// If the builds agree without one write of the other thread, and the matcher then doubts an access to the location
    /// that it writes, that access is the fault: the difference itself is only its consequence.
    fn exposed_doubt(&mut self, trial: &Trial, evidence: &Evidence) -> Result<Option<Origin>> {
        let difference = &evidence.difference;
        // C allows that one on whichever path the write has opened, so it is no sign of a stale value.
        if difference.violation().is_some_and(|violation| violation.fault == Fault::LooseVolatile) {
            return Ok(None);
        }
        let during = trial.environment.changes.iter().enumerate().filter(|(_, it)| match it.moment {
            Moment::Entry => matches!(it.effect, Effect::Write { .. }),
            moment => moment != Moment::Return && !matches!(it.effect, Effect::Refuse | Effect::Interrupt),
        });
        for (at, change) in during.rev().take(CHANGES_TESTED) {
            let calm = self.trial(super::minimise::without_changes(&trial.environment, at..at + 1))?;
            if !calm.has_whole_cast() || calm.differences.iter().any(|it| resemble(it, difference, self.layout())) {
                continue;
            }
            let moment = index_of(change.moment, calm.actions());
            let is_exposed = |doubt: &&Doubt| {
                let is_in_time = match doubt.suspicion {
                    Suspicion::Repeated => doubt.reference as usize == moment && self.is_only_atomic(doubt.address),
                    Suspicion::Sunk | Suspicion::Reloaded => doubt.reference as usize <= moment,
                    _ => doubt.reference as usize >= moment,
                };
                // Every load of a transformed static is doubted, so there the doubt must not hide a plainer fault.
                let is_transformed = self.sharing.reach(self.layout(), doubt.address) == Reach::Transformed;
                is_in_time && !(is_transformed && evidence.is_structural()) && self.affects(change, doubt.address)
            };
            let doubts = calm.outcome().into_iter().flat_map(|outcome| &outcome.doubts);
            let mut nearest =
                doubts.filter(is_exposed).min_by_key(|it| moment.abs_diff(it.reference as usize)).copied();
            if nearest.is_none() && difference.is_about_values() && *difference != Difference::Result {
                nearest = self.unseen_reuse(&calm, change, moment);
            }
            let Some(doubt) = nearest else { continue };
            if difference.is_harmless() && doubt.suspicion.is_within_rules() {
                continue;
            }
            // The failing run has the other thread's write in it, so the same accesses have other indices there.
            let mut origin = Origin::of_doubt(&doubt);
            if let (Some(from), Some(to)) = (calm.traces(), trial.traces()) {
                origin.blame.reference = same_in(from.0, to.0, doubt.reference);
                origin.blame.optimised = doubt.optimised.and_then(|index| same_in(from.1, to.1, index));
            }
            return Ok(Some(Origin { calm: Some(calm), ..origin }));
        }
        Ok(None)
    }

    /// The code may load a location afresh for one use and keep its old value for another, which leaves no doubt.
    /// This is the first load after `moment` of what `change` writes, if the location had been accessed before.
    fn unseen_reuse(&self, calm: &Trial, change: &Change, moment: usize) -> Option<Doubt> {
        let (earlier, later) = calm.actions().split_at(moment);
        let is_affected = |it: &Action| it.is_access() && !it.is_sync() && self.affects(change, it.address);
        let load = later.iter().position(is_affected)?;
        if later[load].op != Op::Load || !earlier.iter().any(is_affected) {
            return None;
        }
        Some(Doubt {
            suspicion: Suspicion::Delayed,
            address: self.layout().cell_at(later[load].address).start,
            reference: (moment + load) as u32,
            optimised: None,
            exposed_from: calm.player(moment)?,
        })
    }

    /// One call may both write a location and open the path that loads it, so that no calm run shows the load.
    fn own_doubt<'t>(&self, trial: &'t Trial, difference: &Difference) -> Option<&'t Doubt> {
        let is_about_values = difference.is_about_values() && *difference != Difference::Result;
        if !is_about_values || !trial.has_interference() || !trial.has_whole_cast() {
            return None;
        }
        let layout = self.layout();
        trial.outcome()?.doubts.iter().find(|doubt| {
            let mut earlier = trial.actions()[..doubt.reference as usize].iter();
            let is_there =
                |it: &&Action| layout.cells_of(it.address, it.size).contains(&layout.cell_index(doubt.address));
            matches!(doubt.suspicion, Suspicion::Hoisted | Suspicion::Reused)
                && self.sharing.reach(layout, doubt.address) != Reach::Transformed
                && earlier.rfind(is_there).is_some_and(|last| last.op == Op::Foreign)
        })
    }

    /// The other thread's call saw something else: the last store to a static that it reads never happened.
    fn unseen_store(&self, trial: &Trial, call: &Change) -> Origin {
        let (layout, actions) = (self.layout(), trial.actions());
        let is_called = |name: &String| matches!(&call.effect, Effect::Call { function, .. } if function == name);
        let called = self.sharing.accessors.iter().filter(|it| is_called(&it.name));
        let read: Vec<Address> = called.flat_map(|it| it.reads.iter().copied()).collect();
        let stored_cell = |action: &Action| {
            read.iter().copied().find(|&cell| action.writes() && Trace::touches(layout, action, cell))
        };
        let moment = index_of(call.moment, actions);
        // Where the static is traced, the matcher knows which store it is.
        let known = trial.outcome().into_iter().flat_map(|outcome| &outcome.violations).find(|it| {
            read.contains(&it.address)
                && it.reference.is_some_and(|index| (index as usize) < moment)
                && self.sharing.reach(layout, it.address) != Reach::Transformed
        });
        let last = (0..moment).rev().find_map(|index| Some((index as u32, stored_cell(&actions[index])?)));
        let blame = match (known, last) {
            (Some(violation), _) => Blame::of_violation(violation, &trial.reference.run.trace),
            (None, Some((index, cell))) => Blame::new(Cause::Broken(Fault::LostStore), cell, Some(index), None),
            (None, None) => {
                let address = read.first().copied().unwrap_or(NOWHERE);
                return Origin::new(Blame::new(Cause::Broken(Fault::WrongValue), address, None, None), None);
            }
        };
        let next = (moment..actions.len()).find(|&index| stored_cell(&actions[index]) == Some(blame.address));
        let mut since_store = blame.reference.unwrap_or(0) as usize..moment;
        let released = since_store.find(|&index| actions[index].releases() && actions[index].is_sync());
        let from = released.and_then(|index| trial.player(index)).map_or(0, |at| at + 1);
        Origin::new(blame, next.map(|next| (next as u32, from)))
    }
}
