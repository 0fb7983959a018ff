//! The verdict on one entry point.

use super::coverage::Coverage;
use super::diagnosis::{Diagnosis, inconclusive_end};
use super::experiments::Experiments;
use super::planner::Planner;
use super::present::{self, Scene};
use super::trial::{Bench, Difference, Trial};
use super::{Options, Reference, Subject, wording};
use anyhow::Result;
use cmmfuzz_model::{Comparison, EntryResult, Environment, Finding, Kind, Op, Verdict};
use cmmfuzz_tracer::{Backend, End, Limits};

/// Environments go to the tracers this many at a time, unless runs are long enough for memory to matter.
const BATCH: usize = 8;
const LONG_RUN: usize = 100_000;
/// Interference is planned on top of at most this many earlier runs.
const BASES: usize = 8;
/// How many waits in a row are ended for the function's sake.
const WAITS: usize = 12;
/// How many times as many environments a function gets that rewrites a value.
const CLOSER_LOOK: usize = 4;
const MOST_FINDINGS: usize = 4;
/// A difference is looked into this often before it is left alone: it may be a `warn` in one environment and a
/// `fail` in the next.
const INQUIRIES: usize = 3;

pub struct Examination {
    pub result: EntryResult,
    /// Failures first.
    pub findings: Vec<Finding>,
    /// What the compiler did with the function: rules used and instruction forms, as stable hashes.
    pub features: Vec<u32>,
}

struct Examiner<'a, 'source> {
    bench: Bench<'a, 'source>,
    planner: Planner,
    likely: Vec<i64>,
    experiments: Experiments,
    pending: Vec<Environment>,
    bases: Vec<Trial>,
    coverage: Coverage,
    /// Each sort of difference met, and how many more times it is worth looking into.
    inquiries: Vec<(Difference, usize)>,
    findings: Vec<Finding>,
    derivation: Option<Comparison>,
    judged: usize,
    shares_something: bool,
    /// Something that keeps the verdict from being `pass`, and why environments were discarded.
    obstacle: Option<String>,
    discarded: Option<String>,
}

impl Reference<'_> {
    /// Examines the function with index `entry`, one of [`Self::entries`].
    pub fn examine(&mut self, subject: &mut Subject, entry: usize, options: &Options) -> Result<Examination> {
        let bench = Bench::new(self, subject, entry, options)?;
        let planner = Planner::new(&bench);
        let mut examiner = Examiner {
            likely: planner.values.likely(),
            planner,
            bench,
            experiments: Experiments::default(),
            pending: Vec::new(),
            bases: Vec::new(),
            coverage: Coverage::default(),
            inquiries: Vec::new(),
            findings: Vec::new(),
            derivation: None,
            judged: 0,
            shares_something: false,
            obstacle: None,
            discarded: None,
        };
        examiner.explore()?;
        Ok(examiner.conclude())
    }

    /// One environment of the sort that [`Self::examine`] chooses, with interference if the function allows any.
    pub fn sample_environment(
        &mut self,
        subject: &mut Subject,
        entry: usize,
        options: &Options,
    ) -> Result<Environment> {
        let mut bench = Bench::new(self, subject, entry, options)?;
        let mut planner = Planner::new(&bench);
        let base = bench.trial(planner.fresh(bench.layout(), &bench.sharing))?;
        Ok(planner.interfering(bench.layout(), &bench.sharing, &base).unwrap_or(base.environment))
    }
}

impl Examiner<'_, '_> {
    fn explore(&mut self) -> Result<()> {
        let (options, build) = (self.bench.options, self.bench.build.clone());
        let first = self.bench.trial(Environment::default())?;
        let (length, instructions) = (first.actions().len(), first.reference.instructions);
        let is_over_budget = matches!(first.reference.end, End::TooManyActions | End::TooManyInstructions);
        if !matches!(first.reference.end, End::Returned | End::Spins) {
            self.obstacle = Some(wording::unfinished("reference", &first.reference.end));
        }
        // A random value may make a loop endless, so other environments get a budget in proportion to the first.
        let scale = |own: u64, least: u64, most: u64| {
            if is_over_budget { least.min(most) } else { (8 * own + least).min(most) }
        };
        let actions = scale(length as u64, 50_000, options.max_actions.into()) as u32;
        self.bench.limits =
            Limits { actions, instructions: scale(instructions, 1_000_000, self.bench.limits.instructions) };
        let batch = if length > LONG_RUN && !is_over_budget { 1 } else { BATCH };
        let first = self.unblock(first)?;
        self.consider(first, true)?;
        for environment in &options.replay {
            let trial = self.bench.trial(environment.resolve(build.layout()))?;
            self.consider(trial, true)?;
        }

        let mut planned = 1;
        while planned < self.environments_wanted()
            && self.findings.len() < MOST_FINDINGS
            && (batch > 1 || self.bench.has_fuel())
        {
            let numbers = planned..(planned / batch * batch + batch).min(self.environments_wanted());
            planned = numbers.end;
            // The first half try other initial values, which finds the paths; the rest add interference on those paths.
            let plan = |number: usize| {
                let base =
                    self.planner.pick(&self.bases).filter(|_| number % 16 >= 8.min(options.environments.div_ceil(2)));
                let interfering =
                    base.and_then(|base| self.planner.interfering(build.layout(), &self.bench.sharing, base));
                interfering.unwrap_or_else(|| self.planner.fresh(build.layout(), &self.bench.sharing))
            };
            let environments: Vec<_> = numbers.map(plan).collect();
            if environments.iter().all(Environment::is_empty) && batch == 1 {
                continue;
            }
            for trial in self.bench.trials(environments)? {
                let trial = self.unblock(trial)?;
                self.consider(trial, true)?;
            }
        }

        self.bench.refuel();
        while !self.pending.is_empty() && self.findings.len() < MOST_FINDINGS {
            if !self.bench.has_fuel() {
                self.obstacle.get_or_insert_with(|| "a budget ran out: too many loads to test for relevance".into());
                break;
            }
            let environments = self.pending.split_off(self.pending.len().saturating_sub(batch));
            for trial in self.bench.trials(environments)? {
                self.consider(trial, false)?;
            }
        }
        Ok(())
    }

    /// Code that writes back a location on one path where it is read often does so on another where it is not.
    fn environments_wanted(&self) -> usize {
        let is_close =
            !self.findings.is_empty() && self.findings.iter().all(|finding| finding.kind == Kind::RewrittenStore);
        self.bench.options.environments * if is_close && self.bench.options.environments > 1 { CLOSER_LOOK } else { 1 }
    }

    /// If the reference waits for another thread, plays that thread.
    fn unblock(&mut self, mut trial: Trial) -> Result<Trial> {
        for _ in 0..WAITS {
            if trial.reference.end != End::Spins || !self.bench.has_fuel() {
                break;
            }
            let sites = |trial: &Trial| {
                trial.actions().iter().map(|action| action.site).collect::<std::collections::HashSet<_>>().len()
            };
            let mut further = None;
            for environment in self.planner.unblocking(self.bench.layout(), &self.bench.sharing, &trial) {
                let next = self.bench.trial(environment)?;
                if next.reference.end == End::Returned
                    || (next.reference.end == End::Spins && sites(&next) > sites(&trial))
                {
                    further = Some(next);
                    break;
                }
            }
            let Some(next) = further else { break };
            trial = next;
        }
        Ok(trial)
    }

    /// Takes in one trial. `is_chosen` is false for an experiment, which leads to no further ones.
    fn consider(&mut self, trial: Trial, is_chosen: bool) -> Result<()> {
        let build = self.bench.build.clone();
        self.planner.learn(build.layout(), &trial);
        let Some(optimised) = &trial.optimised else {
            self.discarded.get_or_insert_with(|| wording::unfinished("reference", &trial.reference.end));
            return Ok(());
        };
        let is_shared = |action: &cmmfuzz_model::Action| !matches!(action.op, Op::Foreign | Op::Call | Op::Barrier);
        self.shares_something |= trial.actions().iter().chain(optimised.trace.actions()).any(is_shared);
        let mut is_judged = true;
        // What follows a failure in one run is mostly its consequence.
        for difference in trial.differences.iter().take(MOST_FINDINGS) {
            match self.inquire(&trial, difference)? {
                Some(Verdict::Warn) if !trial.has_interference() => continue,
                verdict => is_judged = verdict.is_some(),
            }
            break;
        }
        if !is_chosen || !is_judged {
            return Ok(());
        }
        self.judged += 1;
        if self.bench.options.coverage {
            self.coverage.add(build.layout(), &trial);
        }
        if self.bench.options.explain && self.derivation.is_none() && trial.differences.is_empty() {
            self.derivation = Some(present::derivation(&self.scene(&trial)));
        }
        if trial.differences.iter().all(Difference::is_harmless)
            || self.findings.iter().all(|it| it.verdict == Verdict::Warn)
        {
            self.pending.extend(self.experiments.design(build.layout(), &self.bench.sharing, &self.likely, &trial));
        }
        if self.bases.len() < BASES
            && trial.actions().iter().any(|action| action.is_sync())
            && (self.bases.is_empty() || trial.actions().len() < LONG_RUN)
        {
            self.bases.push(Trial { optimised: None, outcome: None, ..trial });
        }
        Ok(())
    }

    /// Decides what a difference means, and records the finding. `None` if the environment has to be discarded.
    fn inquire(&mut self, trial: &Trial, difference: &Difference) -> Result<Option<Verdict>> {
        let build = self.bench.build.clone();
        let known = self.inquiries.iter().position(|(seen, _)| seen.resembles(difference, build.layout()));
        let at = known.unwrap_or_else(|| {
            self.inquiries.push((difference.clone(), INQUIRIES));
            self.inquiries.len() - 1
        });
        if self.inquiries[at].1 == 0 {
            return Ok(self.findings.iter().map(|finding| finding.verdict).max());
        }
        self.bench.refuel();
        let Some(diagnosis) = self.bench.diagnose(trial, difference, &self.likely)? else { return Ok(None) };
        if let Some(reason) = reason_to_doubt(&diagnosis) {
            self.obstacle.get_or_insert(reason);
            self.inquiries[at].1 -= 1;
            return Ok(None);
        }
        if let Some(reason) = self.bench.objection(&diagnosis)? {
            // A program that is at fault as written gets no verdict; one that an environment broke is judged by the rest.
            if diagnosis.trial.environment.is_empty() || !reason.starts_with("undefined") {
                &mut self.obstacle
            } else {
                &mut self.discarded
            }
            .get_or_insert(reason);
            return Ok(None);
        }
        let verdict = diagnosis.evidence.verdict;
        if verdict == Verdict::Fail
            && self.bench.options.confirm
            && let Some(reason) = self.unconfirmed(&diagnosis)?
        {
            self.obstacle.get_or_insert(reason);
            self.inquiries[at].1 = 0;
            return Ok(None);
        }
        self.inquiries[at].1 =
            if verdict == Verdict::Fail || difference.is_harmless() { 0 } else { self.inquiries[at].1 - 1 };
        let finding = present::finding(&self.scene(&diagnosis.trial), &diagnosis.evidence);
        let object = |finding: &Finding| finding.location.split(['.', '[', '+']).next().map(str::to_string);
        if !self
            .findings
            .iter()
            .any(|it| (it.kind, it.verdict, object(it)) == (finding.kind, finding.verdict, object(&finding)))
        {
            self.findings.push(finding);
        }
        Ok(Some(verdict))
    }

    /// Repeats a failure on the unmodified executables.
    fn unconfirmed(&mut self, diagnosis: &Diagnosis) -> Result<Option<String>> {
        if self.bench.backend == Backend::Ptrace {
            return Ok(None);
        }
        let (backend, limits) = (self.bench.backend, self.bench.limits);
        (self.bench.backend, self.bench.limits.actions) = (Backend::Ptrace, self.bench.options.max_actions);
        let again = self.bench.trial(diagnosis.trial.environment.clone());
        (self.bench.backend, self.bench.limits) = (backend, limits);
        let again = again?;
        let kind = diagnosis.evidence.kind(diagnosis.trial.actions());
        let is_cut_short = again.optimised.as_ref().is_none_or(|run| run.end == End::TooManyInstructions);
        Ok(match again.differences.iter().any(|found| found.resembles(&diagnosis.difference, self.bench.layout())) {
            true => None,
            false if is_cut_short => {
                Some(format!("a budget ran out: the run is too long to confirm a suspected {kind} under ptrace"))
            }
            false => Some(format!("a failure was not confirmed under ptrace: {kind}")),
        })
    }

    fn scene<'b>(&'b self, trial: &'b Trial) -> Scene<'b> {
        let builds = (&*self.bench.build, &**self.bench.subject.tracer.build());
        Scene {
            layout: self.bench.layout(),
            reference: &trial.reference.trace,
            optimised: trial.optimised.as_ref().map_or(&trial.reference.trace, |run| &run.trace),
            outcome: trial.outcome.as_ref(),
            model: self.bench.options.model,
            program: Some(present::Program {
                builds,
                entry: self.bench.entry,
                text: &self.bench.reference.source.text,
                environment: &trial.environment,
            }),
        }
    }

    fn conclude(mut self) -> Examination {
        self.findings.sort_by_key(|finding| std::cmp::Reverse(finding.verdict));
        let found = self.findings.first().map_or(Verdict::Pass, |finding| finding.verdict);
        let cause = match self.obstacle {
            _ if found == Verdict::Fail => None,
            Some(obstacle) => Some(obstacle),
            None if self.judged == 0 => self.discarded.or_else(|| Some("no environment could be compared".into())),
            None if !self.shares_something => {
                Some("nothing is shared: it touches no object that another thread can reach".into())
            }
            None => None,
        };
        let result = EntryResult {
            entry: self.bench.build.functions()[self.bench.entry].name.clone(),
            verdict: if cause.is_some() { Verdict::Inconclusive } else { found },
            cause,
            environments: self.judged,
            derivation: self.derivation,
        };
        Examination {
            result,
            findings: self.findings,
            features: self.coverage.finish(self.bench.subject.tracer.build()),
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
