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

/// As [`batches`], of the programs that use the heap, the stack or parameters.
fn batches_with_pointers(first: u64, functions: u64) -> Vec<Vec<u64>> {
    let seeds = (first..u64::MAX).filter(|&seed| Program::generate(seed, Language::C).uses_pointed_memory());
    let seeds: Vec<u64> = seeds.take(functions as usize).collect();
    seeds.chunks(BATCH as usize).map(Vec::from).collect()
}

fn batch_text(seeds: impl IntoIterator<Item = u64>) -> String {
    let programs: Vec<_> = seeds.into_iter().map(|seed| Program::generate(seed, Language::C)).collect();
    batch_source(&programs.iter().collect::<Vec<_>>())
}

fn batch_file(seeds: impl IntoIterator<Item = u64>) -> Result<Source> {
    Source::generated("batch.c", &batch_text(seeds), Language::C)
}

/// The entry points of a batch, in the order of its seeds.
fn entry_names(seeds: &(impl IntoIterator<Item = u64> + Clone)) -> Vec<String> {
    (0..seeds.clone().into_iter().count()).map(|number| format!("test_{number}")).collect()
}
