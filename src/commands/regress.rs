use super::options::Checking;
use super::{exit_status, output};
use crate::check::Options;
use crate::compiler::{Compiler, CompilerLimits, installed_for_all_targets};
use crate::regress::{Run, cases};
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use cmmfuzz_model::Verdict;
use cmmfuzz_reports::{Baseline, matrix_html, matrix_json, matrix_junit, matrix_markdown, matrix_text};
use std::collections::HashSet;
use std::path::{Path, PathBuf};

const LARGEST_BASELINE: u64 = 1 << 30;
/// Derivations are most of a page's size, so a page with more cells than this shows only the faults' traces.
const MOST_CELLS_EXPLAINED: usize = 1000;

/// Check many programs with many compiler versions. This runs the programs' code
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cmmfuzz regress --out matrix.html
  cmmfuzz regress tests/ campaign/ --cc gcc-12 --cc clang-19 --baseline old.json

Exit status: 1 if a failure is neither marked known nor in the baseline, else 125 if nothing got a verdict, else 0.")]
pub struct Args {
    /// Files, folders, campaigns and findings [default: the built-in programs with known faults]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Take the paths for the files of one program; a row of expected.tsv names further files in its third column
    #[arg(long, requires = "paths")]
    together: bool,
    /// A compiler and its flags, which a case's own flags follow; may be repeated [default: every version on PATH, for every target]
    #[arg(long, value_name = "CMD")]
    cc: Vec<String>,
    /// The reference compiler, for cases that name none [default: the same command at -O0]
    #[arg(long, value_name = "CMD")]
    reference: Option<String>,
    /// A function to check, for cases that name none; may be repeated
    #[arg(long, value_name = "NAME")]
    entry: Vec<String>,
    /// Compare with an earlier JSON report, and fail only on what is new
    #[arg(long, value_name = "OLD.json")]
    baseline: Option<PathBuf>,
    /// The format of the report [default: what --out's extension implies, else text]
    #[arg(long, value_name = "F")]
    format: Option<Format>,
    /// Write the report to this file
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    /// Run this many checks at once [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    #[command(flatten)]
    checking: Checking,
    #[command(flatten)]
    limits: CompilerLimits,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    #[value(aliases = ["terminal", "txt"])]
    Text,
    Json,
    #[value(alias = "md")]
    Markdown,
    Html,
    #[value(alias = "xml")]
    Junit,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let baseline = self.baseline.as_deref().map(read_baseline).transpose()?;
        self.out.as_deref().map(require_place).transpose()?;
        let implied = || Format::from_str(self.out.as_ref()?.extension()?.to_str()?, true).ok();
        let format = self.format.or_else(implied).unwrap_or(Format::Text);
        let unpacked = crate::scratch::folder()?;
        let cases = match &self.paths[..] {
            [] => cases::known(unpacked.path()),
            files if self.together => cases::together(files),
            paths => cases::under(paths),
        }?;
        let (compilers, has_cases) = (self.compilers()?, !cases.is_empty());
        self.reference.as_deref().map(|command| Compiler::whole(command, &self.limits)).transpose()?;

        let explain = format == Format::Html && cases.len() * compilers.len() <= MOST_CELLS_EXPLAINED;
        let run = Run {
            compilers: &compilers,
            reference: self.reference.as_deref(),
            entries: &self.entry,
            options: Options { explain, ..self.checking.options() },
            limits: &self.limits,
            jobs: super::options::jobs_or_cores(self.jobs),
        };
        let mut matrix = run.matrix(cases);
        if let Some(baseline) = &baseline {
            matrix.compare_with(baseline);
        }

        let report = match format {
            Format::Text => matrix_text(&matrix, self.out.is_none() && output::wants_colour()),
            Format::Json => matrix_json(&matrix),
            Format::Markdown => matrix_markdown(&matrix),
            Format::Html => matrix_html(&matrix),
            Format::Junit => matrix_junit(&matrix),
        };
        let delivered = output::deliver(&report, self.out.as_deref());
        // A log should say why a job failed, and a file that cannot be written should not cost the whole run.
        if self.out.as_deref().is_some_and(|path| path.is_file() || delivered.is_err()) {
            output::print(&matrix_text(&matrix, output::wants_colour()))?;
        }
        delivered?;
        Ok(exit_status(if matrix.has_new_failure() {
            Verdict::Fail
        } else if has_cases && matrix.is_undecided() {
            Verdict::Inconclusive
        } else {
            Verdict::Pass
        }))
    }

    fn compilers(&self) -> Result<Vec<Compiler>> {
        let mut compilers: Vec<_> = if self.cc.is_empty() {
            installed_for_all_targets(&self.limits).into_iter().map(|found| found.compiler).collect()
        } else {
            self.cc.iter().map(|command| Compiler::whole(command, &self.limits)).collect::<Result<_>>()?
        };
        ensure!(!compilers.is_empty(), "there is no gcc or clang on PATH; install one, or name a compiler with --cc");
        if !self.cc.is_empty() {
            compilers.iter().try_for_each(Compiler::require_supported_target)?;
            compilers.iter().try_for_each(Compiler::require_cross_tools)?;
        }
        let mut seen = HashSet::new();
        compilers.retain(|compiler| seen.insert(compiler.info.command.clone()));
        Ok(compilers)
    }
}

fn read_baseline(path: &Path) -> Result<Baseline> {
    let (bytes, _) = crate::source::read_text(path, LARGEST_BASELINE)?;
    Baseline::parse(&String::from_utf8_lossy(&bytes)).with_context(|| path.display().to_string())
}

/// Catches a mistyped path before the run rather than after it.
fn require_place(file: &Path) -> Result<()> {
    ensure!(!file.is_dir(), "cannot write {}: it is a folder, and --out takes a file", file.display());
    let has_folder = std::path::absolute(file)?.parent().is_some_and(Path::is_dir);
    ensure!(has_folder, "cannot write {}: its folder does not exist", file.display());
    Ok(())
}
