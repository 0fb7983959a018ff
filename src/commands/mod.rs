//! The command line: one file for each command.

mod check;
mod compilers;
mod completions;
mod fuzz;
mod generate;
mod man;
mod mark;
mod match_traces;
mod merge;
mod options;
mod output;
mod progress;
mod reduce;
mod regress;
mod report;
mod selftest;
mod trace;

pub use options::{hardware_parser, model_parser};

use anyhow::Result;
use cmmfuzz_model::Verdict;

pub const BAD_INPUT: u8 = 2;

/// 125 is what makes `git bisect run` skip a commit.
pub fn exit_status(verdict: Verdict) -> u8 {
    match verdict {
        Verdict::Pass | Verdict::Warn => 0,
        Verdict::Fail => 1,
        Verdict::Inconclusive => 125,
    }
}

/// Finds concurrency bugs in C and C++ compilers
#[derive(clap::Parser)]
#[command(version, after_help = "Exit status: 0 pass or warn, 1 fail, 2 bad usage or input, 125 inconclusive.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(clap::Subcommand)]
pub enum Command {
    Check(check::Args),
    Fuzz(fuzz::Args),
    Reduce(reduce::Args),
    Report(report::Args),
    Mark(mark::Args),
    Merge(merge::Args),
    /// What `fuzz` runs as its child processes
    #[command(hide = true)]
    Worker {
        /// Only tells a list of processes which campaign it works for
        dir: std::path::PathBuf,
    },
    Gen(generate::Args),
    Trace(trace::Args),
    Match(match_traces::Args),
    Selftest(selftest::Args),
    Regress(regress::Args),
    Compilers(compilers::Args),
    Completions(completions::Args),
    Man(man::Args),
}

impl Command {
    /// Returns the exit status.
    pub fn run(self) -> Result<u8> {
        match self {
            Self::Check(args) => args.run(),
            Self::Fuzz(args) => args.run(),
            Self::Report(args) => args.run(),
            Self::Mark(args) => args.run(),
            Self::Merge(args) => args.run(),
            Self::Worker { .. } => crate::campaign::worker::serve().map(|()| 0),
            Self::Reduce(args) => args.run(),
            Self::Gen(args) => args.run(),
            Self::Trace(args) => args.run(),
            Self::Match(args) => args.run(),
            Self::Selftest(args) => args.run(),
            Self::Regress(args) => args.run(),
            Self::Compilers(args) => args.run(),
            Self::Completions(args) => args.run(),
            Self::Man(args) => args.run(),
        }
    }
}
