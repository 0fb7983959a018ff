//! Which plain accesses of the optimised trace have to be ordered, and as which accesses of the reference.
//!
//! No other thread can use a location between two of this thread's accesses whose windows meet. So an optimised access
//! needs only the order that *every* source access which could account for it has: it follows what the earliest of them
//! follows, and precedes what the latest precedes. A store is accounted for by stores, and a load by any access.

use crate::ordering::{Position, position};
use crate::outcome::Outcome;
use crate::pair::Pair;
use crate::roles::Cast;
use crate::windows::Windows;
use cmmfuzz_model::{Action, Op};
use std::collections::HashMap;

/// An optimised access in the place of a reference action, as the second of a pair or as the first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Duty {
    pub source: u32,
    pub is_first: bool,
    pub position: Position,
}

/// The plain accesses to one cell, by index.
#[derive(Default)]
struct Uses {
    sources: Vec<u32>,
    source_stores: Vec<u32>,
    target_loads: Vec<u32>,
}

/// In reference order.
pub fn duties(pair: &Pair, cast: &Cast, windows: &Windows, outcome: &Outcome) -> Vec<Duty> {
    let cells = |action: &Action| pair.layout.cells_of(action.address, action.size);
    let targets =
        || (0..).zip(pair.targets).filter(|&(target, action)| action.is_access() && !cast.claimed.has(target));
    // One cell stands for a wide access: the first that it has in common with its partner.
    let cell_of = |target: u32, action: &Action| {
        let partner = outcome.optimised[target as usize].partner.map(|source| pair.source(source));
        pair.layout.cell_index(partner.filter(|it| it.overlaps(action)).map_or(0, |it| it.address).max(action.address))
    };
    let mut uses: HashMap<usize, Uses> = targets().map(|(at, action)| (cell_of(at, action), Uses::default())).collect();
    for (source, action) in (0..).zip(pair.reference.actions()) {
        // What a block held before it was published, or holds after its life, is stored in no particular place.
        let stores = action.writes() || action.is_about_lifetime();
        for cell in (stores || action.reads()).then(|| cells(action)).into_iter().flatten() {
            let Some(uses) = uses.get_mut(&cell) else { continue };
            uses.sources.push(source);
            uses.source_stores.extend(stores.then_some(source));
        }
    }
    for (target, action) in targets().filter(|(_, action)| action.op == Op::Load) {
        cells(action).for_each(|cell| uses.get_mut(&cell).into_iter().for_each(|uses| uses.target_loads.push(target)));
    }

    let mut duties = Vec::new();
    for (target, action) in targets() {
        let (uses, at) = (&uses[&cell_of(target, action)], position(target));
        let (sources, [as_first, as_second]) = match outcome.optimised[target as usize].partner {
            _ if action.writes() => (&uses.source_stores, [at; 2]),
            // A load that accounts for nothing may be made anywhere.
            None => continue,
            // Any load in the window may be the one whose value is used.
            Some(source) => {
                let (window, loads) = (windows.of(source), &uses.target_loads);
                let from = loads.partition_point(|&load| position(load) < window.start);
                let inside = &loads[from..loads.partition_point(|&load| position(load) <= window.end).max(from)];
                (&uses.sources, [inside.first(), inside.last()].map(|load| load.map_or(at, |&load| position(load))))
            }
        };
        let earliest = sources.get(sources.partition_point(|&source| windows.of(source).end < as_second));
        let latest = sources[..sources.partition_point(|&source| windows.of(source).start <= as_first)].last();
        for (source, is_first, position) in [(earliest, false, as_second), (latest, true, as_first)] {
            let is_plain = |&&source: &&u32| pair.source(source).is_access() && !pair.source(source).is_sync();
            if let Some(&source) = source.filter(is_plain).filter(|&&source| windows.of(source).contains(position)) {
                duties.push(Duty { source, is_first, position });
            }
        }
    }
    duties.sort_unstable();
    duties.dedup();
    duties
}
