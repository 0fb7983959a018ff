//! Plays the other thread: makes the environment's changes when the schedule says so.
//!
//! A reference run knows which of its accesses are atomic, so it finds the moments itself, and leaves out the changes
//! that would race. Any other run is told where each change lands, and asks no questions.

use super::Recorder;
use crate::cpu::{Cpu, Memory, Nature, Touch};
use crate::job::Stored;
use crate::{End, Observation};
use cmmfuzz_model::{Action, Address, Class, Effect, Moment, NOWHERE, Op, Order};
use std::collections::BTreeMap;

impl<C: Cpu> Recorder<'_, C> {
    /// Makes the changes for entry or return.
    pub(super) fn act_at(&mut self, moment: Moment) -> Result<(), End> {
        self.session.ownership.join_thread();
        self.make_all(self.schedule.untied(moment))?;
        self.session.ownership.start_thread();
        Ok(())
    }

    /// Makes the changes that come after the actions recorded so far.
    #[inline]
    pub(super) fn land_due(&mut self) -> Result<(), End> {
        if !self.schedule.has_due() {
            return Ok(());
        }
        let due = self.schedule.take_due();
        self.make_all(due)
    }

    /// Makes the changes that come before any action of an instruction, or of one access by a library function.
    #[inline]
    pub(super) fn land_before_instruction(&mut self, nature: Nature, touches: &[Touch]) -> Result<(), End> {
        if self.landings.is_none() || self.schedule.is_idle() || self.acting.is_some() {
            return Ok(());
        }
        self.land_due()?;
        let mut addresses = Vec::new();
        if matches!(nature, Nature::Fence | Nature::StoreFence | Nature::PartialFence(_) | Nature::Locked)
            && touches.is_empty()
        {
            addresses.push(NOWHERE);
        }
        for touch in touches {
            self.foresee(*touch, nature, &mut addresses);
        }
        self.make_all(self.schedule.before(&addresses))
    }

    /// Called before an atomic access or lock operation that a library function makes, or the reference.
    pub(super) fn before_sync(&mut self, address: Address) -> Result<(), End> {
        if self.schedule.is_idle() || self.acting.is_some() {
            return Ok(());
        }
        self.land_due()?;
        self.make_all(self.schedule.before(&[address]))
    }

    /// Called once such an operation is complete and recorded.
    pub(super) fn after_sync(&mut self, action: &Action) -> Result<(), End> {
        if self.acting.is_some() {
            return Ok(());
        }
        self.session.ownership.synchronise(action);
        if self.landings.is_none() {
            self.schedule.advance(action.address);
        }
        self.land_due()
    }

    pub(super) fn fence(&mut self, order: Order) -> Result<(), End> {
        if self.acting.is_none() {
            self.session.ownership.synchronise(&Action::new(Op::Fence, order, NOWHERE, 0));
        }
        self.push_bare(Op::Fence, order)
    }

    fn make_all(&mut self, changes: Vec<u32>) -> Result<(), End> {
        for change in changes {
            if self.landings.is_some() { self.apply(change)? } else { self.attempt(change)? }
        }
        Ok(())
    }

    /// Makes a change unless it is plain that it would race.
    fn attempt(&mut self, change: u32) -> Result<(), End> {
        let (&Effect::Write { cell, .. } | &Effect::Restore { cell }) = self.effect(change) else {
            return self.apply(change);
        };
        let cells = self.blocks.layout().locations_of(cell, 1);
        let has_effect =
            matches!(self.effect(change), Effect::Write { .. }) || self.displaced.iter().any(|it| it.0 == cell);
        if has_effect && self.pointer_to(cell).is_some() && self.session.ownership.may_write(cells.clone()) {
            self.apply(change)?;
            self.session.ownership.access(cells, true, Some(change))?;
        }
        Ok(())
    }

    fn apply(&mut self, change: u32) -> Result<(), End> {
        let effect = self.effect(change);
        if *effect == Effect::Refuse && !self.locks.refuse() && !self.refuse_exchange(change) {
            return Ok(());
        }
        self.run.applied[change as usize] = true;
        self.spin.reset();
        match effect {
            Effect::Write { cell, value } => self.foreign_write(*cell, *value),
            Effect::Restore { cell } => {
                let displaced = self.displaced.iter().rfind(|(written, _)| written == cell).map(|(_, value)| *value);
                displaced.map_or(Ok(()), |value| self.foreign_write(*cell, value))
            }
            Effect::Refuse => Ok(()),
            Effect::Interrupt => {
                self.exclusives.is_interrupted = true;
                Ok(())
            }
            Effect::Call { function, argument } => self.call_as_other_thread(change, function, *argument),
        }
    }

    fn call_as_other_thread(&mut self, change: u32, name: &str, argument: i64) -> Result<(), End> {
        let Some(function) = self.build.functions().iter().position(|function| function.name == name) else {
            return Ok(());
        };
        // The call could reach memory that is not traced, and in which the builds may well differ. And its own
        // thread-local variables take the place of this thread's, so they would be mistaken for a published one.
        let has_lent_storage =
            self.published.first_part(self.session.thread_storage.start, self.session.thread_storage.end).is_some();
        if self.landings.is_none() && (has_lent_storage || self.has_unpublished()?) {
            return Err(End::Racy(change));
        }
        let (context, thread_storage) = (self.session.cpu.save()?, self.swap_thread_storage(None)?);
        let (site, first_write) = (self.site, self.run.trace.actions().len());
        let interrupted = (std::mem::take(&mut self.announcements), self.locks.clone());
        self.acting = Some(change);
        let result = self
            .publishing_apart(|this| this.call_function(function, argument, this.session.arena.other_stack.clone()));
        self.acting = None;
        let keeps_a_lock = std::mem::replace(&mut self.locks, interrupted.1).differs_from(&self.locks);
        let mut values = match result {
            Ok(values) if !keeps_a_lock => values,
            Err(end @ (End::NeedsStepper | End::Racy(_) | End::Again | End::OutOfTime)) => return Err(end),
            // A function that crashes, waits or keeps a lock is not one that another thread could call here.
            _ if self.landings.is_none() => return Err(End::Racy(change)),
            Err(end) => return Err(end),
            Ok(_) => Vec::new(),
        };
        if matches!(self.build.functions()[function].result, crate::ValueType::Pointer { .. }) {
            values.clear();
        }
        let stores = self.exported_stores(first_write);
        self.run.observations.push(Observation { change, values, stores });
        (self.site, self.announcements) = (site, interrupted.0);
        self.swap_thread_storage(Some(thread_storage))?;
        self.session.cpu.restore(&context)
    }

    /// Gives the thread-local variables and `errno` these values, or those of a new thread. Returns those that they had.
    fn swap_thread_storage(&mut self, values: Option<(Vec<u8>, i32)>) -> Result<(Vec<u8>, i32), End> {
        let (range, mut errno) = (self.session.thread_storage.clone(), [0; 4]);
        if let Some(address) = self.session.errno {
            self.session.cpu.memory().read(address, &mut errno)?;
        }
        let old = self.session.copy_of(range.clone())?;
        let (bytes, code) = match (values, &self.session.pristine) {
            (Some(values), _) => values,
            (None, Some(Ok(pristine))) => (pristine.thread_storage.clone(), 0),
            (None, _) => (Vec::new(), 0),
        };
        self.session.overwrite(range.start, &bytes)?;
        self.session.set_errno(code)?;
        Ok((old, i32::from_le_bytes(errno)))
    }

    /// What the actions from `first` on did to exported integers.
    fn exported_stores(&self, first: usize) -> BTreeMap<Address, Stored> {
        let (layout, trace) = (self.blocks.layout(), &self.run.trace);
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
            stores.entry(cell).and_modify(|stored| (stored.before, stored.after) = (value, value));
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
        for stored in stores.values_mut() {
            stored.may_be_address = self.session.addresses.in_image(stored.after);
        }
        stores
    }
}
