//! Shrinks a generated program on its tree, so that every candidate is defined and many fit in one compiler run.

use super::{Budget, Candidate, Goal};
use crate::check::{Options, Reference};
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
}

struct Reducer<'a> {
    goal: &'a Goal,
    budget: &'a Budget,
    /// Every program that showed the fault, largest first.
    steps: Vec<Step>,
    tested: usize,
}

/// Every program on the way down, with the smallest last. None is confirmed: alone it may be compiled differently.
pub fn reduce(goal: &Goal, program: Program, budget: &Budget) -> Vec<Candidate> {
    let first = Step { program, environment: goal.finding.environment.clone() };
    let mut reducer = Reducer { goal, budget, steps: vec![first], tested: 0 };
    // Initialisers follow their globals when those are renumbered, which an environment does not.
    reducer.bake();
    reducer.descend(|_, _| true);
    if reducer.bake() {
        reducer.descend(|old, new| at_start(new) <= at_start(old));
    }
    reducer
        .steps
        .into_iter()
        .map(|step| Candidate { text: step.program.source(), environment: step.environment })
        .collect()
}

/// How much the environment does before the function starts.
fn at_start(environment: &Environment<Place>) -> usize {
    environment.initial.len() + environment.changes.iter().filter(|change| change.moment == Moment::Entry).count()
}

fn renamed(environment: &Environment<Place>, rename: impl Fn(&str) -> Option<String>) -> Environment<Place> {
    let place = |place: &Place| Some(Place { object: rename(&place.object)?, offset: place.offset });
    let mut environment = environment.translate(place, place);
    environment.changes.retain_mut(|change| match &mut change.effect {
        Effect::Call { function, .. } => rename(function).map(|name| *function = name).is_some(),
        Effect::Write { .. } => true,
    });
    environment
}

impl Reducer<'_> {
    fn best(&self) -> &Step {
        self.steps.last().expect("the first step stays")
    }

    /// Takes smaller programs until none of those one cut away shows the fault in an environment that `accepts`.
    fn descend(&mut self, accepts: fn(&Environment<Place>, &Environment<Place>) -> bool) {
        let mut rejected = HashSet::new();
        let mut candidates = self.best().program.shrinks();
        while !candidates.is_empty() && !self.budget.is_spent() {
            // The list runs from the deepest cuts to the shallowest; an even spread finds the deepest that work.
            let stride = candidates.len().div_ceil(BATCH * self.budget.jobs);
            let chosen: Vec<&Program> = candidates.iter().step_by(stride).collect();
            let answers = self.test_on_all_cores(&chosen);
            self.tested += chosen.len();
            let mut smallest = None;
            for (program, answer) in chosen.into_iter().zip(answers) {
                match answer.filter(|environment| accepts(&self.best().environment, environment)) {
                    Some(environment) => _ = smallest.get_or_insert(Step { program: program.clone(), environment }),
                    None => _ = rejected.insert(program.source()),
                }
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

    fn test_on_all_cores(&self, programs: &[&Program]) -> Vec<Option<Environment<Place>>> {
        std::thread::scope(|scope| {
            let shares = programs.chunks(programs.len().div_ceil(self.budget.jobs));
            let workers: Vec<_> = shares.map(|share| scope.spawn(|| self.test(share))).collect();
            let answers = workers.into_iter().map(|worker| worker.join());
            answers.flat_map(|answer| answer.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
        })
    }

    /// For each program, the environment in which it shows the fault.
    fn test(&self, programs: &[&Program]) -> Vec<Option<Environment<Place>>> {
        match self.test_together(programs) {
            Ok(answers) => answers,
            Err(_) if programs.len() > 1 && !self.budget.is_spent() => {
                programs.chunks(programs.len().div_ceil(2)).flat_map(|half| self.test(half)).collect()
            }
            Err(_) if self.goal.is_crash() && !self.budget.is_spent() => {
                vec![self.goal.confirm(&programs[0].source(), &Environment::default()).map(|_| Environment::default())]
            }
            Err(_) => vec![None; programs.len()],
        }
    }

    fn test_together(&self, programs: &[&Program]) -> Result<Vec<Option<Environment<Place>>>, BuildError> {
        let source = Source::from_text("candidates", &batch_source(programs), self.goal.language)?;
        let executable = self.goal.compiler.build(&source, Purpose::Subject)?;
        if self.goal.is_crash() {
            return Ok(vec![None; programs.len()]);
        }
        let mut reference = Reference::build(&source, &self.goal.reference())?;
        let mut subject = reference.adopt(&self.goal.compiler, executable)?;
        let examine = |index: usize| {
            let suffix = format!("_{index}");
            let entry = reference.entries(&[format!("test{suffix}")]).ok().filter(|_| !self.budget.is_spent())?[0];
            let options =
                self.goal.quick_options(renamed(&self.best().environment, |name| Some(format!("{name}{suffix}"))));
            let findings = reference.examine(&mut subject, entry, &options).ok()?.findings;
            let finding = findings.into_iter().find(|finding| self.goal.is_met_by(finding))?;
            Some(renamed(&finding.environment, |name| name.strip_suffix(&suffix).map(String::from)))
        };
        Ok((0..programs.len()).map(examine).collect())
    }

    /// Turns what the environment does before the start into initialisers, and says whether the fault survived that.
    fn bake(&mut self) -> bool {
        let Some(Step { program, environment }) = self.baked().ok().filter(|step| step.program != self.best().program)
        else {
            return false;
        };
        let options = Options { environments: 1, ..self.goal.options.clone() };
        let alone = Goal { options, ..self.goal.clone() }.confirm(&program.source(), &environment);
        alone.map(|it| self.steps.push(Step { program, environment: it.finding.environment })).is_some()
    }

    fn baked(&self) -> Result<Step> {
        let Step { mut program, mut environment } = self.best().clone();
        if at_start(&environment) == 0 {
            return Ok(Step { program, environment });
        }
        let source = Source::from_text("the program", &program.source(), self.goal.language)?;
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
                    Effect::Call { function, argument } => {
                        function.strip_prefix("set_").map(|name| vec![(name.into(), *argument as u64)])
                    }
                })
        });
        Ok(Step { program, environment })
    }
}
