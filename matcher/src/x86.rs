//! How x86-64 implements atomics: which instruction may play which action, and where barriers must stand.

use crate::ordering::{Position, RETURN, position};
use crate::roles::{Cast, Play};
use crate::{Fault, Outcome, Pair, Violation};
use cmmfuzz_model::{Action, NOWHERE, Op, Order};

/// Whether `target`, which has the same address and size, is the right sort of instruction for `source`.
pub fn fits(source: &Action, target: &Action) -> bool {
    // A libatomic call still has its order, which may only have been strengthened.
    let strong_enough = target.order == Order::Plain
        || ((target.acquires() || !source.acquires())
            && (target.releases() || !source.releases())
            && (target.order == Order::SeqCst || source.order != Order::SeqCst));
    strong_enough
        && match source.op {
            // 16-byte loads are made with a `cmpxchg16b` that changes nothing.
            Op::Load | Op::FailedCas => target.reads(),
            Op::Store => target.writes(),
            op => target.op == op,
        }
}

/// A barrier that is there for its own sake.
pub fn is_bare_barrier(action: &Action) -> bool {
    action.op == Op::Barrier || (action.op == Op::Fence && action.order == Order::SeqCst)
}

pub fn is_barrier(action: &Action) -> bool {
    is_bare_barrier(action)
        || matches!(action.op, Op::Rmw | Op::FailedCas)
        || (action.op == Op::Store && action.order == Order::SeqCst)
}

/// The positions of some of the optimised actions, in order.
pub struct Marks(Vec<Position>);

impl Marks {
    pub fn new(pair: &Pair, marked: impl Fn(&Action) -> bool) -> Self {
        Self((0..).zip(pair.optimised.actions()).filter(|(_, a)| marked(a)).map(|(index, _)| position(index)).collect())
    }

    pub fn first_from(&self, from: Position) -> Option<Position> {
        self.0.get(self.0.partition_point(|&mark| mark < from)).copied()
    }

    pub fn any_in(&self, from: Position, to: Position) -> bool {
        self.first_from(from).is_some_and(|mark| mark <= to)
    }
}

/// x86-64 lets a load overtake an earlier store, and nothing else. So a barrier must stand between a seq_cst
/// store and the next seq_cst load, and between the last store and the first load that a seq_cst fence
/// separates. Entry, return, calls and lock operations may hide either.
///
/// Plain accesses are not counted: a thread that could see one of them overtaken would race with it.
/// `volatiles` pairs the reference's volatile accesses with the optimised ones.
pub fn check_barriers(pair: &Pair, cast: &Cast, volatiles: &[(u32, u32)], outcome: &mut Outcome) {
    let needs_barrier = |source: u32, play: Play| {
        let action = pair.source(source);
        play == Play::Barrier
            || (action.order == Order::SeqCst && matches!(action.op, Op::Store | Op::Fence | Op::Barrier))
    };
    let mut events: Vec<_> = cast.roles.iter().map(|role| (role.source, role.target, role.play)).collect();
    let written_in_assembly = (0..).zip(pair.reference.actions()).filter(|(_, action)| action.op == Op::Barrier);
    events.extend(written_in_assembly.map(|(source, _)| (source, 0, Play::Fence)));
    if !events.iter().any(|&(source, _, play)| needs_barrier(source, play)) {
        return;
    }
    let calls = |actions: &[Action]| (0..).zip(actions).filter(|(_, a)| a.op == Op::Call).map(|(i, _)| i).collect();
    let (source_calls, target_calls): (Vec<u32>, Vec<u32>) =
        (calls(pair.reference.actions()), calls(pair.optimised.actions()));
    events.extend(volatiles.iter().map(|&(source, target)| (source, target, Play::Itself)));
    // Compilers fold and rename library calls; when some are gone, the rest cannot be told apart.
    if source_calls.len() == target_calls.len() {
        events
            .extend(source_calls.into_iter().zip(target_calls).map(|(source, target)| (source, target, Play::Itself)));
    }
    events.sort_by_key(|event| event.0);

    let is_played = |play| matches!(play, Play::Itself | Play::BarrierAndLoad);
    let hides_accesses = |action: &Action| matches!(action.op, Op::Call | Op::Lock);
    let mut loads_after = vec![(RETURN, RETURN); events.len()];
    let (mut load, mut seq_cst_load) = (RETURN, RETURN);
    for (&(source, target, play), after) in events.iter().zip(&mut loads_after).rev() {
        *after = (load, seq_cst_load);
        let action = pair.source(source);
        if is_played(play) && (action.reads() || hides_accesses(action)) {
            load = load.min(position(target));
            if action.order == Order::SeqCst || hides_accesses(action) {
                seq_cst_load = seq_cst_load.min(position(target));
            }
        }
    }

    let (barriers, bare_barriers) = (Marks::new(pair, is_barrier), Marks::new(pair, is_bare_barrier));
    let mut store: Option<u32> = None;
    for (&(source, target, play), (load, seq_cst_load)) in events.iter().zip(loads_after) {
        let action = pair.source(source);
        if is_played(play) && (action.writes() || matches!(action.op, Op::Call | Op::Unlock)) {
            store = store.max(Some(target));
        }
        if !needs_barrier(source, play) {
            continue;
        }
        let from = store.map_or(0, position);
        let violation = match play {
            // Nobody can tell that the load of "barrier, then load" is missing when its value is unused.
            Play::Barrier if bare_barriers.any_in(from, load) => continue,
            Play::Barrier => Violation::new(Fault::LostAtomic, action.address, Some(source), None),
            Play::Fence if barriers.any_in(from, load) => continue,
            Play::Fence => Violation::new(Fault::MissingBarrier, NOWHERE, Some(source), store),
            _ if barriers.any_in(position(target), seq_cst_load) => continue,
            _ => Violation::new(Fault::MissingBarrier, action.address, Some(source), Some(target)),
        };
        return outcome.violations.push(violation);
    }
}
