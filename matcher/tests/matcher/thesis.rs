//! The example traces of Morisset's thesis, chapter 5.

use crate::{fault, is_derivable, run};
use cmmfuzz_matcher::{Fault, Suspicion};

#[test]
fn figure_5_2_matches() {
    let initial = "init g6 4 6; init g4 8 1; init g5 4 1;";
    let outcome = run(
        &format!(
            "{initial} load g4 8 1; store g4 8 0; load g5 4 1; store g5 4 2; store g6 4 4;
             load g6 4 4; load g6 4 4; load g6 4 4; store g6 4 1; load g4 8 0"
        ),
        &format!("{initial} load g5 4 1; store g4 8 0; store g6 4 1; store g5 4 2; load g4 8 0"),
    );
    assert_eq!(outcome.violations, []);
    let rules: Vec<_> = outcome.reference.iter().map(|step| step.rule.label()).collect();
    assert_eq!(rules, ["IR", "reordered", "kept", "reordered", "OW", "RaW", "RaW", "RaW", "kept", "kept"]);
}

#[test]
fn section_5_1_is_an_invented_store() {
    let initial = "init x 4 1; init y 4 0;";
    let optimised = format!("{initial} load x 4 1; load y 4 0; store y 4 0");
    assert_eq!(fault(&format!("{initial} load x 4 1"), &optimised), Some(Fault::InventedStore));
}

#[test]
fn section_5_3_hoists_a_load_over_acquires() {
    let outcome = run(
        "load.seq_cst a 4 0; load.seq_cst a 4 0; load g1 4 0; store g2 4 0",
        "load g1 4 0; load a 4 0; load a 4 0; store g2 4 0",
    );
    assert!(!is_derivable(&outcome));
    assert_eq!(outcome.doubts[0].suspicion, Suspicion::Hoisted);
}

#[test]
fn section_5_3_rewrites_a_value_just_read() {
    let trace = |access| {
        format!("load.seq_cst a 4 0; {access} g 2 0; load.seq_cst a 4 0; store.seq_cst a 4 1; load.seq_cst a 4 1")
    };
    assert_eq!(fault(&trace("load"), &trace("store")), Some(Fault::RewrittenStore));
}
