//! Both traces' accesses to one cell.

use super::accesses::{Access, Accesses, Value};
use crate::ordering::RETURN;
use crate::pair::Pair;
use crate::windows::Window;
use cmmfuzz_model::{Cell, Model, same_value};

pub struct History<'a> {
    pub pair: &'a Pair<'a>,
    pub cell: &'a Cell,
    pub model: Model,
    pub sources: &'a Accesses<'a>,
    pub targets: &'a Accesses<'a>,
    /// If the reference is unfinished and the run goes on accessing the cell, the window of its next access.
    pub next_round: Option<Window>,
}

impl History<'_> {
    pub fn same(&self, source: Value, target: Value) -> bool {
        let (reference, optimised) = (&*self.pair.reference.addresses, &*self.pair.optimised.addresses);
        same_value(self.cell, source.known & target.known, (source.bits, reference), (target.bits, optimised))
    }

    /// Whether the reference ends before the chain that has `last` at its end does.
    pub fn is_left_open(&self, last: &Access) -> bool {
        (self.pair.is_unfinished && last.window.end == RETURN)
            || self.next_round.is_some_and(|next| last.window.meets(next))
    }
}

/// What the plain rules learn, beside the outcome.
#[derive(Default)]
pub struct Findings {
    /// The accesses that the derivation cannot do without, as reference and optimised index, if the model asks.
    pub survivors: Option<Vec<(u32, u32)>>,
    /// How many of the harmful violations no other cast could remove.
    pub certain: usize,
}

impl Findings {
    pub fn survives(&mut self, source: &Access, target: &Access) {
        if let Some(survivors) = &mut self.survivors {
            survivors.push((source.index, target.index));
        }
    }
}
