//! Whether such a sabotage can be observed, decided without the matcher's rules.
//!
//! A missing order is observable if C11 orders two atomic accesses, or one and the caller's, and no path leads from the
//! one to the other. The paths here have more edges than either processor gives, so the condition is sufficient.

use crate::selftest::sabotage::edits::Edit;
use crate::selftest::sabotage::{Sabotage, Victim};
use cmmfuzz_model::{Action, Annotations, Hardware, Link, NOWHERE, Op, Order, Pairs, Trace};

/// Paths take cubic time, so longer traces are not judged.
const MOST_ACTIONS: usize = 400;

/// An access of the sabotaged run, or of the caller.
struct Access {
    action: Action,
    /// Its index in the trace; the caller's are before and after all of those.
    at: i64,
    /// The atomic operation of the source that it plays, with its index.
    source: Option<(i64, Action)>,
}

impl Access {
    fn has(&self, annotations: Annotations) -> bool {
        self.action.annotations().intersects(annotations)
    }

    /// Whether a barrier takes it for a read, and for a write. A lock's code may do both.
    fn sides(&self, is_first: bool) -> [bool; 2] {
        let reads = self.action.reads() && !(is_first && self.has(Annotations::NO_RETURN));
        [reads, self.action.writes()].map(|does| does || self.action.is_lock_operation())
    }

    fn acquires(&self, annotations: Annotations) -> bool {
        self.action.acquires()
            || (self.has(annotations | Annotations::WRITE_ACQUIRES) && !self.has(Annotations::NO_RETURN))
    }

    fn releases(&self) -> bool {
        self.action.releases() || self.has(Annotations::RELEASE | Annotations::READ_RELEASES)
    }
}

fn has_edge(trace: &Trace, first: &Access, second: &Access) -> bool {
    let between = &trace.actions()[(first.at + 1) as usize..second.at as usize];
    let pairs = Pairs::between(first.sides(true), second.sides(false));
    let depends = trace.dependencies().is_none_or(|all| {
        let mut own = all.iter().filter(|it| i64::from(it.from) == first.at && i64::from(it.to) <= second.at);
        own.any(|it| second.sides(false)[1] || (i64::from(it.to) == second.at && it.link == Link::Address))
    });
    between.iter().any(|it| it.op == Op::Barrier || it.pairs().intersects(pairs))
        || first.acquires(Annotations::ACQUIRE | Annotations::ACQUIRE_PC)
        || second.releases()
        || (first.releases() && second.acquires(Annotations::ACQUIRE))
        || (first.action.address != NOWHERE && first.action.overlaps(&second.action))
        || depends
}

fn is_ordered_in_c11(reference: &Trace, (from, first): (i64, Action), (to, second): (i64, Action)) -> bool {
    let Some(between) = reference.actions().get((from + 1) as usize..to as usize) else { return false };
    let is_fence = |it: &&Action| it.is_thread_fence();
    let mut fences = between.iter().filter(is_fence);
    // The caller's seq_cst operations order themselves; they only ask for the order of the function's own.
    let is_own = |action: &Action| action.address != NOWHERE;
    (first.acquires() && is_own(&first))
        || (second.releases() && is_own(&second))
        || (first.order == Order::SeqCst && second.order == Order::SeqCst)
        || fences.any(|it| {
            it.order == Order::SeqCst || (it.acquires() && first.reads()) || (it.releases() && second.writes())
        })
}

/// What the caller may do just before the call, or just after the return.
fn callers(hardware: Hardware, at: i64, source_at: i64) -> Vec<Access> {
    let access = |op, order, annotations| {
        let action = Action::new(op, Order::Plain, NOWHERE, 0).annotated(annotations);
        Access { action, at, source: Some((source_at, Action::new(op, order, NOWHERE, 0))) }
    };
    let mut all = Vec::from([Op::Load, Op::Store].map(|op| access(op, Order::Relaxed, Annotations::empty())));
    if hardware == Hardware::Armv8 {
        let (op, annotation) =
            if at < 0 { (Op::Store, Annotations::RELEASE) } else { (Op::Load, Annotations::ACQUIRE) };
        all.push(access(op, Order::SeqCst, annotation));
    }
    all
}

fn loses_an_order(victim: &Victim, sabotaged: &Trace) -> bool {
    let own = |trace: &Trace| {
        let all = (0..).zip(trace.actions().iter().copied());
        all.filter(|(_, it)| it.is_access() || it.is_lock_operation()).collect::<Vec<(i64, Action)>>()
    };
    let (intact, now) = (own(&victim.optimised), own(sabotaged));
    let places = |all: &[(i64, Action)]| all.iter().map(|(_, it)| (it.op, it.address)).collect::<Vec<_>>();
    if now.len() > MOST_ACTIONS || places(&intact) != places(&now) {
        return false;
    }
    let mut accesses = callers(sabotaged.hardware(), -1, -1);
    let before = accesses.len();
    for ((was_at, _), (at, action)) in intact.into_iter().zip(now) {
        let source = victim.outcome.optimised[was_at as usize].partner;
        let source = source.map(|source| (source.into(), victim.reference.actions()[source as usize]));
        accesses.push(Access {
            action,
            at,
            source: source.filter(|(_, it)| it.is_atomic_access() && action.order == Order::Plain),
        });
    }
    let inner = before..accesses.len();
    accesses.extend(callers(
        sabotaged.hardware(),
        sabotaged.actions().len() as i64,
        victim.reference.actions().len() as i64,
    ));
    (0..inner.end).any(|start| {
        let (first, mut reached) = (&accesses[start], vec![&accesses[start]]);
        accesses.iter().enumerate().filter(|(_, it)| it.at > first.at).any(|(number, second)| {
            let is_reached = reached.iter().any(|earlier| has_edge(sabotaged, earlier, second));
            if is_reached && inner.contains(&number) {
                reached.push(second);
            }
            !is_reached
                && first.source.zip(second.source).is_some_and(|(a, b)| is_ordered_in_c11(&victim.reference, a, b))
        })
    })
}

pub fn is_observable(sabotage: Sabotage, victim: &Victim, edit: &Edit, sabotaged: &Trace) -> bool {
    let source = edit.source.map(|source| victim.reference.actions()[source]).filter(Action::is_atomic_access);
    match sabotage {
        // Only a weak compare-exchange may leave its write out.
        Sabotage::DropRetry => {
            source.is_some_and(|it| it.writes() && !it.is_weak() && !victim.reference.is_idle_rmw(&it))
        }
        Sabotage::SplitPair => source.is_some(),
        _ => loses_an_order(victim, sabotaged),
    }
}
