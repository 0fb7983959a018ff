//! For each other model, a pair of traces that tells it from `c11`.

use crate::{fault, run_under};
use cmmfuzz_matcher::Fault;
use cmmfuzz_model::Model;

fn only_c11_accepts(model: Model, reference: &str, optimised: &str) {
    assert_eq!(fault(reference, optimised), None);
    let faults: Vec<_> = run_under(model, reference, optimised).violations.iter().map(|v| v.fault).collect();
    assert_eq!(faults, [Fault::Incompatible(model)], "{optimised}");
}

fn accepts(model: Model, reference: &str, optimised: &str) {
    assert_eq!(run_under(model, reference, optimised).violations, [], "{optimised}");
}

#[test]
fn barrier_keeps_plain_accesses_between_their_atomics() {
    let reference = "store x 4 1; store y 4 1; load.acquire a 4 0";
    only_c11_accepts(Model::Barrier, reference, "store x 4 1; load a 4 0; store y 4 1");
    only_c11_accepts(Model::Barrier, "store x 4 1; fence.acquire; store y 4 1", "store y 4 1; store x 4 1");
    accepts(Model::Barrier, reference, "store y 4 1; store x 4 1; load a 4 0");
}

#[test]
fn load_store_keeps_an_atomic_load_before_an_atomic_store() {
    only_c11_accepts(Model::LoadStore, "load.relaxed a 4 0; store.relaxed b 4 1", "store b 4 1; load a 4 0");
    accepts(Model::LoadStore, "load x 4 0; store.relaxed b 4 1", "store b 4 1; load x 4 0");
}

#[test]
fn arfna_keeps_any_load_before_any_store() {
    only_c11_accepts(Model::Arfna, "load x 4 0; store y 4 1", "store y 4 1; load x 4 0");
    accepts(Model::Arfna, "store y 4 1; load x 4 0", "load x 4 0; store y 4 1");
}

#[test]
fn sc_allows_only_adjacent_eliminations_and_needs_barriers() {
    only_c11_accepts(Model::Sc, "store x 4 1; store y 4 1", "store y 4 1; store x 4 1");
    only_c11_accepts(Model::Sc, "store x 4 1; store y 4 1; store x 4 2", "store y 4 1; store x 4 2");
    only_c11_accepts(Model::Sc, "load x 4 1; load y 4 1; load x 4 1", "load x 4 1; load y 4 1");
    only_c11_accepts(Model::Sc, "store x 4 1; load y 4 0", "store x 4 1; load y 4 0");
    accepts(Model::Sc, "store x 4 1; load y 4 0", "store x 4 1; barrier; load y 4 0");
    let reference = "load z 4 0; load y 4 0; load y 4 0; store x 4 1; load x 4 1; store x 4 2";
    accepts(Model::Sc, reference, "load y 4 0; store x 4 2");
    accepts(Model::Sc, reference, "load z 4 0; load y 4 0; load y 4 0; store x 4 1; barrier; load x 4 1; store x 4 2");
}

#[test]
fn regions_looks_only_at_what_a_release_hands_over() {
    let (reference, optimised) =
        ("init y 4 0; store x 4 1; unlock m", "store y 4 9; store x 4 1; store y 4 0; unlock m");
    assert_eq!(fault(reference, optimised), Some(Fault::InventedStore));
    accepts(Model::Regions, reference, optimised);
    assert!(
        !run_under(Model::Regions, reference, "store y 4 9; store x 4 1; unlock m; store y 4 0").violations.is_empty()
    );
}
