//! Runs both builds in one environment, and says whether they differ.

use super::sharing::{Reach, Sharing};
use super::{Options, Reference, Subject};
use anyhow::Result;
use cmmfuzz_matcher::{Fault, Outcome, Violation};
use cmmfuzz_model::{Action, Address, Environment, Layout, Moment, Op, Volatility};
use cmmfuzz_tracer::{Backend, Build, End, Job, Limits, Run, ValueType};
use std::sync::Arc;

/// The instructions that one entry point may spend on runs beyond those it was asked for.
const FUEL: u64 = 400_000_000;
/// What a run costs besides its instructions, so that fuel also bounds the number of short runs.
const RUN_COST: u64 = 200_000;
/// How far back from the end of a waiting run its awaited object is looked for.
const WAIT_LENGTH: usize = 8;
const STEP_COST: u64 = 500;

/// Everything needed to try one entry point in any environment.
pub struct Bench<'a, 'source> {
    pub reference: &'a mut Reference<'source>,
    pub subject: &'a mut Subject,
    pub options: &'a Options,
    pub entry: usize,
    pub sharing: Sharing,
    /// The reference build, which names things.
    pub build: Arc<Build>,
    pub limits: Limits,
    pub backend: Backend,
    fuel: u64,
}

/// One way in which the optimised run departs from the reference.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Difference {
    Broken(Violation),
    /// The other thread's call, by index among the changes, gave another result.
    Observed(u32),
    /// The function gave another result.
    Result,
    /// The optimised build crashed or never finished.
    Ended(End),
}

pub struct Trial {
    /// Holds only the changes that happened, unless the reference did not finish.
    pub environment: Environment,
    pub reference: Run,
    /// `None` if there is nothing to compare it with.
    pub optimised: Option<Run>,
    /// `None` if either did not.
    pub outcome: Option<Outcome>,
    pub differences: Vec<Difference>,
}

impl Difference {
    pub fn is_harmless(&self) -> bool {
        matches!(self, Self::Broken(violation) if violation.fault.is_harmless())
    }

    /// Whether both are the same thing happening to the same object, perhaps in different runs.
    pub fn resembles(&self, other: &Self, layout: &Layout) -> bool {
        let object = |violation: &Violation| {
            (violation.address != cmmfuzz_model::NOWHERE).then(|| layout.object_index(violation.address))
        };
        match (self, other) {
            (Self::Broken(a), Self::Broken(b)) => a.fault == b.fault && object(a) == object(b),
            (a, b) => std::mem::discriminant(a) == std::mem::discriminant(b),
        }
    }
}

impl Trial {
    /// Whether the other thread may have acted at different points of the two runs.
    pub fn is_out_of_step(&self) -> bool {
        self.optimised.as_ref().is_some_and(|run| run.out_of_step) || self.may_lag()
    }

    /// An RMW that changes nothing may be a bare barrier, and the next operation on its object is then taken for it. The
    /// count of operations need not give that away, since a late write can open a path with one more.
    pub fn may_lag(&self) -> bool {
        let is_cue = |address: Address| {
            self.environment.changes.iter().any(|change| {
                matches!(change.moment, Moment::Before { object, .. } | Moment::After { object, .. } if object == address)
            })
        };
        self.actions().iter().any(|it| self.reference.trace.is_idle_rmw(it) && is_cue(it.address))
            && self.optimised.iter().flat_map(|run| run.trace.actions()).any(|it| it.op == Op::Barrier)
    }

    pub fn difference_like(&self, wanted: &Difference, layout: &Layout) -> Option<&Difference> {
        self.differences.iter().find(|found| found.resembles(wanted, layout))
    }

    /// Whether the other thread acts while this one runs.
    pub fn has_interference(&self) -> bool {
        self.environment.changes.iter().any(|change| !matches!(change.moment, Moment::Entry | Moment::Return))
    }

    pub fn actions(&self) -> &[Action] {
        self.reference.trace.actions()
    }
}

fn is_comparable(reference: &Run) -> bool {
    matches!(reference.end, End::Returned | End::Spins)
}

fn keep_applied(environment: &mut Environment, applied: &[bool]) {
    let mut applied = applied.iter();
    environment.changes.retain(|_| applied.next() == Some(&true));
}

impl<'a, 'source> Bench<'a, 'source> {
    pub fn new(
        reference: &'a mut Reference<'source>,
        subject: &'a mut Subject,
        entry: usize,
        options: &'a Options,
    ) -> Result<Self> {
        let sharing = Sharing::discover(reference, subject, entry, options.backend)?;
        let (build, limits) = (Arc::clone(reference.tracer.build()), Limits::for_actions(options.max_actions));
        Ok(Self { reference, subject, options, entry, sharing, build, limits, backend: options.backend, fuel: FUEL })
    }

    pub fn layout(&self) -> &Layout {
        self.build.layout()
    }

    /// Whether every load of the cell must be an atomic one. Otherwise a spare load may be a plain one, speculated from
    /// another path.
    pub fn is_only_atomic(&self, address: Address) -> bool {
        self.layout().cell_at(address).qualifiers.atomic || !self.may_access_plainly(address)
    }

    fn may_access_plainly(&self, address: Address) -> bool {
        self.reference.survey(self.entry).may_access_plainly(self.layout().object_index(address))
    }

    pub fn has_fuel(&self) -> bool {
        self.fuel > 0
    }

    pub fn refuel(&mut self) {
        self.fuel = FUEL;
    }

    pub fn job(&self, environment: Environment) -> Job {
        Job { environment, shared_statics: self.sharing.traced_statics(), ..Job::new(self.entry, self.limits) }
    }

    pub fn run_reference(&mut self, jobs: &[Job]) -> Result<Vec<Run>> {
        let runs = self.reference.tracer.run(self.backend, jobs)?;
        let each = if self.backend == Backend::Ptrace { STEP_COST } else { 1 };
        self.fuel = self.fuel.saturating_sub(runs.iter().map(|run| RUN_COST + each * run.instructions).sum());
        Ok(runs)
    }

    pub fn trial(&mut self, environment: Environment) -> Result<Trial> {
        Ok(self.trials(vec![environment])?.remove(0))
    }

    /// One trial for each environment. They go to each tracer together, which saves round trips.
    pub fn trials(&mut self, environments: Vec<Environment>) -> Result<Vec<Trial>> {
        let mut jobs: Vec<Job> = environments.into_iter().map(|environment| self.job(environment)).collect();
        let mut references = self.run_reference(&jobs)?;
        for (job, run) in jobs.iter_mut().zip(&mut references).filter(|(_, run)| is_comparable(run)) {
            // Optimised code may well do more than the reference, but not this much more.
            let actions = (run.trace.actions().len() as u32)
                .saturating_mul(64)
                .saturating_add(100_000)
                .min(self.options.max_actions);
            job.limits = Limits {
                actions,
                instructions: 20 * run.instructions + if run.end == End::Spins { 0 } else { 1_000_000 },
            };
            job.script = Some(std::mem::take(&mut run.script));
        }
        let (finished, unfinished): (Vec<Job>, Vec<Job>) = jobs.into_iter().partition(|job| job.script.is_some());
        let optimised = self.subject.tracer.run(self.backend, &finished)?;
        let target = Arc::clone(self.subject.tracer.build());
        let has_escape = self.sharing.has_statics
            && optimised.iter().fold(false, |any, run| self.sharing.note_escapes(&target, &run.trace) | any);

        let (mut finished, mut unfinished) = (finished.into_iter().zip(optimised), unfinished.into_iter());
        let mut trials = Vec::with_capacity(references.len());
        for reference in references {
            let Some((Job { mut environment, .. }, optimised)) =
                is_comparable(&reference).then(|| finished.next()).flatten()
            else {
                let environment = unfinished.next().map(|job| job.environment).unwrap_or_default();
                trials.push(Trial { environment, reference, optimised: None, outcome: None, differences: Vec::new() });
                continue;
            };
            // Both builds must have had the same environment, and have traced the same statics.
            let is_undelivered =
                optimised.applied != reference.applied && optimised.applied.len() == reference.applied.len();
            if reference.end == End::Spins && !has_escape {
                let differences =
                    Vec::from_iter(self.abandoned_wait(&reference, &optimised).filter(|_| !is_undelivered));
                let optimised = (!differences.is_empty()).then_some(optimised);
                trials.push(Trial { environment, reference, optimised, outcome: None, differences });
            } else if is_undelivered || has_escape {
                keep_applied(&mut environment, &optimised.applied);
                trials.push(self.trial(environment)?);
            } else {
                trials.push(self.judge(environment, reference, optimised));
            }
        }
        Ok(trials)
    }

    /// A thread that waits on an atomic or volatile object has to keep reading it, or it never sees the write.
    fn abandoned_wait(&self, reference: &Run, optimised: &Run) -> Option<Difference> {
        let actions = reference.trace.actions();
        let (index, awaited) = actions.iter().enumerate().rev().take(WAIT_LENGTH).find(|(_, it)| {
            let must_stay = it.is_atomic_access() || it.volatility == Volatility::Exact;
            it.reads() && must_stay && self.sharing.reach(self.layout(), it.address) >= Reach::ThroughFunctions
        })?;
        let reads = |run: &Run| run.trace.actions().iter().filter(|it| it.reads() && it.overlaps(awaited)).count();
        let is_abandoned = matches!(optimised.end, End::Returned | End::TooManyInstructions)
            && 4 * reads(optimised) < reads(reference);
        let fault = if awaited.is_sync() { Fault::LostAtomic } else { Fault::LostVolatile };
        is_abandoned.then(|| Difference::Broken(Violation::new(fault, awaited.address, Some(index as u32), None)))
    }

    fn judge(&self, mut environment: Environment, mut reference: Run, mut optimised: Run) -> Trial {
        keep_applied(&mut environment, &reference.applied);
        if optimised.end != End::Returned {
            let differences = vec![Difference::Ended(optimised.end.clone())];
            return Trial { environment, reference, optimised: Some(optimised), outcome: None, differences };
        }
        if self.sharing.has_statics {
            self.hide_private(&mut reference, &mut optimised);
        }
        let outcome = cmmfuzz_matcher::compare(self.layout(), &reference.trace, &optimised.trace, self.options.model);
        let mut differences: Vec<_> = outcome
            .violations
            .iter()
            .filter(|it| self.is_observable(it, &reference, &optimised))
            .map(|it| Difference::Broken(*it))
            .collect();
        let is_certain = |it: &&Violation| !self.may_access_plainly(it.address);
        differences.extend(outcome.unless_speculated.iter().find(is_certain).map(|it| Difference::Broken(*it)));
        if let Some((seen, _)) =
            reference.observations.iter().zip(&optimised.observations).find(|(a, b)| !a.agrees_with(b))
        {
            let change = reference.applied[..seen.change as usize].iter().filter(|applied| **applied).count();
            differences
                .insert(differences.partition_point(|it| !it.is_harmless()), Difference::Observed(change as u32));
        }
        let gives_pointer = matches!(self.build.functions()[self.entry].result, ValueType::Pointer { .. });
        differences.extend((reference.result != optimised.result && !gives_pointer).then_some(Difference::Result));
        Trial { environment, reference, optimised: Some(optimised), outcome: Some(outcome), differences }
    }

    fn hide_private(&self, reference: &mut Run, optimised: &mut Run) {
        let (layout, target) = (self.layout(), self.subject.tracer.build());
        let volatile = reference.trace.actions().iter().filter(|action| action.volatility != Volatility::None);
        let mut volatile: Vec<usize> = volatile
            .map(|action| layout.object_index(action.address))
            .filter(|&object| target.has_object(object))
            .collect();
        volatile.sort_unstable();
        volatile.dedup();
        let is_kept = |action: &Action, least: Reach| {
            action.size == 0
                || self.sharing.reach(layout, action.address) >= least
                || volatile.binary_search(&layout.object_index(action.address)).is_ok()
        };
        reference.trace.retain(|action| is_kept(action, Reach::Transformed));
        optimised.trace.retain(|action| is_kept(action, Reach::ThroughFunctions));
    }

    /// Whether the violation counts as it stands. What a static holds is for the file's own functions to tell.
    fn is_observable(&self, violation: &Violation, reference: &Run, optimised: &Run) -> bool {
        let is_sync =
            |index: Option<u32>, run: &Run| index.is_some_and(|index| run.trace.actions()[index as usize].is_sync());
        let is_about_sync = is_sync(violation.reference, reference) || is_sync(violation.optimised, optimised);
        let is_volatile =
            matches!(violation.fault, Fault::LostVolatile | Fault::InventedVolatile | Fault::LooseVolatile);
        match self.sharing.reach(self.layout(), violation.address) {
            Reach::Direct | Reach::Escaped => true,
            Reach::ThroughFunctions if self.sharing.is_copied_out(violation.address) => true,
            Reach::ThroughFunctions => {
                !matches!(violation.fault, Fault::LostStore | Fault::WrongValue) || is_about_sync
            }
            _ if is_volatile => self.subject.tracer.build().has_object(self.layout().object_index(violation.address)),
            _ => is_about_sync,
        }
    }
}
