//! Gives each hit of one target its cause.
//!
//! The functions that were hit go into one file, so that a build tries a cure on all of them. The file is first built as
//! it is, since a fault that vanished in new company would pass for cured by anything. Then each cause that is known, from
//! the catalogue or from the campaign so far, takes the hits that fit it and pass its test. Only what is left is
//! diagnosed, and each new cause is tried on the rest.
//!
//! A hit is filed under the plainest command that shows it: without any drawn flag if it can be, and against the
//! compiler's own reference.

mod case;
mod site;
mod suspects;

use super::sampler::Sampler;
use crate::campaign::protocol::{Knowledge, Outcome, Sighting};
use crate::campaign::target::Target;
use crate::campaign::{Plan, tuning};
use crate::cause::{Catalogue, is_grouped_by_cause};
use crate::source::Source;
use anyhow::Result;
use case::{Case, Stage};
use cmmfuzz_corpus::{Cause, Sample, Untriaged, finding_id};
use cmmfuzz_model::{Finding, Verdict};
use site::{Site, pool};
use std::collections::BTreeSet;
use suspects::{Suspect, Test, diagnose};

/// Under this name the log has every hit with its finding, for `bench/causes.py` to audit.
const HITS: &str = "hits";

fn as_json(sample: &Sample) -> String {
    serde_json::to_string(sample).unwrap_or_default()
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

impl<'a> Triage<'a> {
    pub fn new(
        plan: &'a Plan,
        (number, target): (usize, &'a Target),
        catalogue: &'a mut Catalogue,
        Knowledge { causes, settled }: Knowledge,
    ) -> Self {
        let found = causes.into_iter().filter(|cause| cause.target == target.compiler.target().name());
        let sampler = Sampler::new(plan, target.plainest(), target.named_reference.as_ref());
        let suspects = found.map(Suspect::Found).collect();
        Self { plan, target, number, sampler, catalogue, suspects, settled, outcome: Outcome::default() }
    }

    pub fn run(mut self, files: &[Untriaged]) -> Result<Outcome> {
        let mut cases = Vec::from_iter(files.iter().flat_map(|file| file.hits.iter().map(|hit| Case::new(hit, file))));
        let pooled =
            cases.extract_if(.., |case| case.program().is_some() && is_grouped_by_cause(case.finding)).collect();
        cases.extend(self.sort_pooled(pooled)?);
        // A warning against another family's reference that the pool has not settled is not worth a build of its whole file.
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
        self.suspects.retain(|suspect| matches!(suspect, Suspect::Found(_)));
        self.suspects.splice(..0, Catalogue::forms(&subject).map(|(bug, form)| Suspect::Known(bug, form)));
        true
    }

    /// Files the generated functions whose faults show in a file of just these, and gives the others back.
    fn sort_pooled<'c>(&mut self, mut cases: Vec<Case<'c>>) -> Result<Vec<Case<'c>>> {
        for at in 0..cases.len() {
            let (earlier, case) = (&cases[..at], &cases[at]);
            let place = earlier.iter().find(|it| it.is_beside(case)).and_then(|it| it.pooled_as);
            // A function keeps its names if it can, since what gcc makes of it may depend on their hashes.
            let is_free = |index: &usize| earlier.iter().all(|it| it.pooled_as != Some(*index));
            cases[at].pooled_as = place.or_else(|| case.index().into_iter().chain(0..).find(is_free));
        }
        let (source, target) = (pool(&cases, self.sampler.language)?, self.target);
        // By whether the reference is borrowed. Every command is tried against the same two.
        let mut sites = [None, None];
        let stages = [
            (Stage::Plainest, false),
            (Stage::Plainest, true),
            (Stage::Base, false),
            (Stage::Drawn, false),
            (Stage::Base, true),
            (Stage::Drawn, true),
        ];
        for (stage, is_borrowed) in stages {
            let command_of =
                |case: &Case| case.command_at(stage, target).filter(|_| !is_borrowed || case.may_count_if_borrowed());
            for command in BTreeSet::from_iter(cases.iter().filter_map(command_of)) {
                if !self.turn_to(&command, is_borrowed) {
                    continue;
                }
                let reference = self.sampler.named_reference().cloned().unwrap_or_else(|| target.own_reference());
                let site = sites[usize::from(is_borrowed)]
                    .get_or_insert_with(|| Site::against(&source, &reference, &self.sampler));
                site.turn_to(&self.sampler.subject);
                let due = cases.extract_if(.., |case| command_of(case).as_ref() == Some(&command)).collect();
                cases.extend(self.sort(site, due)?);
            }
        }
        cases.iter_mut().for_each(|case| case.pooled_as = None);
        Ok(cases)
    }

    /// Files cases in the file that they came from.
    fn sort_in_place(&mut self, file: &str, mut cases: Vec<Case>) -> Result<()> {
        for case in Vec::from_iter(cases.extract_if(.., |case| !is_grouped_by_cause(case.finding))) {
            self.file(&case, None)?;
        }
        if cases.is_empty() {
            return Ok(());
        }
        let source = Source::from_text("a file with hits", file, self.sampler.language)?;
        for case in self.sort(&mut Site::new(&source, &self.sampler), cases)? {
            if case.may_count_if_borrowed() {
                self.count_unconfirmed(&case);
            } else if case.seen_with.1 {
                log::debug!("the families only differ in: {}", case.finding.shape);
            } else {
                self.file_unexplained(&case)?;
            }
        }
        Ok(())
    }

    /// Finds the cause of a stored sample, if its compiler still shows the fault.
    pub fn identify(mut self, sample: &Sample) -> Result<Outcome> {
        let is_borrowed = sample.reference.is_some() && self.target.named_reference.is_none();
        if !self.turn_to(&sample.compiler.command, is_borrowed) {
            return Ok(self.outcome);
        }
        let source = Source::from_text("a sample", &sample.source, self.sampler.language)?;
        let mut site = Site::new(&source, &self.sampler);
        let [mut left, _] = site.split(vec![Case::of_sample(sample)], &[], true)?;
        for suspect in self.suspects.clone() {
            if !self.take(&suspect, &mut site, &mut left)?.is_empty() {
                self.outcome.identified = Some(suspect.cause(&sample.finding, &self.sampler, self.catalogue));
            }
        }
        if !left.is_empty() {
            self.outcome.identified = diagnose(sample, &self.sampler, self.catalogue, tuning::LONGEST_DIAGNOSIS);
        }
        Ok(self.outcome)
    }

    /// Files the cases whose faults show at `site`, and gives the others back.
    fn sort<'c>(&mut self, site: &mut Site, cases: Vec<Case<'c>>) -> Result<Vec<Case<'c>>> {
        let [mut left, unseen] = site.split(cases, &[], true)?;
        // A short function is quick to confirm, and has fewer passes that only prepare the ground.
        left.sort_by_cached_key(Case::length);
        let mut tried = 0;
        loop {
            while let Some(suspect) = self.suspects.get(tried).cloned() {
                tried += 1;
                for case in self.take(&suspect, site, &mut left)? {
                    let cause = suspect.cause(case.finding, &self.sampler, self.catalogue);
                    self.file(&case, Some(cause))?;
                }
            }
            let Some(shortest) = (0..left.len()).min_by_key(|&at| left[at].length()) else { return Ok(unseen) };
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
            Test::VanishAgainstOwnReference => {
                let part = site.part_with(&fitting)?;
                Site::new(part.as_ref().unwrap_or(site.source), &Sampler::new(self.plan, &self.sampler.subject, None))
                    .split(fitting, &[], false)?
            }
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
            Some((another, false)) => self.keep_diagnosed(case, another),
            None => self.count_unconfirmed(case),
        }
        Ok(())
    }

    fn file_unexplained(&mut self, case: &Case) -> Result<()> {
        match case.confirm(&self.sampler)? {
            Some((sample, _)) => self.keep_diagnosed(case, sample),
            None => self.count_unconfirmed(case),
        }
        Ok(())
    }

    fn keep_diagnosed(&mut self, case: &Case, sample: Sample) {
        let cause = diagnose(&sample, &self.sampler, self.catalogue, case.time_to_diagnose(&sample));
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
