//! Shrinks a generated program on its tree, so that every candidate is defined and many fit in one compiler run.

use super::{Budget, Candidate, Goal};
use crate::check::{Options, Reference, Subject};
use crate::compiler::{BuildError, Purpose};
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_generator::{Program, batch_source};
use cmmfuzz_model::{Effect, Environment, Moment, Place};
use std::collections::HashSet;

/// Candidates in one compiler run: about as many as cost what starting the compiler and the linker does.
const BATCH: usize = 24;

#[derive(Clone)]
struct Step {
    program: Program,
    environment: Environment<Place>,
    /// A witness can be planned.
    is_provable: bool,
}

/// What came of testing some candidates in order.
#[derive(Default)]
struct Search {
    /// How many were turned down before the search ended.
    rejected: usize,
    accepted: Option<Step>,
}

struct Reducer<'a> {
    goal: &'a Goal,
    budget: &'a Budget,
    /// Every program that showed the fault, largest first.
    steps: Vec<Step>,
    /// Initial values may no longer go back from the program into the environment.
    is_baked: bool,
    tested: usize,
}

/// Every program on the way down, with the smallest last. None is confirmed: alone it may be compiled differently.
pub fn reduce(goal: &Goal, program: Program, budget: &Budget) -> Vec<Candidate> {
    let is_provable = goal.is_provable(&program.source(), &goal.finding);
    let first = Step { program, environment: goal.finding.environment.clone(), is_provable };
    let mut reducer = Reducer { goal, budget, steps: vec![first], is_baked: false, tested: 0 };
    // Initialisers follow their globals when those are renumbered, which an environment does not.
    reducer.bake();
    reducer.descend();
    if reducer.bake() {
        reducer.is_baked = true;
        reducer.descend();
    }
    let candidate = |step: Step| Candidate { text: step.program.source(), environment: step.environment };
    reducer.steps.into_iter().map(candidate).collect()
}

/// How much the environment does before the function starts.
fn at_start(environment: &Environment<Place>) -> usize {
    environment.initial.len() + environment.changes.iter().filter(|change| change.moment == Moment::Entry).count()
}

/// The environment with other names for its objects and functions, less what `rename` gives no name for.
pub fn renamed(environment: &Environment<Place>, rename: impl Fn(&str) -> Option<String>) -> Environment<Place> {
    // A block is named after the variable that it is reached through, as in `*g0->f1`, or after its function.
    let object = |name: &str| {
        let start = name.find(|c: char| c != '*').unwrap_or(0);
        let end = name[start..].find(|c: char| !c.is_alphanumeric() && c != '_').map_or(name.len(), |at| start + at);
        if start == end {
            return Some(name.to_string());
        }
        Some(format!("{}{}{}", &name[..start], rename(&name[start..end])?, &name[end..]))
    };
    let place = |place: &Place| Some(Place { object: object(&place.object)?, offset: place.offset });
    let mut environment = environment.translate(place, place);
    environment.changes.retain_mut(|change| match &mut change.effect {
        Effect::Call { function, .. } => rename(function).map(|name| *function = name).is_some(),
        Effect::Write { .. } | Effect::Restore { .. } | Effect::Refuse | Effect::Interrupt => true,
    });
    environment
}

impl Reducer<'_> {
    fn best(&self) -> &Step {
        self.steps.last().expect("the first step stays")
    }

    /// Takes smaller programs until none of those one cut away will do.
    fn descend(&mut self) {
        let mut rejected = HashSet::new();
        let mut candidates = self.best().program.shrinks();
        while !candidates.is_empty() && !self.budget.is_spent() {
            // The list runs from the deepest cuts to the shallowest; an even spread finds the deepest that work.
            let stride = candidates.len().div_ceil(BATCH * self.budget.jobs);
            let chosen: Vec<&Program> = candidates.iter().step_by(stride).collect();
            let shares: Vec<_> = chosen.chunks(chosen.len().div_ceil(self.budget.jobs)).collect();
            let mut smallest = None;
            for (share, search) in shares.iter().zip(self.search_on_all_cores(&shares)) {
                self.tested += search.rejected + usize::from(search.accepted.is_some());
                rejected.extend(share[..search.rejected].iter().map(|program| program.source()));
                smallest = smallest.or(search.accepted);
            }
            if let Some(step) = smallest {
                let lines = step.program.source().lines().count();
                self.budget.status(&format!("{lines} lines, after {} candidates", self.tested));
                candidates = step.program.shrinks();
                self.steps.push(step);
            }
            candidates.retain(|program| !rejected.contains(&program.source()));
        }
    }

    fn search_on_all_cores(&self, shares: &[&[&Program]]) -> Vec<Search> {
        std::thread::scope(|scope| {
            let workers: Vec<_> = shares.iter().map(|share| scope.spawn(|| self.search(share))).collect();
            let searches = workers.into_iter().map(|worker| worker.join());
            searches.map(|search| search.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
        })
    }

    /// Finds the first program that will do. A batch that cannot be built is halved.
    fn search(&self, programs: &[&Program]) -> Search {
        let built = (!self.budget.is_spent()).then(|| self.search_in_one_file(programs));
        match (built, programs) {
            (None, _) => Search::default(),
            (Some(Ok(search)), _) => search,
            (_, &[only]) => {
                let environment = Environment::default();
                let crashes = self.goal.is_crash() && self.goal.confirm(&only.source(), &environment).is_some();
                let accepted = crashes.then(|| Step { program: only.clone(), environment, is_provable: false });
                Search { rejected: usize::from(!crashes), accepted }
            }
            _ => {
                let (front, back) = programs.split_at(programs.len() / 2);
                let first = self.search(front);
                let second = if first.rejected == front.len() { self.search(back) } else { return first };
                Search { rejected: front.len() + second.rejected, ..second }
            }
        }
    }

    fn search_in_one_file(&self, programs: &[&Program]) -> Result<Search, BuildError> {
        let source = Source::generated("candidates", &batch_source(programs), self.goal.language)?;
        let executable = self.goal.compiler.build(&source, Purpose::Subject)?;
        if self.goal.is_crash() {
            return Ok(Search { rejected: programs.len(), accepted: None });
        }
        let mut reference = Reference::build(&source, &self.goal.reference())?;
        let mut subject = reference.adopt(&self.goal.compiler, executable)?;
        let mut search = Search::default();
        while search.rejected < programs.len() && search.accepted.is_none() && !self.budget.is_spent() {
            search.accepted = self.examine(&mut reference, &mut subject, programs[search.rejected], search.rejected);
            search.rejected += usize::from(search.accepted.is_none());
        }
        Ok(search)
    }

    /// The step that `program`, number `index` of its batch, makes if it is as good as the best so far.
    fn examine(
        &self,
        reference: &mut Reference,
        subject: &mut Subject,
        program: &Program,
        index: usize,
    ) -> Option<Step> {
        let (best, suffix) = (self.best(), format!("_{index}"));
        let entry = reference.entries(&[format!("test{suffix}")]).ok()?[0];
        let options = self.goal.quick_options(renamed(&best.environment, |name| Some(format!("{name}{suffix}"))));
        let findings = reference.examine(subject, entry, &options).ok()?.findings;
        let finding = findings.into_iter().find(|finding| self.goal.is_met_by(finding))?;
        if self.is_baked && at_start(&finding.environment) > at_start(&best.environment) {
            return None;
        }
        let is_provable = crate::witness::is_in_reach(reference, subject, &finding);
        let environment = renamed(&finding.environment, |name| name.strip_suffix(&suffix).map(String::from));
        (is_provable || !best.is_provable).then(|| Step { program: program.clone(), environment, is_provable })
    }

    /// Turns what the environment does before the start into initialisers, and says whether the fault survived that.
    fn bake(&mut self) -> bool {
        let Some(step) = self.baked().ok().filter(|step| step.program != self.best().program) else { return false };
        let options = Options { environments: 1, ..self.goal.options.clone() };
        let alone = Goal { options, ..self.goal.clone() }.confirm(&step.program.source(), &step.environment);
        alone.map(|it| self.steps.push(Step { environment: it.finding.environment, ..step })).is_some()
    }

    fn baked(&self) -> Result<Step> {
        let Step { mut program, mut environment, is_provable } = self.best().clone();
        if at_start(&environment) == 0 {
            return Ok(Step { program, environment, is_provable });
        }
        let source = Source::generated("the program", &program.source(), self.goal.language)?;
        let reference = Reference::build(&source, &self.goal.reference())?;
        let layout = reference.tracer.build().layout();
        let assignments = |place: &Place, value: u64| {
            let cell = layout.objects().iter().find(|object| object.name == place.object)?.start + place.offset;
            layout.assignments(layout.cell_at(cell), value)
        };
        let mut absorb = |assignments: Option<Vec<(String, u64)>>| {
            let assign = |program: Program, (name, bits): &(String, u64)| program.with_initial(name, *bits);
            assignments.and_then(|all| all.iter().try_fold(program.clone(), assign)).map(|new| program = new).is_some()
        };
        environment.initial.retain(|(place, value)| !absorb(assignments(place, *value)));
        environment.changes.retain(|change| {
            change.moment != Moment::Entry
                || !absorb(match &change.effect {
                    Effect::Write { cell, value } => assignments(cell, *value),
                    Effect::Restore { .. } | Effect::Refuse | Effect::Interrupt => Default::default(),
                    Effect::Call { function, argument } => {
                        function.strip_prefix("set_").map(|name| vec![(name.into(), *argument as u64)])
                    }
                })
        });
        Ok(Step { program, environment, is_provable })
    }
}
