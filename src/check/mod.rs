//! The one pipeline: compile twice, trace in many environments, match, and decide what is a finding.
//!
//! | step | module |
//! |---|---|
//! | the builds, and the functions to check | [`session`], [`whole_program`], [`entries`] |
//! | choosing environments, running them, collecting evidence | [`explore`] |
//! | what a difference is: a fault, excused, or unresolved | [`decide`] |
//! | putting a fault in words | [`describe`] |
//! | all of that for one trial, one function, two stored traces | [`judge`], [`examine`], [`stored`] |

mod alone;
mod coverage;
mod decide;
mod describe;
mod entries;
mod examine;
mod explore;
mod judge;
mod memory;
mod options;
mod resolve;
mod session;
mod stored;
mod surveys;
mod unordered;
mod whole_program;

pub use alone::run_alone;
pub use decide::unfinished;
pub use describe::is_overtaking;
pub use examine::Examination;
pub use explore::is_made_up;
pub use options::{Options, Status, Timeout};
pub use resolve::resolve;
pub use session::{Reference, Subject};
pub use stored::examine_traces;
pub use unordered::UnorderedCode;

use crate::compiler::{ALL_ENTRIES, BuildError, Compiler, Purpose};
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_model::{CheckResult, CompilerInfo, EntryResult, Environment, Finding, Kind, Model, Scope, Verdict};
use decide::Obstacle;

/// A verdict, and what it rests on.
pub struct Checked {
    pub result: CheckResult,
    pub scope: Scope,
}

impl Checked {
    pub fn new(file: String, compiler: Option<CompilerInfo>, model: Model, examinations: Vec<Examination>) -> Self {
        let verdict = examinations.iter().map(|it| it.result.verdict).max().unwrap_or(Verdict::Inconclusive);
        let result = CheckResult { file, compiler, model, verdict, entries: Vec::new(), findings: Vec::new() };
        let mut checked = Self { result, scope: Scope::default() };
        for examination in examinations {
            checked.result.entries.push(examination.result);
            checked.result.findings.extend(examination.findings);
            checked.scope.entries.push(examination.scope);
        }
        checked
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
) -> Result<Checked> {
    let options =
        &Options { replay: [options.replay.clone(), source.recorded_environments()?].concat(), ..options.clone() };
    compiler.require_target_of(reference)?;
    // For a whole library, the time limit is that of each function.
    let timeout = options.timeout.filter(|_| !entries.iter().any(|name| name == ALL_ENTRIES));
    let bounded = |it: &Compiler| timeout.map_or_else(|| it.clone(), |timeout| it.with_deadline(timeout.deadline));
    let (compiler, reference) = (&bounded(compiler).for_entries(entries), &bounded(reference).for_entries(entries));
    options.status.set(format!("compiling {}", source.name));
    let (built_reference, objects) = std::thread::scope(|scope| {
        let subject = scope.spawn(|| compiler.compile(source, Purpose::Subject));
        (Reference::build(source, reference), subject.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let built_subject = objects.and_then(|objects| match &built_reference {
        Ok(reference) => reference.link(compiler, &objects).map(Some),
        Err(BuildError::TimedOut(_)) => Ok(None),
        Err(_) => compiler.link(source, &objects).map(|_| None),
    });
    let mut skipped = Vec::new();
    let examinations = match (built_reference, built_subject) {
        (_, Err(BuildError::Crashed { summary, .. })) => vec![crash(&summary, options.model)],
        // A file that is wrong is best explained by the user's own command.
        (_, Err(error @ (BuildError::Rejected { .. } | BuildError::Unlinkable { .. }))) => return Err(error.into()),
        (Err(error), _) | (_, Err(error)) => vec![unbuilt(error, options)?],
        (Ok(mut reference), Ok(subject)) => {
            let mut subject = subject.expect("it is linked once the reference is built");
            examine_all(&mut reference, &mut subject, entries, options, &mut skipped)?
        }
    };
    let mut checked = Checked::new(source.name.clone(), Some(compiler.info.clone()), options.model, examinations);
    (checked.scope.skipped, checked.scope.hardware) = (skipped, options.hardware);
    if source.files.len() > 1 {
        checked.scope.files = source.files.iter().map(|file| file.name.clone()).collect();
        checked.scope.finding_files = checked.result.findings.iter().map(|finding| source.file_of(finding)).collect();
    }
    Ok(checked)
}

fn examine_all(
    reference: &mut Reference,
    subject: &mut Subject,
    names: &[String],
    options: &Options,
    skipped: &mut Vec<(String, String)>,
) -> Result<Vec<Examination>> {
    let mut examinations = Vec::<Examination>::new();
    if names.is_empty() {
        skipped.extend(reference.near_misses());
    }
    let mut entries = reference.entries(names)?;
    let (chosen, is_wholesale) = (entries.len(), names.iter().any(|name| reference.means_all(name)));
    let (timeout, mut options) = (options.timeout, Options { is_confined: is_wholesale, ..options.clone() });
    let mut exported = None;
    for position in 0.. {
        let Some(&entry) = entries.get(position) else { break };
        if is_wholesale {
            options.timeout = None;
            reference.prepare(subject, entry, &options)?;
            options.timeout = timeout.and_then(|timeout| Timeout::from_now(timeout.limit));
        }
        let mut examination = reference.examine_as_linked(subject, &mut exported, entry, &options)?;
        if is_wholesale && examination.shares_nothing {
            skipped.push((examination.result.entry, examination.result.cause.unwrap_or_default()));
            continue;
        }
        for &thread in &examination.threads {
            entries.extend((!entries.contains(&thread)).then_some(thread));
        }
        // A thread's function may need what its creator sets up. Then it has been checked only as part of that.
        if position >= chosen || (names.is_empty() && reference.is_optional(entry)) {
            if let Some(cause) = examination.result.cause {
                skipped.push((examination.result.entry, cause));
                continue;
            }
            // `main` mostly calls the tests, and shows their faults again.
            let known = examinations.iter().flat_map(|it| &it.findings);
            let known: Vec<_> = known.map(|it| (it.kind, it.verdict, it.location.clone())).collect();
            examination.findings.retain(|it| !known.contains(&(it.kind, it.verdict, it.location.clone())));
        }
        examinations.push(examination);
    }
    Ok(examinations)
}

fn whole_file(verdict: Verdict, cause: Option<String>, findings: Vec<Finding>) -> Examination {
    let result =
        EntryResult { entry: EntryResult::WHOLE_FILE.into(), verdict, cause, environments: 0, derivation: None };
    Examination {
        result,
        scope: Default::default(),
        findings,
        shares_nothing: false,
        features: Vec::new(),
        threads: Default::default(),
    }
}

fn unbuilt(error: BuildError, options: &Options) -> Result<Examination> {
    let timeout = options.timeout.filter(Timeout::has_passed);
    let cause = match &error {
        BuildError::TimedOut(_) if let Some(timeout) = timeout => Obstacle::Timeout(timeout.limit.as_secs()).cause(),
        BuildError::TimedOut(_) => format!("{error} (see --compile-timeout, and --timeout for the whole check)"),
        BuildError::OutOfMemory(_) => format!("{error} (see --compile-memory)"),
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
        entry: EntryResult::WHOLE_FILE.into(),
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
