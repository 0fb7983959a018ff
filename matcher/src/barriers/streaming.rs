//! A streaming store needs a barrier before the release that follows it in the source, and before the return.

use crate::compiler_barriers::CompilerBarriers;
use crate::marks::Marks;
use crate::ordering::{RETURN, position};
use crate::outcome::{Fault, Outcome, Rule, Violation};
use crate::pair::Pair;
use crate::roles::Cast;
use crate::windows::Windows;
use cmmfuzz_model::{Action, Op};
use std::cell::OnceCell;
use std::collections::HashMap;

/// The first streaming store that a release or the return may overtake.
pub fn check(pair: &Pair, cast: &Cast, outcome: &Outcome) -> Option<Violation> {
    if !pair.targets.iter().any(Action::is_streaming) {
        return None;
    }
    // What binds only the compiler sets the processor no deadline.
    let windows = Windows::new(pair, cast, &CompilerBarriers::default());
    let sources = pair.reference.actions();
    let barriers = Marks::of(pair.targets, |action| pair.hardware.orders_streaming_stores(action));
    let asked = Marks::of(sources, |action| action.op == Op::StoreBarrier || pair.hardware.is_bare_barrier(action));
    let releases = Marks::of(sources, |action| action.releases() && action.op != Op::CompilerBarrier);
    let atomic_writes = Marks::of(sources, |action| action.is_sync() && (action.writes() || action.op == Op::Unlock));
    let stores = OnceCell::new();

    for (target, action) in (0..).zip(pair.targets).filter(|(_, action)| action.is_streaming() && action.writes()) {
        let step = outcome.optimised[target as usize];
        // A store that is there only to be overwritten goes by the last source store whose window has opened.
        let latest = || {
            let stores = stores.get_or_init(|| stores_by_cell(pair)).get(&pair.layout.cell_index(action.address))?;
            stores[..stores.partition_point(|&store| windows.of(store).start <= position(target))].last().copied()
        };
        let source = match step.rule {
            Rule::IntroducedStore => latest(),
            // A stray or damaged store has no partner, and has its violation.
            _ => step.partner,
        };
        let Some(source) = source else { continue };
        let deadline = windows.of(source).end;
        if barriers.count_between(position(target), deadline) > 0 || (deadline == RETURN && pair.is_unfinished) {
            continue;
        }
        // A release fence takes effect at the next atomic write.
        let release = releases.first_from(source + 1);
        let closing = release.and_then(|release| atomic_writes.first_from(release)).unwrap_or(u32::MAX);
        let barrier = asked.first_from(source).filter(|&barrier| barrier < closing);
        if barrier.is_none() && pair.source(source).is_streaming() {
            continue;
        }
        let is_damaged = |source: u32| {
            let role = cast.roles.binary_search_by_key(&source, |role| role.source);
            role.is_ok_and(|at| cast.roles[at].is_damaged())
        };
        if !is_damaged(closing) {
            return Some(Violation::new(Fault::MissingBarrier, action.address, barrier.or(release), Some(target)));
        }
    }
    None
}

/// The reference's stores to each cell at which a streaming store of the optimised trace starts.
fn stores_by_cell(pair: &Pair) -> HashMap<usize, Vec<u32>> {
    let streaming = pair.targets.iter().filter(|action| action.is_streaming() && action.writes());
    let mut stores: HashMap<_, _> = streaming.map(|it| (pair.layout.cell_index(it.address), Vec::new())).collect();
    for (source, action) in (0..).zip(pair.reference.actions()).filter(|(_, action)| action.writes()) {
        for cell in pair.layout.locations_of(action.address, action.size) {
            stores.entry(cell).and_modify(|stores| stores.push(source));
        }
    }
    stores
}
