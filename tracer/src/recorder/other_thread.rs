//! Makes the environment's changes happen at the right moments.
//!
//! The reference knows which of its accesses are atomic, so it finds the moments itself, and writes a script.
//! An optimised build follows the script: each access to an atomic object must be the script's next cue. Once
//! one is not, there is no telling which source operation is running, and the other thread stops acting.

use super::Recorder;
use crate::cpu::Cpu;
use crate::job::{Cue, Stored};
use crate::{End, Job, Observation};
use cmmfuzz_model::{Action, Address, Class, Effect, Moment, Op, Order};
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Prompter {
    /// Reference: the changes tied to an operation, sorted by object, count and whether they come after it.
    planned: Vec<((Address, u32, bool), u32)>,
    /// Reference: how many operations there have been on each object that a change is tied to.
    counts: Vec<(Address, u32)>,
    racy: Vec<u32>,
    /// Optimised: the address and size of every cue, sorted, and how far the script has got.
    objects: Vec<(Address, u32)>,
    next_cue: usize,
    next_delivery: usize,
    /// The object of the last cue, if a barrier and a load were taken for it.
    fenced_load: Option<Address>,
}

impl Prompter {
    pub fn new(job: &Job, racy: &[u32]) -> Self {
        let mut prompter = Self { racy: racy.into(), ..Self::default() };
        if let Some(script) = &job.script {
            prompter.objects = script.cues.iter().map(|cue| (cue.address, cue.size)).collect();
            prompter.objects.sort_unstable();
            prompter.objects.dedup();
            return prompter;
        }
        for (index, change) in (0..).zip(&job.environment.changes).filter(|(index, _)| !racy.contains(index)) {
            match change.moment {
                Moment::Before { object, nth } => prompter.planned.push(((object, nth, false), index)),
                Moment::After { object, nth } => prompter.planned.push(((object, nth, true), index)),
                Moment::Entry | Moment::Return => {}
            }
        }
        prompter.planned.sort_unstable();
        prompter.counts = prompter.planned.iter().map(|((object, ..), _)| (*object, 0)).collect();
        prompter.counts.dedup();
        prompter
    }
}

/// Slots for the changes that are tied to no operation.
const ENTRY_SLOT: u32 = u32::MAX - 1;
const RETURN_SLOT: u32 = u32::MAX;

impl<C: Cpu> Recorder<'_, C> {
    /// Makes the changes for entry or return.
    pub(super) fn act_at(&mut self, moment: Moment) -> Result<(), End> {
        let slot = if moment == Moment::Entry { ENTRY_SLOT } else { RETURN_SLOT };
        self.session.ownership.join_thread();
        if self.job.script.is_some() {
            return self.follow_script(slot);
        }
        for (index, change) in (0..).zip(&self.job.environment.changes) {
            if change.moment == moment && !self.prompter.racy.contains(&index) {
                self.attempt(index, slot)?;
            }
        }
        self.session.ownership.start_thread();
        Ok(())
    }

    /// Reference: makes a change unless it is plain that it would race, and adds it to the script.
    fn attempt(&mut self, change: u32, slot: u32) -> Result<(), End> {
        let (&Effect::Write { cell, .. } | &Effect::Restore { cell }) = self.effect(change) else {
            self.run.script.deliveries.push((slot, change));
            return self.apply(change);
        };
        let cells = self.build.layout().locations_of(cell, 1);
        let has_effect =
            matches!(self.effect(change), Effect::Write { .. }) || self.displaced.iter().any(|it| it.0 == cell);
        if has_effect && self.session.ownership.may_write(cells.clone()) {
            self.run.script.deliveries.push((slot, change));
            self.apply(change)?;
            self.session.ownership.access(cells, true, Some(change))?;
        }
        Ok(())
    }

    fn attempt_planned(&mut self, object: Address, after: bool) -> Result<(), End> {
        let Ok(at) = self.prompter.counts.binary_search_by_key(&object, |(object, _)| *object) else { return Ok(()) };
        let key = (object, self.prompter.counts[at].1, after);
        self.prompter.counts[at].1 += u32::from(after);
        let slot = 2 * self.run.script.cues.len() as u32 - u32::from(after);
        let mut next = self.prompter.planned.partition_point(|(planned, _)| *planned < key);
        while let Some(&(_, change)) = self.prompter.planned.get(next).filter(|(planned, _)| *planned == key) {
            self.attempt(change, slot)?;
            next += 1;
        }
        Ok(())
    }

    fn follow_script(&mut self, slot: u32) -> Result<(), End> {
        let deliveries = self.job.script.as_ref().map_or(&[][..], |script| &script.deliveries);
        while let Some(&(_, change)) = deliveries.get(self.prompter.next_delivery).filter(|(due, _)| *due == slot) {
            self.prompter.next_delivery += 1;
            self.apply(change)?;
        }
        Ok(())
    }

    fn apply(&mut self, change: u32) -> Result<(), End> {
        self.run.applied[change as usize] = true;
        self.spin.reset();
        match self.effect(change) {
            Effect::Write { cell, value } => self.foreign_write(*cell, *value),
            Effect::Restore { cell } => {
                let displaced = self.displaced.iter().rfind(|(written, _)| written == cell).map(|(_, value)| *value);
                displaced.map_or(Ok(()), |value| self.foreign_write(*cell, value))
            }
            Effect::Refuse => Ok(()),
            Effect::Call { function, argument } => self.call_as_other_thread(change, function, *argument),
        }
    }

    fn call_as_other_thread(&mut self, change: u32, name: &str, argument: i64) -> Result<(), End> {
        let Some(function) = self.build.functions().iter().position(|function| function.name == name) else {
            return Ok(());
        };
        let (registers, vectors) = (*self.registers(), self.session.cpu.vectors()?.to_vec());
        let (site, first_write) = (self.site, self.run.trace.actions().len());
        let interrupted = (std::mem::take(&mut self.announcements), self.held_locks.clone());
        self.acting = Some(change);
        let result = self.call_function(function, argument, self.session.arena.other_stack.clone());
        self.acting = None;
        let mut values = match result {
            Ok(values) if self.held_locks == interrupted.1 => values,
            Err(end) if self.job.script.is_some() || matches!(end, End::NeedsStepper | End::Racy(_)) => {
                return Err(end);
            }
            // A function that crashes, waits or keeps a lock is not one that another thread could call here.
            _ if self.job.script.is_none() => return Err(End::Racy(change)),
            _ => Vec::new(),
        };
        if matches!(self.build.functions()[function].result, crate::ValueType::Pointer { .. }) {
            values.clear();
        }
        let stores = self.exported_stores(first_write);
        self.run.observations.push(Observation { change, values, stores });
        (*self.registers(), self.site, self.announcements) = (registers, site, interrupted.0);
        self.session.cpu.vectors()?.copy_from_slice(&vectors);
        Ok(())
    }

    /// What the actions from `first` on did to exported integers, other than storing addresses.
    fn exported_stores(&self, first: usize) -> BTreeMap<Address, Stored> {
        let (layout, trace) = (self.build.layout(), &self.run.trace);
        let cells = |action: &Action| layout.cells_touched(action.address, action.size);
        let writes = trace.actions()[first..].iter().filter(|write| layout.object_at(write.address).exported);
        let mut stores: BTreeMap<Address, Stored> = (writes.flat_map(cells))
            .filter(|cell| cell.class == Class::Integer)
            .map(|cell| (cell.start, Stored::default()))
            .collect();
        if stores.is_empty() {
            return stores;
        }
        for &(cell, value) in &trace.initial {
            stores.entry(cell).and_modify(|stored| *stored = Stored { before: value, after: value });
        }
        for (index, write) in trace.actions().iter().enumerate().filter(|(_, it)| it.writes() || it.op == Op::Foreign) {
            for cell in cells(write) {
                let Some(stored) = stores.get_mut(&cell.start) else { continue };
                let (bits, covered) = cell.slice(write.address, trace.value_after(write));
                stored.after = stored.after & !covered | bits;
                if index < first {
                    stored.before = stored.after;
                }
            }
        }
        stores.retain(|_, stored| !self.session.addresses.in_image(stored.after));
        stores
    }

    /// The script's next cue, if this is an optimised run that is in step and the access is to an object with cues.
    #[inline]
    fn expected_cue(&mut self, address: Address, size: u32) -> Option<Cue> {
        if self.run.out_of_step
            || self.acting.is_some()
            || self.prompter.objects.binary_search(&(address, size)).is_err()
        {
            return None;
        }
        let cue = self
            .job
            .script
            .as_ref()?
            .cues
            .get(self.prompter.next_cue)
            .filter(|cue| (cue.address, cue.size) == (address, size));
        self.run.out_of_step = cue.is_none();
        cue.copied()
    }

    /// Called before any access of machine code, which in an optimised build may be an atomic one.
    #[inline]
    pub(super) fn before_machine_access(
        &mut self,
        address: Address,
        size: u32,
        is_plain_load: bool,
    ) -> Result<(), End> {
        match self.expected_cue(address, size) {
            // The load that starts a compare-exchange loop is not the operation yet.
            Some(cue) if is_plain_load && matches!(cue.op, Op::Rmw | Op::Store) && !self.is_fenced_idle(cue, 0) => {
                Ok(())
            }
            Some(_) => self.follow_script(2 * self.prompter.next_cue as u32),
            None => Ok(()),
        }
    }

    /// Whether the cue is an RMW that changes nothing, and a barrier came before the last `skipped` actions.
    fn is_fenced_idle(&self, cue: Cue, skipped: usize) -> bool {
        let mut own = self.run.trace.actions().iter().rev().filter(|it| it.op != Op::Foreign);
        cue.is_idle_rmw && own.nth(skipped).is_some_and(|it| it.op == Op::Barrier)
    }

    #[inline]
    pub(super) fn after_machine_access(&mut self, action: &Action) -> Result<(), End> {
        let Some(cue) = self.expected_cue(action.address, action.size) else { return Ok(()) };
        let maybe_loop = self.prompter.fenced_load.take() == Some(action.address);
        let is_done = match (cue.op, action.op) {
            // What was taken for a whole RMW may have been the start of this one's loop, after some other barrier.
            (_, Op::Rmw | Op::FailedCas) if maybe_loop => false,
            (Op::Rmw, Op::Load) if self.is_fenced_idle(cue, 1) => {
                self.prompter.fenced_load = Some(action.address);
                true
            }
            // The start of a compare-exchange loop.
            (Op::Rmw | Op::Store, Op::Load | Op::FailedCas) => return Ok(()),
            (Op::Load, _) if action.size == 16 => action.reads(),
            (Op::Store, _) => action.writes(),
            (expected, actual) => expected == actual,
        };
        self.run.out_of_step = !is_done;
        self.prompter.next_cue += 1;
        if is_done { self.follow_script(2 * self.prompter.next_cue as u32 - 1) } else { Ok(()) }
    }

    /// Called before an operation that is known to synchronise.
    pub(super) fn before_sync(&mut self, address: Address, size: u32) -> Result<(), End> {
        match (self.acting, &self.job.script) {
            (Some(_), _) => Ok(()),
            (None, Some(_)) => self.before_machine_access(address, size, false),
            (None, None) => self.attempt_planned(address, false),
        }
    }

    pub(super) fn after_sync(&mut self, action: &Action, is_idle_rmw: bool) -> Result<(), End> {
        match (self.acting, &self.job.script) {
            (Some(_), _) => Ok(()),
            (None, Some(_)) => self.after_machine_access(action),
            (None, None) => {
                self.session.ownership.synchronise(action);
                self.run.script.cues.push(Cue {
                    address: action.address,
                    size: action.size,
                    op: action.op,
                    is_idle_rmw,
                });
                self.attempt_planned(action.address, true)
            }
        }
    }

    pub(super) fn fence(&mut self, order: Order) -> Result<(), End> {
        if self.acting.is_none() {
            self.session.ownership.synchronise(&Action::new(Op::Fence, order, cmmfuzz_model::NOWHERE, 0));
        }
        self.push_bare(Op::Fence, order)
    }

    pub(super) fn finish_script(&mut self) {
        self.run.out_of_step |=
            self.job.script.as_ref().is_some_and(|script| self.prompter.next_cue != script.cues.len());
    }
}
