//! Programs of several files, link-time optimisation, the C++ library, and symbols that are defined elsewhere.

use super::*;
use tempfile::TempDir;

const LOCK_FILE: &str = "#include <stdatomic.h>\natomic_int word;\n\
    void lock(void) { while (atomic_exchange_explicit(&word, 1, memory_order_acquire)) {} }\n\
    void unlock(void) { atomic_store_explicit(&word, 0, memory_order_release); }\n";
const STORES_AFTER_UNLOCK: &str = "void lock(void), unlock(void); int counter;\n\
    void test(void) { lock(); int t = counter + 1; BAD(counter = t, (void)0); unlock(); BAD((void)0, counter = t); }\n";

fn folder_with(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let macros = if text.contains("BAD(") { FAULT_MACROS } else { "" };
        std::fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        write(&folder, name, format!("{macros}{text}"));
    }
    folder
}

fn run(folder: &TempDir, line: &str) -> Output {
    finish(command().current_dir(folder).args(shell_words::split(line).unwrap()))
}

#[track_caller]
fn expect(folder: &TempDir, line: &str, status: i32, words: &[&str]) {
    let Output { status: got, stdout, stderr } = run(folder, line);
    let is_said = |word: &&str| stdout.contains(word) || stderr.contains(word);
    assert!(got == status && words.iter().all(is_said), "`{line}` exits {got}:\n{stdout}{stderr}");
}

fn compilers() -> Vec<&'static str> {
    ["gcc", "clang-19"].into_iter().filter(|it| has(it)).collect()
}

#[test]
fn a_fault_is_quoted_from_its_own_file() {
    let folder = folder_with(&[("empty.c", ""), ("lock.c", LOCK_FILE), ("main.c", STORES_AFTER_UNLOCK)]);
    for cc in compilers() {
        for flags in ["-O2", "-O2 -flto"] {
            let words = ["--> main.c:", "| void test(void)", "cmmfuzz reduce empty.c lock.c main.c --cc"];
            expect(&folder, &format!("check empty.c lock.c main.c --cc '{cc} {flags}'"), 1, &words);
        }
    }
    expect(&folder, "trace lock.c main.c --cc 'gcc -O0'", 0, &["lock.c:3: ", "main.c:"]);
    expect(&folder, "check main.c ./main.c", 2, &["named twice"]);
    expect(&folder, "check main.c", 2, &["cannot link", "unlock"]);
}

#[test]
fn statics_of_one_name_and_line_stay_apart() {
    let file = |name: &str, body: &str| {
        format!(
            "static int n[2]; int get_{name}(int i) {{ return n[i & 1]; }} void set_{name}(int v) {{ n[v & 1] = v; }}\n\
                 void test_{name}(void) {{ n[0] = 3; {body}; }} /* BAD( */\n"
        )
    };
    let (sound, faulty) = (file("a", ""), file("b", "BAD(, ONCE(n[1]) = ONCE(n[1]))"));
    let folder = folder_with(&[("a/n.c", &sound), ("b/n.c", &faulty)]);
    for cc in compilers() {
        for flags in ["-O2", "-O2 -flto"] {
            let result = run(&folder, &format!("check a/n.c b/n.c --json --cc '{cc} {flags}'")).json();
            let verdicts: Vec<_> = result["entries"].as_array().unwrap().iter().map(|it| &it["verdict"]).collect();
            assert_eq!(verdicts, ["pass", "fail"], "{cc} {flags}: {result}");
            assert!(result["findings"][0]["message"].as_str().unwrap().ends_with("in b/n.c."), "{result}");
        }
    }
}

#[test]
fn c_and_cpp_mix() {
    let cpp =
        "extern \"C\" { void lock(); void unlock(); }\nint counter;\nvoid test() { lock(); counter++; unlock(); }\n";
    let folder = folder_with(&[("lock.c", LOCK_FILE), ("main.cpp", cpp)]);
    for cc in compilers() {
        expect(&folder, &format!("check lock.c main.cpp --cc '{cc} -O2 -std=c++17 -flto'"), 0, &["pass"]);
    }
}

#[test]
fn regress_and_reduce_take_several_files() {
    let table = "main.c\tgcc -O2 -flto\tlock.c\tfail\n";
    let folder = folder_with(&[("lock.c", LOCK_FILE), ("main.c", STORES_AFTER_UNLOCK), ("expected.tsv", table)]);
    for paths in [".", "--together main.c lock.c"] {
        let output = run(&folder, &format!("regress {paths} --cc gcc --format json"));
        assert_eq!((output.status, output.json()["cases"].as_array().unwrap().len()), (1, 1), "{}", output.stdout);
    }

    expect(&folder, "reduce main.c lock.c --cc 'gcc -O2 -flto' --out out --script-only", 0, &["reduced-2.c"]);
    let in_results =
        |script: &str| Command::new("sh").args(["-ec", script]).current_dir(folder.path().join("out")).output();
    assert!(in_results("./interesting.sh").unwrap().status.success());
    assert!(!in_results("echo > reduced-2.c; ./interesting.sh").unwrap().status.success());

    expect(&folder, "reduce main.c lock.c --cc 'gcc -O2 -flto' --out out --time 0.001", 0, &[]);
    expect(&folder, "check out/reduced-1.c out/reduced-2.c --cc 'gcc -O2 -flto'", 1, &[]);
    let report = std::fs::read_to_string(folder.path().join("out/report.md")).unwrap();
    let commands = report.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    assert!(commands.contains("reduced-2.c") && in_results(commands).unwrap().status.success(), "{report}");
}

#[test]
fn internalised_globals_get_the_rules_for_statics() {
    let text = "#include <stdatomic.h>\n\
        int unread, flag, constant = 4, total; struct { int a, b; } split; atomic_int ready;\n\
        __attribute__((noinline)) int add(int n, int unused) { return total += n; }\n\
        int peek(void) { return atomic_load(&ready) ? total : 0; } int (*volatile reader)(void) = peek;\n\
        void test(void) { unread = 1; if (!flag) split.a += constant; flag = 1; add(2, split.a); atomic_store(&ready, 1); }\n\
        int main(void) { test(); return reader(); }\n";
    let folder = folder_with(&[("a.c", text)]);
    let mut commands = vec!["gcc -flto", "gcc -fwhole-program", "gcc -flto -flto-partition=max", "gcc -flto -fno-pie"];
    if has("clang-19") {
        commands.extend(["clang-19 -flto", "clang-19 -flto=thin"]);
    }
    for cc in commands {
        expect(&folder, &format!("check a.c --cc '{cc} -O2'"), 0, &["pass"]);
    }
}

#[test]
fn a_whole_program_that_shares_nothing_is_checked_with_its_symbols_exported() {
    let text = "int x, y; void test(void) { x = 1; BAD(, ONCE(y) = 1); } int main(void) { test(); return x + y; }\n";
    expect(&folder_with(&[("a.c", text)]), "check a.c --cc 'gcc -O2 -flto'", 1, &["`y`", "-rdynamic"]);
}

#[test]
fn thread_functions_of_one_name_stay_apart() {
    let file = |name: &str, body: &str| {
        format!(
            "int {name}[2]; static void *work(void *p) {{ {name}[0] = 1; {body}; return p; }} /* BAD( */\n\
                 void start_{name}(void) {{ pthread_t t; pthread_create(&t, 0, work, 0); pthread_join(t, 0); }}\n"
        )
    };
    let faulty = file("b", "BAD(, ONCE(b[1]) = 0)") + "void start_a(void); void test(void) { start_a(); start_b(); }\n";
    let folder = folder_with(&[("a.c", &file("a", "")), ("b.c", &faulty)]);
    for cc in compilers() {
        for flags in ["-O2", "-O2 -flto"] {
            expect(&folder, &format!("check a.c b.c --cc '{cc} {flags}' --entry work"), 0, &["pass"]);
            expect(&folder, &format!("check a.c b.c --cc '{cc} {flags}' --entry \"work'\""), 1, &["b[1]"]);
        }
    }
}

#[test]
fn an_accessor_that_waits_for_a_flag_is_found() {
    let text = "#include <stdatomic.h>\nstatic int note; int seen; static atomic_int asked, answered = 1;\n\
        void answer(void) { if (atomic_load(&asked)) { note = 42; atomic_store(&answered, 1); } }\n\
        void test(void) { int old = note; atomic_store(&asked, 1); while (!atomic_load(&answered)) {} seen = BAD(note, old); }\n";
    expect(&folder_with(&[("a.c", text)]), "check a.c --cc 'gcc -O2'", 1, &["note"]);
}

#[test]
fn containers_get_a_verdict() {
    let text = "#include <iostream>\n#include <list>\n#include <map>\n#include <memory>\n#include <string>\n#include <unordered_map>\n\
        std::string name = \"abc\"; std::list<int> list; std::map<int, int> map; std::unordered_map<std::string, int> table;\n\
        std::shared_ptr<int> shared; char out; int other;\n\
        void test_string() { out = name.at(1); name += \" and more than fits inside\"; }\n\
        void test_list() { list.push_back(1); list.push_front(2); list.pop_back(); }\n\
        void test_map() { map[1] = 2; map[3] = 4; map[5] = 6; map.erase(1); }\n\
        void test_table() { table[\"key\"] = 1; }\n\
        void test_shared() { shared = std::make_shared<int>(3); }\n\
        void test_fault() { out = name[1]; BAD(, ONCE(other) = 0); }\n";
    let folder = folder_with(&[("a.cpp", text)]);
    for cc in compilers() {
        let result = run(&folder, &format!("check a.cpp --json --envs 4 --cc '{cc} -O2'")).json();
        for entry in result["entries"].as_array().unwrap() {
            let expected = if entry["entry"] == "test_fault" { "fail" } else { "pass" };
            assert_eq!(entry["verdict"], expected, "{cc}: {entry}");
        }
    }
}

#[test]
fn a_file_of_a_library_need_not_define_what_it_uses() {
    let declarations = "struct pool { long used; int flags[3000]; }; extern struct pool pool; extern int table[];\n\
        extern _Thread_local int mine; void elsewhere(void); int callback(int); int (*hook)(int);\n";
    let file = |body: &str| format!("{declarations}void all(void) {{ extern int inner; {body} }}\n");
    let sound = file("inner++; mine++; table[5] = 1; hook = callback; if (pool.used == 77) elsewhere();");
    let (faulty, calling) =
        (file("pool.used = 1; BAD(, ONCE(pool.flags[2999]) = 0);"), file("inner = 1; elsewhere();"));
    let folder = folder_with(&[("sound.c", &sound), ("faulty.c", &faulty), ("calling.c", &calling)]);
    for cc in compilers() {
        expect(&folder, &format!("check sound.c --entry all --envs 2 --cc {cc}"), 0, &["pass"]);
        expect(&folder, &format!("check faulty.c --entry all --cc {cc}"), 1, &["pool.flags[2999]"]);
        let cause = "a call to `elsewhere`, which the program does not define";
        expect(&folder, &format!("check calling.c --entry all --cc {cc}"), 125, &[cause]);
    }
    expect(&folder, "check calling.c", 2, &["cannot link", "elsewhere"]);
}
