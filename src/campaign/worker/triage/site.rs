//! The file in which hits are tried.

use super::case::Case;
use crate::campaign::worker::sampler::Sampler;
use crate::cause::{Bench, Symptom};
use crate::compiler::Compiler;
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_generator::{Language, Program, numbered_source};
use cmmfuzz_model::Verdict;
use std::collections::BTreeMap;

/// A file, and its reference if that could be built.
pub struct Site<'a> {
    pub source: &'a Source,
    bench: Option<Bench<'a>>,
}

impl<'a> Site<'a> {
    pub fn new(source: &'a Source, sampler: &Sampler) -> Self {
        Self::against(source, &sampler.reference, sampler)
    }

    pub fn against(source: &'a Source, reference: &Compiler, sampler: &Sampler) -> Self {
        Self { source, bench: Bench::new(source, &sampler.subject, reference, &sampler.options).ok() }
    }

    /// Makes `command` the one that is tried.
    pub fn turn_to(&mut self, command: &Compiler) {
        self.bench.iter_mut().for_each(|bench| bench.turn_to(command));
    }

    /// A file of just these cases' functions, if the site is a pool.
    pub fn part_with(&self, cases: &[Case]) -> Result<Option<Source>> {
        cases.iter().any(|case| case.pooled_as.is_some()).then(|| pool(cases, self.source.language)).transpose()
    }

    /// Splits off the cases of which a build with `flags` says for certain that their fault is there, or that it is not.
    pub fn split<'c>(&mut self, cases: Vec<Case<'c>>, flags: &[String], is_there: bool) -> Result<[Vec<Case<'c>>; 2]> {
        let part = self.part_with(&cases)?;
        let Some(bench) = self.bench.as_mut().filter(|_| !cases.is_empty()) else { return Ok([Vec::new(), cases]) };
        let symptoms = Vec::from_iter(cases.iter().map(|case| {
            // A failure that has become a warning is neither there nor gone.
            let least_verdict = if is_there { case.finding.verdict } else { Verdict::Warn };
            Symptom { least_verdict, ..case.symptom() }
        }));
        let answers = bench.shows(flags, part.as_ref().unwrap_or(self.source), &Vec::from_iter(&symptoms));
        let mut sorted = [Vec::new(), Vec::new()];
        for (case, answer) in cases.into_iter().zip(answers) {
            sorted[usize::from(answer != Some(is_there))].push(case);
        }
        Ok(sorted)
    }
}

/// One file with the functions of these cases.
pub fn pool(cases: &[Case], language: Language) -> Result<Source> {
    let programs: BTreeMap<usize, &Program> = cases.iter().filter_map(|it| it.pooled_as.zip(it.program())).collect();
    Source::generated("a file of hits", &numbered_source(programs), language)
}
