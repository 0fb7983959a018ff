//! The rules on AArch64 and RISC-V.

use crate::{expect_faults, faults_of, parse};
use cmmfuzz_matcher::Fault::{Incompatible, InventedStore, LostAtomic, MissingBarrier, TornAtomic, WeakenedRmw};
use cmmfuzz_matcher::{Derivation, Outcome, Rules, derive};
use cmmfuzz_model::{Hardware, Model};

fn derived(hardware: Hardware, model: Model, reference: &str, optimised: &str) -> Derivation {
    let (layout, [reference, optimised]) = parse(reference, &format!("hardware {hardware};{optimised}"));
    derive(&layout, &reference, &optimised, Rules::new(model))
}

fn on_arm(reference: &str, optimised: &str) -> Outcome {
    derived(Hardware::Armv8, Model::C11, reference, optimised).outcome
}

fn on_riscv(reference: &str, optimised: &str) -> Outcome {
    derived(Hardware::Rvwmo, Model::C11, reference, optimised).outcome
}

#[test]
fn each_row_of_the_table_is_held_to_the_processor() {
    let (acquire_fence, release_fence) = ("load.relaxed a 4 0; fence.acquire", "fence.release; store.relaxed a 4 1");
    let dekker = "store.seq_cst a 4 1; load.seq_cst b 4 0";
    expect_faults(
        on_arm,
        &[
            ("load.acquire a 4 0", "load.aq-pc a 4 0", &[]),
            ("load.acquire a 4 0", "load a 4 0; partial-barrier.rr.rw", &[]),
            ("load.acquire a 4 0", "load a 4 0", &[MissingBarrier]),
            ("load.acquire a 4 0; load x 4 0", "load a 4 0; load x 4 0; barrier", &[MissingBarrier]),
            ("load.acquire a 4 0; load x 4 0", "load a 4 0; depends address 1; load x 4 0; barrier", &[]),
            ("failed-cas.acquire a 4 0", "load.exclusive a 4 0", &[MissingBarrier]),
            ("store.release a 4 1", "store.rl a 4 1", &[]),
            ("store.release a 4 1", "partial-barrier.ww; store a 4 1", &[MissingBarrier]),
            ("store x 4 1; store.release a 4 1", "barrier; store x 4 1; store a 4 1", &[MissingBarrier]),
            (acquire_fence, "load a 4 0; partial-barrier.rr.rw", &[]),
            (acquire_fence, "load.aq a 4 0", &[MissingBarrier]),
            ("rmw.relaxed a 4 0 1; fence.acquire", "rmw.no-return a 4 0 1; partial-barrier.rr.rw", &[MissingBarrier]),
            (release_fence, "partial-barrier.rr.rw; partial-barrier.ww; store a 4 1", &[]),
            (release_fence, "store.rl a 4 1", &[MissingBarrier]),
            (dekker, "store.rl a 4 1; load.aq b 4 0", &[]),
            (dekker, "store.rl a 4 1; load.aq-pc b 4 0", &[MissingBarrier]),
            ("fence.seq_cst", "partial-barrier.rr.rw; partial-barrier.ww", &[MissingBarrier]),
            (
                "compiler-barrier.release; compiler-barrier.acquire; fence.acq_rel.signal; store x 4 1",
                "store x 4 1",
                &[],
            ),
        ],
    );
}

#[test]
fn only_aarch64_promises_the_neighbours_of_a_seq_cst_operation() {
    let (load, store) = ("load.seq_cst a 4 0", "store.seq_cst a 4 1");
    let (bare_load, bare_store) = ("load a 4 0; partial-barrier.rr.rw", "partial-barrier.rw.ww; store a 4 1");
    expect_faults(on_arm, &[(load, bare_load, &[MissingBarrier]), (store, bare_store, &[MissingBarrier])]);
    let both = "store.seq_cst a 4 1; load.seq_cst b 4 0";
    expect_faults(
        on_riscv,
        &[
            (load, bare_load, &[]),
            (store, bare_store, &[]),
            (store, "partial-barrier.rw.ww; rmw.aq a 4 0 1", &[]),
            ("store.seq_cst a 4 1; lock m", "partial-barrier.rw.ww; store a 4 1; lock m", &[]),
            (both, "partial-barrier.rw.ww; store a 4 1; load b 4 0; partial-barrier.rr.rw", &[MissingBarrier]),
        ],
    );
}

#[test]
fn a_plain_access_needs_only_the_order_of_all_that_it_could_stand_for() {
    expect_faults(
        on_arm,
        &[
            ("store x 4 1; fence.release; store x 4 1; store.relaxed a 4 1", "barrier; store x 4 1; store a 4 1", &[]),
            ("load x 4 0; fence.release; load x 4 0; store.relaxed a 4 1", "barrier; load x 4 0; store a 4 1", &[]),
            ("load.relaxed a 4 0; fence.acquire; load x 4 0", "load a 4 0; load x 4 0; barrier; load x 4 0", &[]),
            ("load x 4 0; fence.release; store.relaxed a 4 1", "barrier; load x 4 0; store a 4 1", &[MissingBarrier]),
        ],
    );
}

#[test]
fn an_atomic_access_is_indivisible() {
    let load = "load.relaxed w 16 1,2";
    expect_faults(
        on_arm,
        &[
            (load, "load.whole w 16 1,2", &[]),
            (load, "load.exclusive w 16 1,2; rmw.exclusive w 16 1,2 1,2", &[]),
            (load, "load.exclusive w 16 1,2", &[TornAtomic]),
            ("load.relaxed.exclusive w 16 1,2", "load.exclusive w 16 1,2", &[]),
            (load, "load w 8 1; load w+8 8 2", &[TornAtomic]),
            ("rmw.relaxed a 4 0 1", "load.exclusive a 4 0; rmw.exclusive a 4 0 1", &[]),
            ("rmw.relaxed a 4 0 1", "load.exclusive a 4 0", &[WeakenedRmw]),
        ],
    );
}

#[test]
fn riscv_changes_a_byte_through_its_word() {
    let (second, idle) = ("rmw.relaxed b+1 1 0 9", "rmw.relaxed b+2 1 0 0; rmw.relaxed b 1 0 0");
    expect_faults(
        on_riscv,
        &[
            (second, "rmw b 4 0 0x900", &[]),
            (second, "load.exclusive b 4 0; rmw.exclusive b 4 0 0x900", &[]),
            (idle, "rmw b 4 0 0; rmw b 4 0 0", &[]),
            ("failed-cas.acquire b+3 1 0", "load.exclusive.aq b 4 0", &[]),
            ("rmw.release b 1 0 1", "rmw.rl x 2 5 5; rmw.rl.continued b 1 0 1", &[]),
            ("rmw.relaxed b 1 0 1", "rmw x 2 5 4; rmw.continued b 1 0 1", &[InventedStore]),
            ("rmw.relaxed b 1 0 1; rmw.relaxed b+1 1 0 1", "rmw b 4 0 1", &[LostAtomic]),
        ],
    );
    assert_eq!(faults_of(&on_arm(second, "rmw b 4 0 0x900")), [TornAtomic]);
}

#[test]
fn a_plain_load_may_cover_an_atomic_neighbour() {
    let source = "load x 4 0; load.seq_cst b 4 0; load.acquire a 4 0; lock m; load.relaxed a 4 0";
    let rest = "load b 4 0; barrier; load a 4 0; barrier; lock m; load a 4 0";
    let [after, before] =
        ["load x 4 0; load.continued a 4 0", "load a 4 0; load.continued x 4 0"].map(|it| format!("{it}; {rest}"));
    expect_faults(on_riscv, &[(source, &after, &[]), (source, &before, &[])]);
}

#[test]
fn stricter_models_are_held_to_the_processor() {
    let (atomic, plain) = ("load.relaxed a 4 0; store.relaxed b 4 1", "load a 4 0; store b 4 1");
    let rows = [
        (Model::LoadStore, atomic, plain, false),
        (Model::LoadStore, atomic, "load a 4 0; depends control 1; store b 4 1", true),
        (Model::LoadStore, plain, plain, true),
        (Model::Arfna, plain, plain, false),
        (Model::Arfna, plain, "load a 4 0; depends data 1; store b 4 1", true),
        (Model::Sc, "store a 4 1; store b 4 1", "store a 4 1; store b 4 1", false),
        (Model::Sc, "store a 4 1; store b 4 1", "store a 4 1; store.rl b 4 1", true),
    ];
    for (model, reference, optimised, is_kept) in rows {
        let faults = faults_of(&derived(Hardware::Armv8, model, reference, optimised).outcome);
        assert_eq!(faults, Vec::from_iter((!is_kept).then_some(Incompatible(model))), "{model}: {optimised}");
    }
}

#[test]
fn a_pair_that_an_unrecorded_dependency_could_order_is_no_violation() {
    let unknown = |optimised: &str| {
        let optimised = format!("dependencies unknown; {optimised}");
        let derivation = derived(Hardware::Rvwmo, Model::C11, "load.acquire a 4 0; load x 4 0", &optimised);
        (faults_of(&derivation.outcome), derivation.lacks_dependencies())
    };
    assert_eq!(unknown("load a 4 0; load x 4 0; barrier"), (vec![], true));
    assert_eq!(unknown("load a 4 0; barrier; load x 4 0"), (vec![], false));
    assert_eq!(unknown("load a 4 0; load x 4 0").0, [MissingBarrier]);
}

#[test]
fn total_store_order_keeps_what_the_code_does_not() {
    let faults = |code: Hardware, reference, optimised: &str| {
        let (layout, [reference, optimised]) = parse(reference, &format!("hardware {code};{optimised}"));
        let mut rules = Rules::new(Model::C11);
        rules.hardware = Some(Hardware::Tso);
        faults_of(&derive(&layout, &reference, &optimised, rules).outcome)
    };
    for code in [Hardware::Armv8, Hardware::Rvwmo] {
        assert_eq!(faults(code, "load.acquire a 4 0; store.release b 4 1", "load a 4 0; store b 4 1"), []);
        assert_eq!(faults(code, "store.seq_cst a 4 1; load.seq_cst b 4 0", "store.rl a 4 1; load.aq b 4 0"), []);
        assert_eq!(
            faults(code, "store.seq_cst a 4 1; load.seq_cst b 4 0", "store a 4 1; load b 4 0"),
            [MissingBarrier]
        );
    }
}
