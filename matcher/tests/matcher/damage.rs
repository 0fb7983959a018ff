//! One fault gives one violation, and hides no other.

use crate::{expect_faults, run};
use cmmfuzz_matcher::Fault::*;
use cmmfuzz_matcher::Suspicion;

#[test]
fn damage_has_no_echo() {
    expect_faults(
        run,
        &[
            ("store x 4 1; store.release a 8 1", "store a 4 1; store x 4 1; store a+4 4 0", &[TornAtomic]),
            ("store.relaxed a 4 1; store.relaxed a+4 4 2", "store a 8 1,2", &[TornAtomic]),
            ("store.seq_cst a 8 1; load.seq_cst b 4 0", "store a 4 1; store a+4 4 0; load b 4 0", &[TornAtomic]),
            (
                "rmw.seq_cst a 4 0 1; fence.seq_cst; load.relaxed b 4 0",
                "load a 4 0; store a 4 1; load b 4 0",
                &[WeakenedRmw],
            ),
            ("store.seq_cst a 4 1; rmw.relaxed b 4 0 1", "store a 4 1", &[LostAtomic]),
            ("rmw.relaxed a 4 0 1; rmw.relaxed a 4 1 2; load.relaxed a 4 2", "rmw a 4 0 1; load a 4 1", &[LostAtomic]),
            ("store a 4 5; store.relaxed a 4 1", "store a 4 5; store a 4 2", &[WrongValue]),
            ("store.release a 4 1", "store.relaxed a 4 1", &[LostAtomic]),
            (
                "load.acquire a 4 0; store x 4 1; store.release b 4 1",
                "store x 4 1; store b 4 1; load a 4 0",
                &[ReorderedSync],
            ),
            ("lock m; load.relaxed a 4 0; load.relaxed b 4 0", "load a 4 0; load b 4 0; lock m", &[ReorderedSync]),
            ("lock m; unlock m", "unlock m; lock m", &[LostAtomic]),
            ("store.seq_cst a 4 1", "rmw a 4 0 1; rmw a 4 1 1", &[InventedStore]),
        ],
    );
}

#[test]
fn damage_hides_nothing_and_causes_come_first() {
    expect_faults(
        run,
        &[
            ("store.relaxed a 4 1", "store y 4 0", &[InventedStore, LostAtomic]),
            ("lock m; load.acquire a 4 1; store x 4 1", "lock m; store x 4 2", &[LostAtomic, WrongValue]),
            (
                "rmw.relaxed a 4 0 1; store.seq_cst b 4 1",
                "load a 4 0; store a 4 1; store b 4 1",
                &[WeakenedRmw, MissingBarrier],
            ),
            ("store x 4 1; store.release a 8 1", "store a 4 1; store a+4 4 0; store x 4 1", &[TornAtomic, SunkStore]),
            ("load.relaxed a 4 1; store.seq_cst b 4 1", "store b 4 1", &[LostAtomic, MissingBarrier]),
        ],
    );
}

#[test]
fn an_idle_rmw_covers_for_nothing_beside_it() {
    let (reference, torn) =
        ("load.relaxed a 8 1; rmw.acquire a 8 1 1", "load a 4 1; load a+4 4 0; barrier; load a 8 1");
    expect_faults(
        run,
        &[
            (reference, torn, &[TornAtomic]),
            (&format!("{reference}; fence.seq_cst"), &format!("{torn}; barrier"), &[TornAtomic]),
            ("rmw.acquire a 4 1 1; load.relaxed b 4 0", "barrier; load b 4 0; load a 4 1", &[ReorderedSync]),
        ],
    );
    for start in ["", "store a 4 1;"] {
        let outcome = run(
            &format!("{start} rmw.acquire a 4 1 1; load x 4 0"),
            &format!("{start} barrier; load x 4 0; load a 4 1"),
        );
        assert_eq!(outcome.doubts[0].suspicion, Suspicion::Hoisted);
    }
}

#[test]
fn a_failed_lock_is_played_by_its_like_and_orders_nothing() {
    expect_faults(
        run,
        &[
            ("failed-lock m; store x 4 1", "store x 4 1; failed-lock m", &[]),
            ("store x 4 1; failed-lock m", "failed-lock m; store x 4 1", &[]),
            ("failed-lock m", "", &[LostAtomic]),
            ("failed-lock m", "lock m", &[LostAtomic]),
            ("", "failed-lock m", &[InventedSync]),
        ],
    );
}
