//! From the decisions on one function to its verdict.

use super::reasons::{Excuse, Obstacle, unfinished};
use cmmfuzz_model::{Reasons, Verdict};
use cmmfuzz_tracer::End;

#[derive(Default)]
pub struct Tally {
    reasons: Reasons,
    worst_fault: Option<Verdict>,
    first_obstacle: Option<Obstacle>,
    first_discarded: Option<String>,
    /// How many chosen environments were compared to their end.
    pub judged: usize,
    pub shares_something: bool,
}

impl Tally {
    pub fn fault(&mut self, verdict: Verdict) {
        self.worst_fault = self.worst_fault.max(Some(verdict));
    }

    pub fn excuse(&mut self, excuse: Excuse) {
        *self.reasons.excused.entry(excuse.name().into()).or_default() += 1;
    }

    pub fn obstruct(&mut self, obstacle: Obstacle) {
        *self.reasons.unresolved.entry(obstacle.name().into()).or_default() += 1;
        self.first_obstacle.get_or_insert(obstacle);
    }

    /// Counts an environment in which the builds could not be compared as planned.
    pub fn discard(&mut self, cause: String) {
        *self.reasons.discarded.entry(cause.clone()).or_default() += 1;
        self.first_discarded.get_or_insert(cause);
    }

    /// Notes a run that ended in a wait, which is the cause if no other gets further.
    pub fn note_wait(&mut self) {
        self.first_discarded.get_or_insert_with(|| unfinished("reference", &End::Spins));
    }

    pub fn shares_nothing(&self) -> bool {
        self.judged > 0 && !self.shares_something && self.first_obstacle.is_none()
    }

    pub fn has_failure(&self) -> bool {
        self.worst_fault == Some(Verdict::Fail)
    }

    /// The verdict, its cause if it is `inconclusive`, and every reason with its count.
    pub fn conclude(self) -> (Verdict, Option<String>, Reasons) {
        let cause = if self.has_failure() {
            None
        } else if let Some(obstacle) = self.first_obstacle {
            Some(obstacle.cause())
        } else if self.judged == 0 {
            self.first_discarded.or_else(|| Some("no environment could be compared".into()))
        } else if !self.shares_something {
            Some("nothing is shared: it touches no object that another thread can reach".into())
        } else {
            None
        };
        let verdict = if cause.is_some() { Verdict::Inconclusive } else { self.worst_fault.unwrap_or(Verdict::Pass) };
        (verdict, cause, self.reasons)
    }
}
