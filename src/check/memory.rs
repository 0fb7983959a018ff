//! What memory holds at some point of a trace.

use cmmfuzz_matcher::{Fault, Violation};
use cmmfuzz_model::{Action, Address, Cell, Class, Layout, Op, Qualifiers, Trace, Volatility, same_value};
use std::ops::Range;

/// The bytes of `span` once the first `count` actions are done. One that the trace never comes to is `None`.
fn bytes_after(layout: &Layout, trace: &Trace, span: Range<Address>, count: usize) -> Vec<Option<u8>> {
    let mut bytes = vec![None; span.len()];
    let mut overlay = |start: Address, value: &[u8]| {
        for address in start.max(span.start)..(start + value.len() as u32).min(span.end) {
            bytes[(address - span.start) as usize] = Some(value[(address - start) as usize]);
        }
    };
    for &(start, value) in trace.initial.iter().filter(|(start, _)| *start < span.end && start + 8 > span.start) {
        overlay(start, &value.to_le_bytes()[..layout.cell_at(start).size.into()]);
    }
    for action in trace.actions()[..count].iter().filter(|action| action.size > 0) {
        overlay(action.address, trace.value_after(action));
    }
    bytes
}

fn number(bytes: &[Option<u8>]) -> Option<u64> {
    bytes.iter().rev().try_fold(0, |value, byte| Some(value << 8 | u64::from((*byte)?)))
}

/// What the cell at `address` holds once the first `count` actions are done.
pub fn cell_after(layout: &Layout, trace: &Trace, address: Address, count: usize) -> Option<u64> {
    let cell = layout.cell_at(address);
    number(&bytes_after(layout, trace, cell.start..cell.end(), count)).map(|value| value & cell.mask)
}

/// Whether the store at `index` leaves the cell at `address` as it found it.
pub fn writes_back(layout: &Layout, trace: &Trace, index: u32, address: Address) -> bool {
    let before = cell_after(layout, trace, address, index as usize);
    before.is_some() && before == cell_after(layout, trace, address, index as usize + 1)
}

/// Whether the traces leave different values in the cell at `address`.
pub fn ends_differently(layout: &Layout, [reference, optimised]: [&Trace; 2], address: Address) -> bool {
    let cell = layout.cell_at(address);
    let [first, last] = [0, usize::MAX].map(|count| {
        [reference, optimised].map(|trace| cell_after(layout, trace, address, count.min(trace.actions().len())))
    });
    // A trace that never comes to the cell leaves what the other found there.
    match (last[0].or(first[1]), last[1].or(first[0])) {
        (Some(source), Some(target)) => {
            source != target
                && !same_value(cell, u64::MAX, (source, &reference.addresses), (target, &optimised.addresses))
        }
        _ => false,
    }
}

/// Whether the cell at `address` lies in eight bytes that are the same address in both traces, after so many actions of each.
pub fn is_part_of_an_address(layout: &Layout, sides: [(&Trace, usize); 2], address: Address) -> bool {
    let (cell, object) = (layout.cell_at(address), layout.object_at(address).span());
    let span = cell.end().saturating_sub(8).max(object.start)..(cell.start + 8).min(object.end);
    let [source, target] = sides.map(|(trace, count)| bytes_after(layout, trace, span.clone(), count));
    let whole = Cell { start: 0, size: 8, class: Class::Integer, qualifiers: Qualifiers::default(), mask: u64::MAX };
    source.windows(8).zip(target.windows(8)).any(|(source, target)| {
        number(source).zip(number(target)).is_some_and(|(source, target)| {
            source != target
                && same_value(&whole, u64::MAX, (source, &sides[0].0.addresses), (target, &sides[1].0.addresses))
        })
    })
}

/// Whether a lost atomic access is a store, not volatile, to a block whose life ends before the next acquire.
pub fn is_never_read(reference: &Trace, violation: &Violation) -> bool {
    let Some([store, later @ ..]) = violation.reference.map(|index| &reference.actions()[index as usize..]) else {
        return false;
    };
    let mut unacquired = later.iter().take_while(|it| !it.acquires());
    (violation.fault, store.op, store.volatility) == (Fault::LostAtomic, Op::Store, Volatility::None)
        && unacquired.any(|it| it.op == Op::Retire && it.overlaps(store))
}

/// For a cell whose type is a guess: whether the broken rule would hold if it were padding, or in a run of bit-fields.
pub fn may_be_layout(layout: &Layout, (reference, optimised): (&Trace, &Trace), violation: &Violation) -> bool {
    let (address, block) = (violation.address, layout.object_at(violation.address).span());
    let mut accesses = reference.actions().iter().filter(|it| it.is_access() && block.contains(&it.address));
    let fits_the_guess = |it: &Action| {
        let is_bound = |at: Address| {
            at == block.end || layout.cell_at(at).start == at || layout.cell_at(at).class == Class::BitFields
        };
        // Even at `-O0`, clang loads only the low part of a value that it converts to a narrower type.
        let is_low_part = it.op == Op::Load && it.address + it.size <= layout.cell_at(it.address).end();
        is_bound(it.address) && (is_low_part || is_bound(it.address + it.size))
    };
    let source = violation.reference.map(|index| reference.actions()[index as usize]);
    let is_invented = matches!(violation.fault, Fault::InventedStore | Fault::RewrittenStore);
    // What was stored in private shows nothing of the type.
    let is_about_private_stores = !is_invented && source.is_some_and(|it| it.op == Op::Publish);
    let is_evident = !is_about_private_stores && layout.cell_at(address).class != Class::Opaque;
    let is_bytes = layout.cells_of(block.start, block.len() as u32).len() == block.len();
    if is_evident && accesses.all(|it| fits_the_guess(it) && (!is_bytes || it.size == 1)) {
        return false;
    }
    let stores = reference.actions().iter().filter(|it| it.writes() || it.op == Op::Publish);
    match violation.fault {
        Fault::InventedStore | Fault::RewrittenStore => {
            let made = violation.optimised.map(|index| optimised.actions()[index as usize]);
            made.is_some_and(|made| stores.into_iter().any(|it| it.overlaps(&made)))
        }
        Fault::LostStore | Fault::WrongValue => source.is_some_and(|it| it.op == Op::Publish || it.size > 8),
        _ => false,
    }
}
