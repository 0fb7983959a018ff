//! Decides what each difference means, and keeps the findings. A difference is a finding only once it has been
//! diagnosed, has survived every objection, and has been seen again under ptrace.

use super::diagnosis::{Diagnosis, inconclusive_end};
use super::findings::Findings;
use super::present::{self, Scene};
use super::trial::{Bench, Difference, Trial};
use super::validate::Objection;
use super::wording;
use anyhow::Result;
use cmmfuzz_model::Verdict;
use cmmfuzz_tracer::{Backend, End};

/// One sort of difference is looked into this often: it may be a `warn` in one environment and a `fail` in the next.
const TRIES: usize = 3;

struct Inquiry {
    difference: Difference,
    tries_left: usize,
    verdict: Option<Verdict>,
}

#[derive(Default)]
pub struct Inquiries {
    made: Vec<Inquiry>,
    pub findings: Findings,
    /// Something that keeps the verdict from being `pass`.
    pub obstacle: Option<String>,
    /// Why environments were discarded.
    pub discarded: Option<String>,
}

impl Inquiries {
    /// `pass` if the difference is excused, and `None` if its environment has to be discarded.
    pub fn inquire(
        &mut self,
        bench: &mut Bench,
        trial: &Trial,
        difference: &Difference,
        likely: &[i64],
    ) -> Result<Option<Verdict>> {
        if *difference == Difference::Result && !trial.has_interference() {
            return Ok(Some(Verdict::Pass));
        }
        let at =
            self.made.iter().position(|it| it.difference.resembles(difference, bench.layout())).unwrap_or_else(|| {
                self.made.push(Inquiry { difference: difference.clone(), tries_left: TRIES, verdict: None });
                self.made.len() - 1
            });
        if self.made[at].tries_left == 0 {
            return Ok(self.made[at].verdict);
        }
        bench.refuel();
        let Some(diagnosis) = bench.diagnose(trial, difference, likely)? else { return Ok(None) };
        let objection = match reason_to_doubt(&diagnosis) {
            Some(reason) => Some(Objection::Undecidable(reason)),
            None => bench.objection(&diagnosis)?,
        };
        let needs_confirming =
            objection.is_none() && diagnosis.evidence.verdict == Verdict::Fail && bench.options.confirm;
        let objection =
            if needs_confirming { bench.unconfirmed(&diagnosis)?.map(Objection::Undecidable) } else { objection };
        let verdict = match objection {
            // A program that is at fault as written gets no verdict; one that an environment broke is judged by the rest.
            Some(Objection::Undefined(reason)) if !diagnosis.trial.environment.is_empty() => {
                self.discarded.get_or_insert(reason);
                return Ok(None);
            }
            Some(Objection::Undefined(reason) | Objection::Undecidable(reason)) => {
                self.obstacle.get_or_insert(reason);
                None
            }
            Some(Objection::Unspecified) => Some(Verdict::Pass),
            None => {
                self.findings.record(present::finding(&bench.scene(&diagnosis.trial), &diagnosis.evidence), &diagnosis);
                Some(diagnosis.evidence.verdict)
            }
        };
        let is_settled = verdict == Some(Verdict::Fail) || (verdict.is_some() && difference.is_harmless());
        let inquiry = &mut self.made[at];
        (inquiry.verdict, inquiry.tries_left) = (verdict, if is_settled { 0 } else { inquiry.tries_left - 1 });
        Ok(verdict)
    }
}

impl Bench<'_, '_> {
    /// Repeats a failure on the unmodified executables.
    fn unconfirmed(&mut self, diagnosis: &Diagnosis) -> Result<Option<String>> {
        if self.backend == Backend::Ptrace {
            return Ok(None);
        }
        let (backend, limits) = (self.backend, self.limits);
        (self.backend, self.limits.actions) = (Backend::Ptrace, self.options.max_actions);
        let again = self.trial(diagnosis.trial.environment.clone());
        (self.backend, self.limits) = (backend, limits);
        let again = again?;
        let kind = diagnosis.evidence.kind(diagnosis.trial.actions());
        let is_cut_short = again.optimised.as_ref().is_none_or(|run| run.end == End::TooManyInstructions);
        Ok(match again.difference_like(&diagnosis.difference, self.layout()).is_some() {
            true => None,
            false if is_cut_short => {
                Some(format!("a budget ran out: the run is too long to confirm a suspected {kind} under ptrace"))
            }
            false => Some(format!("a failure was not confirmed under ptrace: {kind}")),
        })
    }

    pub fn scene<'b>(&'b self, trial: &'b Trial) -> Scene<'b> {
        let builds = (&*self.build, &**self.subject.tracer.build());
        Scene {
            layout: self.layout(),
            reference: &trial.reference.trace,
            optimised: trial.optimised.as_ref().map_or(&trial.reference.trace, |run| &run.trace),
            outcome: trial.outcome.as_ref(),
            model: self.options.model,
            program: Some(present::Program {
                builds,
                entry: self.entry,
                text: &self.reference.source.text,
                environment: &trial.environment,
            }),
        }
    }
}

fn reason_to_doubt(diagnosis: &Diagnosis) -> Option<String> {
    let is_blamed_on_a_load = matches!(diagnosis.evidence.cause, wording::Cause::Doubted(_));
    match &diagnosis.difference {
        Difference::Ended(End::TooManyActions | End::TooManyInstructions) if is_blamed_on_a_load => None,
        Difference::Ended(end) => inconclusive_end(end),
        _ if is_blamed_on_a_load || !diagnosis.trial.outcome.as_ref().is_some_and(|outcome| outcome.gave_up) => None,
        _ => Some(wording::TOO_MANY_CASTS.into()),
    }
}
