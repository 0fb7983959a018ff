//! Chooses environments, runs both builds in them, and collects evidence. Nothing here judges a difference.
//!
//! | step | module |
//! |---|---|
//! | which statics are shared | [`sharing`], [`probes`] |
//! | random environments | [`planner`], [`values`], [`parameters`], [`points`] |
//! | environments that reach new code, or test an assumption | [`steering`], [`solve`], [`experiments`] |
//! | running and matching one | [`runner`], [`trial`], [`waits`] |
//! | the other thread at the same points of both runs | [`interleave`] |
//! | store-exclusives that fail, and dependencies | [`exclusives`] |
//! | answering `decide`'s questions | [`inquiry`], [`controls`], [`minimise`], [`blame`], [`guards`] |
//! | what was not seen | [`unseen`] |

mod blame;
mod controls;
mod exclusives;
mod experiments;
mod guards;
mod inquiry;
mod interleave;
mod minimise;
mod parameters;
mod planner;
mod points;
mod probes;
mod runner;
mod sharing;
mod solve;
mod steering;
mod trial;
mod unseen;
mod values;
mod waits;

pub use controls::{Laboratory, rearranged};
pub use exclusives::{is_about_the_processor, unordered_pair};
pub use inquiry::{Inquiry, Tools};
pub use parameters::{alias_of, is_made_up};
pub use points::operation_at;
pub use probes::Probes;
pub use runner::Runner;
pub use trial::{Trial, resemble};

use anyhow::Result;
use cmmfuzz_generator::Language;
use cmmfuzz_matcher::Doubt;
use cmmfuzz_model::{Action, Change, Effect, EntryScope, Environment, Op, Place};
use cmmfuzz_tracer::{End, Limits, Run};
use experiments::Experiments;
use planner::Planner;
use points::{points, with};
use std::collections::{HashSet, VecDeque};
use steering::Steering;
use trial::Proposal;
use unseen::Unseen;

/// Environments go to the tracers this many at a time, unless runs are long enough for memory to matter.
const BATCH: usize = 8;
const LONG_RUN: usize = 100_000;
/// Interference is planned on top of at most this many earlier runs.
const BASES: usize = 8;
/// How many waits in a row are ended for the function's sake.
const WAITS: usize = 12;
/// How many of the program's functions are tried as the thread that ends a wait.
const WAKERS: usize = 16;
/// How many of the threads that one call starts are followed.
const THREADS: usize = 16;
/// Steering may run one build this often for each random environment. A generated function gets less: the next
/// one costs little, and has other paths.
const PROBES: usize = 64;
const PROBES_IF_GENERATED: usize = 2;

/// Why a trial was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    AsWritten,
    Chosen,
    Steered,
    /// It goes on from a wait; holds how many waits before it were ended.
    Unblocked(usize),
    /// It tests an assumption, and leads to no further trial.
    Experiment,
}

pub struct Explorer<'a> {
    pub runner: Runner<'a>,
    laboratory: Laboratory<'a>,
    planner: Planner,
    likely: Vec<i64>,
    steering: Steering,
    experiments: Experiments,
    unseen: Unseen,
    ready: VecDeque<(Trial, Purpose)>,
    replays: Vec<&'a Environment<Place>>,
    follow_ups: Vec<(Proposal, Purpose)>,
    pending_experiments: VecDeque<Proposal>,
    bases: Vec<Trial>,
    /// The lock operations and store-exclusives that have been made to fail, by site, and by the number of the thread that they start.
    refused: HashSet<(u32, usize)>,
    planned: usize,
    /// How many random environments to plan in all.
    pub wanted: usize,
    batch: usize,
    has_begun_experiments: bool,
}

impl<'a> Explorer<'a> {
    /// Makes the first trial: the program as it is written.
    pub fn new(mut runner: Runner<'a>, laboratory: Laboratory<'a>) -> Result<Self> {
        let options = runner.options;
        let probes = (options.environments - 1) * if options.is_trusted { PROBES_IF_GENERATED } else { PROBES };
        runner.records_comparisons = probes > 0;
        options.status.set(format!("`{}`: running it as it is written", runner.build.functions()[runner.entry].name));
        let first = runner.trial(Environment::default())?;
        let (length, Run { end, instructions, .. }) = (first.actions().len(), &first.reference.run);
        let is_over_budget = matches!(end, End::TooManyActions | End::TooManyInstructions);
        // A random value may make a loop endless, so other environments get a budget in proportion to the first.
        let scale = |own: u64, least: u64, most: u64| most.min(least + if is_over_budget { 0 } else { 8 * own });
        runner.limits = Limits {
            actions: scale(length as u64, 50_000, options.max_actions.into()) as u32,
            instructions: scale(*instructions, 1_000_000, runner.limits.instructions),
        };
        let mut planner = Planner::new(&runner, laboratory.source.language);
        planner.needs_initialiser = !first.is_comparable();
        Ok(Self {
            likely: planner.values.likely(),
            replays: options.replay.iter().rev().collect(),
            batch: if length > LONG_RUN && !is_over_budget { 1 } else { BATCH },
            steering: Steering::new(probes, laboratory.source.language),
            experiments: Experiments::default(),
            unseen: Unseen::default(),
            ready: VecDeque::from([(first, Purpose::AsWritten)]),
            follow_ups: Vec::new(),
            pending_experiments: VecDeque::new(),
            bases: Vec::new(),
            refused: HashSet::new(),
            planned: 1,
            wanted: options.environments,
            has_begun_experiments: false,
            runner,
            laboratory,
            planner,
        })
    }

    pub fn next_trial(&mut self) -> Result<Option<(Trial, Purpose)>> {
        while self.ready.is_empty() {
            if let Some(named) = self.replays.pop() {
                let environment = self.runner.resolve(named)?;
                return Ok(Some((self.runner.trial(environment)?, Purpose::Chosen)));
            }
            let Some(next) = self.next_proposals()? else { return Ok(None) };
            let (proposals, purposes): (Vec<_>, Vec<_>) = next.into_iter().unzip();
            self.ready.extend(self.runner.trials(proposals)?.into_iter().zip(purposes));
        }
        Ok(self.ready.pop_front())
    }

    fn next_proposals(&mut self) -> Result<Option<Vec<(Proposal, Purpose)>>> {
        if !self.has_begun_experiments {
            if !self.follow_ups.is_empty() && self.runner.has_fuel() {
                return Ok(Some(self.follow_ups.split_off(self.follow_ups.len().saturating_sub(self.batch))));
            }
            // Chance finds most paths for less, so steering waits for it.
            if self.planned < self.wanted && (self.batch > 1 || self.runner.has_fuel()) {
                return Ok(Some(self.plan().into_iter().map(|proposal| (proposal, Purpose::Chosen)).collect()));
            }
            if let Some(proposal) = self.steering.next(&mut self.runner)? {
                return Ok(Some(vec![(proposal, Purpose::Steered)]));
            }
            (self.has_begun_experiments, self.runner.records_comparisons) = (true, false);
            self.runner.refuel();
        }
        if self.pending_experiments.is_empty() || !self.runner.has_fuel() {
            return Ok(None);
        }
        let proposals = self.pending_experiments.drain(..self.pending_experiments.len().min(self.batch));
        Ok(Some(proposals.map(|proposal| (proposal, Purpose::Experiment)).collect()))
    }

    /// The first half try other initial values, which finds the paths; the rest add interference on those paths.
    fn plan(&mut self) -> Vec<Proposal> {
        let numbers = self.planned..(self.planned / self.batch * self.batch + self.batch).min(self.wanted);
        self.planned = numbers.end;
        let (layout, sharing) = (self.runner.layout(), &self.runner.sharing);
        let mut proposals = Vec::new();
        for number in numbers {
            let interferes = number % 16 >= 8.min(self.runner.options.environments.div_ceil(2));
            let base = if interferes { self.planner.pick(&self.bases) } else { None };
            let interfering =
                base.and_then(|base| Some(base.propose(self.planner.interfering(layout, sharing, base)?)));
            proposals.push(interfering.unwrap_or_else(|| Proposal::undisturbed(self.planner.fresh(&self.runner))));
        }
        proposals.retain(|proposal| self.batch > 1 || !proposal.environment.is_empty());
        proposals
    }

    /// Learns from a trial that has been judged. Only one that `is_sound` is a basis for others: after a failure, or
    /// where the program is undefined, nothing more can be told from that path.
    pub fn follow_up(&mut self, trial: Trial, purpose: Purpose, is_sound: bool) -> Result<()> {
        self.planner.learn(self.runner.layout(), &trial);
        self.unseen.observe(&trial);
        if purpose == Purpose::Experiment {
            return Ok(());
        }
        if self.steering.is_active() {
            self.steering.observe(&self.runner, &trial);
        }
        if !is_sound || !trial.has_whole_cast() {
            return Ok(());
        }
        if trial.waits() {
            self.refuse_each(&trial);
            return self.unblock(&trial, if let Purpose::Unblocked(ended) = purpose { ended + 1 } else { 0 });
        }
        let designed = self.experiments.design(&self.runner, &self.likely, &trial);
        let proposals = designed.into_iter().map(|environment| trial.propose(environment));
        self.pending_experiments.extend(proposals.filter(|it| it.environment != trial.environment));
        if self.runner.options.environments == 1 || !trial.actions().iter().any(Action::is_sync) {
            return Ok(());
        }
        self.refuse_each(&trial);
        // A long run is not kept, and a steered path may never be picked.
        let is_long = trial.actions().len() > LONG_RUN;
        if purpose == Purpose::Steered || (is_long && !trial.has_interference()) {
            let environment = self.planner.interfering(self.runner.layout(), &self.runner.sharing, &trial);
            self.follow_ups.extend(environment.map(|it| (trial.propose(it), Purpose::Chosen)));
        } else if self.bases.len() < BASES && !is_long {
            self.bases.push(trial);
        }
        Ok(())
    }

    /// Makes each operation that can fail do so once. One call may start many different threads.
    fn refuse_each(&mut self, trial: &Trial) {
        let mut threads = 0;
        for point in points(trial.actions()) {
            if let Some(interruption) = exclusives::interruption(trial, &point)
                && self.refused.insert((point.action.site, 0))
            {
                self.follow_ups.push((trial.propose(with(&trial.environment, interruption)), Purpose::Steered));
            }
            if !point.action.is_fallible() {
                continue;
            }
            let starts_thread = point.action.op == Op::Unlock;
            threads += usize::from(starts_thread);
            if self.refused.insert((point.action.site, if starts_thread { threads.min(THREADS) } else { 0 })) {
                let refusal = Change { moment: point.before(), effect: Effect::Refuse };
                self.follow_ups.push((trial.propose(with(&trial.environment, refusal)), Purpose::Steered));
            }
        }
    }

    /// Plays the thread that the reference waits for.
    fn unblock(&mut self, stuck: &Trial, ended: usize) -> Result<()> {
        let sites = |run: &Run| run.trace.actions().iter().map(|action| action.site).collect::<HashSet<_>>();
        let known = sites(&stuck.reference.run);
        let build = self.runner.optimised.clone();
        let callable = (0..build.functions().len()).filter(|&at| build.has_function(at) && !build.is_weak_function(at));
        let names = callable.map(|at| build.functions()[at].name.as_str());
        let wakers: Vec<_> = names.filter(|&name| name != "main").take(WAKERS).collect();
        for environment in self.planner.unblocking(self.runner.layout(), &self.runner.sharing, stuck, &wakers) {
            if ended == WAITS || !self.runner.has_fuel() {
                break;
            }
            let next = self.runner.run_reference([environment.clone()])?.remove(0).run;
            let is_further =
                |action: &Action| action.op != Op::Foreign && !known.contains(&action.site) && action.is_sync();
            if next.end == End::Returned || (next.end == End::Spins && next.trace.actions().iter().any(is_further)) {
                self.follow_ups.push((stuck.propose(environment), Purpose::Unblocked(ended)));
                break;
            }
        }
        Ok(())
    }

    /// Lends out what it takes to collect evidence, on fuel of its own.
    pub fn with_tools<T>(&mut self, task: impl FnOnce(&mut Tools<'_, 'a>) -> T) -> T {
        let Self { runner, laboratory, likely, .. } = self;
        runner.aside(|runner| task(&mut Tools { runner, laboratory, likely }))
    }

    /// What the derivations took for irrelevant, and whether every experiment on that was made.
    pub fn assumptions(&self) -> (&[Doubt], bool) {
        (&self.experiments.doubts, self.pending_experiments.is_empty())
    }

    pub fn scope(&self) -> EntryScope {
        self.unseen.scope(&self.runner)
    }

    /// One trial of the sort that is chosen at random, with interference if the function allows any.
    pub fn sample(runner: &mut Runner, language: Language) -> Result<Trial> {
        let mut planner = Planner::new(runner, language);
        let base = runner.trial(planner.fresh(runner))?;
        planner
            .interfering(runner.layout(), &runner.sharing, &base)
            .map_or(Ok(base), |environment| runner.trial(environment))
    }
}
