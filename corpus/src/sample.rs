//! One program that shows a finding.

use crate::disk::Writer;
use crate::encoding::{digest, encode, is_digest, is_too_deep};
use crate::error::{Damage, Error, Result, cannot};
use crate::folder::{Readable, Reader, is_campaign, read_json, read_text, recognise};
use crate::time::Timestamp;
use cmmfuzz_model::{CompilerInfo, Finding};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) const FINDINGS: &str = "findings";
const PREFIX: &str = "sample-";
const DETAILS: &str = "sample.json";

/// Kept of each finding, for each compiler command and version.
pub const SAMPLES_PER_COMPILER: usize = 2;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    /// A whole file that needs nothing of the generator.
    pub source: String,
    /// `c` or `c++`.
    pub language: String,
    pub finding: Finding,
    pub compiler: CompilerInfo,
    /// The command of `--reference`.
    pub reference: Option<String>,
    /// The generator's tree of `source`, for the reducer.
    pub program: Option<serde_json::Value>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredSample {
    pub found: Timestamp,
    /// How long its campaign had run by then.
    pub found_after: Duration,
    pub sample: Sample,
}

/// The id of the folder that holds a stored sample of this fault, the same in every campaign.
pub fn finding_id(finding: &Finding, family: &str) -> String {
    digest(&[finding.kind.name(), finding.verdict.name(), family, &finding.shape])
}

pub(crate) fn finding_folder(id: &str) -> PathBuf {
    Path::new(FINDINGS).join(id)
}

pub(crate) fn source_extension(language: &str) -> &'static str {
    if language == "c++" { "cpp" } else { "c" }
}

impl Sample {
    pub(crate) fn id(&self) -> String {
        finding_id(&self.finding, &self.compiler.family)
    }

    pub(crate) fn name(&self) -> String {
        let CompilerInfo { command, version, banner, .. } = &self.compiler;
        PREFIX.to_owned() + &digest(&[&self.source, &self.language, &self.finding.entry, command, version, banner])
    }
}

impl StoredSample {
    pub(crate) fn new(mut sample: Sample, found: Timestamp, found_after: Duration) -> Self {
        // The finding matters more than a tree that could not be read back.
        if is_too_deep(&encode(&serde_json::json!({ "sample": sample }))) {
            sample.program = None;
        }
        Self { found, found_after, sample }
    }

    /// The source file, relative to the campaign folder.
    pub fn source_path(&self) -> PathBuf {
        self.folder().join(self.source_name())
    }

    pub(crate) fn folder(&self) -> PathBuf {
        finding_folder(&self.sample.id()).join(self.sample.name())
    }

    fn source_name(&self) -> String {
        format!("source.{}", source_extension(&self.sample.language))
    }

    /// The JSON holds the source too: the file beside it is for people and compilers.
    pub(crate) fn write(&self, writer: &Writer) -> Result<()> {
        writer.put_folder(
            &self.folder(),
            &[(DETAILS, &encode(self)), (&self.source_name(), self.sample.source.as_bytes())],
        )
    }

    /// Replaces a stored sample of the same name, and so of the same source.
    pub(crate) fn rewrite(&self, writer: &Writer) -> Result<()> {
        writer.put_file(self.folder().join(DETAILS), &encode(self))
    }

    fn read(folder: &Path) -> Readable<Self> {
        let stored: Self = read_json(&folder.join(DETAILS))?;
        if read_text(&folder.join(stored.source_name()))? != stored.sample.source {
            return Err(format!("{} has changed", stored.source_name()));
        }
        Ok(stored)
    }

    /// The samples of one finding, oldest first.
    pub(crate) fn read_all(reader: &mut Reader, id: &str) -> Vec<Arc<Self>> {
        let folder = finding_folder(id);
        let read = |path: &Path| {
            let stored = Self::read(path)?;
            if path.ends_with(stored.folder()) { Ok(Arc::new(stored)) } else { Err("it does not fit its name".into()) }
        };
        let names = reader.list(&folder, is_sample_name);
        let mut samples: Vec<_> = names.iter().filter_map(|name| reader.entry(&folder.join(name), read)).collect();
        samples.sort_by_key(|stored| stored.found);
        samples
    }
}

fn is_sample_name(name: &str) -> bool {
    name.strip_prefix(PREFIX).is_some_and(is_digest)
}

/// A stored finding, opened by a path.
#[derive(Clone, Debug)]
pub struct OpenedFinding {
    /// The campaign folder that holds it, unless it was copied out of there.
    pub campaign: Option<PathBuf>,
    pub id: String,
    pub source_path: PathBuf,
    pub sample: Sample,
}

/// Opens a finding by its folder (which gives the oldest sample), or by a sample's folder, JSON or source file.
/// Gives `None` for any other path that exists, such as a user's own C file.
pub fn open_finding(path: &Path) -> Result<Option<OpenedFinding>> {
    let path = path.canonicalize().map_err(cannot("read", path))?;
    let folders = match path.parent() {
        _ if path.join(DETAILS).exists() => vec![path.clone()],
        Some(parent) if ["source.c", "source.cpp", DETAILS].iter().any(|name| path.ends_with(name)) => {
            Vec::from_iter(parent.join(DETAILS).exists().then(|| parent.to_owned()))
        }
        _ => Reader::new(&path).list(Path::new(""), is_sample_name).iter().map(|name| path.join(name)).collect(),
    };
    let Some(first) = folders.first() else { return Ok(None) };
    let campaign = first.ancestors().nth(3).filter(|dir| is_campaign(dir) && first.starts_with(dir.join(FINDINGS)));
    campaign.map(recognise).transpose()?;

    // A readable sample sorts before a damaged one.
    let samples = folders.iter().map(|folder| (folder, StoredSample::read(folder)));
    let oldest = samples.min_by_key(|(_, read)| read.as_ref().map(|stored| stored.found).map_err(drop));
    let open = |(folder, read): (&PathBuf, Readable<StoredSample>)| {
        let mut stored = read.map_err(|reason| Error::Damaged(Damage::new(folder, reason)))?;
        let id = stored.sample.id();
        stored.sample.finding.shape = bare_shape(&stored.sample.finding).into();
        Ok(OpenedFinding {
            campaign: campaign.map(Path::to_owned),
            id,
            source_path: folder.join(stored.source_name()),
            sample: stored.sample,
        })
    };
    oldest.map(open).transpose()
}

/// Follows the shape of a stored sample, and is followed by the id of its cause. So each cause of a shape has a folder
/// of its own, whose id still follows from the sample alone.
pub(crate) const AFTER_SHAPE: &str = "; cause ";

/// The shape of a stored sample's fault, as a check gives it.
pub fn bare_shape(finding: &Finding) -> &str {
    finding.shape.split_once(AFTER_SHAPE).map_or(&finding.shape, |(shape, _)| shape)
}
