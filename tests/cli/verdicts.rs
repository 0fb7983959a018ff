//! What a verdict claims: each difference has a named reason, and what was not seen is listed.

use crate::faults::{check, expect};
use crate::{cmmfuzz, command, finish, has, write};

const STRAY: &str = "BAD(, ONCE(x) = ONCE(x));";

#[test]
fn environments_are_steered_to_code_that_chance_does_not_reach() {
    let conditions = [
        "k == 7001 && (t[2] ^ 0x1234) == 0x4321 && t[5] + 19 == 5000",
        "k * 7 + 3 == 7003 && t[1] - t[2] == 123456",
        "(k >> 9 & 0xfff) == 0x9a7",
        "bits.high == 0x2c5 && bits.low == 77",
        "t[0] > 100000 && t[0] < 100003",
        "f * 2 == 700",
        "(a = 0, ACQUIRE(a) * 3 == 90021)",
        "(k - 1000 < 9u) && ({ int hit = 0; switch (k) { case 1000: r = 1; break; case 1001: y = 4; break; case 1003: r = y; break; case 1004: t[1]++; break; case 1006: hit = 1; break; case 1007: y = r; break; case 1008: r = 9; } hit; })",
    ];
    let declarations = "unsigned k, t[8]; float f; struct { unsigned low : 11, high : 13; } bits;";
    for condition in conditions {
        expect(
            "fail",
            "invented-store",
            &[&format!("{declarations} void test(void) {{ y++; if ({condition}) {{ {STRAY} }} }}")],
        );
    }
}

#[test]
fn a_pass_lists_what_never_ran_and_counts_its_excuses() {
    let result = check(
        "unsigned hash(unsigned v) { for (int i = 0; i < 9; i++) v = v * v + (v >> 7) + 12345; return v; }
        int puts(const char *);
        void test(void) { int t = y; r = t - t; puts(\"\");
        if (hash(r + x) == 0xabcdef01) a = 5; }",
    );
    let entry = &result["entries"][0];
    assert_eq!((&entry["verdict"], &entry["untraced_calls"][0]), (&"pass".into(), &"puts".into()));
    assert!(entry["never_ran"][0]["text"].as_str().unwrap().starts_with("xchg"), "{entry}");
    assert!(entry["excused"]["irrelevant-access"].as_u64().unwrap() > 0, "{entry}");
}

#[test]
fn a_run_that_waits_is_matched_as_far_as_it_goes() {
    // Nothing that the other thread may write ends this wait.
    let waiting = |start: &str| format!("int *_Atomic box; void test(void) {{ {start} while (!box) {{}} }}");
    expect("fail", "invented-store", &[&waiting(STRAY)]);
    expect("fail", "lost-store", &[&waiting("BAD(x = 1, ); RELEASE(a);")]);
    expect("inconclusive", "", &[&waiting("x = 1; RELEASE(a);")]);
}

#[test]
fn a_damaged_atomic_hides_no_other_fault() {
    let result = check(&format!("void test(void) {{ BAD(a++, ONCE(a)++); {STRAY} }}"));
    let kinds: Vec<_> = result["findings"].as_array().unwrap().iter().map(|it| &it["kind"]).collect();
    assert_eq!(kinds, ["lost-atomic", "invented-store"]);
}

#[test]
fn an_excuse_covers_one_location() {
    // The first word of `t` gets garbage, which says nothing of the second.
    let garbage = "struct { char c; int i; } padded; padded.c = 1; __builtin_memcpy(t, &padded, 4);";
    expect("pass", "", &[&format!("int t[2]; void test(void) {{ {garbage} t[1] = 1; }}")]);
    expect(
        "fail",
        "wrong-value",
        &[&format!("int t[2]; void test(void) {{ {garbage} t[1] = y == 4242 ? BAD(1, 2) : 0; }}")],
    );
}

#[test]
fn what_the_source_promises_or_chooses_is_no_fault() {
    for (excuse, program) in [
        (
            "constant-test",
            "static inline void set(int v) { if (__builtin_constant_p(v)) x = v; else y = v; } void test(void) { set(1); }",
        ),
        (
            "same-address",
            "char slot[9]; void test(void) { void (*p)(void) = test; for (int i = 0; i < 8; i++) slot[i + 1] = ((char *)&p)[i]; }",
        ),
    ] {
        let entry = &check(program)["entries"][0];
        assert!(entry["verdict"] == "pass" && entry["excused"][excuse].is_u64(), "{program}\n{entry}");
    }
    expect(
        "fail",
        "invented-store",
        &[&format!("void put(int *restrict p) {{ LOCK; *p = 1; UNLOCK; {STRAY} }} void test(void) {{ put(&y); }}")],
    );
}

#[test]
fn the_other_thread_keeps_off_what_is_restrict() {
    let folder = tempfile::tempdir().unwrap();
    let source = "#include <pthread.h>
        pthread_mutex_t m; int cell, sum;
        __attribute__((noinline)) int twice(int *restrict p) {
            int total = 0;
            for (int i = 0; i < 2; i++) pthread_mutex_lock(&m), total += *p, pthread_mutex_unlock(&m);
            return total;
        }
        void test(void) { sum = twice(&cell); }";
    if has("clang-22") {
        let result = cmmfuzz(&[&"check", &write(&folder, "promise.c", source), &"--cc=clang-22", &"--json"]).json();
        assert!(result["verdict"] == "pass" && result["entries"][0]["excused"]["restrict"].is_u64(), "{result}");
    }
}

#[test]
fn addresses_have_the_same_low_bits_in_both_builds() {
    let pool = "char odd[3], pool[200], more[5]; int table[16];";
    let aligned =
        "odd[0] = more[0]; *(char *)(((unsigned long)pool + 63) & -64ul) = 1; table[(unsigned long)&y / 4 % 16]++;";
    expect("pass", "", &[&format!("{pool} void test(void) {{ {aligned} }}")]);
    expect("fail", "invented-store", &[&format!("{pool} void test(void) {{ {aligned} {STRAY} }}")]);
}

#[test]
fn a_static_is_private_only_if_that_is_shown() {
    let accessor = "int fork(void); static int s; int get(void) { return fork() + s; }";
    expect(
        "fail",
        "invented-store",
        &[&format!("{accessor} void test(void) {{ y = 1; BAD(, ONCE(s) = ONCE(s)); if (r == 5) s = 1; }}")],
    );
    expect("inconclusive", "", &[&format!("{accessor} void test(void) {{ y = 1; s = BAD(1, 2); }}")]);
}

#[test]
fn main_counts_beside_the_tests_if_it_gets_a_verdict() {
    expect("fail", "lost-atomic", &["void test_helper(void) { y = 1; } int main(void) { BAD(a++, ); }"]);
    let result =
        check("int fork(void); void test(void) { y = 1; } void test_with(int n) { y = n; } int main(void) { fork(); }");
    let skipped = |at: usize| format!("{} {}", result["skipped"][at]["entry"], result["skipped"][at]["reason"]);
    assert_eq!((&result["verdict"], result["entries"].as_array().unwrap().len()), (&"pass".into(), 1));
    assert!(skipped(0).contains("test_with") && skipped(0).contains("has parameters"), "{result}");
    assert!(skipped(1).contains("main") && skipped(1).contains("starts a process"), "{result}");
}

#[test]
fn aggregates_and_floats_are_passed_as_the_convention_has_it() {
    let folder = tempfile::tempdir().unwrap();
    let source = "struct big { long w[5]; }; struct mixed { float f; int i; double d; }; long g;
        struct big f(double a, struct big b, struct mixed m, int c, int d, int e, int h, int i, long double l, double k, int n) {
            if (a != 1 || c != 1 || i != 1 || k != 1 || b.w[4]) __builtin_trap();
            g = c + i;
            return b;
        }";
    let file = write(&folder, "call.c", source);
    for cc in ["gcc", "clang-22"].into_iter().filter(|cc| has(cc)) {
        let output = cmmfuzz(&[&"check", &file, &"--cc", &cc, &"--entry", &"f"]);
        assert!(output.stdout.starts_with("pass"), "{}{}", output.stdout, output.stderr);
    }
}

#[test]
fn a_long_check_shows_progress_and_ends_at_its_timeout() {
    let folder = tempfile::tempdir().unwrap();
    let file = write(&folder, "slow.c", "int g; void test(void) { g = 1; for (volatile long i = 0; ; i++) {} }");
    let arguments = ["--timeout=3s", "--tracer=ptrace", "--max-actions=1000000000"];
    let output = finish(command().arg("check").arg(&file).args(arguments));
    assert!(output.status == 125 && output.stdout.contains("more than 3 s (see --timeout)"), "{}", output.stdout);
    assert!(output.stderr.starts_with("[2 s] "), "{}", output.stderr);
}

#[test]
fn every_step_is_logged_on_request() {
    let folder = tempfile::tempdir().unwrap();
    let file = write(&folder, "quiet.c", "int g; void test(void) { g = 1; }");
    assert!(finish(command().arg("check").arg(&file).env("CMMFUZZ_LOG", "debug")).stderr.contains("`test`: pass in"));
}

#[test]
fn a_campaign_counts_its_reasons() {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path().join("campaign");
    finish(
        command().args(["fuzz", "--cc=gcc -O1", "--functions=40", "--seed=1", "--reduce-share=0", "--out"]).arg(&dir),
    );
    let report = cmmfuzz(&[&"report", &dir, &"--format=json"]).json();
    assert!(report["excused"]["irrelevant-access"].as_u64().unwrap() > 0, "{report}");
}

fn assert_verdict(program: &str, cc: &str, verdict: &str) {
    if crate::has(cc.split(' ').next().unwrap()) {
        let folder = tempfile::tempdir().unwrap();
        let file = crate::write(&folder, "program.c", program);
        assert_eq!(crate::cmmfuzz(&[&"check", &file, &"--cc", &cc, &"--json"]).json()["verdict"], verdict);
    }
}

#[test]
fn the_other_thread_does_not_land_inside_an_instruction() {
    let program = r#"#include <stdatomic.h>
        atomic_int n;
        void test(void) {
            atomic_store_explicit(&n, atomic_load_explicit(&n, memory_order_relaxed) + 1, memory_order_release);
        }
// cmmfuzz-environment 1 {"initial":[],"changes":[{"moment":{"before":{"object":{"object":"n","offset":0},"nth":1}},"effect":{"write":{"cell":{"object":"n","offset":0},"value":7}}}]}
"#;
    assert_verdict(program, "clang-22 -O2", "pass");
}

#[test]
fn an_idle_loop_is_not_taken_for_the_compare_exchange_that_fails_after_it() {
    let program = r#"_Atomic signed char n;
        int mask, seen;
        void test(void) {
            n &= 0;
            __c11_atomic_fetch_and(&n, mask, 5);
            signed char expected = 7;
            __c11_atomic_compare_exchange_strong(&n, &expected, 1, 5, 0);
            n |= 0;
            seen = __c11_atomic_fetch_and(&n, 1, 5);
        }
// cmmfuzz-environment 1 {"initial":[],"changes":[{"moment":{"before":{"object":{"object":"n","offset":0},"nth":2}},"effect":{"write":{"cell":{"object":"n","offset":0},"value":255}}}]}
"#;
    assert_verdict(program, "clang-22 -O0", "pass");
}

#[test]
fn a_loose_volatile_on_a_path_that_the_other_thread_opens_is_no_stale_load() {
    let program = r#"#include <pthread.h>
        pthread_mutex_t m;
        volatile unsigned __int128 wide;
        unsigned long chooser = 1, out;
        void test(void) {
            pthread_mutex_lock(&m);
            unsigned long low = wide;
            out = chooser ? low : 0;
            pthread_mutex_unlock(&m);
            pthread_mutex_lock(&m);
            unsigned long unused = chooser;
            pthread_mutex_unlock(&m);
        }
// cmmfuzz-environment 1 {"initial":[],"changes":[{"moment":{"before":{"object":{"object":"m","offset":0},"nth":0}},"effect":{"write":{"cell":{"object":"chooser","offset":0},"value":0}}}]}
"#;
    assert_verdict(program, "clang-22 -O2", "warn");
}

#[test]
fn the_place_of_a_dead_volatile_variable_may_be_used_again_after_a_release() {
    let program = r#"#include <stdatomic.h>
        struct port { volatile unsigned long status, data; };
        struct reading { unsigned first; long middle[2]; unsigned last; };
        _Atomic(struct port *) lent;
        atomic_int returned, done;
        volatile struct reading sensor;
        struct reading copy;
        int patch;
        void test(void) {
            {
                struct port ports[8] = {};
                atomic_store_explicit(&lent, ports, memory_order_release);
                atomic_load_explicit(&returned, memory_order_acquire);
                atomic_store_explicit(&lent, 0, memory_order_release);
            }
            done = 1;
            struct reading now = sensor;
            now.middle[1] = patch;
            copy = now;
        }"#;
    assert_verdict(program, "gcc-12 -O2", "pass");
}

#[test]
fn a_loop_that_loads_twice_before_an_idle_exchange_is_no_repeated_load() {
    let program = r#"unsigned word, mask, seen;
        void test(void) {
            __atomic_store_n(&word, 0, __ATOMIC_SEQ_CST);
            if (__atomic_fetch_xor(&word, mask, __ATOMIC_RELEASE) > 1 && __atomic_load_n(&word, __ATOMIC_ACQUIRE) != 1)
                seen = 1;
        }
// cmmfuzz-environment 1 {"initial":[],"changes":[{"moment":{"before":{"object":{"object":"word","offset":0},"nth":1}},"effect":{"write":{"cell":{"object":"word","offset":0},"value":18}}}]}
"#;
    assert_verdict(program, "gcc-12 -O2 -mrelax-cmpxchg-loop", "pass");
}

#[test]
fn a_dead_store_to_a_private_static_does_not_take_the_volatile_one_across_a_barrier() {
    let program = r#"int word = 6, done;
        void test(void) {
            static int own = -1;
            if (*(volatile int *)&word) {
                __asm__ volatile("" ::: "memory");
                own = 0;
            }
            __asm__ volatile("" ::: "memory");
            *(volatile int *)&own = 0;
            done = *(volatile int *)&word;
        }"#;
    assert_verdict(program, "gcc-12 -O2", "pass");
}

#[test]
fn an_acquire_fence_helps_to_place_a_compiler_barrier() {
    let program = r#"int seen, word = 52, expected[4];
        volatile int bell;
        __int128 *lent;
        __attribute__((noinline)) int ring(void) {
            __asm__ volatile("" ::: "memory");
            bell = 1;
            for (int i = 0; !__atomic_compare_exchange_n(&word, &expected[expected[3] & 1], 0, 0, __ATOMIC_RELAXED, __ATOMIC_RELAXED); i++)
                if (i == 2) return 0;
            __atomic_thread_fence(__ATOMIC_ACQUIRE);
            return 1;
        }
        void test(void) {
            __int128 next[16] = {};
            lent = next;
            __atomic_store_n(&word, 52, __ATOMIC_RELEASE);
            for (int i = 0; i < 16; i++) {
                if (next[i] != 2)
                    next[i] = (int)next[i];
                seen = next[i];
                if (ring())
                    seen = next[i];
            }
            __asm__ volatile("" ::: "memory");
            lent = 0;
        }"#;
    assert_verdict(program, "gcc-12 -O2", "pass");
}
