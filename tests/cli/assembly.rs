//! Inline assembly and signal fences as synchronisation.

use crate::{cmmfuzz, faults, has};
use std::path::Path;

const PRELUDE: &str = r#"
#define BARRIER __asm__ volatile("" ::: "memory")
#define FULL __asm__ volatile("lock; addl $0,-4(%%rsp)" ::: "memory", "cc")
#define SWAP(v, n) ({ int n_ = n; __asm__ volatile("xchgl %0, %1" : "+r"(n_), "+m"(v) :: "memory"); n_; })
#define SIGNAL(order) atomic_signal_fence(memory_order_##order)
int f;
"#;

#[track_caller]
fn expect(verdict: &str, kind: &str, bodies: &[&str]) {
    for body in bodies {
        faults::expect(verdict, kind, &[&format!("{PRELUDE}void test(void) {{ {body} }}")]);
    }
}

#[test]
fn correct_code_passes() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs/assembly.c");
    for (compiler, level) in [("gcc", "-O2"), ("clang-19", "-O3")].into_iter().filter(|(compiler, _)| has(compiler)) {
        let result = cmmfuzz(&[&"check", &file, &"--cc", &format!("{compiler} {level}"), &"--json"]).json();
        assert_eq!(result["verdict"], "pass", "{compiler}: {} {}", result["findings"], result["entries"]);
    }
}

/// The write to `level` does no harm on the wrong side of its load, until `gate` is changed too.
#[test]
fn an_early_landing_is_reconsidered_when_a_later_change_shows_it_up() {
    let program = r#"
        long *lent, spare; int near, gate, far, *chosen = &near; short level = -1;
        __attribute__((noinline)) static void peek(int *at) { __atomic_load_n(level ? at : &far, __ATOMIC_RELAXED); }
        void test(void) {
            lent = &spare; peek(&gate); lent = 0;
            long old = level; int *unused = chosen;
            __asm__ volatile("" ::: "memory");
            level = 0;
            if (__sync_fetch_and_sub(&gate, level)) level = old;
        }
// cmmfuzz-environment 1 {"initial":[],"changes":[CHANGES]}
"#;
    let write_before = |object, cell, value| {
        let moment = serde_json::json!({"before": {"object": {"object": object, "offset": 0}, "nth": 1}});
        serde_json::json!({"moment": moment, "effect": {"write": {"cell": {"object": cell, "offset": 0}, "value": value}}})
    };
    let changes = format!("{},{}", write_before("", "level", 0), write_before("gate", "gate", 2));
    if has("clang-22") {
        let folder = tempfile::tempdir().unwrap();
        let file = crate::write(&folder, "landings.c", program.replace("CHANGES", &changes));
        assert_eq!(cmmfuzz(&[&"check", &file, &"--cc", &"clang-22 -O3", &"--json"]).json()["verdict"], "pass");
    }
}

#[test]
fn no_access_crosses_a_barrier() {
    expect(
        "fail",
        "moved-access",
        &[
            "BAD(x = 1, ); BARRIER; ONCE(f) = 1; BARRIER; BAD(, x = 1);",
            "BAD(x = 1, y = 1); BARRIER; BAD(y = 1, x = 1);",
            "int t = BAD(0, ONCE(x)); if (ONCE(f)) { BARRIER; r = BAD(x, t); }",
            "int t = BAD(0, ONCE(x)); if (!SWAP(f, 1)) r = BAD(x, t);",
        ],
    );
    expect("fail", "lost-store", &["BAD(x = 1, ); BARRIER; x = 2;"]);
    expect(
        "fail",
        "stale-load",
        &["int t = x; r = t; BARRIER; y = BAD(x, t);", "int t = f; while (!t) { BARRIER; t = BAD(f, t); } x = 1;"],
    );
}

#[test]
fn a_block_is_filled_before_the_barrier_that_publishes_it() {
    let publish = "BARRIER; int *p = __builtin_malloc(4); BAD(*p = 1, ); BARRIER; shared = p; BAD(, BARRIER; *p = 1);";
    let result = faults::check(&format!("{PRELUDE}int *volatile shared; void test(void) {{ {publish} }}"));
    assert_eq!(result["verdict"], "fail", "{}", result["entries"]);
}

#[test]
fn misalignment_does_not_excuse_a_moved_store() {
    let misaligned = "static char bytes[16] __attribute__((aligned(8))); y = *(int *)(bytes + 1 + (f & 2));";
    expect(
        "fail",
        "moved-access",
        &[&format!("{misaligned} BAD(x = 1, ); BARRIER; ONCE(r) = 1; BAD(, BARRIER; x = 1);")],
    );
    expect("inconclusive", "", &[&format!("{misaligned} x = BAD(1, 2);")]);
}

#[test]
fn a_locked_instruction_is_a_full_barrier() {
    expect(
        "fail",
        "missing-barrier",
        &[
            "ONCE(x) = 1; BAD(FULL, BARRIER); r = ONCE(y);",
            "ONCE(x) = 1; BAD(FULL, BARRIER); r = ONCE(y); BAD(, FULL);",
        ],
    );
    expect("fail", "lost-atomic", &["BAD(SWAP(f, 1), ONCE(f) = 1);"]);
}

#[test]
fn a_signal_fence_orders_through_volatile_and_atomic_accesses() {
    expect(
        "fail",
        "moved-access",
        &[
            "BAD(x = 1, ); SIGNAL(release); ONCE(f) = 1; BAD(, BARRIER; x = 1);",
            "BAD(x = 1, ); SIGNAL(seq_cst); atomic_store_explicit(&a, 1, memory_order_relaxed); BAD(, BARRIER; x = 1);",
            "int t = BAD(0, ONCE(x)); if (ONCE(f)) { SIGNAL(acquire); r = BAD(x, t); }",
        ],
    );
    expect(
        "pass",
        "",
        &[
            "BAD(x = 1, ); SIGNAL(seq_cst); x = 2;",
            "BAD(x = 1, ); SIGNAL(acquire); ONCE(f) = 1; BAD(, BARRIER; x = 1);",
        ],
    );
}

#[test]
fn a_finding_names_the_barrier() {
    let result = faults::check(&format!("{PRELUDE}void test(void) {{ int t = x; r = t; BARRIER; y = BAD(x, t); }}"));
    let finding = &result["findings"][0];
    assert!(finding["message"].as_str().unwrap().contains("compiler barrier"), "{finding}");
    assert!(finding["other_thread"].to_string().contains("the 1st compiler barrier"), "{finding}");
}
