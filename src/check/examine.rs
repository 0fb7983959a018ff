//! The verdict on one entry point.

use super::coverage::Coverage;
use super::experiments::Experiments;
use super::inquiry::Inquiries;
use super::planner::Planner;
use super::present;
use super::trial::{Bench, Difference, Trial};
use super::{Options, Reference, Subject, wording};
use anyhow::Result;
use cmmfuzz_model::{Comparison, EntryResult, Environment, Finding, Kind, Op, Verdict};
use cmmfuzz_tracer::{End, Limits};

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
    inquiries: Inquiries,
    derivation: Option<Comparison>,
    judged: usize,
    shares_something: bool,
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
            inquiries: Inquiries::default(),
            derivation: None,
            judged: 0,
            shares_something: false,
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
            self.inquiries.obstacle = Some(wording::unfinished("reference", &first.reference.end));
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
            && self.inquiries.findings.iter().len() < MOST_FINDINGS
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
        while !self.pending.is_empty() && self.inquiries.findings.iter().len() < MOST_FINDINGS {
            if !self.bench.has_fuel() {
                self.inquiries
                    .obstacle
                    .get_or_insert_with(|| "a budget ran out: too many loads to test for relevance".into());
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
        let is_close = self.inquiries.findings.iter().len() > 0
            && self.inquiries.findings.iter().all(|finding| finding.kind == Kind::RewrittenStore);
        self.bench.options.environments * if is_close && self.bench.options.environments > 1 { CLOSER_LOOK } else { 1 }
    }

    /// If the reference waits for another thread, plays that thread.
    fn unblock(&mut self, mut trial: Trial) -> Result<Trial> {
        for _ in 0..WAITS {
            if trial.reference.end != End::Spins || !trial.differences.is_empty() || !self.bench.has_fuel() {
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
            self.inquiries.discarded.get_or_insert_with(|| wording::unfinished("reference", &trial.reference.end));
            return Ok(());
        };
        let is_shared = |action: &cmmfuzz_model::Action| !matches!(action.op, Op::Foreign | Op::Call | Op::Barrier);
        self.shares_something |= trial.actions().iter().chain(optimised.trace.actions()).any(is_shared);
        let mut is_judged = true;
        // What follows a failure in one run is mostly its consequence.
        for difference in &trial.differences {
            match self.inquiries.inquire(&mut self.bench, &trial, difference, &self.likely)? {
                Some(Verdict::Pass) => continue,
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
            self.derivation = Some(present::derivation(&self.bench.scene(&trial)));
        }
        if trial.differences.iter().all(Difference::is_harmless)
            || self.inquiries.findings.iter().all(|it| it.verdict == Verdict::Warn)
        {
            self.pending.extend(self.experiments.design(&self.bench, &self.likely, &trial));
        }
        if self.bases.len() < BASES
            && trial.actions().iter().any(|action| action.is_sync())
            && (self.bases.is_empty() || trial.actions().len() < LONG_RUN)
        {
            self.bases.push(Trial { optimised: None, outcome: None, ..trial });
        }
        Ok(())
    }

    fn conclude(self) -> Examination {
        let findings = self.inquiries.findings.sorted();
        let found = findings.first().map_or(Verdict::Pass, |finding| finding.verdict);
        let cause = match self.inquiries.obstacle {
            _ if found == Verdict::Fail => None,
            Some(obstacle) => Some(obstacle),
            None if self.judged == 0 => {
                self.inquiries.discarded.or_else(|| Some("no environment could be compared".into()))
            }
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
        Examination { result, findings, features: self.coverage.finish(self.bench.subject.tracer.build()) }
    }
}
