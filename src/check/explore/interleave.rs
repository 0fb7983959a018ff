//! Makes the other thread act at the same points of both runs.
//!
//! An environment ties each change to an operation of the reference. Machine code does not say which instruction
//! that is, so the matcher does: the cast of a run in which the change has not been made yet gives the point where
//! it lands. The optimised build runs again with it, and must get there just as before.
//!
//! That takes a pair of runs for each moment. Most environments add a few changes to a trial that is at hand, so
//! all their landings are taken from its cast at once, and kept if the new pair's own cast agrees.

use super::points::{index_of, interferes, operation_at};
use super::runner::Runner;
use super::trial::{Proposal, Trial};
use crate::check::decide::Difference;
use anyhow::Result;
use cmmfuzz_model::{Action, Change, Effect, Environment, Moment, Op};

/// How many other landings of earlier changes are tried before a difference counts.
const MOST_SECOND_THOUGHTS: usize = 16;

/// The changes of one moment.
struct Stage<'a> {
    changes: Vec<&'a Change>,
    /// For each: where it may land, as an index of an optimised action and as a moment, likeliest first.
    possible: Vec<Vec<(usize, Moment)>>,
}

impl Stage<'_> {
    /// A landing for each change, likeliest first. There is no choice if some change has none.
    fn choices(&self) -> impl Iterator<Item = Vec<(usize, Moment)>> {
        let count = self.possible.iter().map(Vec::len).max().unwrap_or(0);
        (0..count).filter_map(|choice| self.possible.iter().map(|it| it.get(choice).or(it.last()).copied()).collect())
    }
}

/// Whether the trial's own cast puts each change where it did land. A run that differs is never taken on trust: the
/// other thread's values may have decided a choice that the cast of a calm run leaves open.
fn is_verified(trial: &Trial) -> bool {
    let Some(optimised) = trial.optimised.as_ref().filter(|_| trial.has_interference()) else { return true };
    let mut timed: Vec<_> = trial.environment.changes.iter().zip(&trial.landings).zip(&optimised.run.applied).collect();
    timed.retain(|((change, _), _)| interferes(change));
    timed.dedup_by_key(|((change, landing), applied)| (change.moment, **landing, **applied));
    trial.differences.iter().all(Difference::is_harmless)
        && trial.has_whole_cast()
        && timed.into_iter().all(|((change, landing), &is_applied)| {
            is_applied && trial.landings_of(change.moment).iter().any(|(_, it)| it == landing)
        })
}

/// When a change is added, as a place in the reference's run; `None` for those that are there from the start. A write
/// that is taken back again goes with its `Restore`, since the reference must never see it.
fn stage_of(at: usize, changes: &[Change], actions: &[Action]) -> Option<(usize, bool)> {
    let restore = match changes[at].effect {
        Effect::Write { cell, .. } => changes.iter().find(|it| it.effect == Effect::Restore { cell }),
        _ => None,
    };
    let change = restore.unwrap_or(&changes[at]);
    interferes(change).then(|| (index_of(change.moment, actions), matches!(change.moment, Moment::After { .. })))
}

/// Whether the optimised build's first `count` actions were the same in both trials.
fn starts_alike(before: &Trial, after: &Trial, count: usize) -> bool {
    let (Some((_, before)), Some((_, after))) = (before.traces(), after.traces()) else { return true };
    // A block is published by the action that follows, which may be another once a store-exclusive fails.
    let is_own = |action: &Action| !matches!(action.op, Op::Foreign | Op::Publish);
    let own = |action: &Action| is_own(action).then_some((action.op, action.address, action.site));
    let mut again = after.actions().iter().filter_map(own);
    before.actions()[..count].iter().filter_map(own).all(|action| again.next() == Some(action))
}

fn harmful_differences(trial: &Trial) -> usize {
    trial.differences.iter().filter(|difference| !difference.is_harmless()).count()
}

impl Runner<'_> {
    pub fn trials(&mut self, proposals: Vec<Proposal>) -> Result<Vec<Trial>> {
        let trials = self.run_pairs(proposals)?;
        trials
            .into_iter()
            .map(|trial| if is_verified(&trial) { Ok(trial) } else { self.trial(trial.environment) })
            .collect()
    }

    /// The trial in `environment`, or in as much of it as comes before the builds part ways.
    pub fn trial(&mut self, environment: Environment) -> Result<Trial> {
        if !environment.changes.iter().any(interferes) {
            return self.run_pair(Proposal::undisturbed(environment));
        }
        let whole = self.reference_only(environment)?;
        if !whole.is_comparable() {
            return Ok(whole);
        }
        let changes = &whole.environment.changes;
        let mut staged: Vec<_> =
            (0..changes.len()).map(|at| (stage_of(at, changes, whole.actions()), &changes[at])).collect();
        staged.sort_by_key(|(stage, _)| *stage);
        let (at_rest, timed) = staged.split_at(staged.partition_point(|(stage, _)| stage.is_none()));
        let changes = at_rest.iter().map(|(_, change)| (*change).clone()).collect();
        let initial = whole.environment.initial.clone();
        let mut trial = self.run_pair(Proposal::undisturbed(Environment { initial, changes }))?;
        let mut earlier = Vec::new();
        for stage in timed.chunk_by(|a, b| a.0 == b.0) {
            if !trial.has_whole_cast() || trial.differences.contains(&Difference::Unsteady) {
                break;
            }
            let changes: Vec<&Change> = stage.iter().map(|(_, change)| *change).collect();
            let possible = changes.iter().map(|change| trial.landings_of(change.moment)).collect();
            let stage = Stage { changes, possible };
            match self.disturb(&trial, &stage)? {
                Some(next) if harmful_differences(&next) > harmful_differences(&trial) => {
                    trial = self.with_other_landings(&next, &earlier)?.unwrap_or(next);
                }
                Some(next) => trial = next,
                None => self.without_landing += 1,
            }
            earlier.push(stage);
        }
        Ok(trial)
    }

    /// A wrong landing may do no harm until a later change makes the function use what it has read. This gives `trial`
    /// with an earlier stage at another of its landings, if nothing differs there.
    fn with_other_landings(&mut self, trial: &Trial, earlier: &[Stage]) -> Result<Option<Trial>> {
        let alternatives = earlier.iter().rev().flat_map(|stage| stage.choices().map(move |chosen| (stage, chosen)));
        let proposals = alternatives.filter_map(|(stage, chosen)| {
            let mut proposal = trial.proposal();
            for (&change, (_, landing)) in stage.changes.iter().zip(chosen) {
                proposal.landings[proposal.environment.changes.iter().position(|it| it == change)?] = landing;
            }
            (proposal.landings != trial.landings).then_some(proposal)
        });
        for proposal in proposals.take(MOST_SECOND_THOUGHTS) {
            let other = self.run_pair(proposal)?;
            if other.optimised.is_some() && is_verified(&other) {
                return Ok(Some(other));
            }
        }
        Ok(None)
    }

    /// `calm` with more changes. Where the cast leaves a choice of landings, a difference counts only if it shows at each.
    fn disturb(&mut self, calm: &Trial, stage: &Stage) -> Result<Option<Trial>> {
        let Stage { changes, possible } = stage;
        // A compiler barrier is placed among the accesses that are traced, and may be on either side of any other.
        let is_call_at_barrier = |change: &&Change| {
            let operation = operation_at(change.moment, calm.actions()).map(|at| calm.actions()[at].op);
            matches!(change.effect, Effect::Call { .. }) && operation == Some(Op::CompilerBarrier)
        };
        let is_blind = self.sharing.has_transformed_static() && changes.iter().any(is_call_at_barrier);
        if is_blind || possible.iter().any(Vec::is_empty) {
            log::debug!("the optimised run has no point for {changes:?}");
            return Ok(None);
        }
        let mut best: Option<Trial> = None;
        for chosen in stage.choices() {
            let mut proposal = calm.proposal();
            proposal.environment.changes.extend(changes.iter().copied().cloned());
            proposal.landings.extend(chosen.iter().map(|(_, landing)| *landing));
            let mut trial = self.run_pair(proposal)?;
            if trial.optimised.is_none() {
                return Ok(None);
            }
            if !starts_alike(calm, &trial, chosen.iter().map(|(index, _)| *index).min().unwrap_or(0)) {
                trial.differences = vec![Difference::Unsteady];
            }
            let is_between = possible[0].iter().any(|(index, _)| *index > chosen[0].0);
            if harmful_differences(&trial) == 0 || (is_between && self.fits_neither_side(&trial, changes)?) {
                return Ok(Some(trial));
            }
            if best.as_ref().is_none_or(|best| harmful_differences(&trial) < harmful_differences(best)) {
                best = Some(trial);
            }
        }
        Ok(best)
    }

    /// A write that lands between two loads which may each play one atomic load comes, in the source, just before or
    /// just after that load. Whether the optimised run follows from neither.
    fn fits_neither_side(&mut self, trial: &Trial, changes: &[&Change]) -> Result<bool> {
        let &[&Change { moment: moment @ Moment::After { object, nth }, effect: Effect::Write { cell, .. } }] = changes
        else {
            return Ok(false);
        };
        let is_load = operation_at(moment, trial.actions()).is_some_and(|at| trial.actions()[at].op == Op::Load);
        if cell != object || !is_load || !trial.differences.iter().any(Difference::is_about_values) {
            return Ok(false);
        }
        let mut earlier = trial.proposal();
        let Some(last) = earlier.environment.changes.last_mut().filter(|it| it.moment == moment) else {
            return Ok(false);
        };
        last.moment = Moment::Before { object, nth };
        let is_fault = |it: &Difference| !it.is_harmless() && !matches!(it, Difference::ExtraLoad(_));
        Ok(self.run_pair(earlier)?.differences.iter().any(is_fault))
    }
}
