//! One reference build, against which a command is tried with further flags.

use super::Symptom;
use crate::check::{Options, Reference, Subject};
use crate::compiler::{BuildError, Compiler, Purpose};
use crate::source::Source;
use cmmfuzz_model::{Finding, Verdict};

pub struct Bench<'a> {
    compiler: Compiler,
    reference: Reference<'a>,
    options: Options,
}

impl<'a> Bench<'a> {
    pub fn new(
        source: &'a Source,
        compiler: &Compiler,
        reference: &Compiler,
        options: &Options,
    ) -> Result<Self, BuildError> {
        // Its answers only sort faults that a full check has confirmed, or will.
        let options = Options { is_trusted: true, confirm: false, coverage: false, ..options.clone() };
        Ok(Self { compiler: compiler.clone(), reference: Reference::build(source, reference)?, options })
    }

    /// Keeps the reference for another command.
    pub fn turn_to(&mut self, compiler: &Compiler) {
        self.compiler = compiler.clone();
    }

    /// The faults of `entry` under the command as it is.
    pub fn findings(&mut self, entry: &str) -> Vec<Finding> {
        let mut examine = || {
            let mut subject = self.reference.subject(&self.compiler).ok()?;
            let entry = *self.reference.entries(&[entry.into()]).ok()?.first()?;
            self.reference.examine(&mut subject, entry, &self.options).ok()
        };
        examine().map(|examination| examination.findings).unwrap_or_default()
    }

    /// Whether each symptom shows when `flags` are added; `None` where that cannot be told. Only `part` is compiled,
    /// which must have the symptoms' functions just as the bench's source has them.
    pub fn shows(&mut self, flags: &[String], part: &Source, symptoms: &[&Symptom]) -> Vec<Option<bool>> {
        let compiler = self.compiler.with_cure(flags);
        let built = compiler.compile(part, Purpose::Subject).and_then(|it| self.reference.link(&compiler, &it));
        match built {
            Ok(mut subject) => symptoms.iter().map(|symptom| self.examine(&mut subject, symptom)).collect(),
            Err(error) => {
                log::debug!("cannot try {flags:?}: {error}");
                vec![None; symptoms.len()]
            }
        }
    }

    fn examine(&mut self, subject: &mut Subject, symptom: &Symptom) -> Option<bool> {
        let entry = *self.reference.entries(std::slice::from_ref(&symptom.entry)).ok()?.first()?;
        let mut has_verdict = false;
        // A fault that is still there mostly shows at once. Other code may need another environment to show it.
        for environments in [1, self.options.environments] {
            let options = Options { environments, replay: vec![symptom.environment.clone()], ..self.options.clone() };
            let examination = self.reference.examine(subject, entry, &options).ok()?;
            if examination.findings.iter().any(|finding| symptom.is_shown_by(finding)) {
                return Some(true);
            }
            has_verdict |= examination.result.verdict != Verdict::Inconclusive;
        }
        has_verdict.then_some(false)
    }
}
