//! The account of one batch: its verdicts, and its hits. A hit becomes a sample only through [`check`], run on the
//! text that will be stored and with nothing trusted, just as a user would run it.

use crate::campaign::Plan;
use crate::campaign::plan::{Target, language_name};
use crate::campaign::protocol::{Outcome, Sighting};
use crate::check::{Options, check};
use crate::compiler::{BuildError, Compiler};
use crate::process::cpu_time_of_programs;
use crate::source::{Source, with_environment};
use anyhow::Result;
use cmmfuzz_corpus::{SAMPLES_PER_COMPILER, Sample, finding_id};
use cmmfuzz_generator::{Language, Program};
use cmmfuzz_model::{Effect, Environment, Finding, Kind, Place};
use rand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// The commands that one target uses for this batch.
pub struct Pair {
    pub subject: Compiler,
    pub reference: Compiler,
}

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hit {
    Known,
    Sampled,
    Unconfirmed,
}

pub struct Ledger {
    /// By target.
    pub pairs: Vec<Pair>,
    /// For the first look at a function.
    pub options: Options,
    pub language: Language,
    pub outcome: Outcome,
    names_reference: bool,
    settled: BTreeSet<Sighting>,
    sampled: BTreeMap<Sighting, usize>,
    /// The CPU time of programs that is not this batch's compiling.
    other_programs: Duration,
}

impl Ledger {
    pub fn new(plan: &Plan, targets: &[Target], settled: BTreeSet<Sighting>, rng: &mut impl Rng) -> Self {
        let pair = |target: &Target| {
            let subject = target.variants[rng.next_u32() as usize % target.variants.len()].clone();
            Pair { reference: target.reference_for(&subject), subject }
        };
        Self {
            pairs: targets.iter().map(pair).collect(),
            options: Options { seed: rng.next_u64(), confirm: false, coverage: true, ..plan.options() },
            language: plan.language,
            outcome: Outcome::default(),
            names_reference: plan.reference.is_some(),
            settled,
            sampled: BTreeMap::new(),
            other_programs: cpu_time_of_programs(),
        }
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

    /// Takes in a fault that has not been confirmed.
    pub fn hit(&mut self, target: usize, origin: Origin, seen: &Finding) -> Result<Hit> {
        let info = &self.pairs[target].subject.info;
        let sighting = (finding_id(seen, &info.family), target);
        if self.settled.contains(&sighting) || self.sampled.get(&sighting) >= Some(&SAMPLES_PER_COMPILER) {
            self.outcome.repeats.push((sighting.0, info.command.clone()));
            return Ok(Hit::Known);
        }
        // Failures sort last among verdicts, and a graver finding may stand in for a milder one.
        let likeness = |found: &Finding| {
            (found.verdict >= seen.verdict)
                .then(|| 2 * u8::from(found.kind == seen.kind) + u8::from(found.shape == seen.shape))
        };
        let mut is_confirmed = false;
        if let Some((program, index)) = origin.generated {
            let environment = without_suffix(&seen.environment, &format!("_{index}"));
            is_confirmed = self.sample(target, &program.source(), Some(program), (&[], &environment), likeness)?;
        }
        let place = (std::slice::from_ref(&seen.entry), &seen.environment);
        is_confirmed = is_confirmed || self.sample(target, &origin.source.text, None, place, likeness)?;
        Ok(if is_confirmed { Hit::Sampled } else { Hit::Unconfirmed })
    }

    /// Takes in a crash of a compiler, and says whether the target's own command does it again.
    pub fn crash(&mut self, target: usize, origin: Origin) -> Result<bool> {
        let is_crash = |found: &Finding| (found.kind == Kind::CompilerCrash).then_some(0);
        let anywhere = (&[][..], &Environment::default());
        if let Some((program, _)) = origin.generated
            && self.sample(target, &program.source(), Some(program), anywhere, is_crash)?
        {
            return Ok(true);
        }
        self.sample(target, &origin.source.text, None, anywhere, is_crash)
    }

    /// Checks `text`, and keeps the finding of the greatest `likeness`, if any has one.
    fn sample(
        &mut self,
        target: usize,
        text: &str,
        program: Option<&Program>,
        (entries, environment): (&[String], &Environment<Place>),
        likeness: impl Fn(&Finding) -> Option<u8>,
    ) -> Result<bool> {
        let Pair { subject, reference } = &self.pairs[target];
        let source = Source::from_text("program", &with_environment(text, environment), self.language)?;
        let options = Options { seed: 0, confirm: true, coverage: false, is_trusted: false, ..self.options.clone() };
        let findings = match check(&source, subject, reference, entries, &options) {
            Ok(checked) => checked.result.findings,
            Err(error) => match error.downcast_ref() {
                Some(BuildError::Rejected { .. } | BuildError::Unlinkable { .. }) => Vec::new(),
                _ => return Err(error),
            },
        };
        let Some(finding) = findings.into_iter().rev().max_by_key(&likeness).filter(|it| likeness(it).is_some()) else {
            return Ok(false);
        };
        *self.sampled.entry((finding_id(&finding, &subject.info.family), target)).or_default() += 1;
        self.outcome.samples.push(Sample {
            source: with_environment(text, &finding.environment),
            language: language_name(self.language).into(),
            finding,
            compiler: subject.info.clone(),
            reference: self.names_reference.then(|| reference.info.command.clone()),
            program: program.map(serde_json::to_value).transpose()?,
        });
        Ok(true)
    }
}

/// An environment of a batch's function, in the names that the program has alone.
fn without_suffix(environment: &Environment<Place>, suffix: &str) -> Environment<Place> {
    let bare = |name: &str| name.strip_suffix(suffix).unwrap_or(name).to_string();
    let place = |place: &Place| Some(Place { object: bare(&place.object), offset: place.offset });
    let mut environment = environment.translate(place, place);
    for change in &mut environment.changes {
        if let Effect::Call { function, .. } = &mut change.effect {
            *function = bare(function);
        }
    }
    environment
}
