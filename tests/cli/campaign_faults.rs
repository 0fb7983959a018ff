//! Campaigns whose processes, compilers and disks fail.

use crate::campaign::{RACY, faulty_corpus, findings, fuzz, recheck, report, run, text};
use crate::{finish, has, script};
use rand::{Rng, SeedableRng};
use rustix::process::{Pid, Signal, kill_process};
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use tempfile::{TempDir, tempdir};

/// Workers, compilers and tracees all have a path below the test's folder among their arguments.
pub fn assert_no_process_under(folder: &Path) {
    let survivors = || {
        let processes = std::fs::read_dir("/proc").unwrap().flatten();
        let lines = processes.filter_map(|process| std::fs::read_to_string(process.path().join("cmdline")).ok());
        Vec::from_iter(lines.filter(|line| line.contains(folder.to_str().unwrap())))
    };
    for _ in 0..1000 {
        if survivors().is_empty() {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("left running: {:?}", survivors());
}

fn assert_all_are_stored(announcements: &str, report: &serde_json::Value) {
    let stored = Vec::from_iter(findings(report).iter().map(|finding| finding["members"].to_string())).concat();
    for line in announcements.lines().filter(|line| line.contains("/findings/")) {
        assert!(stored.contains(line.split(' ').nth(1).unwrap()), "lost: {line}");
    }
    assert_eq!((&report["damaged"], &report["set_aside"]), (&serde_json::json!([]), &0.into()));
}

/// gcc, except that `misdeed` runs when it optimises a generated file of which `condition` holds.
fn saboteur(folder: &TempDir, condition: &str, misdeed: &str) -> std::path::PathBuf {
    let each = format!("case $file in *.c) if {condition}; then {misdeed}; fi;; esac");
    script(folder, "cc", &format!("case \"$*\" in *-O2*) for file; do {each}; done;; esac\nexec gcc \"$@\""))
}

/// `CMMFUZZ_TEST_KILLS` sets the number of rounds.
#[test]
fn kill_9_loses_nothing_announced_and_leaves_nothing_behind() {
    if !has("gcc") {
        return;
    }
    let rounds = std::env::var("CMMFUZZ_TEST_KILLS").map_or(3, |count| count.parse().unwrap());
    let (folder, corpus, mut rng) = (tempdir().unwrap(), faulty_corpus(), rand_chacha::ChaCha8Rng::seed_from_u64(1));
    let scratch = folder.path().join("tmp");
    std::fs::create_dir(&scratch).unwrap();
    let mut announced = 0;
    for round in 0..rounds {
        // In turn: a new folder after its first finding, that folder resumed, and a new one at any moment.
        let dir = folder.path().join((round - u32::from(round % 3 == 1)).to_string());
        let campaign = |flags: &str| {
            let mut command = fuzz(&dir, RACY, flags);
            command.args(["--jobs", "2", "--batch", "4", "--corpus"]).arg(corpus.path()).env("TMPDIR", &scratch);
            command
        };
        let mut child = campaign("--time 5m").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let (mut output, mut announcements) = (BufReader::new(child.stdout.take().unwrap()), String::new());
        if round % 3 == 0 {
            assert_ne!(output.read_line(&mut announcements).unwrap(), 0);
        }
        std::thread::sleep(Duration::from_millis(rng.next_u64() % if round % 3 == 0 { 30 } else { 800 }));
        child.kill().unwrap();
        child.wait().unwrap();
        output.read_to_string(&mut announcements).unwrap();
        announced += announcements.lines().count();

        assert_no_process_under(folder.path());
        run(&mut campaign("--functions 0"));
        assert_all_are_stored(&announcements, &report(&dir));
        assert_eq!(
            Vec::from_iter(scratch.read_dir().unwrap().map(|entry| entry.unwrap().path())),
            [""; 0].map(Path::new)
        );
    }
    println!("{rounds} kills, {announced} findings announced");
}

#[test]
fn a_signal_gives_a_summary_and_a_second_campaign_is_refused() {
    if !has("gcc") {
        return;
    }
    for signal in [Signal::INT, Signal::TERM] {
        let (folder, corpus) = (tempdir().unwrap(), faulty_corpus());
        let dir = folder.path().join("out");
        let mut command = fuzz(&dir, RACY, "--jobs 1 --time 5m --corpus");
        command.arg(corpus.path()).env("TMPDIR", folder.path()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn().unwrap();
        let (mut output, mut printed) = (BufReader::new(child.stdout.take().unwrap()), String::new());
        output.read_line(&mut printed).unwrap();
        let (running, second) = (report(&dir), finish(&mut fuzz(&dir, RACY, "--functions 1")));
        kill_process(Pid::from_child(&child), signal).unwrap();
        output.read_to_string(&mut printed).unwrap();

        assert_eq!((child.wait().unwrap().code(), &running["running"]), (Some(1), &true.into()));
        assert!(second.status == 2 && second.stderr.contains("is in use"), "{}", second.stderr);
        assert!(printed.contains("functions") && report(&dir)["functions"].as_u64() > Some(0), "{printed}");
        assert_no_process_under(folder.path());
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}

#[test]
fn a_worker_that_hangs_is_replaced_and_its_batch_runs_again() {
    if !has("gcc") {
        return;
    }
    let folder = tempdir().unwrap();
    let once = format!("grep -q test_1 \"$file\" && mkdir {:?} 2>/dev/null", folder.path().join("once"));
    let (dir, cc) = (folder.path().join("out"), saboteur(&folder, &once, "kill -STOP $PPID"));
    let output = run(&mut fuzz(&dir, cc, "--seed 1 --jobs 1 --functions 2 --compile-timeout 3"));
    assert!(output.stderr.contains("a worker ended and is replaced: it hung"), "{}", output.stderr);
    assert_eq!(report(&dir)["functions"], 2);
    assert_no_process_under(folder.path());
}

#[test]
fn a_crash_is_pinned_to_its_function() {
    if !has("gcc") {
        return;
    }
    let folder = tempdir().unwrap();
    let (dir, cc) = (folder.path().join("out"), saboteur(&folder, "grep -q 'for (' \"$file\"", "exit 139"));
    assert_eq!(run(&mut fuzz(&dir, cc, "--seed 1 --functions 6")).status, 1);
    let report = report(&dir);
    let crash = findings(&report).iter().find(|finding| finding["kind"] == "compiler-crash").unwrap();
    let source = std::fs::read_to_string(dir.join(text(&crash["source"]))).unwrap();
    assert!(source.contains("for (") && source.contains("void test("), "{source}");
    assert_eq!((&report["functions"], recheck(&dir, crash)), (&6.into(), vec!["compiler-crash".into()]));
}

#[test]
fn a_command_that_builds_nothing_is_not_tried_on_every_function() {
    if !has("gcc") {
        return;
    }
    let folder = tempdir().unwrap();
    let (dir, count) = (folder.path().join("out"), folder.path().join("count"));
    let cc = saboteur(&folder, &format!("grep -q test_0 \"$file\" && echo >>{count:?}"), "exit 1");
    run(&mut fuzz(&dir, cc, "--seed 1 --batch 32 --functions 32"));
    assert_eq!(report(&dir)["skipped_by_cause"]["it does not build"], 32);
    assert!(std::fs::read_to_string(count).unwrap().lines().count() < 32);
}

#[test]
fn a_compiler_that_hangs_or_eats_memory_costs_one_function() {
    if !has("gcc") {
        return;
    }
    for (misdeed, flags, cause) in [
        ("sleep 100", "--compile-timeout 2", "the compiler ran out of time"),
        ("echo virtual memory exhausted; exit 1", "", "the compiler ran out of memory"),
    ] {
        let folder = tempdir().unwrap();
        // The batch and its first half, and not the second.
        let count = folder.path().join("count");
        let condition = format!("grep -q test_0 \"$file\" && echo >>{count:?} && [ $(wc -l <{count:?}) -le 2 ]");
        let dir = folder.path().join("out");
        run(fuzz(&dir, saboteur(&folder, &condition, misdeed), flags).args(["--seed", "1", "--functions", "2"]));
        let report = report(&dir);
        assert_eq!((&report["functions"], &report["skipped_by_cause"][cause]), (&1.into(), &1.into()), "{report}");
    }
}

#[test]
fn a_dead_worker_is_replaced_and_a_deadly_batch_is_given_up() {
    if !has("gcc") {
        return;
    }
    for (deaths, functions, skipped) in [(1, 4, 0), (3, 2, 2)] {
        let folder = tempdir().unwrap();
        let count = folder.path().join("count");
        let condition = format!("grep -q test_0 \"$file\" && echo >>{count:?} && [ $(wc -l <{count:?}) -le {deaths} ]");
        // The wrapper's parent is the worker, and the wrapper itself stays on as an orphan.
        let (dir, cc) = (folder.path().join("out"), saboteur(&folder, &condition, "kill -9 $PPID; sleep 100"));
        let output = run(&mut fuzz(&dir, cc, "--seed 1 --jobs 1 --batch 2 --functions 4"));
        let report = report(&dir);
        assert!(output.stderr.contains("is replaced"), "{}", output.stderr);
        assert_eq!((&report["functions"], &report["skipped"]), (&functions.into(), &skipped.into()));
        assert_no_process_under(folder.path());
    }
}

#[test]
fn a_full_disk_stops_the_campaign_and_loses_nothing_announced() {
    if !has("gcc") || !has("unshare") {
        return;
    }
    let (folder, corpus) = (tempdir().unwrap(), faulty_corpus());
    // The folder is copied out, since the small disk ends with its namespace.
    let steps = r#"mkdir small && mount -t tmpfs -o size=96k none small || exit
        "$0" fuzz --out small/out --cc "$1" --corpus "$2" --seed 1 --jobs 1 --batch 10 --time 5m
        status=$?; cp -r small/out out; exit $status"#;
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", steps, env!("CARGO_BIN_EXE_cmmfuzz"), RACY]);
    let output = finish(command.arg(corpus.path()).current_dir(&folder));
    let dir = folder.path().join("out");
    if !dir.exists() && !has("the right to mount a tmpfs") {
        return;
    }
    assert!(output.status == 2 && output.stderr.contains("No space left"), "{}", output.stderr);
    assert!(output.stdout.contains("fail[invented-store]"));
    assert_all_are_stored(&output.stdout, &report(&dir));
    run(&mut fuzz(&dir, RACY, "--functions 12"));
    assert!(report(&dir)["functions"].as_u64() >= Some(12));
}
