//! One finding in words, the same in every format.

use super::{CampaignReport, Fact};
use crate::words::{counted, number};
use cmmfuzz_corpus::{Cause, Group, KnownBug, bare_shape};
use cmmfuzz_model::{Kind, Model};
use std::collections::BTreeMap;

#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub group: &'a Group,
    pub cause: Option<&'a Cause>,
}

impl<'a> CampaignReport<'a> {
    pub(super) fn row(&self, group: &'a Group) -> Row<'a> {
        Row { group, cause: self.triage.cause_of(group) }
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = Row<'a>> {
        self.snapshot.findings.iter().map(|group| self.row(group))
    }
}

impl<'a> Row<'a> {
    pub fn known_bug(&self) -> Option<&'a KnownBug> {
        self.cause?.known_bug.as_ref()
    }

    /// The kind, and under a model other than `c11` that this is no bug.
    pub fn kind(&self) -> String {
        match self.group.samples[0].sample.finding.model {
            Model::C11 => self.group.kind.to_string(),
            model => format!("{} (incompatible with model {model})", self.group.kind),
        }
    }

    /// The family, and the target unless that is x86-64.
    pub fn compiler(&self) -> String {
        match self.cause.filter(|cause| !cause.target.starts_with("x86")) {
            Some(cause) => format!("{} {}", self.group.family, cause.target),
            None => self.group.family.clone(),
        }
    }

    /// Empty if none is known.
    pub fn culprit(&self) -> &'a str {
        let reduced = self.group.reduction.as_ref().map_or("", |stored| &stored.reduction.culprit);
        self.cause.map(|cause| &*cause.culprit).filter(|culprit| !culprit.is_empty()).unwrap_or(reduced)
    }

    /// What happened, in a few words.
    pub fn summary(&self) -> String {
        if let Some(bug) = self.known_bug() {
            return bug.summary.clone();
        }
        let shape = bare_shape(&self.group.samples[0].sample.finding);
        let setting = [" of a ", " of an ", " across "].iter().find_map(|start| shape.find(start));
        let setting = setting.map_or("", |at| &shape[at..]);
        match self.group.kind {
            _ if shape.starts_with("incompatible") => self.kind(),
            Kind::InventedStore => format!("untouched memory is {shape}"),
            Kind::RewrittenStore => format!("memory that is only read is {shape}"),
            Kind::LostStore => format!("a store{setting} is lost"),
            Kind::StaleLoad => format!("a load{setting} is stale"),
            Kind::WrongValue => format!("a wrong value{setting} is stored"),
            Kind::CompilerCrash => format!("the compiler crashes: {shape}"),
            _ => shape.into(),
        }
    }

    /// Paths are relative to the folder.
    pub fn facts(&self) -> Vec<Fact> {
        let group = self.group;
        let mut facts = Vec::new();
        if let Some(KnownBug { name, link, .. }) = self.known_bug() {
            facts.push(("known bug", link.as_ref().map_or(name.clone(), |link| format!("{name}, {link}"))));
        }
        if !self.culprit().is_empty() {
            facts.push(("culprit", self.culprit().into()));
        }
        facts.extend(self.cause.filter(|cause| !cause.cure.is_empty()).map(|cause| ("cure", cause.cure.join(" "))));
        facts.extend([
            ("hits", hits_by_flags(&group.hits_by_compiler)),
            ("seen", format!("first {}, last {}", group.first_seen, group.last_seen)),
            ("source", group.samples[0].source_path().display().to_string()),
        ]);
        if let Some(stored) = &group.reduction {
            facts.push(("reduced", stored.source_path().display().to_string()));
            let files = stored.reduction.files.keys();
            facts.extend(files.map(|name| ("file", stored.folder().join(name).display().to_string())));
        }
        facts.extend(group.link.iter().map(|link| ("link", link.clone())));
        facts.extend(group.descriptions.iter().map(|description| ("description", description.clone())));
        facts
    }
}

/// Each compiler once, with the flags that all its hits have, and then with how the hits fall among the levels. Flags
/// that only some hits have say nothing about the fault.
fn hits_by_flags(hits: &BTreeMap<String, u64>) -> String {
    let mut by_program = BTreeMap::<&str, Vec<(Vec<&str>, u64)>>::new();
    for (command, &count) in hits {
        let words = Vec::from_iter(command.split(' '));
        by_program.entry(words[0]).or_default().push((words, count));
    }
    let describe = |commands: &Vec<(Vec<&str>, u64)>| {
        let is_common = |word: &&str| commands.iter().all(|(words, _)| words.contains(word));
        let common = Vec::from_iter(commands[0].0.iter().copied().filter(is_common));
        let (mut total, mut levels) = (0_u64, BTreeMap::<String, u64>::new());
        for (words, count) in commands {
            total = total.saturating_add(*count);
            if let Some(level) = words.iter().rfind(|word| word.starts_with("-O") && !common.contains(word)) {
                let at_level = levels.entry(level.to_string()).or_default();
                *at_level = at_level.saturating_add(*count);
            }
        }
        let text = format!("{} with {}", number(total), common.join(" "));
        if levels.is_empty() { text } else { format!("{text} at {}", counted(&levels)) }
    };
    by_program.values().map(describe).collect::<Vec<_>>().join("; ")
}

#[cfg(test)]
mod tests {
    #[test]
    fn hits_keep_only_the_flags_that_tell_something() {
        let hits = [
            ("gcc -O2 -march=haswell", 1),
            ("gcc -O3", 2),
            ("gcc -O3 -march=nehalem", 3),
            ("clang -O1 -march=haswell", 4),
            ("clang -Os -march=haswell", 5),
        ];
        assert_eq!(
            super::hits_by_flags(&hits.map(|(command, count)| (command.into(), count)).into()),
            "9 with clang -march=haswell at -Os (5), -O1 (4); 6 with gcc at -O3 (5), -O2 (1)"
        );
    }
}
