//! The verdict on one entry point.

use super::coverage::Coverage;
use super::decide::{Decision, Difference, Evidence, Experiment, Facts, Obstacle, decide, unfinished};
use super::describe;
use super::explore::{Explorer, Laboratory, Purpose, Runner, Trial, rearranged};
use super::judge::{Judge, Standing, scene};
use super::options::{Options, OutOfTime};
use super::session::{Reference, Subject};
use crate::compiler::Spacing;
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_model::{Action, Comparison, EntryResult, EntryScope, Finding, Kind, Op};
use cmmfuzz_tracer::{Blocks, Request};
use std::collections::BTreeSet;

/// How many times as many environments a function gets that rewrites a value.
const CLOSER_LOOK: usize = 4;
/// A function that fails is left alone once it has this many findings.
const MOST_FINDINGS: usize = 4;

pub struct Examination {
    pub result: EntryResult,
    pub scope: EntryScope,
    /// It ran to its end, and never touched what another thread can reach.
    pub shares_nothing: bool,
    /// Failures first.
    pub findings: Vec<Finding>,
    /// What the compiler did with the function: rules used and instruction forms, as stable hashes.
    pub features: Vec<u32>,
    /// The functions that it starts threads in, by index.
    pub threads: BTreeSet<usize>,
}

struct Examiner<'a> {
    judge: Judge<'a>,
    source: &'a Source,
    coverage: Coverage,
    derivation: Option<Comparison>,
    scope: EntryScope,
    threads: BTreeSet<usize>,
}

impl Reference<'_> {
    /// Examines the function with index `entry`, one of [`Self::entries`].
    pub fn examine(&mut self, subject: &mut Subject, entry: usize, options: &Options) -> Result<Examination> {
        let (name, source) = (self.tracer.build().functions()[entry].name.clone(), self.source);
        let (coverage, scope, threads) = Default::default();
        let mut examiner = Examiner { judge: Judge::new(source), source, coverage, derivation: None, scope, threads };
        let explored = self.explorer(subject, entry, options).and_then(|mut explorer| {
            let explored = examiner.explore(&mut explorer, &name);
            examiner.scope = if options.is_trusted { EntryScope::default() } else { explorer.scope() };
            explored
        });
        match (explored, options.timeout) {
            // A compiler that is stopped at the deadline fails in its own words.
            (Err(error), Some(timeout)) if error.is::<OutOfTime>() || timeout.has_passed() => {
                examiner.judge.tally.obstruct(Obstacle::Timeout(timeout.limit.as_secs()));
            }
            (explored, _) => explored?,
        }

        let Examiner { judge: Judge { tally, mut findings, .. }, coverage, derivation, mut scope, threads, .. } =
            examiner;
        findings.sort_by_key(|finding| std::cmp::Reverse(finding.verdict));
        let (environments, shares_nothing) = (tally.judged, tally.shares_nothing());
        let (verdict, cause, reasons) = tally.conclude();
        log::debug!("`{name}`: {verdict} in {environments} environments; {reasons:?}");
        scope.reasons = reasons;
        let result = EntryResult { entry: name, verdict, cause, environments, derivation };
        Ok(Examination {
            result,
            scope,
            shares_nothing,
            findings,
            threads,
            features: coverage.finish(subject.tracer.build()),
        })
    }

    fn arrange_like(&self, subject: &mut Subject, options: &Options) -> Result<()> {
        // A user's program may align, hash or compare addresses, so its objects must lie alike in both builds.
        // The twin also has the subject's statics, which link-time optimisation adds to.
        if (!options.is_trusted || subject.compiler.linking.is_whole_program) && subject.twin.is_none() {
            let build = subject.tracer.build();
            subject.twin = Some(rearranged(&self.compiler, self.source, &self.executable, build, Spacing::AsSubject)?);
        }
        Ok(())
    }

    /// Does the work for `entry` that later entry points share, so that its time limit is spent on it alone.
    pub fn prepare(&mut self, subject: &mut Subject, entry: usize, options: &Options) -> Result<()> {
        options.status.set(format!(
            "`{}`: probing the functions that share its statics",
            self.tracer.build().functions()[entry].name
        ));
        self.arrange_like(subject, options)?;
        let tracer = subject.twin.as_mut().map_or(&mut self.tracer, |twin| &mut twin.tracer);
        Runner::new([tracer, &mut subject.tracer], &self.surveys, &mut subject.probes, entry, options).map(drop)
    }

    fn explorer<'a>(
        &'a mut self,
        subject: &'a mut Subject,
        entry: usize,
        options: &'a Options,
    ) -> Result<Explorer<'a>> {
        self.arrange_like(subject, options)?;
        let Self { source, compiler, tracer, surveys, sanitised, .. } = self;
        let tracer = subject.twin.as_mut().map_or(tracer, |twin| &mut twin.tracer);
        let runner = Runner::new([tracer, &mut subject.tracer], surveys, &mut subject.probes, entry, options)?;
        let (reference, controls) = (&*compiler, &mut subject.controls);
        Explorer::new(
            runner,
            Laboratory { source, reference, subject: &subject.compiler, surveys, sanitised, controls },
        )
    }

    /// Both builds' requests for one environment of the sort that [`Self::examine`] chooses, with interference if the
    /// function allows any.
    pub fn sample(&mut self, subject: &mut Subject, entry: usize, options: &Options) -> Result<(Blocks, [Request; 2])> {
        let mut runner =
            Runner::new([&mut self.tracer, &mut subject.tracer], &self.surveys, &mut subject.probes, entry, options)?;
        let trial = Explorer::sample(&mut runner, self.source.language)?;
        let requests = [Request::new(runner.job(trial.environment.clone())), runner.counterpart(&trial)];
        Ok((runner.blocks, requests))
    }
}

impl Examiner<'_> {
    fn explore(&mut self, explorer: &mut Explorer, name: &str) -> Result<()> {
        let Runner { options, optimised, survey, .. } = &explorer.runner;
        let options = *options;
        if optimised.missing_exports().iter().any(|object| survey.objects.contains(object)) {
            self.judge.tally.obstruct(Obstacle::MissingObject);
        }
        for number in 1.. {
            let Some((trial, purpose)) = explorer.next_trial()? else { break };
            crate::heartbeat::beat();
            if !options.is_trusted {
                let length = trial.actions().len();
                options.status.set(format!("`{name}`: environment {number}, {length} actions ({purpose:?})"));
            }
            let standing = self.consider(explorer, &trial, purpose)?;
            explorer.follow_up(trial, purpose, standing == Standing::Sound)?;
            let findings = &self.judge.findings;
            if findings.len() >= MOST_FINDINGS && self.judge.tally.has_failure() {
                break;
            }
            // Code that writes back a location on one path where it is read often does so on another where it is not.
            let is_close = !findings.is_empty() && findings.iter().all(|it| it.kind == Kind::RewrittenStore);
            explorer.wanted = options.environments * if is_close && options.environments > 1 { CLOSER_LOOK } else { 1 };
        }
        self.settle_assumptions(explorer);
        for _ in 0..explorer.runner.without_landing {
            self.judge.tally.discard("the optimised run has no point at which the other thread could act".into());
        }
        Ok(())
    }

    fn consider(&mut self, explorer: &mut Explorer, trial: &Trial, purpose: Purpose) -> Result<Standing> {
        self.threads.extend(trial.reference.untraced.threads.iter().map(|thread| thread.function));
        let tally = &mut self.judge.tally;
        let Some((reference, optimised)) = trial.traces() else {
            let cause = unfinished("reference", &trial.reference.run.end);
            if purpose == Purpose::AsWritten && !trial.waits() && !explorer.runner.has_parameters() {
                tally.obstruct(Obstacle::Unfinished(cause));
            } else {
                tally.discard(cause);
            }
            return Ok(Standing::Discarded);
        };
        let is_shared = |it: &Action| !matches!(it.op, Op::Foreign | Op::Call) && !it.is_machine_barrier();
        tally.shares_something |= reference.actions().iter().chain(optimised.actions()).any(is_shared);
        if let Some(obstacle) = trial.derivation.as_ref().and_then(Obstacle::of_derivation)
            && trial.differences.iter().all(Difference::is_harmless)
        {
            tally.obstruct(obstacle);
        }
        let mut standing = Standing::Sound;
        if !trial.differences.is_empty() {
            standing = explorer.with_tools(|tools| self.judge.judge(tools, trial))?;
        }
        if trial.waits() {
            self.judge.tally.note_wait();
        } else if standing != Standing::Discarded && purpose != Purpose::Experiment {
            let runner = &explorer.runner;
            self.judge.tally.judged += 1;
            if let (true, Some(outcome)) = (runner.options.coverage, trial.outcome()) {
                self.coverage.add(runner.layout(), [reference, optimised], outcome);
            }
            if runner.options.explain && self.derivation.is_none() && standing == Standing::Sound {
                self.derivation = Some(describe::derivation(&scene(runner, trial, self.source)));
            }
        }
        Ok(standing)
    }

    fn settle_assumptions(&mut self, explorer: &Explorer) {
        let (runner, (doubts, are_all_made)) = (&explorer.runner, explorer.assumptions());
        // An experiment that showed a fault has settled its doubt, and the verdict too.
        if self.judge.tally.has_failure() {
            return;
        }
        for &doubt in doubts {
            let facts = Facts { reach: runner.sharing.reach(runner.layout(), doubt.address), ..Facts::default() };
            let experiment = Some(if are_all_made { Experiment::Made } else { Experiment::OutOfBudget });
            match decide(&Evidence { experiment, ..Evidence::new(Difference::Assumed(doubt), facts) }) {
                Ok(Decision::Excused(excuse)) => self.judge.tally.excuse(excuse),
                Ok(Decision::Unresolved(obstacle)) => self.judge.tally.obstruct(obstacle),
                other => unreachable!("an experiment settles an assumption, yet {other:?}"),
            }
        }
    }
}
