//! Gives each hit of one command its cause.
//!
//! The functions that were hit go into one file, so that a build tries a cure on all of them. The file is first built as
//! it is, since a fault that vanished in new company would pass for cured by anything. Then each cause that is known, from
//! the catalogue or from the campaign so far, takes the hits that fit it and pass its test. Only what is left is
//! diagnosed, and each new cause is tried on the rest.

mod case;
mod suspects;

use super::sampler::Sampler;
use crate::campaign::protocol::{Outcome, Sighting};
use crate::cause::{Bench, Catalogue, mechanism};
use crate::source::Source;
use anyhow::Result;
use case::Case;
use cmmfuzz_corpus::{Cause, Sample, Untriaged, finding_id};
use cmmfuzz_generator::{Language, Program, numbered_source};
use cmmfuzz_model::{Finding, Verdict};
use std::collections::{BTreeMap, BTreeSet};
use suspects::{Suspect, Test, diagnose};

/// Under this name the log has every hit with its finding, for `bench/causes.py` to audit.
const HITS: &str = "hits";

fn as_json(sample: &Sample) -> String {
    serde_json::to_string(sample).unwrap_or_default()
}

pub struct Triage<'a> {
    sampler: Sampler,
    target: usize,
    catalogue: &'a mut Catalogue,
    /// In the order in which they are tried.
    suspects: Vec<Suspect>,
    settled: BTreeSet<Sighting>,
    outcome: Outcome,
}

/// A file, and its reference if that could be built.
struct Site<'a> {
    source: &'a Source,
    bench: Option<Bench<'a>>,
}

impl<'a> Site<'a> {
    fn new(source: &'a Source, sampler: &Sampler) -> Self {
        Self { source, bench: Bench::new(source, &sampler.subject, &sampler.reference, &sampler.options).ok() }
    }

    /// Splits off the cases of which a build with `flags` says for certain that their fault is there, or that it is not.
    fn split<'c>(&mut self, cases: Vec<Case<'c>>, flags: &[String], is_there: bool) -> Result<[Vec<Case<'c>>; 2]> {
        let Some(bench) = self.bench.as_mut().filter(|_| !cases.is_empty()) else { return Ok([Vec::new(), cases]) };
        let part = if cases[0].pooled_as.is_some() { &pool(&cases, self.source.language)? } else { self.source };
        let symptoms = Vec::from_iter(cases.iter().map(Case::symptom));
        let answers = bench.shows(flags, part, &Vec::from_iter(&symptoms));
        let mut sorted = [Vec::new(), Vec::new()];
        for (case, answer) in cases.into_iter().zip(answers) {
            sorted[usize::from(answer != Some(is_there))].push(case);
        }
        Ok(sorted)
    }
}

/// One file with the functions of these cases.
fn pool(cases: &[Case], language: Language) -> Result<Source> {
    let programs: BTreeMap<usize, &Program> = cases.iter().filter_map(|it| it.pooled_as.zip(it.program())).collect();
    Source::generated("a file of hits", &numbered_source(programs), language)
}

impl<'a> Triage<'a> {
    /// `causes` are those that the campaign has diagnosed in compilers of this family.
    pub fn new(
        sampler: Sampler,
        target: usize,
        catalogue: &'a mut Catalogue,
        causes: Vec<Cause>,
        settled: BTreeSet<Sighting>,
    ) -> Self {
        let known = Catalogue::forms(&sampler.subject).map(|(bug, form)| Suspect::Known(bug, form));
        let found = causes.into_iter().filter(|cause| cause.target == sampler.subject.target().name());
        let suspects = known.chain(found.map(Suspect::Found)).collect();
        Self { sampler, target, catalogue, suspects, settled, outcome: Outcome::default() }
    }

    pub fn run(mut self, files: &[Untriaged]) -> Result<Outcome> {
        let (mut pooled, mut apart) = (Vec::<Case>::new(), Vec::new());
        for mut case in files.iter().flat_map(|file| file.hits.iter().map(|hit| Case::new(hit, &file.source))) {
            if mechanism(case.finding).is_none() {
                self.file(&case, None)?;
            } else if case.program().is_some() {
                // The hits of one function are neighbours, and share its place.
                let last = pooled.last().map(|last| (last.pooled_as.unwrap_or(0), last.program() == case.program()));
                case.pooled_as = Some(last.map_or(1, |(index, is_same)| index + usize::from(!is_same)));
                pooled.push(case);
            } else {
                apart.push(case);
            }
        }
        if !pooled.is_empty() {
            apart.extend(self.sort(&pool(&pooled, self.sampler.language)?, pooled)?);
        }
        apart.iter_mut().for_each(|case| case.pooled_as = None);
        while let Some(file) = apart.first().map(|case| case.file) {
            let cases = apart.extract_if(.., |case| case.file == file).collect();
            for case in self.sort(&Source::from_text("a file with hits", file, self.sampler.language)?, cases)? {
                self.file_unexplained(&case)?;
            }
        }
        Ok(self.outcome)
    }

    /// Finds the cause of a stored sample, if its compiler still shows the fault.
    pub fn identify(mut self, sample: &Sample) -> Result<Outcome> {
        let source = Source::from_text("a sample", &sample.source, self.sampler.language)?;
        let mut site = Site::new(&source, &self.sampler);
        let [mut left, _] = site.split(vec![Case::in_file(&sample.finding, &sample.source)], &[], true)?;
        for suspect in self.suspects.clone() {
            if !self.take(&suspect, &mut site, &mut left)?.is_empty() {
                self.outcome.identified = Some(suspect.cause(&sample.finding, &self.sampler, self.catalogue));
            }
        }
        if !left.is_empty() {
            self.outcome.identified = diagnose(sample, &self.sampler, self.catalogue);
        }
        Ok(self.outcome)
    }

    /// Files the cases whose faults `source` shows, and gives the others back.
    fn sort<'c>(&mut self, source: &Source, cases: Vec<Case<'c>>) -> Result<Vec<Case<'c>>> {
        let mut site = Site::new(source, &self.sampler);
        let [mut left, unseen] = site.split(cases, &[], true)?;
        let mut tried = 0;
        loop {
            while let Some(suspect) = self.suspects.get(tried).cloned() {
                tried += 1;
                for case in self.take(&suspect, &mut site, &mut left)? {
                    let cause = suspect.cause(case.finding, &self.sampler, self.catalogue);
                    self.file(&case, Some(cause))?;
                }
            }
            // A short function has fewer passes that only prepare the ground.
            let length = |at: &usize| left[*at].program().map(|program| program.source().len());
            let Some(shortest) = (0..left.len()).min_by_key(length) else { return Ok(unseen) };
            self.file_unexplained(&left.remove(shortest))?;
        }
    }

    /// Takes the cases that belong to `suspect` out of `left`.
    fn take<'c>(&mut self, suspect: &Suspect, site: &mut Site, left: &mut Vec<Case<'c>>) -> Result<Vec<Case<'c>>> {
        if !left.iter().any(|case| suspect.fits(case.finding)) {
            return Ok(Vec::new());
        }
        let Some(test) = suspect.test(&self.sampler, self.catalogue) else { return Ok(Vec::new()) };
        let fitting = left.extract_if(.., |case| suspect.fits(case.finding)).collect();
        let [taken, others] = match test {
            Test::Nothing => [fitting, Vec::new()],
            Test::VanishWith(flags) => site.split(fitting, &flags, false)?,
            Test::SurviveWith(flags) => site.split(fitting, &flags, true)?,
        };
        left.extend(others);
        Ok(taken)
    }

    fn id(&self, finding: &Finding, cause: Option<&Cause>) -> String {
        let family = &self.sampler.subject.info.family;
        cause.map_or_else(|| finding_id(finding, family), |cause| cause.finding_id(finding, family))
    }

    /// Counts a hit. It is confirmed first if its finding wants another sample.
    fn file(&mut self, case: &Case, cause: Option<Cause>) -> Result<()> {
        let sighting = (self.id(case.finding, cause.as_ref()), self.target);
        if self.settled.contains(&sighting) {
            log::trace!(target: HITS, "{} {}", sighting.0, as_json(&case.unconfirmed(&self.sampler)?));
            self.outcome.repeats.push((sighting.0, self.sampler.subject.info.command.clone()));
            return Ok(());
        }
        match case.confirm(&self.sampler)? {
            Some((sample, true)) => self.keep(sample, cause),
            Some((another, false)) => self.keep_diagnosed(another),
            None => self.count_unconfirmed(case),
        }
        Ok(())
    }

    fn file_unexplained(&mut self, case: &Case) -> Result<()> {
        match case.confirm(&self.sampler)? {
            Some((sample, _)) => self.keep_diagnosed(sample),
            None => self.count_unconfirmed(case),
        }
        Ok(())
    }

    fn keep_diagnosed(&mut self, sample: Sample) {
        let cause = diagnose(&sample, &self.sampler, self.catalogue);
        if let Some(cause) = cause.as_ref().filter(|cause| cause.known_bug.is_none())
            && !self.suspects.iter().any(|suspect| matches!(suspect, Suspect::Found(other) if other == cause))
        {
            self.suspects.push(Suspect::Found(cause.clone()));
        }
        self.keep(sample, cause);
    }

    fn keep(&mut self, sample: Sample, cause: Option<Cause>) {
        let id = self.id(&sample.finding, cause.as_ref());
        log::trace!(target: HITS, "{id} {}", as_json(&sample));
        self.settled.insert((id, self.target));
        self.outcome.samples.push((sample, cause));
    }

    fn count_unconfirmed(&mut self, case: &Case) {
        if case.finding.verdict == Verdict::Fail {
            let cause = format!("a failure did not come back when checked: {}", case.finding.kind);
            *self.outcome.counters.inconclusive.entry(cause).or_default() += 1;
        }
    }
}
