//! Shrinks a generated program on its tree, so that every candidate is defined and many fit in one compiler run.

use super::{Budget, Candidate, Goal};
use crate::check::{Options, Reference, Subject};
use crate::compiler::{BuildError, Purpose};
use crate::source::Source;
use crate::witness::{self, Proof};
use anyhow::Result;
use cmmfuzz_generator::{Program, batch_source};
use cmmfuzz_model::{Effect, Environment, Finding, Kind, Moment, Place};
use std::collections::HashSet;

/// Candidates in one compiler run: about as many as cost what starting the compiler and the linker does.
const BATCH: usize = 24;
/// The share of the time after which a witness matters more than a smaller program.
const FIRST_DESCENT: f64 = 0.6;

#[derive(Clone)]
struct Step {
    program: Program,
    environment: Environment<Place>,
    /// That of the goal, until the fault has become a `wrong-value`.
    kind: Kind,
    proof: Proof,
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
    /// A program is taken only if it has a witness for every timing.
    wants_proof: bool,
    tested: usize,
}

/// Every program on the way down, with the smallest last. None is confirmed: alone it may be compiled differently.
pub fn reduce(goal: &Goal, program: Program, budget: &Budget) -> Vec<Candidate> {
    let proof = goal.proof(&program.source(), &goal.finding);
    let first = Step { program, environment: goal.finding.environment.clone(), kind: goal.finding.kind, proof };
    let mut reducer = Reducer { goal, budget, steps: vec![first], is_baked: false, wants_proof: false, tested: 0 };
    // Initialisers follow their globals when those are renumbered, which an environment does not.
    reducer.bake();
    let first = budget.share(FIRST_DESCENT);
    reducer.descend(&first);
    let is_cut_short = first.is_spent();
    if reducer.let_a_thread_in() || is_cut_short {
        reducer.descend(budget);
    }
    if reducer.bake() {
        reducer.is_baked = true;
        reducer.descend(budget);
    }
    let candidate =
        |step: Step| Candidate { text: step.program.source(), environment: step.environment, kind: step.kind };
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
    fn descend(&mut self, budget: &Budget) {
        // Each search keeps two cores busy with its two builds.
        let (mut rejected, searches) = (HashSet::new(), self.budget.jobs.div_ceil(2));
        let mut candidates = self.best().program.shrinks();
        while !candidates.is_empty() && !budget.is_spent() {
            // The list runs from the deepest cuts to the shallowest; an even spread finds the deepest that work.
            let stride = candidates.len().div_ceil(BATCH * searches);
            let chosen: Vec<&Program> = candidates.iter().step_by(stride).collect();
            let shares: Vec<_> = chosen.chunks(chosen.len().div_ceil(searches)).collect();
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

    /// Looks for a like program that has a witness for every timing, or a plainer one, and says whether it found one.
    fn let_a_thread_in(&mut self) -> bool {
        let Step { program, proof, kind, .. } = self.best();
        let needs_a_handshake = matches!(kind, Kind::StaleLoad | Kind::LostStore | Kind::MovedAccess);
        let candidates = match proof {
            Proof::NoneFound | Proof::PinnedThreads if witness::is_conceivable(&self.goal.finding) => {
                program.openings()
            }
            Proof::TwoThreads if needs_a_handshake => Vec::from_iter(program.waiting()),
            _ => Vec::new(),
        };
        self.wants_proof = true;
        let opened = Vec::from_iter(&candidates).chunks(BATCH).find_map(|batch| self.search(batch).accepted);
        self.wants_proof = false;
        opened.map(|step| self.steps.push(step)).is_some()
    }

    /// A fault that one thread can show is reduced to plain wrong code, with none of the synchronisation around it.
    fn is_met_by(&self, finding: &Finding) -> bool {
        let is_wrong_value = (finding.kind, finding.verdict) == (Kind::WrongValue, self.goal.finding.verdict);
        match self.best() {
            Step { kind: Kind::WrongValue, .. } => is_wrong_value,
            Step { proof, .. } => self.goal.is_met_by(finding) || (is_wrong_value && *proof == Proof::OneThread),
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
                let accepted = crashes.then(|| Step { program: only.clone(), environment, ..self.best().clone() });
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
        let build = || self.goal.compiler.build(&source, Purpose::Subject);
        if self.goal.is_crash() {
            build()?;
            return Ok(Search { rejected: programs.len(), accepted: None });
        }
        let (executable, reference) = self.budget.both(build, || Reference::build(&source, &self.goal.reference()));
        let mut reference = reference?;
        let mut subject = reference.adopt(&self.goal.compiler, executable?)?;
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
        let finding = findings.into_iter().find(|finding| self.is_met_by(finding))?;
        if self.is_baked && at_start(&finding.environment) > at_start(&best.environment) {
            return None;
        }
        let proof = witness::planned(reference, subject, &finding);
        let environment = renamed(&finding.environment, |name| name.strip_suffix(&suffix).map(String::from));
        let least = if self.wants_proof { Proof::TwoThreads } else { best.proof };
        (proof >= least).then(|| Step { program: program.clone(), environment, kind: finding.kind, proof })
    }

    /// Turns what the environment does before the start into initialisers, and says whether the fault survived that.
    fn bake(&mut self) -> bool {
        let Some(step) = self.baked().ok().filter(|step| step.program != self.best().program) else { return false };
        let options = Options { environments: 1, ..self.goal.options.clone() };
        let alone = Goal { options, ..self.goal.of_kind(step.kind) }.confirm(&step.program.source(), &step.environment);
        alone.map(|it| self.steps.push(Step { environment: it.finding.environment, ..step })).is_some()
    }

    fn baked(&self) -> Result<Step> {
        let Step { mut program, mut environment, kind, proof } = self.best().clone();
        if at_start(&environment) == 0 {
            return Ok(Step { program, environment, kind, proof });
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
        Ok(Step { program, environment, kind, proof })
    }
}
