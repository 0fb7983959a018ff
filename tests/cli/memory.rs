//! The heap, the stack, thread-local storage and parameters.

use crate::faults::{check, expect};
use crate::{FAULT_MACROS, cmmfuzz, has, write};
use serde_json::Value;

const NODES: &str = "#include <stdlib.h>
    struct node { struct node *next; int value; char tag; };
    struct node *_Atomic top, *plain;
    #define NEW(n) struct node *n = malloc(sizeof *n); if (!n) return
    #define PUBLISH(n) atomic_store_explicit(&top, n, memory_order_release)
    #define SET(v, to) (*(volatile __typeof__(v) *)&(v) = (to))\n";

fn expect_of_nodes(verdict: &str, kind: &str, bodies: &[&str]) {
    let programs: Vec<_> = bodies.iter().map(|body| format!("{NODES}void test(void) {{ {body} }}")).collect();
    expect(verdict, kind, &programs.iter().map(String::as_str).collect::<Vec<_>>());
}

fn check_entry(program: &str, entry: &str, compiler: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let file = write(&folder, "library.c", format!("{FAULT_MACROS}{program}\n"));
    cmmfuzz(&[&"check", &file, &"--cc", &compiler, &"--entry", &entry, &"--json"]).json()
}

fn first_finding(result: &Value) -> (&str, &str, &str) {
    let finding = &result["findings"][0];
    [&result["verdict"], &finding["kind"], &finding["location"]].map(|it| it.as_str().unwrap_or("")).into()
}

#[test]
fn a_block_is_the_compilers_until_it_is_published() {
    expect_of_nodes(
        "pass",
        "",
        &[
            "NEW(n); BAD(, SET(n->value, 9)); RELEASE(a); ACQUIRE(b); n->value = 1; PUBLISH(n);",
            "BAD(free(malloc(16)), ); NEW(n); n->value = 1; BAD(, SET(n->tag, 5)); PUBLISH(n);",
            "NEW(n); plain = n; BAD(n->value = 7, ); plain = 0; RELEASE(a); free(n);",
            "NEW(n); n->value = 1; PUBLISH(n); top = 0; if (ACQUIRE(b)) { BAD(n->value = 2, ); free(n); }",
            "for (int i = 0; i < 3; i++) { struct node n = {0, i}; PUBLISH(&n); top = 0; r += ACQUIRE(b); }",
            "{ struct node n = {0, 1}; PUBLISH(&n); top = 0; } { volatile long other[2] = {3, 4}; RELEASE(a); r = other[1]; }",
            "for (int i = 0; i < 8; i++) { void *volatile block = malloc(8 << 20); free(block); } x = 1;",
        ],
    );
}

#[test]
fn a_pointer_that_is_overwritten_before_any_acquire_publishes_nothing() {
    let early = |next| {
        format!(
            "struct node n = {{0, 1}}, o = {{0, 2}}; plain = &n; __asm__ volatile(\"\" ::: \"memory\");
             BAD(, SET(plain, {next})); ONCE(x) = 1; plain = {next}; RELEASE(a); ACQUIRE(b); plain = 0;"
        )
    };
    let in_turn = "for (int i = 0; i < 3; i++) { NEW(n); n->value = i; plain = n; RELEASE(a); n->tag = n->value; }";
    expect_of_nodes("pass", "", &[&early("0"), &early("&o"), in_turn]);
    let lent = "struct node n = {0, 1}; plain = &n; RELEASE(a); BAD(, SET(plain, 0)); LOCK; plain = 0; UNLOCK;";
    assert_eq!(check(&format!("{NODES}void test(void) {{ {lent} }}"))["verdict"], "fail");
}

#[test]
fn a_variable_dies_with_its_frame_whatever_the_caller_is() {
    let lend = "__attribute__((noinline)) static void lend(void) {
        struct node n = {0, 1}; PUBLISH(&n); LOCK; n.value++; UNLOCK; top = 0; }";
    expect("pass", "", &[&format!("{NODES}{lend} void test(void) {{ lend(); lend(); }}")]);
}

#[test]
fn a_variable_outlives_the_prologue_of_a_callee_that_aligns_its_frame() {
    let program = format!(
        "{NODES} __attribute__((noinline)) static void use(struct node *n) {{
            _Alignas(64) volatile int aligned = 0; volatile char *room = __builtin_alloca(n->value); *room = aligned;
            RELEASE(a); r = n->value ? ACQUIRE(a) : ACQUIRE(b);
        }}
        void test(void) {{ struct node n = {{0, 1}}; PUBLISH(&n); use(&n); top = 0; }}"
    );
    expect("pass", "", &[&program]);
}

#[test]
fn an_atomic_store_may_go_only_if_its_block_dies_before_an_acquire() {
    let body = "atomic_int v = 0; box = &v; r = ACQUIRE(b); box = 0; BAD(v = 1, );";
    let program = |end| format!("atomic_int *_Atomic box; void test(void) {{ {body} {end} }}");
    expect("pass", "", &[&program("")]);
    expect("fail", "lost-atomic", &[&program("r = ACQUIRE(b);")]);
}

#[test]
fn a_lost_release_is_not_reported_again_as_a_late_publication() {
    let body = "NEW(n); n->value = 1; plain = n; BAD(atomic_fetch_or_explicit(&a, 0, memory_order_release), ); r = 1;";
    let result = check(&format!("{NODES}void test(void) {{ {body} }}"));
    let kinds: Vec<_> = result["findings"].as_array().unwrap().iter().map(|it| &it["kind"]).collect();
    assert_eq!(kinds, ["lost-atomic"]);
}

#[test]
fn a_published_block_is_held_to_every_rule() {
    expect_of_nodes(
        "fail",
        "moved-access",
        &[
            "NEW(n); BAD(n->value = 1, ); PUBLISH(n); BAD(, SET(n->value, 1));",
            "NEW(n); LOCK; BAD(n->value = 1, ); plain = n; UNLOCK; BAD(, SET(n->value, 1));",
            "NEW(n); n->value = 0; PUBLISH(n); BAD(, int t = ONCE(n->value)); if (ACQUIRE(b)) r = BAD(n->value, t);",
            "static _Thread_local struct node n; BAD(n.value = 1, ); PUBLISH(&n); BAD(, SET(n.value, 1));",
            "NEW(n); BAD(n->value = 1, ); atomic_thread_fence(memory_order_release);
             atomic_store_explicit(&top, n, memory_order_relaxed); BAD(, SET(n->value, 1));",
        ],
    );
    expect_of_nodes(
        "fail",
        "invented-store",
        &["struct node n = {0, 1}; PUBLISH(&n); BAD(, SET(n.value, 1)); top = 0; while (!ACQUIRE(b)) {}"],
    );
}

#[test]
fn a_block_is_named_by_the_way_to_it() {
    let body = "NEW(first); NEW(second); second->value = 2; first->next = second; PUBLISH(first);
        BAD(, SET(second->value, 2));";
    let result = check(&format!("{NODES}void test(void) {{ {body} }}"));
    assert_eq!(first_finding(&result), ("fail", "invented-store", "*top->next.value"));
}

#[test]
fn a_store_that_only_padding_could_excuse_is_unresolved_in_untyped_memory() {
    let program = "#include <stdlib.h>
        void *_Atomic box;
        void test(void) { char *p = calloc(8, 1); box = p; if (ACQUIRE(b)) BAD(p[0] = 1, *(volatile short *)p = 1); }";
    let result = check(program);
    assert_eq!(result["verdict"], "inconclusive");
    assert!(result["entries"][0]["unresolved"]["untyped-block"].is_u64(), "{result}");
}

#[test]
fn parameters_are_made_up_and_vary() {
    let list = "struct node { struct node *next; int value; };";
    let rewrite = "BAD(, ONCE(p->next->value) = ONCE(p->next->value))";
    for (function, location) in [
        (
            format!("void f(struct node *p, int n) {{ p->value = 1; if (n == 4711) {{ {rewrite}; }} }}"),
            "*p[0].next.value",
        ),
        ("void f(int *p, int *q) { *p = 1; if (p == q) { BAD(, ONCE(p[1]) = ONCE(p[1])); } }".into(), "p[1]"),
        (
            "void f(struct node *p) { int *v = &p->value; if (!p->next) { BAD(, ONCE(*v) = ONCE(*v)); } }".into(),
            "p[0].value",
        ),
    ] {
        let result = check_entry(&format!("{list}{function}"), "f", "gcc -O2");
        assert_eq!(first_finding(&result), ("fail", "invented-store", location), "{function}");
    }
    let apart = "void f(int *restrict p, int *restrict q) { *p = 1; *q = 2; p[1] = *p; }";
    assert_eq!(check_entry(apart, "f", "gcc -O2")["verdict"], "pass");
}

#[test]
fn an_opaque_parameter_gets_the_type_that_the_code_gives_it() {
    let library = "struct handle; struct counter { int hits, misses; }; struct cache { struct counter *counter; };
        static void count(struct handle *h) {
            struct cache *c = (struct cache *)h;
            c->counter->hits++; BAD(, ONCE(c->counter->misses) = ONCE(c->counter->misses)); }
        void passes_on(struct handle *h) { count(h); }
        void callback(void *argument) {
            struct cache *c = argument;
            count((struct handle *)c); }";
    for (entry, location) in [("passes_on", "*h[0].counter.misses"), ("callback", "*argument[0].counter.misses")] {
        assert_eq!(first_finding(&check_entry(library, entry, "gcc -O2")), ("fail", "invented-store", location));
    }
}

#[test]
fn a_store_is_widened_in_an_array_on_the_heap() {
    let program = "#include <stdlib.h>
        struct pair { short low, high; } *_Atomic pairs;
        void test(void) {
            struct pair *p = calloc(16, sizeof *p); if (!p) return; pairs = p;
            if (ACQUIRE(b)) BAD(p[9].low = 1, *(volatile int *)&p[9] = 1);
        }";
    expect("fail", "invented-store", &[program]);
}

#[test]
fn what_a_constructor_makes_of_an_address_is_no_wrong_value() {
    let library = "unsigned long cookie;
        static void seed(void);
        void use(void) { if (!cookie) x = 1; }
        __attribute__((constructor)) static void seed(void) { cookie = (unsigned long)&seed * 0x9e3779b97f4a7c15; }";
    assert_eq!(check_entry(&format!("int x; {library}"), "use", "gcc -O2")["verdict"], "pass");
}

#[test]
fn what_is_read_from_a_dead_frame_is_no_wrong_value() {
    let library = "__attribute__((noinline)) static void lend(int **out) {
            volatile int own[8]; own[0] = BAD(6, 17); *out = (int *)own; }
        void use(int *p) { int *volatile dangling, *got; lend(&got); dangling = got; *p = *dangling; }";
    assert_ne!(check_entry(library, "use", "gcc -O2")["verdict"], "fail");
    let overlaid = "#define APART __attribute__((noinline)) static
        APART int *lend(void) { int own[8], *volatile out = own; return out; }
        APART int peek(int *at) { volatile int own[64]; for (int i = 0; i < 64; i++) own[i] = BAD(6, 17); return *at; }
        void use(int *p) { *p = peek(lend()); }";
    assert_ne!(check_entry(overlaid, "use", "gcc -O2")["verdict"], "fail");
}

#[test]
fn poisoning_dead_frames_spares_what_is_alive() {
    let narrow_result = r#"__attribute__((naked)) static char seven(void) { __asm__("lea -8(%rsp), %rax; mov $7, %al; ret"); }
        void use(int *p) { *p = seven() == 7 ? BAD(1, 2) : *(volatile int *)0; }"#;
    let red_zone = r#"int x; static int same(int own) {
            __asm__ volatile("lea -128(%%rsp), %%rsp; lock incl %0; lea 128(%%rsp), %%rsp" : "+m"(x)); return own; }
        void use(int *p) { *p = same(3) + BAD(1, 2); }"#;
    for program in [narrow_result, red_zone] {
        assert_eq!(check_entry(program, "use", "gcc -O2")["verdict"], "fail", "{program}");
    }
}

#[test]
fn a_load_that_moves_past_free_fails_and_the_hint_names_its_function() {
    let library = "#include <stdlib.h>
        int out;
        void take(int *p) { BAD(out = *p, ); int *volatile kept = p; free(p); BAD(, out = *kept); }";
    let folder = tempfile::tempdir().unwrap();
    let file = write(&folder, "library.c", format!("{FAULT_MACROS}{library}\n"));
    let output = cmmfuzz(&[&"check", &file, &"--cc", &"gcc -O2", &"--entry", &"all"]);
    assert!(output.status == 1 && output.stdout.contains(" --entry take --out"), "{}", output.stdout);
}

#[test]
fn every_function_of_a_library_is_checked_and_none_touches_the_system() {
    let folder = tempfile::tempdir().unwrap();
    let victim = write(&folder, "victim", "");
    let library = format!(
        "int unlink(const char *), elsewhere(int); int count;
         int pure(int n) {{ return n + 1; }}
         void sound(int *p) {{ *p += count; }}
         void broken(int *p) {{ p[0] = 1; BAD(, ONCE(p[1]) = ONCE(p[1])); }}
         void needy(void) {{ count = elsewhere(count); }}
         void rude(void) {{ count++; unlink(\"{}\"); }}",
        victim.display()
    );
    for compiler in ["gcc", "clang-22"].into_iter().filter(|it| has(it)) {
        let result = check_entry(&library, "all", compiler);
        let entries = result["entries"].as_array().unwrap().iter();
        let verdicts: Vec<_> =
            entries.map(|it| (it["entry"].as_str().unwrap(), it["verdict"].as_str().unwrap())).collect();
        let expected = [("sound", "pass"), ("broken", "fail"), ("needy", "inconclusive"), ("rude", "pass")];
        assert_eq!(verdicts, expected, "{compiler}");
        assert!(result["skipped"].to_string().contains("pure") && victim.exists());
    }
}

#[test]
fn a_static_of_one_function_is_shared_if_the_function_synchronises() {
    let stale = "static int s; LOCK; int t = ++s; UNLOCK; LOCK; r = s = BAD(s, t) + 1; UNLOCK;";
    expect("fail", "stale-load", &[&format!("void test(void) {{ {stale} }}")]);
    expect("pass", "", &["void test(void) { static int s; r = s; BAD(, ONCE(s) = ONCE(s)); }"]);
}

#[test]
fn traces_with_blocks_are_written_and_matched() {
    let folder = tempfile::tempdir().unwrap();
    let body = "for (int i = 0; i < 2; i++) { NEW(n); n->next = top; BAD(n->value = 1, ); PUBLISH(n); BAD(, SET(n->value, 1)); }";
    let file =
        write(&folder, "list.c", format!("{FAULT_MACROS}#include <stdatomic.h>\n{NODES}void test(void) {{ {body} }}"));
    let traces = ["-O0", "-O2"].map(|level| {
        write(&folder, &format!("{level}.trace"), cmmfuzz(&[&"trace", &file, &"--cc", &format!("gcc {level}")]).stdout)
    });
    assert_eq!(cmmfuzz(&[&"match", &traces[0], &traces[0]]).status, 0);
    let result = cmmfuzz(&[&"match", &traces[0], &traces[1], &"--json"]).json();
    assert_eq!(first_finding(&result), ("fail", "moved-access", "*top.value"));
}

#[test]
fn a_generated_program_with_parameters_needs_no_entry_flag() {
    let mut programs = (0..200).map(|seed| cmmfuzz(&[&"gen", &"--seed", &seed.to_string()]).stdout);
    let program = programs.find(|text| !text.contains("void test(void)")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let result = cmmfuzz(&[&"check", &write(&folder, "generated.c", program), &"--json"]).json();
    assert_eq!(result["entries"][0]["entry"], "test");
}

#[test]
fn the_other_thread_keeps_off_a_block_that_is_not_published_yet() {
    let program = format!(
        "{NODES} static int s;
        void test(void) {{
            NEW(n); n->next = plain; n->value = s++; plain = n;
            __asm__ volatile(\"\" ::: \"memory\");
            if (n->next) n->next->value++;
            n->value++;
            RELEASE(a);
        }}"
    );
    expect("pass", "", &[&program]);
}

#[test]
fn an_atomic_operation_on_a_private_block_is_part_of_its_publication() {
    let body = "atomic_int *p = calloc(1, sizeof *p); if (!p) return; box = p; *p = 3; r = atomic_fetch_xor(&a, 0);";
    expect("pass", "", &[&format!("#include <stdlib.h>\natomic_int *box; void test(void) {{ {body} }}")]);
}

#[test]
fn the_other_threads_own_thread_local_variable_is_not_the_published_one() {
    let body = "static int s; static _Thread_local struct node n;
        PUBLISH(&n); BAD(n.value = n.value, ); RELEASE(a); if (ACQUIRE(b)) r = n.value - s++; top = 0;";
    expect_of_nodes("pass", "", &[body]);
}
