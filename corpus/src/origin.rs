//! The state of one campaign. A merge never adds counters up: it keeps the latest state of each origin, so
//! that it does not matter how often or by which way a state arrives.

use crate::counters::Counters;
use crate::disk::Writer;
use crate::encoding::{digest, encode, is_digest};
use crate::error::Result;
use crate::folder::{Readable, Reader, read_json};
use crate::history::Point;
use crate::settings::{CompilerChange, Settings};
use crate::time::Timestamp;
use cmmfuzz_model::{Hardware, Reasons};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::time::Duration;

/// Two copies, so that damage to one costs no progress.
const STATE_FILES: [&str; 2] = ["state.json", "state.copy.json"];
const MERGED: &str = "merged";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) id: String,
    /// How many checkpoints it has written.
    pub(crate) revision: u64,
    pub(crate) settings: Settings,
    /// Only if it was asked for, in place of each target's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) hardware: Option<Hardware>,
    pub(crate) compiler_changes: Vec<CompilerChange>,
    pub(crate) finished: Batches,
    pub(crate) elapsed: Duration,
    pub(crate) counters: Counters,
    #[serde(default)]
    pub(crate) reasons: Reasons,
    #[serde(default)]
    pub(crate) triage: Progress,
    pub(crate) history: Vec<Point>,
    /// By finding id.
    pub(crate) hits: BTreeMap<String, Hits>,
}

/// How far triage has come.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) cpu: Duration,
    /// How many hits lie in `untriaged/`, by verdict and kind.
    pub(crate) waiting: BTreeMap<String, u64>,
    /// The files there whose hits are counted in this state. They are removed once it is on disk.
    pub(crate) finished: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hits {
    pub(crate) by_compiler: BTreeMap<String, u64>,
    pub(crate) last_seen: Timestamp,
}

impl Origin {
    pub(crate) fn new(settings: Settings, hardware: Option<Hardware>) -> Self {
        Self {
            id: digest(&[RandomState::new().hash_one(Timestamp::now().0).to_le_bytes()]),
            revision: 0,
            settings,
            hardware,
            compiler_changes: Vec::new(),
            finished: Batches::default(),
            elapsed: Duration::ZERO,
            counters: Counters::default(),
            reasons: Reasons::default(),
            triage: Progress::default(),
            history: Vec::new(),
            hits: BTreeMap::new(),
        }
    }

    /// A total order, even for two copies of a folder that both went on.
    pub(crate) fn is_ahead_of(&self, other: &Self) -> bool {
        let progress = |origin: &Self| (origin.counters.functions, origin.revision);
        progress(self).cmp(&progress(other)).then_with(|| encode(self).cmp(&encode(other))).is_gt()
    }

    pub(crate) fn read_own(reader: &mut Reader) -> Option<Self> {
        STATE_FILES.map(|name| reader.entry(Path::new(name), Self::read)).into_iter().flatten().next()
    }

    pub(crate) fn read_merged(reader: &mut Reader) -> BTreeMap<String, Self> {
        let names = reader.list(Path::new(MERGED), |name| name.strip_suffix(".json").is_some_and(is_digest));
        let origins = names.iter().filter_map(|name| reader.entry(&Path::new(MERGED).join(name), Self::read));
        origins.map(|origin| (origin.id.clone(), origin)).collect()
    }

    fn read(path: &Path) -> Readable<Self> {
        let origin: Self = read_json(path)?;
        if is_digest(&origin.id) { Ok(origin) } else { Err("its id is malformed".into()) }
    }

    pub(crate) fn write_own(&self, writer: &Writer) -> Result<()> {
        let bytes = encode(self);
        STATE_FILES.iter().try_for_each(|name| writer.put_file(name, &bytes))
    }

    pub(crate) fn write_merged(&self, writer: &Writer) -> Result<()> {
        writer.put_file(format!("{MERGED}/{}.json", self.id), &encode(self))
    }
}

/// A set of batch numbers, as sorted ranges of first and last that do not touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Batches(Vec<(u64, u64)>);

impl Batches {
    pub(crate) fn first_absent_from(&self, from: u64) -> u64 {
        self.range_with(from).map_or(from, |last| last.saturating_add(1))
    }

    /// Whether `batch` is new.
    pub(crate) fn insert(&mut self, batch: u64) -> bool {
        if self.range_with(batch).is_some() {
            return false;
        }
        self.0.insert(self.0.partition_point(|&(first, _)| first < batch), (batch, batch));
        self.0.dedup_by(|later, earlier| {
            let touch = earlier.1.saturating_add(1) == later.0;
            if touch {
                earlier.1 = later.1;
            }
            touch
        });
        true
    }

    pub(crate) fn range_with(&self, batch: u64) -> Option<u64> {
        self.0.iter().find(|&&(first, last)| (first..=last).contains(&batch)).map(|&(_, last)| last)
    }
}
