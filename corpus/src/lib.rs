//! The campaign folder: findings, kept programs and counters on disk. `docs/campaign-folder.md` has the format.
//!
//! One process runs a [`Campaign`] in a folder. Its loop is:
//!
//! 1. [`Campaign::next_batch`] for each idle worker;
//! 2. when a worker answers, [`Campaign::record`] for each fault, [`Campaign::keep`] for each program worth
//!    mutating, then [`Campaign::finish_batch`];
//! 3. [`Campaign::checkpoint`] every few seconds and at the end, and [`Campaign::snapshot`] for the status.
//!
//! [`load`], [`open_finding`], [`mark`] and [`attach_reduction`] work beside it, from any process, and
//! [`merge`] may read from it. Every entry appears by a rename, so a reader sees all of it or none.

mod campaign;
mod contents;
mod counters;
mod disk;
mod encoding;
mod error;
mod folder;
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

pub use campaign::{Campaign, Recorded, stored_settings};
pub use counters::Counters;
pub use error::{Damage, Error, Result};
pub use folder::is_campaign;
pub use history::Point;
pub use marks::{Mark, Status, mark};
pub use merge::{Merged, merge};
pub use programs::{MOST_PROGRAMS, kept_programs};
pub use reduction::{Reduction, StoredReduction, attach_reduction};
pub use sample::{OpenedFinding, SAMPLES_PER_COMPILER, Sample, StoredSample, finding_id, open_finding};
pub use settings::{CompilerChange, Settings, Shard};
pub use snapshot::{Group, Snapshot, load, load_with_reasons};
pub use suppressions::Suppressions;
pub use time::Timestamp;

/// The name and text of every file in `known/`: programs with known verdicts, and the `expected.tsv` that has those.
pub const KNOWN_FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/known.rs"));
