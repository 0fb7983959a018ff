//! The rules for plain accesses, applied to one cell at a time.

mod history;
mod loads;
mod stores;

use crate::windows::Windows;
use crate::{Outcome, Pair, Rule};
use cmmfuzz_model::{Cell, Model, same_value};
use history::{Access, Buckets, Value};

/// The accesses that the derivation cannot do without, as reference and optimised index.
pub type Survivors = Vec<(u32, u32)>;

/// Both traces' accesses to one cell.
struct History<'a> {
    pair: &'a Pair<'a>,
    cell: &'a Cell,
    model: Model,
    sources: &'a [Access],
    targets: &'a [Access],
}

impl History<'_> {
    fn same(&self, source: Value, target: Value) -> bool {
        let (reference, optimised) = (&*self.pair.reference.addresses, &*self.pair.optimised.addresses);
        same_value(self.cell, source.known & target.known, (source.bits, reference), (target.bits, optimised))
    }
}

/// Splits accesses into the longest chains whose windows meet. Nobody else can have the cell during a chain.
fn chains(accesses: &[Access]) -> impl Iterator<Item = &[Access]> {
    accesses.chunk_by(|earlier, later| earlier.window.meets(later.window))
}

pub fn account(pair: &Pair, windows: &Windows, model: Model, outcome: &mut Outcome) -> Survivors {
    let buckets = Buckets::new(pair, outcome);
    let (mut sources, mut targets) = (Vec::new(), Vec::new());
    let (mut scratch, mut survivors) = (stores::Scratch::default(), Survivors::new());
    for index in buckets.cells() {
        if !buckets.replay(index, windows, &mut sources, &mut targets) {
            continue;
        }
        let cell = pair.layout.cell(index);
        if cell.mask == 0 {
            sources.iter().for_each(|access| outcome.reference[access.index as usize].account(Rule::Exempt));
            targets.iter().for_each(|access| outcome.optimised[access.index as usize].account(Rule::Exempt));
            continue;
        }
        let history = History { pair, cell, model, sources: &sources, targets: &targets };
        stores::account(&history, &mut scratch, outcome, &mut survivors);
        loads::account(&history, outcome, &mut survivors);
        if !matches!(model, Model::Barrier | Model::Arfna) {
            survivors.clear();
        }
    }
    survivors
}
