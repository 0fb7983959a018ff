use crate::source::generate_for;
use anyhow::Result;
use cmmfuzz_generator::{Language, batch_source};
use cmmfuzz_model::Model;
use std::path::PathBuf;

/// Print a random program. One seed gives one program on every machine
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz gen --seed 7 --functions 40 > batch.c")]
pub struct Args {
    /// The seed of the first function; the next ones take the next seeds
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// How many test functions the file holds
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=100_000))]
    functions: u64,
    /// The language; C++ programs need -std=gnu++20
    #[arg(long, value_name = "LANG", default_value = "c", value_parser = super::options::language_parser())]
    lang: Language,
    /// The model that the program is for; under `dependencies` and `kernel` it has chains of dependencies
    #[arg(long, value_name = "M", default_value = "c11", value_parser = super::options::model_parser())]
    model: Model,
    /// Write to this file instead of standard output
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let programs: Vec<_> =
            (0..self.functions).map(|n| generate_for(self.model, self.seed.wrapping_add(n), self.lang)).collect();
        let text =
            if let [only] = &programs[..] { only.source() } else { batch_source(&programs.iter().collect::<Vec<_>>()) };
        super::output::deliver(&text, self.out.as_deref()).map(|()| 0)
    }
}
