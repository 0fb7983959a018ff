//! The matcher against the thesis's examples, each rule in turn, and an independent rewriting search.

mod agreement;
mod barriers;
mod compiler_barriers;
mod damage;
mod dependencies;
mod landings;
mod long_traces;
mod lowering;
mod models;
mod refusals;
mod reordering_table;
mod rewriting;
mod rules;
mod thesis;
mod unfinished;
mod weak;

use cmmfuzz_matcher::{Fault, Outcome, Rules, compare, derive};
use cmmfuzz_model::{Layout, Model, Trace, TraceText, parse_pair};

/// Reads two traces written in the text format, with `;` for line ends.
fn parse(reference: &str, optimised: &str) -> (Layout, [Trace; 2]) {
    let [reference, optimised] =
        [reference, optimised].map(|lines| format!("cmmfuzz-trace 2\n{}", lines.replace(';', "\n")));
    let texts = [TraceText { name: "reference", text: &reference }, TraceText { name: "optimised", text: &optimised }];
    parse_pair(texts).unwrap()
}

fn run_under(model: Model, reference: &str, optimised: &str) -> Outcome {
    let (layout, [reference, optimised]) = parse(reference, optimised);
    compare(&layout, &reference, &optimised, model)
}

fn run_unfinished(reference: &str, optimised: &str) -> Outcome {
    let ((layout, [reference, optimised]), mut rules) = (parse(reference, optimised), Rules::new(Model::C11));
    rules.is_unfinished = true;
    derive(&layout, &reference, &optimised, rules).outcome
}

fn faults_of(outcome: &Outcome) -> Vec<Fault> {
    assert!(!outcome.gave_up);
    outcome.violations.iter().map(|violation| violation.fault).collect()
}

/// Holds each pair to exactly its faults, in order.
fn expect_faults(run: fn(&str, &str) -> Outcome, rows: &[(&str, &str, &[Fault])]) {
    let wrong = rows.iter().filter_map(|(reference, optimised, expected)| {
        let found = faults_of(&run(reference, optimised));
        (found != *expected).then(|| format!("{reference}  =>  {optimised}: {found:?}, not {expected:?}"))
    });
    assert_eq!(wrong.collect::<Vec<_>>().join("\n"), "");
}

/// Multiplies the number of cases, for a longer run by hand.
fn effort() -> u64 {
    std::env::var("CMMFUZZ_TEST_EFFORT").map_or(1, |text| text.parse().unwrap())
}

fn run(reference: &str, optimised: &str) -> Outcome {
    run_under(Model::C11, reference, optimised)
}

fn fault(reference: &str, optimised: &str) -> Option<Fault> {
    run(reference, optimised).violations.first().map(|violation| violation.fault)
}

/// Whether there is a derivation that assumes nothing about which source accesses are irrelevant.
fn is_derivable(outcome: &Outcome) -> bool {
    outcome.violations.is_empty() && outcome.doubts.iter().all(|doubt| doubt.suspicion.is_within_rules())
}
