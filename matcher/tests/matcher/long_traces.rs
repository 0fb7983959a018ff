//! Traces too long for the search's tables, or for a cell's accesses to be kept whole.

use crate::faults_of;
use cmmfuzz_matcher::Fault::{self, *};
use cmmfuzz_matcher::compare;
use cmmfuzz_model::Op::{self, *};
use cmmfuzz_model::Order::{self, *};
use cmmfuzz_model::{Action, Class, Layout, Model, NOWHERE, Shape, Trace};
use std::sync::Arc;

/// An action on the word of that number, with the value that it reads or writes. An RMW adds one.
type Act = (Op, Order, u32, u32);

/// Matches many rounds of source actions and of optimised ones. `code` may leave the orders in.
fn faults(source: impl Fn(u32) -> Vec<Act>, code: impl Fn(u32) -> Vec<Act>) -> Vec<Fault> {
    let mut layout = Layout::default();
    let words = Shape::Array { element: Arc::new(Shape::scalar(Class::Integer, 4)), count: 4 };
    layout.add("words".into(), words.size(), Arc::new(words), true);
    let trace = |round: &dyn Fn(u32) -> Vec<Act>, has_orders: bool| {
        let mut trace = Trace::default();
        for (op, order, word, value) in (0..rounds()).flat_map(round) {
            let bytes = [value.to_le_bytes(), (value + 1).to_le_bytes()].concat();
            match (op, if has_orders { order } else { Plain }) {
                (Barrier, order) => trace.push(Action::new(op, order, NOWHERE, 0), &[]),
                (_, order) => trace.push(Action::new(op, order, 4 * word, 4), &bytes[..if op == Rmw { 8 } else { 4 }]),
            }
        }
        trace
    };
    faults_of(&compare(&layout, &trace(&source, true), &trace(&code, false), Model::C11))
}

fn rounds() -> u32 {
    40_000 * crate::effort() as u32
}

fn in_one_round(round: u32, odd: Vec<Act>, usual: Vec<Act>) -> Vec<Act> {
    if round == rounds() - 1000 { odd } else { usual }
}

#[test]
fn one_cell_is_checked_to_its_last_access() {
    let source =
        |n| vec![(Load, Acquire, 0, n), (Load, Plain, 1, n), (Store, Plain, 1, n + 1), (Store, Release, 0, n + 1)];
    assert_eq!(faults(source, source), []);
    let lost = |n| in_one_round(n, vec![(Load, Plain, 0, n), (Store, Plain, 0, n + 1)], source(n));
    assert_eq!(faults(source, lost), [LostStore]);
}

#[test]
fn a_fault_in_every_round_is_one_violation() {
    let source = |n| vec![(Rmw, SeqCst, 0, n), (Store, Release, 1, 1)];
    assert_eq!(
        faults(source, |n| vec![(Load, Plain, 0, n), (Store, Plain, 0, n + 1), (Store, Plain, 1, 1)]),
        [WeakenedRmw]
    );
    assert_eq!(faults(source, |n| vec![(Store, Plain, 1, 1), (Rmw, Plain, 0, n)]), [ReorderedSync]);
}

#[test]
fn one_fault_among_equal_values_is_one_violation() {
    let source = |_| vec![(Load, SeqCst, 0, 0), (Store, SeqCst, 1, 1), (Barrier, Plain, 0, 0)];
    for lost in 0..2 {
        let mut odd = source(0);
        odd.remove(lost);
        assert_eq!(faults(source, |n| in_one_round(n, odd.clone(), source(n))), [LostAtomic]);
    }
}

#[test]
fn a_mixed_object_is_cast_without_giving_up() {
    let source = |n| vec![(Store, Plain, 0, 1), (Store, Plain, 1, n), (Store, Release, 0, 1), (Barrier, Plain, 0, 0)];
    assert_eq!(faults(source, source), []);
}
