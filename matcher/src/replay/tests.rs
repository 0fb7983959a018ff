//! The checker accepts what the matcher derives, and rejects it once the roles or the optimised trace are tampered with.

use super::{Claim, verify};
use crate::hardware::processor;
use crate::pair::Pair;
use crate::roles::{Play, Role};
use cmmfuzz_model::{Hardware, Layout, Model, Trace, TraceText, parse_pair};

type Edit = fn(&mut Vec<Role>);

fn parse(reference: &str, optimised: &str) -> (Layout, [Trace; 2]) {
    let texts = [reference, optimised].map(|lines| format!("cmmfuzz-trace 1\n{}", lines.replace(';', "\n")));
    parse_pair([0, 1].map(|at| TraceText { name: "trace", text: &texts[at] })).unwrap()
}

/// Derives `sound`, then offers that derivation, edited, for `tampered`.
fn flaw(reference: &str, sound: &str, tampered: &str, edit: Edit) -> String {
    let (layout, [source, target]) = &parse(reference, sound);
    let pair = Pair {
        layout,
        reference: source,
        optimised: target,
        targets: target.actions(),
        hardware: processor(Hardware::Tso, Hardware::Tso),
        is_unfinished: false,
    };
    let (crate::judge::Verdict { outcome, compiler_barriers: placed, .. }, roles) =
        &crate::judge::best_cast(&pair, Model::C11);
    let claim = Claim {
        layout,
        reference: source,
        optimised: target,
        roles,
        barriers: &placed.barriers,
        outcome,
        model: Model::C11,
        is_unfinished: false,
        is_x86: true,
    };
    assert_eq!((&outcome.violations[..], verify(&claim)), (&[][..], Ok(())), "{reference}");

    let ((layout, [reference, optimised]), mut roles) = (&parse(reference, tampered), roles.clone());
    edit(&mut roles);
    verify(&Claim { layout, reference, optimised, roles: &roles, ..claim }).expect_err(tampered)
}

#[test]
fn tampered_roles_are_rejected() {
    let (reference, optimised) =
        ("load.acquire a 4 0; load.relaxed a 4 0; store.relaxed b 4 1", "load a 4 0; load a 4 0; store b 4 1");
    let edits: [(Edit, &str); 7] = [
        (|roles| _ = roles.pop(), "has no role"),
        (|roles| roles[1].target = 0, "two roles"),
        (|roles| (roles[0].target, roles[1].target) = (1, 0), "must follow"),
        (|roles| roles[2].target = 1, "does not fit"),
        (|roles| roles[2].play = Play::Overwritten, "does not fit"),
        (|roles| roles[0].play = Play::ReadAfterRead, "does not fit"),
        (|roles| roles[1].play = Play::Lost, "does not fit"),
    ];
    for (edit, expected) in edits {
        let flaw = flaw(reference, optimised, optimised, edit);
        assert!(flaw.contains(expected), "{flaw}");
    }
}

#[test]
fn tampered_traces_are_rejected() {
    for (reference, sound, tampered, expected) in [
        ("store.relaxed a 4 1", "store a 4 1", "store a 4 2", "other values"),
        ("store.relaxed a 4 1", "store a 4 1", "store a 2 1", "other bytes"),
        ("rmw.relaxed a 4 0 1", "rmw a 4 0 1", "store a 4 1", "does not fit"),
        ("rmw.acquire a 4 1 1", "barrier; load a 4 1", "call; load a 4 1", "does not fit"),
        ("lock m", "lock m", "lock m; unlock m", "left over"),
        ("store x 4 1; unlock m", "store x 4 1; unlock m", "store x 4 1; unlock m; store x 4 1", "no source store"),
        ("init x 4 0; store x 4 1; unlock m", "store x 4 1; unlock m", "call; unlock m", "another value"),
        ("store x 4 1; store x 4 2", "store x 4 2", "store x 4 1", "another value"),
        ("lock m; load x 4 1", "call; lock m; load x 4 1", "load x 4 1; lock m", "nor doubted"),
        ("load.volatile x 4 1; load.volatile x 4 1", "load x 4 1; load x 4 1", "load x 4 1", "volatile"),
        ("store.seq_cst a 4 1", "store a 4 1; barrier", "store a 4 1", "overtake"),
        (
            "store.relaxed a 4 1; fence.seq_cst; load.relaxed b 4 0",
            "store a 4 1; barrier; load b 4 0",
            "store a 4 1; call; load b 4 0; barrier",
            "overtake",
        ),
    ] {
        let flaw = flaw(reference, sound, tampered, |_| {});
        assert!(flaw.contains(expected), "{tampered}: {flaw}");
    }
}
