//! What is built is what the user asked for, and all of its memory is named.

use super::*;
use std::os::unix::ffi::OsStrExt;

/// Between them they spell debug information in every way that matters here.
const COMPILERS: [&str; 3] = ["gcc", "clang-14", "clang-19"];
const PLANTED: &str = "int x, y;\nvoid test(void) { x = 1; BAD(, ONCE(y) = 1); }\n";

fn compilers() -> impl Iterator<Item = &'static str> {
    COMPILERS.into_iter().filter(|compiler| has(compiler))
}

fn check_in(folder: &tempfile::TempDir, name: &str, text: &str, cc: &str, further: &[&str]) -> Output {
    write(folder, name, format!("{FAULT_MACROS}{text}"));
    finish(command().current_dir(folder).args(["check", name, "--cc", cc]).args(further))
}

fn check(name: &str, text: &str, cc: &str) -> Output {
    check_in(&tempfile::tempdir().unwrap(), name, text, cc, &[])
}

#[track_caller]
fn assert_passes(output: &Output, case: &str) {
    assert_eq!(output.status, 0, "{case}: {}{}", output.stdout, output.stderr);
}

#[track_caller]
fn assert_fails_at(output: &Output, location: &str, case: &str) {
    let is_named =
        output.stdout.lines().any(|line| line.starts_with("fail[") && line.contains(&format!("`{location}`")));
    assert!(output.status == 1 && is_named, "{case}: {}{}", output.stdout, output.stderr);
}

/// Each statement is left out of the reference, and must be found at the location beside it.
fn assert_stores_are_found(name: &str, declarations: &str, stores: &[(&str, &str)], cc: &str) {
    let functions =
        stores.iter().enumerate().map(|(at, (store, _))| format!("void test{at}(void) {{ BAD(, ({store})); }}\n"));
    let output = check(name, &format!("{declarations}\n{}", functions.collect::<String>()), cc);
    stores.iter().for_each(|(_, location)| assert_fails_at(&output, location, cc));
}

#[test]
fn the_reference_sees_no_sanitizer() {
    let text = "#ifndef __has_feature\n#define __has_feature(x) 0\n#endif\n\
        #if defined __SANITIZE_THREAD__ || __has_feature(thread_sanitizer) || __has_feature(undefined_behavior_sanitizer)\n\
        #error a sanitizer shows\n#endif\n#undef linux\nint linux;\n";
    for (cc, name) in compilers().flat_map(|cc| [(cc, "a.c"), (cc, "a.cpp")]) {
        assert_fails_at(&check(name, &format!("{text}{PLANTED}"), cc), "y", cc);
    }
}

#[test]
fn no_function_of_the_reference_is_exempt_or_optimised() {
    let attributes = [
        "__attribute__((no_sanitize(\"thread\")))",
        "__attribute__((noinline, __no_sanitize_thread__))",
        "__attribute__((disable_sanitizer_instrumentation))",
        "__attribute__((optimize(\n\"O2\")))",
        "_Pragma(\"GCC optimize(3)\")",
    ];
    let function = |(at, attribute)| {
        format!("{attribute} void f{at}(void) {{ x = 1; x = 2; __atomic_store_n(&y, 1, __ATOMIC_RELEASE); }}\n")
    };
    let functions: String = attributes.iter().enumerate().map(function).collect();
    let folder = tempfile::tempdir().unwrap();
    let file =
        write(&folder, "a.c", format!("int x, y;\n{functions}void test(void) {{ f0(); f1(); f2(); f3(); f4(); }}\n"));
    for cc in compilers() {
        let trace = cmmfuzz(&[&"trace", &file, &"--cc", &format!("{cc} -O0")]).stdout;
        let count = |text: &str| trace.lines().filter(|line| line.contains(text)).count();
        assert_eq!([count("release"), count("line 7:")], [5, 3], "{cc}: {trace}");
    }
}

#[test]
fn the_level_is_the_one_asked_for() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder, "outer.rsp", "'-DUNUSED=a b' @inner.rsp");
    write(&folder, "inner.rsp", "\"-Os\"\n");
    script(&folder, "small", "exec gcc -Os \"$@\"");
    let text =
        format!("#if defined __OPTIMIZE__ && defined __OPTIMIZE_SIZE__ != SMALL\n#error the level\n#endif\n{PLANTED}");
    let small = ["gcc @outer.rsp", "gcc --optimize=s", "./small"].map(|cc| format!("{cc} -DSMALL=1"));
    let usual = ["gcc --optimize", "gcc -Xlinker -O1 -l m", "gcc -Wl,-O1 -I -Os -x c -o out"]
        .map(|cc| format!("{cc} -D SMALL=0"));
    for cc in small.iter().chain(&usual) {
        assert_fails_at(&check_in(&folder, "a.c", &text, cc, &[]), "y", cc);
    }
}

#[test]
fn a_wrapper_that_always_optimises_is_no_reference() {
    let folder = tempfile::tempdir().unwrap();
    script(&folder, "fast", "exec gcc \"$@\" -O2");
    let output = check_in(&folder, "a.c", PLANTED, "./fast", &[]);
    assert!(output.status == 2 && output.stderr.contains("--reference"), "{}", output.stderr);
    assert_fails_at(&check_in(&folder, "a.c", PLANTED, "./fast", &["--reference", "gcc"]), "y", "with a reference");
}

#[test]
fn ordinary_flags_hide_no_fault() {
    let text = "static int y; int x; int get(void) { return y; } void set(int v) { y = v; }\n\
                void test(void) { x = 1; BAD(, ONCE(y) = 1); }\n";
    let flags = [
        "-gz -g0 -s -pipe -MD -Werror -Wall",
        "-g1 -gsplit-dwarf -Wl,-s --static -fcommon",
        "-gdwarf-2 -static -fno-pie",
        "-gdwarf-4 -fdebug-types-section -static-pie -Xlinker --strip-debug",
        "-ffunction-sections -fdata-sections -Wl,-O1,--gc-sections -fvisibility=hidden",
        "-flto",
    ];
    let gold = has("ld.gold").then_some("-fuse-ld=gold");
    for cc in flags.into_iter().chain(gold).map(|flags| format!("gcc -O2 {flags}")) {
        assert_fails_at(&check("a.c", text, &cc), "y", &cc);
    }
}

#[test]
fn another_target_is_refused_by_name() {
    let mut cases = vec![("gcc -m32", "i386"), ("gcc -mx32 -O2", "x32")];
    cases.extend(has("clang-19").then_some(("clang-19 --target=s390x-linux-gnu", "s390x")));
    for (cc, target) in cases {
        let output = check("a.c", PLANTED, cc);
        assert!(output.status == 2 && output.stderr.contains(&format!("target {target}")), "{cc}: {}", output.stderr);
    }
}

#[test]
fn limits_hold_from_the_compilers_start() {
    let folder = tempfile::tempdir().unwrap();
    script(&folder, "cc", "ulimit -v >>limits\nexec gcc \"$@\"");
    assert_fails_at(&check_in(&folder, "a.c", PLANTED, "./cc", &["--compile-memory", "1000"]), "y", "with a limit");
    let limits = std::fs::read_to_string(folder.path().join("limits")).unwrap();
    assert!(limits.lines().count() > 4 && limits.lines().all(|limit| limit == "1024000"), "{limits}");
}

#[test]
fn a_compiler_with_too_little_memory_has_not_crashed() {
    let output = check_in(&tempfile::tempdir().unwrap(), "a.c", PLANTED, "gcc", &["--compile-memory", "20"]);
    assert!(output.stdout.starts_with("inconclusive") && output.stdout.contains("out of memory"), "{}", output.stdout);
}

#[test]
fn objects_lie_alike_in_both_builds() {
    let text = "char head[3], pool[200]; long tail = 1; static short inner[9]; unsigned long low[3];\n\
        #define LOW(v) ((unsigned long)&(v) % 4096)\nshort *get(void) { return inner; }\n\
        void test(void) { low[0] = LOW(pool); low[1] = LOW(tail); low[2] = LOW(inner); pool[-LOW(pool) % 64] = 1; }\n";
    for cc in compilers().flat_map(|cc| [format!("{cc} -Os"), format!("{cc} -O2 -fno-pie -fcommon")]) {
        let output = check_in(&tempfile::tempdir().unwrap(), "a.c", text, &cc, &[]);
        assert_passes(&output, &cc);
    }
}

#[test]
fn names_need_not_be_utf8() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join(OsStr::from_bytes(b"d\xff"));
    let (file, out) = (folder.join(OsStr::from_bytes(b"\xe9.c")), folder.join("out"));
    std::fs::create_dir(&folder).unwrap();
    std::fs::write(folder.join("macros.h"), FAULT_MACROS).unwrap();
    std::fs::write(&file, format!("#include \"macros.h\"\n{PLANTED}")).unwrap();
    let run = |name: &str, cc: &str, further: &[&dyn AsRef<OsStr>]| {
        finish(command().current_dir(&folder).env("TMPDIR", &folder).arg(name).args(further).args(["--cc", cc]))
    };
    for cc in compilers() {
        assert_fails_at(&run("check", cc, &[&file]), "y", cc);
        assert!(run("trace", &format!("{cc} -O0"), &[&file]).stdout.contains("line 3:"), "{cc}");
    }
    assert_eq!(run("regress", "gcc", &[&folder]).status, 1);
    let reduced = run("reduce", "gcc", &[&file, &"--time=2s", &"--out", &out]);
    assert!(out.join("reduced.c").exists(), "{}", reduced.stderr);
}

#[test]
fn a_signed_wide_product_links_under_the_sanitizer() {
    let text = format!("__int128 a = 3, b = -5;\n{}", PLANTED.replace("x = 1", "a *= b"));
    if has("clang-13") {
        assert_fails_at(&check("a.c", &text, "clang-13"), "y", "clang-13");
    }
}

#[test]
fn every_part_of_a_class_is_data() {
    let declarations = "#include <string>\n\
        struct Top { int id; char flag; }; struct Left : virtual Top { long l; }; struct Right : virtual Top { int r; };\n\
        struct Both : Left, Right { char own; } both[2];\n\
        struct Empty {}; struct Tail { Tail() {} long a; char b; }; struct Reuse : Tail { char c; [[no_unique_address]] Empty e; int d; } reuse;\n\
        struct Odd { int Top::*data[2]; void (Top::*method[2])(); decltype(nullptr) none[2]; std::string text; int last; } odd;\n\
        struct Pair { int a, b; }; Pair &&extended = Pair{1, 2};\n\
        #define BYTE(v) *(volatile char *)&(v)";
    let stores = [
        ("ONCE(both[1].id) = 1", "both[1].id"),
        ("BYTE(reuse.c) = 1", "reuse.c"),
        ("ONCE(odd.data[1]) = 1", "odd.data[1]"),
        ("ONCE(odd.method[1]) = 1", "odd.method[1]"),
        ("ONCE(odd.none[1]) = 1", "odd.none[1]"),
        ("ONCE(extended.b) = 1", "(*extended).b"),
    ];
    compilers().for_each(|cc| assert_stores_are_found("a.cpp", declarations, &stores, &format!("{cc} -std=c++20")));
}

#[test]
fn an_address_in_a_pointer_to_member_compares_as_one() {
    let text = "struct T { int v; void f() { v = 1; } void g() { v = 2; } } t; void (T::*h[2])() = {&T::f};\n\
                void test() { h[1] = &T::g; (t.*h[0])(); }\n";
    compilers().for_each(|cc| assert_passes(&check("a.cpp", text, cc), cc));
}

#[test]
fn objects_without_a_name_of_their_own_are_shared() {
    let declarations = "int *const first = (int[4]){0}, *const second = (int[4]){0};\n\
        struct Node { int v; struct Node *next; } *list = &(struct Node){1, &(struct Node){2, 0}};\n\
        static int hidden[4]; extern int shown[4] __attribute__((alias(\"hidden\")));\n\
        struct Flexible { int n; char c, rest[]; } flexible = {1, 2, {3, 4}};";
    let stores = [
        ("ONCE(second[2]) = 1", "(*second)[2]"),
        ("ONCE(list->next->v) = 1", "(*(*list).next).v"),
        ("ONCE(hidden[1]) = 1", "hidden[1]"),
        ("*(volatile char *)&flexible.rest[1] = 1", "flexible.rest[1]"),
    ];
    compilers().for_each(|cc| assert_stores_are_found("a.c", declarations, &stores, cc));
    assert_stores_are_found("a.c", declarations, &stores, "gcc -fno-pie");
}

#[test]
fn an_object_is_found_though_compilers_differ_on_its_size() {
    let text = "struct { long n; char c; short rest[]; } f = {1, 2, {3, 4}}; int after = 1;\n\
                void test(void) { f.n = f.rest[1]; after = 2; }\n";
    if has("clang-19") {
        for (cc, reference) in [("gcc", "clang-19"), ("clang-19", "gcc")] {
            assert_passes(&check_in(&tempfile::tempdir().unwrap(), "a.c", text, cc, &["--reference", reference]), cc);
        }
    }
}

#[test]
fn bit_fields_are_read_from_the_preprocessed_text() {
    let text = "#define FIELD(name, bits) unsigned char name : bits\nenum { NONE };\n\
        struct { FIELD(p, 3); FIELD(, NONE * 2); FIELD(q, 3); } broken;\n\
        struct { FIELD(p, 8); FIELD(q, 8); } run; struct { unsigned char p, q; } plain;\n\
        #define WIDE(s) BAD(s.p = 1, *(volatile short *)&s = (*(volatile short *)&s & ~0xff) | 1)\n\
        void test_broken(void) { WIDE(broken); }\nvoid test_run(void) { WIDE(run); }\nvoid test_plain(void) { WIDE(plain); }\n";
    for cc in compilers() {
        let output = check("a.c", text, cc);
        assert_fails_at(&output, "broken.q", cc);
        assert_fails_at(&output, "plain.q", cc);
        assert!(!output.stdout.contains("`run."), "{cc}: {}", output.stdout);
    }
}

#[test]
fn code_from_a_header_has_the_line_of_its_call() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder, "set.h", "static inline void set(volatile int *p) { *p = 1; }\n");
    let file = write(&folder, "a.c", "#include \"set.h\"\nint x, y;\nvoid test(void) {\nset(&x);\nset(&y);\n}\n");
    for cc in compilers() {
        let trace = cmmfuzz(&[&"trace", &file, &"--cc", &cc]).stdout;
        assert!(trace.contains("line 4:") && trace.contains("line 5:"), "{cc}: {trace}");
    }
}

#[test]
fn data_is_checked_up_to_the_limit_and_refused_past_it() {
    let text = |size| format!("char big[{size}];\nvoid test(void) {{ BAD(, *(volatile char *)&big[9000000] = 1); }}\n");
    assert_fails_at(&check("a.c", &text("9 << 20"), "gcc"), "big[9000000]", "9 MiB");
    for size in ["65 << 20", "3L << 30"] {
        let output = check("a.c", &text(size), "gcc");
        assert!(
            output.stdout.starts_with("inconclusive: `(file)`: too much data"),
            "{size}: {}{}",
            output.stdout,
            output.stderr
        );
    }
}
