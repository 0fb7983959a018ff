//! References that wait for ever.

use crate::{expect_faults, run_unfinished};
use cmmfuzz_matcher::Fault::*;
use cmmfuzz_matcher::Outcome;

/// What follows `|` is a round of the wait. The reference has three, and the optimised trace twenty.
fn waiting(reference: &str, optimised: &str) -> Outcome {
    let unroll = |trace: &str, rounds| {
        let (start, round) = trace.split_once('|').unwrap();
        format!("{start};{}", format!("{round};").repeat(rounds))
    };
    run_unfinished(&unroll(reference, 3), &unroll(optimised, 20))
}

#[test]
fn nothing_is_asked_that_depends_on_the_return() {
    expect_faults(
        waiting,
        &[
            ("store x 4 1 | load.acquire a 4 0", "| load a 4 0", &[]),
            ("store.seq_cst b 4 1 | load.relaxed a 4 0", "store b 4 1 | load a 4 0", &[]),
            ("| lock m; load x 4 0; unlock m", "| lock m; load x 4 0; unlock m", &[]),
            ("| load.volatile v 4 0; call", "| load v 4 0; call", &[]),
            ("| store.relaxed b 4 1; load.relaxed a 4 0", "| load a 4 0; store b 4 1", &[]),
            ("| rmw.acquire a 4 1 1", "| barrier; load a 4 1", &[]),
            ("| load.loose-volatile v 4 0", "| load v 4 0", &[]),
            ("store x 4 1 | load.relaxed a 4 0", "store.streaming x 4 1 | load a 4 0", &[]),
        ],
    );
}

#[test]
fn faults_before_and_inside_the_wait_are_found() {
    expect_faults(
        waiting,
        &[
            ("| load.relaxed a 4 0", "store y 4 0 | load a 4 0", &[InventedStore]),
            ("| load.relaxed a 4 0", "| load a 4 0; store y 4 0", &[InventedStore]),
            ("| load.relaxed a 4 0", "| load a 4 0; store a 4 0", &[InventedStore]),
            ("| load.volatile v 4 0", "| load v 4 0; store y 4 0", &[InventedStore]),
            ("| call", "store y 4 0 | call", &[InventedStore]),
            ("store x 4 1; store.release b 4 1 | load.acquire a 4 0", "store b 4 1 | load a 4 0", &[LostStore]),
            ("store.relaxed b 4 1 | load.acquire a 4 0", "| load a 4 0", &[LostAtomic]),
            ("rmw.relaxed b 4 0 1 | load.acquire a 4 0", "load b 4 0; store b 4 1 | load a 4 0", &[WeakenedRmw]),
            ("store.seq_cst b 4 1 | load.seq_cst a 4 0", "store b 4 1 | load a 4 0", &[MissingBarrier]),
        ],
    );
}
