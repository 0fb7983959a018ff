//! Which optimised call each call of the reference is.
//!
//! Compilers fold, add and rename library calls, and move the pure ones, so they cannot be paired by counting over the whole
//! trace. But a call that may synchronise stays between the same two atomic or volatile accesses. So calls are paired
//! within each such gap, and where a gap's counts differ, each is held only to what every pairing would hold it to.

use super::events::{Event, Events};
use crate::marks::Marks;
use crate::ordering::{ENTRY, Position, RETURN, position};
use cmmfuzz_model::Op;

/// Where a reference call stands as the second of a pair, and as the first.
#[derive(Clone, Copy)]
pub struct Placement {
    pub as_second: Option<Position>,
    pub as_first: Option<Position>,
}

/// One for each call of the reference.
pub fn place(events: &Events) -> Vec<Placement> {
    let mut placements = Vec::new();
    if !events.pair.reference.actions().iter().any(|action| action.op == Op::Call) {
        return placements;
    }
    let calls = Marks::of(events.pair.targets, |action| action.op == Op::Call);
    let mut gap = Gap { from: ENTRY, sources: 0, opens_with_fence: false };
    events.visit(|_, event| match event {
        Event::Call => gap.sources += 1,
        Event::Played(at) | Event::PlayedByLoad(at) => {
            gap.place(&calls, at, &mut placements);
            gap = Gap { from: gap.from.max(at), sources: 0, opens_with_fence: false };
        }
        _ => gap.opens_with_fence |= gap.sources == 0,
    });
    gap.place(&calls, RETURN, &mut placements);
    placements
}

struct Gap {
    from: Position,
    /// How many calls the reference makes in it.
    sources: u32,
    opens_with_fence: bool,
}

impl Gap {
    fn place(&self, calls: &Marks, to: Position, placements: &mut Vec<Placement>) {
        if self.sources == 0 {
            return;
        }
        let (before, targets) = (calls.count_before(self.from), calls.count_between(self.from, to));
        let nth = |nth: u32| if nth < targets { calls.nth(before + nth).map(position) } else { None };
        let (added, folded) = (targets.saturating_sub(self.sources), self.sources.saturating_sub(targets));
        for source in 0..self.sources {
            // No compiler has reason to put a call of its own between an atomic access and that access's barrier.
            let latest = if source == 0 && !self.opens_with_fence { 0 } else { source + added };
            placements.push(Placement { as_second: nth(latest), as_first: source.checked_sub(folded).and_then(nth) });
        }
    }
}
