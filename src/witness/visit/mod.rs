//! Plans in which the other thread acts once during a call, let in by the function's own synchronisation.
//!
//! All that the function can learn of the other thread comes through one flag or one lock. So the executions that C11
//! allows differ only in where, among the function's operations on that object, the other thread's lands. The
//! reference is run once for each *landing*. A plan stands only if none of these runs races, and whatever none of
//! them gives is forbidden.
//!
//! | step | module |
//! |---|---|
//! | what the other thread may do, and from which state | here |
//! | how the function lets it in | [`gates`], [`moments`] |
//! | what it may then see | [`outcomes`] |
//! | a second call in place of an act | [`twice`] |

mod gates;
mod moments;
mod outcomes;
pub mod twice;

use super::blocks::{self, Link};
use super::clues::Clues;
use super::flags::Flags;
use super::memory::{Memory, Spot, written};
use super::plan::{Act, Plan, Signal, distinct};
use super::stage::{Setup, Stage};
use cmmfuzz_model::{Action, Kind, Layout, Trace, little_endian};
use cmmfuzz_tracer::Run;
use std::rc::Rc;

const MOST_FLAGS: usize = 4;
const MOST_OBSERVED: usize = 12;

/// One act of the other thread, to be tried from one initial state.
struct Attempt<'a> {
    layout: &'a Layout,
    flags: &'a Flags,
    setup: Setup,
    /// The reference's run from there, with no other thread.
    solo: Rc<Run>,
    spot: Spot,
    act: Act,
    /// The way to `spot`, if it lies in a published block.
    links: Vec<Link>,
    /// The statics that are read after the return, with their getters.
    getters: &'a [(Spot, String)],
}

pub fn plan(stage: &mut Stage, clues: &Clues, kind: Kind) -> Option<Plan> {
    let (flags, trace) = (&stage.flags(), &clues.run.trace);
    let layout = &*flags.layout;
    let (acts, answers) = (acts(flags, clues, kind), answers(flags, trace));
    let statics = clues.suspects.iter().copied().chain(written(layout, trace)).filter(|it| !it.is_exported(layout));
    let statics = distinct(statics, MOST_OBSERVED).into_iter();
    let getters: &Vec<_> = &statics.filter_map(|spot| Some((spot, stage.accessors(spot).getter?))).collect();
    let attempt = |stage: &mut Stage, setup: Setup, (spot, act): (Spot, Act)| {
        let solo = stage.solo(&setup)?;
        let links = blocks::path(stage, &Memory::at_start(layout, &solo.trace), &[&solo.trace], &[spot])?;
        Some(Attempt { layout, flags, setup, solo, spot, act, links, getters })
    };
    let mut pinned = None;
    for setup in &clues.setups {
        for &act in &acts {
            if let Some(plan) = attempt(stage, setup.clone(), act).and_then(|it| it.unanswered(stage)) {
                return Some(plan);
            }
            for &(answer, closed) in answers.iter().filter(|_| !matches!(act.1, Act::Exchange(_))) {
                let setup = closed.map_or(setup.clone(), |value| setup.with(answer.0, value));
                match attempt(stage, setup, act).and_then(|it| it.answered(stage, answer)) {
                    Some(plan) if !plan.scheme.is_pinned() => return Some(plan),
                    plan => pinned = pinned.or(plan),
                }
            }
        }
    }
    pinned
}

/// What the other thread might do to the suspected locations.
fn acts(flags: &Flags, clues: &Clues, kind: Kind) -> Vec<(Spot, Act)> {
    let (layout, mut acts) = (&*flags.layout, Vec::new());
    for &cell in clues.suspects.iter().filter(|cell| cell.is_numeric(layout)) {
        let given = clues.interference.iter().filter(|(spot, _)| *spot == cell).map(|(_, value)| *value);
        let values = [cell.encode(layout, 42)].into_iter().chain(given).chain([cell.encode(layout, -1), 0]);
        let values = distinct(values, 3).into_iter();
        let atomic = flags.accesses(&clues.run.trace, cell).find(|it| it.is_atomic_access() && flags.is_number(it));
        match atomic.map(Spot::of) {
            Some(atomic) => acts.extend([-1, 42, 0].map(|it| (atomic, Act::Exchange(atomic.encode(layout, it))))),
            None if kind == Kind::InventedStore => acts.extend(values.map(|value| (cell, Act::Hold(value)))),
            None => acts.extend([Act::Read].into_iter().chain(values.map(Act::Write)).map(|act| (cell, act))),
        }
    }
    acts
}

/// Signals that may let the function through, each with an initial value that may keep it out until then.
fn answers(flags: &Flags, trace: &Trace) -> Vec<(Signal, Option<u64>)> {
    let reads: Vec<_> = trace.actions().iter().filter(|action| action.reads() && flags.is_number(action)).collect();
    let mut answers = Vec::new();
    for spot in distinct(reads.iter().rev().map(|action| Spot::of(action)), MOST_FLAGS) {
        let seen =
            reads.iter().rev().filter(|action| Spot::of(action) == spot).map(|it| little_endian(trace.value(it)));
        let small = [0, 1, -1].map(|number| spot.encode(&flags.layout, number));
        for open in distinct(seen.chain(small), 3) {
            let closed = distinct(small.into_iter().filter(|value| *value != open), 2).into_iter().map(Some);
            answers.extend(std::iter::once(None).chain(closed).map(|closed| ((spot, open), closed)));
        }
    }
    answers
}

impl Attempt<'_> {
    /// Whether the action races with the other thread's act, or with its finding the way there, unless they synchronise.
    fn conflicts(&self, action: &Action) -> bool {
        if action.is_about_lifetime() {
            return self.links.iter().any(|link| link.block == self.layout.object_index(action.address));
        }
        let is_plain_write = action.writes() && !self.flags.is_flag_access(action);
        if is_plain_write && self.links.iter().any(|link| link.holder.overlaps(Spot::of(action))) {
            return true;
        }
        self.spot.is_touched_by(self.layout, action)
            && match self.act {
                Act::Read => action.writes(),
                Act::Exchange(_) => !action.is_atomic_access() || Spot::of(action) != self.spot,
                Act::Write(_) | Act::Hold(_) => true,
            }
    }
}
