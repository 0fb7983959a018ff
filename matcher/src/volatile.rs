//! Volatile accesses keep their number, order, direction and width. The other rules apply to them as well.

use crate::{Fault, Outcome, Pair, Violation};
use cmmfuzz_model::{Action, Op, Volatility};
use std::collections::HashMap;

/// How the reference uses a cell that it accesses as volatile, or that is declared so.
#[derive(Clone, Copy, Default)]
struct Usage {
    atomic: bool,
    loose: bool,
    plain_store: bool,
    plain_load: bool,
    /// Volatile loads and stores in the reference, less all loads and stores in the optimised trace.
    balance: [i64; 2],
}

impl Usage {
    fn is_only_volatile(&self) -> bool {
        !(self.atomic || self.loose || self.plain_store || self.plain_load)
    }
}

/// Returns the volatile scalar accesses whose place is certain, as reference and optimised index.
pub fn check(pair: &Pair, outcome: &mut Outcome) -> Vec<(u32, u32)> {
    let cells =
        |action: &Action| pair.layout.cells_of(action.address, if action.is_access() { action.size } else { 0 });
    let is_declared = |cell: usize| pair.layout.cell(cell).qualifiers.volatile;
    let mut usage: HashMap<usize, Usage> = HashMap::new();
    for action in pair.reference.actions().iter().filter(|action| action.volatility != Volatility::None) {
        usage.extend(cells(action).map(|cell| (cell, Usage::default())));
    }
    if usage.is_empty() && !pair.optimised.actions().iter().flat_map(cells).any(is_declared) {
        return Vec::new();
    }
    let mut tracked = vec![false; usage.keys().max().map_or(0, |last| last + 1)];
    usage.keys().for_each(|&cell| tracked[cell] = true);
    let is_tracked = |&cell: &usize| tracked.get(cell) == Some(&true) || is_declared(cell);
    for action in pair.reference.actions() {
        for cell in cells(action).filter(is_tracked) {
            let usage = usage.entry(cell).or_default();
            match action.volatility {
                _ if action.is_atomic_access() => usage.atomic = true,
                Volatility::None if action.writes() => usage.plain_store = true,
                Volatility::None => usage.plain_load = true,
                volatility => {
                    usage.loose |= volatility == Volatility::Loose;
                    usage.balance[usize::from(action.writes())] += 1;
                }
            }
        }
    }

    // Whether an optimised access has no excuse but to be one of the reference's volatile ones. An object that
    // is volatile only through a cast may also be loaded speculatively, for a plain load on another path.
    let must_be_volatile = |action: &Action| {
        cells(action).filter(is_tracked).any(|cell| {
            let (used, declared) = (usage.get(&cell).copied(), pair.layout.cell(cell));
            let Usage { atomic, loose, plain_store, plain_load, .. } = used.unwrap_or_default();
            let may_be_plain = if action.writes() { plain_store } else { plain_load || !declared.qualifiers.volatile };
            !(atomic || loose || may_be_plain || declared.class == cmmfuzz_model::Class::BitFields)
        })
    };
    let is_exact = |(_, action): &(u32, &Action)| action.volatility == Volatility::Exact && !action.is_atomic_access();
    let mut sources = (0..).zip(pair.reference.actions()).filter(is_exact).peekable();
    let mut played = Vec::new();
    // A wrong value counts last, since an added or dropped store also puts the values out of step.
    let (mut violation, mut wrong_value) = (None, None);
    for (target, action) in (0..).zip(pair.optimised.actions()).filter(|(_, action)| action.is_access()) {
        let is_same = |(_, source): &(u32, &Action)| {
            (source.address, source.size, source.op == Op::Store) == (action.address, action.size, action.writes())
        };
        if let Some((source, volatile)) = sources.next_if(is_same) {
            // Among plain accesses to the same object, the first that fits is only a guess.
            played.extend(must_be_volatile(action).then_some((source, target)));
            let (wanted, got) = (pair.reference.value(volatile), pair.optimised.value_after(action));
            if action.writes() && must_be_volatile(action) && !pair.same_bytes(volatile, wanted, got) {
                wrong_value.get_or_insert(Violation::new(
                    Fault::WrongValue,
                    action.address,
                    Some(source),
                    Some(target),
                ));
            }
        } else if must_be_volatile(action) {
            let is_elsewhere =
                sources.clone().any(|(_, source)| source.overlaps(action) && source.writes() == action.writes());
            violation = Some(match sources.peek() {
                Some(&(source, due)) if is_elsewhere => {
                    Violation::new(Fault::LostVolatile, due.address, Some(source), Some(target))
                }
                _ => Violation::new(Fault::InventedVolatile, action.address, None, Some(target)),
            });
            break;
        } else if action.reads()
            && cells(action).any(|cell| is_tracked(&cell) && usage.get(&cell).is_some_and(Usage::is_only_volatile))
        {
            outcome.unless_speculated.push(Violation::new(Fault::InventedVolatile, action.address, None, Some(target)));
        }
    }
    let lost = sources.next().map(|(source, due)| Violation::new(Fault::LostVolatile, due.address, Some(source), None));
    outcome.violations.extend(violation.or(lost).or(wrong_value));

    for action in pair.optimised.actions() {
        for cell in cells(action).filter(is_tracked) {
            usage.entry(cell).or_default().balance[usize::from(action.writes())] -= 1;
        }
    }
    let differs = |cell: usize| {
        let is_padding = pair.layout.cell(cell).mask == 0;
        usage.get(&cell).is_some_and(|it| !(is_padding || it.plain_load || it.plain_store) && it.balance != [0, 0])
    };
    let mut loose = (0..).zip(pair.reference.actions()).filter(|(_, action)| action.volatility == Volatility::Loose);
    if let Some((source, action)) = loose.find(|(_, action)| cells(action).any(differs)) {
        outcome.violations.push(Violation::new(Fault::LooseVolatile, action.address, Some(source), None));
    }
    played
}
