//! Many cases by many compilers.

use crate::{Output, cmmfuzz, command, finish, has, known, script, write};
use serde_json::Value;
use std::process::Command;
use tempfile::{TempDir, tempdir};

const RACY: &str = "-fallow-store-data-races";

/// A folder with `loop.c`, which gcc gets wrong under [`RACY`] alone.
fn folder() -> TempDir {
    let folder = tempdir().unwrap();
    write(&folder, "loop.c", std::fs::read(known("loop_store_promoted.c")).unwrap());
    folder
}

fn regress(folder: &TempDir, arguments: &[&str]) -> Output {
    finish(command().current_dir(folder).arg("regress").args(arguments))
}

/// Some fields of each result, as one line.
fn results(output: &Output, fields: &[&str]) -> Vec<String> {
    let line =
        |result: &Value| Vec::from_iter(fields.iter().map(|&name| result[name].as_str().unwrap_or("-"))).join("|");
    output.json()["results"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn the_built_in_matrix_agrees_with_the_table() {
    // Most rows name one of these two, and tests/cli/known.rs has all rows.
    if !["gcc-12", "clang-22", "qemu-aarch64", "qemu-riscv64"].into_iter().all(has) {
        return;
    }
    let output = regress(&tempdir().unwrap(), &["--cc", "gcc-12", "--cc", "clang-22", "--format", "json"]);
    let results = results(&output, &["case", "compiler", "flags", "verdict", "reason"]);
    let table = std::fs::read_to_string(known("expected.tsv")).unwrap();
    for row in table.lines().filter(|row| !row.starts_with('#')) {
        let [file, cc, further, verdict, ..] = row.split('\t').collect::<Vec<_>>()[..] else { panic!("{row}") };
        if let Some((compiler @ ("gcc-12" | "clang-22"), flags)) = cc.split_once(' ') {
            let cell = format!("{file}|{compiler}|{}|", format!("{flags} {further}").trim());
            let got = results.iter().find_map(|result| result.strip_prefix(&cell)).expect(row);
            assert!(got.starts_with(verdict) || got.starts_with("not-run|this processor lacks"), "{row}: {got}");
        }
    }
    assert_eq!(output.status, 1);
}

#[test]
fn a_table_gives_each_case_its_flags() {
    if !has("gcc-12") || !has("clang-19") {
        return;
    }
    let folder = folder();
    let rows = [
        format!("gcc -O2 {RACY}"),
        "gcc -O2".into(),
        "clang -O2".into(),
        "gcc -O2 -w -fgcse-after-reload".into(),
        "gcc\t--reference no-such-cc".into(),
    ];
    write(&folder, "expected.tsv", rows.map(|row| format!("loop.c\t{row}\r\n")).concat());
    std::fs::create_dir(folder.path().join("more")).unwrap();
    write(&folder, "more/broken.c", "int int;");
    let output = regress(&folder, &[".", "more", "--cc", "gcc-12", "--cc", "clang-19", "--format", "json"]);
    let verdicts = results(&output, &["verdict"]).join(" ");
    assert_eq!(verdicts, "not-run fail pass pass not-run pass not-run not-run not-run not-run");
    let reasons = results(&output, &["reason"]);
    assert_eq!(reasons[0], format!("the compiler does not support {RACY}"));
    assert_eq!(reasons[4], "the compiler does not support -fgcse-after-reload");
    assert!(reasons[6].contains("`no-such-cc`") && reasons[8].contains("rejects"), "{reasons:?}");
    assert_eq!(output.status, 1);
}

#[test]
fn a_feature_that_the_processor_lacks_is_not_run() {
    // No processor has both.
    let output = regress(&folder(), &["loop.c", "--cc", "cc -mxop -mavx512f", "--format", "json"]);
    assert!(results(&output, &["verdict", "reason"])[0].starts_with("not-run|this processor lacks"));
    assert_eq!(output.status, 125);
}

#[test]
fn only_what_is_new_since_the_baseline_fails() {
    if !has("gcc-12") {
        return;
    }
    let folder = folder();
    let run = |flag: &str, further: &[&str]| {
        script(&folder, "cc", &format!("exec gcc-12 {flag} \"$@\""));
        regress(&folder, &[&["loop.c", "--cc", "./cc"], further].concat())
    };
    assert_eq!(run("", &["--out", "good.json"]).status, 0);
    assert_eq!(run(RACY, &["--out", "bad.json"]).status, 1);
    for (flag, baseline, change, status) in
        [(RACY, "good.json", "new", 1), (RACY, "bad.json", "unchanged", 0), ("", "bad.json", "fixed", 0)]
    {
        let output = run(flag, &["--baseline", baseline, "--format", "json"]);
        assert_eq!((results(&output, &["change"]), output.status), (vec![change.into()], status));
    }
    for (format, sign) in [("text", "FAIL"), ("markdown", "**FAIL**"), ("junit", "<failure"), ("html", "<dialog")] {
        assert!(run(RACY, &["--format", format]).stdout.contains(sign), "{format}");
    }
}

#[test]
fn a_finding_keeps_its_flags_and_environment_and_may_be_marked_known() {
    use cmmfuzz_corpus::{Campaign, Mark, Sample, Settings, Shard};
    if !has("gcc-12") {
        return;
    }
    // As written the store happens, so the fault needs other values.
    let source = "int n = 1, c = 1, g;\nvoid work(void) { for (int i = 0; i < n; i++) if (c >> i & 1) g += i + 1; }\n";
    let folder = tempdir().unwrap();
    let (file, cc) = (write(&folder, "work.c", source), format!("gcc-12 -O2 {RACY}"));
    let check =
        |envs: &str| cmmfuzz(&[&"check", &file, &"--cc", &cc, &"--entry", &"work", &"--envs", &envs, &"--json"]);
    assert_eq!(check("1").status, 0);
    let checked: cmmfuzz_model::CheckResult = serde_json::from_value(check("64").json()).unwrap();
    let (finding, compiler) = (checked.findings[0].clone(), checked.compiler.unwrap());
    let id = cmmfuzz_corpus::finding_id(&finding, "gcc");
    let settings = Settings {
        compilers: vec![compiler.clone()],
        reference: None,
        generator: "builtin".into(),
        language: "c".into(),
        model: finding.model,
        environments: 64,
        seed: 0,
        shard: Shard::WHOLE,
    };
    let dir = folder.path().join("campaign");
    let mut campaign = Campaign::open(&dir, settings).unwrap();
    let run = |path: &str| regress(&folder, &[path, "--cc", "gcc-12", "--envs", "1", "--format", "json"]);
    assert_eq!(run("campaign").status, 0);
    let sample =
        Sample { source: source.into(), language: "c".into(), finding, compiler, reference: None, program: None };
    campaign.record(sample).unwrap();
    campaign.checkpoint().unwrap();

    for status in [1, 0] {
        for path in ["campaign".into(), format!("campaign/findings/{id}")] {
            let output = run(&path);
            assert_eq!((results(&output, &["case", "verdict"]), output.status), (vec![format!("{id}|fail")], status));
        }
        cmmfuzz_corpus::mark(&dir, &id, Mark::Known { link: None }).unwrap();
    }
}

#[test]
fn bad_input_is_refused_before_anything_runs() {
    let folder = folder();
    for (name, table) in [("empty", None), ("missing", Some("gone.c\tgcc")), ("odd", Some("#\n../loop.c\tgcc\t--what"))]
    {
        std::fs::create_dir(folder.path().join(name)).unwrap();
        table.map(|table| write(&folder, &format!("{name}/expected.tsv"), table));
    }
    for (arguments, cause) in [
        (&["absent.c"][..], "absent.c"),
        (&["empty"], "holds no C"),
        (&["missing"], "gone.c"),
        (&["odd"], "expected.tsv:2"),
        (&["--cc", "no-such-cc"], "no-such-cc"),
        (&["--baseline", "loop.c"], "not a baseline"),
        (&["--out", "absent/report.html"], "does not exist"),
    ] {
        let output = regress(&folder, arguments);
        assert!(output.status == 2 && output.stderr.contains(cause), "{arguments:?}: {}", output.stderr);
    }
}

#[test]
fn git_bisect_finds_the_commit_that_broke_a_compiler() {
    if !has("git") || !has("gcc-12") {
        return;
    }
    let (cases, repository) = (folder(), tempdir().unwrap());
    let git = |arguments: &[&str]| {
        let mut git = Command::new("git");
        git.current_dir(&repository).env("GIT_CONFIG_GLOBAL", "/dev/null").env("LC_ALL", "C");
        let output = finish(git.args(["-c", "user.name=test", "-c", "user.email=test@invalid"]).args(arguments));
        assert_eq!(output.status, 0, "{}{}", output.stdout, output.stderr);
        output.stdout
    };
    git(&["init"]);
    // The first commit that the search tries is a compiler that rejects everything, and must be skipped.
    for number in 0..9 {
        let flag = match number {
            4 => "-fno-such-flag",
            ..7 => "",
            _ => RACY,
        };
        script(&repository, "cc", &format!("exec gcc-12 {flag} \"$@\" # {number}"));
        git(&["add", "cc"]);
        git(&["commit", "-m", &format!("commit {number}")]);
    }
    git(&["bisect", "start", "HEAD", "HEAD~8"]);
    let file = cases.path().join("loop.c");
    git(&["bisect", "run", env!("CARGO_BIN_EXE_cmmfuzz"), "regress", file.to_str().unwrap(), "--cc", "./cc"]);
    assert_eq!(git(&["log", "-1", "--format=%s", "refs/bisect/bad"]), "commit 7\n");
    assert!(git(&["bisect", "log"]).contains("git bisect skip"));
}
