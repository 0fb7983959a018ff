//! The dependencies of the source, read off the reference run: unoptimised code does what the source says, in its order.
//! Where it is not known whether there is one, there is none: that can hide a fault, but not invent one.
//!
//! Values are followed through registers and private memory. What a load of shared memory gives depends on that load and
//! on its address alone.

use super::branches::Branches;
use super::origins::{Origin, Origins, RegisterFile, Way};
use super::steps::Steps;
use super::variables::{Value, Variables, extent};
use crate::Chain;
use crate::cpu::{DataFlow, RegisterSet, Touch, low_bytes};
use cmmfuzz_model::{Link, Trace};
use std::collections::HashSet;

/// A chain shows the last so many places of a value.
const LONGEST_CHAIN: usize = 256;

/// One instruction, or what a library function does in place of one.
pub struct Step<'a> {
    pub site: u32,
    pub flow: DataFlow,
    pub touches: &'a [Touch],
    pub is_shared: bool,
    /// It may store one bit-field along with others.
    pub is_packed: bool,
}

/// An origin's trail is an index into `trails`.
pub struct Source {
    pub registers: RegisterFile,
    pub variables: Variables,
    pub branches: Branches,
    /// The registers whose [`Value`] is unchanged.
    unchanged: RegisterSet,
    /// A variable is the same wherever the frame lies, so these never depend on anything.
    frame: RegisterSet,
    /// A site, and the trail before it.
    trails: Vec<(u32, Option<u32>)>,
}

fn link(way: Way, direct: Link) -> Link {
    match way {
        Way::Computed => direct,
        // A select orders a store, and not a load through its result.
        Way::Selected if direct == Link::Address => Link::Data,
        Way::Selected => direct,
        Way::Chosen => Link::Choice,
    }
}

impl Source {
    pub fn new(frame: RegisterSet) -> Self {
        let (variables, branches, trails) = Default::default();
        Self { registers: RegisterFile::new(), variables, branches, unchanged: 0, frame, trails }
    }

    fn trail(&mut self, site: u32, before: Option<u32>) -> u32 {
        self.trails.push((site, before));
        self.trails.len() as u32 - 1
    }

    fn passing(&mut self, steps: &mut Steps, origins: &Origins, site: u32) -> Origins {
        steps.work += origins.len();
        origins.changed(|origin| Origin { trail: self.trail(site, Some(origin.trail)), ..origin })
    }

    /// Called before the step of each instruction.
    pub fn reach(&mut self, steps: &mut Steps, site: u32) {
        if let Some(origins) = self.branches.reach(site.into()) {
            steps.join(&origins, |_| Link::UntakenStore);
        }
    }

    pub fn follow(&mut self, steps: &mut Steps, step: &Step) {
        steps.begin();
        let (flow, chosen) = (step.flow, self.branches.choosing().in_bytes(|_| u8::MAX));
        let [address, selectors, decides] =
            [flow.address, flow.selectors, flow.decides].map(|it| self.registers.get(it & !flow.doubtful));
        let mut loaded = self.load(steps, step, &address);
        if step.is_shared {
            steps.join(&self.of_its_own(&address), |origin| link(origin.way, Link::Address));
        }
        if step.touches.iter().any(|touch| touch.writes) {
            self.store(steps, step, &address, &loaded);
        }
        if !decides.is_empty() {
            let origins = self.passing(steps, &decides, step.site);
            self.branches.fork(step.site.into(), origins);
        }
        let computed = self.computed(flow).and(&selectors.by_way_of(Way::Selected).in_bytes(|_| u8::MAX)).and(&chosen);
        steps.work += computed.len();
        loaded.origins = loaded.origins.and(&chosen);
        self.registers.clear(flow.outputs | flow.loaded);
        self.registers.add(flow.outputs & !self.frame, &computed);
        self.registers.add(flow.loaded & !self.frame, &loaded.origins);
        self.unchanged =
            (self.unchanged & !flow.loaded | if loaded.is_unchanged { flow.loaded } else { 0 }) & !flow.outputs;
    }

    /// What is more than moved has each of its inputs in every byte.
    fn computed(&self, flow: DataFlow) -> Origins {
        let inputs = flow.inputs & !flow.doubtful;
        let Some(movement) = flow.movement else { return self.registers.get(inputs).in_bytes(|_| u8::MAX) };
        let own = if movement.kept == 0 { 0 } else { flow.outputs };
        let kept = self.registers.get(own).in_bytes(|bytes| bytes & movement.kept);
        self.registers.get(inputs & !own).in_bytes(|bytes| movement.of(bytes)).and(&kept)
    }

    /// Inside a branch even a constant counts as chosen by it, which says no more than the branch does.
    fn of_its_own(&self, origins: &Origins) -> Vec<Origin> {
        let enclosing = self.branches.enclosing();
        let is_implied =
            |it: &Origin| it.way == Way::Chosen && enclosing.binary_search_by_key(&it.step, |it| it.step).is_ok();
        origins.iter().filter(|it| !is_implied(it)).copied().collect()
    }

    fn load(&mut self, steps: &mut Steps, step: &Step, address: &Origins) -> Value {
        // An atomic instruction's touch gives no direction.
        let mut reads = step.touches.iter().filter(|touch| touch.reads || step.flow.loaded != 0);
        // Nothing says which of two registers gets which part.
        let (Some(touch), None) = (reads.next(), reads.next()) else { return Value::default() };
        let filling = |origins: Origins| origins.in_bytes(|_| low_bytes(touch.size));
        if step.is_shared {
            let own = Origins::of_read(steps.current, self.trail(step.site, None));
            return Value { origins: filling(self.passing(steps, address, step.site).and(&own)), is_unchanged: true };
        }
        let value = self.variables.load(extent(touch));
        let held = if value.is_unchanged { filling(value.origins) } else { value.origins };
        Value { origins: self.passing(steps, &held.and(&filling(address.clone())), step.site), ..value }
    }

    fn store(&mut self, steps: &mut Steps, step: &Step, address: &Origins, loaded: &Value) {
        let writes = || step.touches.iter().filter(|touch| touch.writes);
        let (registers, mut value) = (step.flow.stored & !step.flow.doubtful, Value::default());
        if let (Some(only), None, false) = (writes().next(), writes().nth(1), step.is_packed) {
            value.origins =
                self.registers.get(registers).in_bytes(|bytes| bytes & low_bytes(only.size)).and(&loaded.origins);
            value.is_unchanged = registers != 0 && registers & !self.unchanged == 0 && loaded.origins.is_empty();
        }
        if step.is_shared {
            steps.join(&self.of_its_own(&value.origins), |origin| link(origin.way, Link::Data));
            steps.join(&self.branches.enclosing(), |origin| link(origin.way, Link::Branch));
            steps.join(&self.of_its_own(address), |_| Link::StoreAddress);
            value = Value::default();
        } else if !step.is_packed {
            value.origins =
                self.passing(steps, &value.origins.and(&self.branches.choosing().in_bytes(|_| u8::MAX)), step.site);
        }
        writes().for_each(|touch| self.variables.store(extent(touch), value.clone(), steps.current));
    }

    pub fn finish(self, steps: &Steps, trace: &mut Trace) -> Vec<Chain> {
        let (mut edges, mut chains, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        for (edge, trail) in steps.between_actions(trace) {
            let dependent = trace.actions().get(edge.to as usize).filter(|_| !edge.link.is_lasting());
            if edge.link != Link::Address && dependent.is_some_and(|it| !it.writes()) {
                continue;
            }
            edges.push(edge);
            let (from, to) = (trace.actions()[edge.from as usize].site, dependent.map(|it| it.site));
            if seen.insert((from, to, edge.link)) {
                let places = std::iter::successors(Some(trail), |&at| self.trails[at as usize].1);
                let mut via: Vec<u32> = places.take(LONGEST_CHAIN).map(|at| self.trails[at as usize].0).collect();
                via.reverse();
                chains.push(Chain { from, link: Some(edge.link), to, via });
            }
        }
        trace.set_source_dependencies(edges);
        chains
    }
}
