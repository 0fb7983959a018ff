//! Sorts both traces' actions by cell.

use crate::cell_map::CellMap;
use crate::marks::Marks;
use crate::pair::Pair;
use cmmfuzz_model::{Action, Layout};
use std::ops::Range;

/// Cells are sorted this many at a time, which bounds the memory when a run touches very many.
const STRIPE: usize = 1 << 22;

/// What is known of one cell, for the reference and for the optimised trace.
#[derive(Clone, Copy, Default)]
struct Slot {
    /// Where its entries end.
    ends: [u32; 2],
    /// One more than its place among the trace's initial values.
    initial: [u32; 2],
    has_plain_access: bool,
}

/// One cell's part of one trace.
#[derive(Clone, Copy)]
pub struct Bucket<'a> {
    /// The actions on its memory location, by index.
    pub entries: &'a [u32],
    pub initial: Option<u64>,
}

fn cells_of(layout: &Layout, action: &Action, stripe: &Range<usize>) -> Range<usize> {
    let cells = layout.locations_of(action.address, action.size);
    cells.start.max(stripe.start)..cells.end.min(stripe.end)
}

/// Visits, in order, each cell that has an access without a role.
pub fn each_cell(pair: &Pair, roles: [&Marks; 2], mut visit: impl FnMut(usize, [Bucket; 2])) {
    let (layout, actions) = (pair.layout, [pair.reference.actions(), pair.targets]);
    let mut is_used = vec![layout.cell_count() <= STRIPE; layout.cell_count().div_ceil(STRIPE)];
    if is_used.len() > 1 {
        for action in actions.into_iter().flatten().filter(|action| action.size > 0) {
            let cells = layout.locations_of(action.address, action.size);
            is_used[cells.start / STRIPE..cells.end.div_ceil(STRIPE)].fill(true);
        }
    }
    for number in (0..is_used.len()).filter(|&number| is_used[number]) {
        each_cell_in(pair, roles, number * STRIPE..layout.cell_count().min((number + 1) * STRIPE), &mut visit);
    }
}

fn each_cell_in(pair: &Pair, roles: [&Marks; 2], stripe: Range<usize>, visit: &mut impl FnMut(usize, [Bucket; 2])) {
    let (layout, actions) = (pair.layout, [pair.reference.actions(), pair.targets]);
    let initial = [&pair.reference.initial, &pair.optimised.initial];
    let mut slots = CellMap::<Slot>::new(stripe.len());
    for side in 0..2 {
        for (index, action) in (0..).zip(actions[side]) {
            let is_plain = (action.is_access() && !roles[side].has(index)) || action.is_about_lifetime();
            for cell in cells_of(layout, action, &stripe) {
                let slot = slots.entry(cell - stripe.start);
                slot.ends[side] += 1;
                slot.has_plain_access |= is_plain;
            }
        }
    }

    let mut totals = [0; 2];
    for cell in slots.cells() {
        let slot = slots.entry(cell);
        if slot.has_plain_access {
            let counts = std::mem::replace(&mut slot.ends, totals);
            totals = [totals[0] + counts[0], totals[1] + counts[1]];
        }
    }
    if totals == [0, 0] {
        return;
    }
    let mut entries = totals.map(|total| vec![0; total as usize]);
    for side in 0..2 {
        for (index, action) in (0..).zip(actions[side]) {
            for cell in cells_of(layout, action, &stripe) {
                let slot = slots.entry(cell - stripe.start);
                if slot.has_plain_access {
                    entries[side][slot.ends[side] as usize] = index;
                    slot.ends[side] += 1;
                }
            }
        }
        for (place, &(address, _)) in (1..).zip(initial[side]) {
            let cell = layout.cell_index(address);
            if stripe.contains(&cell) && slots.get(cell - stripe.start).has_plain_access {
                slots.entry(cell - stripe.start).initial[side] = place;
            }
        }
    }

    let mut starts = [0; 2];
    for cell in slots.cells() {
        let slot = slots.get(cell);
        if slot.has_plain_access {
            let bucket = |side: usize| Bucket {
                entries: &entries[side][starts[side] as usize..slot.ends[side] as usize],
                initial: slot.initial[side].checked_sub(1).map(|place| initial[side][place as usize].1),
            };
            visit(stripe.start + cell, [bucket(0), bucket(1)]);
            starts = slot.ends;
        }
    }
}
