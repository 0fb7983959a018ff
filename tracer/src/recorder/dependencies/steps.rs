//! Ties edges to actions. An instruction's actions may be recorded after it has run, so the followers go by the number
//! of its *step*, and the edges get indices at the end.

use super::origins::Origin;
use cmmfuzz_model::{Dependency, Link, Trace};
use std::collections::HashSet;

/// Past this many instructions and origins handled, the dependencies of a run stay unknown.
const BUDGET: usize = 20_000_000;

/// An action of this thread, and the steps that made it: a load-exclusive and its store-exclusive, or the same one twice.
struct Made {
    index: u32,
    steps: [u32; 2],
}

#[derive(Default)]
pub struct Steps {
    pub current: u32,
    /// Instructions and origins handled.
    pub work: usize,
    /// The step of a load-exclusive that has yet to leave its action.
    exclusive: Option<u32>,
    made: Vec<Made>,
    edges: Vec<(Origin, u32, Link)>,
    /// The reads that every later write waits for already.
    lasting: HashSet<u32>,
}

impl Steps {
    pub fn begin(&mut self) {
        self.current += 1;
        self.work += 1;
    }

    pub fn is_over_budget(&self) -> bool {
        self.work > BUDGET
    }

    pub fn begin_exclusive(&mut self) {
        self.exclusive = Some(self.current);
    }

    pub fn end_exclusive(&mut self) {
        self.exclusive = None;
    }

    /// A store-exclusive has no part in an action that `is_load`.
    pub fn note_action(&mut self, index: u32, is_load: bool) {
        let first = self.exclusive.unwrap_or(self.current);
        self.made.push(Made { index, steps: [first, if is_load { first } else { self.current }] });
    }

    /// Makes the current step depend on each origin, by the link that `link` gives it.
    pub fn join(&mut self, origins: &[Origin], link: impl Fn(&Origin) -> Link) {
        self.work += origins.len();
        for origin in origins {
            if !link(origin).is_lasting() || self.lasting.insert(origin.step) {
                self.edges.push((*origin, self.current, link(origin)));
            }
        }
    }

    /// The reads that every later write waits for.
    pub fn lasting_origins(&mut self) -> Vec<Origin> {
        self.work += self.edges.len();
        self.edges.iter().filter(|(.., link)| link.is_lasting()).map(|(origin, ..)| *origin).collect()
    }

    pub fn has_read(&self, trace: &Trace) -> bool {
        self.accesses(self.current, trace).any(|index| trace.actions()[index as usize].reads())
    }

    /// The indices of the accesses that a step had a part in.
    fn accesses<'a>(&'a self, step: u32, trace: &'a Trace) -> impl Iterator<Item = u32> + 'a {
        let later = &self.made[self.made.partition_point(|made| made.steps[1] < step)..];
        let own = later.iter().take_while(move |made| made.steps.contains(&step)).map(|made| made.index);
        own.filter(|&index| trace.actions().get(index as usize).is_some_and(|action| action.is_access()))
    }

    /// Each edge between actions, with the trail of its origin.
    pub fn between_actions(&self, trace: &Trace) -> Vec<(Dependency, u32)> {
        let (mut all, length) = (Vec::new(), trace.actions().len() as u32);
        for &(origin, step, link) in &self.edges {
            for from in self.accesses(origin.step, trace).filter(|&from| trace.actions()[from as usize].reads()) {
                let edge = |to| (Dependency::new(from, to, link), origin.trail);
                if link.is_lasting() {
                    let next = self.made.get(self.made.partition_point(|made| made.steps[1] <= step));
                    all.push(edge(next.map_or(length, |it| it.index).clamp(from + 1, length)));
                } else {
                    all.extend(self.accesses(step, trace).filter(|&to| to > from).map(edge));
                }
            }
        }
        all
    }
}
