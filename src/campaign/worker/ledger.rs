//! The account of one batch: its verdicts, and its hits.

use super::sampler::Sampler;
use crate::campaign::files::FIRST_FILE_BATCH;
use crate::campaign::protocol::Outcome;
use crate::campaign::target::Target;
use crate::campaign::{Plan, tuning};
use crate::check::Options;
use crate::compiler::Compiler;
use crate::process::cpu_time_of_programs;
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_corpus::Untriaged;
use cmmfuzz_generator::{Language, Program};
use cmmfuzz_model::{Environment, Finding, Kind};
use rand::{Rng, RngExt};
use std::time::Duration;

/// What became of one function under one compiler.
#[derive(Clone)]
pub enum Judgement {
    Judged,
    Inconclusive(String),
    Skipped(String),
}

/// Where a function stands.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub source: &'a Source,
    /// A generated program, and its index in the file.
    pub generated: Option<(&'a Program, usize)>,
}

/// What a batch has drawn for one target.
pub struct Draw {
    pub sampler: Sampler,
    /// For the first look. Commands that have the same one share its build.
    pub reference: Compiler,
    pub is_borrowed: bool,
    /// How many functions it has failed to build.
    pub failures: u32,
}

impl Draw {
    fn new(plan: &Plan, target: &Target, is_generated: bool, rng: &mut impl Rng) -> Self {
        let sampler = Sampler::new(plan, &target.draw(rng), target.named_reference.as_ref());
        // Unoptimised, clang copies a whole struct onto itself where gcc's reference does nothing.
        let may_borrow = is_generated && sampler.subject.arguments().level() != Some("0");
        let borrowed =
            target.borrowed_reference.as_ref().filter(|_| may_borrow && rng.random_bool(tuning::BORROWING_SHARE));
        let reference = match borrowed.or(sampler.named_reference()) {
            Some(reference) => reference.clone(),
            None if is_generated => target.own_reference(),
            // A user's file may test the macros of drawn flags.
            None => sampler.reference.clone(),
        };
        Self { reference, is_borrowed: borrowed.is_some(), sampler, failures: 0 }
    }

    /// Whether a file that it cannot build is skipped whole from now on.
    pub fn is_given_up(&self) -> bool {
        self.failures >= tuning::FAILURES_PER_BATCH
    }
}

pub struct Ledger {
    /// By target.
    pub draws: Vec<Draw>,
    /// For the first look at a function.
    pub options: Options,
    pub language: Language,
    pub outcome: Outcome,
    batch: u64,
    /// The CPU time of programs that is not this batch's compiling.
    other_programs: Duration,
}

impl Ledger {
    pub fn new(plan: &Plan, targets: &[Target], batch: u64, rng: &mut impl Rng) -> Self {
        Self {
            draws: targets.iter().map(|target| Draw::new(plan, target, batch < FIRST_FILE_BATCH, rng)).collect(),
            options: Options { seed: rng.next_u64(), confirm: false, coverage: true, ..plan.options() },
            language: plan.language,
            outcome: Outcome::default(),
            batch,
            other_programs: cpu_time_of_programs(),
        }
    }

    pub fn all_targets(&self) -> Vec<usize> {
        (0..self.draws.len()).collect()
    }

    pub fn apart_from_compilers<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let (before, result) = (cpu_time_of_programs(), work());
        self.other_programs += cpu_time_of_programs() - before;
        result
    }

    pub fn close(mut self) -> Outcome {
        self.outcome.counters.compiler_cpu = cpu_time_of_programs() - self.other_programs;
        self.outcome
    }

    pub fn skip(&mut self, cause: String) {
        *self.outcome.counters.skips.entry(cause).or_default() += 1;
    }

    /// Counts a function once: as skipped if no compiler built it, and as inconclusive unless each gave a verdict.
    pub fn count(&mut self, judgements: Vec<Judgement>) {
        let is_skipped = judgements.iter().all(|judgement| matches!(judgement, Judgement::Skipped(_)));
        let cause = judgements.into_iter().find_map(|judgement| match judgement {
            Judgement::Judged => None,
            Judgement::Inconclusive(cause) | Judgement::Skipped(cause) => Some(cause),
        });
        match cause {
            Some(cause) if is_skipped => return self.skip(cause),
            Some(cause) => *self.outcome.counters.inconclusive.entry(cause).or_default() += 1,
            None => {}
        }
        self.outcome.counters.functions += 1;
    }

    /// Keeps a fault for triage.
    pub fn hit(&mut self, target: usize, origin: Origin, seen: &Finding) -> Result<()> {
        let (draw, text, files) = (&self.draws[target], &origin.source.text, &mut self.outcome.untriaged);
        let info = &draw.sampler.subject.info;
        let at = files.iter().position(|it| it.command == info.command && it.source == *text).unwrap_or_else(|| {
            let mut file = Untriaged::new(self.batch, info.command.clone(), text.clone());
            file.has_borrowed_reference = draw.is_borrowed;
            files.push(file);
            files.len() - 1
        });
        let tree = origin.generated.map(|(program, index)| serde_json::to_value(program).map(|tree| (tree, index)));
        files[at].add(seen, tree.transpose()?);
        Ok(())
    }

    /// Takes in a crash of a compiler, and says whether the target's own command does it again.
    pub fn crash(&mut self, target: usize, origin: Origin) -> Result<bool> {
        let is_crash = |found: &Finding| (found.kind == Kind::CompilerCrash).then_some(0);
        let (sampler, anywhere) = (&self.draws[target].sampler, (&[][..], &Environment::default()));
        let mut sample = None;
        if let Some((program, _)) = origin.generated {
            sample = sampler.sample(&program.source(), Some(program), anywhere, is_crash)?;
        }
        if sample.is_none() {
            sample = sampler.sample(&origin.source.text, None, anywhere, is_crash)?;
        }
        let is_confirmed = sample.is_some();
        self.outcome.samples.extend(sample.map(|sample| (sample, None)));
        Ok(is_confirmed)
    }
}
