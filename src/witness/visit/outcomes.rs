//! Runs every landing of a protocol, and finds an outcome of the optimised build that the reference never gives.

use super::moments::{Landing, is_on, position};
use super::{Attempt, MOST_OBSERVED};
use crate::witness::home::Home;
use crate::witness::memory::{Memory, Spot, written};
use crate::witness::plan::{Act, Gate, Plan, Scheme, Timing, Visit, Wait, distinct};
use crate::witness::stage::Stage;
use cmmfuzz_model::{Change, Effect, Environment, Moment, Op, Trace};
use cmmfuzz_tracer::{End, Run, Target};
use std::collections::BTreeSet;

type Outcomes = BTreeSet<Vec<u64>>;

pub struct Protocol<'a> {
    pub gate: Gate,
    pub landings: Vec<Landing>,
    /// Whether a reference run is race-free with the other thread at this place.
    pub is_safe: &'a dyn Fn(&Trace, Moment) -> bool,
    /// The actions of a run during which the other thread may have the location.
    pub owned: &'a dyn Fn(&Trace, Moment) -> Vec<usize>,
}

/// Both builds with the other thread at one landing.
struct Execution {
    landing: Landing,
    environment: Environment,
    reference: Run,
    optimised: Option<Run>,
}

fn reading(getter: &str) -> Effect {
    Effect::Call { function: getter.into(), argument: 0 }
}

impl Attempt<'_> {
    pub fn judge(&self, stage: &mut Stage, protocol: &Protocol) -> Option<Plan> {
        let mut start = Memory::at_start(self.layout, &self.solo.trace);
        let mut executions = Vec::new();
        for &landing in &protocol.landings {
            let environment = self.environment(stage, protocol.gate, landing.moment)?;
            let reference = stage.reference(&environment)?;
            if reference.end != End::Returned || !(protocol.is_safe)(&reference.trace, landing.place) {
                return None;
            }
            start.learn(self.layout, &reference.trace);
            executions.push(Execution { landing, environment, reference, optimised: None });
        }
        for execution in &mut executions {
            execution.optimised = stage.optimised(&execution.environment, &execution.reference);
        }
        let mut timing = if self.solo.end == End::Returned { Timing::Any } else { Timing::Awaited };
        let (observed, allowed) = match self.act {
            Act::Hold(value) => {
                let is_clobbered = |it: &Execution| {
                    let Some(Run { trace, .. }) = &it.optimised else { return false };
                    let mut during =
                        (protocol.owned)(trace, it.landing.place).into_iter().map(|at| &trace.actions()[at]);
                    during.any(|action| action.writes() && self.spot.is_touched_by(self.layout, action))
                };
                executions.iter().any(is_clobbered).then(|| (Vec::new(), BTreeSet::from([vec![value]])))?
            }
            _ => self.telling_outcomes(stage, &start, &executions).or_else(|| {
                timing = Timing::Pinned(self.release_to_pin(stage, protocol.gate, &executions[0])?);
                self.telling_outcomes(stage, &start, &executions[..1])
            })?,
        };
        let visit = Visit { spot: self.spot, act: self.act, gate: protocol.gate, observed, allowed, timing };
        let traces: Vec<_> = executions.iter().map(|it| &it.reference.trace).collect();
        Plan::new(stage, &self.setup, &start, &traces, Scheme::Visit(visit))
    }

    /// The release after which the trap flag can hold the function up, so that the answer lands as in `first`.
    fn release_to_pin(&self, stage: &Stage, gate: Gate, first: &Execution) -> Option<Wait> {
        let Gate::Handshake { wait: Some(wait), answer: Some(_) } = gate else { return None };
        let trace = &first.optimised.as_ref()?.trace;
        // A compiler may move an acquire before a release, and the answer would then come too late.
        let before = &trace.actions()[..position(trace, first.landing.place)];
        let is_released = before.iter().any(|it| it.writes() && is_on(it, wait.flag.address));
        let is_at_hand = !matches!(stage.home(wait.flag), Home::Published(_));
        let is_sure = wait.is_lasting && self.links.iter().all(|link| link.is_lasting);
        (stage.build.target() == Target::X86_64 && is_released && is_at_hand && is_sure).then_some(wait)
    }

    /// The other thread's doings, if it lands at `moment`.
    fn environment(&self, stage: &mut Stage, gate: Gate, moment: Moment) -> Option<Environment> {
        let mut environment = stage.environment(&self.setup)?;
        let mut effects = match self.act {
            Act::Write(value) | Act::Exchange(value) => stage.writing(self.spot, value)?,
            Act::Hold(value) => stage.writing(self.spot, value).filter(|_| self.is_readable())?,
            Act::Read => self.is_readable().then(Vec::new)?,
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
        let (end, landed) = (start.after(trace, trace.actions().len()), position(trace, it.landing.place));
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
                let own = trace.actions()[..landed].iter().rposition(|it| it.op != Op::Foreign);
                start.after(trace, own.map_or(0, |last| last + 1)).get(layout, self.spot)
            }
            Act::Read => value(&start.after(trace, landed), self.spot, it.landing.moment),
        };
        std::iter::once(seen).chain(observed.iter().map(|&spot| value(&end, spot, Moment::Return))).collect()
    }

    /// Whether the harness can read the location once both threads are done.
    fn is_visible(&self, stage: &Stage, spot: Spot) -> bool {
        let is_there = match stage.home(spot) {
            Home::Published(block) => self.links.iter().any(|link| link.block == block && !link.is_retired),
            _ => spot.is_exported(self.layout) || self.getter(spot).is_some(),
        };
        is_there && spot.is_numeric(self.layout)
    }

    /// Few locations in which the optimised build gives a forbidden outcome, and the outcomes allowed there.
    fn telling_outcomes(
        &self,
        stage: &Stage,
        start: &Memory,
        executions: &[Execution],
    ) -> Option<(Vec<Spot>, Outcomes)> {
        let allowed = |observed: &[Spot]| -> Option<Outcomes> {
            executions.iter().map(|it| self.outcome(start, it, &it.reference, observed)).collect()
        };
        let accesses = |run: &Run| self.flags.accesses(&run.trace, self.spot).count();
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
        let runs = executions.iter().flat_map(|it| [Some(&it.reference), it.optimised.as_ref()]).flatten();
        let changed = runs.flat_map(|run| written(self.layout, &run.trace));
        let visible = changed.filter(|&it| start.get(self.layout, it).is_some() && self.is_visible(stage, it));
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
                    |run: &Run| run.trace.actions().iter().any(|it| it.op == Op::Rmw && is_on(it, self.spot.address));
                it.optimised.as_ref().is_some_and(|run| accesses(run) > accesses(&it.reference) && !is_locked(run))
            };
            observed.truncate(MOST_OBSERVED);
            if !is_exchange || allowed(&observed)?.len() < 2 || !executions.iter().any(is_in_pieces) {
                return None;
            }
        }
        allowed(&observed).map(|allowed| (observed, allowed))
    }
}
