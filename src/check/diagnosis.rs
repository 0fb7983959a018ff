//! From a difference between two runs to the fault behind it.

use super::present::Evidence;
use super::sharing::Reach;
use super::trial::{Bench, Difference, Trial};
use super::wording::Cause;
use anyhow::Result;
use cmmfuzz_matcher::{Doubt, Fault, Suspicion, Violation};
use cmmfuzz_model::{Action, Address, Change, Effect, Moment, NOWHERE, Op, Trace, Verdict};
use cmmfuzz_tracer::End;

/// How many of an environment's changes are tested for being the cause.
const CHANGES_TESTED: usize = 6;

pub struct Diagnosis {
    pub trial: Trial,
    pub difference: Difference,
    pub evidence: Evidence,
}

/// Whether a misplaced write of the other thread could not have caused the violation.
fn is_beyond_doubt(trial: &Trial, violation: &Violation) -> bool {
    let is_idle = |index: u32| trial.reference.trace.is_idle_rmw(&trial.actions()[index as usize]);
    let blames_idle = violation.reference.is_some_and(is_idle);
    let is_structural = matches!(violation.fault, Fault::WeakenedRmw | Fault::TornAtomic | Fault::MissingBarrier)
        || (violation.fault == Fault::LostAtomic && blames_idle);
    // An RMW that changes nothing may rightly leave no access. Every write from its own on then comes late.
    let follows_idle = trial.is_out_of_step() && (0..violation.reference.unwrap_or(0)).any(is_idle);
    is_structural && !follows_idle && !(blames_idle && trial.may_lag())
}

fn is_about_values(difference: &Difference) -> bool {
    !matches!(difference, Difference::Broken(it) if !matches!(it.fault, Fault::WrongValue | Fault::LostStore))
}

/// The index of the reference's operation that `moment` is tied to, or else where the run starts or ends.
fn index_of(moment: Moment, actions: &[Action]) -> usize {
    match moment {
        Moment::Entry => 0,
        Moment::Return => actions.len(),
        Moment::Before { object, nth } | Moment::After { object, nth } => {
            let mut on_object = actions.iter().enumerate().filter(|(_, it)| it.is_sync() && it.address == object);
            on_object.nth(nth as usize).map_or(actions.len(), |(index, _)| index)
        }
    }
}

impl Bench<'_, '_> {
    /// `None` if the difference proves nothing, because it does not recur or the other thread may have acted at the wrong moment.
    pub fn diagnose(&mut self, trial: &Trial, difference: &Difference, likely: &[i64]) -> Result<Option<Diagnosis>> {
        let Some((trial, difference)) = self.minimise(&trial.environment, difference)? else { return Ok(None) };
        let doubted = match self.blame_doubt(&trial, &difference, likely)? {
            None => self.blame_own_doubt(&trial, &difference, likely)?,
            evidence => evidence,
        };
        if let Some(mut evidence) = doubted {
            // The doubted access has been weighed, but another write that the failure needs may be a race.
            if evidence.verdict == Verdict::Fail {
                evidence.weigh(self.are_reads_guarded(&trial, Some(evidence.address), likely)?);
            }
            return Ok(Some(Diagnosis { trial, difference, evidence }));
        }
        let is_sure = matches!(&difference, Difference::Broken(violation) if is_beyond_doubt(&trial, violation));
        if trial.is_out_of_step() && trial.has_interference() && !is_sure {
            return Ok(None);
        }
        let mut evidence = match &difference {
            Difference::Broken(violation) => {
                let mut evidence = Evidence::of(violation);
                if let (Verdict::Fail, Some((access, from))) = (evidence.verdict, violation.behind_acquires) {
                    evidence.weigh(self.is_guarded(&trial, violation.address, access, from, likely)?);
                }
                evidence
            }
            Difference::Observed(change) => {
                self.blame_store(&trial, &trial.environment.changes[*change as usize], likely)?
            }
            // A result is no shared memory, and C lets a function have none. It counts only as the sign of a stale load.
            Difference::Result => return Ok(None),
            Difference::Ended(end) => Evidence::new(Cause::Ended(end.clone()), NOWHERE, None, None),
        };
        if evidence.verdict == Verdict::Fail && !is_sure && !self.are_reads_guarded(&trial, None, likely)? {
            evidence.weigh(false);
        }
        Ok(Some(Diagnosis { trial, difference, evidence }))
    }

    /// Whether each plain load that sees one of the other thread's writes is guarded. If one is not, the environment
    /// is a race, and what the builds do with the value proves nothing. Writes to `settled` are left out.
    fn are_reads_guarded(&mut self, trial: &Trial, settled: Option<Address>, likely: &[i64]) -> Result<bool> {
        let (build, actions) = (self.build.clone(), trial.actions());
        let first_sync = actions.iter().position(Action::is_sync).unwrap_or(actions.len());
        let writes =
            actions.iter().enumerate().skip(first_sync.saturating_sub(1)).filter(|(_, it)| it.op == Op::Foreign);
        let is_open = |write: &Action| {
            let cells = build.layout().locations_of(write.address, write.size);
            trial.has_interference() && settled.is_none_or(|it| !cells.contains(&build.layout().cell_index(it)))
        };
        for (at, write) in writes.filter(|(_, write)| is_open(write)).take(CHANGES_TESTED) {
            let next = (at..actions.len()).find(|&next| Trace::touches(build.layout(), &actions[next], write.address));
            let Some(load) = next.filter(|&next| actions[next].op == Op::Load && !actions[next].is_sync()) else {
                continue;
            };
            let partners = trial.outcome.iter().flat_map(|outcome| &outcome.reference[..at]).zip(actions);
            let from = partners
                .filter(|(_, it)| it.is_sync())
                .filter_map(|(step, _)| step.partner)
                .max()
                .map_or(0, |last| last + 1);
            if !self.is_guarded(trial, write.address, load as u32, from, likely)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn affects(&self, change: &Change, address: Address) -> bool {
        let layout = self.layout();
        let is_there = |cell: Address| layout.locations_of(cell, 1).contains(&layout.cell_index(address));
        match &change.effect {
            Effect::Write { cell, .. } | Effect::Restore { cell } => is_there(*cell),
            Effect::Refuse => false,
            Effect::Call { function, .. } => self
                .sharing
                .accessors
                .iter()
                .any(|it| it.name == *function && it.writes.iter().any(|cell| is_there(*cell))),
        }
    }

    /// If the builds agree without one write of the other thread, and the matcher then doubts an access to the location
    /// that it writes, that access is the fault: the difference itself is only its consequence.
    fn blame_doubt(&mut self, trial: &Trial, difference: &Difference, likely: &[i64]) -> Result<Option<Evidence>> {
        let during = trial.environment.changes.iter().enumerate().filter(|(_, it)| {
            it.moment != Moment::Return && (it.moment != Moment::Entry || matches!(it.effect, Effect::Write { .. }))
        });
        for (at, change) in during.rev().take(CHANGES_TESTED) {
            let mut environment = trial.environment.clone();
            environment.changes.remove(at);
            let calm = self.trial(environment)?;
            let moment = index_of(change.moment, calm.actions());
            let is_exposed = |doubt: &&Doubt| {
                let is_in_time = match doubt.suspicion {
                    Suspicion::Repeated => self.is_only_atomic(doubt.address) && doubt.reference as usize == moment,
                    Suspicion::Sunk | Suspicion::Reloaded => {
                        doubt.reference as usize <= moment && !calm.is_out_of_step()
                    }
                    _ => doubt.reference as usize >= moment && !calm.is_out_of_step(),
                };
                // Every load of a transformed static is doubted, so there the doubt must not excuse a plainer fault.
                let is_plainer = self.sharing.reach(self.layout(), doubt.address) == Reach::Transformed
                    && matches!(difference, Difference::Broken(it) if is_beyond_doubt(trial, it) || self.is_write_back(trial, it));
                is_in_time && !is_plainer && self.affects(change, doubt.address)
            };
            let is_cured =
                calm.differences.iter().all(|it| it.is_harmless() && !it.resembles(difference, self.layout()));
            let doubts = calm.outcome.iter().flat_map(|outcome| &outcome.doubts);
            let nearest = doubts.filter(is_exposed).min_by_key(|doubt| moment.abs_diff(doubt.reference as usize));
            let unseen = nearest.is_none().then(|| self.unseen_reuse(&calm, change, moment)).flatten();
            let nearest = nearest
                .or(unseen.as_ref().filter(|_| is_about_values(difference) && *difference != Difference::Result));
            let Some(doubt) =
                nearest.filter(|doubt| is_cured && !(difference.is_harmless() && doubt.suspicion.is_within_rules()))
            else {
                continue;
            };

            // The failing run has the other thread's write in it, so the same accesses have other indices there.
            let same_in = |from: &Trace, to: &Trace, index: u32| {
                let is_alike = |it: &Action| {
                    (it.site, it.address, it.op) == {
                        let own = &from.actions()[index as usize];
                        (own.site, own.address, own.op)
                    }
                };
                let nth = from.actions()[..index as usize].iter().filter(|it| is_alike(it)).count();
                (0..).zip(to.actions()).filter(|(_, it)| is_alike(it)).nth(nth).map(|(index, _)| index)
            };
            let reference = same_in(&calm.reference.trace, &trial.reference.trace, doubt.reference);
            let runs = calm.optimised.as_ref().zip(trial.optimised.as_ref());
            let optimised =
                doubt.optimised.zip(runs).and_then(|(index, (from, to))| same_in(&from.trace, &to.trace, index));
            return Ok(Some(Evidence { reference, optimised, ..self.weigh_doubt(&calm, doubt, likely)? }));
        }
        Ok(None)
    }

    /// The code may load a location afresh for one use and keep its old value for another, which leaves no doubt.
    /// This is the first load after `moment` of what `change` writes, if the location had been accessed before.
    fn unseen_reuse(&self, calm: &Trial, change: &Change, moment: usize) -> Option<Doubt> {
        let (earlier, later) = calm.actions().split_at(moment);
        let is_affected = |it: &Action| it.is_access() && !it.is_sync() && self.affects(change, it.address);
        let load = later
            .iter()
            .position(is_affected)
            .filter(|&at| later[at].op == Op::Load && earlier.iter().any(is_affected))?;
        let exposed_from = calm.outcome.as_ref()?.reference[moment].partner.filter(|_| !calm.is_out_of_step())?;
        let address = self.layout().cell_at(later[load].address).start;
        Some(Doubt {
            suspicion: Suspicion::Delayed,
            address,
            reference: (moment + load) as u32,
            optimised: None,
            exposed_from,
        })
    }

    /// One call may both write a location and open the path that loads it, so that no calm run shows the load.
    fn blame_own_doubt(&mut self, trial: &Trial, difference: &Difference, likely: &[i64]) -> Result<Option<Evidence>> {
        let missed_a_write = |doubt: &&Doubt| {
            let earlier = &trial.actions()[..doubt.reference as usize];
            let cell = self.layout().cell_index(doubt.address);
            let last = earlier.iter().rposition(|it| self.layout().cells_of(it.address, it.size).contains(&cell));
            matches!(doubt.suspicion, Suspicion::Hoisted | Suspicion::Reused)
                && last.is_some_and(|last| earlier[last].op == Op::Foreign)
        };
        let mut doubts = trial.outcome.iter().flat_map(|outcome| &outcome.doubts);
        let doubt = doubts
            .find(missed_a_write)
            .filter(|_| is_about_values(difference) && trial.has_interference() && !trial.is_out_of_step());
        let doubt = doubt.filter(|doubt| {
            *difference != Difference::Result && self.sharing.reach(self.layout(), doubt.address) != Reach::Transformed
        });
        doubt.map(|doubt| self.weigh_doubt(trial, doubt, likely)).transpose()
    }

    fn weigh_doubt(&mut self, trial: &Trial, doubt: &Doubt, likely: &[i64]) -> Result<Evidence> {
        let mut evidence =
            Evidence::new(Cause::Doubted(doubt.suspicion), doubt.address, Some(doubt.reference), doubt.optimised);
        if !matches!(doubt.suspicion, Suspicion::Sunk | Suspicion::Reloaded | Suspicion::Repeated) {
            evidence.weigh(self.is_guarded(trial, doubt.address, doubt.reference, doubt.exposed_from, likely)?);
        }
        Ok(evidence)
    }

    /// Whether the violation is a store that changes nothing, which no wrong value can have led to.
    pub fn is_write_back(&self, trial: &Trial, violation: &Violation) -> bool {
        let store = violation.optimised.zip(trial.optimised.as_ref());
        matches!(violation.fault, Fault::InventedStore | Fault::RewrittenStore)
            && store.is_some_and(|(index, run)| {
                super::wording::writes_back(self.layout(), &run.trace, index, violation.address)
            })
    }

    /// The other thread's call saw something else: the last store to a static that it reads never happened.
    fn blame_store(&mut self, trial: &Trial, call: &Change, likely: &[i64]) -> Result<Evidence> {
        let (build, actions) = (self.build.clone(), trial.actions());
        let is_called = |name: &String| matches!(&call.effect, Effect::Call { function, .. } if function == name);
        let read: Vec<Address> = self
            .sharing
            .accessors
            .iter()
            .filter(|it| is_called(&it.name))
            .flat_map(|it| it.reads.iter().copied())
            .collect();
        let stored_cell = |action: &Action| {
            read.iter().copied().find(|&cell| action.writes() && Trace::touches(build.layout(), action, cell))
        };
        let moment = index_of(call.moment, actions);
        // Where the static is traced, the matcher knows which store it is.
        let mut violations = trial.outcome.iter().flat_map(|outcome| &outcome.violations);
        let known = violations
            .find(|it| read.contains(&it.address) && it.reference.is_some_and(|index| (index as usize) < moment));
        let last = (0..moment).rev().find_map(|index| Some((index as u32, stored_cell(&actions[index])?)));
        let is_traced =
            |violation: &&Violation| self.sharing.reach(build.layout(), violation.address) != Reach::Transformed;
        let mut evidence = match (known.filter(is_traced), last) {
            (Some(violation), _) => Evidence::of(violation),
            (None, Some((index, cell))) => Evidence::new(Cause::Broken(Fault::LostStore), cell, Some(index), None),
            (None, None) => {
                return Ok(Evidence::new(
                    Cause::Broken(Fault::WrongValue),
                    read.first().copied().unwrap_or(NOWHERE),
                    None,
                    None,
                ));
            }
        };
        let stores_again = |index: &usize| {
            actions[*index].op != Op::Foreign && stored_cell(&actions[*index]) == Some(evidence.address)
        };
        if let Some(next) = (moment..actions.len()).find(stores_again) {
            let released = (evidence.reference.unwrap_or(0) as usize..moment)
                .find(|&index| actions[index].releases() && actions[index].is_sync());
            let from =
                released.and_then(|index| trial.outcome.as_ref()?.reference[index].partner).map_or(0, |at| at + 1);
            evidence.weigh(self.is_guarded(trial, evidence.address, next as u32, from, likely)?);
        }
        Ok(evidence)
    }
}

/// The cause to give when the optimised build's end says nothing about the compiler.
pub fn inconclusive_end(end: &End) -> Option<String> {
    match end {
        End::Crashed(_) | End::Spins => None,
        _ => Some(super::wording::unfinished("optimised build", end)),
    }
}
