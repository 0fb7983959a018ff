//! Each kind of fault, made on purpose.

use crate::{FAULT_MACROS, cmmfuzz, write};

const PRELUDE: &str = r#"
#include <stdatomic.h>
#define KEEP(v) __asm__ volatile("" : "+r"(v))
#define RELEASE(a) atomic_store_explicit(&a, 1, memory_order_release)
#define ACQUIRE(a) atomic_load_explicit(&a, memory_order_acquire)
int x, y, r;
atomic_int a, b = 1;
pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
"#;

pub fn check(program: &str) -> serde_json::Value {
    let folder = tempfile::tempdir().unwrap();
    let file = write(&folder, "fault.c", format!("{FAULT_MACROS}{PRELUDE}{program}\n"));
    cmmfuzz(&[&"check", &file, &"--cc", &"gcc -O2", &"--json"]).json()
}

#[track_caller]
pub fn expect(verdict: &str, kind: &str, programs: &[&str]) {
    for program in programs {
        let result = check(program);
        let found = result["findings"][0]["kind"].as_str().unwrap_or("");
        assert_eq!((result["verdict"].as_str().unwrap(), found), (verdict, kind), "{program}\n{}", result["entries"]);
    }
}

#[test]
fn invented_stores() {
    expect(
        "fail",
        "invented-store",
        &[
            "void test(void) { y = 1; BAD(, ONCE(x) = ONCE(x)); }",
            "void test(void) { if (y == 1234) { r = 1; BAD(, ONCE(x) = ONCE(x)); } }",
            "void test(void) { LOCK; x = 1; UNLOCK; BAD(, ONCE(x) = 1); }",
            "struct { char p : 3; char : 0; char q : 3; } s; void test(void) { BAD(s.p = 1, *(volatile short *)&s |= 1); }",
            "static int s; int get(void) { return s; } void set(int v) { s = v; } void test(void) { y = 1; BAD(, ONCE(s) = ONCE(s)); }",
            "static int s; int *p; void test(void) { p = &s; BAD(, ONCE(s) = ONCE(s)); }",
        ],
    );
    expect("warn", "rewritten-store", &["void test(void) { r = x; BAD(, ONCE(x) = r); }"]);
}

#[test]
fn lost_stores() {
    expect(
        "fail",
        "lost-store",
        &[
            "void test(void) { BAD(x = 1, ); RELEASE(a); }",
            "void test(void) { BAD(x = 0, ); RELEASE(a); }",
            "static int s[4]; int get(int i) { return s[i & 3]; } void test(void) { LOCK; BAD(s[2] = 1, ); UNLOCK; LOCK; s[2] = 2; UNLOCK; }",
            "static struct S { int v[5]; } s; void get(struct S *to) { *to = s; } void test(void) { LOCK; BAD(s.v[2] = 1, ); UNLOCK; LOCK; s.v[2] = 2; UNLOCK; }",
            "void test(void) { BAD(x = 1, ); RELEASE(a); while (!ACQUIRE(b)) {} x = 2; }",
            "void test(void) { LOCK; x = 5; UNLOCK; LOCK; BAD(x = 5, ); UNLOCK; }",
            "static struct { int p; long q; } s; long get(void) { return s.q; } void test(void) { LOCK; BAD(s.q = 1, ); UNLOCK; LOCK; s.q = 2; UNLOCK; }",
        ],
    );
    expect(
        "warn",
        "lost-store",
        &[
            "void test(void) { BAD(x = 1, ); RELEASE(a); ACQUIRE(b); x = 2; }",
            "void test(void) { BAD(x = 1, ); RELEASE(a); for (int i = 0; i < 3 && !ACQUIRE(b); i++) {} x = 2; }",
        ],
    );
}

#[test]
fn stale_and_moved_loads() {
    let early = "int t = x; KEEP(t); r = t;";
    expect(
        "fail",
        "stale-load",
        &[
            &format!("void test(void) {{ LOCK; {early} UNLOCK; LOCK; y = BAD(x, t); UNLOCK; }}"),
            &format!("void test(void) {{ {early} RELEASE(a); while (ACQUIRE(a) != 7) {{}} y = BAD(x, t); }}"),
            &format!(
                "void test(void) {{ {early} RELEASE(a); if (atomic_load_explicit(&b, 0)) {{ atomic_thread_fence(memory_order_acquire); y = BAD(x, t); }} }}"
            ),
            "void test(void) { x = 3; RELEASE(a); if (ACQUIRE(b)) { y = BAD(x, 3); LOCK; r = x; UNLOCK; } }",
            "void test(void) { LOCK; x = 3; UNLOCK; LOCK; r = x; y = BAD(x, 3); UNLOCK; }",
            "void test(void) { x = 3; RELEASE(a); if (ACQUIRE(b)) { y = BAD(x, 3); RELEASE(a); r = x; } }",
            "void test(void) { LOCK; x = 3; UNLOCK; LOCK; while (BAD(x, 3) == 4) x = y = 9; UNLOCK; }",
        ],
    );
    expect(
        "fail",
        "moved-access",
        &[
            "void test(void) { BAD(, int t = ONCE(x)); LOCK; r = BAD(x, t); UNLOCK; }",
            "int *p = &x; void test(void) { BAD(, int *t = *(int *volatile *)&p); LOCK; r = *BAD(p, t); UNLOCK; }",
            "enum { A, B } e; void test(void) { BAD(, int t = ONCE(e)); LOCK; r = BAD(e, t); UNLOCK; }",
            "int main(void) { BAD(, int t = ONCE(x)); LOCK; int u = BAD(x, t); UNLOCK; return u; }",
            "static int s; static atomic_int f; void put(int v) { s = v; f = 1; } void test(void) { BAD(, int t = ONCE(s)); if (f) r = BAD(s, t); }",
            "void test(void) { BAD(, int t = ONCE(x)); if (ACQUIRE(b)) r = BAD(x, t); }",
            "int *p = &x; int *_Atomic box = &y; void test(void) { BAD(, int t = ONCE(x)); if (ACQUIRE(box)) r = BAD(x, t); }",
            "void test(void) { LOCK; BAD(int t = x, ); UNLOCK; r = BAD(t, x); }",
            "void test(void) { LOCK; int t = x; y = t; UNLOCK; r = BAD(t, x); }",
            "void test(void) { BAD(x = 1, ); RELEASE(a); BAD(, ONCE(x) = 1); }",
            "void test(void) { BAD(, ONCE(x) = 1); LOCK; BAD(x = 1, ); UNLOCK; }",
            "void test(void) { BAD(ACQUIRE(b); RELEASE(a), RELEASE(a); ACQUIRE(b)); }",
        ],
    );
    expect(
        "warn",
        "moved-access",
        &["void test(void) { BAD(, int t = ONCE(x)); ACQUIRE(b); ACQUIRE(b); r = BAD(x, t); }"],
    );
    // The old element is loaded again only because of an index that no race-free program can make stale.
    let stale_index = "static int s = 1; int t[4]; int get(void) { return s; } void put(int v) { s = v; }
        void test(void) {
            int i = s & 3; y = t[i]; a = 1;
            for (int n = 0; n < 3 && b; n++) {}
            r = t[BAD(s & 3, i)];
        }";
    let result = check(stale_index);
    assert_eq!(result["verdict"], "warn");
    assert!(result["findings"].as_array().unwrap().iter().any(|finding| finding["kind"] == "moved-access"));
    expect("pass", "", &["void test(void) { BAD(, (void)ONCE(x)); LOCK; int t = x; r = t - t; UNLOCK; }"]);
}

#[test]
fn broken_atomics() {
    expect(
        "fail",
        "lost-atomic",
        &[
            "void test(void) { BAD(a++, ONCE(a)++); }",
            "void test(void) { BAD(while (!a), if (!a) for (;;)) {} r = x; }",
            "void test(void) { y = 1; BAD(RELEASE(a), ); }",
        ],
    );
    expect(
        "fail",
        "torn-atomic",
        &[
            "void test(void) { volatile short *half = (short *)&a; BAD(RELEASE(a), (half[0] = 1, half[1] = 0)); }",
            "void test(void) { int t = __atomic_load_n(&x, 0); r = t; y = BAD(t, __atomic_load_n(&x, 0)); }",
            "void test(void) { int t = ACQUIRE(b); x = t; y = BAD(t, ACQUIRE(b)); }",
        ],
    );
    // Either of two loads may be the source's, as long as only one is used.
    expect(
        "pass",
        "",
        &[
            "void test(void) { BAD(, (void)ONCE(x)); int t = __atomic_load_n(&x, 0); r = y = t; if (b == 9) r = x; }",
            "void test(void) { int t = __atomic_load_n(&x, 0); BAD(, (void)ONCE(x)); r = y = t; if (b == 9) r = x; }",
        ],
    );
    expect(
        "fail",
        "missing-barrier",
        &[
            "void test(void) { BAD(a = 1, RELEASE(a)); r = b; }",
            "void test(void) { ONCE(x) = 1; BAD(__builtin_ia32_mfence(), ); r = ONCE(y); }",
            "void test(void) { RELEASE(a); BAD(atomic_thread_fence(memory_order_seq_cst), ); r = ACQUIRE(b); }",
        ],
    );
}

#[test]
fn volatile_accesses() {
    expect(
        "fail",
        "volatile-mismatch",
        &[
            "volatile int v; void test(void) { v = 1; BAD(v = 1, ); }",
            "volatile int v; void test(void) { BAD(while (!v), if (!v) for (;;)) {} r = x; }",
            "volatile int v; void test(void) { BAD(v = 1, ); y = 1; }",
            "static volatile int v; void test(void) { r = v; BAD(, r = v); }",
            "void test(void) { r = ONCE(x); BAD(, r = ONCE(x)); }",
            "void test(void) { BAD(ONCE(x), ); y = 1; }",
        ],
    );
    // The second load might be the other path's plain one, made early.
    expect("pass", "", &["void test(void) { r = ONCE(x); BAD(, (void)ONCE(x)); if (y == 3) r = x; }"]);
    expect(
        "warn",
        "volatile-mismatch",
        &[
            "volatile struct { long p, q; } v, w; void test(void) { v = w; BAD(v = w, ); }",
            "typedef long pair __attribute__((vector_size(16))); volatile pair v;
             void test(void) { volatile long *half = (long *)&v; BAD((v = (pair){1, 2}), (half[0] = 1, half[1] = 2)); }",
        ],
    );
    expect(
        "pass",
        "",
        &["volatile struct pair { long p, q; } v; struct pair w;
           void test(void) { BAD(w = v, (w.p = v.p, w.q = v.q)); }"],
    );
}

#[test]
fn wrong_values() {
    expect(
        "fail",
        "wrong-value",
        &[
            "void test(void) { x = BAD(1, 2); }",
            "void test(void) { BAD(x = 1, ); y = 2; }",
            "void test(void) { BAD(x = 0, ); y = 2; }",
            "void test(void) { y = 2; BAD(, x = 1); }",
            "union { int i; char c; } u; void test(void) { u.i = BAD(0x100, 0x200); }",
            "int *p; void test(void) { p = BAD(&x, &y); }",
            "void test(void) { x = 1; BAD(, __builtin_trap()); }",
        ],
    );
}

#[test]
fn a_load_that_runs_past_its_object_does_not_access_the_next() {
    let program =
        "volatile char u; char c; volatile char w; void test(void) { r = c; BAD(, __asm__(\"cmpw $0, c(%rip)\")); }";
    expect("pass", "", &[program]);
}
