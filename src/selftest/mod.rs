//! Measurements of cmmfuzz itself: how much it catches, whether its tracers agree, and how fast it is.

mod lackey;
pub mod sabotage;
pub mod speed;
mod synthetic;
pub mod tracers;

use crate::source::{Source, generate_for};
use anyhow::Result;
use cmmfuzz_generator::{Language, batch_source};
use cmmfuzz_model::Model;

const BATCH: usize = 40;

/// Which generated programs to measure on.
#[derive(Clone, Copy)]
pub struct Workload {
    pub first_seed: u64,
    pub functions: u64,
    /// Only those that use the heap, the stack or parameters.
    pub needs_pointers: bool,
    pub model: Model,
}

/// A file's worth of programs.
struct Batch {
    seeds: Vec<u64>,
    text: String,
}

impl Workload {
    fn batches(self) -> impl Iterator<Item = Batch> {
        let programs = (self.first_seed..u64::MAX).map(move |seed| (seed, generate_for(self.model, seed, Language::C)));
        let wanted = programs.filter(move |(_, program)| !self.needs_pointers || program.uses_pointed_memory());
        let mut wanted = wanted.take(self.functions as usize);
        std::iter::from_fn(move || {
            let (seeds, programs): (Vec<_>, Vec<_>) = wanted.by_ref().take(BATCH).unzip();
            (!seeds.is_empty()).then(|| Batch { seeds, text: batch_source(&Vec::from_iter(&programs)) })
        })
    }
}

impl Batch {
    fn first() -> Self {
        let workload = Workload { first_seed: 0, functions: BATCH as u64, needs_pointers: false, model: Model::C11 };
        workload.batches().next().expect("it has functions")
    }

    fn source(&self) -> Result<Source> {
        Source::generated("batch.c", &self.text, Language::C)
    }

    /// In the order of the seeds.
    fn entry_names(&self) -> Vec<String> {
        (0..self.seeds.len()).map(|number| format!("test_{number}")).collect()
    }
}
