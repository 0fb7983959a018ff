//! Barriers around calls and streaming stores.

use crate::{expect_faults, run};
use cmmfuzz_matcher::Fault::MissingBarrier;

#[test]
fn a_kept_call_needs_its_barrier_whatever_became_of_the_others() {
    expect_faults(
        run,
        &[
            ("call; store.seq_cst a 4 1; call", "store a 4 1; call; barrier", &[MissingBarrier]),
            ("store.seq_cst a 4 1; call; call", "store a 4 1; call; barrier", &[MissingBarrier]),
            ("store.seq_cst a 4 1; call", "store a 4 1; call; barrier; call", &[MissingBarrier]),
            ("call; store.relaxed a 4 1; fence.seq_cst; call", "store a 4 1; call; barrier", &[MissingBarrier]),
            ("call; fence.seq_cst; load.relaxed a 4 0; call", "barrier; call; load a 4 0", &[MissingBarrier]),
            ("store.seq_cst a 4 1", "store a 4 1; call; barrier", &[]),
            ("store.seq_cst a 4 1; call", "call; store a 4 1; barrier", &[]),
            ("call; fence.seq_cst; call", "call; barrier", &[]),
            ("call; fence.seq_cst; call", "barrier; call", &[]),
            ("call; fence.seq_cst; call", "call; call; barrier; call", &[]),
        ],
    );
}

#[test]
fn a_streaming_store_is_fenced_before_it_is_handed_over() {
    let (fenced, plain) =
        ("store.streaming x 4 1; store-barrier; store.release a 4 1", "store x 4 1; store.release a 4 1");
    let dropped = "store.streaming x 4 1; store a 4 1";
    expect_faults(
        run,
        &[
            (fenced, "store.streaming x 4 1; store-barrier; store a 4 1", &[]),
            (fenced, "store x 4 1; store a 4 1", &[]),
            (plain, "store.streaming x 4 1; rmw a 4 0 1", &[]),
            (plain, "store.streaming x 4 1; store a 4 1; store-barrier", &[MissingBarrier]),
            (plain, "store.streaming x 4 0; store x 4 1; store a 4 1", &[MissingBarrier]),
            ("store x 4 1", "store.streaming x 4 1", &[MissingBarrier]),
            ("store.streaming x 4 1; store.release a 4 1", dropped, &[]),
            ("store.release a 4 1; store x 4 1", "store.streaming x 4 1; store a 4 1; barrier", &[]),
            ("store.seq_cst a 4 1", "store a 4 1; store-barrier", &[MissingBarrier]),
        ],
    );
    for reference in [fenced, plain] {
        let violation = run(reference, dropped).violations[0];
        assert_eq!((violation.fault, violation.reference, violation.optimised), (MissingBarrier, Some(1), Some(0)));
    }
}
