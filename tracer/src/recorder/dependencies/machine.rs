//! The dependencies of optimised code, as a weakly ordered processor defines them. Where it is not known whether there is
//! one, there is: that can hide a fault, but not invent one.

use super::origins::{Origin, Origins, RegisterFile, Way};
use super::steps::Steps;
use crate::Chain;
use crate::cpu::{DataFlow, RegisterSet, Touch};
use cmmfuzz_model::{Link, Trace};
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

/// So many instructions show what becomes of a value.
const MOST_USES: usize = 6;

/// An origin's trail is the site of its read.
pub struct Machine {
    registers: RegisterFile,
    /// By byte.
    memory: HashMap<u64, Origins>,
    /// By the site of the read.
    uses: BTreeMap<u32, Vec<u32>>,
    /// What the library function that is running has been given or has loaded.
    call: Option<Origins>,
    /// The reads that a branch or an address has waited for before the last `isb`.
    settled: Vec<Origin>,
}

impl Machine {
    pub fn new() -> Self {
        Self {
            registers: RegisterFile::new(),
            memory: HashMap::new(),
            uses: BTreeMap::new(),
            call: None,
            settled: Vec::new(),
        }
    }

    pub fn follow(&mut self, steps: &mut Steps, site: u32, flow: DataFlow, touches: &[Touch], is_shared: bool) {
        steps.begin();
        self.note_uses(site, flow);
        let (address, stored) = (self.registers.get(flow.address), self.registers.get(flow.stored));
        let bytes = || touches.iter().flat_map(|it| it.address..it.address.saturating_add(it.size));
        steps.work += touches.iter().map(|it| it.size as usize / 8).sum::<usize>();
        let mut loaded = address.clone();
        if flow.loaded != 0 {
            loaded = bytes().filter_map(|byte| self.memory.get(&byte)).fold(loaded, Origins::and);
        }
        if is_shared {
            loaded = loaded.and(&Origins::of_read(steps.current, site));
            steps.join(&address, |origin| if origin.way == Way::Computed { Link::Address } else { Link::Data });
            steps.join(&stored, |_| Link::Data);
            steps.join(&self.settled, |_| Link::Address);
        } else if flow.ends_speculation {
            self.settled = steps.lasting_origins();
        }
        // No write is made until all earlier addresses and branches are known.
        steps.join(&address, |_| Link::Control);
        steps.join(&self.registers.get(flow.decides), |_| Link::Control);
        if flow.stored != 0 || (flow.loaded == 0 && touches.iter().any(|touch| touch.writes)) {
            self.keep(bytes(), &stored.and(&address));
        }
        let selected = self.registers.get(flow.selectors).by_way_of(Way::Selected);
        let computed = self.registers.get(flow.inputs).and(&selected);
        steps.work += loaded.len() + computed.len();
        self.registers.clear(flow.outputs | flow.loaded);
        self.registers.add(flow.outputs, &computed);
        self.registers.add(flow.loaded, &loaded);
    }

    fn note_uses(&mut self, site: u32, flow: DataFlow) {
        let used = self.registers.get(flow.inputs | flow.selectors | flow.address | flow.stored | flow.decides);
        for &Origin { trail, .. } in used.iter() {
            let uses = self.uses.entry(trail).or_default();
            if uses.len() < MOST_USES && !uses.contains(&site) {
                uses.push(site);
            }
        }
    }

    /// Nothing says what a library function does inside, so all that it does depends on all that it has seen.
    pub fn begin_library_call(&mut self, steps: &mut Steps, arguments: RegisterSet) {
        steps.begin();
        let given = self.registers.get(arguments);
        steps.join(&given, |_| Link::Address);
        self.call = Some(given);
    }

    pub fn load_in_library(&mut self, steps: &mut Steps, range: Range<u64>) {
        steps.work += (range.end - range.start) as usize / 8;
        if !self.memory.is_empty() {
            self.call =
                self.call.take().map(|seen| range.filter_map(|byte| self.memory.get(&byte)).fold(seen, Origins::and));
        }
    }

    pub fn store_in_library(&mut self, steps: &mut Steps, site: u32, range: Range<u64>, trace: &Trace) {
        let Some(seen) = self.seen_in_library(steps, site, trace) else { return };
        steps.work += (range.end - range.start) as usize / if seen.is_empty() { 8 } else { 1 };
        if !steps.is_over_budget() {
            self.keep(range, &seen);
        }
    }

    pub fn end_library_call(&mut self, steps: &mut Steps, site: u32, results: RegisterSet, trace: &Trace) {
        let seen = self.seen_in_library(steps, site, trace).unwrap_or_default();
        steps.join(&seen, |_| Link::Data);
        self.registers.add(results, &seen);
        self.call = None;
    }

    fn seen_in_library(&self, steps: &Steps, site: u32, trace: &Trace) -> Option<Origins> {
        let seen = self.call.clone()?;
        Some(if steps.has_read(trace) { seen.and(&Origins::of_read(steps.current, site)) } else { seen })
    }

    fn keep(&mut self, bytes: impl Iterator<Item = u64>, origins: &Origins) {
        for byte in bytes {
            _ = if origins.is_empty() { self.memory.remove(&byte) } else { self.memory.insert(byte, origins.clone()) };
        }
    }

    pub fn finish(self, steps: &Steps, trace: &mut Trace) -> Vec<Chain> {
        trace.set_dependencies(steps.between_actions(trace).into_iter().map(|(edge, _)| edge).collect());
        self.uses.into_iter().map(|(from, via)| Chain { from, link: None, to: None, via }).collect()
    }
}
