//! The causes that a hit is tested against, and finding a new one.

use crate::campaign::worker::sampler::Sampler;
use crate::cause::{Bug, Catalogue, Form, is_grouped_by_cause, mechanism};
use crate::reduce::{Budget, Goal, Specimen, culprit};
use crate::source::without_environments;
use cmmfuzz_corpus::{Cause, Sample};
use cmmfuzz_model::Finding;
use std::time::Duration;

#[derive(Clone)]
pub enum Suspect {
    Known(&'static Bug, &'static Form),
    /// One that this campaign has diagnosed.
    Found(Cause),
}

/// What a hit must do to belong to a cause, besides fitting it.
pub enum Test {
    Nothing,
    VanishWith(Vec<String>),
    VanishAgainstOwnReference,
    /// For a fault that no pass makes. One that an optional pass makes is gone with these flags.
    SurviveWith(Vec<String>),
}

/// With no pass to tell them apart, faults of one mechanism are one only if they have one shape too.
fn mechanism_without_pass(finding: &Finding) -> Option<String> {
    let mechanism = mechanism(finding)?;
    Some(if mechanism.ends_with(&finding.shape) { mechanism } else { format!("{mechanism}: {}", finding.shape) })
}

fn new_cause(sampler: &Sampler, mechanism: &str, culprit: &str, cure: Vec<String>) -> Cause {
    let compiler = &sampler.subject;
    Cause::new(&compiler.info.family, compiler.target().name(), mechanism, culprit, cure)
}

/// It has the cure of the bug's first form, whichever `finding` has.
fn known_cause(sampler: &Sampler, catalogue: &mut Catalogue, bug: &'static Bug, finding: &Finding) -> Cause {
    let (mechanism, cure) = (
        mechanism(finding).unwrap_or_default(),
        catalogue.cure(&bug.forms[0], sampler.named_reference()).unwrap_or_default(),
    );
    new_cause(sampler, &mechanism, bug.culprit, cure).known_as(bug.name, bug.summary, bug.link)
}

impl Suspect {
    pub fn fits(&self, finding: &Finding) -> bool {
        match self {
            Self::Known(_, form) => form.fits(finding),
            Self::Found(cause) if cause.culprit.is_empty() => {
                mechanism_without_pass(finding).as_ref() == Some(&cause.mechanism)
            }
            Self::Found(cause) => mechanism(finding).as_ref() == Some(&cause.mechanism),
        }
    }

    /// `None` if the compiler does not have the bug, or has no flag that turns the culprit off.
    pub fn test(&self, sampler: &Sampler, catalogue: &mut Catalogue) -> Option<Test> {
        match self {
            Self::Known(bug, form) => catalogue.cure(form, sampler.named_reference()).map(|cure| match &cure[..] {
                _ if bug.is_in_front_end() => Test::VanishAgainstOwnReference,
                [] => Test::Nothing,
                _ => Test::VanishWith(cure),
            }),
            Self::Found(cause) if cause.culprit.is_empty() => {
                Some(Test::SurviveWith(culprit::without_optional_passes(&sampler.subject)))
            }
            Self::Found(cause) if cause.cure.is_empty() => None,
            Self::Found(cause) => Some(Test::VanishWith(cause.cure.clone())),
        }
    }

    /// The cause of `finding`, which has passed the test.
    pub fn cause(&self, finding: &Finding, sampler: &Sampler, catalogue: &mut Catalogue) -> Cause {
        match self {
            Self::Known(bug, _) => known_cause(sampler, catalogue, bug, finding),
            Self::Found(cause) => cause.clone(),
        }
    }
}

/// Searches for the pass that makes a confirmed fault, which takes dozens of builds. `None` if it goes by its shape.
pub fn diagnose(sample: &Sample, sampler: &Sampler, catalogue: &mut Catalogue, time: Duration) -> Option<Cause> {
    let finding = &sample.finding;
    let mechanism = mechanism(finding).filter(|_| is_grouped_by_cause(finding))?;
    let goal = Goal {
        compiler: sampler.subject.for_entries(std::slice::from_ref(&finding.entry)),
        named_reference: sampler.named_reference().cloned(),
        language: sampler.language,
        finding: finding.clone(),
        options: sampler.options.clone(),
    };
    let specimen = Specimen { text: without_environments(&sample.source), finding: finding.clone() };
    let diagnosis = culprit::find(&goal, &specimen, &Budget::new(time, 1, true)).ok();
    let Some((pass, cure)) = diagnosis.as_ref().and_then(|it| Some((it.pass()?, it.cure.clone()))) else {
        return Some(new_cause(sampler, &mechanism_without_pass(finding)?, "", Vec::new()));
    };
    log::debug!("{}: {pass}, cured by {cure:?}", finding.shape);
    // The test of a known bug may have had no answer among other functions.
    for (bug, form) in Catalogue::forms(&sampler.subject) {
        if !cure.is_empty()
            && form.fits(finding)
            && catalogue.cure(form, sampler.named_reference()).is_some_and(|known| known.starts_with(&cure))
        {
            return Some(known_cause(sampler, catalogue, bug, finding));
        }
    }
    Some(new_cause(sampler, &mechanism, pass, cure))
}
