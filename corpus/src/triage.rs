//! What triage has found out and has still to do, which goes beside a [`Snapshot`].

use crate::cause::{Cause, KnownBug};
use crate::counters::sum;
use crate::group::Group;
use crate::snapshot::Snapshot;
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Triage {
    /// By the id of a member of a finding.
    pub causes: BTreeMap<String, Cause>,
    /// The hits that wait, by verdict and kind, as in `fail stale-load`.
    pub untriaged: BTreeMap<String, u64>,
    /// Part of [`crate::Counters::total_cpu`].
    pub cpu: Duration,
}

impl Triage {
    /// `None` for a crash or an incompatibility, and for a finding of an earlier release until its campaign resumes.
    pub fn cause_of(&self, group: &Group) -> Option<&Cause> {
        self.causes.get(&group.id)
    }

    pub fn known_bug_of(&self, group: &Group) -> Option<&KnownBug> {
        self.cause_of(group)?.known_bug.as_ref()
    }

    pub fn untriaged_total(&self) -> u64 {
        sum(self.untriaged.values().copied())
    }

    /// As [`Snapshot::suppress`], for the bugs of the catalogue.
    pub fn suppress_known_bugs(&self, snapshot: &mut Snapshot) {
        snapshot.suppress_if(|group| self.known_bug_of(group).is_some());
    }
}
