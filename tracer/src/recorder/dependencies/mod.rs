//! Follows each value read from shared memory to the accesses and branches that use it: in the reference as the
//! [`source`] defines that, and in another build as the [`machine`] does. It runs only on request.
//!
//! Every access is then watched, so the instructions that an engine runs unseen work on registers alone.

mod branches;
mod library;
mod machine;
mod origins;
mod source;
mod steps;
mod variables;

use super::Recorder;
use crate::binary::ControlFlows;
use crate::cpu::{Cpu, DataFlow, Touch};
use crate::{Build, Chain, End};
use cmmfuzz_model::{Hardware, Shape, Trace};
use machine::Machine;
use source::{Source, Step};
use std::collections::HashMap;
use steps::Steps;

/// What is known of the code, for all the runs of a session.
#[derive(Default)]
pub struct Analyses {
    /// With each instruction's length.
    data: HashMap<u64, (DataFlow, u8)>,
    control: ControlFlows,
}

enum Follower {
    Source(Source),
    Machine(Machine),
}

pub struct Dependencies {
    pub steps: Steps,
    follower: Follower,
    /// Of the last load from private memory other than the stack.
    last_untyped_load: u64,
}

impl Dependencies {
    /// `None` for optimised code whose order owes nothing to them.
    pub fn for_build<C: Cpu>(build: &Build) -> Option<Box<Self>> {
        let follower = match build.hardware() {
            _ if build.is_reference => Follower::Source(Source::new(C::ROLES.frame)),
            Hardware::Tso => return None,
            _ => Follower::Machine(Machine::new()),
        };
        Some(Box::new(Self { steps: Steps::default(), follower, last_untyped_load: 0 }))
    }

    /// Gives the trace its edges.
    pub fn finish(self, trace: &mut Trace) -> Vec<Chain> {
        match self.follower {
            Follower::Source(source) => source.finish(&self.steps, trace),
            Follower::Machine(machine) => machine.finish(&self.steps, trace),
        }
    }
}

fn has_bit_fields(shape: &Shape) -> bool {
    match shape {
        Shape::Run { .. } => true,
        Shape::Array { element, .. } => has_bit_fields(element),
        Shape::Record { members, .. } => members.iter().any(|member| has_bit_fields(&member.shape)),
        Shape::Qualified(_, inner) => has_bit_fields(inner),
        Shape::Scalar { .. } | Shape::Unknown { .. } => false,
    }
}

impl<C: Cpu> Recorder<'_, C> {
    fn data_flow(&mut self, address: u64) -> Result<(DataFlow, u8), End> {
        if let Some(known) = self.session.analyses.data.get(&address) {
            return Ok(*known);
        }
        let flow = self.session.cpu.data_flow(address)?;
        self.session.analyses.data.insert(address, flow);
        Ok(flow)
    }

    /// Called wherever this thread stops, with the accesses of the next instruction.
    #[cold]
    pub(super) fn follow_values(&mut self, address: u64, touches: &[Touch]) -> Result<(), End> {
        if let Some(Follower::Source(source)) = self.dependencies.as_mut().map(|it| &mut it.follower) {
            let stack_pointer = self.session.cpu.stack_pointer();
            source.branches.unwind(stack_pointer);
            if let Some(code) = self.session.analyses.control.starting_at(self.build, address - self.session.base) {
                source.branches.enter(code, stack_pointer);
            }
        }
        self.follow_instruction(address, touches).map(drop)
    }

    /// Called once the instruction at `first` has left its actions, if it was one of `count` that ran together.
    #[cold]
    pub(super) fn follow_rest(&mut self, first: u64, count: u32) -> Result<(), End> {
        let second = first + u64::from(self.data_flow(first)?.1);
        (1..count).try_fold(second, |address, _| self.follow_instruction(address, &[])).map(drop)
    }

    /// Returns the address after it.
    fn follow_instruction(&mut self, address: u64, touches: &[Touch]) -> Result<u64, End> {
        let ((flow, length), site) = (self.data_flow(address)?, (address - self.session.base) as u32);
        if let Some(Dependencies { steps, follower: Follower::Source(source), .. }) = self.dependencies.as_deref_mut() {
            source.reach(steps, site);
            if let Some(top) = source.branches.leave(site.into()) {
                source.variables.forget(self.session.arena.stack.start..top, 0);
            }
        }
        self.follow_step(site, flow, touches).map(|()| address + u64::from(length))
    }

    fn follow_step(&mut self, site: u32, flow: DataFlow, touches: &[Touch]) -> Result<(), End> {
        let is_shared =
            touches.iter().any(|it| self.first_part(it.address, it.address.saturating_add(it.size)).is_some());
        let is_packed = !is_shared && self.build.is_reference && self.may_store_bit_fields(flow, touches)?;
        self.dependencies.take_if(|it| it.steps.is_over_budget());
        let Some(Dependencies { steps, follower, .. }) = self.dependencies.as_deref_mut() else { return Ok(()) };
        match follower {
            Follower::Source(source) => source.follow(steps, &Step { site, flow, touches, is_shared, is_packed }),
            Follower::Machine(machine) => machine.follow(steps, site, flow, touches, is_shared),
        }
        Ok(())
    }

    /// A bit-field is stored along with its neighbours, which must not seem to depend on what it does. Where private memory
    /// has no known type, any update in place may be such a store.
    fn may_store_bit_fields(&mut self, flow: DataFlow, touches: &[Touch]) -> Result<bool, End> {
        let (Some(dependencies), Some(touch)) = (&mut self.dependencies, touches.last()) else { return Ok(false) };
        if !self.session.arena.stack.contains(&touch.address) {
            if touch.reads {
                dependencies.last_untyped_load = touch.address;
            }
            return Ok(touch.writes && dependencies.last_untyped_load == touch.address);
        }
        let Follower::Source(source) = &dependencies.follower else { return Ok(false) };
        if !touch.writes || (source.registers.get(flow.stored).is_empty() && source.branches.choosing().is_empty()) {
            return Ok(false);
        }
        let variable = self.variable_at(touch.address)?;
        Ok(variable.is_some_and(|(_, it)| has_bit_fields(self.build.types().shape(it.type_index))))
    }
}
