//! Gives each hit of one command its cause.
//!
//! The functions that were hit go into one file, so that a build tries a cure on all of them. The file is first built as
//! it is, since a fault that vanished in new company would pass for cured by anything. Then each cause that is known, from
//! the catalogue or from the campaign so far, takes the hits that fit it and pass its test. Only what is left is
//! diagnosed, and each new cause is tried on the rest.
//!
//! A hit is filed under the plainest command that shows it: without the batch's extra flags if it can be, and against the
//! compiler's own reference.

mod case;
mod suspects;

use super::sampler::Sampler;
use crate::campaign::Plan;
use crate::campaign::protocol::{Knowledge, Outcome, Sighting};
use crate::campaign::target::Target;
use crate::cause::{Bench, Catalogue, is_grouped_by_cause};
use crate::compiler::Compiler;
use crate::source::Source;
use anyhow::Result;
use case::Case;
use cmmfuzz_corpus::{Cause, Sample, Untriaged, finding_id};
use cmmfuzz_generator::{Language, Program, numbered_source};
use cmmfuzz_model::{Finding, Kind, Verdict};
use std::collections::{BTreeMap, BTreeSet};
use suspects::{Suspect, Test, diagnose};

/// Under this name the log has every hit with its finding, for `bench/causes.py` to audit.
const HITS: &str = "hits";

fn as_json(sample: &Sample) -> String {
    serde_json::to_string(sample).unwrap_or_default()
}

/// Whether it is a fault even if only a borrowed reference shows it. C leaves it to each family which instructions make up an
/// operation, and which accesses a volatile aggregate gets. And gcc drops `x = x` at `-O0` too, so clang's is no invented store.
fn counts_across_families(finding: &Finding) -> bool {
    match finding.kind {
        Kind::WrongValue | Kind::TornAtomic => true,
        Kind::InventedStore => !finding.shape.contains("a store of its own"),
        _ => false,
    }
}

pub struct Triage<'a> {
    plan: &'a Plan,
    target: &'a Target,
    /// The target's, in the campaign.
    number: usize,
    /// The command and the reference that are being tried.
    sampler: Sampler,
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
    /// `base` is the hits' command without its extras.
    pub fn new(
        plan: &'a Plan,
        (number, target): (usize, &'a Target),
        base: &Compiler,
        catalogue: &'a mut Catalogue,
        Knowledge { causes, settled, .. }: Knowledge,
    ) -> Self {
        let known = Catalogue::forms(base).map(|(bug, form)| Suspect::Known(bug, form));
        let found = causes.into_iter().filter(|cause| cause.target == base.target().name());
        let suspects = known.chain(found.map(Suspect::Found)).collect();
        let sampler = Sampler::new(plan, base, target.named_reference.as_ref());
        Self { plan, target, number, sampler, catalogue, suspects, settled, outcome: Outcome::default() }
    }

    pub fn run(mut self, files: &[Untriaged]) -> Result<Outcome> {
        let base = self.sampler.subject.info.command.clone();
        let mut cases = Vec::from_iter(files.iter().flat_map(|file| file.hits.iter().map(|hit| Case::new(hit, file))));
        let others = BTreeSet::from_iter(files.iter().map(|file| &file.command).filter(|command| **command != base));
        for is_borrowed in [false, true] {
            for command in std::iter::once(&base).chain(others.iter().copied()) {
                let is_due = |case: &mut Case| {
                    let is_pooled = case.program().is_some() && is_grouped_by_cause(case.finding);
                    let may_count = case.seen_with.1 && counts_across_families(case.finding);
                    is_pooled && (*command == base || command == case.seen_with.0) && (may_count || !is_borrowed)
                };
                let due = Vec::from_iter(cases.extract_if(.., is_due));
                if !due.is_empty() && self.turn_to(command, is_borrowed) {
                    cases.extend(self.sort_pooled(due)?);
                } else {
                    cases.extend(due);
                }
            }
        }
        // A warning that needs both the rest of its file and another family's reference is not worth a build of that file.
        cases.retain(|case| !case.seen_with.1 || case.finding.verdict == Verdict::Fail);
        while let Some((file, seen_with)) = cases.first().map(|case| (case.file, case.seen_with)) {
            let together = cases.extract_if(.., |case| (case.file, case.seen_with) == (file, seen_with)).collect();
            self.turn_to(seen_with.0, false);
            self.sort_in_place(file, together)?;
        }
        Ok(self.outcome)
    }

    /// Says whether the target has that command and reference.
    fn turn_to(&mut self, command: &str, is_borrowed: bool) -> bool {
        let reference = if is_borrowed { &self.target.borrowed_reference } else { &self.target.named_reference };
        let Some(subject) = self.target.with_command(command).filter(|_| reference.is_some() || !is_borrowed) else {
            return false;
        };
        self.sampler = Sampler::new(self.plan, &subject, reference.as_ref());
        true
    }

    /// Files the generated functions whose faults show in a file of just these, and gives the others back.
    fn sort_pooled<'c>(&mut self, mut cases: Vec<Case<'c>>) -> Result<Vec<Case<'c>>> {
        for at in 0..cases.len() {
            let place = cases[..at].iter().find(|earlier| earlier.is_beside(&cases[at])).and_then(|it| it.pooled_as);
            cases[at].pooled_as = place.or(Some(at + 1));
        }
        let mut unseen = self.sort(&pool(&cases, self.sampler.language)?, cases)?;
        unseen.iter_mut().for_each(|case| case.pooled_as = None);
        Ok(unseen)
    }

    /// Files cases in the file that they came from.
    fn sort_in_place(&mut self, file: &str, mut cases: Vec<Case>) -> Result<()> {
        for case in Vec::from_iter(cases.extract_if(.., |case| !is_grouped_by_cause(case.finding))) {
            self.file(&case, None)?;
        }
        if cases.is_empty() {
            return Ok(());
        }
        for case in self.sort(&Source::from_text("a file with hits", file, self.sampler.language)?, cases)? {
            if case.seen_with.1 {
                log::debug!("the families only differ in: {}", case.finding.shape);
            } else {
                self.file_unexplained(&case)?;
            }
        }
        Ok(())
    }

    /// Finds the cause of a stored sample, if its compiler still shows the fault.
    pub fn identify(mut self, sample: &Sample) -> Result<Outcome> {
        self.turn_to(&sample.compiler.command, sample.reference.is_some() && self.target.named_reference.is_none());
        let source = Source::from_text("a sample", &sample.source, self.sampler.language)?;
        let mut site = Site::new(&source, &self.sampler);
        let [mut left, _] = site.split(vec![Case::of_sample(sample)], &[], true)?;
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
        let mut fitting = Vec::from_iter(left.extract_if(.., |case| suspect.fits(case.finding)));
        let [mut taken, others] = match test {
            Test::Nothing => [fitting, Vec::new()],
            Test::VanishWith(flags) => {
                let beside = Vec::from_iter(left.extract_if(.., |case| fitting.iter().any(|it| it.is_beside(case))));
                fitting.extend(beside);
                site.split(fitting, &flags, false)?
            }
            Test::VanishAgainstOwnReference => Site::new(
                site.source,
                &Sampler::new(self.plan, &self.sampler.subject, None),
            )
            .split(fitting, &[], false)?,
            Test::SurviveWith(flags) => site.split(fitting, &flags, true)?,
        };
        left.extend(others);
        // Another fault of the function that goes with the same cure is a consequence, and no hit of its own.
        let unfit = Vec::from_iter(taken.extract_if(.., |case| !suspect.fits(case.finding)));
        left.extend(unfit.into_iter().filter(|case| !taken.iter().any(|it| it.is_beside(case))));
        Ok(taken)
    }

    fn id(&self, finding: &Finding, cause: Option<&Cause>) -> String {
        let family = &self.sampler.subject.info.family;
        cause.map_or_else(|| finding_id(finding, family), |cause| cause.finding_id(finding, family))
    }

    /// Counts a hit. It is confirmed first if its finding wants another sample.
    fn file(&mut self, case: &Case, cause: Option<Cause>) -> Result<()> {
        let sighting = (self.id(case.finding, cause.as_ref()), self.number);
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
        self.settled.insert((id, self.number));
        self.outcome.samples.push((sample, cause));
    }

    fn count_unconfirmed(&mut self, case: &Case) {
        if case.finding.verdict == Verdict::Fail {
            let cause = format!("a failure did not come back when checked: {}", case.finding.kind);
            *self.outcome.counters.inconclusive.entry(cause).or_default() += 1;
        }
    }
}
