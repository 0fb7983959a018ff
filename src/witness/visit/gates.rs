//! How the function lets the other thread at a location: by a release, a release and an acquire, or a lock.

use super::moments::{Landing, is_on, landings, position};
use super::outcomes::Protocol;
use super::{Attempt, MOST_FLAGS};
use crate::witness::blocks;
use crate::witness::memory::{Memory, Spot};
use crate::witness::plan::{Act, Gate, Plan, Signal, Wait, distinct};
use crate::witness::stage::Stage;
use cmmfuzz_model::{Moment, Op, Trace};
use cmmfuzz_tracer::End;

impl Attempt<'_> {
    /// The release after which the solo run leaves the location alone, if it uses it at all, and the point after that.
    fn handover(&self, stage: &Stage) -> Option<(Option<Wait>, Landing)> {
        let actions = self.solo.trace.actions();
        let Some(last) = actions.iter().rposition(|action| self.conflicts(action)) else {
            return Some((None, Landing::ENTRY));
        };
        let releases = (last..actions.len()).filter(|&at| self.flags.releases(actions, last, at));
        releases.take(MOST_FLAGS).find_map(|at| {
            let wait = self.wait_for(last, at).filter(|wait| self.can_reach(stage, wait.flag))?;
            Some((Some(wait), Landing::after(self.flags, &self.solo.trace, at)))
        })
    }

    /// How to wait for the write at `at`, if its value tells that the action at `last` has been released.
    fn wait_for(&self, last: usize, at: usize) -> Option<Wait> {
        let (layout, trace) = (self.layout, &self.solo.trace);
        let (flag, start) = (Spot::of(&trace.actions()[at]), Memory::at_start(layout, trace));
        let is_pointer = !flag.is_numeric(layout);
        let meaning = |value: u64| if is_pointer { u64::from(value != 0) } else { value };
        let history = start.history(layout, trace, flag);
        let value = meaning(history.iter().find(|(index, _)| *index == at)?.1);
        let is_in_block = history.first().is_some_and(|(index, _)| trace.actions()[*index].op == Op::Publish);
        // A read-modify-write passes on whatever the write before it has released.
        let mut is_released = false;
        let mut writes = history.iter().map(|&(index, written)| {
            let passes_on = is_released && trace.actions()[index].op == Op::Rmw;
            is_released = index >= at && (passes_on || self.flags.releases(trace.actions(), last, index));
            (meaning(written), is_released)
        });
        let is_telling = (is_in_block || meaning(start.get(layout, flag)?) != value)
            && writes.all(|(written, is_released)| written != value || is_released);
        let is_lasting = meaning(history.last()?.1) == value;
        // If the function waits in its turn, a value that went by unseen would leave both threads waiting.
        let is_safe = (is_lasting || self.solo.end == End::Returned) && self.flags.is_written_as_flag(trace, flag);
        let wait = Wait { flag, value: (!is_pointer).then_some(value), is_lasting };
        (is_telling && is_safe && (!is_pointer || value == 1)).then_some(wait)
    }

    /// Whether the other thread can get at a flag or lock before it has synchronised in any other way.
    fn can_reach(&self, stage: &Stage, flag: Spot) -> bool {
        let (trace, start) = (&self.solo.trace, Memory::at_start(self.layout, &self.solo.trace));
        let links = blocks::path(stage, &start, &[trace], &[flag]);
        links.is_some_and(|links| links.iter().all(|link| link.is_released && !link.is_retired))
    }

    /// A plan in which the function never learns of the other thread but through the location itself, or a lock.
    pub fn unanswered(&self, stage: &mut Stage) -> Option<Plan> {
        if self.solo.end != End::Returned {
            return None;
        }
        self.handed_over(stage).or_else(|| {
            let locks = self.solo.trace.actions().iter().filter(|action| action.op == Op::Lock).map(Spot::of);
            let locks = distinct(locks.filter(|lock| lock.is_exported(self.layout)), MOST_FLAGS);
            locks.into_iter().find_map(|lock| self.locked(stage, lock))
        })
    }

    fn handed_over(&self, stage: &mut Stage) -> Option<Plan> {
        let (wait, since) = self.handover(stage)?;
        let is_exchange = matches!(self.act, Act::Exchange(_));
        let from = position(&self.solo.trace, since.place);
        let protocol = Protocol {
            gate: Gate::Handshake { wait, answer: None },
            landings: if is_exchange {
                landings(self.flags, &self.solo, self.spot, from, |_| true)?
            } else {
                vec![since]
            },
            // What an exchange makes the function do must not depend on whether the other thread has seen its release.
            is_safe: &|trace, _| {
                !is_exchange
                    || (wait.is_none_or(|it| it.value.is_none())
                        && self.flags.accesses(trace, self.spot).all(|it| !self.conflicts(it)))
            },
            owned: &|trace, _| (position(trace, since.place)..trace.actions().len()).collect(),
        };
        self.judge(stage, &protocol)
    }

    fn locked(&self, stage: &mut Stage, lock: Spot) -> Option<Plan> {
        if matches!(self.act, Act::Exchange(_)) || !self.can_reach(stage, lock) {
            return None;
        }
        let unlocked = |trace: &Trace, _| {
            let mut depth = 0;
            let is_free = |at: &usize| {
                let action = &trace.actions()[*at];
                depth += match action.op {
                    Op::Lock if is_on(action, lock.address) => 1,
                    Op::Unlock if is_on(action, lock.address) => -1,
                    _ => 0,
                };
                depth <= 0
            };
            (0..trace.actions().len()).filter(is_free).collect::<Vec<_>>()
        };
        // Before a block is published, the other thread finds no way to it and does nothing.
        let actions = self.solo.trace.actions();
        let published = actions.iter().rposition(|it| it.op == Op::Publish && self.conflicts(it)).unwrap_or(0);
        // The other thread could make a `trylock` fail, which no landing shows.
        if actions.iter().any(|it| is_on(it, lock.address) && it.is_fallible()) {
            return None;
        }
        let protocol = Protocol {
            gate: Gate::Lock(lock),
            landings: landings(self.flags, &self.solo, lock, published, |action| action.op == Op::Lock)?,
            is_safe: &|trace, place| !unlocked(trace, place).iter().any(|&at| self.conflicts(&trace.actions()[at])),
            owned: &unlocked,
        };
        self.judge(stage, &protocol)
    }

    /// A plan in which the function takes the location back once it has acquired `answer`.
    pub fn answered(&self, stage: &mut Stage, answer: Signal) -> Option<Plan> {
        let (wait, since) = self.handover(stage)?;
        if !self.can_reach(stage, answer.0) {
            return None;
        }
        let from = position(&self.solo.trace, since.place);
        let protocol = Protocol {
            gate: Gate::Handshake { wait, answer: Some(answer) },
            landings: landings(self.flags, &self.solo, answer.0, from, |_| true)?,
            is_safe: &|trace, place| self.acquires_first(trace, place, answer.0),
            owned: &|trace, place| (position(trace, since.place)..position(trace, place)).collect(),
        };
        self.judge(stage, &protocol)
    }

    /// Whether, with the answer landing at `place`, the run acquires it before it uses the location again.
    fn acquires_first(&self, trace: &Trace, place: Moment, flag: Spot) -> bool {
        let (mut is_there, mut is_read) = (true, false);
        let mut unacquired = trace.actions()[position(trace, place)..].iter().take_while(|action| {
            let reads_it = is_there && is_on(action, flag.address) && action.reads();
            is_there &= !(is_on(action, flag.address) && action.op == Op::Store);
            is_read |= reads_it;
            !(reads_it && action.acquires() || is_read && self.flags.is_acquiring_fence(action))
        });
        !unacquired.any(|action| self.conflicts(action)) && self.flags.is_always_flag(trace, flag)
    }
}
