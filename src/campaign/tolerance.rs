//! The findings that a user accepts for now, without marking them.

use cmmfuzz_corpus::{Snapshot, Suppressions, Triage};

pub struct Tolerance {
    pub suppressions: Suppressions,
    pub known_bugs: bool,
}

impl Tolerance {
    pub fn apply(&self, snapshot: &mut Snapshot, triage: &Triage) {
        snapshot.suppress(&self.suppressions);
        if self.known_bugs {
            triage.suppress_known_bugs(snapshot);
        }
    }
}
