//! Steers environments to code that has not run.
//!
//! Every run reports its comparisons. One that has only ever gone one way is an *opening*: the locations read just
//! before it get the values that [`super::solve`] suggests, and one build runs alone to see whether it turns. Only an
//! environment that turns one is tried on both. The optimised build's openings come first. The reference's count too,
//! since a condition of the source may leave no branch in optimised code, as when a store is made either way.

use super::parameters::{may_be_null, parameter_objects};
use super::planner::overwriting;
use super::points::points;
use super::runner::{Runner, Side};
use super::solve::{Aim, possible_outcomes};
use super::trial::{Proposal, Trial};
use super::values::{decode, encode};
use crate::check::decide::Reach;
use crate::check::memory;
use anyhow::Result;
use cmmfuzz_generator::Language;
use cmmfuzz_model::{Action, Address, Change, Class, Effect, Moment, Op, Trace};
use cmmfuzz_tracer::{Comparison, End, Recording, Relation};
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

/// How many of the locations read before a comparison are tried, and how far back they are looked for.
const INPUTS: usize = 3;
const LOOKBACK: usize = 32;
/// How often guesses are refined by what they showed.
const ROUNDS: usize = 4;
/// A comparison may not turn on one path and turn on another.
const OPENINGS_PER_SITE: u8 = 2;

type Site = (Side, u32, Relation);

#[derive(Default)]
struct Seen {
    outcomes: u64,
    openings: u8,
}

/// A location that an environment can set, and what it held.
#[derive(Clone, Copy)]
struct Input {
    cell: Address,
    value: i64,
    /// When the other thread has to write it, as a moment and its landing.
    when: (Moment, Moment),
}

struct Opening {
    side: Side,
    comparison: Comparison,
    inputs: Vec<Input>,
    base: Rc<Proposal>,
}

pub struct Steering {
    seen: HashMap<Site, Seen>,
    /// Those of the optimised build, and those of the reference.
    openings: [VecDeque<Opening>; 2],
    probes_left: usize,
    language: Language,
}

impl Steering {
    pub fn new(probes: usize, language: Language) -> Self {
        Self { seen: HashMap::new(), openings: Default::default(), probes_left: probes, language }
    }

    pub fn is_active(&self) -> bool {
        self.probes_left > 0
    }

    pub fn observe(&mut self, runner: &Runner, trial: &Trial) {
        let Some(optimised) = &trial.optimised else { return };
        let mut base = None;
        for (queue, side, recording) in [(0, Side::Optimised, optimised), (1, Side::Reference, &trial.reference)] {
            for comparison in &recording.comparisons {
                let seen = self.seen.entry((side, comparison.site, comparison.relation)).or_default();
                seen.outcomes |= comparison.outcomes;
                if possible_outcomes(comparison) & !seen.outcomes == 0 || seen.openings == OPENINGS_PER_SITE {
                    continue;
                }
                seen.openings += 1;
                let mut inputs = inputs(runner, trial, side, &recording.run.trace, comparison.actions_before as usize);
                inputs.extend(parameter_inputs(runner, trial));
                inputs.extend(pointer_input(runner, self.language, &recording.run.trace, comparison));
                if !inputs.is_empty() {
                    let base = Rc::clone(base.get_or_insert_with(|| Rc::new(trial.proposal())));
                    self.openings[queue].push_back(Opening { side, comparison: *comparison, inputs, base });
                }
            }
        }
    }

    /// The next environment that makes some comparison go a new way.
    pub fn next(&mut self, runner: &mut Runner) -> Result<Option<Proposal>> {
        while self.is_active() && runner.has_fuel() && !runner.options.timeout.is_some_and(|it| it.is_running_out()) {
            let Some(queue) = self.openings.iter().position(|queue| !queue.is_empty()) else { break };
            let Some(opening) = self.openings[queue].pop_front() else { break };
            let site = (opening.side, opening.comparison.site, opening.comparison.relation);
            let missing = possible_outcomes(&opening.comparison) & !self.seen[&site].outcomes;
            if missing == 0 {
                continue;
            }
            let outcome = missing.trailing_zeros();
            let Some(proposal) = self.turn(runner, &opening, outcome)? else { continue };
            log::debug!("steered the comparison at {:#x} of {:?} to outcome {outcome}", site.1, site.0);
            self.seen.entry(site).or_default().outcomes |= 1 << outcome;
            self.openings[queue].push_back(opening);
            return Ok(Some(proposal));
        }
        Ok(None)
    }

    fn turn(&mut self, runner: &mut Runner, opening: &Opening, outcome: u32) -> Result<Option<Proposal>> {
        let aim = Aim::new(&opening.comparison, outcome);
        let direct =
            |input: &Input| Some((*input, aim.directly(input.value, runner.layout().cell_at(input.cell).mask)?));
        let mut guesses: Vec<(Input, i64)> = opening.inputs.iter().filter_map(direct).collect();
        let mut tried = Vec::new();
        for round in 0..ROUNDS {
            if round == 1 {
                guesses.extend(opening.inputs.iter().flat_map(|input| aim.probes(input.value).map(|it| (*input, it))));
            }
            guesses.retain(|&(input, value)| {
                let is_valid = value == 0 || runner.layout().cell_at(input.cell).class != Class::Pointer;
                let is_new = is_valid && value != input.value && !tried.contains(&(input.cell, value));
                tried.push((input.cell, value));
                is_new
            });
            guesses.truncate(self.probes_left);
            self.probes_left -= guesses.len();
            let mut proposals: Vec<_> =
                guesses.iter().map(|&(input, value)| set(runner, &opening.base, input, value)).collect();
            let recordings = runner.probe(opening.side, &proposals)?;
            let same = |recording: &Recording| {
                let is_it =
                    |it: &&Comparison| (it.site, it.relation) == (opening.comparison.site, opening.comparison.relation);
                recording.comparisons.iter().find(is_it).copied()
            };
            let turns = |it: &Recording| {
                matches!(it.run.end, End::Returned | End::Spins)
                    && same(it).is_some_and(|it| it.outcomes >> outcome & 1 == 1)
            };
            if let Some(at) = recordings.iter().position(turns) {
                return Ok(Some(proposals.swap_remove(at)));
            }
            let shown =
                guesses.iter().zip(&recordings).filter_map(|(guess, recording)| Some((*guess, same(recording)?)));
            let refined = shown.flat_map(|((input, probe), seen)| {
                aim.refine(input.value, probe, &seen).into_iter().map(move |value| (input, value))
            });
            guesses = refined.collect();
        }
        Ok(None)
    }
}

/// The locations that the run read last before its action `end`, latest first.
fn inputs(runner: &Runner, trial: &Trial, side: Side, trace: &Trace, end: usize) -> Vec<Input> {
    let (layout, actions) = (runner.layout(), trace.actions());
    let mut inputs: Vec<Input> = Vec::new();
    for index in (end.saturating_sub(LOOKBACK)..end.min(actions.len())).rev().filter(|&at| actions[at].reads()) {
        let action = &actions[index];
        for cell in layout.cells_touched(action.address, action.size).iter().take(INPUTS) {
            let is_settable = encode(cell, 0).is_some()
                && (runner.sharing.reach(layout, cell.start) == Reach::Direct
                    || runner.sharing.accessors.iter().any(|it| it.writes.contains(&cell.start)));
            if !is_settable || inputs.iter().any(|input| input.cell == cell.start) {
                continue;
            }
            // An atomic that has been written since the start can only be set again just before it is read.
            let is_written = |it: &Action| (it.writes() || it.op == Op::Foreign) && it.overlaps(action);
            let just_before =
                if actions[..index].iter().any(is_written) { just_before(trial, side, index) } else { None };
            let (when, count) = match just_before {
                Some(when) => (when, index),
                None => ((Moment::Entry, Moment::Entry), actions.iter().take_while(|it| it.op == Op::Foreign).count()),
            };
            let Some(bits) = memory::cell_after(layout, trace, cell.start, count) else { continue };
            inputs.push(Input { cell: cell.start, value: decode(cell, bits), when });
            if inputs.len() == INPUTS {
                return inputs;
            }
        }
    }
    inputs
}

/// The made-up pointer that the comparison tests for null, if it does.
fn pointer_input(runner: &Runner, language: Language, trace: &Trace, comparison: &Comparison) -> Option<Input> {
    let mut recent = trace.actions().iter().take(comparison.actions_before as usize).rev().take(LOOKBACK);
    let is_tested =
        |it: &&Action| it.op == Op::Load && comparison.right == 0 && trace.value(it) == comparison.left.to_le_bytes();
    let cell = runner.layout().cell_at(recent.find(is_tested)?.address);
    let input = Input { cell: cell.start, value: comparison.left as i64, when: (Moment::Entry, Moment::Entry) };
    may_be_null(&runner.blocks, language, cell).then_some(input)
}

/// The numeric parameters, which no trace shows being read.
fn parameter_inputs(runner: &Runner, trial: &Trial) -> impl Iterator<Item = Input> {
    let cells = parameter_objects(&runner.blocks)
        .map(|object| runner.layout().cell_at(runner.layout().objects()[object].start));
    cells.filter(|cell| encode(cell, 0).is_some()).take(INPUTS).map(|cell| {
        let set = trial.environment.initial.iter().rfind(|(address, _)| *address == cell.start);
        Input {
            cell: cell.start,
            value: set.map_or(1, |&(_, bits)| decode(cell, bits)),
            when: (Moment::Entry, Moment::Entry),
        }
    })
}

/// The moment and the landing just before one side's action `index`, if that is or plays an atomic access.
fn just_before(trial: &Trial, side: Side, index: usize) -> Option<(Moment, Moment)> {
    let source = if side == Side::Reference { index } else { trial.outcome()?.optimised.get(index)?.partner? as usize };
    let moment = points(&trial.actions()[..=source]).pop().filter(|point| point.index == source)?.before();
    Some((moment, trial.landings_of(moment).first()?.1))
}

fn set(runner: &Runner, base: &Proposal, input: Input, value: i64) -> Proposal {
    let (mut proposal, (moment, landing)) = (base.clone(), input.when);
    let mut changes = overwriting(runner.layout(), &runner.sharing, moment, input.cell, value);
    if runner.layout().cell_at(input.cell).class == Class::Pointer {
        changes = vec![Change { moment, effect: Effect::Write { cell: input.cell, value: 0 } }];
    }
    match changes.into_iter().next() {
        Some(Change { moment: Moment::Entry, effect: Effect::Write { cell, value } }) => {
            proposal.environment.initial.retain(|(other, _)| *other != cell);
            proposal.environment.initial.push((cell, value));
        }
        Some(change) => {
            proposal.environment.changes.push(change);
            proposal.landings.push(landing);
        }
        None => {}
    }
    proposal
}
