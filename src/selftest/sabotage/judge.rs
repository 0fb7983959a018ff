//! Whether a sabotage can be observed, decided without the matcher's rules. Each condition is simple and
//! sufficient, so what it leaves out may or may not be observable.

use super::edits::{Edit, Sabotage};
use super::{Victim, job, trace};
use anyhow::Result;
use cmmfuzz_model::{Action, Address, Class, Environment, Layout, Op, Trace};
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
        // A store to a location that the source never stores to.
        Sabotage::AddStore | Sabotage::WidenStore => {
            sabotaged.actions().iter().filter(|it| it.op == Op::Store).any(|store| {
                let mut cells = layout.cells_touched(store.address, store.size).iter().filter(|cell| cell.mask != 0);
                cells.any(|cell| !sources.iter().any(|it| it.writes() && Trace::touches(layout, it, cell.start)))
            })
        }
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
