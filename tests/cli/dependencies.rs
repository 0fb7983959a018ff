//! The models `dependencies` and `kernel`, on the programs of `tests/dependencies/`.

use crate::check::assert_refused;
use crate::weak::{can_run, case};
use crate::{cmmfuzz, command, finish, is_present, write};
use std::collections::BTreeMap;

const GCC_ARM: &str = "aarch64-linux-gnu-gcc -O2";
const GCC_RISCV: &str = "riscv64-linux-gnu-gcc -O2";
const CLANG_ARM: &str = "clang-22 -O2 --target=aarch64-linux-gnu";
const CLANG_RISCV: &str = "clang-22 -O2 --target=riscv64-linux-gnu";

/// The entry points that `is_broken` must fail for a broken dependency, and the others pass.
fn expect(file: &str, cc: &str, model: &str, is_broken: impl Fn(&str) -> bool) {
    if !can_run(cc) {
        return;
    }
    let file = case("dependencies").join(file);
    let result = cmmfuzz(&[&"check", &file, &"--cc", &cc, &"--model", &model, &"--envs", &"6", &"--json"]).json();
    let entries = result["entries"].as_array().unwrap().iter();
    let found = BTreeMap::from_iter(entries.map(|it| (it["entry"].as_str().unwrap(), it["verdict"].as_str().unwrap())));
    let expected =
        BTreeMap::from_iter(found.keys().map(|&entry| (entry, if is_broken(entry) { "fail" } else { "pass" })));
    assert!(found.len() > 1);
    assert_eq!(found, expected, "{cc} under {model}");
    for finding in result["findings"].as_array().unwrap() {
        assert_eq!(finding["kind"], "broken-dependency", "{cc}: {}", finding["entry"]);
    }
}

#[test]
fn each_transformation_of_the_thesis_is_flagged_and_its_preserving_form_passes() {
    for cc in [CLANG_ARM, GCC_RISCV] {
        expect("transformations.c", cc, "dependencies", |entry| !entry.contains("4_8b"));
        expect("transformations.c", &format!("{cc} -DPRESERVED"), "dependencies", |_| false);
    }
}

#[test]
fn chains_are_followed_through_calls_memory_and_atomics() {
    for (cc, model) in
        [(GCC_ARM, "kernel"), (CLANG_ARM, "dependencies"), (GCC_RISCV, "dependencies"), (CLANG_RISCV, "kernel")]
    {
        expect("chains.c", cc, model, |entry| entry.ends_with("_both") || entry.ends_with(model));
    }
    // There a load stays before every later access, unless it is gone.
    expect("chains.c", "gcc -O2", "dependencies", |entry| entry.ends_with("_dependencies"));
    expect("chains.c", "gcc -O2", "kernel", |_| false);
}

#[test]
fn the_read_side_of_liburcu_gets_a_verdict() {
    if !is_present("liburcu-dev", std::path::Path::new("/usr/include/x86_64-linux-gnu/urcu/rculist.h").exists()) {
        return;
    }
    // The library's headers are the same for every processor.
    let headers = "-idirafter /usr/include -idirafter /usr/include/x86_64-linux-gnu";
    for cc in ["gcc -O2", GCC_ARM, CLANG_RISCV] {
        expect("rcu.c", &format!("{cc} {headers}"), "kernel", |_| false);
    }
    let as_the_kernel = format!("{CLANG_ARM} {headers} -DURCU_DEREFERENCE_USE_VOLATILE");
    expect("rcu.c", &as_the_kernel, "kernel", |entry| entry == "test_compared");
}

const CANCELLED: &str = "volatile int x = 1, y;
void test(void) {
    int seen = x;
    int copy = seen;
    y = seen - copy;
}
";

#[test]
fn a_finding_shows_the_chain_and_its_reduction_names_the_pass() {
    if !can_run(CLANG_ARM) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let (file, out) = (write(&folder, "cancelled.c", CANCELLED), folder.path().join("out"));
    let run = |verb: &str, further: &[&str]| {
        finish(command().arg(verb).arg(&file).args(["--cc", CLANG_ARM, "--model", "kernel"]).args(further))
    };
    let checked = run("check", &[]).stdout;
    for part in ["line 3: int seen = x;", "line 5: y = seen - copy;", "nothing holds back `str wzr"] {
        assert!(checked.contains(part), "{part}\n{checked}");
    }
    let reduced = run("reduce", &["--time", "10m", "--jobs", "1", "--out", out.to_str().unwrap()]);
    assert!(reduced.stdout.to_lowercase().contains("early-cse"), "{}{}", reduced.stdout, reduced.stderr);
    assert!(std::fs::read_to_string(out.join("witness.litmus")).unwrap().starts_with("AArch64"));
}

#[test]
fn stored_traces_carry_the_edges() {
    if !can_run(GCC_RISCV) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let file = write(&folder, "cancelled.c", CANCELLED);
    let [reference, optimised] = ["-O0", "-O2"].map(|level| {
        let output = cmmfuzz(&[&"trace", &file, &"--cc", &GCC_RISCV.replace("-O2", level), &"--model", &"kernel"]);
        write(&folder, &format!("level{level}.trace"), output.stdout)
    });
    let kind = |model| {
        cmmfuzz(&[&"match", &reference, &optimised, &"--model", &model, &"--json"]).json()["findings"][0]["kind"]
            .clone()
    };
    assert_eq!([kind("kernel"), kind("c11")], ["broken-dependency".into(), serde_json::Value::Null]);
}

#[test]
fn a_trace_of_version_4_has_every_link() {
    let [reference, optimised] = ["reference", "optimised"].map(|name| case(&format!("samples/{name}.v4.trace")));
    let verdict = |model, hardware| {
        cmmfuzz(&[&"match", &reference, &optimised, &"--model", &model, &"--hardware", &hardware, &"--json"]).json()["verdict"].clone()
    };
    assert_eq!(
        [verdict("kernel", "gam"), verdict("dependencies", "gam"), verdict("dependencies", "tso")],
        ["pass", "fail", "pass"]
    );
}

#[test]
fn a_campaign_keeps_its_processor_model() {
    if !can_run(GCC_RISCV) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().join("campaign");
    let fuzz = |further: &[&str]| {
        let arguments =
            ["fuzz", "--cc", GCC_RISCV, "--model", "kernel", "--seed", "1", "--functions", "20", "--batch", "20"];
        finish(command().args(arguments).args(["--jobs", "1", "--reduce-share", "0", "--out"]).arg(&out).args(further))
    };
    let output = fuzz(&["--hardware", "gam"]);
    assert!(output.stdout.contains("fail[broken-dependency"), "{}{}", output.stdout, output.stderr);
    assert_refused(&fuzz(&[]), "gam and the target's own");
    assert!(cmmfuzz(&[&"regress", &out, &"--cc", &GCC_RISCV]).stdout.contains("--hardware gam"));
}
