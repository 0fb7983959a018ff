//! What library functions do with values. In the reference only atomic operations and copies pass any on.

use super::{Follower, Recorder};
use crate::End;
use crate::cpu::{Cpu, DataFlow, RegisterSet, Touch};
use crate::routines::atomics::{AtomicRoutine, Operation};
use std::ops::Range;

/// Registers that no processor has, for what a function has read and for what it is going to return.
const READ: RegisterSet = 1 << (RegisterSet::BITS - 1);
const RESULT: RegisterSet = READ >> 1;

/// None if the argument is on the stack.
fn argument<C: Cpu>(position: usize) -> RegisterSet {
    C::ROLES.arguments.get(position).map_or(0, |number| 1 << number)
}

fn set_of(numbers: &[usize]) -> RegisterSet {
    numbers.iter().map(|number| 1 << number).sum()
}

impl<C: Cpu> Recorder<'_, C> {
    /// Does the work of a library function.
    #[inline]
    pub(in crate::recorder) fn following_call(
        &mut self,
        call: impl FnOnce(&mut Self) -> Result<(), End>,
    ) -> Result<(), End> {
        let Some(dependencies) = self.dependencies.as_mut().filter(|_| self.acting.is_none()) else {
            return call(self);
        };
        match &mut dependencies.follower {
            Follower::Machine(machine) => {
                machine.begin_library_call(&mut dependencies.steps, set_of(C::ROLES.arguments))
            }
            Follower::Source(source) => {
                dependencies.steps.begin();
                source.registers.clear(READ | RESULT);
            }
        }
        call(self)?;
        self.dependencies.take_if(|it| it.steps.is_over_budget());
        let Some(dependencies) = &mut self.dependencies else { return Ok(()) };
        match &mut dependencies.follower {
            Follower::Machine(machine) => {
                machine.end_library_call(&mut dependencies.steps, self.site, set_of(C::ROLES.results), &self.run.trace)
            }
            Follower::Source(source) => {
                source.registers.clear(set_of(C::ROLES.results));
                source.registers.add(set_of(&C::ROLES.results[..2]), &source.registers.get(RESULT));
            }
        }
        Ok(())
    }

    #[inline]
    fn follow_in_library(&mut self, flow: DataFlow, touches: &[Touch]) -> Result<(), End> {
        let is_of_source = self.dependencies.is_some() && self.build.is_reference && self.acting.is_none();
        if is_of_source { self.follow_step(self.site, flow, touches) } else { Ok(()) }
    }

    /// It is about to read through the argument at `position`.
    pub(in crate::recorder) fn follow_library_read(&mut self, position: usize, touch: Touch) -> Result<(), End> {
        self.follow_in_library(
            DataFlow { address: argument::<C>(position), loaded: READ, ..DataFlow::default() },
            &[touch],
        )
    }

    /// It is about to write what it has read, through the argument at `position` if that is known.
    pub(in crate::recorder) fn follow_library_write(
        &mut self,
        position: Option<usize>,
        touch: Touch,
    ) -> Result<(), End> {
        let address = position.map_or(0, argument::<C>);
        self.follow_in_library(DataFlow { address, stored: READ, ..DataFlow::default() }, &[touch])
    }

    pub(in crate::recorder) fn follow_argument_to_result(&mut self) -> Result<(), End> {
        self.follow_in_library(DataFlow { inputs: argument::<C>(0), outputs: RESULT, ..DataFlow::default() }, &[])
    }

    /// Called just before the operation's action is recorded.
    pub(in crate::recorder) fn follow_atomic_routine(
        &mut self,
        routine: AtomicRoutine,
        touch: Touch,
    ) -> Result<(), End> {
        let Some(size) = routine.size else { return self.follow_library_read(1, touch) };
        let (words, is_told) = (size.div_ceil(8) as usize, matches!(routine.operation, Operation::CompareExchange));
        let first = if is_told || (C::ALIGNS_PAIRS && words == 2) { 2 } else { 1 };
        let first = first + if matches!(routine.operation, Operation::CompareExchangeValue) { words } else { 0 };
        let stored = (first..first + words).map(argument::<C>).sum();
        let loaded = if is_told { READ } else { RESULT };
        self.follow_in_library(
            DataFlow { address: argument::<C>(0), stored, loaded, ..DataFlow::default() },
            &[touch],
        )?;
        // Success may be known by a branch alone, which orders no load.
        if let Some(Follower::Source(source)) = self.dependencies.as_mut().map(|it| &mut it.follower)
            && is_told
            && self.acting.is_none()
        {
            source.registers.add(RESULT, &source.registers.get(READ).by_way_of(super::origins::Way::Selected));
        }
        Ok(())
    }

    /// A library function makes this access.
    #[inline]
    pub(in crate::recorder) fn follow_library_access(&mut self, touch: Touch) {
        let range = touch.address..touch.address.saturating_add(touch.size);
        match self.dependencies.as_deref_mut().map(|it| (&mut it.follower, &mut it.steps)) {
            Some((Follower::Machine(_), _)) if self.acting.is_some() => {}
            Some((Follower::Machine(machine), steps)) if touch.reads => machine.load_in_library(steps, range),
            Some((Follower::Machine(machine), steps)) => {
                machine.store_in_library(steps, self.site, range, &self.run.trace)
            }
            Some((Follower::Source(_), _)) if touch.writes => self.forget_values(range),
            _ => {}
        }
    }

    /// This memory gets values that are not followed.
    #[inline]
    pub(in crate::recorder) fn forget_values(&mut self, range: Range<u64>) {
        if let Some(dependencies) = &mut self.dependencies
            && let Follower::Source(source) = &mut dependencies.follower
        {
            source.variables.forget(range, dependencies.steps.current);
        }
    }
}
