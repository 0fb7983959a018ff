//! Shows a fault in a program that needs nothing of ours: with two real threads, or with one if that is enough.
//!
//! A *plan* says what the second thread does. It is made from runs of the reference under the tracer, which show
//! that it cannot race and which outcomes are allowed, and from runs of the optimised build, which show whether it
//! is worth trying. Nothing is called a witness until it has been built and run.
//!
//! | step | module |
//! |---|---|
//! | running both builds, and reading their traces | [`stage`], [`memory`], [`flags`], [`blocks`] |
//! | what plans are, and where the search starts | [`plan`], [`clues`] |
//! | finding one | [`alone`], [`repeat`], [`visit`], [`buffering`] |
//! | writing it as C | [`text`] |
//! | building and running that | [`trial`], [`confirm`] |
//! | an order that no run here can lose | [`litmus`] |

mod alone;
mod blocks;
mod buffering;
mod clues;
mod confirm;
mod flags;
mod home;
pub mod litmus;
mod memory;
mod plan;
mod repeat;
mod stage;
mod text;
mod trial;
mod visit;

use crate::check::{Reference, Subject, is_overtaking};
use crate::compiler::{Compiler, CompilerLimits};
use crate::reduce::{Budget, Goal, Specimen};
use crate::source::{Source, bundle};
use clues::Clues;
use cmmfuzz_model::{Finding, Kind, Model, Verdict};
use cmmfuzz_reports::Witness;
use plan::{Plan, Scheme};
use stage::Stage;
use trial::Trial;

const NO_PLAN: &str = "no way was found for a second thread to see the fault without a data race of its own. The \
                       function's synchronisation may let no thread in, or nothing that it leaves behind may show the \
                       difference";
const UNUSED_LOAD: &str = "the load that is dropped has no effect but to order, and this machine keeps loads in order \
                           by itself, so no thread can observe the fault here";

/// What it takes to show a fault, from the worst answer to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Proof {
    NoneFound,
    /// Two threads, in one timing that the witness enforces.
    PinnedThreads,
    TwoThreads,
    OneThread,
}

/// Why no program with this finding can have a witness.
fn obstacle(finding: &Finding) -> Option<&'static str> {
    match (finding.kind, finding.model, finding.verdict) {
        (Kind::CompilerCrash, ..) => Some("the compiler's crash is the proof"),
        (Kind::VolatileMismatch, ..) => {
            Some("volatile accesses are observable in themselves, so the two lists of accesses are the proof")
        }
        _ if is_overtaking(finding) => Some("this machine keeps the order, so only a litmus test can show its loss"),
        (_, Model::C11, Verdict::Fail) => None,
        (_, Model::C11, _) => Some("this is a warning, which no race-free program need be able to observe"),
        _ => Some("C11 allows what this model forbids, so no race-free program can observe it"),
    }
}

/// Whether some program with this finding could have a witness.
pub fn is_conceivable(finding: &Finding) -> bool {
    obstacle(finding).is_none()
}

type Planner = fn(&mut Stage, &Clues, Kind) -> Option<Plan>;

/// The ways to plan a witness for a kind of fault, with the plainest witness first.
fn planners(kind: Kind) -> Vec<Planner> {
    let alone: Planner = |stage, clues, _| alone::plan(stage, clues);
    let repeat: Planner = |stage, clues, _| repeat::plan(stage, clues);
    let buffering: Planner = |stage, clues, _| buffering::plan(stage, clues);
    let twice: Planner = |stage, clues, _| visit::twice::plan(stage, clues);
    match kind {
        Kind::InventedStore | Kind::WrongValue => vec![alone, repeat, visit::plan],
        Kind::TornAtomic => vec![repeat, visit::plan],
        Kind::MissingBarrier => vec![buffering],
        Kind::LostAtomic => vec![repeat, visit::plan, buffering],
        _ => vec![alone, visit::plan, twice],
    }
}

fn proof_by(plan: &Plan) -> Proof {
    match &plan.scheme {
        Scheme::Alone(_) => Proof::OneThread,
        scheme if scheme.is_pinned() => Proof::PinnedThreads,
        _ => Proof::TwoThreads,
    }
}

/// The sort of witness that can be planned. This compiles nothing, so a reducer can ask it of every candidate.
pub fn planned(reference: &mut Reference, subject: &mut Subject, finding: &Finding) -> Proof {
    let entry = reference.entries(std::slice::from_ref(&finding.entry));
    let (None, Ok(entry)) = (obstacle(finding), entry) else { return Proof::NoneFound };
    let mut stage = Stage::new(reference, subject, entry[0]);
    let Some(clues) = Clues::gather(&mut stage, finding) else { return Proof::NoneFound };
    let plan = planners(finding.kind).iter().find_map(|planner| planner(stage.refuelled(), &clues, finding.kind));
    plan.as_ref().map_or(Proof::NoneFound, proof_by)
}

/// [`planned`] for a file that is not built yet.
pub fn planned_for(source: &Source, compiler: &Compiler, reference: &Compiler, finding: &Finding) -> Proof {
    let built = is_conceivable(finding).then(|| Reference::build(source, reference).ok()).flatten();
    let Some(mut reference) = built else { return Proof::NoneFound };
    reference.subject(compiler).map_or(Proof::NoneFound, |mut subject| planned(&mut reference, &mut subject, finding))
}

/// A witness that fires when it is miscompiled and only then, or why there is none.
pub fn prove(
    goal: &Goal,
    specimen: &Specimen,
    limits: &CompilerLimits,
    budget: &Budget,
) -> Result<(Witness, Proof), String> {
    if is_overtaking(&specimen.finding) {
        let test = litmus::prove(&goal.within(budget), specimen).map_err(|error| format!("{error:#}"))?;
        return Ok((test, Proof::TwoThreads));
    }
    obstacle(&specimen.finding).map_or(Ok(()), Err)?;
    search(&goal.within(budget), specimen, limits, budget).map_err(|reason| budget.excuse().unwrap_or(reason))
}

fn search(
    goal: &Goal,
    specimen: &Specimen,
    limits: &CompilerLimits,
    budget: &Budget,
) -> Result<(Witness, Proof), String> {
    let finding = &specimen.finding;
    let source = Source::from_text("the program", &specimen.text, goal.language).map_err(|error| error.to_string())?;
    let mut reference = Reference::build(&source, &goal.reference()).map_err(|error| error.to_string())?;
    let mut subject = reference.subject(&goal.compiler).map_err(|error| error.to_string())?;
    let entry = reference.entries(&goal.entries()).map_err(|error| error.to_string())?[0];
    for tracer in [&mut reference.tracer, &mut subject.tracer] {
        tracer.set_deadline(budget.deadline());
    }
    let mut stage = Stage::new(&mut reference, &mut subject, entry);
    let clues = Clues::gather(&mut stage, finding).ok_or("the function runs too long to be repeated")?;
    let files = bundle::split(&specimen.text, goal.language);
    let trial = Trial { goal, forms: trial::forms(files.len(), source.file_of(finding)), files, limits, budget };
    let is_unused_load = finding.kind == Kind::LostAtomic && finding.shape == "load is dropped";
    let mut reason = if is_unused_load { UNUSED_LOAD } else { NO_PLAN }.to_owned();
    for planner in planners(finding.kind).into_iter().take_while(|_| !budget.is_spent()) {
        let Some(plan) = planner(stage.refuelled(), &clues, finding.kind) else { continue };
        match trial.witness(&mut stage, &plan) {
            Ok(witness) => return Ok((witness, proof_by(&plan))),
            Err(failure) => reason = failure,
        }
    }
    Err(reason)
}
