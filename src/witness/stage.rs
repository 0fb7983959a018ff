//! Runs both builds under the tracer, to learn what a second thread may do and what it would see.

use super::flags::Flags;
use super::home::{Home, home};
use super::memory::Spot;
use crate::check::{Reference, Subject, resolve};
use anyhow::Context;
use cmmfuzz_model::{Change, Effect, Environment, Layout, Moment, Op, Place, Trace, little_endian};
use cmmfuzz_tracer::{Backend, Blocks, Build, End, Job, Limits, Run, Target, Tracer, ValueType};
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;

const MOST_ACTIONS: u32 = 200_000;
/// Bounds one search. A run costs its actions, and this much for being made at all.
const FUEL: usize = 2_000_000;
const RUN_COST: usize = 1000;

/// What is done once, before the threads start.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Setup {
    pub values: BTreeMap<Spot, u64>,
    pub calls: Vec<(String, i64)>,
}

impl Setup {
    #[must_use]
    pub fn with(&self, spot: Spot, value: u64) -> Self {
        let mut setup = self.clone();
        setup.values.retain(|other, _| !spot.overlaps(*other));
        setup.values.insert(spot, value);
        setup
    }
}

/// The exported functions that do nothing but read, or write, one `static`.
#[derive(Clone, Default)]
pub struct Accessors {
    pub getter: Option<String>,
    pub setter: Option<String>,
}

pub struct Stage<'a> {
    reference: &'a mut Tracer,
    subject: &'a mut Tracer,
    pub build: Arc<Build>,
    pub blocks: Blocks,
    /// With the blocks of the finding's own run. A run that publishes others is of no use.
    pub layout: Arc<Layout>,
    pub entry: usize,
    accessors: HashMap<Spot, Accessors>,
    solos: HashMap<Setup, Option<Rc<Run>>>,
    fuel: usize,
}

impl<'a> Stage<'a> {
    pub fn new(reference: &'a mut Reference, subject: &'a mut Subject, entry: usize) -> Self {
        let build = Arc::clone(reference.tracer.build());
        let (reference, subject) = (&mut reference.tracer, &mut subject.tracer);
        let blocks = Blocks::new(&build, entry);
        Self {
            reference,
            subject,
            layout: Arc::clone(blocks.layout()),
            blocks,
            build,
            entry,
            accessors: HashMap::new(),
            solos: HashMap::new(),
            fuel: FUEL,
        }
    }

    /// Ready for another search.
    pub fn refuelled(&mut self) -> &mut Self {
        self.fuel = FUEL;
        self.solos.retain(|_, run| run.is_some());
        self
    }

    fn job(&self, function: usize, environment: Environment) -> Job {
        // Link-time optimisation makes statics of what the harness, being part of the program, can still name.
        let objects = self.subject.build().layout().objects();
        let shared_statics = (0..objects.len()).filter(|&object| !objects[object].exported).collect();
        Job { environment, shared_statics, ..Job::new(function, Limits::for_actions(MOST_ACTIONS)) }
    }

    fn run(&mut self, job: Job) -> Option<Run> {
        self.fuel = self.fuel.checked_sub(RUN_COST)?;
        let tracer = if job.script.is_some() { &mut self.subject } else { &mut self.reference };
        let runs = if job.is_probe {
            tracer.run(Backend::Native, &[job])
        } else {
            tracer.run_with(&mut self.blocks, Backend::Native, &[job])
        };
        let run = runs.ok()?.pop()?;
        self.fuel = self.fuel.saturating_sub(run.trace.actions().len());
        Some(run)
    }

    /// Makes the blocks known that a run in this environment publishes, and returns what fits of it.
    pub fn adopt(&mut self, named: &Environment<Place>) -> Option<Environment> {
        let publish = |stage: &mut Self, environment| {
            stage.run(stage.job(stage.entry, environment)).context("the run was not made")?;
            stage.layout = Arc::clone(stage.blocks.layout());
            Ok(())
        };
        let environment = resolve(named, self, |stage| &stage.layout, publish).ok()?;
        publish(self, environment.clone()).ok()?;
        Some(environment)
    }

    pub fn flags(&self) -> Flags {
        Flags { layout: Arc::clone(&self.layout), is_tso: self.build.target() == Target::X86_64 }
    }

    pub fn home(&self, spot: Spot) -> Home {
        home(&self.blocks, spot.address)
    }

    /// A run that returned or waits for ever, and in which every change happened.
    pub fn reference(&mut self, environment: &Environment) -> Option<Run> {
        let run = self.run(self.job(self.entry, environment.clone()))?;
        let end = self.layout.end();
        let is_known = run.trace.actions().iter().all(|it| it.address < end || it.address == cmmfuzz_model::NOWHERE);
        (matches!(run.end, End::Returned | End::Spins) && !run.applied.contains(&false) && is_known).then_some(run)
    }

    /// The optimised run with the same interleaving as `reference`, however it ends.
    fn following(&mut self, environment: &Environment, reference: &Run) -> Option<Run> {
        self.run(Job { script: Some(reference.script.clone()), ..self.job(self.entry, environment.clone()) })
    }

    /// The same, if it returned and every change happened.
    pub fn optimised(&mut self, environment: &Environment, reference: &Run) -> Option<Run> {
        self.following(environment, reference).filter(|run| run.end == End::Returned && !run.applied.contains(&false))
    }

    /// The reference's run with no other thread.
    pub fn solo(&mut self, setup: &Setup) -> Option<Rc<Run>> {
        if !self.solos.contains_key(setup) {
            let run = self.environment(setup).and_then(|environment| self.reference(&environment));
            self.solos.insert(setup.clone(), run.map(Rc::new));
        }
        self.solos[setup].clone()
    }

    /// Both builds' runs with no other thread, if the reference returns.
    pub fn solo_pair(&mut self, setup: &Setup) -> Option<(Run, Run)> {
        let environment = self.environment(setup)?;
        let reference = self.reference(&environment).filter(|run| run.end == End::Returned)?;
        let optimised = self.following(&environment, &reference)?;
        Some((reference, optimised))
    }

    /// Their traces, if both return.
    pub fn solo_traces(&mut self, setup: &Setup) -> Option<(Trace, Trace)> {
        let (reference, optimised) = self.solo_pair(setup)?;
        (optimised.end == End::Returned).then_some((reference.trace, optimised.trace))
    }

    /// Exported objects get their values first, then the calls are made, then the statics are set.
    pub fn environment(&mut self, setup: &Setup) -> Option<Environment> {
        let mut environment = Environment::default();
        let calls = setup.calls.iter().cloned().map(|(function, argument)| Effect::Call { function, argument });
        let mut effects: Vec<_> = calls.collect();
        for (&spot, &value) in &setup.values {
            for effect in self.writing(spot, value)? {
                match effect {
                    Effect::Write { cell, value } => environment.initial.push((cell, value)),
                    call => effects.push(call),
                }
            }
        }
        environment.changes.extend(effects.into_iter().map(|effect| Change { moment: Moment::Entry, effect }));
        Some(environment)
    }

    /// How another thread puts `value` in `spot`, if it can.
    pub fn writing(&mut self, spot: Spot, value: u64) -> Option<Vec<Effect>> {
        let layout = &Arc::clone(&self.layout);
        if !spot.is_exported(layout) {
            let (function, argument) = (self.accessors(spot).setter?, spot.decode(layout, value)?);
            return Some(vec![Effect::Call { function, argument }]);
        }
        let cells = layout.cells_touched(spot.address, spot.size).iter().filter(|cell| cell.mask != 0);
        let share = |cell: &cmmfuzz_model::Cell| cell.slice(spot.address, &value.to_le_bytes()[..spot.size as usize]).0;
        Some(cells.map(|cell| Effect::Write { cell: cell.start, value: share(cell) }).collect())
    }

    pub fn accessors(&mut self, spot: Spot) -> Accessors {
        if !self.accessors.contains_key(&spot) {
            let found = self.find_accessors(spot);
            self.accessors.insert(spot, found);
        }
        self.accessors[&spot].clone()
    }

    fn find_accessors(&mut self, spot: Spot) -> Accessors {
        if self.home(spot) != Home::Variable {
            return Accessors::default();
        }
        let build = Arc::clone(&self.build);
        let is_number =
            |ty: &ValueType| matches!(ty, ValueType::Bool | ValueType::Integer { .. } | ValueType::Float { .. });
        let mut found = Accessors::default();
        for (index, function) in build.functions().iter().enumerate() {
            let (op, slot) = match &function.parameters[..] {
                [] if is_number(&function.result) => (Op::Load, &mut found.getter),
                [only] if is_number(only) => (Op::Store, &mut found.setter),
                _ => continue,
            };
            // Two values tell a plain copy from a constant, a test or a sum.
            let mut copies = |argument: i64| {
                let value = spot.encode(build.layout(), argument);
                let environment = Environment { initial: vec![(spot.address, value)], changes: Vec::new() };
                let environment = if op == Op::Load { environment } else { Environment::default() };
                let run = self.run(Job { argument, is_probe: true, ..self.job(index, environment) })?;
                let [action] = run.trace.actions() else { return None };
                let is_float = matches!(function.result, ValueType::Float { .. });
                let is_returned = op == Op::Store || is_float || run.result & spot.mask(build.layout()) == value;
                let is_plain = (action.op, Spot::of(action), action.is_sync()) == (op, spot, false);
                Some(
                    run.end == End::Returned
                        && is_plain
                        && is_returned
                        && little_endian(run.trace.value(action)) == value,
                )
            };
            if slot.is_none() && [0, -77].into_iter().all(|argument| copies(argument) == Some(true)) {
                *slot = Some(function.name.clone());
            }
        }
        found
    }
}
