//! Which optimised action plays each atomic access and lock operation of the reference.

mod damage;
mod diagnosis;
mod objects;
mod search;

pub use search::Search;

use crate::ordering::{Bounds, Position, position};
use crate::{Doubt, Fault, Outcome, Pair, Rule, Suspicion, Violation};
use cmmfuzz_model::{Action, Op};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Play {
    Itself,
    /// A fence, which has no target.
    Fence,
    /// An RMW that changes nothing, played by a load with a barrier before it.
    BarrierAndLoad,
    /// The same without the load. It orders other accesses as a fence would, and has no target.
    Barrier,
    /// The eliminations of section 4.2.4. The target is what plays the action that justifies them.
    ReadAfterRead,
    ReadAfterWrite,
    Overwritten,
}

#[derive(Clone, Copy, Debug)]
pub struct Role {
    pub source: u32,
    pub target: u32,
    pub play: Play,
}

impl Role {
    pub fn position(&self) -> Position {
        position(self.target)
    }

    pub fn pass(&self, action: &Action, bounds: &mut Bounds) {
        match self.play {
            Play::Fence | Play::Barrier => bounds.pass_fence(action.order),
            // A thread that reads its own write synchronises with nobody.
            Play::ReadAfterWrite => {}
            _ => bounds.pass_access(action, self.position()),
        }
    }
}

/// A role for each fence, atomic access and lock operation, in reference order.
#[derive(Default)]
pub struct Cast {
    pub roles: Vec<Role>,
    /// Optimised loads and lock operations that must play a role or be a fault, with the first reference
    /// action on the same object.
    pub spare: Vec<(u32, Option<u32>)>,
}

impl Cast {
    pub fn record(&self, pair: &Pair, outcome: &mut Outcome) {
        for &Role { source, target, play } in &self.roles {
            let step = &mut outcome.reference[source as usize];
            match play {
                Play::Itself => outcome.join(source, target, Rule::Kept),
                Play::BarrierAndLoad => outcome.join(source, target, Rule::IdleRmw),
                Play::Fence => {}
                Play::Barrier => step.rule = Rule::IdleRmw,
                Play::ReadAfterRead => step.rule = Rule::ReadAfterRead,
                Play::ReadAfterWrite => step.rule = Rule::ReadAfterWrite,
                Play::Overwritten => step.rule = Rule::OverwrittenWrite,
            }
        }
        let mut original = None;
        for &(target, first) in &self.spare {
            let action = pair.target(target);
            if let Some(source) = outcome.optimised[target as usize].partner {
                original = Some(source);
            } else if matches!(action.op, Op::Lock | Op::Unlock) {
                outcome.violations.push(Violation::new(Fault::InventedSync, action.address, None, Some(target)));
            } else if let Some(reference) = original.filter(|&o| pair.source(o).address == action.address).or(first) {
                let (address, optimised) = (pair.layout.cell_at(action.address).start, Some(target));
                outcome.doubts.push(Doubt {
                    suspicion: Suspicion::Repeated,
                    address,
                    reference,
                    optimised,
                    exposed_from: 0,
                });
            }
        }
    }
}
