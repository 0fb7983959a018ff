//! Collects the evidence on the differences of one trial, as far as `decide` asks for it.

use super::blame::Origin;
use super::controls::{Control, Laboratory, repeat_of};
use super::exclusives::load_before_barrier;
use super::runner::Runner;
use super::trial::Trial;
use crate::check::decide::{Cause, Difference, Earlier, Evidence, Facts, Freedom, Question, Reach, Repeat, Stability};
use crate::check::memory;
use crate::compiler::Purpose;
use anyhow::Result;
use cmmfuzz_matcher::{Fault, Violation};
use cmmfuzz_model::{Action, Class, NOWHERE, Op, Trace};
use cmmfuzz_tracer::Backend;

/// One trial, and the control runs that all its differences share.
pub struct Inquiry<'t> {
    pub trial: &'t Trial,
    facts: Facts,
    control: Option<Control>,
    stricter: Vec<(Vec<Freedom>, Result<Trial, String>)>,
    stepped: Option<Trial>,
    /// Of the difference that was last asked about.
    origin: Option<Origin>,
}

/// What answers questions.
pub struct Tools<'r, 'a> {
    pub runner: &'r mut Runner<'a>,
    pub laboratory: &'r mut Laboratory<'a>,
    pub likely: &'r [i64],
}

impl<'t> Inquiry<'t> {
    pub fn new(trial: &'t Trial) -> Self {
        let facts = Facts {
            is_as_written: trial.environment.is_empty(),
            synchronises: trial.actions().iter().any(Action::is_sync),
            has_interference: trial.has_interference(),
            values_differ: trial.differences.iter().any(Difference::is_about_values),
            is_inexact: trial.reference.run.inexact || trial.optimised.as_ref().is_some_and(|it| it.run.inexact),
            gave_up: trial.outcome().is_some_and(|outcome| outcome.gave_up),
            ..Facts::default()
        };
        Self { trial, facts, control: None, stricter: Vec::new(), stepped: None, origin: None }
    }

    /// What the two runs show of one difference.
    pub fn evidence(&self, tools: &Tools, difference: &Difference, earlier: Earlier) -> Evidence {
        let (runner, address) = (&*tools.runner, difference.address());
        let mut facts = Facts { earlier, reach: runner.sharing.reach(runner.layout(), address), ..self.facts };
        // A file says nothing of what its functions are called with.
        facts.is_as_written &= !runner.has_parameters();
        if let (Some(violation), Some(traces)) = (difference.violation(), self.trial.traces()) {
            facts = about_violation(runner, violation, traces, self.trial, facts);
        }
        facts.shows_at_return |= matches!(difference, Difference::Observed(_));
        facts.may_be_loaded_plainly =
            matches!(difference, Difference::ExtraLoad(_)) && runner.may_load_plainly(address);
        facts.is_load_before_barrier = load_before_barrier(self.trial, difference).is_some();
        Evidence::new(difference.clone(), facts)
    }

    /// Adds the answer to `evidence`. The two questions that are not about this trial alone are the caller's.
    pub fn answer(&mut self, tools: &mut Tools, question: Question, evidence: &mut Evidence) -> Result<()> {
        let (trial, Tools { runner, laboratory, likely }) = (self.trial, tools);
        match question {
            Question::LoadUsed => {
                let load = load_before_barrier(trial, &evidence.difference);
                evidence.is_load_used = Some(load.map_or(Ok(true), |load| runner.may_use(trial, load))?);
            }
            Question::Stability => {
                let control =
                    self.control.take().map_or_else(|| laboratory.control(runner, trial, Purpose::Sanitised), Ok)?;
                evidence.stability = Some(self.control.insert(control).stability(&evidence.difference));
                // Lock-free libraries cast packed structs, and count generations in a null pointer. A compiler that
                // exploits that may crash or get a value wrong, but has no cause to move a store across a release.
                let fault = evidence.difference.violation().map(|violation| violation.fault);
                if matches!(evidence.stability, Some(Stability::Undefined(_)))
                    && matches!(fault, Some(Fault::SunkStore | Fault::HoistedStore))
                {
                    let control = laboratory.control(runner, trial, Purpose::SanitisedButForAddresses)?;
                    evidence.stability = Some(control.stability(&evidence.difference));
                }
            }
            Question::Freedoms => evidence.freedoms = Some(laboratory.freedoms(runner)?),
            Question::Without(freedoms) => {
                let at = self.stricter.iter().position(|(taken, _)| *taken == freedoms).unwrap_or(self.stricter.len());
                if at == self.stricter.len() {
                    self.stricter.push((freedoms.clone(), laboratory.without(&freedoms, runner, trial)?));
                }
                let repeat = match &self.stricter[at].1 {
                    Ok(again) => repeat_of(&evidence.difference, again),
                    Err(error) => Repeat::Unfinished(error.clone()),
                };
                evidence.without.push((freedoms, repeat));
            }
            Question::Blame => {
                self.origin = runner.origin(trial, evidence)?;
                evidence.blame = Some(self.origin.as_ref().map(|origin| origin.blame.clone()));
            }
            Question::AccessGuarded => {
                let mut is_guarded = true;
                if let Some(Origin { blame, crossing: Some((access, from)), calm }) = &self.origin {
                    is_guarded =
                        runner.is_guarded(calm.as_ref().unwrap_or(trial), blame.address, *access, *from, likely)?;
                }
                evidence.is_access_guarded = Some(is_guarded);
            }
            Question::ReadsGuarded => {
                let doubted =
                    self.origin.as_ref().map(|it| &it.blame).filter(|it| matches!(it.cause, Cause::Doubted(_)));
                evidence.are_reads_guarded =
                    Some(runner.are_reads_guarded(trial, doubted.map(|it| it.address), likely)?);
            }
            Question::Confirmation if !runner.options.confirm || runner.backend == Backend::Ptrace => {
                evidence.confirmation = Some(Repeat::Persists);
            }
            Question::Confirmation => {
                let stepped = self.stepped.take().map_or_else(|| step(runner, trial), Ok)?;
                evidence.confirmation = Some(repeat_of(&evidence.difference, self.stepped.insert(stepped)));
            }
            Question::Smallest | Question::Experiment => anyhow::bail!("{question:?} is not about one trial"),
        }
        Ok(())
    }
}

/// Repeats a trial on the unmodified executables.
fn step(runner: &mut Runner, trial: &Trial) -> Result<Trial> {
    runner.options.status.set("confirming a failure under ptrace".into());
    let (backend, limits) = (runner.backend, runner.limits);
    (runner.backend, runner.limits.actions) = (Backend::Ptrace, runner.options.max_actions);
    let again = runner.run_pair(trial.proposal());
    (runner.backend, runner.limits) = (backend, limits);
    again
}

fn about_violation(
    runner: &Runner,
    violation: &Violation,
    traces: (&Trace, &Trace),
    trial: &Trial,
    facts: Facts,
) -> Facts {
    let (layout, (reference, optimised), address) = (runner.layout(), traces, violation.address);
    let source = violation.reference.map(|index| &reference.actions()[index as usize]);
    let target = violation.optimised.map(|index| &optimised.actions()[index as usize]);
    let mut facts = Facts {
        is_about_sync: source.into_iter().chain(target).any(Action::is_sync),
        is_idle_rmw: source.is_some_and(|action| reference.is_idle_rmw(action)),
        is_idle_in_optimised: target.is_some_and(|action| optimised.is_idle_rmw(action)),
        is_publication: target.is_some_and(|action| action.op == Op::Publish),
        is_never_read: memory::is_never_read(reference, violation),
        ..facts
    };
    if address == NOWHERE {
        return facts;
    }
    facts.is_misplaced = !runner.has_object(layout.object_index(address));
    facts.may_be_layout = !runner.options.is_trusted
        && !runner.blocks.is_typed(address)
        && memory::may_be_layout(layout, traces, violation);
    facts.is_copied_out = runner.sharing.is_copied_out(address);
    if !facts.synchronises && facts.reach >= Reach::Unproven {
        facts.shows_at_return = memory::ends_differently(layout, [reference, optimised], address);
    }
    match (violation.fault, violation.optimised) {
        _ if facts.reach < Reach::Unproven => {}
        (Fault::InventedStore | Fault::RewrittenStore, Some(index)) => {
            facts.writes_back = memory::writes_back(layout, optimised, index, address);
            facts.is_ever_stored =
                reference.actions().iter().any(|it| it.writes() && Trace::touches(layout, it, address));
        }
        (Fault::WrongValue | Fault::LostStore, _) if layout.cell_at(address).class != Class::Pointer => {
            // An address may be copied a byte at a time, so it is whole only by the next synchronisation.
            let just_after =
                violation.reference.zip(violation.optimised).map(|(a, b)| (a as usize + 1, b as usize + 1));
            let mut later = violation.reference.unwrap_or(0) as usize + 1..reference.actions().len();
            let handover = later
                .find_map(|at| Some((at, trial.player(at).filter(|_| reference.actions()[at].is_sync())? as usize)));
            let handover = handover.unwrap_or((reference.actions().len(), optimised.actions().len()));
            facts.is_part_of_an_address = just_after.into_iter().chain([handover]).any(|(source, target)| {
                memory::is_part_of_an_address(layout, [(reference, source), (optimised, target)], address)
            });
        }
        _ => {}
    }
    facts
}
