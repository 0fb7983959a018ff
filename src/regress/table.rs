//! `expected.tsv`: a file, a compiler command and further arguments on each line, separated by tabs.
//! The columns after those are for tests and readers.

use crate::commands::{hardware_parser, model_parser};
use anyhow::{Context, Result, anyhow, bail};
use clap::Parser;
use cmmfuzz_model::{Hardware, Model};
use cmmfuzz_tracer::Target;
use std::path::Path;

pub const NAME: &str = "expected.tsv";
const LARGEST: u64 = 16 << 20;

/// The arguments of `check` that a case may have of its own.
#[derive(Parser, Clone, Debug, Default)]
#[command(no_binary_name = true, disable_help_flag = true)]
pub struct Arguments {
    /// The other files of the program, from the table's folder.
    pub files: Vec<String>,
    #[arg(long)]
    pub reference: Option<String>,
    #[arg(long)]
    pub entry: Vec<String>,
    #[arg(long, value_parser = model_parser())]
    pub model: Option<Model>,
    #[arg(long, value_parser = hardware_parser())]
    pub hardware: Option<Hardware>,
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub envs: Option<u32>,
    #[arg(long)]
    pub seed: Option<u64>,
}

impl Arguments {
    pub fn words(&self) -> Vec<String> {
        let pairs = (self.reference.iter().map(|command| ("--reference", command.clone())))
            .chain(self.entry.iter().map(|name| ("--entry", name.clone())))
            .chain(self.model.map(|model| ("--model", model.to_string())))
            .chain(self.hardware.map(|hardware| ("--hardware", hardware.to_string())))
            .chain(self.envs.map(|envs| ("--envs", envs.to_string())))
            .chain(self.seed.map(|seed| ("--seed", seed.to_string())));
        self.files.iter().cloned().chain(pairs.flat_map(|(flag, value)| [flag.into(), value])).collect()
    }
}

pub struct Row {
    pub file: String,
    pub flags: Vec<String>,
    pub arguments: Arguments,
}

pub fn read(path: &Path) -> Result<Vec<Row>> {
    let (bytes, _) = crate::source::read_text(path, LARGEST)?;
    let text = String::from_utf8_lossy(&bytes);
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty() && !line.starts_with('#'));
    lines.map(|(number, line)| parse(line).with_context(|| format!("{}:{number}", path.display()))).collect()
}

fn parse(line: &str) -> Result<Row> {
    let [file, command, ref rest @ ..] = line.split('\t').collect::<Vec<_>>()[..] else {
        bail!("expected a file, a tab and a compiler command")
    };
    let further = split(rest.first().unwrap_or(&""))?;
    let arguments = Arguments::try_parse_from(further).map_err(|error| {
        let message = error.to_string();
        let cause = message.lines().next().unwrap_or_default().trim_start_matches("error: ");
        anyhow!("{cause}; the third column takes further files, --reference, --entry, --model, --hardware, --envs and --seed")
    })?;
    Ok(Row { file: file.into(), flags: flags_of(command)?, arguments })
}

/// A command from its first option on, which leaves out the compiler and a launcher such as `ccache`. The triple in the
/// name of a cross compiler stays, as `--target`.
pub fn flags_of(command: &str) -> Result<Vec<String>> {
    let mut words = split(command)?;
    let mut flags = words.split_off(words.iter().position(|word| word.starts_with('-')).unwrap_or(words.len()));
    let target = words.last().and_then(|program| Target::of_triple(program.rsplit('/').next()?));
    flags.extend(target.filter(|it| *it != Target::HOST).map(|it| format!("--target={}", it.triple())));
    Ok(flags)
}

fn split(text: &str) -> Result<Vec<String>> {
    shell_words::split(text).with_context(|| format!("cannot split `{text}`"))
}
