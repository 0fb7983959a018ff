//! The models that keep the source's dependencies.

use crate::{faults_of, parse};
use cmmfuzz_matcher::{Derivation, Rules, derive};
use cmmfuzz_model::Model::{self, C11, Dependencies, Kernel};

fn derived(model: Model, hardware: &str, reference: &str, optimised: &str) -> Derivation {
    let (layout, [reference, optimised]) = parse(reference, &format!("hardware {hardware};{optimised}"));
    derive(&layout, &reference, &optimised, Rules::new(model))
}

/// Each row has the models that the optimised trace breaks.
fn expect_broken(hardware: &str, rows: &[(&str, &str, &[Model])]) {
    for &(reference, optimised, expected) in rows {
        let reference = format!("dependencies source; {reference}");
        let is_broken =
            |&model: &Model| !faults_of(&derived(model, hardware, &reference, optimised).outcome).is_empty();
        let broken = Vec::from_iter([C11, Dependencies, Kernel].into_iter().filter(is_broken));
        assert_eq!(broken, expected, "{reference}  =>  {optimised}");
    }
}

#[test]
fn any_order_of_the_processor_keeps_a_dependency() {
    let source = "load.relaxed a 4 0; depends data 1; store.relaxed b 4 1";
    expect_broken(
        "armv8",
        &[
            (source, "load a 4 0; store b 4 1", &[Dependencies, Kernel]),
            (source, "load a 4 0; depends data 1; store b 4 1", &[]),
            (source, "load a 4 0; depends control 1; store b 4 1", &[]),
            (source, "load.aq a 4 0; store b 4 1", &[]),
            (source, "load a 4 0; partial-barrier.rr.rw; store b 4 1", &[]),
            (source, "load a 4 0; partial-barrier.ww; store b 4 1", &[Dependencies, Kernel]),
        ],
    );
    expect_broken("tso", &[(source, "load a 4 0; store b 4 1", &[])]);
}

#[test]
fn only_the_kernel_binds_loads_and_only_marked_accesses() {
    let (marked, plain) =
        ("load.relaxed a 4 0; depends address 1; load.relaxed b 4 0", "load a 4 0; depends data 1; store b 4 1");
    expect_broken(
        "rvwmo",
        &[
            (marked, "load a 4 0; load b 4 0", &[Kernel]),
            (marked, "load a 4 0; depends control 1; load b 4 0", &[Kernel]),
            (marked, "load a 4 0; depends address 1; load b 4 0", &[]),
            (plain, "load a 4 0; store b 4 1", &[Dependencies]),
            (plain, "store b 4 1", &[Dependencies]),
        ],
    );
}

#[test]
fn the_implicit_rules_bind_every_later_store() {
    let cut = "load a 4 0; load x 4 0; store b 4 1";
    for link in ["untaken-store", "store-address"] {
        let source = format!("load.relaxed a 4 0; depends {link} 1; load x 4 0; store.relaxed b 4 1");
        let kept = "load a 4 0; depends control 1; load x 4 0; store b 4 1";
        expect_broken("armv8", &[(&source, cut, &[Dependencies]), (&source, kept, &[])]);
    }
    let inside = "load.relaxed a 4 0; load x 4 0; depends branch 2; store.relaxed b 4 1";
    expect_broken("armv8", &[(inside, cut, &[Dependencies, Kernel])]);
}

#[test]
fn a_reference_without_its_dependencies_decides_nothing() {
    let trace = "load.relaxed a 4 0; store.relaxed b 4 1";
    let lacks = |model| derived(model, "armv8", trace, "load a 4 0; store b 4 1").lacks_dependencies();
    assert_eq!([C11, Dependencies, Kernel].map(lacks), [false, true, true]);
}
