//! Cuts an environment down to what a difference needs.

use super::runner::Runner;
use super::trial::Trial;
use crate::check::decide::Difference;
use anyhow::Result;
use cmmfuzz_model::{Effect, Environment};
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
        match self {
            Self::Changes => without_changes(environment, range),
            Self::Initial => {
                let mut smaller = environment.clone();
                smaller.initial.drain(range);
                smaller
            }
        }
    }
}

/// Junk goes with the `Restore` that was to take it back.
pub fn without_changes(environment: &Environment, range: Range<usize>) -> Environment {
    let mut smaller = environment.clone();
    let removed: Vec<_> = smaller.changes.drain(range).map(|change| change.effect).collect();
    smaller.changes.retain(|change| match change.effect {
        Effect::Write { cell, .. } => !removed.contains(&Effect::Restore { cell }),
        _ => true,
    });
    smaller
}

impl Runner<'_> {
    /// A trial with less than this environment, and its difference that resembles `wanted`; `None` if none has one.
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
        Ok(best)
    }

    fn showing(&mut self, environment: Environment, wanted: &Difference) -> Result<Option<(Trial, Difference)>> {
        let trial = self.trial(environment)?;
        let found = trial.difference_like(wanted, self.layout()).cloned();
        Ok(found.map(|found| (trial, found)))
    }
}
