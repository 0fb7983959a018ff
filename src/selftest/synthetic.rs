//! Long pairs of traces for timing the matcher: thousands of locations, much synchronisation, and every elimination.

use cmmfuzz_model::{Action, Class, Layout, Op, Order, Shape, Trace};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::sync::Arc;

const LOCATIONS: u32 = 4000;
const FLAGS: u32 = 64;
/// Rounds between a release and the next; each round is three to five actions.
const ROUNDS_PER_REGION: usize = 4;

/// The reference has at least `actions` actions. With `is_faulty`, the optimised trace loses its last store.
pub fn pair(actions: usize, is_faulty: bool) -> (Layout, Trace, Trace) {
    let mut layout = Layout::default();
    let words = Shape::Array { element: Arc::new(Shape::scalar(Class::Integer, 4)), count: LOCATIONS + FLAGS };
    layout.add("words".into(), words.size(), Arc::new(words), true);
    let (mut reference, mut optimised, mut rng) = (Trace::default(), Trace::default(), ChaCha8Rng::seed_from_u64(1));
    let mut memory = vec![0_u32; (LOCATIONS + FLAGS) as usize];
    let push = |trace: &mut Trace, op, order, word: u32, value: u32| {
        trace.push(Action::new(op, order, 4 * word, 4), &value.to_le_bytes())
    };

    while reference.actions().len() < actions {
        let flag = LOCATIONS + rng.random_range(0..FLAGS);
        push(&mut reference, Op::Load, Order::Acquire, flag, memory[flag as usize]);
        push(&mut optimised, Op::Load, Order::Plain, flag, memory[flag as usize]);
        let (mut sunk, first) = (Vec::new(), rng.random_range(0..LOCATIONS - ROUNDS_PER_REGION as u32));
        for word in (first..).take(ROUNDS_PER_REGION) {
            let (old, new) = (memory[word as usize], memory[word as usize] + 2);
            let rounds: [&[(Op, u32)]; 3] = [
                &[(Op::Load, old), (Op::Store, old + 1), (Op::Load, old + 1), (Op::Store, new)],
                &[(Op::Load, old), (Op::Load, old), (Op::Store, new), (Op::Store, new)],
                &[(Op::Load, old), (Op::Store, old), (Op::Store, new)],
            ];
            rounds[rng.random_range(0..3)]
                .iter()
                .for_each(|&(op, value)| push(&mut reference, op, Order::Plain, word, value));
            push(&mut optimised, Op::Load, Order::Plain, word, old);
            memory[word as usize] = new;
            sunk.push((word, new));
        }
        let lost = usize::from(is_faulty && reference.actions().len() + 1 >= actions);
        sunk.iter()
            .rev()
            .skip(lost)
            .for_each(|&(word, value)| push(&mut optimised, Op::Store, Order::Plain, word, value));
        memory[flag as usize] += 1;
        push(&mut reference, Op::Store, Order::Release, flag, memory[flag as usize]);
        push(&mut optimised, Op::Store, Order::Plain, flag, memory[flag as usize]);
    }
    (layout, reference, optimised)
}
