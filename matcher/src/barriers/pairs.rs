//! Every pair of accesses that C11 orders must lie in the processor's preserved program order.
//!
//! One pass over the reference does it. For each row of the table it keeps the first accesses so far, and holds every
//! second access to those.

use super::events::{Event, Events};
use super::firsts::{First, Firsts, Judge};
use super::{Ordering, Unordered, calls, plain};
use crate::hardware::{Half, Point};
use crate::ordering::{ENTRY, Position, RETURN};
use crate::outcome::{Fault, Outcome, Violation};
use crate::pair::Pair;
use crate::roles::Play;
use crate::windows::Windows;
use cmmfuzz_model::{Action, Annotations, NOWHERE, Op, Order, Volatility};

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

struct Progress {
    row: &'static Row,
    /// The first accesses that wait for the row's fence, and those that it has followed.
    seen: Firsts,
    due: Firsts,
}

struct Check<'a> {
    pair: &'a Pair<'a>,
    judge: Judge<'a>,
    rows: Vec<Progress>,
    found: Option<(Violation, Unordered)>,
}

/// The first pair that the processor may reorder.
pub fn check(events: &Events, windows: &Windows, outcome: &Outcome, ordering: &mut Ordering) -> Option<Violation> {
    let pair = events.pair;
    let orders = |it: &Action| it.is_lock_operation() || !matches!(it.order, Order::Plain | Order::Relaxed);
    let has_idle_barrier = events.cast.roles.iter().any(|role| role.play == Play::Barrier);
    if !has_idle_barrier && !pair.reference.actions().iter().any(orders) {
        return None;
    }
    let is_at_risk =
        |row: &&Row| row.first.1.iter().any(|&a| row.second.1.iter().any(|&b| pair.hardware.may_reorder(a, b)));
    let mut check = Check { pair, judge: Judge::new(pair), rows: Vec::new(), found: None };
    for row in ROWS.iter().filter(is_at_risk) {
        let mut due = Firsts::default();
        due.are_seq_cst = row.first.0 == SEQ_CST;
        check.rows.push(Progress { row, seen: Firsts::default(), due });
    }
    let orders_plain_accesses = check.rows.iter().any(|it| (it.row.first.0 | it.row.second.0) & ANY != 0);
    let duties = if orders_plain_accesses { plain::duties(pair, events.cast, windows, outcome) } else { Vec::new() };
    let (mut duties, mut calls) = (duties.into_iter().peekable(), calls::place(events).into_iter());
    let mut pass_plain_accesses = |check: &mut Check, before: u32| {
        while let Some(plain::Duty { source, is_first, position }) = duties.next_if(|duty| duty.source < before) {
            let halves = if pair.target(position - 1).writes() { WRITE } else { READ };
            if is_first {
                check.first(Some(source), position, ANY, halves)
            } else {
                check.second(Some(source), position, ANY, halves)
            }
        }
    };

    check.first(None, ENTRY, UNKNOWN, BOTH);
    events.visit(|source, event| {
        pass_plain_accesses(&mut check, source);
        match event {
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
                check.rows.iter_mut().flat_map(|it| [&mut it.seen, &mut it.due]).for_each(Firsts::clear)
            }
        }
    });
    pass_plain_accesses(&mut check, u32::MAX);
    if !pair.is_unfinished {
        check.second(None, RETURN, UNKNOWN, BOTH);
    }
    ordering.note(&check.judge);
    ordering.in_c11 = check.found.map(|(_, unordered)| unordered);
    check.found.map(|(violation, _)| violation)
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
                let firsts = if row.fence.is_some() { &mut *seen } else { &mut *due };
                firsts.push(First { point: Point { position, half }, source }, &self.judge);
            }
        }
    }

    fn fence(&mut self, source: u32, order: Order) {
        for progress in self.rows.iter_mut().filter(|it| it.row.fence.is_some_and(|applies| applies(order))) {
            for first in progress.seen.take() {
                progress.due.push(First { source: Some(source), ..first }, &self.judge);
            }
        }
    }

    fn second(&mut self, source: Option<u32>, position: Position, properties: u8, halves: &[Half]) {
        for Progress { row, due, .. } in self.rows.iter().filter(|it| it.row.second.0 & properties != 0) {
            for &half in halves.iter().filter(|half| row.second.1.contains(half)) {
                let second = Point { position, half };
                if self.found.is_none()
                    && let Some(first) = due.overtaken_by(second, &mut self.judge)
                {
                    let violation = match row.second.0 {
                        RELEASE => blame(self.pair, source, second),
                        // A seq_cst store that releases has done its part, and so has unknown code.
                        _ if due.are_seq_cst && first.point.action(self.pair.targets).is_none_or(is_release) => {
                            blame(self.pair, source, second)
                        }
                        _ => blame(self.pair, first.source, first.point),
                    };
                    self.found = Some((violation, Unordered::new(self.pair, first.point, second, due.are_seq_cst)));
                }
            }
        }
    }
}

fn is_release(target: &Action) -> bool {
    target.annotations().contains(Annotations::RELEASE) || target.is_sync()
}

/// `source` asks for the order, and `point` is the access that lacks it.
fn blame(pair: &Pair, source: Option<u32>, point: Point) -> Violation {
    let target = point.position.checked_sub(1);
    let is_rmw = |source: &Action| point.action(pair.targets).is_some_and(|it| it.op == Op::Rmw && it.overlaps(source));
    match source.map(|source| pair.source(source)) {
        // The barrier that the search took for this RMW's is on the wrong side of a call or a volatile access.
        Some(action) if pair.reference.is_idle_rmw(action) && point.half == Half::Write && !is_rmw(action) => {
            Violation::new(Fault::LostAtomic, action.address, source, None)
        }
        action => Violation::new(Fault::MissingBarrier, action.map_or(NOWHERE, |it| it.address), source, target),
    }
}
