//! `check`, `trace` and `match` on users' files: correct ones, odd ones and bad ones.

use crate::{Output, cmmfuzz, command, finish, has, known, script, write};
use std::path::Path;

fn check(folder: &tempfile::TempDir, program: &str, further: &[&str]) -> Output {
    finish(command().arg("check").arg(write(folder, "program.c", program)).args(further))
}

#[track_caller]
pub fn assert_refused(output: &Output, words: &str) {
    assert!(
        output.status == 2 && output.stderr.contains(words) && output.stdout.is_empty(),
        "exit {}: {}",
        output.status,
        output.stderr
    );
}

#[test]
fn correct_builds_of_awkward_programs_pass() {
    let programs = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs");
    for cc in ["gcc -O3 -march=native", "gcc -Os -fno-pie -gdwarf-4", "clang-14 -O2", "clang-22 -O3 -march=native"] {
        for file in programs.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if has(cc.split(' ').next().unwrap()) && (file.extension().unwrap() == "c" || has("g++")) {
                let cc = if file.extension().unwrap() == "c" { cc.into() } else { format!("{cc} -std=c++17") };
                let output = cmmfuzz(&[&"check", &file, &"--cc", &cc]);
                assert!(
                    output.stdout.lines().last().is_some_and(|line| line.starts_with("pass")),
                    "{}{}",
                    output.stdout,
                    output.stderr
                );
            }
        }
    }
}

#[test]
fn statics_are_found_without_the_usual_debug_information() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs/statics.c");
    for cc in ["gcc -O2 -flto", "gcc -O2 -gsplit-dwarf", "gcc -O2 -fPIC -fstack-protector-all -s"] {
        let output = cmmfuzz(&[&"check", &file, &"--cc", &cc]);
        assert!(output.stdout.starts_with("pass"), "{}{}", output.stdout, output.stderr);
    }
}

#[test]
fn a_lost_atomic_is_reported_under_one_kind() {
    if !has("clang-14") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let with_interference = "if (!__c11_atomic_fetch_or(&flags, 0, __ATOMIC_RELAXED)) {
            seen = __c11_atomic_load(&flags, __ATOMIC_RELAXED);
            __c11_atomic_fetch_and(&flags, 1, __ATOMIC_RELEASE);
        }
        seen = __c11_atomic_fetch_and(&flags, -seen, __ATOMIC_RELEASE);";
    let with_equal_values = "__c11_atomic_fetch_and(&flags, 0, __ATOMIC_RELAXED);
        seen = __c11_atomic_fetch_add(&flags, 0, __ATOMIC_ACQ_REL);
        flags = seen;
        __c11_atomic_exchange(&flags, 0, __ATOMIC_RELEASE);";
    for body in [with_interference, with_equal_values] {
        let source = format!("_Atomic unsigned char flags; unsigned char seen = 196; void test(void) {{ {body} }}");
        let file = write(&folder, "idle.c", source);
        let result = cmmfuzz(&[&"check", &file, &"--cc", &"clang-14 -O2", &"--envs=64", &"--json"]).json();
        let kinds: Vec<_> = result["findings"].as_array().unwrap().iter().map(|it| &it["kind"]).collect();
        assert_eq!(kinds, ["lost-atomic"], "{body}");
    }
}

#[test]
fn open_bits_of_atomics_are_no_fault_and_hide_none() {
    let folder = tempfile::tempdir().unwrap();
    let source = "struct three { unsigned a, b, c; };
        _Atomic struct three box;
        int swapped;
        __attribute__((noinline)) static void litter(void) { volatile char b[999]; for (int i = 0; i < 999; i++) b[i] = 1; }
        __attribute__((noinline)) static void swap(void) {
            struct three old = {0}, next = {1, 2, 3};
            swapped = __c11_atomic_compare_exchange_strong(&box, &old, next, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
        }
        void test(void) { litter(); swap(); }";
    if has("clang-19") {
        let output = cmmfuzz(&[&"check", &write(&folder, "cas.c", source), &"--cc", &"clang-19 -O1 -mcx16"]);
        assert_eq!(output.status, 0, "{}", output.stdout);
        let dropped = "atomic_fetch_or_explicit(&gate, 0, memory_order_acq_rel);";
        for (status, body) in [
            (
                0,
                "float zero = 0, nan = zero / zero; f = z / z; z = atomic_compare_exchange_strong(&f, &nan, 1);".into(),
            ),
            (1, format!("if (!atomic_compare_exchange_strong(&narrow, &guess, guess)) {dropped}")),
            (1, format!("struct wide seen = head; if (seen.tag) {dropped}")),
        ] {
            let source = format!(
                "#include <stdatomic.h>
                _Atomic struct wide {{ void *next; int tag; }} head;
                struct narrow {{ char c; int i; }} guess = {{1, 2}};
                _Atomic struct narrow narrow;
                _Atomic float f; float z; atomic_int gate;
                void test(void) {{ {body} }}"
            );
            let output = cmmfuzz(&[&"check", &write(&folder, "bits.c", source), &"--cc", &"clang-19 -O2 -mcx16"]);
            assert_eq!(output.status, status, "{body}\n{}", output.stdout);
        }
    }
    if has("clang-13") {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs/atomics.c");
        let output = cmmfuzz(&[&"check", &file, &"--cc", &"clang-13 -O2", &"--entry=test_padding_holds_litter"]);
        assert!(output.stdout.starts_with("pass"), "{}", output.stdout);
    }
}

#[test]
fn what_cannot_be_judged_is_inconclusive_with_its_cause() {
    let folder = tempfile::tempdir().unwrap();
    for (program, cause) in [
        ("int *p; void test(void) { *p = 1; }", "the reference crashed"),
        ("int g; void test(void) { for (;;) g ^= 1; }", "too many actions"),
        ("void test(void) { for (;;) {} }", "too many instructions"),
        ("static int g; void test(void) { g++; }", "nothing is shared"),
        ("int fork(void); int g; void test(void) { g = 1; fork(); }", "starts a process"),
        (
            "int g; void test(void) { g = 1; __asm__ volatile(\"syscall\" :: \"a\"(57) : \"rcx\", \"r11\"); }",
            "the system call with number 57",
        ),
        ("int rand_r(unsigned *); unsigned seed; void test(void) { rand_r(&seed); }", "on shared memory"),
        ("int g = 2147483647, r; void test(void) { int one = 1, sum = g + one; r = sum > g; }", "undefined behaviour"),
        (
            "int a[64], k; void test(void) { a[((unsigned long)&k >> 12) & 63]++;\n#ifdef __OPTIMIZE__\nk = 1;\n#endif\n}",
            "not repeatable",
        ),
        ("char big[100 << 20]; void test(void) { big[0] = 1; }", "too much data"),
        (
            "int f(int n) { volatile int pad[64]; return f(n + 1) + pad[0]; } int g; void test(void) { g = f(0); }",
            "stack overflow",
        ),
    ] {
        let output = check(&folder, program, &["--max-actions", "100000"]);
        assert!(output.status == 125 && output.stdout.contains(cause), "{program}\n{}{}", output.stdout, output.stderr);
    }
}

#[test]
fn bad_input_is_refused_with_cause_and_remedy() {
    let (folder, fine) = (tempfile::tempdir().unwrap(), "int g; void test(void) { g = 1; }");
    assert_refused(&check(&folder, fine, &["--cc", "no-such-cc"]), "`no-such-cc` was not found; install it");
    assert_refused(&check(&folder, fine, &["--cc", "gcc -fno-such-flag"]), "no-such-flag");
    assert_refused(&check(&folder, fine, &["--cc", "gcc '"]), "cannot split");
    assert_refused(&check(&folder, fine, &["--entry", "other"]), "no entry point `other` (it exports test)");
    assert_refused(&check(&folder, "int g = ;", &[]), "program.c:1:9: error");
    assert_refused(&check(&folder, "int g;", &[]), "define `void test(void)`");
    assert_refused(
        &check(&folder, "void missing(void); void test(void) { missing(); }", &[]),
        "undefined reference to `missing'",
    );
    assert_refused(&cmmfuzz(&[&"check", &folder.path().join("absent.c")]), "cannot read");
}

#[test]
fn a_system_without_ptrace_is_explained() {
    let folder = tempfile::tempdir().unwrap();
    let jail = r#"
        #include <errno.h>
        #include <linux/filter.h>
        #include <linux/seccomp.h>
        #include <sys/prctl.h>
        #include <sys/syscall.h>
        #include <unistd.h>
        int main(int count, char **arguments) {
            struct sock_filter code[] = {
                BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ptrace, 0, 1),
                BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
            struct sock_fprog filter = {4, code};
            prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
            return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) || execv(arguments[1], arguments + 1);
        }"#;
    let program = folder.path().join("jail");
    assert!(
        std::process::Command::new("gcc")
            .arg(write(&folder, "jail.c", jail))
            .arg("-o")
            .arg(&program)
            .status()
            .unwrap()
            .success()
    );
    let mut jailed = std::process::Command::new(program);
    jailed
        .args([env!("CARGO_BIN_EXE_cmmfuzz"), "check", "--cc", "gcc -O2 -fallow-store-data-races"])
        .arg(known("loop_store_promoted.c"));
    assert_refused(&finish(&mut jailed), "--cap-add=SYS_PTRACE");
}

#[test]
fn a_compiler_that_crashes_is_a_finding_and_one_that_hangs_is_stopped() {
    let (folder, fine) = (tempfile::tempdir().unwrap(), "int g; void test(void) { g = 1; }");
    let wrapper = |name, action| {
        script(&folder, name, &format!("case \"$*\" in *-O2*-c*) {action};; esac\nexec gcc \"$@\""))
            .display()
            .to_string()
    };
    let crashed = check(&folder, fine, &["--json", "--cc", &wrapper("crash", "kill -SEGV $$")]);
    assert_eq!((crashed.status, crashed.json()["findings"][0]["kind"].as_str()), (1, Some("compiler-crash")));
    let dump = r#"printf "PLEASE submit a bug report\n3.\tRunning pass 'Manager' on module\n4.\tRunning pass 'Sink' on function f\n"; exit 1"#;
    let dumped = check(&folder, fine, &["--json", "--cc", &wrapper("dump", dump)]);
    assert_eq!(dumped.json()["findings"][0]["shape"], "in the pass 'Sink'");
    let hung = check(&folder, fine, &["--compile-timeout", "3", "--cc", &wrapper("hang", "sleep 600")]);
    assert!(hung.status == 125 && hung.stdout.contains("ran out of time"), "{}", hung.stdout);
}

#[test]
fn how_a_file_was_saved_does_not_change_its_verdict() {
    let folder = tempfile::tempdir().unwrap();
    let clean = std::fs::read_to_string(known("loop_store_promoted.c")).unwrap();
    let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let variants: [(&str, Vec<u8>); 6] = [
        ("mark.c", format!("\u{feff}{clean}").into()),
        ("crlf.c", clean.replace('\n', "\r\n").into()),
        ("latin1.c", [b"/* d\xe9j\xe0 */", clean.as_bytes()].concat()),
        ("utf16.c", utf16),
        ("mon d\u{e9}j\u{e0} $(vu).c", clean.clone().into()),
        ("-dash.c", clean.into()),
    ];
    for (name, bytes) in variants {
        write(&folder, name, bytes);
        let arguments = ["check", "--json", "--cc", "gcc -O2 -fallow-store-data-races", "--", name];
        let finding = &finish(command().current_dir(folder.path()).args(arguments)).json()["findings"][0];
        assert_eq!(
            (finding["kind"].as_str(), finding["location"].as_str()),
            (Some("invented-store"), Some("faults")),
            "{name}"
        );
    }
}

#[test]
fn explain_names_the_rules_and_main_is_the_fallback_entry() {
    let output = check(
        &tempfile::tempdir().unwrap(),
        "int g, r; int main(int n, char **v) { g = 1; r = g; g = 2; }",
        &["--explain"],
    );
    assert!(output.status == 0 && output.stdout.contains("OW") && output.stdout.contains("RaW"), "{}", output.stdout);
}

#[test]
fn stored_traces_get_the_verdict_of_their_program() {
    let folder = tempfile::tempdir().unwrap();
    let trace =
        |file: &Path, cc: &str, entry: &str| cmmfuzz(&[&"trace", &file, &"--cc", &cc, &"--entry", &entry]).stdout;
    let matched = |reference: &[u8], optimised: &[u8]| {
        cmmfuzz(&[&"match", &write(&folder, "a", reference), &write(&folder, "b", optimised)])
    };
    let programs = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs");
    for (file, entry) in [
        ("layout.c", "test_padding"),
        ("layout.c", "test_wide"),
        ("pointers.c", "test_copy"),
        ("atomics.c", "test_wide"),
        ("atomics.c", "test_operators"),
    ] {
        let [reference, optimised] = ["gcc -O0", "gcc -O2"].map(|cc| trace(&programs.join(file), cc, entry));
        let output = matched(reference.as_bytes(), optimised.as_bytes());
        assert!(output.stdout.starts_with("pass"), "{reference}{optimised}{}{}", output.stdout, output.stderr);
    }
    let [reference, optimised] =
        ["gcc -O0", "gcc -O2 -fallow-store-data-races"].map(|cc| trace(&known("loop_store_promoted.c"), cc, "test"));
    let saved_on_windows = [b"\xef\xbb\xbf# \xe9\r\n", optimised.replace('\n', "\r\n").as_bytes()].concat();
    let output = matched(reference.as_bytes(), &saved_on_windows);
    assert!(output.status == 1 && output.stdout.contains("invented-store"), "{}{}", output.stdout, output.stderr);

    for (text, problem) in [
        ("load x 4 1", ":1: not a trace"),
        ("cmmfuzz-trace 99", "upgrade cmmfuzz"),
        ("cmmfuzz-trace 1\nlode x 4 1", ":2: `lode` is not an action"),
        ("cmmfuzz-trace 1\nstore x 1 256", "does not fit"),
        ("cmmfuzz-trace 1\nstore x 99999999999 1", "is not a size"),
    ] {
        assert_refused(&matched(text.as_bytes(), b"cmmfuzz-trace 1"), problem);
    }
}

#[test]
fn version_1_of_the_stored_formats_still_opens() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples");
    let result =
        cmmfuzz(&[&"match", &samples.join("reference.v1.trace"), &samples.join("optimised.v1.trace"), &"--json"])
            .json();
    assert_eq!(
        (result["findings"][0]["kind"].as_str(), result["findings"][0]["location"].as_str()),
        (Some("invented-store"), Some("s.owner"))
    );
    let result = cmmfuzz(&[&"check", &samples.join("environment.v1.c"), &"--envs", &"1", &"--json"]).json();
    assert_eq!(result["findings"][0]["kind"], "wrong-value");
}

#[test]
fn version_2_of_the_stored_formats_opens_and_a_later_one_is_refused() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples");
    let traces = [samples.join("reference.v2.trace"), samples.join("optimised.v2.trace")];
    let result = cmmfuzz(&[&"match", &traces[0], &traces[1], &"--json"]).json();
    assert_eq!(result["findings"][0]["kind"], "missing-barrier");
    let result = cmmfuzz(&[&"check", &samples.join("environment.v2.c"), &"--envs", &"1", &"--json"]).json();
    assert_eq!(result["findings"][0]["kind"], "invented-store");

    let folder = tempfile::tempdir().unwrap();
    let later = write(&folder, "later.c", "void test(void) {}\n// cmmfuzz-environment 99 {}\n");
    assert_refused(&cmmfuzz(&[&"check", &later]), "version 99");
}

#[test]
fn a_trace_of_version_3_is_held_to_its_own_processor_unless_another_is_named() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples");
    let traces = [samples.join("reference.v3.trace"), samples.join("optimised.v3.trace")];
    let result = cmmfuzz(&[&"match", &traces[0], &traces[1], &"--json"]).json();
    assert_eq!(
        result["findings"][0]["message"],
        "The processor may let the load of `payload` overtake the read of `baton` into the zero register, though the \
         acquire fence orders them; `dmb ish` between them would keep the order."
    );
    assert_eq!(
        cmmfuzz(&[&"match", &traces[0], &traces[1], &"--hardware", &"tso", &"--json"]).json()["verdict"],
        "pass"
    );
    assert_refused(&cmmfuzz(&[&"match", &traces[0], &traces[1], &"--hardware", &"rvwmo"]), "takes armv8 or tso");
}
