//! What stands for the access that a dependency ends at.
//!
//! An atomic or volatile access has its player. A plain store that is eliminated needs no order. One that is kept has a
//! partner, which needs only the order that every source store has which could account for it.

use super::{Check, is_marked};
use crate::ordering::{Position, position};
use cmmfuzz_model::{Action, Model, Op};

impl Check<'_> {
    /// `None` if the model asks nothing of the action.
    pub(super) fn place_of(&self, source: u32) -> Option<Position> {
        let action = self.pair.source(source);
        let is_bound =
            if self.model == Model::Kernel { action.is_access() && is_marked(action) } else { action.writes() };
        if is_marked(action) {
            return self.players[source as usize].filter(|_| is_bound);
        }
        let partner = self.outcome.reference[source as usize].partner.filter(|_| is_bound)?;
        self.stores_alike(action, self.pair.target(partner)).then_some(position(partner))
    }

    /// Whether one store lies within the other, and they agree there.
    fn stores_alike(&self, source: &Action, target: &Action) -> bool {
        let inner = if source.size <= target.size { source } else { target };
        let part = |whole: &Action, bytes: &'_ [u8]| {
            Some(bytes.get(inner.address.checked_sub(whole.address)? as usize..)?.get(..inner.size as usize)?.to_vec())
        };
        let ours = part(source, self.pair.reference.value_after(source));
        let parts = ours.zip(part(target, self.pair.optimised.value_after(target)));
        (source.op, target.op) == (Op::Store, Op::Store)
            && parts.is_some_and(|(ours, theirs)| self.pair.same_bytes(inner, &ours, &theirs))
    }

    /// Whether the optimised store at `at` may as well be another source store's, whose dependencies it keeps.
    pub(super) fn has_sound_twin(&mut self, source: u32, at: Position) -> bool {
        if is_marked(self.pair.source(source)) {
            return false;
        }
        let is_twin = |&other: &u32| {
            other != source
                && self.stores_alike(self.pair.source(other), self.pair.target(at - 1))
                && self.windows.of(other).contains(at)
                && self.windows.crosses_no_barrier(other, at - 1)
        };
        let twins: Vec<u32> = (0..self.players.len() as u32).filter(is_twin).collect();
        self.judge.charge(self.players.len() / 16);
        twins.into_iter().any(|twin| {
            let edges = self.edges_to(twin, at, &self.lasting[..self.lasting.partition_point(|it| it.to <= twin)]);
            edges.into_iter().all(|edge| self.breach(edge, self.point(twin, edge, at)).is_none())
        })
    }
}
