//! Whether a sabotage can be observed, decided without the matcher's rules. Each condition is simple and
//! sufficient, so what it leaves out may or may not be observable.

use super::edits::{Edit, Sabotage};
use super::{Victim, job, trace};
use anyhow::Result;
use cmmfuzz_model::{Action, Address, Change, Class, Effect, Environment, Layout, Moment, Op, Trace};
use cmmfuzz_tracer::{Job, Tracer};
use std::collections::BTreeMap;

/// The value that each cell that the run changed is left with. Pointers differ between builds, and are left out.
fn changes(layout: &Layout, trace: &Trace) -> BTreeMap<Address, u64> {
    let initial: BTreeMap<Address, u64> = trace.initial.iter().copied().collect();
    let mut memory = initial.clone();
    for action in trace.actions().iter().filter(|action| action.writes()) {
        for cell in layout.cells_touched(action.address, action.size) {
            let (bits, covered) = cell.slice(action.address, trace.value_after(action));
            memory.entry(cell.start).and_modify(|value| *value = *value & !covered | bits);
        }
    }
    let has_value = |cell: &cmmfuzz_model::Cell| cell.class != Class::Pointer && !cell.qualifiers.slack;
    memory.retain(|&start, value| {
        has_value(layout.cell_at(start)) && (*value ^ initial[&start]) & layout.cell_at(start).mask != 0
    });
    memory.iter_mut().for_each(|(&start, value)| *value &= layout.cell_at(start).mask);
    memory
}

pub fn is_observable(
    sabotage: Sabotage,
    victim: &Victim,
    edit: &Edit,
    sabotaged: &Trace,
    reference: &mut Tracer,
) -> Result<bool> {
    let (layout, sources) = (victim.layout, victim.reference.actions());
    let action = victim.optimised.actions()[edit.target];
    let touches = |other: &Action| Trace::touches(layout, other, action.address);
    let is_barrier = |other: &Action| matches!(other.op, Op::Barrier | Op::Rmw | Op::FailedCas);
    Ok(match sabotage {
        Sabotage::AddStore | Sabotage::WidenStore => invented_cells(victim, sabotaged).next().is_some(),
        Sabotage::DropStore => changes(layout, sabotaged) != changes(layout, &victim.optimised),
        // The location is untouched before the acquire, and what it holds decides what the reference leaves behind.
        Sabotage::HoistLoad if sources[..edit.crossed.unwrap_or(0)].iter().any(touches) => false,
        Sabotage::HoistLoad => {
            let (cell, mut is_relevant) = (layout.cell_at(action.address), false);
            let elsewhere = |trace: &Trace| {
                changes(layout, trace).into_iter().filter(|(start, _)| *start != cell.start).collect::<Vec<_>>()
            };
            for value in [0, 1, 0x55].into_iter().filter(|_| matches!(cell.class, Class::Integer | Class::BitFields)) {
                let environment = Environment { initial: vec![(cell.start, value)], changes: Vec::new() };
                is_relevant |= elsewhere(&trace(reference, Job { environment, ..job(victim.entry) })?)
                    != elsewhere(&victim.reference);
            }
            is_relevant
        }
        // The source is done with the location at the release.
        Sabotage::SinkStore => {
            edit.crossed.is_some_and(|release| !sources[release..].iter().any(touches))
                && layout.cell_at(action.address).mask != 0
        }
        // No other barrier can stand in.
        Sabotage::DropBarrier if action.op == Op::Rmw => {
            !victim.optimised.actions()[edit.target + 1..].iter().any(is_barrier)
        }
        Sabotage::DropBarrier => {
            !sabotaged.actions().iter().any(is_barrier) && sources.iter().any(|it| it.op == Op::Fence)
        }
        Sabotage::DropLock | Sabotage::TearAtomic | Sabotage::DropVolatile | Sabotage::RepeatVolatile => {
            edit.source.is_some()
        }
    })
}

/// Whether the rules may call for no more than a `warn` on an observable sabotage.
pub fn allows_warning(
    sabotage: Sabotage,
    victim: &Victim,
    edit: &Edit,
    sabotaged: &Trace,
    reference: &mut Tracer,
) -> Result<bool> {
    match (sabotage, edit.crossed) {
        (Sabotage::AddStore | Sabotage::WidenStore, _) => {
            Ok(invented_cells(victim, sabotaged).all(|cell| is_being_read(victim, edit, cell)))
        }
        (Sabotage::HoistLoad, Some(acquire)) => Ok(!guards(victim, edit, acquire, reference)?),
        _ => Ok(false),
    }
}

/// The cells that the sabotaged run stores to, and the source never does.
fn invented_cells(victim: &Victim, sabotaged: &Trace) -> impl Iterator<Item = Address> {
    let (layout, sources) = (victim.layout, victim.reference.actions());
    let stores = sabotaged.actions().iter().filter(|it| it.op == Op::Store);
    let cells = stores.flat_map(|store| layout.cells_touched(store.address, store.size)).filter(|cell| cell.mask != 0);
    cells
        .map(|cell| cell.start)
        .filter(|&cell| !sources.iter().any(|it| it.writes() && Trace::touches(layout, it, cell)))
}

/// Whether the source loads the cell plainly, with no release between that and the edit, nor an acquire between the edit and that.
fn is_being_read(victim: &Victim, edit: &Edit, cell: Address) -> bool {
    let sources = victim.reference.actions();
    let played = victim.outcome.optimised[..edit.target].iter().filter_map(|step| Some(step.partner? as usize));
    let (before, after) = sources.split_at(played.filter(|&at| sources[at].is_sync()).max().map_or(0, |last| last + 1));
    let before = before.iter().rev().take_while(|it| !(it.is_sync() && it.releases()));
    let after = after.iter().take_while(|it| !(it.is_sync() && it.acquires()));
    before.chain(after).any(|it| !it.is_sync() && Trace::touches(victim.layout, it, cell))
}

/// Whether the acquire is a lock, or some other value for it keeps the source from the hoisted load altogether.
fn guards(victim: &Victim, edit: &Edit, acquire: usize, reference: &mut Tracer) -> Result<bool> {
    let (sources, load) = (victim.reference.actions(), victim.optimised.actions()[edit.target]);
    let object = sources[acquire].address;
    if sources[acquire].op == Op::Lock {
        return Ok(true);
    }
    let nth = sources[..acquire].iter().filter(|it| it.is_sync() && it.address == object).count() as u32;
    for value in [0, 1, 2, 0x55].into_iter().filter(|_| victim.layout.cell_at(object).class == Class::Integer) {
        let change = Change { moment: Moment::Before { object, nth }, effect: Effect::Write { cell: object, value } };
        let environment = Environment { initial: Vec::new(), changes: vec![change] };
        let run = trace(reference, Job { environment, ..job(victim.entry) })?;
        if !run.actions().iter().any(|it| Trace::touches(victim.layout, it, load.address)) {
            return Ok(true);
        }
    }
    Ok(false)
}
