//! `fuzz`, `report`, `mark` and `merge` when nothing goes wrong.

use crate::{Output, cmmfuzz, command, finish, has, known, script, write};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::path::Path;
use std::process::{Command, Stdio};
use tempfile::{TempDir, tempdir};

pub const RACY: &str = "gcc -O2 -fallow-store-data-races";

/// `flags` are split at spaces.
pub fn fuzz(dir: &Path, cc: impl AsRef<std::ffi::OsStr>, flags: &str) -> Command {
    let mut command = command();
    command.arg("fuzz").arg("--out").arg(dir).arg("--cc").arg(cc).args(flags.split_whitespace());
    command
}

pub fn run(command: &mut Command) -> Output {
    let output = finish(command);
    assert!(output.status <= 1, "{}", output.stderr);
    output
}

pub fn report(dir: &Path) -> Value {
    cmmfuzz(&[&"report", &dir, &"--format", &"json"]).json()
}

pub fn findings(report: &Value) -> &[Value] {
    report["findings"].as_array().unwrap()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// A folder for `--corpus` with one file that [`RACY`] gets wrong.
pub fn faulty_corpus() -> TempDir {
    let corpus = tempdir().unwrap();
    std::fs::copy(known("loop_store_promoted.c"), corpus.path().join("first.c")).unwrap();
    corpus
}

/// The kinds that `check` finds in a finding's stored file.
pub fn recheck(dir: &Path, finding: &Value) -> Vec<Value> {
    let source = dir.join(text(&finding["source"]));
    let result = cmmfuzz(&[&"check", &source, &"--cc", &text(&finding["compiler"]), &"--json"]).json();
    findings(&result).iter().map(|found| found["kind"].clone()).collect()
}

#[test]
fn invented_stores_are_found_and_each_stored_file_shows_its_fault() {
    if !has("gcc") {
        return;
    }
    let dir = tempdir().unwrap();
    let output = run(&mut fuzz(dir.path(), RACY, "--seed 1 --jobs 1 --functions 130"));
    let report = report(dir.path());
    assert_eq!((output.status, &report["functions"]), (1, &130.into()));
    assert!(report["coverage"].as_u64() > Some(0) && report["compiler_cpu_seconds"].as_f64() > Some(0.0));
    assert!(findings(&report).iter().any(|finding| finding["kind"] == "invented-store"));
    for finding in findings(&report) {
        assert!(output.stdout.contains(text(&finding["id"])) && finding["seconds_to_first_hit"].is_number());
        assert!(recheck(dir.path(), finding).contains(&finding["kind"]), "{finding}");
    }
    for format in ["text", "markdown", "html"] {
        let page = cmmfuzz(&[&"report", &dir.path(), &"--format", &format]);
        assert!(page.status == 0 && page.stdout.contains(text(&findings(&report)[0]["id"])));
    }
}

#[test]
fn a_resume_repeats_no_work_and_notices_another_compiler() {
    if !has("gcc") {
        return;
    }
    let folder = tempdir().unwrap();
    let (dir, log) = (folder.path().join("out"), folder.path().join("log"));
    let wrapper = |version: &str| {
        let banner = format!(r#"case "$*" in *--version) echo wrapper {version}; exit;; esac"#);
        let logging = format!(
            r#"for word; do case $word in *.c) grep -q test_0 "$word" && cksum <"$word" >>{log:?};; esac; done"#
        );
        script(&folder, "cc", &format!("{banner}\ncase \"$*\" in *-O2*) {logging};; esac\nexec gcc \"$@\""))
    };
    run(&mut fuzz(&dir, wrapper("1.0"), "--batch 2 --blind --functions 3"));
    let output = run(&mut fuzz(&dir, wrapper("2.0"), "--batch 2 --blind --functions 7"));
    assert!(output.stderr.contains("resuming after 3") && output.stderr.contains("has changed"), "{}", output.stderr);
    run(&mut fuzz(&dir, wrapper("2.0"), "--batch 2 --blind --functions 7"));
    assert_eq!(report(&dir)["functions"], 7);
    let log = std::fs::read_to_string(log).unwrap();
    assert_eq!(log.lines().collect::<std::collections::HashSet<_>>().len(), 4, "{log}");

    let other = finish(&mut fuzz(&dir, "gcc -O3", "--blind --functions 9"));
    assert!(other.status == 2 && other.stderr.contains("was started with the compilers"), "{}", other.stderr);
}

#[test]
fn marks_and_suppressions_decide_the_exit_status() {
    if !has("gcc") {
        return;
    }
    let (dir, corpus) = (tempdir().unwrap(), faulty_corpus());
    let campaign = |flags: &str| run(fuzz(dir.path(), RACY, flags).arg("--corpus").arg(corpus.path()));
    let first = campaign("--jobs 1 --stop-on-first");
    assert!(first.status == 1 && first.stderr.contains("a failure was found"));
    let id = text(&findings(&report(dir.path()))[0]["id"]).to_string();

    let suppressions = write(&corpus, "suppressions", "^fail invented-store gcc\n");
    assert_eq!(campaign(&format!("--functions 1 --suppressions {}", suppressions.display())).status, 0);
    assert!(cmmfuzz(&[&"report", &dir.path(), &"--suppressions", &suppressions]).stdout.contains("suppressed"));
    assert_eq!(cmmfuzz(&[&"mark", &dir.path(), &&id[..6], &"known", &"--link", &"bug 1"]).status, 0);
    assert_eq!(campaign("--functions 1").status, 0);
    assert_eq!(findings(&report(dir.path()))[0]["link"], "bug 1");
    assert_eq!(cmmfuzz(&[&"mark", &dir.path(), &"nothing", &"fixed"]).status, 2);

    assert_eq!(cmmfuzz(&[&"mark", &dir.path(), &id, &"fixed"]).status, 0);
    assert_eq!(campaign("--functions 1").status, 0);
    write(&corpus, "second.c", "#include \"first.c\"\nint more;\n");
    let again = campaign("--functions 2");
    assert!(again.status == 1 && again.stdout.contains(&format!("{id} in gcc, returned")), "{}", again.stdout);
}

#[test]
fn users_files_are_stored_with_their_headers_or_named_if_they_do_not_build() {
    if !has("gcc") {
        return;
    }
    let (dir, corpus) = (tempdir().unwrap(), tempdir().unwrap());
    write(&corpus, "body.h", std::fs::read(known("loop_store_promoted.c")).unwrap());
    write(&corpus, "whole.c", "#include \"body.h\"\n");
    write(&corpus, "broken.c", "void test(void) {");
    let output = run(fuzz(dir.path(), RACY, "--functions 2 --corpus").arg(corpus.path()));
    drop(corpus);
    let report = report(dir.path());
    assert!(output.stderr.contains("broken.c"), "{}", output.stderr);
    assert_eq!((&report["functions"], &report["skipped_by_cause"]["it does not build"]), (&1.into(), &1.into()));
    assert!(recheck(dir.path(), &findings(&report)[0]).contains(&"invented-store".into()));
}

#[test]
fn a_running_campaign_reduces_its_failures() {
    if !has("gcc") {
        return;
    }
    let dir = tempdir().unwrap();
    let mut command = fuzz(dir.path(), RACY, "--seed 1 --jobs 1 --reduce-share 99 --time 5m");
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let has_culprit = || {
        let groups = cmmfuzz_corpus::load(dir.path()).map(|snapshot| snapshot.findings).unwrap_or_default();
        groups.into_iter().filter_map(|group| group.reduction).any(|stored| !stored.reduction.culprit.is_empty())
    };
    while !has_culprit() {
        assert!(child.try_wait().unwrap().is_none(), "the campaign ended with nothing reduced");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(1));
}

#[test]
fn shards_come_from_slurm_and_merge_once() {
    if !has("gcc") {
        return;
    }
    let folder = tempdir().unwrap();
    let [first, second, all] = ["first", "second", "all"].map(|name| folder.path().join(name));
    run(&mut fuzz(&first, "gcc", "--seed 1 --functions 3 --shard 0/2"));
    let array = [("ID", "7"), ("MIN", "5"), ("MAX", "7"), ("STEP", "2")];
    run(fuzz(&second, "gcc", "--seed 1 --functions 3")
        .envs(array.map(|(name, n)| (format!("SLURM_ARRAY_TASK_{name}"), n))));
    assert_eq!(report(&second)["settings"][0]["shard"], serde_json::json!({ "index": 1, "count": 2 }));

    let merge = || (cmmfuzz(&[&"merge", &first, &second, &"--out", &all]).status, report(&all));
    let (status, merged) = merge();
    let coverage = |report: &Value| report["coverage"].as_u64().unwrap();
    assert_eq!((status, &merged["functions"]), (0, &6.into()));
    assert!(coverage(&merged) > coverage(&report(&first)), "the shards have the same programs");
    assert_eq!(merge(), (0, merged));
}

#[test]
fn cpp_gets_its_standard_and_varied_flags_reach_the_compiler() {
    if !has("g++") {
        return;
    }
    let folder = tempdir().unwrap();
    let (dir, log) = (folder.path().join("out"), folder.path().join("log"));
    let cc = script(&folder, "cc", &format!("echo \"$*\" >>{log:?}\nexec g++ \"$@\""));
    run(&mut fuzz(&dir, cc, "--lang c++ --vary-flags --seed 1 --batch 1 --functions 3"));
    let report = report(&dir);
    assert_eq!(report["functions"], 3);
    assert!(text(&report["settings"][0]["compilers"][0]["command"]).contains("-std=gnu++20"));
    assert!(std::fs::read_to_string(log).unwrap().contains("-march="));
}

#[test]
fn a_finding_has_only_the_extra_flags_that_it_needs() {
    if !has("gcc") {
        return;
    }
    let folder = tempdir().unwrap();
    let (dir, log) = (folder.path().join("out"), folder.path().join("log"));
    // Whatever flags are drawn, it makes the same fault.
    let wrapper = format!(
        "echo \"$*\" >>{log:?}
         case \"$*\" in *-O0*) ;; *) set -- \"$@\" '-D__atomic_thread_fence(order)=(void)0' ;; esac
         exec gcc \"$@\""
    );
    run(&mut fuzz(
        &dir,
        script(&folder, "cc", &wrapper),
        "--vary-flags --blind --seed 1 --jobs 1 --batch 20 --functions 60",
    ));
    let report = report(&dir);
    let has_extra = |command: &str| command.split(' ').any(|word| word.starts_with("-f") || word.starts_with("-mtune"));
    let drawn = std::fs::read_to_string(log).unwrap();
    assert!(
        drawn.lines().filter_map(|line| line.split_once(" -g -w -fno-var-tracking")).any(|(flags, _)| has_extra(flags))
    );
    let unfenced = Vec::from_iter(findings(&report).iter().filter(|it| it["kind"] == "missing-barrier"));
    assert!(!unfenced.is_empty() && unfenced.iter().all(|it| !has_extra(text(&it["compiler"]))), "{report}");
}

#[test]
fn clang_borrows_the_reference_of_gcc_unasked() {
    if !has("gcc") || !has("clang-22") {
        return;
    }
    let dir = tempdir().unwrap();
    run(&mut fuzz(dir.path(), "clang-22 -O1", "--blind --seed 10 --jobs 1 --functions 40 --reduce-share 0"));
    let report = report(dir.path());
    let lane =
        findings(&report).iter().find(|it| it["known_bug"]["name"] == "clang-lane-store-rewrites-vector").unwrap();
    let (source, check) = (dir.path().join(text(&lane["source"])), |file: &Path, further: &[&str]| {
        finish(command().arg("check").arg(file).args(["--cc", "clang-22 -O1"]).args(further)).status
    });
    assert_eq!([check(&source, &[]), check(&source, &["--reference", "gcc -O0"])], [0, 1]);
}

#[test]
fn csmith_programs_get_verdicts() {
    if !has("gcc") || !has("csmith") {
        return;
    }
    let dir = tempdir().unwrap();
    run(&mut fuzz(dir.path(), "gcc", "--generator csmith --seed 1 --functions 4"));
    let report = report(dir.path());
    assert!(report["functions"] == 4 && report["inconclusive"].as_u64() < Some(4), "{report}");
}

#[test]
fn bad_input_is_named_and_makes_no_folder() {
    if !has("gcc") {
        return;
    }
    let folder = tempdir().unwrap();
    let dir = folder.path().join("out");
    for (cc, flags, cause) in [
        ("gcc -fno-such-flag", "", "no-such-flag"),
        ("no-such-compiler", "", "was not found"),
        ("gcc", "--time 5x", "such as 30s"),
        ("gcc", "--shard 2/2", "I/N"),
        ("gcc", "--corpus no-such-folder", "no-such-folder"),
        ("gcc", "--suppressions no-such-file", "no-such-file"),
    ] {
        let output = finish(fuzz(&dir, cc, flags).args(["--functions", "1"]));
        assert!(output.status == 2 && output.stderr.contains(cause) && !dir.exists(), "{}", output.stderr);
    }
    assert!(cmmfuzz(&[&"report", &folder.path()]).stderr.contains("not a campaign folder"));
}
