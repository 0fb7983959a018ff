//! Volatile aggregates, bit-fields and wide objects. C leaves their accesses to the implementation, so a change is harmless.

use super::usage::{Usages, cells_of};
use crate::cell_map::CellMap;
use crate::outcome::{Fault, Violation};
use crate::pair::Pair;
use crate::unfinished::Cut;
use cmmfuzz_model::{Action, Layout, Volatility};
use std::collections::HashMap;

/// From this size, a scalar or vector is held to its width. Narrower accesses are to bit-fields and pieces of structs,
/// which the unoptimised code copies in no width that the source names.
const WIDE: u32 = 16;

/// The first such access that the optimised trace makes differently.
pub fn check(pair: &Pair, usages: &Usages, cut: &Cut) -> Option<Violation> {
    let loose = || {
        // The two traces of a wait need not end after the same number of accesses.
        let is_over = |action: &Action| !cells_of(pair.layout, action).any(|cell| cut.is_recurring(cell));
        (0..).zip(pair.reference.actions()).filter(move |(_, it)| it.volatility == Volatility::Loose && is_over(it))
    };
    loose().next()?;
    let (source, action) = miscounted(pair, usages, loose()).or_else(|| resized(pair, loose()))?;
    Some(Violation::new(Fault::LooseVolatile, action.address, Some(source), None))
}

/// The first access with a cell that the optimised trace loads or stores another number of times.
fn miscounted<'a>(
    pair: &Pair,
    usages: &Usages,
    mut loose: impl Iterator<Item = (u32, &'a Action)>,
) -> Option<(u32, &'a Action)> {
    let layout = pair.layout;
    let mut balance = CellMap::<[i32; 2]>::new(layout.cell_count());
    let volatile =
        pair.reference.actions().iter().filter(|it| it.volatility != Volatility::None && !it.is_atomic_access());
    for (action, sign) in volatile.map(|it| (it, 1)).chain(pair.targets.iter().map(|it| (it, -1))) {
        for cell in cells_of(layout, action).filter(|&cell| usages.of(cell).is_some()) {
            balance.entry(cell)[usize::from(action.writes())] += sign;
        }
    }
    let differs = |cell: usize| {
        layout.cell(cell).mask != 0
            && usages.of(cell).is_some_and(|it| it.plain == [false; 2])
            && balance.get(cell) != [0, 0]
    };
    loose.find(|(_, action)| cells_of(layout, action).any(differs))
}

/// The first wide access that has no optimised access of its own with the same extent.
fn resized<'a>(pair: &Pair, loose: impl Iterator<Item = (u32, &'a Action)>) -> Option<(u32, &'a Action)> {
    let is_wide =
        |it: &Action| it.size >= WIDE && !it.is_atomic_access() && !pair.layout.is_record(it.address, it.size);
    let mut wide = loose.filter(|(_, action)| is_wide(action)).peekable();
    wide.peek()?;
    let mut offered = HashMap::new();
    for action in pair.targets.iter().filter(|action| action.is_access()) {
        *offered.entry(extent(pair.layout, action)).or_insert(0_i64) += 1;
    }
    wide.find(|(_, action)| {
        let left = offered.entry(extent(pair.layout, action)).or_insert(0);
        *left -= 1;
        *left < 0
    })
}

/// The bytes of an access without the padding at its end, and whether it writes.
fn extent(layout: &Layout, action: &Action) -> (u32, u32, bool) {
    let last = layout.cells_touched(action.address, action.size).iter().rfind(|cell| cell.mask != 0);
    let end = last.map_or(action.address, |cell| cell.start + (u64::BITS - cell.mask.leading_zeros()).div_ceil(8));
    (action.address, end.min(action.address + action.size), action.writes())
}
