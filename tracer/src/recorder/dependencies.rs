//! Follows each value read from shared memory through registers and memory, to the accesses and branches that use it.
//!
//! It has to see every instruction, so it runs only on request, and under a stepper. An instruction's actions may be
//! recorded after it has run, so everything here goes by the number of its *step*, and gets indices at the end.

use super::Recorder;
use crate::End;
use crate::cpu::{Cpu, DataFlow, RegisterSet, Touch};
use cmmfuzz_model::{Dependency, Link, Trace};
use std::collections::{BTreeSet, HashMap};

/// Past this many origins handled, the dependencies of a run stay unknown.
const BUDGET: usize = 4_000_000;

/// The steps that read what a value is made from, each with whether it came only by way of a conditional select.
type Origins = BTreeSet<(u32, bool)>;

/// An action of this thread, and the steps that made it: a load-exclusive and its store-exclusive, or the same one twice.
struct Made {
    index: u32,
    steps: [u32; 2],
}

pub struct Dependencies {
    step: u32,
    /// The step of a load-exclusive that has yet to leave its action.
    exclusive: Option<u32>,
    registers: Vec<Origins>,
    /// By byte.
    memory: HashMap<u64, Origins>,
    made: Vec<Made>,
    /// From one step to another.
    edges: Vec<(u32, u32, Link)>,
    /// The reads that every later write waits for already.
    controlling: BTreeSet<u32>,
    work: usize,
}

fn members(registers: RegisterSet) -> impl Iterator<Item = usize> {
    (0..RegisterSet::BITS as usize).filter(move |register| registers >> register & 1 == 1)
}

impl Dependencies {
    pub fn new() -> Self {
        let (memory, made, edges, controlling) = Default::default();
        let registers = vec![Origins::new(); RegisterSet::BITS as usize];
        Self { step: 0, exclusive: None, registers, memory, made, edges, controlling, work: 0 }
    }

    pub fn begin_exclusive(&mut self) {
        self.exclusive = Some(self.step);
    }

    pub fn end_exclusive(&mut self) {
        self.exclusive = None;
    }

    /// A store-exclusive has no part in an action that `is_load`.
    pub fn note_action(&mut self, index: u32, is_load: bool) {
        let first = self.exclusive.unwrap_or(self.step);
        self.made.push(Made { index, steps: [first, if is_load { first } else { self.step }] });
    }

    fn origins(&self, registers: RegisterSet) -> Origins {
        members(registers).flat_map(|register| &self.registers[register]).copied().collect()
    }

    fn control(&mut self, origins: &Origins) {
        let new = origins.iter().filter(|(origin, _)| self.controlling.insert(*origin));
        self.edges.extend(new.map(|&(origin, _)| (origin, self.step, Link::Control)));
    }

    fn follow(&mut self, flow: DataFlow, touches: &[Touch], is_shared: bool) {
        self.step += 1;
        let (address, stored) = (self.origins(flow.address), self.origins(flow.stored));
        let bytes = || touches.iter().flat_map(|it| it.address..it.address.saturating_add(it.size));
        let mut loaded = address.clone();
        if flow.loaded != 0 {
            loaded.extend(bytes().filter_map(|byte| self.memory.get(&byte)).flatten());
            loaded.extend(is_shared.then_some((self.step, false)));
        }
        if is_shared {
            let link = |is_selected| if is_selected { Link::Data } else { Link::Address };
            self.edges.extend(address.iter().map(|&(origin, is_selected)| (origin, self.step, link(is_selected))));
            self.edges.extend(stored.iter().map(|&(origin, _)| (origin, self.step, Link::Data)));
        }
        // No write is made until all earlier addresses and branches are known.
        self.control(&address);
        self.control(&self.origins(flow.decides));
        if flow.stored != 0 || (flow.loaded == 0 && touches.iter().any(|touch| touch.writes)) {
            let kept: Origins = stored.union(&address).copied().collect();
            for byte in bytes() {
                self.work += kept.len();
                self.memory.insert(byte, kept.clone());
            }
        }
        let mut computed = self.origins(flow.inputs);
        computed.extend(self.origins(flow.selectors).into_iter().map(|(origin, _)| (origin, true)));
        self.work += address.len() + stored.len() + loaded.len() + computed.len();
        for register in members(flow.outputs | flow.loaded) {
            let sides = [(flow.outputs, &computed), (flow.loaded, &loaded)];
            let own = sides.into_iter().filter(|(registers, _)| registers >> register & 1 == 1);
            self.registers[register] = own.flat_map(|(_, origins)| origins).copied().collect();
        }
    }

    /// Nothing says where a library function takes its addresses from, so it may be from any register.
    pub fn begin_library_call(&mut self) {
        self.step += 1;
        let origins = self.origins(RegisterSet::MAX);
        self.work += origins.len();
        self.edges.extend(origins.iter().map(|&(origin, _)| (origin, self.step, Link::Address)));
    }

    /// Nor where it leaves what it has read.
    pub fn end_library_call(&mut self, trace: &Trace) {
        let mut own = self.made.iter().rev().take_while(|made| made.steps[0] == self.step);
        if own.any(|made| trace.actions()[made.index as usize].reads()) {
            self.registers.iter_mut().for_each(|origins| _ = origins.insert((self.step, false)));
        }
    }

    /// The indices of the accesses that a step had a part in.
    fn accesses<'a>(&'a self, step: u32, trace: &'a Trace) -> impl Iterator<Item = u32> + 'a {
        let later = &self.made[self.made.partition_point(|made| made.steps[1] < step)..];
        let own = later.iter().take_while(move |made| made.steps.contains(&step)).map(|made| made.index);
        own.filter(|&index| trace.actions().get(index as usize).is_some_and(|action| action.is_access()))
    }

    pub fn between_actions(&self, trace: &Trace) -> Vec<Dependency> {
        let (mut all, length) = (Vec::new(), trace.actions().len() as u32);
        for &(origin, step, link) in &self.edges {
            for from in self.accesses(origin, trace).filter(|&from| trace.actions()[from as usize].reads()) {
                if link == Link::Control {
                    let next = self.made.get(self.made.partition_point(|made| made.steps[1] <= step));
                    all.push(Dependency::new(from, next.map_or(length, |it| it.index).clamp(from + 1, length), link));
                } else {
                    all.extend(
                        self.accesses(step, trace).filter(|&to| to > from).map(|to| Dependency::new(from, to, link)),
                    );
                }
            }
        }
        all
    }
}

impl<C: Cpu> Recorder<'_, C> {
    /// Called before each instruction of this thread, with its accesses.
    #[cold]
    pub(super) fn follow_values(&mut self, touches: &[Touch]) -> Result<(), End> {
        let is_shared =
            touches.iter().any(|it| self.first_part(it.address, it.address.saturating_add(it.size)).is_some());
        match (&mut self.dependencies, self.session.cpu.data_flow()?) {
            (Some(dependencies), Some(flow)) if dependencies.work < BUDGET => {
                dependencies.follow(flow, touches, is_shared)
            }
            _ => self.dependencies = None,
        }
        Ok(())
    }
}
