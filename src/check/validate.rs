//! Rules out the reasons why two correct builds of a user's file may differ.

use super::diagnosis::Diagnosis;
use super::trial::{Bench, Difference};
use super::{Options, Reference};
use crate::compiler::Purpose;
use anyhow::Result;
use cmmfuzz_matcher::Fault;
use cmmfuzz_model::{Model, Op, Trace};
use cmmfuzz_tracer::{End, Job, Limits, Run, Tracer};
use std::sync::Arc;

/// What the stack holds in the sanitised build's two runs.
const GARBAGE: [u8; 2] = [0xa5, 0x00];
const STRICT_ROUNDING: [&str; 2] = ["-fno-fast-math", "-ffp-contract=off"];

impl Bench<'_, '_> {
    /// Why the diagnosis must not be reported, if there is a reason.
    pub fn objection(&mut self, diagnosis: &Diagnosis) -> Result<Option<String>> {
        let rests_on_values = match &diagnosis.difference {
            Difference::Broken(it) => {
                !matches!(
                    it.fault,
                    Fault::WeakenedRmw | Fault::TornAtomic | Fault::MissingBarrier | Fault::Incompatible(_)
                ) && !it.fault.is_harmless()
                    && !self.is_write_back(&diagnosis.trial, it)
            }
            _ => true,
        };
        let relaxes_rounding = self
            .subject
            .compiler
            .words()
            .iter()
            .any(|word| word == "-Ofast" || (word.contains("math") && !word.starts_with("-fno-")));
        if !self.options.is_trusted
            && let Some(reason) = self.undefined_behaviour(diagnosis)?
        {
            return Ok(Some(reason));
        }
        let is_inexact =
            diagnosis.trial.reference.inexact || diagnosis.trial.optimised.as_ref().is_some_and(|run| run.inexact);
        if is_inexact && diagnosis.evidence.kind(diagnosis.trial.actions()) == cmmfuzz_model::Kind::WrongValue {
            return Ok(Some("the builds differ after a library call whose result C does not fix".into()));
        }
        let may_round = (!self.options.is_trusted || relaxes_rounding) && self.build.uses_floating_point();
        if rests_on_values && may_round && !self.differs_with_strict_rounding(diagnosis)? {
            return Ok(Some("the builds differ only in floating-point rounding".into()));
        }
        Ok(None)
    }

    /// A defined program does the same under the sanitizer, with its objects elsewhere and other garbage on its stack.
    fn undefined_behaviour(&mut self, diagnosis: &Diagnosis) -> Result<Option<String>> {
        if self.reference.sanitised.is_none() {
            let executable = match self.reference.compiler.build(self.reference.source, Purpose::Sanitised) {
                Ok(executable) => executable,
                Err(error) => return Ok(Some(format!("the sanitised build failed: {error}"))),
            };
            self.reference.sanitised =
                Some((Tracer::new(Arc::new(self.build.second_reference(&executable.path)?)), executable));
        }
        let job = self.job(diagnosis.trial.environment.clone());
        let original = self.run_reference(std::slice::from_ref(&job))?.remove(0);
        let limits = Limits {
            actions: job.limits.actions.saturating_mul(4),
            instructions: job.limits.instructions.saturating_mul(8),
        };
        let jobs = GARBAGE.map(|byte| Job { garbage: Some(byte), limits, ..job.clone() });
        let Some((tracer, _)) = &mut self.reference.sanitised else { return Ok(None) };
        for run in tracer.run(self.options.backend, &jobs)? {
            let what = match run.end {
                End::Crashed(_) => "the reference traps under -fsanitize=undefined",
                End::Returned if run.strayed => "the reference accesses memory outside its objects",
                End::Returned if self.behaves_alike(&original, &run) => continue,
                _ => "the reference depends on addresses, uninitialised memory or the outside world",
            };
            return Ok(Some(format!("undefined behaviour: {what}")));
        }
        Ok(None)
    }

    fn behaves_alike(&self, original: &Run, again: &Run) -> bool {
        // The sanitizer's checks load more; what is stored, and all synchronisation, must be the same.
        let essence = |run: &Run| {
            let mut trace: Trace = run.trace.clone();
            trace.retain(|action| action.op != Op::Load || action.is_sync());
            trace
        };
        let outcome = cmmfuzz_matcher::compare(self.layout(), &essence(original), &essence(again), Model::Regions);
        outcome.violations.iter().all(|violation| violation.fault == Fault::MissingBarrier)
            && original.observations == again.observations
    }

    fn differs_with_strict_rounding(&mut self, diagnosis: &Diagnosis) -> Result<bool> {
        let (reference, subject) =
            (self.reference.compiler.with_flags(STRICT_ROUNDING), self.subject.compiler.with_flags(STRICT_ROUNDING));
        let Ok(mut reference) = Reference::build(self.reference.source, &reference) else { return Ok(false) };
        let Ok(mut subject) = reference.subject(&subject) else { return Ok(false) };
        let environment = diagnosis.trial.environment.named(self.layout());
        let options = Options { replay: Vec::new(), ..self.options.clone() };
        let mut strict = Bench::new(&mut reference, &mut subject, self.entry, &options)?;
        let trial = strict.trial(environment.resolve(strict.layout()))?;
        Ok(trial.differences.iter().any(|difference| !difference.is_harmless()))
    }
}
