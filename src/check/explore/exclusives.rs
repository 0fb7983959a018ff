//! What only a weakly ordered processor needs: store-exclusives that fail, and the dependencies of an optimised run.

use super::points::{Point, operation_at};
use super::runner::Runner;
use super::trial::Trial;
use crate::check::decide::Difference;
use anyhow::Result;
use cmmfuzz_matcher::{Breach, Fault, Unordered};
use cmmfuzz_model::{Action, Annotations, Change, Effect, Op, Volatility};

/// The change that makes the store-exclusive of an operation fail, if the optimised code has one there.
pub fn interruption(trial: &Trial, point: &Point) -> Option<Change> {
    if !point.action.is_atomic_access() {
        return None;
    }
    let player = trial.traces()?.1.actions()[trial.player(point.index)? as usize];
    let is_exclusive = player.op == Op::Rmw && player.annotations().contains(Annotations::EXCLUSIVE);
    is_exclusive.then(|| Change { moment: point.before(), effect: Effect::Interrupt })
}

/// The two accesses, if the difference is that the processor may reorder them.
pub fn unordered_pair(trial: &Trial, difference: &Difference) -> Option<Unordered> {
    let (derivation, violation) = (trial.derivation.as_ref()?, difference.violation()?);
    if violation.fault != Fault::BrokenDependency {
        return derivation.unordered(violation.fault);
    }
    match derivation.broken_dependency(violation.reference?)?.breach {
        Breach::Unordered(pair) => Some(pair),
        _ => None,
    }
}

/// The second access of such a pair, if it is a plain load that the compiler may have made early, for another path.
pub fn load_before_barrier(trial: &Trial, difference: &Difference) -> Option<u32> {
    let index = unordered_pair(trial, difference)?.second.optimised?;
    let source = trial.actions()[trial.outcome()?.optimised[index as usize].partner? as usize];
    let (load, later) = trial.traces()?.1.actions()[index as usize..].split_first()?;
    let is_plain = load.op == Op::Load && !source.is_sync() && source.volatility == Volatility::None;
    let is_missing_barrier = difference.violation()?.fault == Fault::MissingBarrier;
    (is_missing_barrier && is_plain && later.iter().any(Action::is_machine_barrier)).then_some(index)
}

pub fn is_about_the_processor(trial: &Trial, difference: &Difference) -> bool {
    unordered_pair(trial, difference).is_some()
}

/// How well the optimised run follows from `trial`'s reference, by the differences that `rival` lacks; more is better. If
/// neither fits, the one that stays in step for longer shows the fault.
fn fit(trial: &Trial, rival: &Trial) -> impl Ord + use<> {
    let key = |it: &Difference| (it.violation().map(|violation| violation.fault), it.address());
    let own = || trial.differences.iter().filter(|it| rival.differences.iter().all(|other| key(other) != key(it)));
    (
        own().next().is_none(),
        own().all(Difference::is_harmless),
        own().all(|it| it.is_harmless() || is_about_the_processor(trial, it)),
        own().find_map(Difference::violation).and_then(|it| it.reference),
    )
}

impl Runner<'_> {
    /// When the store-exclusive of a weak compare-exchange fails, the code may try again or give up. So the reference
    /// succeeds or fails, whichever the optimised run follows from.
    pub(super) fn with_either_outcome(&mut self, trial: Trial) -> Result<Trial> {
        let is_at_weak_exchange = |change: &Change| {
            matches!(change.effect, Effect::Interrupt | Effect::Refuse)
                && operation_at(change.moment, trial.actions()).is_some_and(|at| trial.actions()[at].is_weak())
        };
        if trial.differences.is_empty() {
            return Ok(trial);
        }
        let Some(at) = trial.environment.changes.iter().rposition(is_at_weak_exchange) else { return Ok(trial) };
        let mut other = trial.proposal();
        let effect = &mut other.environment.changes[at].effect;
        *effect = if *effect == Effect::Refuse { Effect::Interrupt } else { Effect::Refuse };
        let other = self.run_as_proposed(vec![other])?.remove(0);
        Ok(if other.optimised.is_some() && fit(&other, &trial) > fit(&trial, &other) { other } else { trial })
    }

    /// Dependencies take another, slower run, so they are recorded only where the verdict rests on them.
    pub(super) fn settle_dependencies(&mut self, trial: &mut Trial) -> Result<()> {
        if trial.differences.iter().any(|it| is_about_the_processor(trial, it)) {
            return Ok(());
        }
        self.add_dependencies(trial)
    }
}
