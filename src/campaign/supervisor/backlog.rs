//! Which hits to triage next, and when.
//!
//! A build costs much the same for one hit as for ten. So hits wait while triage has had its share of the time, and
//! the longer they wait, the less each costs.

use crate::campaign::files::FIRST_FILE_BATCH;
use crate::campaign::protocol::Task;
use crate::campaign::target::{Target, owner_of};
use crate::campaign::tuning;
use crate::cause::is_grouped_by_cause;
use crate::compiler::Compiler;
use cmmfuzz_corpus::{Campaign, Cause, Sample, Snapshot, Triage, Untriaged, finding_id, shape_id};
use cmmfuzz_model::{Finding, Verdict};
use std::collections::{BTreeMap, BTreeSet};

pub struct Backlog {
    /// Hits of any other's command, such as one for a processor that this machine is not, stay where they are.
    targets: Vec<Target>,
    /// The names of the files that workers have.
    handed_out: BTreeSet<String>,
    /// The findings that have no cause, since an earlier release made them.
    unidentified: Vec<Task>,
    /// By shape id.
    sampled_shapes: BTreeSet<String>,
    /// With the family that each is of; the commonest first.
    causes: Vec<(String, Cause)>,
}

fn base_of<'a>(targets: &'a [Target], command: &str) -> Option<&'a Compiler> {
    targets.iter().find_map(|target| target.base_of(command))
}

impl Backlog {
    pub fn new(targets: &[Target], snapshot: &Snapshot, triage: &Triage) -> Self {
        let mut oldest = BTreeMap::new();
        for sample in snapshot.findings.iter().flat_map(|group| &group.samples).map(|stored| &stored.sample) {
            let id = finding_id(&sample.finding, &sample.compiler.family);
            let can_have_one =
                is_grouped_by_cause(&sample.finding) && base_of(targets, &sample.compiler.command).is_some();
            if can_have_one && !triage.causes.contains_key(&id) {
                oldest.entry(id).or_insert(sample);
            }
        }
        let identify = |(id, sample): (String, &Sample)| Task::Identify { id, sample: sample.clone().into() };
        let unidentified = oldest.into_iter().map(identify).collect();
        let (handed_out, sampled_shapes, causes) = Default::default();
        Self { targets: targets.into(), handed_out, unidentified, sampled_shapes, causes }
    }

    /// Takes note of the findings so far.
    pub fn refresh(&mut self, snapshot: &Snapshot, triage: &Triage) {
        let samples = snapshot.findings.iter().flat_map(|group| &group.samples).map(|stored| &stored.sample);
        self.sampled_shapes = samples.map(|sample| shape_id(&sample.finding, &sample.compiler.family)).collect();
        let mut groups = Vec::from_iter(&snapshot.findings);
        groups.sort_by_key(|group| std::cmp::Reverse(group.hits));
        self.causes.clear();
        for group in groups {
            let causes = group.members.iter().filter_map(|member| triage.causes.get(member));
            for found in causes.filter(|it| it.known_bug.is_none()).map(|it| (group.family.clone(), it.clone())) {
                if !self.causes.contains(&found) {
                    self.causes.push(found);
                }
            }
        }
    }

    /// The causes that the campaign has diagnosed in compilers like the one of `command`.
    pub fn causes_for(&self, command: &str) -> Vec<Cause> {
        let own = self.causes.iter().filter(|(family, _)| family == self.family_of(command));
        own.map(|(_, cause)| cause.clone()).collect()
    }

    fn family_of(&self, command: &str) -> &str {
        base_of(&self.targets, command).map_or("", |base| &base.info.family)
    }

    fn waiting<'a>(&self, campaign: &'a Campaign) -> Vec<(&'a String, &'a Untriaged)> {
        let files = campaign.untriaged().iter().map(|(name, file)| (name, &**file));
        files
            .filter(|(name, it)| !self.handed_out.contains(*name) && base_of(&self.targets, &it.command).is_some())
            .collect()
    }

    pub fn is_empty(&self, campaign: &Campaign) -> bool {
        self.unidentified.is_empty() && self.waiting(campaign).is_empty()
    }

    /// A failure of a shape that no finding has may well be a new finding, and a user's file gains nothing by waiting.
    fn is_urgent(&self, file: &Untriaged) -> bool {
        let family = self.family_of(&file.command);
        let is_new = |it: &Finding| it.verdict == Verdict::Fail && !self.sampled_shapes.contains(&shape_id(it, family));
        file.batch >= FIRST_FILE_BATCH || file.hits.iter().any(|hit| is_new(&hit.finding))
    }

    pub fn next_identification(&mut self) -> Option<Task> {
        self.unidentified.pop()
    }

    /// The most urgent or the oldest hits, with others of their target. `is_closing` lets none wait.
    pub fn next(&mut self, campaign: &Campaign, is_closing: bool) -> Option<Task> {
        let mut waiting = self.waiting(campaign);
        waiting.sort_by_cached_key(|(_, file)| (!self.is_urgent(file), file.batch));
        let first = waiting.first()?.1;
        let has_time = campaign.triage_cpu() < campaign.counters().total_cpu.mul_f64(tuning::TRIAGE_SHARE);
        let is_full = waiting.iter().map(|(_, file)| file.hits.len()).sum::<usize>() > tuning::MOST_UNTRIAGED_HITS;
        if !(is_closing || has_time || is_full || self.is_urgent(first)) {
            return None;
        }
        let (mut names, mut files, mut hits) = (Vec::new(), Vec::new(), 0);
        let target = owner_of(&self.targets, &first.command);
        for (name, file) in waiting.into_iter().filter(|(_, file)| owner_of(&self.targets, &file.command) == target) {
            hits += file.hits.len();
            names.push(name.clone());
            files.push(file.clone());
            if hits >= tuning::HITS_PER_TRIAGE {
                break;
            }
        }
        self.handed_out.extend(names.iter().cloned());
        Some(Task::Triage { names, files })
    }

    pub fn finish(&mut self, names: &[String]) {
        self.handed_out.retain(|name| !names.contains(name));
    }
}
