//! A folder as reports see it: totals over all origins, and one finding for each bug.

use crate::cause::shape_id;
use crate::contents::Contents;
use crate::counters::{Counters, add_causes};
use crate::disk::DAMAGED;
use crate::error::{Damage, Error, Result};
use crate::folder::{Reader, is_claimed};
use crate::group::{Group, Member};
use crate::history::{self, Point};
use crate::marks::{DatedMark, Status};
use crate::origin::Origin;
use crate::reduction::StoredReduction;
use crate::settings::{CompilerChange, Settings};
use crate::suppressions::Suppressions;
use crate::triage::Triage;
use cmmfuzz_model::Reasons;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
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
    /// The most pressing first: those that nobody has dealt with, and of them those that the catalogue lacks.
    pub findings: Vec<Group>,
    pub kept_programs: usize,
    pub damaged: Vec<Damage>,
    /// How many entries lie in `damaged/`.
    pub set_aside: usize,
}

/// Reads a folder without changing or locking it.
pub fn load(dir: &Path) -> Result<Snapshot> {
    load_with_triage(dir).map(|(snapshot, ..)| snapshot)
}

/// As [`load`], with the reasons that were given for differences, the findings' causes, and the hits that wait for theirs.
pub fn load_with_triage(dir: &Path) -> Result<(Snapshot, Reasons, Triage)> {
    let (contents, own) = Contents::read(dir)?;
    let mut reasons = Reasons::default();
    origins(&contents, own.as_ref()).iter().for_each(|origin| reasons.add(&origin.reasons));
    let (snapshot, triage) = Snapshot::new(&contents, own.as_ref(), is_claimed(dir));
    Ok((snapshot, reasons, triage))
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
    pub(crate) fn new(contents: &Contents, own: Option<&Origin>, running: bool) -> (Self, Triage) {
        let origins = origins(contents, own);
        let mut counters = Counters::default();
        let mut triage = Triage { causes: contents.causes.clone(), ..Triage::default() };
        for origin in &origins {
            counters.add(&origin.counters);
            triage.cpu = triage.cpu.saturating_add(origin.triage.cpu);
            add_causes(&mut triage.untriaged, &origin.triage.waiting);
        }

        let mut reader = Reader::new(&contents.dir);
        let mut bugs = BTreeMap::<_, Vec<Member>>::new();
        for (id, samples) in &contents.samples {
            let reduction = StoredReduction::read_all(&mut reader, id).into_iter().next();
            let (cause, mark) = (contents.causes.get(id), DatedMark::read(&mut reader, id));
            let member = Member { id, samples, cause, mark, reduction };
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
        snapshot.findings.sort_by_cached_key(|group| {
            let standing = (!group.status.needs_attention(), triage.known_bug_of(group).is_some(), group.status);
            (standing, Reverse((group.verdict, group.hits)), group.id.clone())
        });
        (snapshot, triage)
    }

    /// The finding with a member whose id starts with `id`, or else with a shape whose id does.
    pub fn find(&self, id: &str) -> Result<&Group> {
        let fits = |known: &String| !id.is_empty() && known.starts_with(id);
        let mut found = Vec::from_iter(self.findings.iter().filter(|group| group.members.iter().any(fits)));
        if found.is_empty() {
            found.extend(self.findings.iter().filter(|group| {
                group.samples.iter().any(|stored| fits(&shape_id(&stored.sample.finding, &group.family)))
            }));
        }
        match found[..] {
            [group] => Ok(group),
            [] => Err(Error::NoSuchFinding { dir: self.dir.clone(), id: id.into() }),
            _ => Err(Error::AmbiguousId(id.into())),
        }
    }

    /// Sets the findings that match, and that nobody has dealt with, to [`Status::Suppressed`]. Nothing is stored.
    pub fn suppress(&mut self, suppressions: &Suppressions) {
        self.suppress_if(|group| group.descriptions.iter().any(|description| suppressions.matches(description)));
    }

    pub(crate) fn suppress_if(&mut self, is_tolerated: impl Fn(&Group) -> bool) {
        for group in &mut self.findings {
            if group.status.needs_attention() && is_tolerated(group) {
                group.status = Status::Suppressed;
            }
        }
        self.findings.sort_by_key(|group| !group.status.needs_attention());
    }

    /// Whether the exit status should be 1: some `fail` is open or has returned.
    pub fn has_open_failure(&self) -> bool {
        self.findings.iter().any(Group::is_open_failure)
    }
}
