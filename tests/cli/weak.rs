//! The orders of AArch64 and RISC-V: every row of `tests/weak/expected.tsv`, and their witnesses.

use crate::check::assert_refused;
use crate::{cmmfuzz, command, finish, has, script};
use std::path::{Path, PathBuf};

pub fn case(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(name)
}

pub fn can_run(cc: &str) -> bool {
    let processor = ["aarch64", "riscv64"].into_iter().find(|processor| cc.contains(processor));
    let tools = processor.into_iter().flat_map(|it| [format!("qemu-{it}"), format!("{it}-linux-gnu-gcc")]);
    has(cc.split(' ').next().unwrap()) && tools.into_iter().all(|tool| has(&tool))
}

fn expect_verdicts(is_wanted: fn(&str) -> bool) {
    let table = std::fs::read_to_string(case("weak/expected.tsv")).unwrap();
    let mut wrong = Vec::new();
    for row in table.lines().filter(|row| !row.starts_with('#')) {
        let [file, cc, further, expected, ..] = row.split('\t').collect::<Vec<_>>()[..] else { panic!("{row}") };
        if !is_wanted(cc) || !can_run(cc) {
            continue;
        }
        let file = case("weak").join(file);
        let result =
            finish(command().arg("check").arg(file).args(["--cc", cc, "--json"]).args(further.split_whitespace()))
                .json();
        if !expected.split('|').any(|verdict| result["verdict"] == verdict) {
            wrong.push(format!("{row}: {} {}", result["verdict"], result["findings"][0]["message"]));
        }
    }
    assert_eq!(wrong.join("\n"), "");
}

#[test]
fn known_programs_get_their_verdicts_on_aarch64() {
    expect_verdicts(|cc| !cc.contains("riscv64"));
}

#[test]
fn known_programs_get_their_verdicts_on_riscv() {
    expect_verdicts(|cc| cc.contains("riscv64"));
}

#[test]
fn an_environment_of_version_3_makes_a_store_exclusive_fail() {
    let (file, cc) = (case("samples/environment.v3.c"), "aarch64-linux-gnu-gcc -O2 -mno-outline-atomics");
    if can_run(cc) {
        let result = cmmfuzz(&[&"check", &file, &"--cc", &cc, &"--envs", &"1", &"--json"]).json();
        assert_eq!(result["findings"][0]["kind"], "lost-atomic");
        assert_refused(&cmmfuzz(&[&"check", &file, &"--cc", &cc, &"--hardware", &"rvwmo"]), "takes armv8 or tso");
    }
}

#[test]
fn a_missing_order_gets_a_litmus_test_which_herd7_is_asked_about() {
    let cc = "riscv64-linux-gnu-gcc -O2";
    if !can_run(cc) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    script(&folder, "herd7", "grep -q '^RISCV' \"$1\" && echo 'Observation witness Sometimes 1 3'");
    let path = format!("{}:{}", folder.path().display(), std::env::var("PATH").unwrap());
    let out = folder.path().join("out");
    let arguments = ["--cc", cc, "--time", "1s", "--jobs", "1", "--out"];
    let output = finish(
        command().env("PATH", path).arg("reduce").arg(case("weak/rv_cas_release_lost.c")).args(arguments).arg(&out),
    );
    assert!(output.stdout.contains("witness: confirmed"), "{}{}", output.stdout, output.stderr);
    let test = std::fs::read_to_string(out.join("witness.litmus")).unwrap();
    assert!(
        test.contains("sc.w x12,x10,0(x9)") && test.ends_with("exists (1:x7=2 /\\ 1:x11=0 /\\ 0:x12=0)\n"),
        "{test}"
    );
    assert!(!out.join("witness.c").exists());
}
