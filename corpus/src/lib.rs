//! The campaign folder: findings, hits and counters on disk. `docs/campaign-folder.md` has the format.
//!
//! One process runs a [`Campaign`] in a folder. Its loop is:
//!
//! 1. [`Campaign::next_batch`] for each idle worker;
//! 2. when a worker answers, [`Campaign::postpone`] for its hits, then [`Campaign::finish_batch`];
//! 3. when hits have been triaged, [`Campaign::record_caused`] or [`Campaign::record_repeat`] for each, then
//!    [`Campaign::finish_triage`];
//! 4. [`Campaign::checkpoint`] every few seconds and at the end, and [`Campaign::snapshot`] for the status.
//!
//! [`load`], [`open_finding`], [`mark`] and [`attach_reduction`] work beside it, from any process, and
//! [`merge`] may read from it. Every entry appears by a rename, so a reader sees all of it or none.

mod campaign;
mod cause;
mod contents;
mod counters;
mod disk;
mod encoding;
mod error;
mod folder;
mod group;
mod history;
mod marks;
mod merge;
mod origin;
mod programs;
mod reduction;
mod sample;
mod settings;
mod snapshot;
mod suppressions;
mod time;
mod triage;
mod untriaged;

pub use campaign::{Campaign, Recorded, stored_hardware, stored_settings};
pub use cause::{Cause, KnownBug, shape_id};
pub use counters::Counters;
pub use error::{Damage, Error, Result};
pub use folder::is_campaign;
pub use group::Group;
pub use history::Point;
pub use marks::{Mark, Status, mark};
pub use merge::{Merged, merge};
pub use programs::{MOST_PROGRAMS, kept_programs};
pub use reduction::{Reduction, StoredReduction, attach_reduction};
pub use sample::{OpenedFinding, SAMPLES_PER_COMPILER, Sample, StoredSample, bare_shape, finding_id, open_finding};
pub use settings::{CompilerChange, Settings, Shard};
pub use snapshot::{Snapshot, load, load_with_triage};
pub use suppressions::Suppressions;
pub use time::Timestamp;
pub use triage::Triage;
pub use untriaged::{Hit, Untriaged};

/// The name and text of every file in `known/`: programs with known verdicts, and the `expected.tsv` that has those.
pub const KNOWN_FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/known.rs"));
