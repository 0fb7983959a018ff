//! The rules that the rewriting search does not model: sizes, padding, pointers, x86-64 and volatile.

use crate::{fault, is_derivable, run};
use cmmfuzz_matcher::Fault::{self, *};
use cmmfuzz_matcher::Suspicion;

fn table(rows: &[(&str, &str, Option<Fault>)]) {
    for (reference, optimised, expected) in rows {
        assert_eq!(fault(reference, optimised), *expected, "{reference}  =>  {optimised}");
    }
}

#[test]
fn an_exchange_that_changes_nothing_may_play_the_last_store() {
    let taken = "rmw.seq_cst a 4 0 1; other-thread a 4 0; store.seq_cst a 4 0";
    assert_eq!(crate::fault(taken, "rmw a 4 0 1; other-thread a 4 0; rmw a 4 0 0"), None);
}

#[test]
fn accesses_merge_and_split_but_stay_off_their_neighbours() {
    table(&[
        ("store a 1 1; store a+1 1 2", "store a 2 0x0201", None),
        ("store a 8 0x200000001", "store a+4 4 2; store a 4 1", None),
        ("init a 1 0; init a+1 1 7; store a 1 1", "store a 2 0x0701", Some(InventedStore)),
        ("store a 1 1; load a+1 1 7", "store a 2 0x0701", Some(RewrittenStore)),
        ("store a 1 1; store a+1 1 2", "store a 2 0x0301", Some(WrongValue)),
    ]);
}

#[test]
fn a_bit_field_run_is_one_location_and_padding_has_no_value() {
    let run = "object s 4; location s.f s 0 2 bit-fields mask=0x0fff; init s.f 2 0x0500;";
    let with = |actions: &str| format!("{run} {actions}");
    assert_eq!(fault(&with("store s.f 1 3"), "store s.f 4 0xf503,9,9"), None);
    assert_eq!(fault(&with("store s.f 1 3"), "store s.f 2 0x0603"), Some(WrongValue));
}

#[test]
fn pointers_compare_by_symbol_and_offset() {
    table(&[
        ("object a 8; store p 8 &a+8", "store p 8 &a+8", None),
        ("object a 8; store p 8 &a+4", "store p 8 &a", Some(WrongValue)),
    ]);
}

#[test]
fn stores_stay_in_their_windows() {
    table(&[
        ("store x 4 1; unlock m", "unlock m; store x 4 1", Some(SunkStore)),
        ("lock m; store x 4 1", "store x 4 1; lock m", Some(HoistedStore)),
        ("store x 4 1; unlock m; lock m; store x 4 2", "unlock m; lock m; store x 4 2", Some(LostStore)),
        ("store x 4 1; rmw.acq_rel a 4 0 1; store x 4 2", "rmw a 4 0 1; store x 4 2", None),
        ("init x 4 0; store x 4 0; store.release a 4 1", "store a 4 1; store x 4 0", Some(SunkStore)),
        ("lock m; store x 4 1; unlock m", "lock m; store x 4 0; store x 4 1; unlock m", None),
    ]);
}

#[test]
fn atomics_are_whole_locked_and_made_once() {
    table(&[
        ("store.relaxed a 8 1", "store a 4 1; store a+4 4 0", Some(TornAtomic)),
        ("store.relaxed a 8 1; load.relaxed a 8 1", "store a 8 1; load a 4 1; load a+4 4 0", Some(TornAtomic)),
        ("load.relaxed a 8 1", "load a 4 1; load a+4 4 0", Some(TornAtomic)),
        ("rmw.relaxed a 4 1 3", "load a 4 1; failed-cas a 4 1; rmw a 4 1 3", None),
        ("rmw.relaxed a 4 1 3", "load a 4 1; store a 4 3", Some(WeakenedRmw)),
        ("rmw.release a 4 1 3", "store a 4 3", Some(WeakenedRmw)),
        ("load.relaxed a 4 1; store.relaxed a 4 1", "load a 4 1", Some(LostAtomic)),
        ("store.relaxed a 4 1", "store a 4 1; store a 4 1", Some(InventedStore)),
        ("store.relaxed a 4 1", "store a 4 2", Some(WrongValue)),
        ("store.relaxed a 4 1; rmw.relaxed a 4 1 0", "store a 4 255; failed-cas a 4 255", Some(WrongValue)),
        ("store.release a 4 1", "store.relaxed a 4 1", Some(LostAtomic)),
        ("lock m", "lock m; unlock m", Some(InventedSync)),
    ]);
    assert_eq!(run("load.relaxed a 4 1", "load a 4 1; load a 4 1").doubts[0].suspicion, Suspicion::Repeated);
}

#[test]
fn an_rmw_that_changes_nothing_needs_a_barrier() {
    table(&[
        ("rmw.seq_cst a 4 1 1", "barrier; load a 4 1", None),
        ("rmw.seq_cst a 4 1 1", "barrier", None),
        ("rmw.acquire a 4 1 1", "load a 4 1", Some(WeakenedRmw)),
        ("rmw.acquire a 4 1 1", "load a 4 1; barrier", Some(WeakenedRmw)),
        ("rmw.seq_cst a 4 3 1; rmw.seq_cst a 4 1 1", "load a 4 3; rmw a 4 3 1; barrier", None),
        ("store.seq_cst a 4 1; rmw.release a 4 1 1", "rmw a 4 0 1; store a 4 1", Some(WeakenedRmw)),
        (
            "store.seq_cst a 4 0; store x 4 1; rmw.release a 4 0 0",
            "rmw a 4 0 0; store x 4 1; store a 4 0",
            Some(WeakenedRmw),
        ),
        ("rmw.acq_rel a 4 1 1", "", Some(LostAtomic)),
        ("rmw.acq_rel.volatile a 4 1 1; store.relaxed.volatile a 4 1", "barrier; store a 4 1", Some(LostAtomic)),
        ("rmw.release a 4 1 1; fence.seq_cst", "store a 4 1; barrier", Some(WeakenedRmw)),
        ("rmw.seq_cst.volatile a 4 1 1", "barrier; load a 4 1", Some(WeakenedRmw)),
    ]);
}

#[test]
fn the_damaged_rmw_is_blamed_where_values_coincide() {
    for (reference, optimised, blamed) in [
        (
            "rmw.relaxed a 4 0 0; rmw.acq_rel a 4 0 0; store x 4 0; store.seq_cst a 4 0; rmw.release a 4 0 0",
            "store a 4 0; barrier; load a 4 0; store x 4 0; rmw a 4 0 0; store a 4 0",
            (WeakenedRmw, 0, Some(0)),
        ),
        (
            "rmw.seq_cst.volatile a 4 0 0; rmw.relaxed.volatile a 4 0 0",
            "barrier; load a 4 0; rmw a 4 0 0",
            (WeakenedRmw, 0, Some(1)),
        ),
        (
            "store.release a 4 1; store.relaxed a 4 1; rmw.acq_rel a 4 1 1; rmw.acq_rel x 4 0 0; load.relaxed x 4 0",
            "store a 4 1; store a 4 1; barrier; load a 4 1; load x 4 0",
            (LostAtomic, 3, None),
        ),
        (
            "rmw.acquire a 4 5 5; store.release a 4 5; rmw.relaxed a 4 5 5",
            "load a 4 5; rmw a 4 5 5; store a 4 5",
            (LostAtomic, 2, None),
        ),
        ("rmw.release a 4 9 9; load.acquire a 4 9", "load a 4 9", (LostAtomic, 0, None)),
    ] {
        let violation = run(reference, optimised).violations[0];
        assert_eq!((violation.fault, violation.reference.unwrap(), violation.optimised), blamed, "{reference}");
    }
}

#[test]
fn barriers_are_counted_by_the_pairs_they_separate() {
    let dekker = "store.relaxed a 4 1; fence.seq_cst; fence.seq_cst; load.relaxed b 4 0";
    table(&[
        (dekker, "store a 4 1; barrier; load b 4 0", None),
        (dekker, "rmw a 4 0 1; load b 4 0", None),
        (dekker, "barrier; store a 4 1; load b 4 0; barrier", Some(MissingBarrier)),
        ("fence.seq_cst", "", Some(MissingBarrier)),
        ("barrier.seq_cst", "", Some(MissingBarrier)),
        ("load x 4 1; fence.seq_cst; load.volatile x 4 1", "load x 4 1; barrier; load x 4 1", None),
        ("store.seq_cst a 4 1", "store a 4 1", Some(MissingBarrier)),
        ("store.seq_cst a 4 1; call", "store a 4 1; call; barrier", Some(MissingBarrier)),
        ("store.seq_cst a 4 1; store.seq_cst b 4 1", "store a 4 1; store b 4 1; barrier", None),
    ]);
}

#[test]
fn the_search_tells_plain_from_atomic_accesses_to_one_object() {
    let reference = "store x 4 1; store y 4 5; store.release x 4 1";
    assert!(is_derivable(&run(reference, "store x 4 1; store y 4 5; store x 4 1")));
    assert_eq!(fault(reference, "store x 4 1; store x 4 1; store y 4 5"), Some(SunkStore));
}

#[test]
fn volatile_accesses_keep_number_order_direction_and_width() {
    let declared = "object v 4; location v v 0 4 integer volatile; object w 4; location w w 0 4 integer volatile";
    let reference = format!("{declared}; load.volatile v 4 1; store.volatile w 4 2");
    table(&[
        (&reference, "load v 4 1; store w 4 2", None),
        (&reference, "store w 4 2", Some(LostVolatile)),
        (&reference, "store w 4 2; load v 4 1", Some(LostVolatile)),
        (&reference, "load v 1 1; store w 4 2", Some(LostVolatile)),
        (&reference, "load v 4 1; load v 4 1; store w 4 2", Some(InventedVolatile)),
        (declared, "load v 4 1", Some(InventedVolatile)),
        ("store.volatile x 4 1; store.volatile x 4 2", "store x 4 1; store x 4 1; store x 4 2", Some(InventedVolatile)),
        ("store.volatile x 4 1", "store x 4 1; store x 4 1", Some(InventedVolatile)),
        ("load.loose-volatile s 8 1; load.loose-volatile s 8 1", "load s 8 1", Some(LooseVolatile)),
    ]);
}

#[test]
fn a_wide_volatile_access_keeps_its_width() {
    let vector = "store.loose-volatile v 16 1,2";
    table(&[
        (vector, "store v 16 1,2", None),
        (vector, "store v 8 1; store v+8 8 2", Some(LooseVolatile)),
        ("load.loose-volatile v 16 1,2; load.loose-volatile v+16 16 3,4", "load v 32 1,2,3,4", Some(LooseVolatile)),
        ("store.loose-volatile v 8 1; store.loose-volatile v+8 8 2", "store v 8 1; store v+8 8 2", None),
    ]);
}

#[test]
fn a_plain_access_excuses_a_volatile_one_only_in_its_own_window() {
    let reference = "store x 4 1; unlock m; lock m; store.volatile x 4 2";
    table(&[
        (reference, "store x 4 1; store x 4 1; unlock m; lock m; store x 4 2", None),
        (reference, "store x 4 1; unlock m; lock m; store x 4 2; store x 4 2", Some(InventedVolatile)),
        ("store.volatile x 4 1; store x 4 2", "store x 4 2", Some(LostVolatile)),
        ("load x 4 1; unlock m; lock m; load.volatile x 4 1", "load x 4 1; unlock m; lock m", Some(LostVolatile)),
    ]);
    let extra = |reference, optimised| -> Vec<_> {
        run(reference, optimised).unless_speculated.iter().map(|it| it.optimised.unwrap()).collect()
    };
    let reference = "load x 4 1; unlock m; lock m; load.volatile x 4 1";
    assert_eq!(extra(reference, "load x 4 1; load x 4 1; unlock m; lock m; load x 4 1; load x 4 1"), [5]);
    assert_eq!(extra("load.volatile x 4 1; store x 4 2", "load x 4 1; load x 4 1; store x 4 2"), [1]);
}

#[test]
fn a_plain_store_is_not_taken_for_a_later_volatile_one_of_the_same_value() {
    let (source, kept) =
        ("store x 4 0; store.release a 4 1; store.volatile x 4 0;", "store x 4 0; store a 4 1; store x 4 0;");
    let (acquire, load) = ("load.acquire b 4 0;", "load b 4 0;");
    table(&[
        (source, kept, None),
        (&format!("{source}{acquire}{source}"), &format!("{kept}{load}{kept}"), None),
        (source, &format!("{kept} store x 4 0"), Some(InventedVolatile)),
    ]);
}

#[test]
fn a_repeated_volatile_store_is_not_blamed_on_the_access_that_is_due() {
    let source = "store.volatile x 4 1; load.volatile y 4 0; store.volatile x 4 1";
    table(&[
        (source, "store x 4 1; store x 4 1; load y 4 0; store x 4 1", Some(InventedVolatile)),
        (source, "store x 4 1; store x 4 1; load y 4 0", Some(LostVolatile)),
    ]);
}

#[test]
fn a_block_is_stored_as_it_is_published_and_overwritten_as_it_is_retired() {
    let (published, seen) = ("publish b 4 1; store.release p 4 1;", "publish b 4 1; store p 4 1;");
    table(&[
        ("publish b 4 1; store.relaxed p 4 1", "publish b 4 0; store p 4 1; store b 4 1", None),
        ("publish.release b 4 1; store.relaxed p 4 1", "publish b 4 0; store p 4 1; store b 4 1", Some(SunkStore)),
        (published, "publish b 4 0; store p 4 1; store b 4 1", Some(SunkStore)),
        (published, "publish b 4 2; store p 4 1", Some(WrongValue)),
        (
            &format!("{published} rmw.seq_cst b 4 1 1; store.release p 4 0; retire b 4"),
            &format!("{seen} barrier; store p 4 0; store b 4 1"),
            None,
        ),
        (
            &format!("{published} load.acquire b 4 1; load.acquire b 4 1"),
            &format!("{seen} load b 4 1; load b 2 1; load b+2 2 0"),
            Some(TornAtomic),
        ),
        (
            &format!("{published} load.acquire b 4 1; load.acquire b 4 1; retire b 4"),
            &format!("{seen} load b 4 1; store b 4 5; load b 2 5; load b+2 2 0"),
            None,
        ),
        ("publish b 4 1; unset b 4; store.release p 4 1", "publish b 4 2; store p 4 1", None),
        (&format!("{published} lock m; store b 4 2; retire b 4"), &format!("{seen} lock m; retire b 4"), None),
        (&format!("{published} lock m; retire b 4"), &format!("{seen} retire b 4; lock m"), Some(InventedStore)),
        (&format!("{published} lock m; retire b 4; unlock m"), &format!("{seen} lock m; unlock m; store b 4 9"), None),
    ]);
}
