//! Both traces' actions, sorted by the atomic object or lock that they touch.

use crate::{Pair, x86};
use cmmfuzz_model::{Action, Address, Op};
use std::collections::BTreeMap;

#[derive(Default)]
pub struct SyncObject {
    pub sources: Vec<u32>,
    /// The optimised actions with exactly the object's address and size.
    pub targets: Vec<u32>,
    /// The reference also accesses it in some other way, so a target need not be atomic.
    pub mixed: bool,
    /// The optimised trace accesses a part of it.
    pub is_split: bool,
    /// The target of each source, when they correspond one to one. There is then nothing to search for.
    pub forced: Option<Vec<u32>>,
    /// How many loads and stores may have been eliminated, and how many targets may be skipped.
    pub missing_loads: usize,
    pub missing_stores: usize,
    pub has_surplus: bool,
}

pub struct SyncObjects {
    pub objects: Vec<SyncObject>,
    /// Each fence, atomic access and lock operation of the reference: its index, its object (none for a
    /// fence), and how many came before it on that object.
    pub agenda: Vec<(u32, Option<u32>, u32)>,
    /// Optimised lock operations on locks that the reference never uses.
    pub stray_locks: Vec<u32>,
}

impl SyncObjects {
    pub fn new(pair: &Pair) -> Self {
        let mut index: BTreeMap<(Address, u32), u32> = BTreeMap::new();
        let (mut objects, mut agenda, mut stray_locks) = (Vec::<SyncObject>::new(), Vec::new(), Vec::new());
        for (source, action) in (0..).zip(pair.reference.actions()) {
            if action.op == Op::Fence {
                agenda.push((source, None, 0));
            } else if action.is_sync() {
                let number = *index.entry((action.address, action.size)).or_insert_with(|| {
                    objects.push(SyncObject::default());
                    objects.len() as u32 - 1
                });
                let sources = &mut objects[number as usize].sources;
                agenda.push((source, Some(number), sources.len() as u32));
                sources.push(source);
            }
        }

        // Most actions are plain; one bit for each cell keeps them away from the map.
        let cells = |&(address, size): &(Address, u32)| pair.layout.cells_of(address, size);
        let first = index.keys().map(cells).filter(|c| !c.is_empty()).map(|c| c.start).min().unwrap_or(0);
        let mut atomic = vec![false; index.keys().map(|key| cells(key).end).max().unwrap_or(0).saturating_sub(first)];
        index.keys().flat_map(cells).for_each(|cell| atomic[cell - first] = true);
        let is_near = |action: &Action| {
            action.is_access()
                && !atomic.is_empty()
                && cells(&(action.address, action.size)).any(|cell| atomic.get(cell.wrapping_sub(first)) == Some(&true))
        };
        let widest = index.keys().map(|key| key.1).max().unwrap_or(0);
        let overlapping = |action: &Action| {
            let (from, to) = (action.address, action.address + action.size);
            index
                .range((from.saturating_sub(widest), 0)..(to, 0))
                .filter(move |((address, size), _)| address + size > from)
        };
        for action in pair.reference.actions().iter().filter(|action| !action.is_sync() && is_near(action)) {
            overlapping(action).for_each(|(_, &number)| objects[number as usize].mixed = true);
        }
        for (target, action) in (0..).zip(pair.optimised.actions()) {
            let is_lock = matches!(action.op, Op::Lock | Op::Unlock);
            if is_lock || is_near(action) {
                match index.get(&(action.address, action.size)) {
                    Some(&number) => objects[number as usize].targets.push(target),
                    None if is_lock => stray_locks.push(target),
                    None => overlapping(action)
                        .for_each(|(key, &number)| objects[number as usize].is_split |= action.size < key.1),
                }
            }
        }
        objects.iter_mut().for_each(|object| object.survey(pair));
        Self { objects, agenda, stray_locks }
    }
}

impl SyncObject {
    /// Whether target number `at` is the load, or a failed round, of a compare-exchange loop.
    pub fn leads_into_cas(&self, pair: &Pair, at: usize) -> bool {
        let op = |at: usize| self.targets.get(at).map(|&target| pair.target(target).op);
        matches!((op(at), op(at + 1)), (Some(Op::Load | Op::FailedCas), Some(Op::Rmw | Op::FailedCas)))
    }

    /// Whether source number `nth` is followed by a store, with nothing but loads between them.
    pub fn is_stored_again(&self, pair: &Pair, nth: usize) -> bool {
        let mut later = self.sources[nth + 1..].iter().map(|&source| pair.source(source).op);
        later.find(|&op| op != Op::Load) == Some(Op::Store)
    }

    fn one_to_one(&self, pair: &Pair) -> Option<Vec<u32>> {
        let mut at = 0;
        let mut forced = Vec::with_capacity(self.sources.len());
        for source in self.sources.iter().map(|&source| pair.source(source)) {
            while source.writes() && self.leads_into_cas(pair, at) {
                at += 1;
            }
            let target = *self.targets.get(at)?;
            let changes_it = pair.target(target).op == Op::Rmw && !pair.optimised.is_idle_rmw(pair.target(target));
            if !x86::fits(source, pair.target(target)) || (changes_it && !source.writes()) {
                return None;
            }
            forced.push(target);
            at += 1;
        }
        (at == self.targets.len()).then_some(forced)
    }

    fn survey(&mut self, pair: &Pair) {
        self.forced = if self.mixed { None } else { self.one_to_one(pair) };
        if self.forced.is_some() {
            return;
        }
        let sources =
            |wanted: &dyn Fn(&Action) -> bool| self.sources.iter().filter(|&&s| wanted(pair.source(s))).count();
        let targets =
            |wanted: &dyn Fn(&Action) -> bool| self.targets.iter().filter(|&&t| wanted(pair.target(t))).count();
        let is_load = |action: &Action| matches!(action.op, Op::Load | Op::FailedCas);
        let loops = (0..self.targets.len()).filter(|&at| self.leads_into_cas(pair, at)).count();
        let missing_loads =
            (sources(&|a| is_load(a) || pair.reference.is_idle_rmw(a)) + loops).saturating_sub(targets(&is_load));
        let missing_stores = sources(&Action::writes).saturating_sub(targets(&Action::writes));
        // Plain accesses among the targets hide how many atomic ones are missing.
        (self.missing_loads, self.missing_stores) =
            if self.mixed { (usize::MAX, usize::MAX) } else { (missing_loads, missing_stores) };
        self.has_surplus = self.mixed || self.targets.len() > self.sources.len();
    }
}
