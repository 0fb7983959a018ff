//! Where a search for plans starts: the locations and initial states that a finding points to.

use super::memory::{Memory, Spot, written};
use super::plan::{Signal, distinct};
use super::stage::{Setup, Stage};
use cmmfuzz_model::{Effect, Finding, Moment, Op, Trace, little_endian};
use cmmfuzz_tracer::Run;
use std::collections::HashSet;

/// How many locations get a value that shows whether the function wrote them.
const MOST_MARKED: usize = 8;
const MOST_SUSPECTS: usize = 3;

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
        let environment = stage.adopt(&finding.environment)?;
        let layout = &*stage.layout.clone();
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
        let mut interference: Vec<Signal> =
            foreign.map(|it| (Spot::of(it), little_endian(run.trace.value(it)))).collect();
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
        // A read-modify-write that adds a zero tells no other thread that it has happened.
        let numbers = suspects.iter().filter(|spot| spot.is_numeric(layout));
        let nonzero = numbers.fold(marked(&setup), |setup, &spot| setup.with(spot, spot.encode(layout, 3)));
        let setups = distinct([setup.clone(), marked(&setup), marked(&early), early, nonzero, Setup::default()], 6);
        Some(Self { run, suspects, interference, setups })
    }
}

/// For locations that the function writes before it reads them, values that differ from the first written in
/// every byte. They cannot change the run, and they show whether, and how much of, a store has happened.
fn marks(stage: &mut Stage, trace: &Trace, suspects: &[Spot]) -> Vec<Signal> {
    let (layout, flags) = (&*stage.layout.clone(), stage.flags());
    let atomics = trace.actions().iter().filter(|action| action.writes() && flags.is_number(action));
    let spots = distinct(atomics.map(Spot::of).chain(suspects.iter().copied()).chain(written(layout, trace)), 64);
    let mut marks: Vec<Signal> = Vec::new();
    for spot in spots.into_iter().filter(|spot| spot.is_numeric(layout)) {
        let first = trace.actions().iter().position(|action| spot.is_touched_by(layout, action));
        let is_marked = marks.iter().any(|(other, _)| other.overlaps(spot));
        let Some(first) = first.filter(|&at| trace.actions()[at].op == Op::Store && !is_marked) else { continue };
        let stored = Memory::at_start(layout, trace).after(trace, first + 1).get(layout, spot).unwrap_or(0);
        let mark = spot.encode(layout, !spot.decode(layout, stored).unwrap_or(stored as i64) ^ 0x54);
        if marks.len() < MOST_MARKED && stage.writing(spot, mark).is_some() {
            marks.push((spot, mark));
        }
    }
    marks
}
