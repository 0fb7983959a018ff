//! Every share and limit of a campaign, each with its reason.

use std::ops::RangeInclusive;
use std::time::Duration;

/// Starting a compiler and linking cost as much as ten functions. Small batches come first, so that a short run gets
/// answers. The largest take a few seconds, which is what a stop may waste.
pub const BATCH_SIZES: RangeInclusive<u64> = 40..=160;
pub const BATCH_GROWTH: u64 = 8;
/// Each Csmith program is a file of its own, so larger batches gain nothing.
pub const CSMITH_BATCH_SIZE: u64 = 2;
/// Some Csmith programs never end, and most of the others are far shorter than this.
pub const CSMITH_ACTIONS: u32 = 100_000;

/// For `--vary-flags`, with their weights; the plainest first. Most passes run only at the first two. `-O0` and `-Og` test
/// little but the lowering of atomics. `-Ofast` allows data races.
pub const LEVELS: [(&str, u32); 7] =
    [("-O2", 10), ("-O3", 12), ("-O0", 1), ("-Og", 1), ("-O1", 2), ("-Os", 3), ("-Oz", 1)];
/// How many extra flags a batch gets. A fault that needs none is the one that most users meet.
pub const EXTRA_COUNTS: [usize; 6] = [0, 1, 2, 3, 4, 6];
/// Each function that does not build takes a dozen builds to find, and more of them in one batch tell nothing new.
pub const FAILURES_PER_BATCH: u32 = 6;
/// The share of a clang's batches that get gcc's reference. The others test clang's own as well.
pub const BORROWING_SHARE: f64 = 0.75;

/// Hits of shapes that are known wait while triage has had more than this share of the CPU time.
pub const TRIAGE_SHARE: f64 = 0.08;
/// Beyond this, starting the compiler is a small part of a build, and more hits would only delay the answer.
pub const HITS_PER_TRIAGE: usize = 80;
/// Each takes about 120 KB of the supervisor's memory. With more than this, triage takes whatever time it needs.
pub const MOST_UNTRIAGED_HITS: usize = 400;
/// No hit waits during the last part of a run's `--time`: this share of it, or this long if that is less.
pub const CLOSING_SHARE: f64 = 0.04;
pub const LONGEST_CLOSING: Duration = Duration::from_secs(120);
/// One that is cut short names no culprit.
pub const LONGEST_DIAGNOSIS: Duration = Duration::from_secs(120);
/// A fault that needs a file of more functions than this around it gets no culprit.
pub const MOST_DIAGNOSED_FUNCTIONS: usize = 20;
/// A warning is no bug until a failure of its cause turns up, and that is diagnosed in full.
pub const LONGEST_DIAGNOSIS_OF_WARNING: Duration = Duration::from_secs(15);

/// Reducing finds nothing new, but makes a finding fit to report.
pub const REDUCING_PERCENT: u8 = 10;
/// A reduction waits until its share has saved up this much. If it takes more, the next waits longer.
pub const USUAL_REDUCTION: Duration = Duration::from_secs(10);
/// Generous, since one that is cut short names no culprit and is not tried again.
pub const LONGEST_REDUCTION: Duration = Duration::from_secs(60);
/// For a reducer that overruns its own limit.
pub const OVERRUN_REDUCTION: Duration = Duration::from_secs(180);

/// A worker has hung if it ends no program and no trial for this long, and for this many times `--compile-timeout` more.
pub const LEAST_SILENCE: Duration = Duration::from_secs(10);
pub const SILENT_COMPILES: u32 = 5;
/// A batch that ends this many workers is at fault itself.
pub const TRIES_PER_BATCH: u32 = 3;
/// After this many such batches in a row, the machine is.
pub const MOST_ABANDONED_IN_A_ROW: u32 = 5;

/// The most work that `kill -9` costs, besides the batches under way.
pub const CHECKPOINT_PERIOD: Duration = Duration::from_secs(2);
/// How soon a mark takes effect, and how often the live status changes.
pub const REFRESH_PERIOD: Duration = Duration::from_secs(1);
/// How soon a signal or the end of the time is noticed.
pub const TICK: Duration = Duration::from_millis(50);
