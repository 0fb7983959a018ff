//! Turns a plan into the plainest witness that fires.

use super::confirm::{Confirmation, Controls, Executable, LONGEST_RUN};
use super::plan::{Plan, Scheme, Timing};
use super::stage::Stage;
use super::text::{self, Form, Pacing, Style, Text};
use crate::compiler::CompilerLimits;
use crate::reduce::{Budget, Goal};
use crate::source::bundle::Part;
use crate::source::{Source, extension_for};
use cmmfuzz_reports::{Witness, WitnessRun};
use cmmfuzz_tracer::Target;
use std::time::Duration;

/// While a surer witness is still to be had, a plainer one has to fire this often in a row, each time this soon.
const CONVINCING: (usize, Duration) = (4, Duration::from_millis(300));
/// A witness that makes one call ends by itself, unless a miscompiled wait keeps it.
const ONE_CALL: Duration = Duration::from_secs(2);

pub struct Trial<'a> {
    pub goal: &'a Goal,
    pub files: Vec<Part>,
    /// The ways to write a harness, of which the first that builds is kept.
    pub forms: Vec<Form>,
    pub limits: &'a CompilerLimits,
    pub budget: &'a Budget,
}

/// The file with the fault comes first.
pub fn forms(files: usize, faulty: Option<usize>) -> Vec<Form> {
    let mut hosts: Vec<usize> = (0..files).collect();
    hosts.sort_by_key(|&file| Some(file) != faulty);
    hosts.into_iter().flat_map(|host| [Style::Named, Style::Raw].map(|style| Form { host, style })).collect()
}

/// From the plainest to the surest.
fn pacings(scheme: &Scheme, target: Target) -> Vec<Pacing> {
    let Scheme::Visit(visit) = scheme else { return vec![Pacing::Race] };
    let surest = if target == Target::X86_64 { Pacing::Stepped } else { Pacing::Interrupted };
    match visit.timing {
        Timing::Any => vec![Pacing::Race, surest],
        Timing::Awaited => vec![Pacing::Once, Pacing::Race, surest],
        Timing::Pinned(_) => vec![Pacing::Stepped],
    }
}

impl Trial<'_> {
    pub fn witness(&self, stage: &mut Stage, plan: &Plan) -> Result<Witness, String> {
        let mut forms = &self.forms[..];
        let pacings = pacings(&plan.scheme, self.goal.compiler.target());
        let (surest, plainer) = pacings.split_last().expect("there is one at least");
        for &pacing in plainer {
            let (text, source, executable) = self.build(stage, plan, pacing, &mut forms)?;
            let limit = if pacing == Pacing::Once { ONE_CALL } else { CONVINCING.1 };
            let runs = (0..CONVINCING.0).map(|_| self.fire(&executable, plan, limit));
            if let Some(fired) = runs.collect::<Result<Vec<_>, _>>().ok().and_then(|mut runs| runs.pop()) {
                return self.confirm(plan, text, &source, fired);
            }
        }
        let (text, source, executable) = self.build(stage, plan, *surest, &mut forms)?;
        self.confirm(plan, text, &source, self.fire(&executable, plan, LONGEST_RUN)?)
    }

    /// Drops the `forms` that do not build.
    fn build(
        &self,
        stage: &mut Stage,
        plan: &Plan,
        pacing: Pacing,
        forms: &mut &[Form],
    ) -> Result<(Text, Source, Executable), String> {
        let (name, mut first_error) = (format!("witness.{}", extension_for(self.goal.language)), None);
        while let [form, rest @ ..] = *forms {
            let text = text::write(stage, plan, pacing, &self.files, *form);
            log::debug!("trying the witness\n{}", text.source);
            let source = Source::from_text(&name, &text.source, self.goal.language).map_err(|it| it.to_string())?;
            match Executable::build(&self.goal.compiler, &source) {
                Ok(executable) => return Ok((text, source, executable)),
                Err(error) => (first_error, *forms) = (first_error.or(Some(error)), rest),
            }
        }
        Err(first_error.unwrap_or_default())
    }

    fn fire(&self, executable: &Executable, plan: &Plan, limit: Duration) -> Result<(WitnessRun, Duration), String> {
        let (run, time) = executable.run(None, limit.min(self.budget.left()))?;
        match run.status {
            1 if run.output.contains("forbidden: ") => Ok((run, time)),
            129.. if matches!(plan.scheme, Scheme::Alone(None)) => Ok((run, time)),
            0 => Err("a witness was tried, and saw nothing forbidden within three seconds".into()),
            status => Err(format!("a witness was tried, but ended with status {status}")),
        }
    }

    fn confirm(
        &self,
        plan: &Plan,
        text: Text,
        source: &Source,
        fired: (WitnessRun, Duration),
    ) -> Result<Witness, String> {
        let Self { goal, limits, budget, .. } = *self;
        let has_threads = !matches!(plan.scheme, Scheme::Alone(_));
        let controls = Controls { goal, source, basis: plan.basis, has_threads, limits, budget };
        let Confirmation { runs, doubt, remark } = controls.confirm(fired.0, fired.1)?;
        Ok(Witness { source: text.source, argument: text.argument + remark, runs, doubt, is_of_original: false })
    }
}
