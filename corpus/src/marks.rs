//! What a person has decided about a finding. A campaign reads marks and never writes them.

use crate::disk::Writer;
use crate::encoding::encode;
use crate::error::Result;
use crate::folder::{Reader, read_json};
use crate::sample::finding_folder;
use crate::snapshot::load;
use crate::time::Timestamp;
use serde::{Deserialize, Serialize};
use std::path::Path;

const FILE: &str = "mark.json";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "kebab-case")]
pub enum Mark {
    /// Takes an earlier mark back.
    Open,
    Known {
        link: Option<String>,
    },
    Fixed,
    Invalid,
}

/// Where a finding stands, the most pressing first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    /// Marked fixed, and hit again since.
    Returned,
    Open,
    Known,
    Suppressed,
    Fixed,
    Invalid,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Returned => "returned",
            Self::Open => "open",
            Self::Known => "known",
            Self::Suppressed => "suppressed",
            Self::Fixed => "fixed",
            Self::Invalid => "invalid",
        }
    }

    /// Whether nobody has dealt with the finding.
    pub fn needs_attention(self) -> bool {
        matches!(self, Self::Returned | Self::Open)
    }

    pub(crate) fn of(mark: Option<&DatedMark>, last_seen: Timestamp) -> Self {
        match mark {
            None | Some(DatedMark { mark: Mark::Open, .. }) => Self::Open,
            Some(DatedMark { mark: Mark::Known { .. }, .. }) => Self::Known,
            Some(DatedMark { mark: Mark::Fixed, set }) if last_seen > *set => Self::Returned,
            Some(DatedMark { mark: Mark::Fixed, .. }) => Self::Fixed,
            Some(DatedMark { mark: Mark::Invalid, .. }) => Self::Invalid,
        }
    }
}

/// Ordered so that the newest is the greatest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct DatedMark {
    pub(crate) set: Timestamp,
    pub(crate) mark: Mark,
}

impl DatedMark {
    pub(crate) fn read(reader: &mut Reader, id: &str) -> Option<Self> {
        reader.entry(&finding_folder(id).join(FILE), read_json)
    }

    pub(crate) fn write(&self, writer: &Writer, id: &str) -> Result<()> {
        writer.put_file(finding_folder(id).join(FILE), &encode(self))
    }
}

/// Marks the finding whose id starts with `id`, and those shown as one with it, whether or not a campaign runs
/// in `dir`. Gives the id under which reports show it.
pub fn mark(dir: &Path, id: &str, mark: Mark) -> Result<String> {
    let snapshot = load(dir)?;
    let group = snapshot.find(id)?;
    let writer = Writer::wait(dir)?;
    let dated = DatedMark { set: Timestamp::now(), mark };
    group.members.iter().try_for_each(|member| dated.write(&writer, member))?;
    Ok(group.id.clone())
}
