//! The points of a run at which the other thread can land.

use crate::witness::flags::Flags;
use crate::witness::memory::Spot;
use cmmfuzz_model::{Action, Address, Moment, Op, Trace};
use cmmfuzz_tracer::{End, Run};

const MOST_LANDINGS: usize = 64;
/// How many turns of an endless wait are landed in, once they are all alike.
const TURNS: usize = 3;

/// One point, named in two ways.
#[derive(Clone, Copy)]
pub struct Landing {
    /// By the operations on a flag or lock, which both builds make.
    pub place: Moment,
    /// When the tracer makes the changes. It stops at no volatile access, so for one it is the barrier before.
    pub moment: Moment,
}

impl Landing {
    pub const ENTRY: Self = Self { place: Moment::Entry, moment: Moment::Entry };
    const RETURN: Self = Self { place: Moment::Return, moment: Moment::Return };

    pub fn before(flags: &Flags, trace: &Trace, at: usize) -> Self {
        Self::new(flags, trace, at, Moment::Before { object: trace.actions()[at].address, nth: nth_on(trace, at) })
    }

    pub fn after(flags: &Flags, trace: &Trace, at: usize) -> Self {
        Self::new(flags, trace, at, after(trace, at))
    }

    fn new(flags: &Flags, trace: &Trace, at: usize, place: Moment) -> Self {
        if trace.actions()[at].is_sync() {
            return Self { place, moment: place };
        }
        let barrier = trace.actions()[..at].iter().rposition(|it| flags.starts_barrier(it));
        Self { place, moment: barrier.map_or(Moment::Entry, |barrier| after(trace, barrier)) }
    }
}

pub fn is_on(action: &Action, object: Address) -> bool {
    action.address == object && (action.is_access() || action.is_sync())
}

fn nth_on(trace: &Trace, at: usize) -> u32 {
    trace.actions()[..at].iter().filter(|action| is_on(action, trace.actions()[at].address)).count() as u32
}

fn after(trace: &Trace, at: usize) -> Moment {
    Moment::After { object: trace.actions()[at].address, nth: nth_on(trace, at) }
}

/// How many actions come before `place`. In an optimised run this is a guess, which only chooses among plans.
pub fn position(trace: &Trace, place: Moment) -> usize {
    let find =
        |object, nth| (0..trace.actions().len()).filter(|&at| is_on(&trace.actions()[at], object)).nth(nth as usize);
    let found = match place {
        Moment::Entry => Some(trace.actions().iter().take_while(|action| action.op == Op::Foreign).count()),
        Moment::Before { object, nth } => find(object, nth),
        Moment::After { object, nth } => find(object, nth).map(|at| at + 1),
        Moment::Return => None,
    };
    found.unwrap_or(trace.actions().len())
}

/// The landings before each of the solo run's operations on `object` from `from` on that `matters`, and at its return.
/// `None` if they are too many, or if the tracer cannot tell two of them apart.
pub fn landings(
    flags: &Flags,
    solo: &Run,
    object: Spot,
    from: usize,
    matters: impl Fn(&Action) -> bool,
) -> Option<Vec<Landing>> {
    let actions = solo.trace.actions();
    let end = if solo.end == End::Returned { actions.len() } else { end_of_novelty(&solo.trace)? };
    let indices = (from..end).filter(|&at| is_on(&actions[at], object.address) && matters(&actions[at]));
    let mut landings: Vec<_> = indices.take(MOST_LANDINGS).map(|at| Landing::before(flags, &solo.trace, at)).collect();
    let count = landings.len();
    landings.dedup_by_key(|landing| landing.moment);
    if solo.end == End::Returned {
        landings.push(Landing::RETURN);
    }
    // The turns of an endless wait are alike, so the first can stand for those that have no moment of their own.
    let is_complete = count < MOST_LANDINGS && (solo.end != End::Returned || landings.len() > count);
    (is_complete && !landings.is_empty()).then_some(landings)
}

/// A run that waits for ever has come back to a state that it was in, so the turns after this index add nothing.
fn end_of_novelty(trace: &Trace) -> Option<usize> {
    let (actions, last) = (trace.actions(), trace.actions().last()?);
    let is_last = |at: &usize| (actions[*at].site, actions[*at].address) == (last.site, last.address);
    let turns: Vec<_> = (0..actions.len()).filter(is_last).collect();
    let turn = |pair: &[usize]| actions[pair[0]..pair[1]].iter().map(|it| (it.site, trace.value_after(it)));
    let final_turn = turn(turns.last_chunk::<2>()?);
    let unlike = turns.windows(2).rposition(|pair| !turn(pair).eq(final_turn.clone()));
    Some(turns.get(unlike.map_or(0, |at| at + 1) + TURNS).map_or(actions.len(), |at| at + 1))
}
