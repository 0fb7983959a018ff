//! A campaign in a child process, which is killed or cannot write.

use crate::samples::*;
use cmmfuzz_corpus::load;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use tempfile::tempdir;

const FOLDER_VARIABLE: &str = "CMMFUZZ_TEST_FOLDER";

/// Announces one new finding a batch, each larger than the last.
#[test]
#[ignore = "the other tests start it as a child process"]
fn child() {
    let Some(dir) = std::env::var_os(FOLDER_VARIABLE) else { return };
    let mut campaign = open(dir.as_ref());
    loop {
        let batch = campaign.next_batch();
        let mut sample = sample(&batch.to_string(), batch);
        sample.source += &"\n".repeat(200 * batch as usize);
        println!("\nfound {}", campaign.record(sample).unwrap().id);
        campaign.keep(&batch.into()).unwrap();
        campaign.finish_batch(batch, &work(1));
        campaign.checkpoint().unwrap();
    }
}

/// Starts the child after the shell commands `setup`, and gives the ids that it announces.
fn start(dir: &Path, setup: &str) -> (Child, impl Iterator<Item = String>) {
    let mut child = Command::new("sh")
        .args(["-c", &format!("{setup} exec \"$0\" --ignored --exact --nocapture crashes::child")])
        .arg(std::env::current_exe().unwrap())
        .env(FOLDER_VARIABLE, dir)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines().map_while(Result::ok);
    (child, lines.filter_map(|line| Some(line.strip_prefix("found ")?.to_owned())))
}

fn assert_intact(dir: &Path, announced: &[String]) {
    let mut campaign = open(dir);
    let snapshot = campaign.snapshot();
    assert_eq!(snapshot.damaged, []);
    assert!(!announced.is_empty() && announced.iter().all(|id| snapshot.find(id).unwrap().hits == 1));
    assert_eq!(campaign.next_batch(), snapshot.counters.functions);
    assert!(!dir.join(".cmmfuzz-staging").exists());
}

#[test]
fn a_kill_at_any_moment_loses_nothing_announced() {
    let dir = tempdir().unwrap();
    let mut announced = Vec::new();
    let kills = std::env::var("CMMFUZZ_TEST_KILLS").map_or(20, |kills| kills.parse().unwrap());
    for round in 0..kills {
        let (mut child, mut ids) = start(dir.path(), "");
        announced.extend(ids.next());
        std::thread::sleep(Duration::from_micros(round * 7919 % 10_000));
        let beside = (round % 4 == 0).then(|| load(dir.path()));
        child.kill().unwrap();
        child.wait().unwrap();
        assert!(beside.is_none_or(|snapshot| snapshot.unwrap().damaged.is_empty()));
        announced.extend(ids);
        assert_intact(dir.path(), &announced);
    }
}

#[test]
fn a_write_that_runs_out_of_room_is_an_error_and_loses_nothing() {
    // A limit on file size cuts a write short as a full disk does, and needs no privilege.
    let dir = tempdir().unwrap();
    let (child, ids) = start(dir.path(), "trap '' XFSZ; ulimit -f 8;");
    let announced: Vec<_> = ids.collect();
    let errors = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
    assert!(errors.contains("FileTooLarge"), "{errors}");
    assert!(!dir.path().join(".cmmfuzz-staging").exists());
    assert_intact(dir.path(), &announced);
}
