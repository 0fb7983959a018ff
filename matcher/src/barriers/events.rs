//! The reference's actions that take part in the order to be kept, each with its place in the optimised trace.

use crate::ordering::{Position, position};
use crate::pair::Pair;
use crate::roles::{Cast, Play};
use cmmfuzz_model::{Op, Order};

#[derive(Clone, Copy)]
pub enum Event {
    /// An access or a lock operation.
    Played(Position),
    /// An RMW that changes nothing, played by a load.
    PlayedByLoad(Position),
    Fence(Order),
    /// An RMW that changes nothing, played by a barrier, which must do all that a seq_cst fence does.
    PlayedByBarrier,
    Call,
    /// It would have been a full barrier. That it is not has been reported.
    DamagedBarrier,
}

pub struct Events<'a> {
    pub pair: &'a Pair<'a>,
    pub cast: &'a Cast<'a>,
    /// The volatile accesses whose place is certain, as reference and optimised index.
    pub volatiles: &'a [(u32, u32)],
}

impl Events<'_> {
    /// Visits them in reference order, with their indices.
    pub fn visit(&self, mut visit: impl FnMut(u32, Event)) {
        let (mut roles, mut volatiles) = (self.cast.roles.iter().peekable(), self.volatiles.iter().peekable());
        for (source, action) in (0..).zip(self.pair.reference.actions()) {
            let event = if let Some(role) = roles.next_if(|role| role.source == source) {
                match role.play {
                    Play::Fence if action.is_thread_fence() => Event::Fence(action.order),
                    // The others bind only the compiler.
                    Play::Fence => continue,
                    Play::Barrier => Event::PlayedByBarrier,
                    Play::ReadAfterWrite => continue,
                    _ if role.is_damaged() || self.cast.span(role).is_none() => {
                        if !self.pair.hardware.is_full_barrier(action) {
                            continue;
                        }
                        Event::DamagedBarrier
                    }
                    Play::BarrierAndLoad => Event::PlayedByLoad(role.position()),
                    _ => Event::Played(role.position()),
                }
            } else if let Some(&(_, target)) = volatiles.next_if(|volatile| volatile.0 == source) {
                Event::Played(position(target))
            } else if action.op == Op::Call {
                Event::Call
            } else if action.op == Op::Barrier && action.order == Order::SeqCst {
                Event::Fence(action.order)
            } else {
                continue;
            };
            visit(source, event);
        }
    }
}
