//! A hit becomes a sample only through [`check`], run on the text that will be stored and with nothing trusted, just
//! as a user would run it.

use crate::campaign::Plan;
use crate::campaign::plan::language_name;
use crate::check::{Options, check};
use crate::compiler::{BuildError, Compiler};
use crate::source::{Source, with_environment};
use anyhow::Result;
use cmmfuzz_corpus::Sample;
use cmmfuzz_generator::{Language, Program};
use cmmfuzz_model::{Environment, Finding, Place};

/// One of a target's commands.
pub struct Sampler {
    pub subject: Compiler,
    pub reference: Compiler,
    pub language: Language,
    pub options: Options,
    names_reference: bool,
}

impl Sampler {
    pub fn new(plan: &Plan, subject: &Compiler, named_reference: Option<&Compiler>) -> Self {
        Self {
            subject: subject.clone(),
            reference: named_reference.cloned().unwrap_or_else(|| subject.unoptimised()),
            language: plan.language,
            options: plan.options(),
            names_reference: named_reference.is_some(),
        }
    }

    pub fn named_reference(&self) -> Option<&Compiler> {
        self.names_reference.then_some(&self.reference)
    }

    /// Checks `text`, and gives the finding of the greatest `likeness`, if any has one.
    pub fn sample(
        &self,
        text: &str,
        program: Option<&Program>,
        (entries, environment): (&[String], &Environment<Place>),
        likeness: impl Fn(&Finding) -> Option<u8>,
    ) -> Result<Option<Sample>> {
        let source = Source::from_text("program", &with_environment(text, environment), self.language)?;
        let findings = match check(&source, &self.subject, &self.reference, entries, &self.options) {
            Ok(checked) => checked.result.findings,
            Err(error) => match error.downcast_ref() {
                Some(BuildError::Rejected { .. } | BuildError::Unlinkable { .. }) => Vec::new(),
                _ => return Err(error),
            },
        };
        let finding = findings.into_iter().rev().max_by_key(&likeness).filter(|it| likeness(it).is_some());
        finding.map(|finding| self.wrap(text, program, finding)).transpose()
    }

    /// `finding`, of `text`, in the form that a folder stores.
    pub fn wrap(&self, text: &str, program: Option<&Program>, finding: Finding) -> Result<Sample> {
        Ok(Sample {
            source: with_environment(text, &finding.environment),
            language: language_name(self.language).into(),
            finding,
            compiler: self.subject.info.clone(),
            reference: self.named_reference().map(|reference| reference.info.command.clone()),
            program: program.map(serde_json::to_value).transpose()?,
        })
    }
}
