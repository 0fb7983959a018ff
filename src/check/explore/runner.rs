//! Runs both builds of one entry point, and lists how they differ.

use super::probes::Probes;
use super::sharing::Sharing;
use super::trial::{Proposal, Trial};
use super::waits;
use crate::check::decide::{Difference, Reach};
use crate::check::options::{Options, OutOfTime};
use crate::check::resolve::resolve;
use crate::check::surveys::Surveys;
use anyhow::Result;
use cmmfuzz_matcher::{Derivation, Rules, derive};
use cmmfuzz_model::{Action, Address, Effect, Environment, Layout, Moment, NOWHERE, Place, Volatility};
use cmmfuzz_tracer::{
    Backend, Blocks, Build, End, Job, Limits, Publications, Recording, Request, Survey, Tracer, ValueType,
};
use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;

/// The instructions that one task may spend on runs beyond those that were asked for.
const FUEL: u64 = 400_000_000;
/// What a run costs besides its instructions, so that fuel also bounds the number of short runs.
const RUN_COST: u64 = 200_000;
const STEP_COST: u64 = 500;

/// Everything needed to try one entry point in any environment.
pub struct Runner<'a> {
    reference: &'a mut Tracer,
    subject: &'a mut Tracer,
    pub options: &'a Options,
    pub entry: usize,
    pub survey: Rc<Survey>,
    pub sharing: Sharing,
    /// The reference build, which names things, and the optimised one.
    pub build: Arc<Build>,
    pub optimised: Arc<Build>,
    pub blocks: Blocks,
    /// What the first reference run published, for optimised runs that have no reference run of their own.
    usually_published: Option<Publications>,
    pub limits: Limits,
    pub backend: Backend,
    pub records_comparisons: bool,
    /// How many moments of interference had no counterpart in the optimised run.
    pub without_landing: u64,
    fuel: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Side {
    Reference,
    Optimised,
}

impl<'a> Runner<'a> {
    pub fn new(
        [reference, subject]: [&'a mut Tracer; 2],
        surveys: &Surveys,
        probes: &mut Probes,
        entry: usize,
        options: &'a Options,
    ) -> Result<Self> {
        if let Some(hardware) = options.hardware {
            hardware.require_to_run(subject.build().hardware()).map_err(anyhow::Error::msg)?;
        }
        for tracer in [&mut *reference, &mut *subject] {
            tracer.set_deadline(options.timeout.map(|timeout| timeout.deadline));
            tracer.set_confined(options.is_confined);
        }
        Ok(Self {
            sharing: Sharing::discover([&mut *reference, &mut *subject], surveys, probes, entry, options.backend)?,
            survey: surveys.of(entry),
            build: Arc::clone(reference.build()),
            optimised: Arc::clone(subject.build()),
            blocks: Blocks::new(reference.build(), entry),
            usually_published: None,
            limits: Limits::for_actions(options.max_actions),
            backend: options.backend,
            records_comparisons: false,
            without_landing: 0,
            fuel: FUEL,
            reference,
            subject,
            options,
            entry,
        })
    }

    /// It grows with any run of the reference.
    pub fn layout(&self) -> &Arc<Layout> {
        self.blocks.layout()
    }

    /// One more load of an atomic or volatile object is innocent only if it could be a plain one, made early.
    pub fn may_load_plainly(&self, address: Address) -> bool {
        let object = self.layout().object_index(address);
        self.blocks.storage(object).is_some() || self.survey.may_access_plainly(object)
    }

    pub fn is_only_atomic(&self, address: Address) -> bool {
        self.layout().cell_at(address).qualifiers.atomic || !self.may_load_plainly(address)
    }

    /// Whether the optimised build has the object in its declared form.
    pub fn has_object(&self, object: usize) -> bool {
        self.blocks.storage(object).is_some() || self.optimised.has_object(object)
    }

    pub fn has_parameters(&self) -> bool {
        !self.build.functions()[self.entry].parameters.is_empty()
    }

    pub fn has_fuel(&self) -> bool {
        self.fuel > 0
    }

    pub fn refuel(&mut self) {
        self.fuel = FUEL;
    }

    /// Does a task on fuel of its own, and without recording comparisons.
    pub fn aside<T>(&mut self, task: impl FnOnce(&mut Self) -> T) -> T {
        let before = (self.fuel, self.records_comparisons, self.without_landing);
        (self.fuel, self.records_comparisons) = (FUEL, false);
        let result = task(self);
        (self.fuel, self.records_comparisons, self.without_landing) = before;
        result
    }

    pub fn job(&self, environment: Environment) -> Job {
        // A function that is called with made-up arguments often crashes, and needs no second opinion on that.
        let (shared_statics, is_probe) = (self.sharing.traced_statics(), self.options.is_confined);
        Job { environment, shared_statics, is_probe, ..Job::new(self.entry, self.limits) }
    }

    fn request(&self, job: Job, landings: Option<Vec<Moment>>) -> Request {
        let mut request = Request::new(job);
        (request.landings, request.records_comparisons) = (landings, self.records_comparisons);
        request.records_dependencies = self.options.model.keeps_dependencies();
        request
    }

    fn record(&mut self, side: Side, requests: &[Request]) -> Result<Vec<Recording>> {
        let tracer = if side == Side::Reference { &mut self.reference } else { &mut self.subject };
        let recordings = tracer.record_with(&mut self.blocks, self.backend, requests)?;
        if recordings.iter().any(|it| it.run.end == End::OutOfTime) {
            return Err(OutOfTime.into());
        }
        let each = if self.backend == Backend::Ptrace { STEP_COST } else { 1 };
        self.fuel =
            self.fuel.saturating_sub(recordings.iter().map(|it| RUN_COST / 2 + each * it.run.instructions).sum());
        Ok(recordings)
    }

    pub fn run_reference(&mut self, environments: impl IntoIterator<Item = Environment>) -> Result<Vec<Recording>> {
        let requests: Vec<_> = environments.into_iter().map(|it| self.request(self.job(it), None)).collect();
        let recordings = self.record(Side::Reference, &requests)?;
        if self.usually_published.is_none() {
            self.usually_published = recordings.first().map(|first| first.published.clone());
        }
        Ok(recordings)
    }

    /// The part of an environment that fits this program.
    pub fn resolve(&mut self, named: &Environment<Place>) -> Result<Environment> {
        resolve(named, self, |runner| runner.layout(), |runner, it| runner.run_reference([it]).map(drop))
    }

    /// The trial that `environment` would have if the optimised build were not run.
    pub fn reference_only(&mut self, environment: Environment) -> Result<Trial> {
        let reference = self.run_reference([environment.clone()])?.remove(0);
        let landings = environment.changes.iter().map(|change| change.moment).collect();
        Ok(begin(Proposal { environment, landings }, reference))
    }

    /// Runs one build alone, to see which way its comparisons go.
    pub fn probe(&mut self, side: Side, proposals: &[Proposal]) -> Result<Vec<Recording>> {
        let request = |it: &Proposal| {
            let mut request =
                self.request(self.job(it.environment.clone()), (side == Side::Optimised).then(|| it.landings.clone()));
            (request.awaited, request.records_dependencies) =
                (self.usually_published.clone().unwrap_or_default(), false);
            request
        };
        let requests: Vec<_> = proposals.iter().map(request).collect();
        self.record(side, &requests)
    }

    /// One trial for each proposal, with its landings taken on trust. They go to each tracer together, which saves
    /// round trips.
    pub fn run_pairs(&mut self, proposals: Vec<Proposal>) -> Result<Vec<Trial>> {
        let trials = self.run_as_proposed(proposals)?;
        trials.into_iter().map(|trial| self.with_either_outcome(trial)).collect()
    }

    pub(super) fn run_as_proposed(&mut self, proposals: Vec<Proposal>) -> Result<Vec<Trial>> {
        let references = self.run_reference(proposals.iter().map(|it| it.environment.clone()))?;
        let mut trials: Vec<Trial> = proposals.into_iter().zip(references).map(|(it, run)| begin(it, run)).collect();
        let requests: Vec<_> = trials.iter().filter(|it| it.is_comparable()).map(|it| self.counterpart(it)).collect();
        let optimised = self.record(Side::Optimised, &requests)?;
        let mut has_escape = false;
        for recording in &optimised {
            has_escape |= self.sharing.note_escapes(self.blocks.layout(), &recording.run.trace);
        }
        if has_escape {
            // Both builds must have traced the same statics.
            return self.run_as_proposed(trials.iter().map(Trial::proposal).collect());
        }
        for (trial, optimised) in trials.iter_mut().filter(|it| it.is_comparable()).zip(optimised) {
            self.compare(trial, optimised);
            self.settle_dependencies(trial)?;
            log::trace!("{:?} lands at {:?}: {:?}", trial.environment, trial.landings, trial.differences);
        }
        Ok(trials)
    }

    pub fn run_pair(&mut self, proposal: Proposal) -> Result<Trial> {
        Ok(self.run_pairs(vec![proposal])?.remove(0))
    }

    /// Matches the trial again with the optimised run's dependencies, if its derivation lacks them and they can be had.
    pub fn add_dependencies(&mut self, trial: &mut Trial) -> Result<()> {
        let has_tried = self.options.model.keeps_dependencies();
        if has_tried || !trial.derivation.as_ref().is_some_and(Derivation::lacks_dependencies) {
            return Ok(());
        }
        if let Some(followed) = self.follow(trial)? {
            self.compare(trial, followed);
        }
        Ok(())
    }

    /// The optimised run again with its dependencies, if they can be had.
    fn follow(&mut self, trial: &Trial) -> Result<Option<Recording>> {
        let mut request = self.counterpart(trial);
        request.records_dependencies = true;
        let followed = self.record(Side::Optimised, &[request])?.remove(0);
        let ends_alike = trial.optimised.as_ref().is_some_and(|it| it.run.end == followed.run.end);
        Ok((ends_alike && followed.run.trace.dependencies().is_some()).then_some(followed))
    }

    /// Whether anything may depend on the optimised run's load with this index.
    pub fn may_use(&mut self, trial: &Trial, load: u32) -> Result<bool> {
        let Some(followed) = self.follow(trial)? else { return Ok(true) };
        // Matching hides the same actions as before, so that the index holds.
        let mut again = self.reference_only(trial.environment.clone())?;
        self.compare(&mut again, followed);
        let dependencies = again.traces().and_then(|(_, optimised)| optimised.dependencies());
        Ok(dependencies.is_none_or(|all| all.iter().any(|it| it.from == load)))
    }

    pub fn counterpart(&self, trial: &Trial) -> Request {
        // Optimised code may well do more than the reference, but not this much more.
        // A wide access counts by its cells, and may be done a byte at a time.
        let bytes = (trial.reference.run.trace.value_bytes() as u32).saturating_mul(2);
        let actions = (trial.actions().len() as u32).saturating_mul(64).max(bytes).saturating_add(100_000);
        let slack = if trial.waits() { 100_000 } else { 1_000_000 };
        let limits = Limits {
            actions: actions.min(self.options.max_actions),
            instructions: 20 * trial.reference.run.instructions + slack,
        };
        let mut request =
            self.request(Job { limits, ..self.job(trial.environment.clone()) }, Some(trial.landings.clone()));
        request.last_thread_operation = trial.reference.untraced.after_thread_operation;
        request.awaited = trial.reference.published.clone();
        request
    }

    fn compare(&self, trial: &mut Trial, mut optimised: Recording) {
        if self.sharing.has_statics {
            self.hide_private(&mut trial.reference, &mut optimised);
        }
        self.hide_unmatched(&mut trial.reference, &mut optimised);
        let (mut rules, reference) = (Rules::new(self.options.model), &mut trial.reference.run);
        (rules.is_unfinished, rules.hardware) = (reference.end == End::Spins, self.options.hardware);
        let is_cut_off = matches!(optimised.run.end, End::Crashed(_) | End::Unsupported(_));
        let mut difference = None;
        if rules.is_unfinished && !is_cut_off {
            let Some(awaited) = waits::cut_short(reference) else { return };
            if self.sharing.reach(self.layout(), reference.trace.actions()[awaited].address) < Reach::Unproven {
                return;
            }
            difference = waits::abandoned(reference, awaited, &optimised.run).map(Difference::Broken);
        } else if optimised.run.end != End::Returned {
            difference = Some(Difference::Ended(optimised.run.end.clone()));
        }
        if let Some(difference) = difference {
            (trial.optimised, trial.differences) = (Some(optimised), vec![difference]);
            return;
        }

        let derivation = derive(self.layout(), &reference.trace, &optimised.run.trace, rules);
        let mut differences: Vec<_> = derivation.outcome.violations.iter().copied().map(Difference::Broken).collect();
        let mut others: Vec<_> =
            derivation.outcome.unless_speculated.iter().copied().map(Difference::ExtraLoad).collect();
        others.dedup_by_key(|difference| difference.address());
        let mut observations = reference.observations.iter().zip(&optimised.run.observations);
        others.extend(observations.find(|(a, b)| !a.agrees_with(b)).map(|(seen, _)| Difference::Observed(seen.change)));
        let gives_pointer = matches!(self.build.functions()[self.entry].result, ValueType::Pointer { .. });
        if reference.result != optimised.run.result && !gives_pointer {
            others.push(Difference::Result);
        }
        let harmful = differences.partition_point(|it| !it.is_harmless());
        differences.splice(harmful..harmful, others);
        (trial.optimised, trial.derivation, trial.differences) = (Some(optimised), Some(derivation), differences);
    }

    /// Leaves out the blocks that the optimised run never published. Either no other thread could have reached them, or
    /// the pointer that should have led to them is a difference of its own.
    fn hide_unmatched(&self, reference: &mut Recording, optimised: &mut Recording) {
        let mut unmatched: HashSet<usize> = reference.published.objects().collect();
        optimised.published.objects().for_each(|object| _ = unmatched.remove(&object));
        if !unmatched.is_empty() {
            log::debug!("the optimised run did not publish the objects {unmatched:?}");
            optimised.untraced.published += unmatched.len() as u64;
            retain(reference, |it| {
                it.address == NOWHERE || !unmatched.contains(&self.layout().object_index(it.address))
            });
        }
    }

    fn hide_private(&self, reference: &mut Recording, optimised: &mut Recording) {
        let layout = self.layout();
        let volatile = reference.run.trace.actions().iter().filter(|action| action.volatility != Volatility::None);
        let mut volatile: Vec<usize> = volatile.map(|action| layout.object_index(action.address)).collect();
        volatile.sort_unstable();
        volatile.dedup();
        volatile.retain(|&object| self.has_object(object));
        for (recording, least) in [(reference, Reach::Transformed), (optimised, Reach::Unproven)] {
            retain(recording, |action| {
                action.size == 0
                    || self.sharing.reach(layout, action.address) >= least
                    || volatile.binary_search(&layout.object_index(action.address)).is_ok()
            });
        }
    }
}

/// Drops actions, and keeps the comparisons in their places among the rest.
fn retain(recording: &mut Recording, is_kept: impl Fn(&Action) -> bool) {
    recording.comparisons.sort_by_key(|comparison| comparison.actions_before);
    let (mut comparisons, mut seen, mut kept) = (recording.comparisons.iter_mut().peekable(), 0, 0);
    recording.run.trace.retain(|action| {
        while let Some(comparison) = comparisons.next_if(|comparison| comparison.actions_before <= seen) {
            comparison.actions_before = kept;
        }
        let keeps = is_kept(action);
        (seen, kept) = (seen + 1, kept + u32::from(keeps));
        keeps
    });
    comparisons.for_each(|comparison| comparison.actions_before = kept);
}

/// A trial that has only its reference run, less the changes which that run left out.
fn begin(proposal: Proposal, mut reference: Recording) -> Trial {
    let Proposal { mut environment, landings } = proposal;
    let run = &mut reference.run;
    let is_kept = |at: usize| {
        run.applied.get(at) == Some(&true)
            || (run.end == End::Spins && environment.changes[at].moment == Moment::Return)
    };
    let kept: Vec<usize> = (0..environment.changes.len()).filter(|&at| is_kept(at)).collect();
    // The reference must never see the junk that a `Restore` was to take back.
    let is_written = |cell| {
        kept.iter().any(|&at| matches!(environment.changes[at].effect, Effect::Write { cell: it, .. } if it == cell))
    };
    let leaves_junk =
        |at: usize| matches!(environment.changes[at].effect, Effect::Restore { cell } if is_written(cell));
    if (0..environment.changes.len()).any(|at| !kept.contains(&at) && leaves_junk(at)) {
        run.end = End::Unsupported("an environment that leaves a made-up pointer or enum".into());
    }
    for observation in &mut run.observations {
        observation.change = kept.partition_point(|&at| at < observation.change as usize) as u32;
    }
    environment.changes = kept.iter().map(|&at| environment.changes[at].clone()).collect();
    let landings = kept.iter().map(|&at| landings[at]).collect();
    Trial { environment, landings, reference, optimised: None, derivation: None, differences: Vec::new() }
}
