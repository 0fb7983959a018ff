//! Witnesses for each kind of fault.

use crate::{FAULT_MACROS, cmmfuzz, has, known, write};
use std::path::Path;

const PRELUDE: &str = r#"
#define RELEASE(a) __atomic_store_n(&a, 1, __ATOMIC_RELEASE)
#define ACQUIRE(a) __atomic_load_n(&a, __ATOMIC_ACQUIRE)
int x, y, r, a, b = 1;
pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
"#;

/// What `reduce` says of the witness, with no time to do anything else.
fn witness_of(file: &Path, compiler: &str) -> String {
    let out = tempfile::tempdir().unwrap();
    let output = cmmfuzz(&[&"reduce", &file, &"--cc", &compiler, &"--time=0.001s", &"--out", &out.path()]);
    assert_eq!(output.status, 0, "{}", output.stderr);
    let said = output.stdout.lines().find_map(|line| line.strip_prefix("  witness: ")).unwrap();
    let is_written = out.path().join("witness").with_extension(file.extension().unwrap()).exists();
    assert_eq!(is_written, !said.starts_with("none"));
    said.into()
}

fn witness_of_text(name: &str, program: &str, compiler: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    witness_of(&write(&folder, name, format!("{FAULT_MACROS}{PRELUDE}{program}\n")), compiler)
}

fn expect(answer: &str, programs: &[&str]) {
    for program in programs {
        let said = witness_of_text("fault.c", program, "gcc -O2");
        assert!(said.starts_with(answer), "{program}\n{said}");
    }
}

#[test]
fn invented_stores_lose_the_other_threads_writes() {
    expect(
        "confirmed",
        &[
            "int main(void) { if (y == 1234) { y = 0; BAD(, ONCE(x) = ONCE(x)); } }",
            "void test(void) { LOCK; x = 1; UNLOCK; BAD(, ONCE(x) = 1); }",
            "void test(void) { x = 1; RELEASE(a); BAD(, ONCE(x) = ONCE(x)); }",
            "static int s; int get(void) { return s; } void set(int v) { s = v; }
             void test(void) { y = 1; BAD(, ONCE(s) = ONCE(s)); }",
        ],
    );
}

#[test]
fn the_other_thread_follows_the_functions_synchronisation() {
    expect(
        "confirmed",
        &[
            "void test(void) { BAD(x = 1, ); RELEASE(a); BAD(, ONCE(x) = 1); }",
            "void test(void) { LOCK; int t = x; r = t; UNLOCK; LOCK; y = BAD(x, t); x = 7; UNLOCK; }",
            "void test(void) { int t = x; r = t; RELEASE(a); if (ACQUIRE(b)) y = BAD(x, t); }",
            "void test(void) { BAD(x = 1, ); RELEASE(a); if (ACQUIRE(b)) x = 2; }",
            "static int s; int get(void) { return s; } void set(int v) { s = v; }
             void test(void) { int t = s; r = t; RELEASE(a); if (ACQUIRE(b)) s = BAD(s, t) + 1; }",
        ],
    );
    let fenced = "void test(void) { int t = x; r = t; __atomic_thread_fence(__ATOMIC_RELEASE);
                  __atomic_store_n(&a, 1, __ATOMIC_RELAXED); if (ACQUIRE(b)) y = BAD(x, t); }";
    expect("not confirmed: ThreadSanitizer reports a race, but it does not understand", &[fenced]);
}

#[test]
fn broken_atomics_give_forbidden_values() {
    expect(
        "confirmed",
        &[
            "void test(void) { BAD(__atomic_fetch_add(&a, 1, __ATOMIC_RELAXED), ONCE(a)++); }",
            "void test(void) { volatile short *half = (short *)&a; BAD(RELEASE(a), (half[0] = 1, half[1] = 0)); }",
        ],
    );
}

#[test]
fn a_missing_barrier_lets_both_threads_miss_the_others_store() {
    let program = "void test(void) { BAD(__atomic_store_n(&a, 1, __ATOMIC_SEQ_CST), RELEASE(a)); }";
    // Whether it fires depends on two cores being free at once; that it was planned does not.
    let said = witness_of_text("fault.c", program, "gcc -O2");
    assert!(said == "confirmed" || said.contains("saw nothing forbidden"), "{said}");
}

#[test]
fn no_witness_is_made_where_it_would_race_or_prove_nothing() {
    // The function may read its own store to `a`, so no thread can tell when `x` is free.
    let own_answer = "void test(void) { int t = x; r = t; RELEASE(a); if (ACQUIRE(a) == 1) y = BAD(x, t); }";
    expect("none: no way was found", &[own_answer]);
    expect("none: volatile accesses", &["volatile int v; void test(void) { v = 1; BAD(v = 1, ); }"]);
    expect("none: this is a warning", &["void test(void) { r = x; BAD(, ONCE(x) = r); }"]);
}

#[test]
fn a_cpp_program_gets_a_cpp_witness() {
    if has("g++") {
        let program = "void test() { int t = x; r = t; RELEASE(a); if (ACQUIRE(b)) y = BAD(x, t); }";
        assert_eq!(witness_of_text("fault.cpp", program, "g++ -O2"), "confirmed");
    }
}

#[test]
fn known_bugs_are_confirmed() {
    for (file, compiler) in [
        ("dse_across_sync_call.c", "gcc-12"),
        ("load_reused_across_sync_call.c", "gcc-12"),
        ("atomic_store_torn.c", "clang-22"),
    ] {
        if has(compiler) {
            assert_eq!(witness_of(&known(file), compiler), "confirmed", "{file}");
        }
    }
}

#[test]
fn faults_on_a_published_block_and_on_a_parameters_memory_have_witnesses() {
    let node = "#include <stdlib.h>\nstruct node { int key, value; } *_Atomic top;";
    let published = "struct node *n = calloc(1, sizeof *n); BAD(n->value = 1, ); top = n; BAD(, ONCE(n->value) = 1);";
    expect("confirmed", &[&format!("{node} void test(void) {{ {published} }}")]);

    let (folder, out) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let function = "void mark(int *p, int n) { p[0] = 1; if (n == 7) { BAD(, ONCE(p[1]) = ONCE(p[1])); } }";
    let file = write(&folder, "mark.c", format!("{FAULT_MACROS}{function}\n"));
    let output = cmmfuzz(&[&"reduce", &file, &"--entry=mark", &"--time=0.001s", &"--out", &out.path()]);
    assert!(output.stdout.contains("witness: confirmed"), "{}{}", output.stdout, output.stderr);
}
