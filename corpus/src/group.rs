//! One finding as reports show it: the folders under `findings/` that have one cause.

use crate::cause::{Cause, shape_id};
use crate::counters::sum;
use crate::marks::{DatedMark, Mark, Status};
use crate::origin::Origin;
use crate::reduction::StoredReduction;
use crate::sample::bare_shape;
use crate::sample::{Sample, StoredSample};
use crate::time::Timestamp;
use cmmfuzz_model::{Kind, Verdict};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

/// One bug, as far as can be told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// The id of the oldest member.
    pub id: String,
    /// The ids of the findings that their cause joins, or else their reductions; `id` first.
    pub members: Vec<String>,
    /// Lines for suppressions to match. Each shape has `VERDICT KIND FAMILY id=ID shape=SHAPE`, then
    /// ` culprit=CULPRIT` once that is known. A cause has a line of its own, which comes first.
    pub descriptions: Vec<String>,
    pub kind: Kind,
    pub verdict: Verdict,
    pub family: String,
    pub status: Status,
    /// Given when it was marked known.
    pub link: Option<String>,
    pub hits: u64,
    /// By compiler command.
    pub hits_by_compiler: BTreeMap<String, u64>,
    pub first_seen: Timestamp,
    pub last_seen: Timestamp,
    /// Never empty. The first has the group's verdict, and is the one to show or to reduce.
    pub samples: Vec<Arc<StoredSample>>,
    pub reduction: Option<StoredReduction>,
}

/// One folder under `findings/`.
pub(crate) struct Member<'a> {
    pub(crate) id: &'a String,
    pub(crate) samples: &'a [Arc<StoredSample>],
    pub(crate) cause: Option<&'a Cause>,
    pub(crate) mark: Option<DatedMark>,
    pub(crate) reduction: Option<StoredReduction>,
}

/// What the members of one finding have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Bug {
    Unreduced { id: String },
    Reduced { kind: Kind, family: String, culprit: String, key: String },
    Caused { cause: String },
}

impl Member<'_> {
    fn sample(&self) -> &Sample {
        &self.samples[0].sample
    }

    pub(crate) fn bug(&self) -> Bug {
        match (self.cause, self.reduction.as_ref().map(|stored| &stored.reduction)) {
            (Some(cause), _) => Bug::Caused { cause: cause.id.clone() },
            (None, Some(reduction)) if !reduction.key.is_empty() => Bug::Reduced {
                kind: self.sample().finding.kind,
                family: self.sample().compiler.family.clone(),
                culprit: reduction.culprit.clone(),
                key: reduction.key.clone(),
            },
            _ => Bug::Unreduced { id: self.id.clone() },
        }
    }

    /// The line of its shape, which names no cause, so that suppressions from before there were causes still match.
    fn description(&self, shared: Option<&StoredReduction>) -> String {
        let Sample { finding, compiler, .. } = self.sample();
        let (family, shape) = (&compiler.family, bare_shape(finding));
        let line =
            format!("{} {} {family} id={} shape={shape}", finding.verdict, finding.kind, shape_id(finding, family));
        let reduced = self.reduction.as_ref().or(shared).map(|stored| stored.reduction.culprit.clone());
        match reduced.filter(|culprit| !culprit.is_empty()) {
            Some(culprit) => format!("{line} culprit={culprit}"),
            None => line,
        }
    }
}

fn descriptions(members: &[Member], shown: &Sample, reduction: Option<&StoredReduction>) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(cause) = members[0].cause {
        let mut line = format!("{} {} {}", shown.finding.verdict, shown.finding.kind, shown.compiler.family);
        line.extend(members.iter().map(|member| format!(" id={}", member.id)));
        line += &format!(" target={} cause={}", cause.target, cause.id);
        let known = cause.known_bug.as_ref().map_or("", |bug| &bug.name);
        for (name, value) in [("culprit", &*cause.culprit), ("cure", &cause.cure.join(" ")), ("known", known)] {
            if !value.is_empty() {
                line += &format!(" {name}={value}");
            }
        }
        lines.push(line);
    }
    // Whoever suppresses warnings does not mean the failures of the same cause.
    for member in members.iter().filter(|member| member.sample().finding.verdict == shown.finding.verdict) {
        let line = member.description(reduction);
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
    lines.iter().map(|line| line.replace(char::is_control, " ")).collect()
}

impl Group {
    pub(crate) fn new(mut members: Vec<Member>, origins: &[&Origin]) -> Self {
        members.sort_by_key(|member| (member.samples[0].found, member.id));
        let mut samples: Vec<_> = members.iter().flat_map(|member| member.samples).cloned().collect();
        samples.sort_by_key(|stored| (Reverse(stored.sample.finding.verdict), stored.found));

        let first_seen = members[0].samples[0].found;
        let mut last_seen = samples.iter().map(|stored| stored.found).fold(first_seen, Ord::max);
        let mut hits_by_compiler = BTreeMap::<String, u64>::new();
        for hits in origins.iter().flat_map(|origin| members.iter().filter_map(|member| origin.hits.get(member.id))) {
            last_seen = last_seen.max(hits.last_seen);
            for (command, &count) in &hits.by_compiler {
                let total = hits_by_compiler.entry(command.clone()).or_default();
                *total = total.saturating_add(count);
            }
        }
        // Samples are durable at once and counts only at a checkpoint, so the samples may know of more hits.
        let commands = || samples.iter().map(|stored| &stored.sample.compiler.command);
        for command in commands() {
            let total = hits_by_compiler.entry(command.clone()).or_default();
            *total = (*total).max(commands().filter(|&other| other == command).count() as u64);
        }

        let shown = &samples[0].sample;
        // What was decided about a warning does not hold for a failure that came later.
        let gravest = members.iter().filter(|member| member.sample().finding.verdict == shown.finding.verdict);
        let mark = gravest.filter_map(|member| member.mark.as_ref()).max();
        let reduction = members.iter().filter_map(|member| member.reduction.as_ref()).min_by_key(|it| it.rank());
        Self {
            id: members[0].id.clone(),
            members: members.iter().map(|member| member.id.clone()).collect(),
            descriptions: descriptions(&members, shown, reduction),
            kind: shown.finding.kind,
            verdict: shown.finding.verdict,
            family: shown.compiler.family.clone(),
            status: Status::of(mark, last_seen),
            link: if let Some(DatedMark { mark: Mark::Known { link }, .. }) = mark { link.clone() } else { None },
            hits: sum(hits_by_compiler.values().copied()),
            hits_by_compiler,
            first_seen,
            last_seen,
            reduction: reduction.cloned(),
            samples,
        }
    }

    /// A `fail` that is open or has returned.
    pub fn is_open_failure(&self) -> bool {
        self.verdict == Verdict::Fail && self.status.needs_attention()
    }
}
