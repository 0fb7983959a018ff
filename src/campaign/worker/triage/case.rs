//! One hit, in the names of whichever file its function is built in.

use crate::campaign::target::Target;
use crate::campaign::tuning;
use crate::campaign::worker::sampler::Sampler;
use crate::cause::Symptom;
use crate::reduce::renamed;
use anyhow::Result;
use cmmfuzz_corpus::{Hit, Sample, Untriaged};
use cmmfuzz_generator::{Program, numbered_source};
use cmmfuzz_model::{Finding, Kind, Verdict};
use std::time::Duration;

/// How much of what was drawn a command has.
#[derive(Clone, Copy)]
pub enum Stage {
    Plainest,
    /// The level and the processor.
    Base,
    Drawn,
}

pub struct Case<'a> {
    /// As it was seen in `file`.
    pub finding: &'a Finding,
    pub file: &'a str,
    /// The command that made it, and whether the reference was borrowed.
    pub seen_with: (&'a str, bool),
    /// A generated function, and its index in `file`.
    generated: Option<(Program, usize)>,
    /// Its index in a file of hits, while it is tried there.
    pub pooled_as: Option<usize>,
}

impl<'a> Case<'a> {
    pub fn new(hit: &'a Hit, file: &'a Untriaged) -> Self {
        let read = |(tree, index): &(serde_json::Value, usize)| {
            let program: Program = serde_json::from_value(tree.clone()).ok()?;
            program.is_valid().then_some((program, *index))
        };
        let (generated, seen_with) =
            (hit.program.as_ref().and_then(read), (&*file.command, file.has_borrowed_reference));
        Self { finding: &hit.finding, file: &file.source, seen_with, generated, pooled_as: None }
    }

    pub fn of_sample(sample: &'a Sample) -> Self {
        let seen_with = (&*sample.compiler.command, false);
        Self { finding: &sample.finding, file: &sample.source, seen_with, generated: None, pooled_as: None }
    }

    /// Whether both are faults of one function.
    pub fn is_beside(&self, other: &Self) -> bool {
        (&self.finding.entry, self.file) == (&other.finding.entry, other.file)
    }

    /// `None` if an earlier stage has had that command.
    pub fn command_at(&self, stage: Stage, target: &Target) -> Option<String> {
        let (drawn, _) = self.seen_with;
        let commands = [&*target.plainest().info.command, &target.base_of(drawn)?.info.command, drawn];
        let (command, earlier) = commands[..=stage as usize].split_last()?;
        (!earlier.contains(command)).then(|| command.to_string())
    }

    /// Whether it is a fault even if only a borrowed reference shows it. C leaves it to each family which instructions make up an
    /// operation, and which accesses a volatile aggregate gets. And gcc drops `x = x` at `-O0` too, so clang's is no invented store.
    pub fn may_count_if_borrowed(&self) -> bool {
        self.seen_with.1
            && match self.finding.kind {
                Kind::WrongValue | Kind::TornAtomic => true,
                Kind::InventedStore => !self.finding.shape.contains("a store of its own"),
                _ => false,
            }
    }

    /// Of a generated function's text.
    pub fn length(&self) -> Option<usize> {
        self.program().map(|program| program.source().len())
    }

    pub fn program(&self) -> Option<&Program> {
        self.generated.as_ref().map(|(program, _)| program)
    }

    /// What the search for the culprit of its sample may take. If that is a whole batch, the search would take minutes.
    pub fn time_to_diagnose(&self, sample: &Sample) -> Duration {
        let is_batch = self.length().is_some_and(|own| sample.source.len() > tuning::MOST_DIAGNOSED_FUNCTIONS * own);
        match sample.finding.verdict {
            _ if is_batch => Duration::ZERO,
            Verdict::Fail => tuning::LONGEST_DIAGNOSIS,
            _ => tuning::LONGEST_DIAGNOSIS_OF_WARNING,
        }
    }

    /// Of a generated function, in the file that it came from.
    pub fn index(&self) -> Option<usize> {
        self.generated.as_ref().map(|(_, index)| *index)
    }

    /// In the file in which it is being tried.
    pub fn symptom(&self) -> Symptom {
        match self.pooled_as {
            Some(index) => self.symptom_with(&format!("_{index}")),
            None => Symptom::of(self.finding),
        }
    }

    /// In a file where the function's names end in `suffix`.
    fn symptom_with(&self, suffix: &str) -> Symptom {
        let symptom = Symptom::of(self.finding);
        let Some((_, index)) = &self.generated else { return symptom };
        let own = format!("_{index}");
        let rename = |name: &str| name.strip_suffix(&own).map_or(name.into(), |stem| format!("{stem}{suffix}"));
        Symptom {
            entry: rename(&symptom.entry),
            environment: renamed(&symptom.environment, |name| Some(rename(name))),
            variable: rename(&symptom.variable),
            ..symptom
        }
    }

    /// The function alone, if it is generated, with the fault as it was seen.
    pub fn unconfirmed(&self, sampler: &Sampler) -> Result<Sample> {
        let Symptom { entry, environment, .. } = self.symptom_with("");
        let text = self.program().map_or_else(|| self.file.into(), Program::source);
        sampler.wrap(&text, self.program(), Finding { entry, environment, ..self.finding.clone() })
    }

    /// The fault in a full check of the function alone, under plain names and then under its own, or else of its whole file. If only another fault comes back
    /// that is as grave, it is given with `false`.
    pub fn confirm(&self, sampler: &Sampler) -> Result<Option<(Sample, bool)>> {
        let sample = |text: &str, program, symptom: Symptom| {
            // Failures sort last among verdicts.
            let likeness = |found: &Finding| {
                let (is_same, seen) = (symptom.is_shown_by(found), self.finding);
                let likeness = 4 * u8::from(is_same) + 2 * u8::from(found.kind == seen.kind);
                (found.verdict >= seen.verdict).then_some(likeness + u8::from(found.shape == seen.shape))
            };
            let place = (std::slice::from_ref(&symptom.entry), &symptom.environment);
            let sample = sampler.sample(text, program, place, likeness)?;
            anyhow::Ok(sample.map(|sample| (symptom.is_shown_by(&sample.finding), sample)))
        };
        let mut texts = Vec::new();
        if let Some((program, index)) = &self.generated {
            texts.push((program.source(), Some(program), self.symptom_with("")));
            texts.push((numbered_source([(*index, program)]), None, Symptom::of(self.finding)));
        }
        texts.push((self.file.into(), None, Symptom::of(self.finding)));
        let mut found = None;
        for (text, program, symptom) in texts {
            match sample(&text, program, symptom)? {
                Some((true, same)) => return Ok(Some((same, true))),
                another => found = found.or(another),
            }
        }
        Ok(found.map(|(is_same, sample)| (sample, is_same)))
    }
}
