//! What the two threads of a witness do.

use super::blocks::Home;
use super::stage::{Memory, Setup, Spot, Stage, number};
use cmmfuzz_model::{Action, Effect, Finding, Layout, Moment, Op, Trace};
use cmmfuzz_tracer::Run;
use std::collections::{BTreeMap, BTreeSet, HashSet};

/// How many locations get a value that shows whether the function wrote them.
const MOST_MARKED: usize = 8;
const MOST_SUSPECTS: usize = 3;

/// An atomic object and a value for it.
pub type Signal = (Spot, u64);

#[derive(Clone, Copy, PartialEq)]
pub enum Act {
    Nothing,
    Read,
    Write(u64),
    /// Writes, lets the function run on, and reads back.
    Hold(u64),
    Exchange(u64),
}

/// What keeps the other thread's act from racing with the function.
#[derive(Clone, Copy)]
pub enum Gate {
    /// It waits for the function to release `wait`, and afterwards releases `answer` to it.
    Handshake {
        wait: Option<Signal>,
        answer: Option<Signal>,
    },
    Lock(Spot),
}

pub enum Scheme {
    /// The function is repeated while the other thread writes a location that the source never touches.
    Overwrite { victim: Spot },
    /// The function is repeated while the other thread reads a location that may hold only these values.
    Watch { spot: Spot, is_atomic: bool, allowed: Vec<u64> },
    /// The other thread acts once in each call. An outcome is what it read, then the final values of `observed`.
    Visit { spot: Spot, act: Act, gate: Gate, observed: Vec<Spot>, allowed: BTreeSet<Vec<u64>> },
    /// Each thread stores and then loads, and one at least must see the other's store.
    Buffering(Ordering),
}

/// What in the function orders a store of its thread before a seq_cst load that follows the call.
#[derive(Clone, Copy)]
pub enum Ordering {
    /// Its own store, which replaces this value, is seq_cst or is followed by a seq_cst fence.
    Store(Signal),
    /// Its acquiring read-modify-write replaces this value.
    Exchange(Signal),
    /// A store before the call is ordered by its seq_cst fence.
    Fence,
    /// A store before the call is ordered by its acq_rel read-modify-write of this object.
    Through(Spot),
}

pub struct Plan {
    pub setup: Setup,
    /// What a call may change, with the value to put back before the next.
    pub dirty: BTreeMap<Spot, u64>,
    /// The block whose address the other thread has to acquire first.
    pub published: Option<usize>,
    pub scheme: Scheme,
}

impl Plan {
    /// `traces` are all the runs that the scheme allows. `None` if the state cannot be restored between calls.
    pub fn new(stage: &mut Stage, setup: &Setup, start: &Memory, traces: &[&Trace], scheme: Scheme) -> Option<Self> {
        let shared = stage.layout.clone();
        let layout = &*shared;
        let published = published_block(stage, start, &scheme)?;
        let is_lasting = |spot: &Spot| !matches!(stage.home(*spot), Home::Published(_));
        let changed: BTreeSet<_> = traces.iter().flat_map(|trace| written(layout, trace)).filter(is_lasting).collect();
        let (mut setup, mut dirty) = (setup.clone(), BTreeMap::new());
        setup.values.retain(|spot, _| is_lasting(spot));
        for spot in changed {
            let value = start.get(layout, spot)?;
            if stage.writing(spot, value).is_some() {
                dirty.insert(spot, value);
            } else if traces.iter().any(|trace| is_read_first(layout, trace, spot)) {
                return None;
            }
        }
        Some(Self { setup, dirty, published, scheme })
    }
}

/// The published block that the scheme uses, if any. The outer `None`: the other thread has no way to get at it.
fn published_block(stage: &Stage, start: &Memory, scheme: &Scheme) -> Option<Option<usize>> {
    let (during, otherwise) = match scheme {
        Scheme::Visit { spot, act, gate, observed, .. } => {
            let mut during = match *gate {
                Gate::Handshake { wait, answer } => wait.into_iter().chain(answer).map(|(flag, _)| flag).collect(),
                Gate::Lock(lock) => vec![lock],
            };
            let mut afterwards = observed.clone();
            if *act == Act::Nothing { &mut afterwards } else { &mut during }.push(*spot);
            (during, afterwards)
        }
        Scheme::Overwrite { victim: spot }
        | Scheme::Watch { spot, .. }
        | Scheme::Buffering(Ordering::Store((spot, _)) | Ordering::Exchange((spot, _)) | Ordering::Through(spot)) => {
            (Vec::new(), vec![*spot])
        }
        Scheme::Buffering(Ordering::Fence) => Default::default(),
    };
    let block = |spot: &Spot| if let Home::Published(object) = stage.home(*spot) { Some(object) } else { None };
    if otherwise.iter().any(|spot| block(spot).is_some()) {
        return None;
    }
    let [object] = distinct(during.iter().filter_map(block), 2)[..] else {
        return during.iter().all(|spot| block(spot).is_none()).then_some(None);
    };
    // The other thread knows the block by the first address that it finds in the holder.
    let holder = Spot { address: stage.blocks.holder(object)?, size: 8 };
    let is_reachable = holder.is_exported(&stage.layout) && block(&holder).is_none();
    (is_reachable && start.get(&stage.layout, holder) == Some(0)).then_some(Some(object))
}

/// The cells that change in a run, once it has started.
pub fn written(layout: &Layout, trace: &Trace) -> impl Iterator<Item = Spot> {
    let writes = trace.actions().iter().filter(|action| action.writes() || action.op == Op::Foreign);
    writes.flat_map(|action| Spot::cells_of(layout, action))
}

fn is_read_first(layout: &Layout, trace: &Trace, spot: Spot) -> bool {
    trace.actions().iter().find(|action| spot.is_touched_by(layout, action)).is_some_and(Action::reads)
}

/// Whether another thread can access the object of `action` with one atomic instruction.
pub fn is_usable_atomic(layout: &Layout, action: &Action) -> bool {
    let spot = Spot::of(action);
    action.is_atomic_access()
        && matches!(spot.size, 1 | 2 | 4 | 8)
        && spot.is_exported(layout)
        && spot.is_numeric(layout)
}

/// Whether every access to `spot` is an atomic access to just that object.
pub fn is_always_atomic(layout: &Layout, trace: &Trace, spot: Spot) -> bool {
    let mut accesses = trace.actions().iter().filter(|action| spot.is_touched_by(layout, action));
    accesses.all(|action| action.is_atomic_access() && Spot::of(action) == spot)
}

/// The values that the function writes to the atomic object at `spot`.
pub fn values_written(layout: &Layout, trace: &Trace, spot: Spot) -> Vec<u64> {
    let writes = trace.actions().iter().filter(|action| action.writes() && Spot::of(action) == spot);
    writes.map(|action| number(trace.value_after(action)) & spot.mask(layout)).collect()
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

/// Where a search for plans starts.
pub struct Clues {
    /// The reference's run in the finding's environment.
    pub run: Run,
    /// The cells that the fault may concern, likeliest first.
    pub suspects: Vec<Spot>,
    /// What the other thread wrote while the function ran.
    pub interference: Vec<Signal>,
    /// The finding's initial state, and variations that may make the fault visible.
    pub setups: Vec<Setup>,
}

impl Clues {
    pub fn gather(stage: &mut Stage, finding: &Finding) -> Option<Self> {
        let environment = stage.adopt(&finding.environment);
        let shared = stage.layout.clone();
        let layout = &*shared;
        let run = stage.reference(&environment)?;
        let optimised = stage.optimised(&environment, &run).unwrap_or_default();

        let mut setup = Setup::default();
        setup.values.extend(environment.initial.iter().map(|&(cell, value)| (Spot::cell_at(layout, cell), value)));
        for change in environment.changes.iter().filter(|change| change.moment == Moment::Entry) {
            match &change.effect {
                Effect::Write { cell, value } => setup = setup.with(Spot::cell_at(layout, *cell), *value),
                Effect::Restore { .. } | Effect::Refuse | Effect::Interrupt => {}
                Effect::Call { function, argument } => setup.calls.push((function.clone(), *argument)),
            }
        }
        let during = run.trace.actions().iter().skip_while(|action| action.op == Op::Foreign);
        let foreign = during.filter(|action| action.op == Op::Foreign && (1..=8).contains(&action.size));
        let mut interference: Vec<Signal> = foreign.map(|it| (Spot::of(it), number(run.trace.value(it)))).collect();
        interference.extend(environment.changes.iter().filter_map(|change| match change.effect {
            Effect::Write { cell, value } if change.moment != Moment::Entry => {
                Some((Spot::cell_at(layout, cell), value))
            }
            _ => None,
        }));
        let early = interference.iter().fold(setup.clone(), |setup, &(spot, value)| setup.with(spot, value));

        let accesses = optimised.trace.actions().iter().chain(run.trace.actions()).filter(|action| action.is_access());
        let mut seen = HashSet::new();
        let mut touched: Vec<Spot> = accesses.flat_map(|action| Spot::cells_of(layout, action)).collect();
        touched.retain(|spot| seen.insert(*spot));
        let named = touched.iter().copied().filter(|spot| {
            let name = layout.locate(spot.address, spot.size).0;
            let rest = name.strip_prefix(&finding.location).or(finding.location.strip_prefix(&name));
            !finding.location.is_empty()
                && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[', '+']))
        });
        let suspects = distinct(named.chain(interference.iter().map(|(spot, _)| *spot)), MOST_SUSPECTS);

        let marks = marks(stage, &run.trace, &suspects);
        let marked = |setup: &Setup| marks.iter().fold(setup.clone(), |setup, &(spot, value)| setup.with(spot, value));
        let setups = distinct([setup.clone(), marked(&setup), marked(&early), early], 4);
        Some(Self { run, suspects, interference, setups })
    }
}

/// For locations that the function writes before it reads them, values that differ from the first written in
/// every byte. They cannot change the run, and they show whether, and how much of, a store has happened.
fn marks(stage: &mut Stage, trace: &Trace, suspects: &[Spot]) -> Vec<Signal> {
    let shared = stage.layout.clone();
    let layout = &*shared;
    let atomics = trace.actions().iter().filter(|action| action.writes() && is_usable_atomic(layout, action));
    let spots = distinct(atomics.map(Spot::of).chain(suspects.iter().copied()).chain(written(layout, trace)), 64);
    let mut marks: Vec<Signal> = Vec::new();
    for spot in spots.into_iter().filter(|spot| spot.is_numeric(layout)) {
        let first = trace.actions().iter().position(|action| spot.is_touched_by(layout, action));
        let is_marked =
            marks.iter().any(|(other, _)| (other.address..other.address + other.size).contains(&spot.address));
        let Some(first) = first.filter(|&at| trace.actions()[at].op == Op::Store && !is_marked) else { continue };
        let stored = Memory::at_start(layout, trace).after(trace, first + 1).get(layout, spot).unwrap_or(0);
        let mark = spot.encode(layout, !spot.decode(layout, stored).unwrap_or(stored as i64) ^ 0x54);
        if marks.len() < MOST_MARKED && stage.writing(spot, mark).is_some() {
            marks.push((spot, mark));
        }
    }
    marks
}
