//! How one fence, atomic access or lock operation is accounted for.

use crate::ordering::{Bounds, Position, position};
use cmmfuzz_model::{Action, Op};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Play {
    Itself,
    /// A fence or half of a compiler barrier, which has no target.
    Fence,
    /// An RMW that changes nothing, played by a load with a barrier before it.
    BarrierAndLoad,
    /// The same without the load. It orders other accesses as a fence would. The target is the earliest barrier that will do.
    Barrier,
    /// The eliminations of section 4.2.4. The target is what plays the action that justifies them.
    ReadAfterRead,
    ReadAfterWrite,
    Overwritten,
    /// This and the rest are damage. It has no target, and orders other accesses as a fence would.
    Lost,
    /// An RMW played by an unlocked access.
    Weakened,
    /// The target is the first piece.
    Torn,
    WrongValue,
    /// Played by a library call with a weaker memory order.
    Underordered,
}

impl Play {
    pub fn is_damage(self) -> bool {
        matches!(self, Self::Lost | Self::Weakened | Self::Torn | Self::WrongValue | Self::Underordered)
    }

    /// Whether the target is an access or a lock operation.
    pub fn has_place(self) -> bool {
        !matches!(self, Self::Fence | Self::Barrier | Self::Lost)
    }

    /// Whether the target is there for this action, not for a neighbour.
    pub fn owns_target(self) -> bool {
        self.has_place() && !matches!(self, Self::ReadAfterRead | Self::ReadAfterWrite | Self::Overwritten)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Role {
    pub source: u32,
    pub target: u32,
    pub play: Play,
    /// The target stands before one that it must follow.
    pub is_displaced: bool,
    /// The actions on its object do not correspond one to one, so the search chose the target.
    pub is_chosen: bool,
}

impl Role {
    pub fn position(&self) -> Position {
        position(self.target)
    }

    pub fn is_damaged(&self) -> bool {
        self.play.is_damage() || self.is_displaced
    }

    pub fn pass(&self, action: &Action, bounds: &mut Bounds) {
        match self.play {
            Play::Fence if action.op == Op::CompilerBarrier && action.releases() => bounds.pass_compiler_barrier(),
            Play::Fence | Play::Lost => bounds.pass_fence(action.order),
            Play::Barrier => {
                bounds.pass_fence(action.order);
                bounds.pass_barrier(self.position());
            }
            // A thread that reads its own write synchronises with nobody.
            Play::ReadAfterWrite => {}
            _ => bounds.pass_access(action, self.position()),
        }
    }
}
