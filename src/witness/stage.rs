//! Runs both builds under the tracer, to learn what a second thread may do and what it would see.

use super::blocks::{Home, home};
use crate::check::{Reference, Subject};
use cmmfuzz_model::{Action, Address, Change, Class, Effect, Environment, Layout, Moment, Op, Place, Trace};
use cmmfuzz_tracer::{Backend, Blocks, Build, End, Job, Limits, Run, Tracer, ValueType};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

const MOST_ACTIONS: u32 = 200_000;
/// Bounds one search. A run costs its actions, and this much for being made at all.
const FUEL: usize = 2_000_000;
const RUN_COST: usize = 1000;

/// Up to eight bytes of one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Spot {
    pub address: Address,
    pub size: u32,
}

impl Spot {
    pub fn of(action: &Action) -> Self {
        Self { address: action.address, size: action.size }
    }

    pub fn cell_at(layout: &Layout, address: Address) -> Self {
        let cell = layout.cell_at(address);
        Self { address: cell.start, size: cell.size.into() }
    }

    /// The cells that an access touches.
    pub fn cells_of(layout: &Layout, action: &Action) -> impl Iterator<Item = Self> {
        let cells = layout.cells_touched(action.address, action.size).iter();
        cells.filter(|cell| cell.mask != 0).map(|cell| Self { address: cell.start, size: cell.size.into() })
    }

    pub fn is_exported(self, layout: &Layout) -> bool {
        self.address != cmmfuzz_model::NOWHERE && layout.object_at(self.address).exported
    }

    /// Whether `action` accesses a memory location that this lies in.
    pub fn is_touched_by(self, layout: &Layout, action: &Action) -> bool {
        let own = layout.locations_of(self.address, self.size);
        let other = if action.is_access() { layout.locations_of(action.address, action.size) } else { 0..0 };
        own.start < other.end && other.start < own.end
    }

    /// The bits that hold a value.
    pub fn mask(self, layout: &Layout) -> u64 {
        let byte = |at: Address| layout.cell_at(at).mask >> (8 * (at - layout.cell_at(at).start)) & 0xff;
        (0..self.size).fold(0, |mask, offset| mask | byte(self.address + offset) << (8 * offset))
    }

    /// Whether it holds numbers, which mean the same in every build and may be replaced by others.
    pub fn is_numeric(self, layout: &Layout) -> bool {
        let cells = layout.cells_touched(self.address, self.size);
        cells.iter().all(|cell| !matches!(cell.class, Class::Pointer | Class::Opaque) && !cell.qualifiers.constant)
    }

    /// The bits of `number` in its type.
    pub fn encode(self, layout: &Layout, number: i64) -> u64 {
        match (layout.cell_at(self.address).class, self.size) {
            (Class::Float, 4) => (number as f32).to_bits().into(),
            (Class::Float, _) => (number as f64).to_bits(),
            (Class::Bool, _) => number as u64 & 1,
            _ => number as u64 & self.mask(layout),
        }
    }

    /// The argument that makes a setter store `bits`.
    pub fn decode(self, layout: &Layout, bits: u64) -> Option<i64> {
        let number = match (layout.cell_at(self.address).class, self.size) {
            (Class::Float, 4) => f32::from_bits(bits as u32) as i16 as i64,
            (Class::Float, _) => f64::from_bits(bits) as i16 as i64,
            (_, size) => (bits << (64 - 8 * size)) as i64 >> (64 - 8 * size),
        };
        (self.encode(layout, number) == bits).then_some(number)
    }
}

pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

/// The bytes that a run has touched.
#[derive(Clone, Default)]
pub struct Memory(BTreeMap<Address, u8>);

impl Memory {
    /// As the function finds it, in a run in which the other thread does nothing later.
    pub fn at_start(layout: &Layout, solo: &Trace) -> Self {
        let mut memory = Self::default();
        memory.learn(layout, solo);
        memory.after(solo, solo.actions().iter().take_while(|action| action.op == Op::Foreign).count())
    }

    /// Adds the cells that only this run touches.
    pub fn learn(&mut self, layout: &Layout, trace: &Trace) {
        for &(start, value) in &trace.initial {
            for (address, byte) in (start..layout.cell_at(start).end()).zip(value.to_le_bytes()) {
                self.0.entry(address).or_insert(byte);
            }
        }
    }

    /// Once the first `count` actions are done.
    #[must_use]
    pub fn after(&self, trace: &Trace, count: usize) -> Self {
        let writes = trace.actions()[..count]
            .iter()
            .filter(|action| action.writes() || matches!(action.op, Op::Foreign | Op::Publish));
        let mut memory = self.clone();
        memory.0.extend(writes.flat_map(|action| (action.address..).zip(trace.value_after(action).iter().copied())));
        memory
    }

    pub fn get(&self, layout: &Layout, spot: Spot) -> Option<u64> {
        let bytes = (spot.address..spot.address + spot.size).map(|address| self.0.get(&address).copied());
        Some(number(&bytes.collect::<Option<Vec<_>>>()?) & spot.mask(layout))
    }
}

/// What is done once, before the threads start.
#[derive(Clone, Default, PartialEq)]
pub struct Setup {
    pub values: BTreeMap<Spot, u64>,
    pub calls: Vec<(String, i64)>,
}

impl Setup {
    #[must_use]
    pub fn with(&self, spot: Spot, value: u64) -> Self {
        let mut setup = self.clone();
        setup.values.retain(|other, _| !(spot.address..spot.address + spot.size).contains(&other.address));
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
            fuel: FUEL,
        }
    }

    fn job(&self, function: usize, environment: Environment) -> Job {
        let objects = self.build.layout().objects();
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
    pub fn adopt(&mut self, named: &Environment<Place>) -> Environment {
        loop {
            let environment = named.resolve(&self.layout);
            self.run(self.job(self.entry, environment.clone()));
            if self.layout.objects().len() == self.blocks.layout().objects().len() {
                return environment;
            }
            self.layout = Arc::clone(self.blocks.layout());
        }
    }

    pub fn home(&self, spot: Spot) -> Home {
        home(&self.blocks, spot.address)
    }

    /// A run that returned or waits for ever, and in which every change happened.
    pub fn reference(&mut self, environment: &Environment) -> Option<Run> {
        let run = self.run(self.job(self.entry, environment.clone()))?;
        let end = self.layout.objects().last().map_or(0, |last| last.span().end);
        let is_known = run.trace.actions().iter().all(|it| it.address < end || it.address == cmmfuzz_model::NOWHERE);
        (matches!(run.end, End::Returned | End::Spins) && !run.applied.contains(&false) && is_known).then_some(run)
    }

    pub fn optimised(&mut self, environment: &Environment, reference: &Run) -> Option<Run> {
        let job = Job { script: Some(reference.script.clone()), ..self.job(self.entry, environment.clone()) };
        self.run(job).filter(|run| run.end == End::Returned && !run.applied.contains(&false))
    }

    /// The reference's run with no other thread.
    pub fn solo(&mut self, setup: &Setup) -> Option<Run> {
        let environment = self.environment(setup)?;
        self.reference(&environment)
    }

    /// Both builds' runs with no other thread, if both return.
    pub fn solo_pair(&mut self, setup: &Setup) -> Option<(Trace, Trace)> {
        let environment = self.environment(setup)?;
        let reference = self.reference(&environment).filter(|run| run.end == End::Returned)?;
        let optimised = self.optimised(&environment, &reference)?;
        Some((reference.trace, optimised.trace))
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
                Some(run.end == End::Returned && is_plain && is_returned && number(run.trace.value(action)) == value)
            };
            if slot.is_none() && [0, -77].into_iter().all(|argument| copies(argument) == Some(true)) {
                *slot = Some(function.name.clone());
            }
        }
        found
    }
}
