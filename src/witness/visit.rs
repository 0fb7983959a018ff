//! Plans in which the other thread acts once during a call, let in by the function's own synchronisation.
//!
//! All that the function can learn of the other thread comes through one atomic object or one lock. So the
//! executions that C11 allows differ only in where, among the function's operations on that object, the other
//! thread's lands. The reference is run once for each *landing*. A plan stands only if none of these runs races,
//! and whatever none of them gives is forbidden.

use super::blocks::Home;
use super::plan::{Act, Clues, Gate, Plan, Scheme, Signal, distinct, is_always_atomic, is_usable_atomic, written};
use super::stage::{Memory, Setup, Spot, Stage, number};
use cmmfuzz_model::{Action, Change, Effect, Environment, Kind, Layout, Moment, Op, Trace};
use cmmfuzz_tracer::{End, Run};
use std::collections::BTreeSet;

const MOST_LANDINGS: usize = 64;
/// How many turns of an endless wait are landed in, once they are all alike.
const TURNS: usize = 3;
const MOST_ATOMICS: usize = 4;
const MOST_OBSERVED: usize = 12;

struct Visit<'a> {
    layout: &'a Layout,
    setup: Setup,
    spot: Spot,
    act: Act,
    /// The statics that are read after the return, with their getters.
    getters: &'a [(Spot, String)],
}

/// Both builds with the other thread landing at one moment.
struct Execution {
    moment: Moment,
    environment: Environment,
    reference: Run,
    optimised: Option<Run>,
}

pub fn plan(stage: &mut Stage, clues: &Clues, kind: Kind) -> Option<Plan> {
    let shared = stage.layout.clone();
    let (layout, trace) = (&*shared, &clues.run.trace);
    let atomics = trace.actions().iter().filter(|action| is_usable_atomic(layout, action));
    let mut acts = Vec::new();
    for &cell in clues.suspects.iter().filter(|cell| cell.is_numeric(layout)) {
        let given = clues.interference.iter().filter(|(spot, _)| *spot == cell).map(|(_, value)| *value);
        let values =
            distinct([cell.encode(layout, 42)].into_iter().chain(given).chain([cell.encode(layout, -1), 0]), 3)
                .into_iter();
        match atomics.clone().find(|action| cell.is_touched_by(layout, action)).map(Spot::of) {
            Some(atomic) => acts.extend([-1, 42, 0].map(|it| (atomic, Act::Exchange(atomic.encode(layout, it))))),
            None if kind == Kind::InventedStore => acts.extend(values.map(|value| (cell, Act::Hold(value)))),
            None => {
                acts.extend([Act::Nothing, Act::Read].into_iter().chain(values.map(Act::Write)).map(|it| (cell, it)))
            }
        }
    }
    let answers = answers(layout, trace, atomics.filter(|action| action.reads()).collect());
    let statics = clues.suspects.iter().copied().chain(written(layout, trace)).filter(|it| !it.is_exported(layout));
    let statics = distinct(statics, MOST_OBSERVED).into_iter();
    let getters: Vec<_> = statics.filter_map(|spot| Some((spot, stage.accessors(spot).getter?))).collect();
    clues.setups.iter().find_map(|setup| {
        acts.iter().find_map(|&(spot, act)| {
            let visit = |setup: Setup| Visit { layout, setup, spot, act, getters: &getters };
            visit(setup.clone()).unanswered(stage).or_else(|| {
                let mut answers = answers.iter().filter(|_| !matches!(act, Act::Nothing | Act::Exchange(_)));
                answers.find_map(|&(answer, closed)| {
                    visit(closed.map_or(setup.clone(), |value| setup.with(answer.0, value))).answered(stage, answer)
                })
            })
        })
    })
}

/// Signals that may let the function through, each with an initial value that may keep it out until then.
fn answers(layout: &Layout, trace: &Trace, reads: Vec<&Action>) -> Vec<(Signal, Option<u64>)> {
    let mut answers = Vec::new();
    for spot in distinct(reads.iter().rev().map(|action| Spot::of(action)), MOST_ATOMICS) {
        let seen = reads.iter().rev().filter(|action| Spot::of(action) == spot).map(|it| number(trace.value(it)));
        let small = [0, 1, -1].map(|number| spot.encode(layout, number));
        for open in distinct(seen.chain(small), 3) {
            let closed = distinct(small.into_iter().filter(|value| *value != open), 2).into_iter().map(Some);
            answers.extend(std::iter::once(None).chain(closed).map(|closed| ((spot, open), closed)));
        }
    }
    answers
}

fn reading(getter: &str) -> Effect {
    Effect::Call { function: getter.into(), argument: 0 }
}

fn is_on(action: &Action, object: Spot) -> bool {
    action.address == object.address && (action.is_access() || matches!(action.op, Op::Lock | Op::Unlock))
}

fn nth_on(trace: &Trace, at: usize) -> u32 {
    trace.actions()[..at].iter().filter(|action| is_on(action, Spot::of(&trace.actions()[at]))).count() as u32
}

/// How many actions come before `moment`. In an optimised run this is a guess, which only chooses among plans.
fn position(trace: &Trace, moment: Moment) -> usize {
    let find = |address, nth| {
        let mut on_object =
            (0..trace.actions().len()).filter(|&at| is_on(&trace.actions()[at], Spot { address, size: 0 }));
        on_object.nth(nth as usize)
    };
    let found = match moment {
        Moment::Entry => Some(trace.actions().iter().take_while(|action| action.op == Op::Foreign).count()),
        Moment::Before { object, nth } => find(object, nth),
        Moment::After { object, nth } => find(object, nth).map(|at| at + 1),
        Moment::Return => None,
    };
    found.unwrap_or(trace.actions().len())
}

/// The moments before each of the solo run's operations on `object` from `from` on that `matters`, and its return.
fn landings(solo: &Run, object: Spot, from: usize, matters: impl Fn(&Action) -> bool) -> Option<Vec<Moment>> {
    let actions = solo.trace.actions();
    let indices = (from..actions.len()).filter(|&at| is_on(&actions[at], object) && matters(&actions[at]));
    let before = indices.map(|at| Moment::Before { object: object.address, nth: nth_on(&solo.trace, at) });
    let moments: Vec<_> = match solo.end {
        End::Returned => before.take(MOST_LANDINGS).chain([Moment::Return]).collect(),
        // A run that waits for ever has come back to a state that it was in, so later turns add nothing.
        _ => {
            let last = actions.last()?;
            let is_last = |at: &usize| (actions[*at].site, actions[*at].address) == (last.site, last.address);
            let turns: Vec<_> = (0..actions.len()).filter(is_last).collect();
            let turn =
                |pair: &[usize]| actions[pair[0]..pair[1]].iter().map(|it| (it.site, solo.trace.value_after(it)));
            let final_turn = turn(turns.last_chunk::<2>()?);
            let unlike = turns.windows(2).rposition(|pair| !turn(pair).eq(final_turn.clone()));
            let end = turns.get(unlike.map_or(0, |at| at + 1) + TURNS).map_or(actions.len(), |at| at + 1);
            before.take_while(|&moment| position(&solo.trace, moment) < end).take(MOST_LANDINGS + 1).collect()
        }
    };
    Some(moments).filter(|moments| (1..=MOST_LANDINGS).contains(&moments.len()))
}

impl Visit<'_> {
    fn conflicts(&self, action: &Action) -> bool {
        self.spot.is_touched_by(self.layout, action)
            && match self.act {
                Act::Nothing => false,
                Act::Read => action.writes(),
                Act::Exchange(_) => !action.is_atomic_access() || Spot::of(action) != self.spot,
                Act::Write(_) | Act::Hold(_) => true,
            }
    }

    /// The release after which the solo run leaves the location alone, if it uses it at all, and the moment after.
    /// The other thread must be able to tell from the value that the release has happened.
    fn handover(&self, solo: &Trace) -> Option<(Option<Signal>, Moment)> {
        let (layout, actions) = (self.layout, solo.actions());
        let Some(last) = actions.iter().rposition(|action| self.conflicts(action)) else {
            let is_published =
                |it: &Action| it.op == Op::Publish && (it.address..it.address + it.size).contains(&self.spot.address);
            let Some(publication) = actions.iter().position(is_published) else { return Some((None, Moment::Entry)) };
            // The other thread has waited for the block's address.
            let at = (publication..actions.len()).find(|&at| actions[at].is_sync())?;
            return Some((None, Moment::After { object: actions[at].address, nth: nth_on(solo, at) }));
        };
        let start = Memory::at_start(layout, solo);
        let fence = (last..actions.len()).find(|&at| actions[at].is_thread_fence() && actions[at].releases());
        let is_release =
            |at: usize| actions[at].writes() && (actions[at].releases() || fence.is_some_and(|it| it < at));
        let releases = (last..actions.len()).filter(|&at| is_release(at) && is_usable_atomic(layout, &actions[at]));
        releases.take(MOST_ATOMICS).find_map(|at| {
            let spot = Spot::of(&actions[at]);
            let value_of = |action: &Action| number(solo.value_after(action)) & spot.mask(layout);
            let value = value_of(&actions[at]);
            let mut alike =
                (0..).zip(actions).filter(|(_, it)| it.writes() && is_on(it, spot) && value_of(it) == value);
            let is_telling =
                start.get(layout, spot)? != value && alike.all(|(index, _)| index >= at && is_release(index));
            (is_telling && is_always_atomic(layout, solo, spot))
                .then(|| (Some((spot, value)), Moment::After { object: spot.address, nth: nth_on(solo, at) }))
        })
    }

    /// A plan in which the function never learns of the other thread but through the location itself, or a lock.
    fn unanswered(&self, stage: &mut Stage) -> Option<Plan> {
        let solo = stage.solo(&self.setup).filter(|run| run.end == End::Returned)?;
        if let Some((wait, since)) = self.handover(&solo.trace) {
            let is_exchange = matches!(self.act, Act::Exchange(_));
            let moments = if is_exchange { landings(&solo, self.spot, 0, |_| true)? } else { vec![since] };
            let is_safe =
                |trace: &Trace, _| !is_exchange || (wait.is_none() && is_always_atomic(self.layout, trace, self.spot));
            let gate = Gate::Handshake { wait, answer: None };
            let owned = |trace: &Trace, _| (position(trace, since)..trace.actions().len()).collect();
            if let Some(plan) = self.judge(stage, &solo, gate, &moments, &is_safe, &owned) {
                return Some(plan);
            }
        }
        let locks = solo.trace.actions().iter().filter(|action| action.op == Op::Lock).map(Spot::of);
        distinct(locks.filter(|lock| lock.is_exported(self.layout)), MOST_ATOMICS).into_iter().find_map(|lock| {
            let moments = landings(&solo, lock, 0, |action| action.op == Op::Lock)?;
            let unlocked = |trace: &Trace, _| {
                let mut depth = 0;
                let is_free = |at: &usize| {
                    let action = &trace.actions()[*at];
                    depth += if is_on(action, lock) { if action.op == Op::Lock { 1 } else { -1 } } else { 0 };
                    depth <= 0
                };
                (0..trace.actions().len()).filter(is_free).collect::<Vec<_>>()
            };
            let is_safe =
                |trace: &Trace, moment| !unlocked(trace, moment).iter().any(|&at| self.conflicts(&trace.actions()[at]));
            let is_plain = matches!(self.act, Act::Read | Act::Write(_) | Act::Hold(_));
            is_plain.then(|| self.judge(stage, &solo, Gate::Lock(lock), &moments, &is_safe, &unlocked))?
        })
    }

    /// A plan in which the function takes the location back once it has acquired `answer`.
    fn answered(&self, stage: &mut Stage, answer: Signal) -> Option<Plan> {
        let solo = stage.solo(&self.setup)?;
        let (wait, since) = self.handover(&solo.trace)?;
        let moments = landings(&solo, answer.0, position(&solo.trace, since), |_| true)?;
        let is_safe = |trace: &Trace, moment| {
            let (mut is_there, mut is_read) = (true, false);
            let mut unacquired = trace.actions()[position(trace, moment)..].iter().take_while(|action| {
                let reads_it = is_there && is_on(action, answer.0) && action.reads();
                is_there &= !(is_on(action, answer.0) && action.op == Op::Store);
                is_read |= reads_it;
                !(action.acquires() && (reads_it || (is_read && action.is_thread_fence())))
            });
            !unacquired.any(|action| self.conflicts(action)) && is_always_atomic(self.layout, trace, answer.0)
        };
        let owned = |trace: &Trace, moment| (position(trace, since)..position(trace, moment)).collect();
        self.judge(stage, &solo, Gate::Handshake { wait, answer: Some(answer) }, &moments, &is_safe, &owned)
    }

    /// Runs every landing. `is_safe` says whether a reference run is race-free, and `owned` gives the actions of a
    /// run during which the other thread may have the location.
    fn judge(
        &self,
        stage: &mut Stage,
        solo: &Run,
        gate: Gate,
        moments: &[Moment],
        is_safe: &dyn Fn(&Trace, Moment) -> bool,
        owned: &dyn Fn(&Trace, Moment) -> Vec<usize>,
    ) -> Option<Plan> {
        let layout = self.layout;
        let mut start = Memory::at_start(layout, &solo.trace);
        let mut executions = Vec::new();
        for &moment in moments {
            let environment = self.environment(stage, gate, moment)?;
            let reference = stage.reference(&environment)?;
            if reference.end != End::Returned || !is_safe(&reference.trace, moment) {
                return None;
            }
            start.learn(layout, &reference.trace);
            executions.push(Execution { moment, environment, reference, optimised: None });
        }
        for execution in &mut executions {
            execution.optimised = stage.optimised(&execution.environment, &execution.reference);
        }
        let traces: Vec<_> = executions.iter().map(|it| &it.reference.trace).collect();
        let (observed, allowed) = match self.act {
            Act::Hold(value) => {
                let is_clobbered = |it: &Execution| {
                    let Some(Run { trace, .. }) = &it.optimised else { return false };
                    let mut during = owned(trace, it.moment).into_iter().map(|at| &trace.actions()[at]);
                    during.any(|action| action.writes() && self.conflicts(action))
                };
                executions.iter().any(is_clobbered).then(|| (Vec::new(), BTreeSet::from([vec![value]])))?
            }
            _ => self.telling_outcomes(stage, &start, &executions)?,
        };
        let scheme = Scheme::Visit { spot: self.spot, act: self.act, gate, observed, allowed };
        Plan::new(stage, &self.setup, &start, &traces, scheme)
    }

    /// The other thread's doings, if it lands at `moment`.
    fn environment(&self, stage: &mut Stage, gate: Gate, moment: Moment) -> Option<Environment> {
        let mut environment = stage.environment(&self.setup)?;
        let mut effects = match self.act {
            Act::Write(value) | Act::Exchange(value) => stage.writing(self.spot, value)?,
            Act::Hold(value) => stage.writing(self.spot, value).filter(|_| self.is_readable())?,
            Act::Read | Act::Nothing => self.is_readable().then(Vec::new)?,
        };
        if let Gate::Handshake { answer: Some((spot, value)), .. } = gate {
            effects.extend(stage.writing(spot, value)?);
        }
        environment.changes.extend(effects.into_iter().map(|effect| Change { moment, effect }));
        let during = self.getters.iter().filter(|(spot, _)| *spot == self.spot && self.act == Act::Read);
        let reads = during.map(|it| (moment, it)).chain(self.getters.iter().map(|it| (Moment::Return, it)));
        environment.changes.extend(reads.map(|(moment, (_, getter))| Change { moment, effect: reading(getter) }));
        Some(environment)
    }

    fn getter(&self, spot: Spot) -> Option<&str> {
        self.getters.iter().find(|(other, _)| *other == spot).map(|(_, getter)| getter.as_str())
    }

    fn is_readable(&self) -> bool {
        self.spot.is_exported(self.layout) || self.getter(self.spot).is_some()
    }

    /// What the other thread reads, then the final value of each of `observed`.
    fn outcome(&self, start: &Memory, it: &Execution, run: &Run, observed: &[Spot]) -> Option<Vec<u64>> {
        let (layout, trace) = (self.layout, &run.trace);
        let end = start.after(trace, trace.actions().len());
        let value = |memory: &Memory, spot: Spot, moment: Moment| {
            if spot.is_exported(layout) {
                return memory.get(layout, spot);
            }
            let call = Change { moment, effect: reading(self.getter(spot)?) };
            let seen = run.observations.iter().find(|seen| it.environment.changes[seen.change as usize] == call);
            seen?.values.first().copied()
        };
        let seen = match self.act {
            Act::Write(_) | Act::Hold(_) => Some(0),
            Act::Exchange(_) => {
                let own = trace.actions()[..position(trace, it.moment)].iter().rposition(|it| it.op != Op::Foreign);
                start.after(trace, own.map_or(0, |last| last + 1)).get(layout, self.spot)
            }
            Act::Read => value(&start.after(trace, position(trace, it.moment)), self.spot, it.moment),
            Act::Nothing => value(&end, self.spot, Moment::Return),
        };
        std::iter::once(seen).chain(observed.iter().map(|&spot| value(&end, spot, Moment::Return))).collect()
    }

    /// Few locations in which the optimised build gives a forbidden outcome, and the outcomes allowed there.
    fn telling_outcomes(
        &self,
        stage: &Stage,
        start: &Memory,
        executions: &[Execution],
    ) -> Option<(Vec<Spot>, BTreeSet<Vec<u64>>)> {
        let layout = self.layout;
        let allowed = |observed: &[Spot]| -> Option<BTreeSet<_>> {
            executions.iter().map(|it| self.outcome(start, it, &it.reference, observed)).collect()
        };
        let accesses = |run: &Run| run.trace.actions().iter().filter(|it| self.spot.is_touched_by(layout, it)).count();
        let is_exchange = matches!(self.act, Act::Exchange(_));
        // Where the builds access the object a different number of times, the moment of an exchange is not known.
        let is_aligned = |it: &&Execution| {
            !is_exchange || it.optimised.as_ref().is_some_and(|run| accesses(run) == accesses(&it.reference))
        };
        let is_telling = |observed: &[Spot]| {
            let mut outcomes = executions
                .iter()
                .filter(is_aligned)
                .filter_map(|it| self.outcome(start, it, it.optimised.as_ref()?, observed));
            allowed(observed).is_some_and(|allowed| outcomes.any(|outcome| !allowed.contains(&outcome)))
        };
        let changed = executions.iter().flat_map(|it| written(layout, &it.reference.trace));
        let visible =
            changed.filter(|&it| it.is_numeric(layout) && (it.is_exported(layout) || self.getter(it).is_some()));
        let visible = visible.filter(|&it| !matches!(stage.home(it), Home::Published(_)));
        let mut observed = distinct(visible, MOST_OBSERVED * MOST_OBSERVED);
        if is_telling(&observed) {
            for at in (0..observed.len()).rev() {
                let spot = observed.remove(at);
                if !is_telling(&observed) {
                    observed.insert(at, spot);
                }
            }
        } else {
            // The tracer cannot land between the pieces of one operation, but a real thread can.
            let is_in_pieces = |it: &Execution| {
                let is_locked =
                    |run: &Run| run.trace.actions().iter().any(|it| it.op == Op::Rmw && is_on(it, self.spot));
                it.optimised.as_ref().is_some_and(|run| accesses(run) > accesses(&it.reference) && !is_locked(run))
            };
            observed.truncate(MOST_OBSERVED);
            let is_visible = allowed(&observed)?.len() > 1;
            (is_exchange && is_visible && executions.iter().any(is_in_pieces)).then_some(())?;
        }
        allowed(&observed).map(|allowed| (observed, allowed))
    }
}
