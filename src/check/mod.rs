//! The one pipeline: compile twice, trace in many environments, match, and decide what is a finding.
//!
//! | step | module |
//! |---|---|
//! | which `static` objects count as shared | [`sharing`] |
//! | choosing environments | [`planner`] |
//! | running and matching one | [`trial`] |
//! | settling the matcher's doubts by experiment | [`experiments`] |
//! | all of that for one entry point | [`examine`] |
//! | what a difference means | [`inquiry`] |
//! | from a difference to its cause | [`diagnosis`], [`minimise`] |
//! | whether the acquires in the way guard anything | [`guards`] |
//! | ruling out undefined behaviour and rounding | [`validate`], [`open_bits`] |
//! | reporting each fault once | [`findings`] |
//! | putting it in words | [`wording`], [`present`] |

mod coverage;
mod diagnosis;
mod examine;
mod experiments;
mod findings;
mod guards;
mod inquiry;
mod minimise;
mod open_bits;
mod planner;
pub mod present;
mod session;
mod sharing;
mod trial;
mod validate;
mod values;
pub mod wording;

pub use examine::Examination;
pub use session::{Reference, Subject};

use crate::compiler::{BuildError, Compiler, Purpose};
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_model::{CheckResult, EntryResult, Environment, Finding, Kind, Model, Place, Verdict};
use cmmfuzz_tracer::Backend;

#[derive(Clone, Debug)]
pub struct Options {
    pub model: Model,
    /// How many environments to choose. The first is always the program as written.
    pub environments: usize,
    /// Tried as well, before those chosen.
    pub replay: Vec<Environment<Place>>,
    pub seed: u64,
    pub backend: Backend,
    pub max_actions: u32,
    /// The program is defined in every environment, as generated ones are, so no sanitised build is needed.
    pub is_trusted: bool,
    /// Repeat each failure under ptrace. Only for a caller that reports nothing unconfirmed may this be off.
    pub confirm: bool,
    /// Keep the derivation of the first environment.
    pub explain: bool,
    /// Collect [`Examination::features`].
    pub coverage: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            model: Model::C11,
            environments: 16,
            replay: Vec::new(),
            seed: 0,
            backend: Backend::Native,
            max_actions: 10_000_000,
            is_trusted: false,
            confirm: true,
            explain: false,
            coverage: false,
        }
    }
}

/// Checks the named entry points of a file, or its default ones. A compiler that crashes is a finding, and one that
/// runs out of time or memory is `inconclusive`; one that rejects the file is an error that holds a [`BuildError`].
pub fn check(
    source: &Source,
    compiler: &Compiler,
    reference: &Compiler,
    entries: &[String],
    options: &Options,
) -> Result<CheckResult> {
    let options =
        &Options { replay: [options.replay.clone(), source.recorded_environments()?].concat(), ..options.clone() };
    let (built_reference, built_subject) = std::thread::scope(|scope| {
        let subject = scope.spawn(|| compiler.build(source, Purpose::Subject));
        (Reference::build(source, reference), subject.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let examinations = match (built_reference, built_subject) {
        (_, Err(BuildError::Crashed { summary, .. })) => vec![crash(&summary, options.model)],
        // A file that is wrong is best explained by the user's own command.
        (_, Err(error @ (BuildError::Rejected { .. } | BuildError::Unlinkable { .. }))) => return Err(error.into()),
        (Err(error), _) | (_, Err(error)) => vec![unbuilt(error)?],
        (Ok(mut reference), Ok(executable)) => {
            let mut subject = reference.adopt(compiler, executable)?;
            let entries = reference.entries(entries)?;
            entries.into_iter().map(|entry| reference.examine(&mut subject, entry, options)).collect::<Result<_>>()?
        }
    };
    Ok(CheckResult {
        file: source.name.clone(),
        compiler: Some(compiler.info.clone()),
        model: options.model,
        verdict: examinations.iter().map(|it| it.result.verdict).max().unwrap_or(Verdict::Inconclusive),
        entries: examinations.iter().map(|it| it.result.clone()).collect(),
        findings: examinations.into_iter().flat_map(|it| it.findings).collect(),
    })
}

/// What results call the entry point when the file as a whole has a verdict.
const WHOLE_FILE: &str = "(file)";

fn whole_file(verdict: Verdict, cause: Option<String>, findings: Vec<Finding>) -> Examination {
    let result = EntryResult { entry: WHOLE_FILE.into(), verdict, cause, environments: 0, derivation: None };
    Examination { result, findings, features: Vec::new() }
}

fn unbuilt(error: BuildError) -> Result<Examination> {
    let cause = match &error {
        BuildError::TimedOut(_) | BuildError::OutOfMemory(_) => error.to_string(),
        BuildError::Crashed { .. } => format!("the reference compiler crashed: {error}"),
        BuildError::System(inner) if matches!(inner.downcast_ref(), Some(cmmfuzz_tracer::Error::TooMuchData)) => {
            error.to_string()
        }
        _ => return Err(error.into()),
    };
    Ok(whole_file(Verdict::Inconclusive, Some(cause), Vec::new()))
}

fn crash(summary: &str, model: Model) -> Examination {
    // What follows the file's name and position says where the compiler was, which is the same for one bug.
    let place = summary.split_once("error: ").map_or(summary, |(_, place)| place);
    let finding = Finding {
        kind: Kind::CompilerCrash,
        verdict: Verdict::Fail,
        model,
        entry: WHOLE_FILE.into(),
        location: String::new(),
        message: format!("The compiler crashed: {place}"),
        shape: place.chars().filter(|c| !c.is_ascii_digit()).take(80).collect(),
        instruction: None,
        source_line: None,
        environment: Environment::default(),
        other_thread: Vec::new(),
        traces: Default::default(),
        assembly: Vec::new(),
    };
    whole_file(Verdict::Fail, None, vec![finding])
}
