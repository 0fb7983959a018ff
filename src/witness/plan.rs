//! What the threads of a witness do.

use super::blocks::{self, Link};
use super::home::Home;
use super::memory::{Memory, Spot, written};
use super::stage::{Setup, Stage};
use cmmfuzz_model::{Layout, Op, Trace};
use std::collections::{BTreeMap, BTreeSet};

/// A location and a value for it.
pub type Signal = (Spot, u64);

#[derive(Clone, Copy, PartialEq)]
pub enum Act {
    Read,
    Write(u64),
    /// Writes, lets the function run on, and reads back.
    Hold(u64),
    Exchange(u64),
}

/// The release that the other thread waits for.
#[derive(Clone, Copy, PartialEq)]
pub struct Wait {
    pub flag: Spot,
    /// `None` for a pointer, which only has to stop being null.
    pub value: Option<u64>,
    /// The function leaves the value there, so the other thread cannot miss it.
    pub is_lasting: bool,
}

/// What keeps the other thread's act from racing with the function.
#[derive(Clone, Copy)]
pub enum Gate {
    /// It waits for the function's release, and afterwards releases `answer` to it.
    Handshake {
        wait: Option<Wait>,
        answer: Option<Signal>,
    },
    Lock(Spot),
}

impl Gate {
    pub fn flags(self) -> Vec<Spot> {
        match self {
            Self::Handshake { wait, answer } => {
                wait.map(|it| it.flag).into_iter().chain(answer.map(|it| it.0)).collect()
            }
            Self::Lock(lock) => vec![lock],
        }
    }
}

/// The other thread acts once in each call. An outcome is what it read, then the final values of `observed`.
pub struct Visit {
    pub spot: Spot,
    pub act: Act,
    pub gate: Gate,
    pub observed: Vec<Spot>,
    pub allowed: BTreeSet<Vec<u64>>,
    pub timing: Timing,
}

/// When the other thread has to act for `allowed` to hold and the fault to show.
#[derive(Clone, Copy, PartialEq)]
pub enum Timing {
    /// The outcomes are those of every timing.
    Any,
    /// The same, and the function does not return until the other thread has answered.
    Awaited,
    /// The function leaves no sign of whether it saw the answer. So it is held up right after this release until the
    /// answer is there, and the outcome is that of this timing alone.
    Pinned(Wait),
}

pub enum Scheme {
    /// One call, with no other thread, must leave this value. With `None` it must only return.
    Alone(Option<Signal>),
    /// The function is repeated while the other thread flips these bits of a location that the source never touches.
    Overwrite {
        victim: Spot,
        bits: u64,
    },
    /// The function is repeated while the other thread reads a location that may hold only these values.
    Watch {
        spot: Spot,
        is_atomic: bool,
        allowed: Vec<u64>,
    },
    Visit(Visit),
    /// The other thread makes a second call once the first has given back its spin lock, which then holds this value.
    Twice {
        lock: Signal,
        expected: Signal,
    },
    /// Each thread stores and then loads, and one at least must see the other's store.
    Buffering(Ordering),
}

/// What in the function orders a store of its thread before a seq_cst load that follows the call.
#[derive(Clone, Copy)]
pub enum Ordering {
    /// Its own store, which replaces this value, is seq_cst or is followed by a seq_cst fence.
    Store(Signal),
    /// A store before the call is ordered by its seq_cst fence.
    Fence,
    /// A store before the call is ordered by its read-modify-write of `spot`. Where that does not release or acquire
    /// by itself, a fence before or after the call makes it.
    Through { spot: Spot, releases: bool, acquires: bool },
}

impl Scheme {
    pub fn is_pinned(&self) -> bool {
        matches!(self, Self::Visit(Visit { timing: Timing::Pinned(_), .. }) | Self::Twice { .. })
    }

    /// The locations that the harness uses for it.
    fn spots(&self) -> Vec<Spot> {
        match self {
            Self::Alone(None) | Self::Buffering(Ordering::Fence) => Vec::new(),
            Self::Visit(visit) => [vec![visit.spot], visit.gate.flags(), visit.observed.clone()].concat(),
            Self::Twice { lock, expected } => vec![lock.0, expected.0],
            Self::Alone(Some((spot, _)))
            | Self::Overwrite { victim: spot, .. }
            | Self::Watch { spot, .. }
            | Self::Buffering(Ordering::Store((spot, _)) | Ordering::Through { spot, .. }) => vec![*spot],
        }
    }
}

/// What the function's synchronisation needs, of the things that ThreadSanitizer cannot follow.
#[derive(Clone, Copy, PartialEq)]
pub enum Basis {
    Atomics,
    Fences,
    Assembly,
}

pub struct Plan {
    pub setup: Setup,
    /// What a call changes and the next depends on, with the value to put back.
    pub dirty: BTreeMap<Spot, u64>,
    /// The way to the published blocks that the scheme uses, outermost first.
    pub links: Vec<Link>,
    pub basis: Basis,
    pub scheme: Scheme,
}

impl Plan {
    /// `traces` are all the runs that the scheme allows. `None` if a block is out of reach, or if the state cannot be
    /// restored between calls.
    pub fn new(stage: &mut Stage, setup: &Setup, start: &Memory, traces: &[&Trace], scheme: Scheme) -> Option<Self> {
        let (layout, mut used) = (&*stage.layout.clone(), scheme.spots());
        let links = blocks::path(stage, start, traces, &used)?;
        if !links.is_empty() && !matches!(scheme, Scheme::Alone(_) | Scheme::Visit(_)) {
            return None;
        }
        used.extend(links.iter().map(|link| link.holder));
        let is_lasting = |spot: &Spot| !matches!(stage.home(*spot), Home::Published(_));
        let matters = |spot: &Spot| {
            used.iter().any(|it| it.overlaps(*spot)) || traces.iter().any(|it| is_read_first(layout, it, *spot))
        };
        let changed = traces.iter().flat_map(|trace| written(layout, trace)).filter(is_lasting);
        let changed = BTreeSet::from_iter(changed);
        let (mut setup, mut dirty) = (setup.clone(), BTreeMap::new());
        setup.values.retain(|spot, _| is_lasting(spot) && (matters(spot) || !changed.contains(spot)));
        let is_repeated = !matches!(scheme, Scheme::Alone(_)) && !scheme.is_pinned();
        for spot in changed.into_iter().filter(|spot| is_repeated && matters(spot)) {
            let value = start.get(layout, spot)?;
            if stage.writing(spot, value).is_some() {
                dirty.insert(spot, value);
            } else if traces.iter().any(|trace| is_read_first(layout, trace, spot)) {
                return None;
            }
        }
        let basis = if matches!(scheme, Scheme::Visit(_)) { basis(traces) } else { Basis::Atomics };
        Some(Self { setup, dirty, links, basis, scheme })
    }
}

fn basis(traces: &[&Trace]) -> Basis {
    let actions = || traces.iter().flat_map(|trace| trace.actions());
    if actions().any(|it| it.op == Op::CompilerBarrier) {
        Basis::Assembly
    } else if actions().any(|it| it.is_thread_fence()) {
        Basis::Fences
    } else {
        Basis::Atomics
    }
}

/// Whether the run may depend on what `spot` held at its start.
fn is_read_first(layout: &Layout, trace: &Trace, spot: Spot) -> bool {
    let first = trace.actions().iter().find(|action| spot.is_touched_by(layout, action));
    first.is_some_and(|it| it.reads() || !Spot::of(it).covers(spot))
}

pub fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>, most: usize) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if kept.len() < most && !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}
