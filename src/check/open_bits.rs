//! A compare-exchange compares bits that C leaves open: padding, and which NaN a float is. So one may fail in one
//! correct build and succeed in another, after which the two runs have nothing to do with each other.

use super::trial::{Difference, Trial};
use cmmfuzz_model::{Action, Address, Class, Layout, Op, Trace};
use std::collections::BTreeMap;

pub const CAUSE: &str =
    "the builds disagree on whether a compare-exchange succeeds, which may be due to padding or a NaN";

/// x86-64 may load so many bytes with a compare-exchange, which then fails.
const WIDE: u32 = 16;

/// What happened to one object that had open bits.
#[derive(Default)]
struct Tally {
    size: u32,
    source_failures: usize,
    target_failures: usize,
    wide_loads: usize,
}

fn has_open_bits(layout: &Layout, trace: &Trace, action: &Action) -> bool {
    layout.cells_touched(action.address, action.size).iter().any(|cell| {
        let (bits, _) = cell.slice(action.address, trace.value(action));
        cell.mask.count_ones() < 8 * u32::from(cell.size) || (cell.class == Class::Float && cell.is_nan(bits))
    })
}

pub fn may_explain(layout: &Layout, trial: &Trial, difference: &Difference) -> bool {
    let Some(optimised) = &trial.optimised else { return false };
    let mut tallies: BTreeMap<Address, Tally> = BTreeMap::new();
    for (trace, is_source) in [(&trial.reference.trace, true), (&optimised.trace, false)] {
        for action in trace.actions().iter().filter(|it| it.op == Op::FailedCas && has_open_bits(layout, trace, it)) {
            let tally = tallies.entry(action.address).or_default();
            tally.size = action.size;
            *if is_source { &mut tally.source_failures } else { &mut tally.target_failures } += 1;
        }
    }
    for load in trial.actions().iter().filter(|it| it.op == Op::Load && it.is_sync() && it.size == WIDE) {
        tallies.entry(load.address).and_modify(|tally| tally.wide_loads += 1);
    }
    tallies.iter().any(|(&address, tally)| {
        let is_blamed =
            matches!(difference, Difference::Broken(it) if (address..address + tally.size).contains(&it.address));
        let innocent = tally.source_failures..=tally.source_failures + tally.wide_loads;
        !innocent.contains(&tally.target_failures) || (is_blamed && tally.wide_loads > 0)
    })
}
