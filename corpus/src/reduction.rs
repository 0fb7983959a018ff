//! What the reducer made of a finding.

use crate::disk::Writer;
use crate::encoding::{digest, encode, is_digest};
use crate::error::{Error, Result};
use crate::folder::{Reader, read_json, recognise};
use crate::sample::{StoredSample, finding_folder, source_extension};
use crate::time::Timestamp;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

const PREFIX: &str = "reduction-";
const DETAILS: &str = "reduction.json";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reduction {
    /// Stored as `reduced.c` or `reduced.cpp`.
    pub source: String,
    /// The pass or the options that are to blame; empty if unknown.
    pub culprit: String,
    /// The shape of the reduced fault. Findings of one kind and family with equal culprit and key are shown as
    /// one. An empty key joins nothing: attach that when reducing failed, so that it is not tried again.
    pub key: String,
    /// Further files by name, such as `report.md` and `witness.c`.
    pub files: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredReduction {
    finding: String,
    language: String,
    made: Timestamp,
    pub reduction: Reduction,
}

impl StoredReduction {
    /// The folder with its files, relative to the campaign folder.
    pub fn folder(&self) -> PathBuf {
        let Reduction { source, culprit, key, .. } = &self.reduction;
        let name = digest(&[&self.made.0.to_string(), source, culprit, key]);
        finding_folder(&self.finding).join(format!("{PREFIX}{name}"))
    }

    /// The reduced program, relative to the campaign folder.
    pub fn source_path(&self) -> PathBuf {
        self.folder().join(self.source_name())
    }

    fn source_name(&self) -> String {
        format!("reduced.{}", source_extension(&self.language))
    }

    /// The least is the best: a success, then the shortest, then the newest.
    pub(crate) fn rank(&self) -> impl Ord + use<> {
        (self.reduction.key.is_empty(), self.reduction.source.len(), Reverse(self.made), self.folder())
    }

    fn bad_file_name(&self) -> Option<&String> {
        let reserved = ["", ".", "..", DETAILS, &self.source_name()].map(String::from);
        self.reduction.files.keys().find(|name| reserved.contains(name) || name.contains(['/', '\0']))
    }

    /// The reductions of one finding, best first. There are two only if a writer died while replacing one.
    pub(crate) fn read_all(reader: &mut Reader, id: &str) -> Vec<Self> {
        let folder = finding_folder(id);
        let read = |path: &Path| {
            let stored: Self = read_json(&path.join(DETAILS))?;
            let fits = stored.finding == id && path.ends_with(stored.folder()) && stored.bad_file_name().is_none();
            if fits { Ok(stored) } else { Err("it does not fit its name".into()) }
        };
        let names = reader.list(&folder, |name| name.strip_prefix(PREFIX).is_some_and(is_digest));
        let mut all: Vec<_> = names.iter().filter_map(|name| reader.entry(&folder.join(name), read)).collect();
        all.sort_by_key(Self::rank);
        all
    }

    /// Leaves the finding with the best of this and what it has.
    pub(crate) fn offer(&self, dir: &Path, writer: &Writer) -> Result<()> {
        let mut rivals = Self::read_all(&mut Reader::new(dir), &self.finding);
        if rivals.first().is_none_or(|best| self.rank() < best.rank()) {
            let (details, source_name) = (encode(self), self.source_name());
            let mut files = vec![(DETAILS, &details[..]), (&source_name, self.reduction.source.as_bytes())];
            files.extend(self.reduction.files.iter().map(|(name, text)| (name.as_str(), text.as_bytes())));
            writer.put_folder(&self.folder(), &files)?;
        } else {
            rivals.remove(0);
        }
        rivals.iter().try_for_each(|worse| writer.remove(&worse.folder()))
    }
}

/// Stores a reduction of the finding `id`, durably, whether or not a campaign runs in `dir`. A finding keeps one
/// reduction: the one with the shortest source, and of those the newest.
pub fn attach_reduction(dir: &Path, id: &str, reduction: Reduction) -> Result<()> {
    recognise(dir)?;
    let first = is_digest(id).then(|| StoredSample::read_all(&mut Reader::new(dir), id).into_iter().next()).flatten();
    let first = first.ok_or_else(|| Error::NoSuchFinding { dir: dir.into(), id: id.into() })?;
    let language = first.sample.language.clone();
    let stored = StoredReduction { finding: id.into(), language, made: Timestamp::now(), reduction };
    match stored.bad_file_name() {
        Some(name) => Err(Error::BadFileName(name.clone())),
        None => stored.offer(dir, &Writer::wait(dir)?),
    }
}
