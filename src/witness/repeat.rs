//! Plans in which the function is called over and over, and the other thread needs no synchronisation with it.

use super::plan::{Clues, Plan, Scheme, distinct, is_always_atomic, is_usable_atomic, values_written};
use super::stage::{Memory, Setup, Spot, Stage};
use cmmfuzz_model::Trace;

const MOST_VALUES: usize = 64;

pub fn plan(stage: &mut Stage, clues: &Clues) -> Option<Plan> {
    clues.setups.iter().find_map(|setup| {
        let (reference, optimised) = stage.solo_pair(setup)?;
        clues.suspects.iter().find_map(|&spot| plan_for(stage, setup, &reference, &optimised, spot))
    })
}

fn plan_for(stage: &mut Stage, setup: &Setup, reference: &Trace, optimised: &Trace, cell: Spot) -> Option<Plan> {
    let shared = stage.layout.clone();
    let layout = &*shared;
    let start = Memory::at_start(layout, reference);
    let own: Vec<_> = reference.actions().iter().filter(|action| cell.is_touched_by(layout, action)).collect();
    let stores = |spot: Spot| {
        let overlaps = move |action: &cmmfuzz_model::Action| {
            action.writes() && action.address < spot.address + spot.size && spot.address < action.address + action.size
        };
        (0..optimised.actions().len()).filter(move |&at| overlaps(&optimised.actions()[at]))
    };
    let scheme = match own.first() {
        None if cell.is_exported(layout) => {
            // The store may cover only a part of the location.
            let mut bytes = (cell.address..cell.address + cell.size).map(|address| Spot { address, size: 1 });
            Scheme::Overwrite { victim: bytes.find(|&byte| byte.mask(layout) != 0 && stores(byte).next().is_some())? }
        }
        None => {
            let accessors = stage.accessors(cell);
            accessors
                .getter
                .and(accessors.setter)
                .and(stores(cell).next())
                .map(|_| Scheme::Overwrite { victim: cell })?
        }
        Some(first) => {
            let spot = if first.is_atomic_access() { Spot::of(first) } else { cell };
            let is_atomic = is_usable_atomic(layout, first) && is_always_atomic(layout, reference, spot);
            let is_readable = || cell.is_exported(layout) || stage.accessors(cell).getter.is_some();
            let is_only_read = spot == cell && cell.is_numeric(layout) && own.iter().all(|action| !action.writes());
            if !(is_atomic || (is_only_read && { is_readable }())) {
                return None;
            }
            let values = std::iter::once(start.get(layout, spot)?).chain(values_written(layout, reference, spot));
            let allowed = Some(distinct(values, MOST_VALUES + 1)).filter(|values| values.len() <= MOST_VALUES)?;
            let mut shown =
                stores(spot).take(MOST_VALUES).filter_map(|at| start.after(optimised, at + 1).get(layout, spot));
            shown.any(|value| !allowed.contains(&value)).then_some(Scheme::Watch { spot, is_atomic, allowed })?
        }
    };
    let mut plan = Plan::new(stage, setup, &start, &[reference], scheme)?;
    // What only the setup wrote needs no restoring, and restoring it would race with the other thread.
    if own.iter().all(|action| !action.writes()) {
        let location = layout.locations_of(cell.address, cell.size);
        plan.dirty.retain(|spot, _| !location.contains(&layout.cell_index(spot.address)));
    }
    Some(plan)
}
