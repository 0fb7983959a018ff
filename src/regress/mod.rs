//! Checks many cases with many compilers.
//!
//! | step | module |
//! |---|---|
//! | from paths to cases | [`cases`], [`table`] |
//! | whether a compiler and this machine can run a case as it is meant | [`support`] |
//! | saying how far the run is | [`progress`] |

pub mod cases;
mod progress;
mod support;
mod table;

use crate::check::{Options, check};
use crate::compiler::{Compiler, CompilerLimits};
use anyhow::{Context, Result};
use cases::Case;
use cmmfuzz_model::{CheckResult, Verdict};
use cmmfuzz_reports::{Cell, Matrix};
use cmmfuzz_tracer::Target;
use progress::Progress;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use support::Support;

pub struct Run<'a> {
    pub compilers: &'a [Compiler],
    /// What a case gets where it has nothing of its own.
    pub reference: Option<&'a str>,
    pub entries: &'a [String],
    pub options: Options,
    pub limits: &'a CompilerLimits,
    pub jobs: usize,
}

impl Run<'_> {
    pub fn matrix(&self, cases: Vec<Case>) -> Matrix {
        let width = self.compilers.len();
        let cells = vec![OnceLock::new(); cases.len() * width];
        let (next, support, progress) = (AtomicUsize::new(0), Support::new(self.limits), Progress::new(cells.len()));
        let work = || {
            for at in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&at| at < cells.len()) {
                let case = &cases[at / width];
                cells[at].get_or_init(|| self.cell(case, &self.compilers[at % width], &support));
                progress.finish_one(&case.name);
            }
        };
        std::thread::scope(|scope| (0..self.jobs.min(cells.len())).for_each(|_| _ = scope.spawn(work)));

        let mut cells = cells.into_iter().filter_map(OnceLock::into_inner);
        let row = |case: Case| cmmfuzz_reports::Case {
            flags: case.label(),
            name: case.name,
            path: case.source.name,
            source: case.source.text,
            is_known: case.is_known,
            cells: cells.by_ref().take(width).collect(),
        };
        let compilers = self.compilers.iter().map(|it| (it.info.clone(), it.target().name().into())).collect();
        Matrix::with_targets(compilers, cases.into_iter().map(row).collect())
    }

    fn cell(&self, case: &Case, column: &Compiler, support: &Support) -> Cell {
        // The case's flags come last, and so win.
        let mut compiler = column.with_flags(&case.flags);
        if let Some(target) = case.target() {
            let is_for = |column: &Compiler| column.target() == target;
            // A clang for the host stands in for columns that are missing.
            let stands_in =
                column.info.family == "clang" && column.target() == Target::HOST && !self.compilers.iter().any(is_for);
            if !is_for(column) && !stands_in {
                return Cell::ForOtherTarget(format!("the case is for {}", target.name()));
            }
            if column.info.family == "gcc" {
                compiler = compiler.without(|it| it.triple().is_some());
            }
        }
        self.check(case, &compiler.with_level(), support)
            .map_or_else(|error| Cell::NotRun(format!("{error:#}")), Cell::Checked)
    }

    /// An error is the reason why the case was not run.
    fn check(&self, case: &Case, compiler: &Compiler, support: &Support) -> Result<CheckResult> {
        support.require(compiler, crate::source::extension_for(case.source.language))?;
        let own = &case.arguments;
        let named = own.reference.as_deref().or(self.reference);
        let reference = compiler
            .reference(named, self.limits)
            .ok()
            .with_context(|| format!("the reference compiler `{}` cannot be run", named.unwrap_or_default()))?;
        let options = Options {
            model: own.model.unwrap_or(self.options.model),
            hardware: own.hardware.or(self.options.hardware),
            environments: own.envs.map_or(self.options.environments, |envs| envs as usize),
            seed: own.seed.unwrap_or(self.options.seed),
            replay: Vec::from_iter(case.environment.clone()),
            ..self.options.clone()
        };
        let entries = if own.entry.is_empty() { self.entries } else { &own.entry };
        let result = check(&case.source, compiler, &reference, entries, &options)?.result;
        let mut causes = result.entries.iter().filter_map(|entry| entry.cause.as_ref());
        match causes.find(|cause| cause.contains("this processor lacks")) {
            Some(cause) if result.verdict == Verdict::Inconclusive => anyhow::bail!("{cause}"),
            _ => Ok(result),
        }
    }
}
