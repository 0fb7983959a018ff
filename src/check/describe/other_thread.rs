//! An environment in words.

use super::message::location;
use crate::check::explore::{alias_of, operation_at};
use cmmfuzz_model::{Address, Effect, Environment, Moment, NOWHERE, Op, Trace, describe_value};
use cmmfuzz_tracer::{Blocks, Build};

/// How many initial values are spelled out. The finding's environment has them all.
const VALUES_LISTED: usize = 12;

fn ordinal(number: u32) -> String {
    let suffix = match (number % 100, number % 10) {
        (11..=13, _) | (_, 0 | 4..) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        _ => "rd",
    };
    format!("{number}{suffix}")
}

/// What the other thread did, a sentence at a time.
pub fn other_thread(build: &Build, blocks: &Blocks, trace: &Trace, environment: &Environment) -> Vec<String> {
    let layout = blocks.layout();
    let assignment = |address: Address, value: u64| {
        let cell = layout.cell_at(address);
        let whole = u64::MAX >> (64 - 8 * u32::from(cell.size));
        format!(
            "{} = {}",
            layout.name(address, cell.size.into()),
            alias_of(blocks, address, value)
                .map_or_else(|| describe_value(layout, &trace.addresses, cell, value, whole), String::from)
        )
    };
    let mut sentences = Vec::new();
    if !environment.initial.is_empty() {
        let listed: Vec<_> = environment
            .initial
            .iter()
            .take(VALUES_LISTED)
            .map(|&(address, value)| assignment(address, value))
            .collect();
        let more = environment.initial.len() - listed.len();
        sentences.push(format!(
            "Before the call, it sets {}{}.",
            listed.join(", "),
            if more > 0 { format!(" and {more} more") } else { String::new() }
        ));
    }
    let mut changes = Vec::from_iter(&environment.changes);
    changes.sort_by_key(|change| (change.moment != Moment::Entry, change.moment == Moment::Return));
    for change in changes {
        let operation = |object: Address, nth: u32| {
            let on_object = || trace.actions().iter().filter(|it| it.is_sync() && it.address == object);
            if object == NOWHERE && on_object().nth(nth as usize).is_some_and(|it| it.op == Op::CompilerBarrier) {
                let earlier = on_object().take(nth as usize).filter(|it| it.op == Op::CompilerBarrier && it.acquires());
                return format!("the {} compiler barrier", ordinal(earlier.count() as u32 + 1));
            }
            let name = location(layout, object, on_object().next());
            format!("the {} operation on {}", ordinal(nth + 1), if name.is_empty() { "a lock".into() } else { name })
        };
        let when = match change.moment {
            Moment::Entry => "Before the call".into(),
            Moment::Return => "After the return".into(),
            Moment::Before { object, nth } => format!("Just before {}", operation(object, nth)),
            Moment::After { object, nth } => format!("Just after {}", operation(object, nth)),
        };
        sentences.push(match &change.effect {
            Effect::Write { cell, value } => format!("{when}, it sets {}.", assignment(*cell, *value)),
            Effect::Restore { cell } => format!("{when}, it gives {} its value back.", layout.locate(*cell, 0).0),
            Effect::Refuse => match operation_at(change.moment, trace.actions()).map(|at| trace.actions()[at].op) {
                Some(Op::Unlock) => {
                    format!("{when}, it takes over: the rest is the run of the thread that starts there.")
                }
                Some(Op::Lock) => format!("{when}, it gets there first, or lets the wait time out."),
                Some(Op::FailedCas) => format!("{when}, it makes the weak compare-exchange fail for no reason."),
                _ => format!("{when}, it keeps this thread out, so that the operation fails."),
            },
            Effect::Interrupt => format!("{when}, it interrupts this thread, so that a store-exclusive fails once."),
            Effect::Call { function, argument } => {
                let count =
                    build.functions().iter().find(|it| it.name == *function).map_or(0, |it| it.parameters.len());
                format!("{when}, it calls {function}({}).", vec![argument.to_string(); count].join(", "))
            }
        });
    }
    sentences
}
