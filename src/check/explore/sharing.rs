//! Finds how far another thread can reach each `static` object, and through which functions.

use crate::check::decide::Reach;
use crate::check::session::Surveys;
use anyhow::Result;
use cmmfuzz_model::{Address, Change, Class, Effect, Environment, Layout, Moment, Op, Trace};
use cmmfuzz_tracer::{Backend, Build, End, Job, Limits, Tracer, ValueType};
use std::collections::{BTreeMap, BTreeSet};

/// Enough to take both sides of most accessors' one branch, and to reach the first elements of an array.
const PROBE_ARGUMENTS: [i64; 8] = [1, 0, 2, 3, 4, 5, 6, 7];
const PROBE_ACTIONS: u32 = 20_000;
/// How many flags are set in probes, from how far into each object.
const PRIMED_FLAGS: usize = 6;
const PRIMED_BYTES: u32 = 256;

/// An exported function that uses some of the entry point's statics.
pub struct Accessor {
    pub name: String,
    /// Set if what the function touches depends on its argument, as when that is an index.
    pub argument: Option<i64>,
    /// Cells, by their start.
    pub reads: BTreeSet<Address>,
    pub writes: BTreeSet<Address>,
}

impl Accessor {
    /// A call that passes `number`, if the argument is free.
    pub fn call(&self, moment: Moment, number: i64) -> Change {
        Change {
            moment,
            effect: Effect::Call { function: self.name.clone(), argument: self.argument.unwrap_or(number) },
        }
    }
}

#[derive(Default)]
pub struct Sharing {
    /// Statics by index. Any that is missing is private.
    statics: BTreeMap<usize, Reach>,
    pub accessors: Vec<Accessor>,
    /// Cells that an optimised accessor copies into an aggregate, where no observation would show them.
    copied_out: BTreeSet<Address>,
    pub has_statics: bool,
}

fn static_cells<'a>(layout: &'a Layout, trace: &'a Trace) -> impl Iterator<Item = (usize, Address, bool)> {
    let accesses = trace.actions().iter().filter(|action| action.is_access());
    let on_statics = accesses
        .map(|action| (layout.object_index(action.address), action))
        .filter(|(object, _)| !layout.objects()[*object].exported);
    on_statics.flat_map(|(object, action)| {
        let cells = layout.cells_touched(action.address, action.size).iter();
        let directions = [(action.reads(), false), (action.writes(), true)].into_iter().filter(|(does, _)| *does);
        cells.flat_map(move |cell| directions.clone().map(move |(_, writes)| (object, cell.start, writes)))
    })
}

/// Initial values under which a function takes the paths that wait for a flag: each flag that it names set alone, and
/// then all of them.
fn primings(build: &Build, named: &BTreeSet<usize>) -> Vec<Environment> {
    let layout = build.layout();
    let objects = named.iter().filter(|&&object| build.has_object(object)).map(|&object| &layout.objects()[object]);
    let cells = objects.flat_map(|object| layout.cells_touched(object.start, object.size.min(PRIMED_BYTES)));
    let flags = cells.filter(|cell| matches!(cell.class, Class::Integer | Class::Bool) && !cell.qualifiers.constant);
    let mut flags: Vec<_> = flags.collect();
    flags.sort_by_key(|cell| !(cell.qualifiers.atomic || cell.qualifiers.volatile));
    let flags: Vec<_> = flags.iter().take(PRIMED_FLAGS).map(|cell| (cell.start, 1)).collect();
    let mut sets: Vec<_> = flags.iter().map(|flag| vec![*flag]).collect();
    if flags.len() > 1 {
        sets.push(flags);
    }
    sets.into_iter().map(|initial| Environment { initial, ..Environment::default() }).collect()
}

impl Sharing {
    pub fn discover(
        [reference, subject]: [&mut Tracer; 2],
        surveys: &Surveys,
        entry: usize,
        backend: Backend,
    ) -> Result<Self> {
        let (source, target) = (reference.build().clone(), subject.build().clone());
        let layout = source.layout();
        let is_static = |object: &usize| !layout.objects()[*object].exported;
        let mut sharing =
            Self { has_statics: layout.objects().iter().any(|object| !object.exported), ..Self::default() };
        if !sharing.has_statics {
            return Ok(sharing);
        }
        let published =
            source.published_objects().into_iter().filter(|object| is_static(object) && target.has_object(*object));
        sharing.statics.extend(published.map(|object| (object, Reach::Direct)));
        let own: BTreeSet<usize> =
            surveys.of(entry).objects.union(&target.survey(entry).objects).copied().filter(is_static).collect();
        // A lambda that a thread runs cannot be called from here, but the compiler has to expect that call.
        if !own.is_empty() {
            for &object in own.intersection(&target.objects_of_threads()) {
                sharing.raise(object, Reach::ThroughFunctions);
            }
        }
        // `main` runs once, so it is never another thread.
        let others = (0..source.functions().len())
            .filter(|&other| other != entry && source.functions()[other].name != "main" && !own.is_empty());
        for other in others.filter(|&other| !surveys.of(other).objects.is_disjoint(&own)).collect::<Vec<_>>() {
            let objects = own.intersection(&surveys.of(other).objects).copied().collect();
            let shown = sharing.probe([reference, subject], other, &objects, &surveys.of(other).objects, backend)?;
            // An object is private only if that is shown. The compiler cannot know that a path which names it is dead.
            if objects.iter().any(|object| !shown.contains(object)) {
                let named = target.survey(other).objects;
                for &object in objects.iter().filter(|it| named.contains(it) && !shown.contains(it)) {
                    sharing.raise(object, Reach::Unproven);
                }
            }
        }
        // Another thread may run the function itself, which is of use only if it synchronises.
        if !own.is_empty() && source.functions()[entry].name != "main" && surveys.of(entry).may_synchronise() {
            sharing.probe([reference, subject], entry, &own, &own, backend)?;
            for &object in own.intersection(&target.survey(entry).objects) {
                sharing.raise(object, Reach::ThroughFunctions);
            }
        }
        Ok(sharing)
    }

    /// Runs another exported function in both builds, to see what it does to `objects`, which are among those that it has
    /// `named`. Returns those that it was seen to use.
    fn probe(
        &mut self,
        [reference, subject]: [&mut Tracer; 2],
        index: usize,
        objects: &BTreeSet<usize>,
        named: &BTreeSet<usize>,
        backend: Backend,
    ) -> Result<BTreeSet<usize>> {
        let target = subject.build().clone();
        let (layout, function) = (target.layout(), &target.functions()[index]);
        let job = |&argument: &i64| Job {
            argument,
            is_probe: true,
            shared_statics: objects.iter().copied().collect(),
            ..Job::new(index, Limits::for_actions(PROBE_ACTIONS))
        };
        let mut jobs: Vec<Job> = PROBE_ARGUMENTS
            [..if function.parameters.is_empty() { 1 } else { PROBE_ARGUMENTS.len() }]
            .iter()
            .map(job)
            .collect();
        let as_written = jobs.len();
        jobs.extend(primings(&target, named).into_iter().map(|environment| Job { environment, ..job(&1) }));
        let mut varies_with_argument = false;
        let gives_aggregate =
            function.result == ValueType::Other || function.parameters.contains(&ValueType::Pointer { pointee: 0 });
        let (mut variants, mut shown) = (Vec::<Accessor>::new(), BTreeSet::new());
        let runs = jobs.iter().zip(reference.run(backend, &jobs)?).zip(subject.run(backend, &jobs)?);
        for (number, ((job, before), after)) in runs.enumerate() {
            if before.end != End::Returned || after.end != End::Returned {
                continue;
            }
            let (name, argument) = (function.name.clone(), Some(job.argument));
            let mut accessor = Accessor { name, argument, reads: BTreeSet::new(), writes: BTreeSet::new() };
            for (object, cell, writes) in
                static_cells(layout, &before.trace).filter(|(object, ..)| objects.contains(object))
            {
                self.raise(object, Reach::Transformed);
                shown.insert(object);
                if writes { &mut accessor.writes } else { &mut accessor.reads }.insert(cell);
            }
            for (object, cell, writes) in
                static_cells(layout, &after.trace).filter(|(object, ..)| objects.contains(object))
            {
                self.raise(object, Reach::ThroughFunctions);
                self.copied_out.extend((gives_aggregate && !writes && accessor.reads.contains(&cell)).then_some(cell));
            }
            if matches!(function.result, ValueType::Pointer { .. }) {
                self.note_pointer(layout, &after.trace, after.result);
            }
            let is_new =
                !variants.iter().any(|known| (&known.reads, &known.writes) == (&accessor.reads, &accessor.writes));
            variants.extend(is_new.then_some(accessor));
            varies_with_argument |= number < as_written && variants.len() > 1;
        }
        if !varies_with_argument {
            variants.iter_mut().for_each(|variant| variant.argument = None);
        }
        self.accessors.extend(variants.into_iter().filter(|it| !it.reads.is_empty() || !it.writes.is_empty()));
        Ok(shown)
    }

    /// Whether the other thread's calls may use a static whose optimised accesses are not traced.
    pub fn has_transformed_static(&self) -> bool {
        self.statics.values().any(|reach| *reach == Reach::Transformed)
    }

    pub fn is_copied_out(&self, cell: Address) -> bool {
        self.copied_out.contains(&cell)
    }

    fn raise(&mut self, object: usize, reach: Reach) {
        let known = self.statics.entry(object).or_insert(reach);
        *known = reach.max(*known);
    }

    fn note_pointer(&mut self, layout: &Layout, trace: &Trace, pointer: u64) -> bool {
        // A pointer that is also one past the end of an array proves nothing.
        let is_past_scalar = |&(start, offset): &(Address, u32)| {
            offset == layout.object_at(start).size && layout.cells_of(start, offset).len() == 1
        };
        let readings: Vec<_> = trace.addresses.readings(pointer).filter(|it| !is_past_scalar(it)).collect();
        let [(start, _)] = readings[..] else { return false };
        let is_new = self.reach(layout, start) < Reach::Escaped;
        if is_new {
            self.raise(layout.object_index(start), Reach::Escaped);
        }
        is_new
    }

    /// Looks for a static's address among what an optimised run stored for other threads. Returns whether one is new.
    pub fn note_escapes(&mut self, layout: &Layout, trace: &Trace) -> bool {
        if !self.has_statics {
            return false;
        }
        let mut is_new = false;
        for action in
            trace.actions().iter().filter(|action| (action.writes() || action.op == Op::Publish) && action.size >= 8)
        {
            if self.reach(layout, action.address) >= Reach::Escaped {
                for word in trace.value_after(action).as_chunks().0 {
                    is_new |= self.note_pointer(layout, trace, u64::from_le_bytes(*word));
                }
            }
        }
        is_new
    }

    pub fn reach(&self, layout: &Layout, address: Address) -> Reach {
        if !self.has_statics || address == cmmfuzz_model::NOWHERE {
            return Reach::Direct;
        }
        let object = layout.object_index(address);
        if layout.objects()[object].exported {
            Reach::Direct
        } else {
            self.statics.get(&object).copied().unwrap_or(Reach::Private)
        }
    }

    /// The statics whose atomics can synchronise with another thread.
    pub fn traced_statics(&self) -> Vec<usize> {
        self.statics.iter().filter(|(_, reach)| **reach >= Reach::Unproven).map(|(object, _)| *object).collect()
    }
}
