//! Measurements of cmmfuzz itself: how much it catches, whether its tracers agree, and how fast it is.

mod lackey;
pub mod sabotage;
pub mod speed;
mod synthetic;
pub mod tracers;

use crate::source::Source;
use anyhow::Result;
use cmmfuzz_generator::{Language, Program, batch_source};
use std::ops::Range;

const BATCH: u64 = 40;

/// The seeds of `functions` programs from `first` on, a file's worth at a time.
fn batches(first: u64, functions: u64) -> impl Iterator<Item = Range<u64>> {
    let end = first.saturating_add(functions);
    (first..end).step_by(BATCH as usize).map(move |start| start..end.min(start.saturating_add(BATCH)))
}

fn batch_text(seeds: Range<u64>) -> String {
    let programs: Vec<_> = seeds.map(|seed| Program::generate(seed, Language::C)).collect();
    batch_source(&programs.iter().collect::<Vec<_>>())
}

fn batch_file(seeds: Range<u64>) -> Result<Source> {
    Source::generated("batch.c", &batch_text(seeds), Language::C)
}

/// The entry points of a batch, in the order of its seeds.
fn entry_names(seeds: &Range<u64>) -> Vec<String> {
    (0..seeds.end - seeds.start).map(|number| format!("test_{number}")).collect()
}
