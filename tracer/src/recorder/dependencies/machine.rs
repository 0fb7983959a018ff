//! The dependencies of optimised code, as a weakly ordered processor defines them. Where it is not known whether there is
//! one, there is: that can hide a fault, but not invent one.

use super::origins::{Origin, Origins, RegisterFile, Way};
use super::steps::Steps;
use crate::Chain;
use crate::cpu::{DataFlow, RegisterSet, Touch};
use cmmfuzz_model::{Link, Trace};
use std::collections::{BTreeMap, HashMap};

/// So many instructions show what becomes of a value.
const MOST_USES: usize = 6;

/// An origin's trail is the site of its read.
pub struct Machine {
    registers: RegisterFile,
    /// By byte.
    memory: HashMap<u64, Origins>,
    /// By the site of the read.
    uses: BTreeMap<u32, Vec<u32>>,
}

impl Machine {
    pub fn new() -> Self {
        Self { registers: RegisterFile::new(), memory: HashMap::new(), uses: BTreeMap::new() }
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
        }
        // No write is made until all earlier addresses and branches are known.
        steps.join(&address, |_| Link::Control);
        steps.join(&self.registers.get(flow.decides), |_| Link::Control);
        if flow.stored != 0 || (flow.loaded == 0 && touches.iter().any(|touch| touch.writes)) {
            let kept = stored.and(&address);
            for byte in bytes() {
                _ = if kept.is_empty() { self.memory.remove(&byte) } else { self.memory.insert(byte, kept.clone()) };
            }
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

    /// Nothing says where a library function takes its addresses from, so it may be from any register.
    pub fn begin_library_call(&mut self, steps: &mut Steps) {
        steps.begin();
        steps.join(&self.registers.get(RegisterSet::MAX), |_| Link::Address);
    }

    /// Nor where it leaves what it has read.
    pub fn end_library_call(&mut self, steps: &Steps, site: u32, trace: &Trace) {
        if steps.has_read(trace) {
            self.registers.add(RegisterSet::MAX, &Origins::of_read(steps.current, site));
        }
    }

    pub fn finish(self, steps: &Steps, trace: &mut Trace) -> Vec<Chain> {
        trace.set_dependencies(steps.between_actions(trace).into_iter().map(|(edge, _)| edge).collect());
        self.uses.into_iter().map(|(from, via)| Chain { from, link: None, to: None, via }).collect()
    }
}
