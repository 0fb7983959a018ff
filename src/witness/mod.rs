//! Shows a fault with two real threads, in a program that needs nothing of ours.
//!
//! A *plan* says what the second thread does. It is made from runs of the reference under the tracer, which show
//! that it cannot race and which outcomes are allowed, and from runs of the optimised build, which show whether it
//! is worth trying. Nothing is called a witness until it has been built and run.
//!
//! | step | module |
//! |---|---|
//! | running both builds | [`stage`] |
//! | what plans are, and where the search starts | [`plan`] |
//! | finding one | [`repeat`], [`visit`], [`buffering`] |
//! | writing it as C | [`text`], [`blocks`] |
//! | building and running that | [`confirm`] |
//! | an order that no run here can lose | [`litmus`] |

mod blocks;
mod buffering;
mod confirm;
pub mod litmus;
mod plan;
mod repeat;
mod stage;
mod text;
mod visit;

use crate::check::{Reference, Subject, is_overtaking};
use crate::compiler::{Compiler, CompilerLimits};
use crate::reduce::{Goal, Specimen};
use crate::source::{Source, bundle};
use cmmfuzz_model::{Finding, Kind, Model, Verdict};
use cmmfuzz_reports::Witness;
use plan::{Clues, Plan};
use stage::Stage;

const NO_PLAN: &str = "no way was found for a second thread to see the fault without a data race of its own. The \
                       function's synchronisation may let no thread in, or nothing that it leaves behind may show the \
                       difference";

/// Why no program with this finding can have a witness.
fn obstacle(finding: &Finding) -> Option<&'static str> {
    match (finding.kind, finding.model, finding.verdict) {
        (Kind::CompilerCrash, ..) => Some("the compiler's crash is the proof"),
        (Kind::VolatileMismatch, ..) => {
            Some("volatile accesses are observable in themselves, so the two lists of accesses are the proof")
        }
        _ if is_overtaking(finding) => Some("this machine keeps the order, so only a litmus test can show its loss"),
        (_, Model::C11, Verdict::Fail) => None,
        (_, Model::C11, _) => Some("this is a warning, which no race-free program can observe on x86-64"),
        _ => Some("C11 allows what this model forbids, so no race-free program can observe it"),
    }
}

type Planner = fn(&mut Stage, &Clues, Kind) -> Option<Plan>;

/// The ways to plan a witness for a kind of fault, with the plainest witness first.
fn planners(kind: Kind) -> Vec<Planner> {
    let repeat: Planner = |stage, clues, _| repeat::plan(stage, clues);
    let buffering: Planner = |stage, clues, _| buffering::plan(stage, clues);
    match kind {
        Kind::InventedStore | Kind::TornAtomic => vec![repeat, visit::plan],
        Kind::MissingBarrier => vec![buffering],
        Kind::LostAtomic => vec![repeat, visit::plan, buffering],
        _ => vec![visit::plan],
    }
}

/// Whether a witness can be planned. This compiles nothing, so a reducer can ask it of every candidate.
pub fn is_in_reach(reference: &mut Reference, subject: &mut Subject, finding: &Finding) -> bool {
    let entry = reference.entries(std::slice::from_ref(&finding.entry));
    let (None, Ok(entry)) = (obstacle(finding), entry) else { return false };
    let mut stage = Stage::new(reference, subject, entry[0]);
    Clues::gather(&mut stage, finding)
        .is_some_and(|clues| planners(finding.kind).iter().any(|plan| plan(&mut stage, &clues, finding.kind).is_some()))
}

/// [`is_in_reach`] for a file that is not built yet.
pub fn is_in_reach_of(source: &Source, compiler: &Compiler, reference: &Compiler, finding: &Finding) -> bool {
    let reference = obstacle(finding).is_none().then(|| Reference::build(source, reference).ok()).flatten();
    reference.is_some_and(|mut reference| {
        reference.subject(compiler).is_ok_and(|mut subject| is_in_reach(&mut reference, &mut subject, finding))
    })
}

/// A witness that fires when it is miscompiled and only then, or why there is none.
pub fn prove(goal: &Goal, specimen: &Specimen, limits: &CompilerLimits) -> Result<Witness, String> {
    let finding = &specimen.finding;
    if is_overtaking(finding) {
        return litmus::prove(goal, specimen).map_err(|error| format!("{error:#}"));
    }
    obstacle(finding).map_or(Ok(()), Err)?;
    let source = Source::from_text("the program", &specimen.text, goal.language).map_err(|error| error.to_string())?;
    let mut reference = Reference::build(&source, &goal.reference()).map_err(|error| error.to_string())?;
    let mut subject = reference.subject(&goal.compiler).map_err(|error| error.to_string())?;
    let entry = reference.entries(&goal.entries()).map_err(|error| error.to_string())?[0];
    let mut stage = Stage::new(&mut reference, &mut subject, entry);
    let clues = Clues::gather(&mut stage, finding).ok_or("the function runs too long to be repeated")?;
    let (mut reason, files) = (NO_PLAN.to_owned(), bundle::split(&specimen.text, goal.language));
    let mut hosts: Vec<usize> = (0..files.len()).collect();
    hosts.sort_by_key(|&file| Some(file) != source.file_of(finding));
    for planner in planners(finding.kind) {
        if crate::signals::stop_requested() {
            return Err("the search was interrupted".into());
        }
        let Some(plan) = planner(&mut stage, &clues, finding.kind) else { continue };
        for &host in &hosts {
            let text::Text { source, argument } = text::write(&mut stage, &plan, &files, host);
            match confirm::confirm(goal, &source, limits) {
                Ok(confirm::Confirmation { runs, doubt }) => {
                    return Ok(Witness { source, argument, runs, doubt, is_of_original: false });
                }
                Err(failure) if host == hosts[0] => reason = failure,
                Err(_) => {}
            }
        }
    }
    Err(reason)
}
