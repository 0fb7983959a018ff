//! The matcher against the thesis's examples, each rule in turn, and an independent rewriting search.

mod agreement;
mod models;
mod reordering_table;
mod rewriting;
mod rules;
mod thesis;

use cmmfuzz_matcher::{Fault, Outcome, compare};
use cmmfuzz_model::{Model, TraceText, parse_pair};

/// Matches two traces written in the text format, with `;` for line ends.
fn run_under(model: Model, reference: &str, optimised: &str) -> Outcome {
    let [reference, optimised] =
        [reference, optimised].map(|lines| format!("cmmfuzz-trace 1\n{}", lines.replace(';', "\n")));
    let texts = [TraceText { name: "reference", text: &reference }, TraceText { name: "optimised", text: &optimised }];
    let (layout, [reference, optimised]) = parse_pair(texts).unwrap();
    compare(&layout, &reference, &optimised, model)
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
