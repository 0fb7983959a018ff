//! Every pair of accesses that C11 orders must lie in the processor's preserved program order.
//!
//! One pass over the reference does it. For each row of the table it keeps the latest first access of each of the
//! processor's sorts, and holds every second access to those.

use super::calls;
use super::events::{Event, Events};
use crate::hardware::{Half, Point, PreservedOrder, SORTS};
use crate::ordering::{ENTRY, Position, RETURN};
use crate::outcome::{Fault, Violation};
use crate::pair::Pair;
use cmmfuzz_model::{Action, NOWHERE, Op, Order, Volatility};

// What an access is. A row names the properties of which it must have one.
const ANY: u8 = 1;
const ATOMIC: u8 = 2;
const VOLATILE: u8 = 4;
const ACQUIRE: u8 = 8;
const RELEASE: u8 = 16;
const SEQ_CST: u8 = 32;
/// Entry, return and calls. Unknown code orders its own acquires and releases.
const UNKNOWN: u8 = ANY | ATOMIC | VOLATILE | SEQ_CST;

const READ: &[Half] = &[Half::Read];
const WRITE: &[Half] = &[Half::Write];
const BOTH: &[Half] = &[Half::Read, Half::Write];

struct Row {
    first: (u8, &'static [Half]),
    /// The fence that must stand between the two, if any.
    fence: Option<fn(Order) -> bool>,
    second: (u8, &'static [Half]),
}

/// The last row leaves plain accesses out: a thread that could see one of them overtaken would race with it.
const ROWS: [Row; 6] = [
    Row { first: (ACQUIRE, READ), fence: None, second: (ANY, BOTH) },
    Row { first: (ANY, BOTH), fence: None, second: (RELEASE, WRITE) },
    Row { first: (ATOMIC, READ), fence: Some(Order::acquires), second: (ANY, BOTH) },
    Row { first: (ANY, BOTH), fence: Some(Order::releases), second: (ATOMIC, WRITE) },
    Row { first: (SEQ_CST, BOTH), fence: None, second: (SEQ_CST, BOTH) },
    Row { first: (ATOMIC | VOLATILE, BOTH), fence: Some(|it| it == Order::SeqCst), second: (ATOMIC | VOLATILE, BOTH) },
];

#[derive(Clone, Copy)]
struct First {
    point: Point,
    /// The reference action that asks for the order: the access itself, or the fence after it.
    source: Option<u32>,
}

struct Progress {
    row: &'static Row,
    /// By sort: the latest first access, and the latest that the row's fence has followed.
    seen: [Option<First>; SORTS],
    due: [Option<First>; SORTS],
}

struct Check<'a> {
    pair: &'a Pair<'a>,
    order: Box<dyn PreservedOrder + 'a>,
    rows: Vec<Progress>,
    violation: Option<Violation>,
}

/// The first pair that the processor may reorder.
pub fn check(events: &Events) -> Option<Violation> {
    let pair = events.pair;
    let is_at_risk =
        |row: &&Row| row.first.1.iter().any(|&a| row.second.1.iter().any(|&b| pair.hardware.may_reorder(a, b)));
    let rows = ROWS.iter().filter(is_at_risk).map(|row| Progress { row, seen: [None; SORTS], due: [None; SORTS] });
    let mut check =
        Check { pair, order: pair.hardware.preserved_order(pair.targets), rows: rows.collect(), violation: None };
    let with_plain_accesses = check.rows.iter().any(|it| (it.row.first.0 | it.row.second.0) & ANY != 0);
    let mut calls = calls::place(events).into_iter();

    check.first(None, ENTRY, UNKNOWN, BOTH);
    events.visit(with_plain_accesses, |source, event| match event {
        Event::Played(at) => check.access(source, at, SEQ_CST),
        // It stores nothing that a later seq_cst load could overtake.
        Event::PlayedByLoad(at) => check.access(source, at, 0),
        Event::Fence(order) => check.fence(source, order),
        Event::PlayedByBarrier => check.fence(source, Order::SeqCst),
        Event::Call => {
            let Some(call) = calls.next() else { return };
            call.as_second.into_iter().for_each(|at| check.second(Some(source), at, UNKNOWN, BOTH));
            call.as_first.into_iter().for_each(|at| check.first(Some(source), at, UNKNOWN, BOTH));
        }
        Event::DamagedBarrier => {
            check.rows.iter_mut().for_each(|it| (it.seen, it.due) = ([None; SORTS], [None; SORTS]))
        }
    });
    if !pair.is_unfinished {
        check.second(None, RETURN, UNKNOWN, BOTH);
    }
    check.violation
}

fn describe(action: &Action) -> (u8, &'static [Half]) {
    let when = |condition: bool, property: u8| if condition { property } else { 0 };
    // A lock's code is unknown too, and may start with a seq_cst load.
    let takes_lock = matches!(action.op, Op::Lock | Op::FailedLock);
    let properties = ANY
        | when(action.is_sync(), ATOMIC)
        | when(action.volatility == Volatility::Exact, VOLATILE)
        | when(action.acquires(), ACQUIRE)
        | when(action.releases(), RELEASE)
        | when(action.order == Order::SeqCst || takes_lock, SEQ_CST);
    match action.op {
        Op::Rmw => (properties, BOTH),
        Op::Store | Op::Unlock => (properties, WRITE),
        _ => (properties, READ),
    }
}

impl Check<'_> {
    /// `seq_cst` is that property, or zero to withhold it from the access as the first of a pair.
    fn access(&mut self, source: u32, at: Position, seq_cst: u8) {
        let (properties, halves) = describe(self.pair.source(source));
        self.second(Some(source), at, properties, halves);
        self.first(Some(source), at, properties & (!SEQ_CST | seq_cst), halves);
    }

    fn first(&mut self, source: Option<u32>, position: Position, properties: u8, halves: &[Half]) {
        for Progress { row, seen, due } in self.rows.iter_mut().filter(|it| it.row.first.0 & properties != 0) {
            for &half in halves.iter().filter(|half| row.first.1.contains(half)) {
                let point = Point { position, half };
                let latest = &mut if row.fence.is_some() { &mut *seen } else { &mut *due }[self.order.sort(point)];
                if latest.is_none_or(|latest| latest.point.position < position) {
                    *latest = Some(First { point, source });
                }
            }
        }
    }

    fn fence(&mut self, source: u32, order: Order) {
        for progress in self.rows.iter_mut().filter(|it| it.row.fence.is_some_and(|applies| applies(order))) {
            for (seen, due) in progress.seen.iter_mut().zip(&mut progress.due) {
                if let Some(First { point, .. }) = seen.take()
                    && due.is_none_or(|due| due.point.position < point.position)
                {
                    *due = Some(First { point, source: Some(source) });
                }
            }
        }
    }

    fn second(&mut self, source: Option<u32>, position: Position, properties: u8, halves: &[Half]) {
        if self.violation.is_some() {
            return;
        }
        for Progress { row, due, .. } in self.rows.iter().filter(|it| it.row.second.0 & properties != 0) {
            let is_overtaken = |first: &&First| {
                halves.iter().filter(|half| row.second.1.contains(half)).any(|&half| {
                    let second = Point { position, half };
                    match row.first.0 {
                        SEQ_CST => !self.order.keeps_seq_cst(first.point, second),
                        _ => !self.order.keeps(first.point, second),
                    }
                })
            };
            if let Some(first) = due.iter().flatten().filter(is_overtaken).max_by_key(|first| first.point.position) {
                self.violation =
                    Some(self.blame(if row.second.0 == RELEASE { source } else { first.source }, first.point));
                return;
            }
        }
    }

    fn blame(&self, source: Option<u32>, first: Point) -> Violation {
        let target = first.position.checked_sub(1);
        match source.map(|source| self.pair.source(source)) {
            // The barrier that the search took for this RMW's is on the wrong side of a call or a volatile access.
            Some(action) if self.pair.reference.is_idle_rmw(action) && first.half == Half::Write => {
                Violation::new(Fault::LostAtomic, action.address, source, None)
            }
            action => Violation::new(Fault::MissingBarrier, action.map_or(NOWHERE, |it| it.address), source, target),
        }
    }
}
