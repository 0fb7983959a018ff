//! What makes a finding's fault. Findings of one cause are shown as one.

use crate::disk::Writer;
use crate::encoding::{digest, encode};
use crate::error::Result;
use crate::folder::{Reader, read_json};
use crate::sample::{AFTER_SHAPE, bare_shape, finding_folder, finding_id};
use cmmfuzz_model::Finding;
use serde::{Deserialize, Serialize};

const FILE: &str = "cause.json";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cause {
    /// The same in every folder.
    pub id: String,
    /// The processor. A cause on one is not taken to be a cause on another.
    pub target: String,
    /// What the compiler did, in words that are the same for all its shapes.
    pub mechanism: String,
    /// The pass or analysis at fault; empty if none was found.
    pub culprit: String,
    /// The flags that remove the fault; empty if there are none.
    pub cure: Vec<String>,
    pub known_bug: Option<KnownBug>,
}

/// An entry of the catalogue.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KnownBug {
    pub name: String,
    pub summary: String,
    pub link: Option<String>,
}

impl Cause {
    pub fn new(family: &str, target: &str, mechanism: &str, culprit: &str, cure: Vec<String>) -> Self {
        let id = digest(&[family, target, mechanism, culprit]);
        Self { id, target: target.into(), mechanism: mechanism.into(), culprit: culprit.into(), cure, known_bug: None }
    }

    /// The same as a bug of the catalogue, which is one cause whatever its mechanism.
    #[must_use]
    pub fn known_as(self, name: &str, summary: &str, link: Option<&str>) -> Self {
        let known_bug = KnownBug { name: name.into(), summary: summary.into(), link: link.map(Into::into) };
        Self { id: digest(&[&self.target, name]), known_bug: Some(known_bug), ..self }
    }

    /// The id of the finding that holds this cause's faults of the kind, verdict and shape of `finding`.
    pub fn finding_id(&self, finding: &Finding, family: &str) -> String {
        finding_id(&self.claim(finding.clone()), family)
    }

    pub(crate) fn claim(&self, finding: Finding) -> Finding {
        Finding { shape: [&finding.shape, AFTER_SHAPE, &self.id].concat(), ..finding }
    }

    pub(crate) fn read(reader: &mut Reader, id: &str) -> Option<Self> {
        reader.entry(&finding_folder(id).join(FILE), read_json)
    }

    pub(crate) fn write(&self, writer: &Writer, id: &str) -> Result<()> {
        writer.put_file(finding_folder(id).join(FILE), &encode(self))
    }
}

/// The id that a fault has by its shape alone, whatever its cause.
pub fn shape_id(finding: &Finding, family: &str) -> String {
    digest(&[finding.kind.name(), finding.verdict.name(), family, bare_shape(finding)])
}
