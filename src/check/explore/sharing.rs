//! Finds how far another thread can reach each `static` object, and through which functions.

use super::probes::{Probe, Probes, pointee};
use crate::check::decide::Reach;
use crate::check::surveys::Surveys;
use anyhow::Result;
use cmmfuzz_model::{Address, Change, Effect, Layout, Moment, Op, Trace};
use cmmfuzz_tracer::{Backend, Build, Tracer, ValueType};
use std::collections::{BTreeMap, BTreeSet};

/// Every environment calls most accessors, and a library may have hundreds. Once the calls together take more instructions
/// than this, only the cheapest are made.
const MOST_INSTRUCTIONS: u64 = 20_000;
const SHORTEST_CALL: u64 = 400;

/// An exported function that uses some of the entry point's statics.
pub struct Accessor {
    pub name: String,
    /// Set if what the function touches depends on its argument, as when that is an index.
    pub argument: Option<i64>,
    /// Cells, by their start.
    pub reads: BTreeSet<Address>,
    pub writes: BTreeSet<Address>,
    /// Those of `reads` that the optimised build makes too.
    kept_reads: Vec<Address>,
    instructions: u64,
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
    /// Cells that an optimised accessor reads, but no observation would show: it copies them into an aggregate, or is
    /// not called.
    copied_out: BTreeSet<Address>,
    /// In a large library: the function without parameters that writes most, which the others may need to have run.
    pub initialiser: Option<Change>,
    pub has_statics: bool,
}

impl Sharing {
    pub fn discover(
        [reference, subject]: [&mut Tracer; 2],
        surveys: &Surveys,
        probes: &mut Probes,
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
            surveys.of(entry).objects.union(&probes.named(&target, entry)).copied().filter(is_static).collect();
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
            let shown =
                sharing.learn(&target, other, &probes.of([reference, subject], surveys, other, backend)?, &objects);
            // An object is private only if that is shown. The compiler cannot know that a path which names it is dead.
            if objects.iter().any(|object| !shown.contains(object)) {
                let named = probes.named(&target, other);
                for &object in objects.iter().filter(|it| named.contains(it) && !shown.contains(it)) {
                    sharing.raise(object, Reach::Unproven);
                }
            }
        }
        // Another thread may run the function itself, which is of use only if it synchronises.
        if !own.is_empty() && source.functions()[entry].name != "main" && surveys.of(entry).may_synchronise() {
            sharing.learn(&target, entry, &probes.of([reference, subject], surveys, entry, backend)?, &own);
            for &object in own.intersection(&probes.named(&target, entry)) {
                sharing.raise(object, Reach::ThroughFunctions);
            }
        }
        if sharing.accessors.len() > 1
            && sharing.accessors.iter().map(|it| it.instructions).sum::<u64>() > MOST_INSTRUCTIONS
        {
            let is_plain = |it: &&Accessor| {
                source.functions().iter().any(|known| known.name == it.name && known.parameters.is_empty())
            };
            let widest = sharing.accessors.iter().filter(is_plain).max_by_key(|it| it.writes.len());
            sharing.initialiser = widest.map(|it| it.call(Moment::Entry, 0));
            sharing.keep_cheapest_accessors();
        }
        Ok(sharing)
    }

    /// Keeps, from the cheapest on, those that read or write a cell which none before them does.
    fn keep_cheapest_accessors(&mut self) {
        self.accessors.sort_by_key(|it| it.instructions);
        let (mut read, mut written, mut spent) = (BTreeSet::new(), BTreeSet::new(), 0);
        self.accessors.retain(|it| {
            let is_new = !it.reads.is_subset(&read) || !it.writes.is_subset(&written);
            if !is_new || spent + it.instructions > MOST_INSTRUCTIONS / 2 {
                self.copied_out.extend(it.kept_reads.iter().filter(|cell| !read.contains(*cell)));
                return false;
            }
            read.extend(&it.reads);
            written.extend(&it.writes);
            spent += it.instructions;
            true
        });
    }

    /// Takes in what a function's probes did to `objects`. Returns those that it was seen to use.
    fn learn(&mut self, target: &Build, index: usize, probes: &[Probe], objects: &BTreeSet<usize>) -> BTreeSet<usize> {
        let function = &target.functions()[index];
        let gives_aggregate =
            function.result == ValueType::Other || function.parameters.contains(&ValueType::Pointer { pointee: 0 });
        let (mut variants, mut shown, mut varies_with_argument) = (Vec::<Accessor>::new(), BTreeSet::new(), false);
        for probe in probes {
            let (name, argument) = (function.name.clone(), Some(probe.argument));
            let mut accessor = Accessor {
                name,
                argument,
                reads: BTreeSet::new(),
                writes: BTreeSet::new(),
                kept_reads: Vec::new(),
                instructions: probe.instructions.max(SHORTEST_CALL),
            };
            for &(object, cell, writes) in probe.reference.iter().filter(|(object, ..)| objects.contains(object)) {
                self.raise(object, Reach::Transformed);
                shown.insert(object);
                if writes { &mut accessor.writes } else { &mut accessor.reads }.insert(cell);
            }
            for &(object, cell, writes) in probe.optimised.iter().filter(|(object, ..)| objects.contains(object)) {
                self.raise(object, Reach::ThroughFunctions);
                accessor.kept_reads.extend((!writes && accessor.reads.contains(&cell)).then_some(cell));
            }
            if gives_aggregate {
                self.copied_out.extend(&accessor.kept_reads);
            }
            if let Some(start) = probe.returned {
                self.note_escape(target.layout(), start);
            }
            let is_new =
                !variants.iter().any(|known| (&known.reads, &known.writes) == (&accessor.reads, &accessor.writes));
            variants.extend(is_new.then_some(accessor));
            varies_with_argument |= !probe.is_primed && variants.len() > 1;
        }
        if !varies_with_argument {
            variants.iter_mut().for_each(|variant| variant.argument = None);
        }
        self.accessors.extend(variants.into_iter().filter(|it| !it.reads.is_empty() || !it.writes.is_empty()));
        shown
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

    fn note_escape(&mut self, layout: &Layout, start: Address) -> bool {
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
                    is_new |= pointee(layout, trace, u64::from_le_bytes(*word))
                        .is_some_and(|it| self.note_escape(layout, it));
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
