//! Takes each difference of each trial to `decide`, fetches what that asks for, and keeps the findings.

use super::decide::{Blame, Decision, Difference, Earlier, Evidence, Excuse, Question, Ruling, Tally, decide};
use super::describe::{self, Program, Scene};
use super::explore::{Inquiry, Runner, Tools, Trial, is_about_the_processor, resemble};
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_matcher::{Derivation, Fault};
use cmmfuzz_model::{Address, Change, Finding, Moment, Trace, Verdict};
use std::collections::HashMap;

/// A fault that has been a `warn` this often at the same instructions is not looked into again.
const TRIES: usize = 3;

/// What the decisions on a trial's differences come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Sound,
    Failed,
    /// The program is undefined in its environment.
    Discarded,
}

pub struct Judge<'a> {
    pub tally: Tally,
    /// One of each kind and verdict for each object.
    pub findings: Vec<Finding>,
    source: &'a Source,
    /// Another difference like one of these would only give the same finding again. Excuses are never kept.
    reported: Vec<(Difference, Verdict, Earlier)>,
    warnings: HashMap<Warning, usize>,
    /// The atomics on which an operation is lost or torn.
    damaged: Vec<Address>,
}

/// A fault, if the difference has one, and the instructions of both builds.
type Warning = (Option<Fault>, Option<u32>, Option<u32>, bool);

fn warning(trial: &Trial, difference: &Difference) -> Option<Warning> {
    let (reference, optimised) = trial.traces()?;
    let site = |index: Option<u32>, trace: &Trace| index.map(|index| trace.actions()[index as usize].site);
    let Some(it) = difference.violation() else {
        // Without an access to go by, the other thread's writes tell one such difference from another.
        return Some((None, Some(trial.environment.changes.len() as u32), Some(trial.actions().len() as u32), false));
    };
    Some((Some(it.fault), site(it.reference, reference), site(it.optimised, optimised), it.behind_acquires.is_some()))
}

pub fn scene<'b>(runner: &'b Runner, trial: &'b Trial, source: &'b Source) -> Scene<'b> {
    let reference = &trial.reference.run.trace;
    let builds = (&*runner.build, &*runner.optimised);
    Scene {
        layout: runner.layout(),
        reference,
        optimised: trial.traces().map_or(reference, |(_, optimised)| optimised),
        derivation: trial.derivation.as_ref(),
        model: runner.options.model,
        program: Some(Program {
            builds,
            chains: [&trial.reference.chains, trial.optimised.as_ref().map_or(&[], |it| &it.chains)],
            blocks: &runner.blocks,
            entry: runner.entry,
            source,
            environment: &trial.environment,
        }),
    }
}

/// Without dependencies, only a pair that none could order is known to be at fault: often an access and the return.
/// With them, an earlier pair may show the same fault better.
fn with_earliest_pair(
    runner: &mut Runner,
    trial: &Trial,
    difference: &Difference,
    ruling: &Ruling,
) -> Result<Option<(Trial, Ruling)>> {
    let lacks_dependencies = trial.derivation.as_ref().is_some_and(Derivation::lacks_dependencies);
    if !runner.options.confirm || !lacks_dependencies || !is_about_the_processor(trial, difference) {
        return Ok(None);
    }
    let mut again = runner.run_pair(trial.proposal())?;
    runner.add_dependencies(&mut again)?;
    let violation = again.difference_like(difference, runner.layout()).and_then(Difference::violation);
    let blame = violation.map(|violation| Blame::of_violation(violation, &again.reference.run.trace));
    Ok(blame.map(|blame| (again, Ruling { blame, ..ruling.clone() })))
}

impl<'a> Judge<'a> {
    /// Findings quote `source`.
    pub fn new(source: &'a Source) -> Self {
        let (tally, findings, reported, warnings, damaged) = Default::default();
        Self { tally, findings, source, reported, warnings, damaged }
    }

    pub fn judge(&mut self, tools: &mut Tools, trial: &Trial) -> Result<Standing> {
        let mut inquiry = Inquiry::new(trial);
        let (mut standing, mut failed_at) = (Standing::Sound, Vec::<Address>::new());
        // Among damaged operations, other values may have given a cast that puts the other thread in the wrong place.
        let is_at_damage = |change: &Change| {
            matches!(change.moment, Moment::Before { object, .. } | Moment::After { object, .. }
                if self.damaged.contains(&object))
        };
        let is_unreliable = trial.environment.changes.iter().any(is_at_damage);
        let mut earlier = if is_unreliable { Earlier::Failure } else { Earlier::Nothing };
        for difference in &trial.differences {
            let is_there = failed_at.contains(&difference.address());
            let (verdict, bearing) = match self.known(tools.runner, trial, difference) {
                Some(known) => known,
                None => {
                    let evidence = inquiry.evidence(tools, difference, if is_there { Earlier::Cause } else { earlier });
                    let bearing = if evidence.is_structural() { Earlier::StructuralFailure } else { Earlier::Failure };
                    tools.runner.refuel();
                    let decision = self.settle(tools, &mut inquiry, evidence)?;
                    log::debug!("{difference:?}: {decision:?}");
                    match decision {
                        Decision::Fault(ruling) => {
                            self.remember(trial, difference, ruling.verdict, bearing);
                            (ruling.verdict, bearing)
                        }
                        Decision::Excused(excuse) => {
                            self.tally.excuse(excuse);
                            if excuse == Excuse::UndefinedEnvironment {
                                return Ok(Standing::Discarded);
                            }
                            continue;
                        }
                        Decision::Unresolved(obstacle) => {
                            self.tally.obstruct(obstacle);
                            return Ok(Standing::Failed);
                        }
                    }
                }
            };
            if trial.has_interference() && bearing == Earlier::Failure {
                earlier = Earlier::Cause;
            }
            if verdict == Verdict::Fail {
                (standing, earlier) = (Standing::Failed, earlier.max(bearing));
                failed_at.push(difference.address());
                failed_at.dedup();
            }
        }
        Ok(standing)
    }

    /// The verdict on a difference whose like has been reported, and its bearing on those after it.
    fn known(&self, runner: &Runner, trial: &Trial, difference: &Difference) -> Option<(Verdict, Earlier)> {
        let mut alike = self.reported.iter().filter(|(known, ..)| resemble(known, difference, runner.layout()));
        let &(_, verdict, bearing) = alike.next_back()?;
        let tries = warning(trial, difference).and_then(|warning| self.warnings.get(&warning));
        let is_settled = verdict == Verdict::Fail || difference.is_harmless() || tries >= Some(&TRIES);
        is_settled.then_some((verdict, bearing))
    }

    fn remember(&mut self, trial: &Trial, difference: &Difference, verdict: Verdict, bearing: Earlier) {
        self.tally.fault(verdict);
        self.reported.push((difference.clone(), verdict, bearing));
        if let Some(it) = difference.violation()
            && matches!(it.fault, Fault::LostAtomic | Fault::WeakenedRmw | Fault::TornAtomic)
        {
            self.damaged.push(it.address);
        }
        if let Some(warning) = warning(trial, difference) {
            *self.warnings.entry(warning).or_default() += 1;
        }
    }

    fn settle(&mut self, tools: &mut Tools, inquiry: &mut Inquiry, mut evidence: Evidence) -> Result<Decision> {
        loop {
            match decide(&evidence) {
                Ok(decision) => {
                    if let Decision::Fault(ruling) = &decision {
                        match with_earliest_pair(tools.runner, inquiry.trial, &evidence.difference, ruling)? {
                            Some((trial, ruling)) => self.record(tools.runner, &trial, &ruling),
                            None => self.record(tools.runner, inquiry.trial, ruling),
                        }
                    }
                    return Ok(decision);
                }
                Err(Question::Smallest) => {
                    evidence.is_smallest = true;
                    let smallest = tools.runner.minimise(&inquiry.trial.environment, &evidence.difference)?;
                    let Some((trial, difference)) = smallest else { continue };
                    log::debug!("cut the environment down to {:?}", trial.environment);
                    let mut inquiry = Inquiry::new(&trial);
                    let evidence =
                        Evidence { is_smallest: true, ..inquiry.evidence(tools, &difference, Earlier::Nothing) };
                    // Cutting may have led to a difference that only looks the same. The first then stands as it was.
                    if let fault @ Decision::Fault(_) = self.settle(tools, &mut inquiry, evidence)? {
                        return Ok(fault);
                    }
                }
                Err(question) => {
                    log::debug!("finding out: {question:?}");
                    inquiry.answer(tools, question, &mut evidence)?;
                }
            }
        }
    }

    fn record(&mut self, runner: &Runner, trial: &Trial, ruling: &Ruling) {
        fn object(finding: &Finding) -> Option<&str> {
            finding.location.split(['.', '[', '+']).next()
        }
        let finding = describe::finding(&scene(runner, trial, self.source), ruling);
        let repeats =
            |it: &Finding| (it.kind, it.verdict, object(it)) == (finding.kind, finding.verdict, object(&finding));
        if !self.findings.iter().any(repeats) {
            self.findings.push(finding);
        }
    }
}
