//! Library calls whose work the tracer does itself.

use crate::faults::{check, expect};
use crate::{FAULT_MACROS, cmmfuzz, has, write};

const HEADERS: &str = "#include <errno.h>\n#include <linux/futex.h>\n#include <semaphore.h>\n#include <stdio.h>\n\
    #include <stdlib.h>\n#include <string.h>\n#include <sys/syscall.h>\n#include <threads.h>\n#include <unistd.h>\n#include <wchar.h>\n";

/// Reads `x` after `wait`, and when it is sabotaged, before.
fn reading_after(wait: &str) -> String {
    format!("void test(void) {{ int t = SABOTAGE(0, *(volatile int *)&x); {wait}; r = SABOTAGE(x, t); }}")
}

/// The program passes as it is, and fails once each `SABOTAGE` is a `BAD`.
#[track_caller]
fn expect_only_sabotage_to_fail(name: &str, compiler: &str, program: &str) {
    let folder = tempfile::tempdir().unwrap();
    for (sabotage, verdict) in [("a", "pass"), ("BAD(a, b)", "fail")] {
        let text = format!(
            "#define _GNU_SOURCE 1\n{FAULT_MACROS}{HEADERS}#define SABOTAGE(a, b) {sabotage}\nint x, r;\n{program}\n"
        );
        let result = cmmfuzz(&[&"check", &write(&folder, name, text), &"--cc", &compiler, &"--json"]).json();
        assert_eq!(
            result["verdict"], verdict,
            "{program}\n{}\n{}",
            result["entries"], result["findings"][0]["message"]
        );
    }
}

#[track_caller]
fn expect_waits(declarations: &str, waits: &[&str]) {
    for wait in waits {
        expect_only_sabotage_to_fail("wait.c", "gcc -O2", &format!("{declarations}\n{}", reading_after(wait)));
    }
}

#[test]
fn a_futex_wait_is_a_wait_for_the_other_thread() {
    expect_waits(
        r#"int word, waiters; struct timespec hour = {3600};
        #define SET __atomic_load_n(&word, __ATOMIC_ACQUIRE)
        static long raw(int *p, long op, long v) { long out = SYS_futex; register long none __asm__("r10") = 0;
            __asm__ volatile("syscall" : "+a"(out) : "D"(p), "S"(op), "d"(v), "r"(none) : "rcx", "r11", "memory"); return out; }"#,
        &[
            "while (!SET) syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, NULL)",
            "while (!SET) raw(&word, FUTEX_WAIT, 0)",
            "while (!SET) { __atomic_fetch_add(&waiters, 1, 0); syscall(SYS_futex, &word, FUTEX_WAIT_BITSET, 0, NULL, NULL, -1); }",
            "while (!SET) if (syscall(SYS_futex, &word, FUTEX_WAIT, 0, &hour) && errno == ETIMEDOUT) return",
        ],
    );
}

#[test]
fn once_semaphores_barriers_and_joins_acquire() {
    expect_waits(
        "pthread_once_t once; once_flag flag; sem_t s; pthread_barrier_t b; mtx_t m; cnd_t c; struct timespec until; int y;
        void init(void) { y++; } void *idle(void *p) { return p; }",
        &[
            "pthread_once(&once, init); pthread_once(&once, init)",
            "call_once(&flag, init)",
            "sem_wait(&s); while (!sem_trywait(&s)) y++",
            "if (pthread_barrier_wait(&b)) y++",
            "mtx_lock(&m); while (cnd_timedwait(&c, &m, &until) != thrd_timedout); mtx_unlock(&m)",
            "pthread_t p; pthread_create(&p, 0, idle, 0); pthread_join(p, 0)",
        ],
    );
}

#[test]
fn a_static_guard_is_an_atomic_object() {
    if has("g++") {
        let declarations = "int make() { return ++x; } inline int &shared() { static int s = make(); return s; }";
        expect_only_sabotage_to_fail("guard.cpp", "g++ -O2", &format!("{declarations}\n{}", reading_after("shared()")));
        let own = "int make() { return ++x; } void test() { static int s = make(); r = s + SABOTAGE(0, 1); }";
        expect_only_sabotage_to_fail("guard.cpp", "g++ -O2", own);
    }
}

#[test]
fn each_thread_is_checked_and_its_missing_result_is_no_fault() {
    let main = "int main(void) { pthread_t t; set_up(); pthread_create(&t, 0, work, 0); pthread_join(t, 0); if (x != 77123) abort(); }";
    let result = check(&format!(
        "void abort(void); void set_up(void) {{}} static void *work(void *p) {{ x = 77123; return p; }} {main}"
    ));
    let entries = result["entries"].as_array().unwrap().iter().map(|it| format!("{} {}", it["entry"], it["verdict"]));
    assert_eq!(entries.collect::<Vec<_>>(), [r#""main" "pass""#, r#""work" "pass""#]);
    // This one can run only after its creator.
    let work = "int *p; void set_up(void) { p = &r; } static void *work(void *v) { *p = 1; SABOTAGE(, ONCE(x) = ONCE(x)); return v; }";
    expect_only_sabotage_to_fail("threads.c", "gcc -O2", &format!("{work}\n{main}"));
}

#[test]
fn what_a_thread_is_passed_is_shared() {
    let program = "struct job { int data, done; };
        static void *work(void *p) { struct job *j = p; SABOTAGE(j->data = 1, ); __atomic_store_n(&j->done, 1, __ATOMIC_RELEASE); SABOTAGE(, ONCE(j->data) = 1); return 0; }
        int main(void) { struct job j = {0}; pthread_t t; pthread_create(&t, 0, work, &j); pthread_join(t, 0); if (!j.data) abort(); }";
    expect_only_sabotage_to_fail("job.c", "gcc -O2", program);
}

#[test]
fn a_lambda_is_followed_into_its_thread() {
    let program = "#include <atomic>\n#include <mutex>\n#include <thread>
        std::once_flag once;
        void test() { int data = 0; std::atomic<int> done{0}; std::call_once(once, [] { x++; });
            std::thread([&] { SABOTAGE(data = 1, ); done = 1; SABOTAGE(, ONCE(data) = 1); }).join(); if (!data) abort(); }";
    if has("g++") {
        expect_only_sabotage_to_fail("lambda.cpp", "g++ -O2", program);
    }
}

#[test]
fn a_wait_for_a_pointer_is_ended_by_one_of_the_functions() {
    expect_waits(
        "int target, *box; void fill(void) { __atomic_store_n(&box, &target, __ATOMIC_RELEASE); }",
        &["while (!__atomic_load_n(&box, __ATOMIC_ACQUIRE)) usleep(10)"],
    );
}

#[test]
fn strings_are_handled_as_the_c_library_does() {
    let facts = [
        r#"wcslen(w) == 3 && wcschr(w, L'c') == w + 2 && wmemcmp(w, L"abd", 3) < 0 && wcpcpy(v, w) == v + 3"#,
        r#"wmemset(v, 0x1234, 2) == v && v[1] == 0x1234 && v[2] == L'c' && wcscat(v, w) == v && wcsnlen(v, 9) == 6"#,
        r#"strrchr(s, 'a') == s + 5 && strchr(s, 0) == s + 6 && !strchr(s, 'x') && strchrnul(s, 'x') == s + 6"#,
        r#"strstr(s, "nan") == s + 2 && !strstr(s, "nn") && memmem(s, 6, "na", 2) == s + 2 && memrchr(s, 'n', 4) == s + 2"#,
        r#"strspn(s, "ab") == 2 && strcspn(s, "n") == 2 && strpbrk(s, "xn") == s + 2 && !strpbrk(s, "x")"#,
        r#"stpncpy(t, s, 8) == t + 6 && strncat(t, s, 2) == t && !strcasecmp(t, "BANANABA") && !strcmp(strndup(s, 3), "ban")"#,
        r#"sprintf(t, "%-4.2s|%03hhx|%*ld|%.1f%c", s, -1, 3, -5L, 2.25, '!') == 17 && !strcmp(t, "ba  |0ff| -5|2.2!")"#,
        r#"snprintf(t, 4, "%s", s) == 6 && !strcmp(t, "ban") && printf("%s\n", s) == 7"#,
        r#"strcpy(t, " -0x1fz") && strtol(t, &end, 0) == -31 && end == t + 6 && atoi(t) == 0"#,
        r#"(qsort(s, 6, 1, order), !strcmp(s, "aaabnn")) && bsearch("b", s, 6, 1, order) == s + 3 && !bsearch("c", s, 6, 1, order)"#,
        r#"!pthread_key_create(&key, 0) && !pthread_getspecific(key) && !pthread_setspecific(key, s) && pthread_getspecific(key) == s"#,
    ];
    let assertions: String = facts.iter().map(|fact| format!("if (!({fact})) abort();\n")).collect();
    let program = format!(
        "#define _GNU_SOURCE\n#include <pthread.h>\n{HEADERS}
        char s[8] = \"banana\", t[32], *end; wchar_t w[4] = L\"abc\", v[16]; pthread_key_t key;
        int order(const void *a, const void *b) {{ return *(const char *)a - *(const char *)b; }}
        int main(void) {{ {assertions} }}"
    );
    let folder = tempfile::tempdir().unwrap();
    let file = write(&folder, "strings.c", program);
    for compiler in ["gcc -O2 -fno-builtin", "gcc -O2 -D_FORTIFY_SOURCE=2"] {
        let result = cmmfuzz(&[&"check", &file, &"--cc", &compiler, &"--json"]).json();
        assert_eq!(result["verdict"], "pass", "{}", result["entries"]);
    }
    expect(
        "fail",
        "wrong-value",
        &["char s[8]; void test(void) { __builtin_sprintf(s, BAD(\"%c\", \"%c  \"), 'a' + (y & 1)); }"],
    );
}

#[test]
fn a_call_that_would_block_is_named() {
    for (call, name) in [("pause()", "pause"), ("char c; r = read(0, &c, 1)", "read"), ("getchar()", "getchar")] {
        let result = check(&format!("#include <unistd.h>\nint getchar(void); void test(void) {{ x = 1; {call}; }}"));
        let cause = result["entries"][0]["cause"].as_str().unwrap();
        assert!(cause.contains(&format!("`{name}`, which waits")), "{cause}");
    }
}
