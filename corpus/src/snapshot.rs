//! A folder as reports see it: totals over all origins, and one finding for each bug.

use crate::contents::Contents;
use crate::counters::{Counters, sum};
use crate::disk::DAMAGED;
use crate::error::{Damage, Error, Result};
use crate::folder::{Reader, is_claimed};
use crate::history::{self, Point};
use crate::marks::{DatedMark, Mark, Status};
use crate::origin::Origin;
use crate::reduction::StoredReduction;
use crate::sample::StoredSample;
use crate::settings::{CompilerChange, Settings};
use crate::suppressions::Suppressions;
use crate::time::Timestamp;
use cmmfuzz_model::{Kind, Reasons, Verdict};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub dir: PathBuf,
    /// Another process has the folder open, so the numbers are those of its last checkpoint.
    pub running: bool,
    /// One for each campaign whose work is counted here.
    pub settings: Vec<Settings>,
    pub compiler_changes: Vec<CompilerChange>,
    pub counters: Counters,
    /// The longest running time among the campaigns, which are taken to have run side by side.
    pub elapsed: Duration,
    pub history: Vec<Point>,
    /// The most pressing first.
    pub findings: Vec<Group>,
    pub kept_programs: usize,
    pub damaged: Vec<Damage>,
    /// How many entries lie in `damaged/`.
    pub set_aside: usize,
}

/// One bug, as far as can be told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// The id of the oldest member.
    pub id: String,
    /// The ids of the findings that their reductions join, `id` first.
    pub members: Vec<String>,
    /// One line for each member, for suppressions to match:
    /// `VERDICT KIND FAMILY id=ID shape=SHAPE`, then ` culprit=CULPRIT` once that is known.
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

/// Reads a folder without changing or locking it.
pub fn load(dir: &Path) -> Result<Snapshot> {
    load_with_reasons(dir).map(|(snapshot, _)| snapshot)
}

/// As [`load`], with the reasons that were given for differences, over all campaigns in the folder.
pub fn load_with_reasons(dir: &Path) -> Result<(Snapshot, Reasons)> {
    let (contents, own) = Contents::read(dir)?;
    let mut reasons = Reasons::default();
    origins(&contents, own.as_ref()).iter().for_each(|origin| reasons.add(&origin.reasons));
    Ok((Snapshot::new(&contents, own.as_ref(), is_claimed(dir)), reasons))
}

/// The latest state of each campaign.
fn origins<'a>(contents: &'a Contents, own: Option<&'a Origin>) -> Vec<&'a Origin> {
    let mut origins: Vec<_> = own.into_iter().chain(contents.merged.values()).collect();
    origins.sort_by_key(|origin| (&origin.id, Reverse(origin.counters.functions)));
    origins.dedup_by_key(|origin| &origin.id);
    origins.sort_by_key(|origin| origin.settings.shard.index);
    origins
}

impl Snapshot {
    pub(crate) fn new(contents: &Contents, own: Option<&Origin>, running: bool) -> Self {
        let origins = origins(contents, own);
        let mut counters = Counters::default();
        origins.iter().for_each(|origin| counters.add(&origin.counters));

        let mut reader = Reader::new(&contents.dir);
        let mut bugs = BTreeMap::<_, Vec<Member>>::new();
        for (id, samples) in &contents.samples {
            let reduction = StoredReduction::read_all(&mut reader, id).into_iter().next();
            let member = Member { id, samples, mark: DatedMark::read(&mut reader, id), reduction };
            bugs.entry(member.bug()).or_default().push(member);
        }
        let mut snapshot = Self {
            dir: contents.dir.clone(),
            running,
            settings: origins.iter().map(|origin| origin.settings.clone()).collect(),
            compiler_changes: origins.iter().flat_map(|origin| origin.compiler_changes.clone()).collect(),
            counters,
            elapsed: origins.iter().map(|origin| origin.elapsed).max().unwrap_or_default(),
            history: history::combine(&origins.iter().map(|origin| &origin.history[..]).collect::<Vec<_>>()),
            findings: bugs.into_values().map(|members| Group::new(members, &origins)).collect(),
            kept_programs: contents.programs.len(),
            damaged: contents.damaged.clone(),
            set_aside: reader.list(Path::new(DAMAGED), |_| true).len(),
        };
        snapshot.sort();
        snapshot
    }

    fn sort(&mut self) {
        self.findings.sort_by_key(|group| (group.status, Reverse((group.verdict, group.hits)), group.id.clone()));
    }

    /// The finding with a member whose id starts with `id`.
    pub fn find(&self, id: &str) -> Result<&Group> {
        let fits = |group: &&Group| !id.is_empty() && group.members.iter().any(|member| member.starts_with(id));
        match self.findings.iter().filter(fits).collect::<Vec<_>>()[..] {
            [group] => Ok(group),
            [] => Err(Error::NoSuchFinding { dir: self.dir.clone(), id: id.into() }),
            _ => Err(Error::AmbiguousId(id.into())),
        }
    }

    /// Sets the findings that match, and that nobody has dealt with, to [`Status::Suppressed`]. Nothing is stored.
    pub fn suppress(&mut self, suppressions: &Suppressions) {
        for group in self.findings.iter_mut().filter(|group| group.status.needs_attention()) {
            if group.descriptions.iter().any(|description| suppressions.matches(description)) {
                group.status = Status::Suppressed;
            }
        }
        self.sort();
    }

    /// Whether the exit status should be 1: some `fail` is open or has returned.
    pub fn has_open_failure(&self) -> bool {
        self.findings.iter().any(Group::is_open_failure)
    }
}

/// One folder under `findings/`.
struct Member<'a> {
    id: &'a String,
    samples: &'a [Arc<StoredSample>],
    mark: Option<DatedMark>,
    reduction: Option<StoredReduction>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Bug {
    Unreduced { id: String },
    Reduced { kind: Kind, family: String, culprit: String, key: String },
}

impl Member<'_> {
    fn bug(&self) -> Bug {
        let sample = &self.samples[0].sample;
        match self.reduction.as_ref().map(|stored| &stored.reduction) {
            Some(reduction) if !reduction.key.is_empty() => Bug::Reduced {
                kind: sample.finding.kind,
                family: sample.compiler.family.clone(),
                culprit: reduction.culprit.clone(),
                key: reduction.key.clone(),
            },
            _ => Bug::Unreduced { id: self.id.clone() },
        }
    }

    fn description(&self) -> String {
        let (finding, family) = (&self.samples[0].sample.finding, &self.samples[0].sample.compiler.family);
        let mut line = format!("{} {} {family} id={} shape={}", finding.verdict, finding.kind, self.id, finding.shape);
        if let Some(stored) = self.reduction.as_ref().filter(|stored| !stored.reduction.culprit.is_empty()) {
            line += &format!(" culprit={}", stored.reduction.culprit);
        }
        line.replace(char::is_control, " ")
    }
}

impl Group {
    fn new(mut members: Vec<Member>, origins: &[&Origin]) -> Self {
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

        let mark = members.iter().filter_map(|member| member.mark.as_ref()).max();
        let shown = &samples[0].sample;
        Self {
            id: members[0].id.clone(),
            members: members.iter().map(|member| member.id.clone()).collect(),
            descriptions: members.iter().map(Member::description).collect(),
            kind: shown.finding.kind,
            verdict: shown.finding.verdict,
            family: shown.compiler.family.clone(),
            status: Status::of(mark, last_seen),
            link: if let Some(DatedMark { mark: Mark::Known { link }, .. }) = mark { link.clone() } else { None },
            hits: sum(hits_by_compiler.values().copied()),
            hits_by_compiler,
            first_seen,
            last_seen,
            reduction: members.iter().filter_map(|member| member.reduction.as_ref()).min_by_key(|r| r.rank()).cloned(),
            samples,
        }
    }

    /// A `fail` that is open or has returned.
    pub fn is_open_failure(&self) -> bool {
        self.verdict == Verdict::Fail && self.status.needs_attention()
    }
}
