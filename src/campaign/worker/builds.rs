//! One file, built by several targets.

use super::ledger::{Draw, Judgement, Ledger, Origin};
use crate::check::{Examination, Options, Reference, Subject};
use crate::compiler::{BuildError, Compiler, Purpose};
use crate::process::cpu_time_of_programs;
use crate::source::Source;
use anyhow::{Result, anyhow};
use cmmfuzz_generator::Program;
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

/// A subject with the index of its reference.
type Built = Result<(usize, Subject), Failure>;

pub struct Builds<'a> {
    source: &'a Source,
    references: Vec<Reference<'a>>,
    /// Each with its target.
    subjects: Vec<(usize, Built)>,
}

impl<'a> Builds<'a> {
    pub fn new(source: &'a Source, targets: &[usize], ledger: &Ledger) -> Result<Self> {
        let (mut references, mut subjects) = (Vec::new(), Vec::new());
        let mut by_command = std::collections::HashMap::new();
        for &target in targets {
            let Draw { sampler, reference, .. } = &ledger.draws[target];
            let command = &reference.info.command;
            if !by_command.contains_key(command) {
                let built = blame(Reference::build(source, reference))?;
                by_command.insert(command, built.map(|it| references.push(it)).map(|()| references.len() - 1));
            }
            let built = match by_command[command].clone() {
                Ok(at) => blame(subject(source, &references[at], &sampler.subject))?.map(|subject| (at, subject)),
                Err(failure) => Err(failure),
            };
            subjects.push((target, built));
        }
        Ok(Self { source, references, subjects })
    }

    /// The targets whose compilers crashed.
    pub fn crashes(&self) -> Vec<usize> {
        let crashed = self.subjects.iter().filter(|(_, built)| built.as_ref().is_err_and(|it| it.is_crash));
        crashed.map(|(target, _)| *target).collect()
    }

    /// Leaves out the targets that did not build the file and are to try its parts, and gives them.
    pub fn remove_failures(&mut self, ledger: &Ledger) -> Vec<usize> {
        self.subjects
            .extract_if(.., |(target, built)| built.is_err() && !ledger.draws[*target].is_given_up())
            .map(|(target, _)| target)
            .collect()
    }

    /// Examines one generated program of the file, or else the whole file.
    pub fn examine(&mut self, generated: Option<(&Program, usize)>, ledger: &mut Ledger) -> Result<Vec<Judgement>> {
        let origin = Origin { source: self.source, generated };
        let names = Vec::from_iter(generated.map(|(_, index)| format!("test_{index}")));
        let options = Options { is_trusted: generated.is_some(), ..ledger.options.clone() };
        let mut judgements = Vec::new();
        for (target, built) in &mut self.subjects {
            let (reference, subject) = match built {
                Ok((at, subject)) => (&mut self.references[*at], subject),
                Err(Failure { is_crash, cause }) => {
                    let is_finding =
                        *is_crash && !ledger.draws[*target].is_given_up() && ledger.crash(*target, origin)?;
                    ledger.draws[*target].failures += 1;
                    judgements.push(if is_finding { Judgement::Judged } else { Judgement::Skipped(cause.clone()) });
                    continue;
                }
            };
            let entries = reference.entries(&names).unwrap_or_else(|error| {
                judgements.push(Judgement::Skipped(format!("no entry point: {error}")));
                Vec::new()
            });
            let fallbacks = reference.tracer.fallbacks() + subject.tracer.fallbacks();
            for entry in entries {
                judgements.push(match contain(|| reference.examine(subject, entry, &options)) {
                    Ok(examination) if examination.result.cause.is_some() && reference.is_optional(entry) => continue,
                    Ok(examination) => take_in(examination, *target, origin, ledger)?,
                    Err(error) if is_the_systems(&error) => return Err(error),
                    Err(error) => Judgement::Inconclusive(format!("an internal error: {error:#}")),
                });
            }
            ledger.outcome.counters.ptrace_fallbacks +=
                reference.tracer.fallbacks() + subject.tracer.fallbacks() - fallbacks;
        }
        Ok(judgements)
    }
}

fn subject(source: &Source, reference: &Reference, compiler: &Compiler) -> Result<Subject, BuildError> {
    let before = cpu_time_of_programs();
    let objects = compiler.compile(source, Purpose::Subject)?;
    log::trace!(target: COSTS, "optimised compile {}", (cpu_time_of_programs() - before).as_secs_f64());
    reference.link(compiler, &objects)
}

/// Examines a file that may have undefined behaviour. It counts as one function.
pub fn examine_file(name: &str, text: &str, ledger: &mut Ledger) -> Result<()> {
    let source = Source::from_text(name, text, ledger.language)?;
    match source.recorded_environments() {
        Ok(environments) => {
            ledger.options.replay = environments;
            let judgements = Builds::new(&source, &ledger.all_targets(), ledger)?.examine(None, ledger)?;
            ledger.count(judgements);
        }
        Err(error) => ledger.skip(format!("the file cannot be read: {error:#}")),
    }
    Ok(())
}

fn take_in(examination: Examination, target: usize, origin: Origin, ledger: &mut Ledger) -> Result<Judgement> {
    // What one compiler has done is still news from another.
    let salt = (target as u32).wrapping_mul(0x9e37_79b1);
    ledger.outcome.counters.coverage.extend(examination.features.iter().map(|feature| feature ^ salt));
    ledger.outcome.reasons.add(&examination.scope.reasons);
    for finding in &examination.findings {
        ledger.hit(target, origin, finding)?;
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
