//! Rules out the reasons why two correct builds of a user's file may differ.

use super::diagnosis::Diagnosis;
use super::trial::{Bench, Difference};
use super::{Options, Reference, open_bits};
use crate::compiler::{Purpose, Spacing};
use anyhow::Result;
use cmmfuzz_generator::Language;
use cmmfuzz_matcher::{Fault, Violation};
use cmmfuzz_model::{Kind, Model, Op, Trace};
use cmmfuzz_tracer::{End, Job, Limits, Run, Tracer};
use std::sync::Arc;

/// What the stack holds in each variant's two runs.
const GARBAGE: [u8; 2] = [0xa5, 0x00];
const STRICT_ROUNDING: [&str; 2] = ["-fno-fast-math", "-ffp-contract=off"];

pub enum Objection {
    /// The program has no defined behaviour in this environment.
    Undefined(String),
    /// The language leaves the value open: garbage, an address, rounding, or what a destroyed object holds.
    Unspecified,
    Undecidable(String),
}

fn is_about_value(violation: &Violation) -> bool {
    matches!(violation.fault, Fault::WrongValue | Fault::LostStore)
}

impl Bench<'_, '_> {
    /// Why the diagnosis must not be reported, if there is a reason.
    pub fn objection(&mut self, diagnosis: &Diagnosis) -> Result<Option<Objection>> {
        if matches!(diagnosis.difference, Difference::Broken(Violation { fault: Fault::LooseVolatile, .. })) {
            return Ok(None);
        }
        if open_bits::may_explain(self.layout(), &diagnosis.trial, &diagnosis.difference) {
            return Ok(Some(Objection::Undefined(open_bits::CAUSE.into())));
        }
        if !self.options.is_trusted
            && let Some(objection) = self.instability(diagnosis)?
        {
            return Ok(Some(objection));
        }
        let Diagnosis { trial, evidence, .. } = diagnosis;
        let is_inexact = trial.reference.inexact || trial.optimised.as_ref().is_some_and(|run| run.inexact);
        if is_inexact && evidence.kind(trial.actions()) == Kind::WrongValue {
            return Ok(Some(Objection::Undecidable(
                "the builds differ after a library call whose result C does not fix".into(),
            )));
        }
        let flags =
            if self.is_structural(diagnosis) { Vec::new() } else { self.strict_flags(evidence.kind(trial.actions())) };
        Ok((!flags.is_empty() && self.vanishes_with(&flags, diagnosis)?).then_some(Objection::Unspecified))
    }

    /// Whether the difference lies in the sort of instruction, so that no open value can explain it.
    fn is_structural(&self, Diagnosis { trial, difference, .. }: &Diagnosis) -> bool {
        matches!(difference, Difference::Broken(it) if it.fault.is_harmless()
            || self.is_write_back(trial, it)
            || matches!(it.fault, Fault::WeakenedRmw | Fault::TornAtomic | Fault::MissingBarrier | Fault::Incompatible(_)))
    }

    /// The flags that take away freedoms which the language gives the compiler, and which could explain a finding.
    fn strict_flags(&self, kind: Kind) -> Vec<&'static str> {
        let compiler = &self.subject.compiler;
        let relaxes_rounding = compiler
            .words()
            .iter()
            .any(|word| word == "-Ofast" || (word.contains("math") && !word.starts_with("-fno-")));
        let may_round = (!self.options.is_trusted || relaxes_rounding) && self.build.uses_floating_point();
        // gcc drops the stores to an object whose lifetime is about to end or to begin anew.
        let has_lifetimes = !self.options.is_trusted
            && self.reference.source.language == Language::Cpp
            && compiler.info.family == "gcc";
        let lifetime =
            (has_lifetimes && matches!(kind, Kind::LostStore | Kind::WrongValue)).then_some("-fno-lifetime-dse");
        STRICT_ROUNDING.into_iter().filter(|_| may_round).chain(lifetime).collect()
    }

    /// A defined program does the same under the sanitizer, with its objects elsewhere and other garbage on its stack.
    fn instability(&mut self, diagnosis: &Diagnosis) -> Result<Option<Objection>> {
        if self.reference.variants.is_empty() {
            let (compiler, source, subject) =
                (&self.reference.compiler, self.reference.source, self.subject.tracer.build());
            let built = compiler.build(source, Purpose::Sanitised);
            let executable = match built
                .and_then(|it| compiler.rearrange(source, &it, &self.build, subject, Spacing::PagesApart))
            {
                Ok(executable) => executable,
                Err(error) => return Ok(Some(Objection::Undecidable(format!("the sanitised build failed: {error}")))),
            };
            self.reference
                .variants
                .push((Tracer::new(Arc::new(self.build.second_reference(&executable.path)?)), executable));
        }
        let job = self.job(diagnosis.trial.environment.clone());
        let original = self.run_reference(std::slice::from_ref(&job))?.remove(0);
        let limits = Limits {
            actions: job.limits.actions.saturating_mul(4),
            instructions: job.limits.instructions.saturating_mul(8),
        };
        let jobs = GARBAGE.map(|byte| Job { garbage: Some(byte), limits, ..job.clone() });
        let mut runs = Vec::new();
        for (tracer, _) in &mut self.reference.variants {
            runs.extend(tracer.run(self.options.backend, &jobs)?);
        }

        let undefined =
            |what: &str| Ok(Some(Objection::Undefined(format!("undefined behaviour: the reference {what}"))));
        let mut is_unstable = false;
        for run in runs {
            let departures = if run.end == End::Returned { self.departures(&original, &run) } else { Vec::new() };
            if matches!(run.end, End::Crashed(_)) {
                return undefined("traps under -fsanitize=undefined");
            } else if run.strayed {
                return undefined("accesses memory outside its objects");
            } else if run.end != original.end || !departures.iter().all(is_about_value) {
                let cause = "the reference is not repeatable: it depends on addresses, uninitialised memory or the outside world";
                return Ok(Some(Objection::Undefined(cause.into())));
            }
            // Values that vary from one unoptimised run to the next say nothing about the optimised one.
            is_unstable |= match &diagnosis.difference {
                Difference::Broken(violation) => departures.iter().any(|it| it.address == violation.address),
                _ => {
                    !departures.is_empty()
                        || (&original.observations, original.result) != (&run.observations, run.result)
                }
            };
        }
        Ok(is_unstable.then_some(Objection::Unspecified))
    }

    fn departures(&self, original: &Run, again: &Run) -> Vec<Violation> {
        // The sanitizer's checks load more; what is stored, and all synchronisation, must be the same.
        let essence = |run: &Run| {
            let mut trace: Trace = run.trace.clone();
            trace.retain(|action| action.op != Op::Load || action.is_sync());
            trace
        };
        let mut outcome = cmmfuzz_matcher::compare(self.layout(), &essence(original), &essence(again), Model::Regions);
        outcome.violations.retain(|violation| violation.fault != Fault::MissingBarrier);
        outcome.violations
    }

    fn vanishes_with(&mut self, flags: &[&str], diagnosis: &Diagnosis) -> Result<bool> {
        let rounding = flags.iter().copied().filter(|flag| STRICT_ROUNDING.contains(flag));
        let mut reference = Reference::build(self.reference.source, &self.reference.compiler.with_flags(rounding))?;
        let mut subject = reference.subject(&self.subject.compiler.with_flags(flags.iter().copied()))?;
        let options = Options { replay: Vec::new(), ..self.options.clone() };
        let mut strict = Bench::new(&mut reference, &mut subject, self.entry, &options)?;
        let trial = strict.trial(diagnosis.trial.environment.named(self.layout()).resolve(strict.layout()))?;
        Ok(trial.difference_like(&diagnosis.difference, self.layout()).is_none())
    }
}
