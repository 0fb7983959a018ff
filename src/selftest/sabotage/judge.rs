//! Whether a sabotage can be observed, decided without the matcher's rules. Each condition is simple and
//! sufficient, so what it leaves out may or may not be observable.

use super::Victim;
use super::edits::{Edit, Sabotage};
use anyhow::Result;
use cmmfuzz_model::{Action, Address, Change, Class, Effect, Environment, Hardware, Moment, Op, Trace, Volatility};
use cmmfuzz_tracer::Tracer;
use std::collections::BTreeMap;

fn covers(action: &Action, address: Address) -> bool {
    (action.address..action.address.saturating_add(action.size)).contains(&address)
}

/// The value that each cell that the run changed is left with. Pointers differ between builds, and are left out.
fn changes(victim: &Victim, trace: &Trace) -> BTreeMap<Address, u64> {
    let layout = &victim.layout;
    let initial: BTreeMap<Address, u64> = trace.initial.iter().copied().collect();
    let mut memory = initial.clone();
    for action in trace.actions().iter().filter(|action| action.writes() || action.op == Op::Publish) {
        for cell in layout.cells_touched(action.address, action.size) {
            let (bits, covered) = cell.slice(action.address, trace.value_after(action));
            memory.entry(cell.start).and_modify(|value| *value = *value & !covered | bits);
        }
    }
    let has_value = |cell: &cmmfuzz_model::Cell| cell.class != Class::Pointer && !cell.qualifiers.slack;
    let happens = |trace: &Trace, op: Op, cell| trace.actions().iter().any(|it| it.op == op && covers(it, cell));
    memory.retain(|&start, value| {
        let is_changed =
            happens(trace, Op::Publish, start) || (*value ^ initial[&start]) & layout.cell_at(start).mask != 0;
        let is_void = happens(&victim.reference, Op::Retire, start) || happens(&victim.reference, Op::Unset, start);
        has_value(layout.cell_at(start)) && layout.cell_at(start).mask != 0 && is_changed && !is_void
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
    if victim.build.hardware() != Hardware::Tso {
        return Ok(super::weak::is_observable(sabotage, victim, edit, sabotaged));
    }
    let (layout, sources) = (&*victim.layout, victim.reference.actions());
    let action = victim.optimised.actions()[edit.target];
    let touches = |other: &Action| {
        Trace::touches(layout, other, action.address) || (other.is_about_lifetime() && covers(other, action.address))
    };
    let is_barrier = |other: &Action| matches!(other.op, Op::Barrier | Op::Rmw | Op::FailedCas);
    let publications = |trace: &Trace| trace.actions().iter().filter(|it| it.op == Op::Publish).count();
    let is_plain = |it: &Action| touches(it) && !it.is_sync() && it.volatility == Volatility::None;
    let may_be_plain = || {
        sources.iter().any(is_plain)
            || reference.build().survey(victim.entry).may_access_plainly(layout.object_index(action.address))
    };
    Ok(match sabotage {
        // An object that is not volatile itself may get one more plain access if some path of the source makes one.
        Sabotage::RepeatVolatile if !layout.cell_at(action.address).qualifiers.volatile && may_be_plain() => false,
        Sabotage::AddStore | Sabotage::WidenStore => invented_cells(victim, edit, sabotaged).next().is_some(),
        // An overwritten store of an address may go, and then its block is never published.
        Sabotage::DropStore if publications(sabotaged) != publications(&victim.optimised) => false,
        Sabotage::DropStore => changes(victim, sabotaged) != changes(victim, &victim.optimised),
        // The location is untouched before the acquire, and what it holds decides what the reference leaves behind.
        Sabotage::HoistLoad if sources[..edit.crossed.unwrap_or(0)].iter().any(touches) => false,
        Sabotage::HoistLoad => {
            let (cell, mut is_relevant) = (layout.cell_at(action.address), false);
            let elsewhere = |trace: &Trace| {
                changes(victim, trace).into_iter().filter(|(start, _)| *start != cell.start).collect::<Vec<_>>()
            };
            for value in [0, 1, 0x55].into_iter().filter(|_| matches!(cell.class, Class::Integer | Class::BitFields)) {
                let environment = Environment { initial: vec![(cell.start, value)], changes: Vec::new() };
                is_relevant |= elsewhere(&victim.trace(reference, None, environment)?) != elsewhere(&victim.reference);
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
        _ => unreachable!("x86-64 has nothing to {}", sabotage.name()),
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
            Ok(invented_cells(victim, edit, sabotaged).all(|cell| is_being_read(victim, edit, cell)))
        }
        (Sabotage::HoistLoad, Some(acquire)) => Ok(!guards(victim, edit, acquire, reference)?),
        _ => Ok(false),
    }
}

/// The cells that the sabotaged run stores to, and the source never does.
fn invented_cells(victim: &Victim, edit: &Edit, sabotaged: &Trace) -> impl Iterator<Item = Address> {
    let (layout, sources) = (&*victim.layout, victim.reference.actions());
    let stores = sabotaged.actions().iter().filter(|it| it.op == Op::Store);
    let cells = stores.flat_map(|store| layout.cells_touched(store.address, store.size)).filter(|cell| cell.mask != 0);
    let is_stored = move |cell| sources.iter().any(|it| it.writes() && Trace::touches(layout, it, cell));
    cells.map(|cell| cell.start).filter(move |&cell| !is_stored(cell) && is_shared_at(victim, edit, cell))
}

/// The reference's actions before the edit, and after it, as far as synchronisation tells.
fn around<'a>(victim: &'a Victim, edit: &Edit) -> (&'a [Action], &'a [Action]) {
    let sources = victim.reference.actions();
    let played = victim.outcome.optimised[..edit.target].iter().filter_map(|step| Some(step.partner? as usize));
    sources.split_at(played.filter(|&at| sources[at].is_sync()).max().map_or(0, |last| last + 1))
}

/// Whether a release lies between the publication of the cell's block and the edit, and an acquire between that and its end.
fn is_shared_at(victim: &Victim, edit: &Edit, cell: Address) -> bool {
    let (before, after) = around(victim, edit);
    let is_own = |it: &Action| it.is_about_lifetime() && covers(it, cell);
    let unreleased = before.iter().rev().take_while(|it| !(it.is_sync() && it.releases()));
    let unacquired = after.iter().take_while(|it| !(it.is_sync() && it.acquires()));
    !unreleased.chain(unacquired).any(is_own)
        && !after.iter().any(|it| is_own(it) && it.op == Op::Publish)
        && !before.iter().any(|it| is_own(it) && it.op == Op::Retire)
}

/// Whether the source loads the cell plainly, with no release between that and the edit, nor an acquire between the edit and that.
fn is_being_read(victim: &Victim, edit: &Edit, cell: Address) -> bool {
    let (before, after) = around(victim, edit);
    let before = before.iter().rev().take_while(|it| !(it.is_sync() && it.releases()));
    let after = after.iter().take_while(|it| !(it.is_sync() && it.acquires()));
    before.chain(after).any(|it| !it.is_sync() && Trace::touches(&victim.layout, it, cell))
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
        let run = victim.trace(reference, None, environment)?;
        if !run.actions().iter().any(|it| Trace::touches(&victim.layout, it, load.address)) {
            return Ok(true);
        }
    }
    Ok(false)
}
