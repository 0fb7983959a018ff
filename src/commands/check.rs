use super::options::{Checking, parse_duration};
use super::progress::show_during;
use crate::check::{Options, Timeout, check};
use crate::compiler::{Compiler, CompilerLimits};
use crate::source::Source;
use anyhow::Result;
use std::path::PathBuf;
use std::time::Duration;

/// Check how a C or C++ program is compiled. This runs its code
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cmmfuzz check queue.c --cc 'clang-19 -O3 -march=native' --entry push\n  cmmfuzz check main.c lock.c --cc 'gcc -O2 -flto'"
)]
pub struct Args {
    /// The C and C++ files of the program
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The compiler and its flags; -O2 is added if they name no level
    #[arg(long, value_name = "CMD", default_value = "cc")]
    cc: String,
    /// The reference compiler, taken whole [default: the same command at -O0]
    #[arg(long, value_name = "CMD")]
    reference: Option<String>,
    /// A function to check, or `all` for every exported one; may be repeated [default: every `void test…(void)`, and `main`]
    #[arg(long, value_name = "NAME")]
    entry: Vec<String>,
    /// Choose other environments
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// End in `inconclusive` after this long: 30s, 10m, 1h; with `--entry all`, for each function
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = parse_duration)]
    timeout: Duration,
    /// Show the rule that accounts for each action of a pass, the excuses, and all that was not seen
    #[arg(long)]
    explain: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    checking: Checking,
    #[command(flatten)]
    limits: CompilerLimits,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let timeout = Timeout::from_now(self.timeout);
        let source = Source::open_all(&self.files)?;
        let compiler = Compiler::subject(&self.cc, &self.limits)?;
        let reference = compiler.reference(self.reference.as_deref(), &self.limits)?;
        let options = Options { seed: self.seed, explain: self.explain, timeout, ..self.checking.options() };
        let checked = show_during(&options.status, || check(&source, &compiler, &reference, &self.entry, &options))?;
        super::output::conclude(&checked, self.json, self.explain)
    }
}
