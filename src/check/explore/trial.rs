//! Both builds' runs in one environment, and how they differ.

use super::points::{interferes, operation_at};
use super::waits::final_loop;
use crate::check::decide::Difference;
use cmmfuzz_matcher::{Derivation, Fault, Outcome};
use cmmfuzz_model::{Action, Environment, Layout, Moment, NOWHERE, Op, Trace};
use cmmfuzz_tracer::{End, Recording, landing_at, landing_for};

/// An environment, and where each of its changes is expected to land in the optimised run.
#[derive(Clone, Default)]
pub struct Proposal {
    pub environment: Environment,
    /// One for each change. These moments count the optimised run's own actions.
    pub landings: Vec<Moment>,
}

impl Proposal {
    /// For an environment in which the other thread does nothing while the function runs.
    pub fn undisturbed(environment: Environment) -> Self {
        debug_assert!(!environment.changes.iter().any(interferes));
        Self { landings: environment.changes.iter().map(|change| change.moment).collect(), environment }
    }
}

pub struct Trial {
    /// Holds only the changes that happened, and those that wait for the return.
    pub environment: Environment,
    pub landings: Vec<Moment>,
    pub reference: Recording,
    /// `None` if the reference gives nothing to compare it with.
    pub optimised: Option<Recording>,
    /// `None` if either build did not get far enough.
    pub derivation: Option<Derivation>,
    /// Causes before their consequences.
    pub differences: Vec<Difference>,
}

impl Trial {
    pub fn actions(&self) -> &[Action] {
        self.reference.run.trace.actions()
    }

    /// The reference's trace and the optimised one.
    pub fn traces(&self) -> Option<(&Trace, &Trace)> {
        Some((&self.reference.run.trace, &self.optimised.as_ref()?.run.trace))
    }

    pub fn outcome(&self) -> Option<&Outcome> {
        self.derivation.as_ref().map(|derivation| &derivation.outcome)
    }

    /// The optimised action that plays the reference's action `index`. For a compiler barrier, the first one after it.
    pub fn player(&self, index: usize) -> Option<u32> {
        if self.actions().get(index)?.op == Op::CompilerBarrier {
            let (reference, optimised) = self.traces()?;
            return self.derivation.as_ref()?.landings(reference, optimised, index as u32, false).first().copied();
        }
        self.outcome()?.reference.get(index)?.partner
    }

    pub fn waits(&self) -> bool {
        self.reference.run.end == End::Spins
    }

    pub fn is_comparable(&self) -> bool {
        self.reference.run.end == End::Returned || self.waits()
    }

    pub fn has_interference(&self) -> bool {
        self.environment.changes.iter().any(interferes)
    }

    pub fn proposal(&self) -> Proposal {
        Proposal { environment: self.environment.clone(), landings: self.landings.clone() }
    }

    /// Whether every synchronising action has its player. If not, the cast says nothing about where a write lands.
    pub fn has_whole_cast(&self) -> bool {
        let (Some(outcome), Some((reference, optimised))) = (self.outcome(), self.traces()) else { return false };
        let is_sync =
            |index: Option<u32>, trace: &Trace| index.is_some_and(|at| trace.actions()[at as usize].is_sync());
        !outcome.violations.iter().any(|violation| {
            !matches!(violation.fault, Fault::MissingBarrier | Fault::BrokenDependency)
                && (is_sync(violation.reference, reference) || is_sync(violation.optimised, optimised))
        })
    }

    /// The optimised actions at which a change at the reference's `moment` may land, likeliest first, each with its
    /// own moment. There is none if the optimised run has no point that corresponds.
    pub fn landings_of(&self, moment: Moment) -> Vec<(usize, Moment)> {
        let (Some(derivation), Some((reference, optimised))) = (&self.derivation, self.traces()) else {
            return Vec::new();
        };
        let is_after = match moment {
            Moment::Entry => return vec![(0, moment)],
            Moment::Return => return vec![(optimised.actions().len(), moment)],
            _ => matches!(moment, Moment::After { .. }),
        };
        let Some(source) = operation_at(moment, reference.actions()) else { return Vec::new() };
        // One round of a wait is like any later one, so the write may come after all that a hanging build ever does.
        if let Some(last) = self.last_action_before_hanging()
            && final_loop(reference.actions()).is_some_and(|(start, _)| source >= start)
        {
            return vec![(last as usize, landing_at(optimised, last, true))];
        }
        let mut indices = derivation.landings(reference, optimised, source as u32, is_after);
        if reference.actions()[source].needs_player() {
            indices.retain(|&index| !self.is_inside_instruction(index as usize, is_after));
        }
        let action = &reference.actions()[source];
        indices.into_iter().map(|index| (index as usize, landing_for(action, optimised, index, is_after))).collect()
    }

    /// Whether the point just before or after an optimised action lies between the atomic load and the atomic store that
    /// one instruction makes. No change can be made there.
    fn is_inside_instruction(&self, index: usize, is_after: bool) -> bool {
        let (Some(outcome), Some((reference, optimised))) = (self.outcome(), self.traces()) else { return false };
        // What the store publishes is recorded between the two.
        let (actions, point) = (optimised.actions(), index + usize::from(is_after));
        let is_made = |&at: &usize| !actions[at].is_about_lifetime();
        let (load, store) = ((0..point.min(actions.len())).rfind(is_made), (point..actions.len()).find(is_made));
        let (Some(load), Some(store)) = (load, store) else { return false };
        let (first, second) = (&actions[load], &actions[store]);
        let is_atomic =
            |at: usize| outcome.optimised[at].partner.is_some_and(|it| reference.actions()[it as usize].is_sync());
        (first.op, second.op, first.site) == (Op::Load, Op::Store, second.site) && is_atomic(load) && is_atomic(store)
    }

    /// If the reference waits, and the optimised build loops for ever with no action.
    fn last_action_before_hanging(&self) -> Option<u32> {
        let run = &self.optimised.as_ref().filter(|it| self.waits() && it.run.end == End::TooManyInstructions)?.run;
        let last = run.trace.actions().iter().rposition(|it| it.is_access())?;
        (run.trace.actions().len() < self.actions().len()).then_some(last as u32)
    }

    /// Places the changes that `environment` has beyond this trial's own by this trial's cast. One that has no
    /// landing is left out.
    pub fn propose(&self, mut environment: Environment) -> Proposal {
        let added = environment.changes.split_off(self.environment.changes.len());
        let mut proposal = Proposal { environment, landings: self.landings.clone() };
        let mut last = None;
        for change in added {
            if last.is_none_or(|(moment, _)| moment != change.moment) {
                last = Some((change.moment, self.landings_of(change.moment).first().map(|(_, landing)| *landing)));
            }
            if let Some((_, Some(landing))) = last {
                proposal.environment.changes.push(change);
                proposal.landings.push(landing);
            }
        }
        proposal
    }

    pub fn difference_like(&self, wanted: &Difference, layout: &Layout) -> Option<&Difference> {
        self.differences.iter().find(|found| resemble(found, wanted, layout))
    }
}

/// Whether both are the same thing happening to the same object, perhaps in different runs.
pub fn resemble(one: &Difference, other: &Difference, layout: &Layout) -> bool {
    let object = |address| (address != NOWHERE).then(|| layout.object_index(address));
    std::mem::discriminant(one) == std::mem::discriminant(other)
        && one.violation().map(|it| it.fault) == other.violation().map(|it| it.fault)
        && object(one.address()) == object(other.address())
}
