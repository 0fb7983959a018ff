//! One file, built by the commands that a batch has drawn.

use super::ledger::{Draw, Judgement, Ledger, Origin};
use crate::check::{Examination, Options, Reference, Subject};
use crate::compiler::{BuildError, Compiler, Purpose};
use crate::process::cpu_time_of_programs;
use crate::source::Source;
use anyhow::{Result, anyhow};
use cmmfuzz_generator::Program;
use cmmfuzz_model::Verdict;
use cmmfuzz_tracer::Error as TracerError;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Under this name the log has the CPU seconds of the work under test, for `bench/causes_found.py`.
const COSTS: &str = "costs";

/// A build that failed because of the program.
#[derive(Clone)]
struct Failure {
    is_crash: bool,
    cause: String,
}

pub struct Builds<'a> {
    source: &'a Source,
    references: Vec<Reference<'a>>,
    /// Each with the number of its draw. One that was built has the index of its reference.
    subjects: Vec<(usize, Result<(usize, Subject), Failure>)>,
    activity: Vec<(usize, u64)>,
}

/// What the builds of one function have shown so far.
#[derive(Default)]
pub struct Lesson {
    pub judgements: Vec<Judgement>,
    /// By target. Another command of that target need not bring the same one to triage again.
    pub faults: Vec<(usize, (String, Verdict, String))>,
    pub activity: Vec<u64>,
}

impl<'a> Builds<'a> {
    pub fn new(source: &'a Source, draws: &[usize], ledger: &Ledger) -> Result<Self> {
        let (mut references, mut subjects, mut activity) = (Vec::new(), Vec::new(), Vec::new());
        let mut by_command = std::collections::HashMap::new();
        for &draw in draws {
            let Draw { sampler, reference, .. } = &ledger.draws[draw];
            let command = &reference.info.command;
            if !by_command.contains_key(command) {
                let built = blame(Reference::build(source, reference))?;
                by_command.insert(command, built.map(|it| references.push(it)).map(|()| references.len() - 1));
            }
            let activity = ledger.is_guided.then_some(&mut activity);
            let built = match by_command[command].clone() {
                Ok(at) => {
                    blame(subject(source, &references[at], &sampler.subject, activity))?.map(|subject| (at, subject))
                }
                Err(failure) => Err(failure),
            };
            subjects.push((draw, built));
        }
        Ok(Self { source, references, subjects, activity })
    }

    /// The draws whose compilers crashed.
    pub fn crashes(&self) -> Vec<usize> {
        let crashed = self.subjects.iter().filter(|(_, built)| built.as_ref().is_err_and(|it| it.is_crash));
        crashed.map(|(draw, _)| *draw).collect()
    }

    /// Leaves out the draws that did not build the file, and gives them.
    pub fn remove_failures(&mut self) -> Vec<usize> {
        self.subjects.extract_if(.., |(_, built)| built.is_err()).map(|(draw, _)| draw).collect()
    }

    /// Examines one generated program of the file, or else the whole file.
    pub fn examine(
        &mut self,
        generated: Option<(&Program, usize)>,
        lesson: &mut Lesson,
        ledger: &mut Ledger,
    ) -> Result<()> {
        let origin = Origin { source: self.source, generated };
        let names = Vec::from_iter(generated.map(|(_, index)| format!("test_{index}")));
        lesson.activity.extend(self.activity.iter().filter(|it| Some(it.0) == generated.map(|it| it.1)).map(|it| it.1));
        for (draw, built) in &mut self.subjects {
            let (reference, subject) = match built {
                Ok((at, subject)) => (&mut self.references[*at], subject),
                Err(Failure { is_crash, cause }) => {
                    ledger.draws[*draw].failures += 1;
                    let is_finding = *is_crash && ledger.crash(*draw, origin)?;
                    lesson.judgements.push(if is_finding {
                        Judgement::Judged
                    } else {
                        Judgement::Skipped(cause.clone())
                    });
                    continue;
                }
            };
            let entries = reference.entries(&names).unwrap_or_else(|error| {
                lesson.judgements.push(Judgement::Skipped(format!("no entry point: {error}")));
                Vec::new()
            });
            let seed = ledger.options.seed.wrapping_add(*draw as u64);
            let options = Options { is_trusted: generated.is_some(), seed, ..ledger.options.clone() };
            let fallbacks = reference.tracer.fallbacks() + subject.tracer.fallbacks();
            for entry in entries {
                let judgement = match contain(|| reference.examine(subject, entry, &options)) {
                    Ok(examination) if examination.result.cause.is_some() && reference.is_optional(entry) => continue,
                    Ok(examination) => take_in(examination, *draw, origin, lesson, ledger)?,
                    Err(error) if is_the_systems(&error) => return Err(error),
                    Err(error) => Judgement::Inconclusive(format!("an internal error: {error:#}")),
                };
                lesson.judgements.push(judgement);
            }
            ledger.outcome.counters.ptrace_fallbacks +=
                reference.tracer.fallbacks() + subject.tracer.fallbacks() - fallbacks;
        }
        Ok(())
    }
}

fn subject(
    source: &Source,
    reference: &Reference,
    compiler: &Compiler,
    activity: Option<&mut Vec<(usize, u64)>>,
) -> Result<Subject, BuildError> {
    let before = cpu_time_of_programs();
    let objects = match activity {
        Some(activity) => {
            let folder = crate::scratch::folder()?;
            let path = folder.path().join("activity");
            let flags = super::guide::reporting_flags(&compiler.info.family, &path);
            let objects = compiler.with_flags(flags).compile(source, Purpose::Subject)?;
            activity.extend(super::guide::activity(&std::fs::read_to_string(path).unwrap_or_default()));
            objects
        }
        None => compiler.compile(source, Purpose::Subject)?,
    };
    log::trace!(target: COSTS, "optimised compile {}", (cpu_time_of_programs() - before).as_secs_f64());
    reference.link(compiler, &objects)
}

/// Examines a file that may have undefined behaviour. It counts as one function.
pub fn examine_file(name: &str, text: &str, ledger: &mut Ledger) -> Result<()> {
    let source = Source::from_text(name, text, ledger.language)?;
    match source.recorded_environments() {
        Ok(environments) => {
            ledger.options.replay = environments;
            let (draws, mut lesson) = (Vec::from_iter(0..ledger.draws.len()), Lesson::default());
            Builds::new(&source, &draws, ledger)?.examine(None, &mut lesson, ledger)?;
            ledger.count(lesson.judgements);
        }
        Err(error) => ledger.skip(format!("the file cannot be read: {error:#}")),
    }
    Ok(())
}

fn take_in(
    examination: Examination,
    draw: usize,
    origin: Origin,
    lesson: &mut Lesson,
    ledger: &mut Ledger,
) -> Result<Judgement> {
    // What one compiler has done is still news from another.
    let target = ledger.draws[draw].target;
    let salt = (target as u32).wrapping_mul(0x9e37_79b1);
    ledger.outcome.counters.coverage.extend(examination.features.iter().map(|feature| feature ^ salt));
    ledger.outcome.reasons.add(&examination.scope.reasons);
    let earlier = lesson.faults.len();
    for finding in &examination.findings {
        let fault =
            (target, (format!("{} {}", finding.kind, finding.shape), finding.verdict, finding.location.clone()));
        if origin.generated.is_none() || !lesson.faults[..earlier].contains(&fault) {
            ledger.hit(draw, origin, finding)?;
            lesson.faults.push(fault);
        }
    }
    Ok(examination.result.cause.map_or(Judgement::Judged, Judgement::Inconclusive))
}

/// A bug of ours costs one function its verdict, and not the batch.
fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(anyhow!("the checker panicked")))
}

fn is_the_systems(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(TracerError::PtraceForbidden(_) | TracerError::Process(_)))
}

/// Sorts a failed build into the program's fault, which is the inner error, or the system's.
fn blame<T>(built: Result<T, BuildError>) -> Result<Result<T, Failure>> {
    let error = match built {
        Ok(built) => return Ok(Ok(built)),
        Err(error) => error,
    };
    let cause = match &error {
        BuildError::Crashed { .. } => format!("a compiler crashed: {error}"),
        BuildError::TimedOut(_) | BuildError::OutOfMemory(_) => error.to_string(),
        BuildError::Rejected { command, file, output } | BuildError::Unlinkable { command, file, output } => {
            let line = output.lines().find(|line| line.contains("error") || line.contains("undefined"));
            format!("it does not build: `{command}` on {file}: {}", line.unwrap_or(output))
        }
        BuildError::System(inner) if inner.is::<TracerError>() && !is_the_systems(inner) => error.to_string(),
        BuildError::System(_) => return Err(error.into()),
    };
    Ok(Err(Failure { is_crash: matches!(error, BuildError::Crashed { .. }), cause }))
}
