//! The sound transformations as single steps on a list of actions, written straight from their
//! definitions and sharing nothing with the matcher. Slow, and meant to be obviously right.

use cmmfuzz_model::Order::{self, *};

/// Locations below this are plain, and the rest atomic.
pub const PLAIN: u8 = 2;
pub const LOCATIONS: u8 = 4;
pub const VALUES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Act {
    Read(Order, u8, u8),
    Write(Order, u8, u8),
    Rmw(Order, u8, u8, u8),
    /// Acquire or release: a fence that is both is the first followed by the second.
    Fence(Order),
}
use Act::*;

impl Act {
    pub fn location(self) -> Option<u8> {
        match self {
            Read(_, l, _) | Write(_, l, _) | Rmw(_, l, ..) => Some(l),
            Fence(_) => None,
        }
    }

    fn order(self) -> Order {
        match self {
            Read(o, ..) | Write(o, ..) | Rmw(o, ..) | Fence(o) => o,
        }
    }

    fn is_acquire(self) -> bool {
        !matches!(self, Write(..)) && self.order().acquires()
    }

    fn is_release(self) -> bool {
        !matches!(self, Read(..)) && self.order().releases()
    }

    fn is_atomic_read(self) -> bool {
        matches!(self, Read(..) | Rmw(..)) && self.order() != Plain
    }

    fn is_atomic_write(self) -> bool {
        matches!(self, Write(..) | Rmw(..)) && self.order() != Plain
    }

    /// What x86-64 shows of it.
    pub fn compiled(self) -> Option<Self> {
        match self {
            Read(_, l, v) => Some(Read(Plain, l, v)),
            Write(_, l, v) => Some(Write(Plain, l, v)),
            Rmw(_, l, old, new) => Some(Rmw(Plain, l, old, new)),
            Fence(_) => None,
        }
    }
}

/// Definition 16, and Theorems 9 and 10.
fn reorderable(a: Act, b: Act) -> bool {
    let theorem_9 = a.is_acquire() && b == Fence(Acquire);
    let theorem_10 = a == Fence(Release) && b.is_release();
    let forbidden = (a.location().is_some() && a.location() == b.location())
        || a.is_acquire()
        || b.is_release()
        || (a == Fence(Release) && b.is_atomic_write())
        || (a.is_atomic_read() && b == Fence(Acquire))
        || (a.order() == SeqCst && b.order() == SeqCst);
    theorem_9 || theorem_10 || !forbidden
}

/// Whether another thread could take a location over and hand it back: some write releases, and a later,
/// different action's read acquires.
fn has_release_acquire_pair(between: &[Act]) -> bool {
    (0..between.len()).any(|w| {
        let released = between[w].is_atomic_write()
            && between[..=w].iter().any(|a| a.is_release() && (*a == between[w] || a.location().is_none()));
        let acquired = |r: usize| {
            between[r].is_atomic_read() && (between[r].is_acquire() || between[r..].contains(&Fence(Acquire)))
        };
        released && (w + 1..between.len()).any(acquired)
    })
}

/// Every trace that one reordering, strengthening or elimination gives.
pub fn shrinking_steps(trace: &[Act]) -> Vec<Vec<Act>> {
    let mut results = Vec::new();
    let edited = |edit: &dyn Fn(&mut Vec<Act>)| {
        let mut copy = trace.to_vec();
        edit(&mut copy);
        copy
    };
    let without = |at: usize| edited(&|t| _ = t.remove(at));
    for (i, &a) in trace.iter().enumerate() {
        if trace.get(i + 1).is_some_and(|&b| reorderable(a, b)) {
            results.push(edited(&|t| t.swap(i, i + 1)));
        }
        let stronger = match a {
            Read(Relaxed, l, v) => vec![Read(Acquire, l, v)],
            Write(Relaxed, l, v) => vec![Write(Release, l, v)],
            Rmw(Relaxed, l, v, w) => vec![Rmw(Acquire, l, v, w), Rmw(Release, l, v, w)],
            Rmw(Acquire | Release, l, v, w) => vec![Rmw(AcqRel, l, v, w)],
            _ => Vec::new(),
        };
        results.extend(stronger.into_iter().map(|act| edited(&|t| t[i] = act)));
        let Some(j) = (i + 1..trace.len()).find(|&j| a.location().is_some() && trace[j].location() == a.location())
        else {
            continue;
        };
        match (a, trace[j]) {
            _ if a.order() == Plain && has_release_acquire_pair(&trace[i + 1..j]) => {}
            // RaR and RaW.
            (Read(Plain, _, v) | Write(Plain, _, v), Read(Plain, _, w)) if v == w => results.push(without(j)),
            // WaR.
            (Read(Plain, _, v), Write(Plain, _, w)) if v == w => results.push(without(j)),
            (Write(Plain, _, v), Write(Plain, _, w)) => {
                // OW, and WaW.
                results.push(without(i));
                results.extend((v == w).then(|| without(j)));
            }
            _ if j > i + 1 || a.order() == Plain => {}
            // Section 4.2.4.1, after strengthening the one that stays.
            (Read(o, l, v), Read(p, _, w)) if v == w => {
                results.push(edited(&|t| _ = t.splice(i..=j, [Read(o.max(p), l, v)])))
            }
            (Write(_, _, v) | Rmw(_, _, _, v), Read(_, _, w)) if v == w => results.push(without(j)),
            (Write(o, l, _), Write(p, _, w)) => results.push(edited(&|t| _ = t.splice(i..=j, [Write(o.max(p), l, w)]))),
            _ => {}
        }
    }
    results
}

/// Every trace with one more plain store, next to an existing one, that OW or WaW would remove again.
pub fn introducing_steps(trace: &[Act]) -> Vec<Vec<Act>> {
    let mut results = Vec::new();
    for (i, &act) in trace.iter().enumerate() {
        let Write(Plain, l, _) = act else { continue };
        for (at, value) in [i, i + 1].into_iter().flat_map(|at| (0..VALUES).map(move |value| (at, value))) {
            let mut longer = trace.to_vec();
            longer.insert(at, Write(Plain, l, value));
            if shrinking_steps(&longer).iter().any(|shorter| shorter == trace) {
                results.push(longer);
            }
        }
    }
    results
}
