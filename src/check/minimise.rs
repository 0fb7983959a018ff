//! Cuts an environment down to what a difference needs.

use super::trial::{Bench, Difference, Trial};
use anyhow::Result;
use cmmfuzz_model::Environment;
use std::ops::Range;

/// Past this many trials the environment stays larger than it need be, which costs only readability.
const MOST_TRIALS: usize = 200;

#[derive(Clone, Copy)]
enum Part {
    Changes,
    Initial,
}

impl Part {
    fn len(self, environment: &Environment) -> usize {
        match self {
            Self::Changes => environment.changes.len(),
            Self::Initial => environment.initial.len(),
        }
    }

    fn without(self, environment: &Environment, range: Range<usize>) -> Environment {
        let mut smaller = environment.clone();
        match self {
            Self::Changes => drop(smaller.changes.drain(range)),
            Self::Initial => drop(smaller.initial.drain(range)),
        }
        smaller
    }
}

impl Bench<'_, '_> {
    /// A trial with no more than this environment, and its difference that resembles `wanted`; `None` if none has one.
    pub fn minimise(&mut self, start: &Environment, wanted: &Difference) -> Result<Option<(Trial, Difference)>> {
        let mut best: Option<(Trial, Difference)> = None;
        let mut trials = 0;
        for part in [Part::Changes, Part::Initial] {
            let mut chunk = part.len(best.as_ref().map_or(start, |(trial, _)| &trial.environment));
            let mut from = 0;
            while chunk > 0 && trials < MOST_TRIALS && self.has_fuel() {
                let current = best.as_ref().map_or(start, |(trial, _)| &trial.environment);
                if from >= part.len(current) {
                    (chunk, from) = (if chunk == 1 { 0 } else { chunk.div_ceil(2).min(part.len(current)) }, 0);
                    continue;
                }
                trials += 1;
                match self.showing(part.without(current, from..part.len(current).min(from + chunk)), wanted)? {
                    None => from += chunk,
                    smaller => best = smaller,
                }
            }
        }
        if best.is_some() { Ok(best) } else { self.showing(start.clone(), wanted) }
    }

    fn showing(&mut self, environment: Environment, wanted: &Difference) -> Result<Option<(Trial, Difference)>> {
        let trial = self.trial(environment)?;
        let found = trial.difference_like(wanted, self.layout()).cloned();
        Ok(found.map(|found| (trial, found)))
    }
}
