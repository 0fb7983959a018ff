//! The one place that says what a difference is: a fault, excused, or unresolved.
//!
//! [`decide`] is a pure function of [`Evidence`]. Evidence costs runs and builds, so it starts with what two traces
//! show, and `decide` answers with a [`Question`] for as long as it needs more. The cheap excuses come first, then
//! those that need a control build, and only what is left is cut down, traced to its cause and confirmed.

mod evidence;
mod reasons;
mod tally;
#[cfg(test)]
mod tests;

pub use evidence::{
    Blame, Cause, Difference, Earlier, Evidence, Experiment, Facts, Freedom, Question, Reach, Repeat, Stability,
};
pub use reasons::{Caveat, Excuse, Obstacle, unfinished};
pub use tally::Tally;

use cmmfuzz_matcher::{Doubt, Fault, Suspicion, Violation};
use cmmfuzz_model::{Kind, Model, Verdict};
use cmmfuzz_tracer::End;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    Fault(Ruling),
    Excused(Excuse),
    Unresolved(Obstacle),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ruling {
    pub kind: Kind,
    /// `fail` or `warn`.
    pub verdict: Verdict,
    pub blame: Blame,
    pub caveat: Option<Caveat>,
}

pub fn decide(evidence: &Evidence) -> Result<Decision, Question> {
    if let Difference::Assumed(doubt) = &evidence.difference {
        return assumption(doubt, evidence);
    }
    if let Some(decision) = from_the_traces(evidence) {
        return Ok(decision);
    }
    if evidence.facts.is_load_before_barrier && !evidence.is_load_used.ok_or(Question::LoadUsed)? {
        return Ok(Decision::Excused(Excuse::SpeculatedLoad));
    }
    if let Some(decision) = from_the_sanitiser(evidence)? {
        return Ok(decision);
    }
    if let Some(decision) = from_stricter_builds(evidence)? {
        return Ok(decision);
    }
    if !evidence.is_smallest {
        return Err(Question::Smallest);
    }
    let Some(blame) = evidence.blame.as_ref().ok_or(Question::Blame)? else {
        return Ok(Decision::Excused(Excuse::FunctionResult));
    };
    if let Some(obstacle) = reason_to_doubt(blame, &evidence.facts) {
        return Ok(Decision::Unresolved(obstacle));
    }
    weigh(blame, evidence)
}

/// A load or store that the derivation takes for irrelevant.
fn assumption(doubt: &Doubt, evidence: &Evidence) -> Result<Decision, Question> {
    let crosses_sync = doubt.suspicion != Suspicion::Vanished && !doubt.suspicion.is_within_rules();
    if evidence.facts.reach == Reach::Private {
        return Ok(Decision::Excused(Excuse::PrivateStatic));
    }
    if evidence.facts.reach == Reach::Unproven && crosses_sync {
        return Ok(Decision::Unresolved(Obstacle::UnprovenStatic));
    }
    Ok(match evidence.experiment.ok_or(Question::Experiment)? {
        Experiment::OutOfBudget => Decision::Unresolved(Obstacle::ExperimentBudget),
        Experiment::Impossible if crosses_sync => {
            let blame = Blame::of_doubt(doubt);
            Decision::Fault(Ruling {
                kind: kind(&blame, &evidence.facts),
                verdict: Verdict::Warn,
                blame,
                caveat: Some(Caveat::TracesOnly),
            })
        }
        Experiment::Made | Experiment::Impossible => Decision::Excused(Excuse::IrrelevantAccess),
    })
}

fn from_the_traces(evidence: &Evidence) -> Option<Decision> {
    let Evidence { difference, facts, .. } = evidence;
    if let Some(decision) = difference.violation().and_then(|violation| out_of_reach(violation, facts)) {
        return Some(decision);
    }
    let is_consequence = match facts.earlier {
        Earlier::Nothing => false,
        _ if facts.is_publication => true,
        Earlier::StructuralFailure => difference.is_harmless(),
        Earlier::Failure => difference.is_harmless() || !evidence.is_structural(),
        Earlier::Cause => true,
    };
    let excuse = match difference {
        Difference::ExtraLoad(_) if facts.may_be_loaded_plainly => Excuse::SpeculatedLoad,
        Difference::Broken(_) if facts.is_never_read => Excuse::DyingBlock,
        Difference::Result if !facts.has_interference => Excuse::FunctionResult,
        Difference::Broken(_) if facts.is_part_of_an_address && difference.is_about_values() => Excuse::SameAddress,
        _ if is_consequence => Excuse::Consequence,
        Difference::Unsteady => return Some(Decision::Unresolved(Obstacle::NotRepeatable)),
        _ => return None,
    };
    Some(Decision::Excused(excuse))
}

/// Each rule applies to a static only where another thread could see it broken.
fn out_of_reach(violation: &Violation, facts: &Facts) -> Option<Decision> {
    let is_volatile = matches!(violation.fault, Fault::LostVolatile | Fault::InventedVolatile | Fault::LooseVolatile);
    let is_value = matches!(violation.fault, Fault::LostStore | Fault::WrongValue);
    match facts.reach {
        Reach::Direct | Reach::Escaped if facts.is_misplaced => Some(Decision::Unresolved(Obstacle::MissingObject)),
        Reach::Direct | Reach::Escaped => None,
        Reach::Private | Reach::Transformed if is_volatile && !facts.is_misplaced => None,
        Reach::Private | Reach::Transformed if is_volatile || !facts.is_about_sync => {
            Some(Decision::Excused(Excuse::PrivateStatic))
        }
        _ if !is_value || facts.is_about_sync || facts.is_copied_out => None,
        Reach::Unproven => Some(Decision::Unresolved(Obstacle::UnprovenStatic)),
        _ => Some(Decision::Excused(Excuse::StaticValue)),
    }
}

fn from_the_sanitiser(evidence: &Evidence) -> Result<Option<Decision>, Question> {
    // What C leaves to the implementation is reported whatever the values are.
    if evidence.difference.violation().is_some_and(|violation| violation.fault == Fault::LooseVolatile) {
        return Ok(None);
    }
    Ok(match evidence.stability.as_ref().ok_or(Question::Stability)? {
        Stability::Undefined(cause) if evidence.facts.is_as_written => {
            Some(Decision::Unresolved(Obstacle::Undefined(cause)))
        }
        Stability::Undefined(_) => Some(Decision::Excused(Excuse::UndefinedEnvironment)),
        Stability::Unknown(error) => Some(Decision::Unresolved(Obstacle::SanitiserFailed(error.clone()))),
        Stability::ValueVaries if !evidence.is_structural() => Some(Decision::Excused(Excuse::UnspecifiedValue)),
        Stability::ValueVaries | Stability::Steady => None,
    })
}

/// Whether a freedom could account for the difference at all. Taking one away changes the code, which may well
/// hide a real fault, so a rebuild is trusted only here.
fn may_explain(freedom: Freedom, evidence: &Evidence) -> bool {
    let Evidence { difference, facts, .. } = evidence;
    let fault = difference.violation().map(|violation| violation.fault);
    match freedom {
        // Setting a bit that is set changes nothing, so nothing shows which byte of the word was meant: the RMW seems lost at
        // one and added at another. No thread can tell an added one, and the build with an exchange must still pass.
        Freedom::SetValue if facts.is_idle_in_optimised || fault == Some(Fault::LostAtomic) => true,
        Freedom::Rounding | Freedom::SetValue => !evidence.is_structural() || facts.values_differ,
        Freedom::Lifetime => difference.is_about_values(),
        // The promise covers only what the function does access, and matters only across synchronisation.
        Freedom::Restrict if !facts.synchronises || facts.is_about_sync => false,
        Freedom::Restrict => {
            !matches!(fault, Some(Fault::InventedStore | Fault::RewrittenStore)) || facts.is_ever_stored
        }
        Freedom::ConstantTest => true,
    }
}

fn from_stricter_builds(evidence: &Evidence) -> Result<Option<Decision>, Question> {
    let mut freedoms = evidence.freedoms.clone().ok_or(Question::Freedoms)?;
    freedoms.retain(|&freedom| may_explain(freedom, evidence));
    let without = |taken: &[Freedom]| {
        let answer = evidence.without.iter().find(|(asked, _)| asked == taken);
        answer.map(|(_, repeat)| repeat).ok_or_else(|| Question::Without(taken.to_vec()))
    };
    let Some(&(mut needed)) = freedoms.last() else { return Ok(None) };
    match without(&freedoms)? {
        Repeat::Persists => return Ok(None),
        Repeat::Unfinished(error) => return Ok(Some(Decision::Unresolved(Obstacle::RebuildFailed(error.clone())))),
        Repeat::Vanishes => {}
    }
    for count in 1..freedoms.len() {
        if *without(&freedoms[..count])? == Repeat::Vanishes {
            needed = freedoms[count - 1];
            break;
        }
    }
    Ok(Some(Decision::Excused(match needed {
        Freedom::Rounding => Excuse::Rounding,
        Freedom::Lifetime => Excuse::Lifetime,
        Freedom::Restrict => Excuse::Restrict,
        Freedom::ConstantTest => Excuse::ConstantTest,
        Freedom::SetValue => Excuse::SetValue,
    })))
}

fn reason_to_doubt(blame: &Blame, facts: &Facts) -> Option<Obstacle> {
    match &blame.cause {
        // The builds agreed until one write of the other thread, whatever they did after it.
        Cause::Doubted(_) => None,
        Cause::Ended(end) if !matches!(end, End::Crashed(_) | End::Spins) => {
            Some(Obstacle::Unfinished(unfinished("optimised build", end)))
        }
        _ if facts.may_be_layout => Some(Obstacle::UntypedBlock),
        _ if facts.gave_up => Some(Obstacle::SearchBudget),
        _ if facts.is_inexact && kind(blame, facts) == Kind::WrongValue => Some(Obstacle::InexactLibrary),
        _ => None,
    }
}

fn weigh(blame: &Blame, evidence: &Evidence) -> Result<Decision, Question> {
    let kind = kind(blame, &evidence.facts);
    let ruling = |verdict, caveat| Decision::Fault(Ruling { kind, verdict, blame: blame.clone(), caveat });
    if matches!(blame.cause, Cause::Broken(fault) if fault.is_harmless()) {
        return Ok(ruling(Verdict::Warn, None));
    }
    // An acquire protects only what it guards. If an access happens whatever an atomic load returns, a thread that
    // touched the location would race with it, so no race-free program can see the access cross that load.
    if blame.is_behind_acquires && !evidence.is_access_guarded.ok_or(Question::AccessGuarded)? {
        return Ok(ruling(Verdict::Warn, Some(Caveat::Unguarded)));
    }
    // Likewise the environment is a race if the failure needs a write that an unguarded load sees.
    if evidence.facts.has_interference && !evidence.are_reads_guarded.ok_or(Question::ReadsGuarded)? {
        return Ok(ruling(Verdict::Warn, Some(Caveat::Unguarded)));
    }
    Ok(match evidence.confirmation.as_ref().ok_or(Question::Confirmation)? {
        Repeat::Persists => ruling(Verdict::Fail, None),
        Repeat::Vanishes => {
            Decision::Unresolved(Obstacle::Unconfirmed(format!("a failure was not confirmed under ptrace: {kind}")))
        }
        Repeat::Unfinished(_) => Decision::Unresolved(Obstacle::Unconfirmed(format!(
            "a budget ran out: the run is too long to confirm a suspected {kind} under ptrace"
        ))),
    })
}

fn kind(blame: &Blame, facts: &Facts) -> Kind {
    let is_sequential = facts.shows_at_return && !facts.synchronises && !blame.is_volatile;
    match blame.cause {
        Cause::Broken(Fault::LostStore | Fault::InventedStore) | Cause::Doubted(_) if is_sequential => Kind::WrongValue,
        Cause::Broken(Fault::LostAtomic | Fault::WeakenedRmw) if blame.is_volatile => Kind::VolatileMismatch,
        Cause::Broken(Fault::InventedStore | Fault::InventedSync) => Kind::InventedStore,
        Cause::Broken(Fault::RewrittenStore) => Kind::RewrittenStore,
        Cause::Broken(Fault::LostStore) | Cause::Doubted(Suspicion::Unstored) => Kind::LostStore,
        Cause::Broken(Fault::LostAtomic | Fault::WeakenedRmw) => Kind::LostAtomic,
        Cause::Broken(Fault::TornAtomic) | Cause::Doubted(Suspicion::Repeated) => Kind::TornAtomic,
        Cause::Broken(Fault::MissingBarrier) => Kind::MissingBarrier,
        Cause::Broken(Fault::BrokenDependency) => Kind::BrokenDependency,
        Cause::Broken(Fault::Incompatible(Model::Sc)) if blame.reference.is_none() => Kind::MissingBarrier,
        Cause::Broken(Fault::LostVolatile | Fault::InventedVolatile | Fault::LooseVolatile) => Kind::VolatileMismatch,
        Cause::Broken(Fault::WrongValue) | Cause::Ended(_) => Kind::WrongValue,
        Cause::Doubted(Suspicion::Vanished | Suspicion::Reused | Suspicion::Delayed) => Kind::StaleLoad,
        Cause::Broken(Fault::HoistedStore | Fault::SunkStore | Fault::ReorderedSync | Fault::Incompatible(_))
        | Cause::Doubted(Suspicion::Hoisted | Suspicion::Sunk | Suspicion::Reloaded) => Kind::MovedAccess,
    }
}
