//! Seeded properties that hold the matcher to the rewriting system.

use crate::rewriting::Act::{self, *};
use crate::rewriting::{LOCATIONS, PLAIN, VALUES, introducing_steps, shrinking_steps};
use crate::{effort, is_derivable};
use cmmfuzz_matcher::compare;
use cmmfuzz_model::Order::*;
use cmmfuzz_model::{Action, Class, Layout, Model, NOWHERE, Op, Shape, Trace};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::collections::HashSet;
use std::sync::Arc;

/// Gives each read the value that memory holds, starting from zeros. An RMW always changes its location.
fn made_consistent(acts: &[Act]) -> Vec<Act> {
    let mut memory = [0; LOCATIONS as usize];
    let fix = |&act: &Act| match act {
        Read(order, l, _) => Read(order, l, memory[l as usize]),
        Write(_, l, value) => {
            memory[l as usize] = value;
            act
        }
        Rmw(order, l, ..) => {
            let old = memory[l as usize];
            memory[l as usize] = (old + 1) % VALUES;
            Rmw(order, l, old, memory[l as usize])
        }
        Fence(_) => act,
    };
    acts.iter().map(fix).collect()
}

fn random_trace(rng: &mut ChaCha8Rng, length: usize) -> Vec<Act> {
    let plain_locations = rng.random_range(1..=PLAIN);
    let act = |_| {
        let (plain, atomic) = (rng.random_range(0..plain_locations), rng.random_range(PLAIN..LOCATIONS));
        let value = rng.random_range(0..VALUES);
        match rng.random_range(0..12) {
            0..2 => Read(Plain, plain, 0),
            2..5 => Write(Plain, plain, value),
            5..7 => Read(*[Relaxed, Acquire, SeqCst].choose(rng).unwrap(), atomic, 0),
            7..9 => Write(*[Relaxed, Release, SeqCst].choose(rng).unwrap(), atomic, value),
            9 => Rmw(*cmmfuzz_model::Order::ATOMIC.choose(rng).unwrap(), atomic, 0, 0),
            _ => Fence(*[Acquire, Release].choose(rng).unwrap()),
        }
    };
    made_consistent(&(0..length).map(act).collect::<Vec<_>>())
}

fn compiled(acts: &[Act]) -> Vec<Act> {
    acts.iter().filter_map(|act| act.compiled()).collect()
}

fn is_accepted(reference: &[Act], machine: &[Act]) -> bool {
    let mut layout = Layout::default();
    for location in 0..LOCATIONS {
        layout.add(format!("g{location}"), 1, Arc::new(Shape::scalar(Class::Integer, 1)), true);
    }
    let trace = |acts: &[Act], with_barriers: bool| {
        let mut trace = Trace::default();
        trace.initial = (0..LOCATIONS).map(|location| (location.into(), 0)).collect();
        for &act in acts {
            match act {
                Read(order, l, value) => trace.push(Action::new(Op::Load, order, l.into(), 1), &[value]),
                Write(order, l, value) => trace.push(Action::new(Op::Store, order, l.into(), 1), &[value]),
                Rmw(order, l, old, new) => trace.push(Action::new(Op::Rmw, order, l.into(), 1), &[old, new]),
                Fence(order) => trace.push(Action::new(Op::Fence, order, NOWHERE, 0), &[]),
            }
            if with_barriers {
                trace.push(Action::new(Op::Barrier, Plain, NOWHERE, 0), &[]);
            }
        }
        trace
    };
    let outcome = compare(&layout, &trace(reference, false), &trace(machine, true), Model::C11);
    !outcome.gave_up && is_derivable(&outcome)
}

#[test]
fn a_chain_of_sound_rewrites_is_always_accepted() {
    for seed in 0..1500 * effort() {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let reference = random_trace(rng, 4 + seed as usize % 20);
        let mut rewritten = reference.clone();
        for _ in 0..rng.random_range(1..60) {
            let steps =
                if rng.random_ratio(1, 12) { introducing_steps(&rewritten) } else { shrinking_steps(&rewritten) };
            rewritten = steps.choose(rng).cloned().unwrap_or(rewritten);
        }
        assert!(is_accepted(&reference, &compiled(&rewritten)), "seed {seed}:\n{reference:?}\n{rewritten:?}");
    }
}

/// The machine code of every trace that rewriting reaches while at most two actions longer than the reference.
fn reachable(reference: &[Act]) -> HashSet<Vec<Act>> {
    let mut seen = HashSet::from([reference.to_vec()]);
    let mut queue = vec![reference.to_vec()];
    while let Some(trace) = queue.pop() {
        let longer = if trace.len() < reference.len() + 2 { introducing_steps(&trace) } else { Vec::new() };
        queue.extend(shrinking_steps(&trace).into_iter().chain(longer).filter(|next| seen.insert(next.clone())));
    }
    seen.iter().map(|trace| compiled(trace)).collect()
}

/// Plain loads may be introduced anywhere, and an RMW may be a load and a `cmpxchg`, so the candidate may lose those.
fn is_reachable(reachable: &HashSet<Vec<Act>>, machine: &[Act]) -> bool {
    let is_spare = |at: usize| {
        let next = machine[at + 1..].iter().find(|next| next.location() == machine[at].location());
        matches!(machine[at], Read(_, l, _) if l < PLAIN || matches!(next, Some(Rmw(..))))
    };
    reachable.contains(machine)
        || (0..machine.len())
            .any(|at| is_spare(at) && is_reachable(reachable, &[&machine[..at], &machine[at + 1..]].concat()))
}

fn mutated(rng: &mut ChaCha8Rng, machine: &[Act]) -> Vec<Act> {
    let mut acts = machine.to_vec();
    for _ in 0..rng.random_range(1..4) {
        if acts.is_empty() {
            break;
        }
        let taken = acts.remove(rng.random_range(0..acts.len()));
        let at = rng.random_range(0..=acts.len());
        match rng.random_range(0..8) {
            0..2 => {}
            2 => acts.insert(at, Write(Plain, rng.random_range(0..PLAIN), rng.random_range(0..VALUES))),
            _ => acts.insert(at, taken),
        }
    }
    made_consistent(&acts)
}

#[test]
fn small_traces_get_the_verdict_of_an_exhaustive_search() {
    let mut tally = [0; 2];
    for seed in 0..300 * effort() {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let reference = random_trace(rng, if seed % 16 == 0 { 6 } else { 3 + seed as usize % 3 });
        let reachable = reachable(&reference);
        for machine in &reachable {
            assert!(is_accepted(&reference, machine), "seed {seed}, refused:\n{reference:?}\n{machine:?}");
        }
        for _ in 0..40 {
            let machine = mutated(rng, &compiled(&reference));
            let expected = is_reachable(&reachable, &machine);
            assert_eq!(is_accepted(&reference, &machine), expected, "seed {seed}:\n{reference:?}\n{machine:?}");
            tally[usize::from(expected)] += 1;
        }
    }
    assert!(tally.iter().all(|&count| count > 2000), "too one-sided to mean much: {tally:?}");
}
