//! Witnesses for each kind of fault.

use crate::{FAULT_MACROS, cmmfuzz, has, known, write};
use std::path::Path;

const PRELUDE: &str = r#"
#define RELEASE(a) __atomic_store_n(&a, 1, __ATOMIC_RELEASE)
#define ACQUIRE(a) __atomic_load_n(&a, __ATOMIC_ACQUIRE)
int x, y, r, a, b = 1;
pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
"#;

/// What `reduce` says of the witness, with no time to do anything else, and the witness's text.
fn witness_of(file: &Path, compiler: &str) -> (String, String) {
    let out = tempfile::tempdir().unwrap();
    let output = cmmfuzz(&[&"reduce", &file, &"--cc", &compiler, &"--time=0.001s", &"--out", &out.path()]);
    assert_eq!(output.status, 0, "{}", output.stderr);
    let said = output.stdout.lines().find_map(|line| line.strip_prefix("  witness: ")).unwrap();
    let text = std::fs::read_to_string(out.path().join("witness").with_extension(file.extension().unwrap()));
    assert_eq!(text.is_ok(), !said.starts_with("none"));
    (said.into(), text.unwrap_or_default())
}

fn witness_of_text(name: &str, program: &str, compiler: &str) -> (String, String) {
    let folder = tempfile::tempdir().unwrap();
    witness_of(&write(&folder, name, format!("{FAULT_MACROS}{PRELUDE}{program}\n")), compiler)
}

fn expect(answer: &str, programs: &[&str]) {
    for program in programs {
        let (said, _) = witness_of_text("fault.c", program, "gcc -O2");
        assert!(said.starts_with(answer), "{program}\n{said}");
    }
}

#[test]
fn a_fault_that_one_thread_shows_is_wrong_code_with_a_short_main() {
    let (folder, out) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let program = format!("{FAULT_MACROS}{PRELUDE}void test(void) {{ BAD(x = 7, ); RELEASE(a); }}\n");
    let output = cmmfuzz(&[&"reduce", &write(&folder, "fault.c", program), &"--time=0.001s", &"--out", &out.path()]);
    assert!(
        output.stdout.contains(": wrong code") && output.stdout.contains("witness: confirmed"),
        "{}",
        output.stdout
    );
    let text = std::fs::read_to_string(out.path().join("witness.c")).unwrap();
    let main = &text[text.find("int main").unwrap()..];
    assert!(main.lines().count() < 10 && main.contains("x != 7") && !text.contains("pthread_create"), "{text}");

    expect("confirmed", &["int *volatile p; void test(void) { x = BAD(1, *p); }"]);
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
    expect("confirmed", &[fenced]);
}

#[test]
fn a_store_that_is_dropped_as_redundant_has_a_witness() {
    expect("confirmed", &["void test(void) { x = 0; RELEASE(a); if (ACQUIRE(b)) { BAD(x = 0, ); } }"]);
}

#[test]
fn the_other_thread_follows_volatile_flags_between_compiler_barriers() {
    let program =
        |body: &str| format!("#define FENCE __asm__ volatile(\"\" ::: \"memory\")\nvoid test(void) {{ {body} }}");
    let sunk = program("BAD(x = 1, ); FENCE; ONCE(a) = 1; FENCE; BAD(, x = 1);");
    let stale = program("int t = x; r = t; FENCE; ONCE(a) = 1; if (ONCE(b)) { FENCE; y = BAD(x, t); }");
    expect("confirmed", &[&sunk, &stale]);
    let for_signals = stale.replace("__asm__ volatile(\"\" ::: \"memory\")", "__atomic_signal_fence(__ATOMIC_SEQ_CST)");
    expect("none: no way was found", &[&for_signals]);
}

#[test]
fn the_harness_gives_way_to_the_programs_names() {
    let program = "int call, seen, round, ready, other_thread;\n#define stop 1\n\
                   void test(void) { if (y == 1234) { y = 0; BAD(, ONCE(seen) = ONCE(seen)); } }";
    expect("confirmed", &[program]);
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
    let (said, _) = witness_of_text("fault.c", program, "gcc -O2");
    assert!(said == "confirmed" || said.contains("time") || said.contains("saw nothing forbidden"), "{said}");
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
        assert_eq!(witness_of_text("fault.cpp", program, "g++ -O2").0, "confirmed");
    }
}

#[test]
fn known_bugs_are_confirmed_in_under_60_lines() {
    for (file, compiler) in [
        ("dse_across_sync_call.c", "gcc-12"),
        ("load_reused_across_sync_call.c", "gcc-12"),
        ("atomic_store_torn.c", "clang-22"),
        ("operand_reloaded_after_rmw.c", "gcc-12"),
        ("own_static_kept_across_lock.c", "gcc-12"),
    ] {
        if has(compiler) {
            let (said, text) = witness_of(&known(file), compiler);
            assert!(said == "confirmed" && text.lines().count() < 60, "{file}: {said}\n{text}");
            assert!(!(file.starts_with("dse") && text.contains("SIGTRAP")), "a function that waits needs no trap flag");
        }
    }
}

#[test]
fn faults_on_a_published_block_and_on_a_parameters_memory_have_witnesses() {
    let node = "#include <stdlib.h>\nstruct node { int key, value; } *_Atomic top;";
    let published = "struct node *n = calloc(1, sizeof *n); BAD(n->value = 1, ); top = n; BAD(, ONCE(n->value) = 1);";
    let inner = "struct node *n = calloc(1, sizeof *n), **outer = malloc(8); *outer = n;
                 BAD(n->value = 1, ); root = outer; BAD(, ONCE(n->value) = 1);";
    let program = |body| format!("{node} struct node **_Atomic root; void test(void) {{ {body} }}");
    expect("confirmed", &[&program(published), &program(inner)]);

    let (folder, out) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let function = "void mark(int *p, int n) { p[0] = 1; if (n == 7) { BAD(, ONCE(p[1]) = ONCE(p[1])); } }";
    let file = write(&folder, "mark.c", format!("{FAULT_MACROS}{function}\n"));
    let output = cmmfuzz(&[&"reduce", &file, &"--entry=mark", &"--time=0.001s", &"--out", &out.path()]);
    assert!(output.stdout.contains("witness: confirmed"), "{}{}", output.stdout, output.stderr);
}
