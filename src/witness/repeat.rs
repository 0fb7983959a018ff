//! Plans in which the function is called over and over, and the other thread needs no synchronisation with it.

use super::clues::Clues;
use super::memory::{Memory, Spot};
use super::plan::{Plan, Scheme, distinct};
use super::stage::{Setup, Stage};
use cmmfuzz_model::{Op, Trace};
use cmmfuzz_tracer::Storage;

const MOST_VALUES: usize = 64;

pub fn plan(stage: &mut Stage, clues: &Clues) -> Option<Plan> {
    clues.setups.iter().find_map(|setup| {
        let (reference, optimised) = stage.solo_traces(setup)?;
        if leaks(stage, &reference) {
            return None;
        }
        clues.suspects.iter().find_map(|&spot| plan_for(stage, setup, &reference, &optimised, spot))
    })
}

/// Whether each call leaves a block on the heap, so that millions of calls would use up the memory.
fn leaks(stage: &Stage, trace: &Trace) -> bool {
    let is_on_heap = |address| stage.blocks.storage(stage.layout.object_index(address)) == Some(Storage::Heap);
    let count = |op| trace.actions().iter().filter(|it| it.op == op && is_on_heap(it.address)).count();
    count(Op::Publish) > count(Op::Retire)
}

fn plan_for(stage: &mut Stage, setup: &Setup, reference: &Trace, optimised: &Trace, cell: Spot) -> Option<Plan> {
    let (layout, flags) = (&*stage.layout.clone(), stage.flags());
    let start = Memory::at_start(layout, reference);
    let own: Vec<_> = flags.accesses(reference, cell).collect();
    let scheme = match own.first() {
        None => overwrite(stage, optimised, cell)?,
        Some(first) => {
            let spot = if first.is_atomic_access() { Spot::of(first) } else { cell };
            let is_atomic = flags.is_number(first) && flags.is_always_atomic(reference, spot);
            let is_only_read = spot == cell && cell.is_numeric(layout) && own.iter().all(|action| !action.writes());
            if !(is_atomic || is_only_read && (cell.is_exported(layout) || stage.accessors(cell).getter.is_some())) {
                return None;
            }
            let values = |trace| start.history(layout, trace, spot).into_iter().map(|(_, value)| value);
            let allowed = distinct(start.get(layout, spot).into_iter().chain(values(reference)), MOST_VALUES + 1);
            if allowed.len() > MOST_VALUES || values(optimised).all(|value| allowed.contains(&value)) {
                return None;
            }
            Scheme::Watch { spot, is_atomic, allowed }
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

fn overwrite(stage: &mut Stage, optimised: &Trace, victim: Spot) -> Option<Scheme> {
    let layout = &*stage.layout.clone();
    let is_stored = |spot: Spot| optimised.actions().iter().any(|it| it.writes() && spot.overlaps(Spot::of(it)));
    if !victim.is_exported(layout) {
        let accessors = stage.accessors(victim);
        let is_usable = accessors.getter.is_some() && accessors.setter.is_some() && is_stored(victim);
        return is_usable.then(|| Scheme::Overwrite { victim, bits: victim.encode(layout, 1) });
    }
    // The store may cover only a part of the location.
    let mut bytes = (victim.address..victim.end()).map(|address| Spot { address, size: 1 });
    let byte = bytes.find(|&byte| byte.mask(layout) != 0 && is_stored(byte))?;
    let lowest_bit = 1 << (8 * (byte.address - victim.address) + byte.mask(layout).trailing_zeros());
    let is_whole = is_stored(Spot { address: victim.end() - 1, size: 1 }) && lowest_bit == 1;
    Some(Scheme::Overwrite { victim, bits: if is_whole { victim.encode(layout, 1) } else { lowest_bit } })
}
