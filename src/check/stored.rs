//! The verdict on two stored traces. There is nothing to run, so every question gets the answer that traces imply.

use super::decide::{
    Blame, Decision, Difference, Evidence, Experiment, Facts, Obstacle, Repeat, Stability, Tally, decide,
};
use super::describe::{self, Scene};
use super::examine::Examination;
use super::memory;
use cmmfuzz_matcher::{Rules, derive};
use cmmfuzz_model::{EntryResult, EntryScope, Layout, Trace, Verdict};

const FINDINGS_SHOWN: usize = 4;

pub fn examine_traces(
    layout: &Layout,
    [reference, optimised]: &[Trace; 2],
    rules: Rules,
    explains: bool,
) -> Examination {
    let derivation = derive(layout, reference, optimised, rules);
    let outcome = &derivation.outcome;
    let scene =
        Scene { layout, reference, optimised, derivation: Some(&derivation), model: rules.model, program: None };
    let broken = outcome.violations.iter().copied().map(Difference::Broken);
    let extra = outcome.unless_speculated.iter().copied().map(Difference::ExtraLoad);
    let (mut tally, mut findings) = (Tally::default(), Vec::new());
    (tally.judged, tally.shares_something) = (1, true);
    for difference in broken.chain(extra).chain(outcome.doubts.iter().copied().map(Difference::Assumed)) {
        let is_never_read = difference.violation().is_some_and(|it| memory::is_never_read(reference, it));
        let facts = Facts { gave_up: outcome.gave_up, is_never_read, may_be_loaded_plainly: true, ..Facts::default() };
        let evidence = Evidence {
            experiment: Some(Experiment::Impossible),
            stability: Some(Stability::Steady),
            freedoms: Some(Vec::new()),
            is_smallest: true,
            blame: Some(difference.violation().map(|violation| Blame::of_violation(violation, reference))),
            is_access_guarded: Some(true),
            confirmation: Some(Repeat::Persists),
            ..Evidence::new(difference, facts)
        };
        match decide(&evidence).unwrap_or_else(|question| unreachable!("traces have no answer to {question:?}")) {
            Decision::Fault(ruling) => {
                tally.fault(ruling.verdict);
                if findings.len() < FINDINGS_SHOWN {
                    findings.push(describe::finding(&scene, &ruling));
                }
            }
            Decision::Excused(excuse) => tally.excuse(excuse),
            Decision::Unresolved(obstacle) => tally.obstruct(obstacle),
        }
    }
    Obstacle::of_derivation(&derivation).into_iter().for_each(|obstacle| tally.obstruct(obstacle));
    let mut scope = EntryScope::default();
    let (verdict, cause, reasons) = tally.conclude();
    scope.reasons = reasons;
    let derivation = (explains && verdict == Verdict::Pass).then(|| describe::derivation(&scene));
    let result = EntryResult { entry: "trace".into(), verdict, cause, environments: 1, derivation };
    Examination { result, scope, shares_nothing: false, findings, features: Vec::new(), threads: Default::default() }
}
