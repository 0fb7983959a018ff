use crate::samples::*;
use cmmfuzz_corpus::{Campaign, Error, Settings, Shard, is_campaign, load, merge, stored_settings};
use serde_json::{Value, json};
use tempfile::tempdir;

#[test]
fn a_resume_hands_out_exactly_the_unfinished_batches() {
    let dir = tempdir().unwrap();
    let mut campaign = open(dir.path());
    assert_eq!([(); 3].map(|()| campaign.next_batch()), [0, 1, 2]);
    [5, 0, 3, 2, 3].into_iter().for_each(|batch| campaign.finish_batch(batch, &work(10)));
    campaign.checkpoint().unwrap();
    drop(campaign);

    let mut campaign = open(dir.path());
    assert_eq!([(); 4].map(|()| campaign.next_batch()), [1, 4, 6, 7]);
    assert_eq!(campaign.counters().functions, 40);
    assert_eq!(campaign.counters().inconclusive, [("a budget ran out".into(), 4)].into());
}

#[test]
fn a_folder_in_use_can_be_read_but_not_claimed() {
    let (dir, other) = (tempdir().unwrap(), tempdir().unwrap());
    let _other = open(other.path());
    let campaign = open(dir.path());
    let refusal = Campaign::open(dir.path(), settings()).err().unwrap().to_string();
    assert!(refusal.contains(&format!("in use by another cmmfuzz (process {})", std::process::id())), "{refusal}");
    assert!(matches!(merge(dir.path(), &[other.path()]), Err(Error::InUse { .. })));
    assert!(load(dir.path()).unwrap().running);
    drop(campaign);
    assert!(!load(dir.path()).unwrap().running);
}

#[test]
fn other_settings_are_refused_and_another_compiler_is_noticed_once() {
    let dir = tempdir().unwrap();
    assert_eq!(stored_settings(dir.path()), None);
    drop(open(dir.path()));
    let refusal = Campaign::open(dir.path(), Settings { seed: 2, ..settings() }).err().unwrap().to_string();
    assert!(refusal.contains("the seed 1, not 2"), "{refusal}");

    let mut upgraded = settings();
    upgraded.compilers[0].banner = "gcc 12.2.0-15".into();
    assert_eq!(Campaign::open(dir.path(), upgraded.clone()).unwrap().changed_compilers()[0].before, gcc());
    assert_eq!(Campaign::open(dir.path(), upgraded.clone()).unwrap().changed_compilers(), []);
    assert_eq!(stored_settings(dir.path()), Some(upgraded));
    assert_eq!(load(dir.path()).unwrap().compiler_changes.len(), 1);
}

#[test]
fn a_foreign_or_newer_folder_is_left_untouched() {
    for (marker, cause) in
        [(r#"{"name": "mine"}"#, "not a campaign"), (r#"{"tool": "cmmfuzz", "format": 2}"#, "format 2")]
    {
        let dir = tempdir().unwrap();
        std::fs::write(dir.path().join("campaign.json"), marker).unwrap();
        assert_eq!(is_campaign(dir.path()), cause == "format 2");
        for error in [Campaign::open(dir.path(), settings()).err(), load(dir.path()).err()] {
            assert!(error.unwrap().to_string().contains(cause));
        }
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);
    }
}

#[test]
fn shards_share_no_batch() {
    let shard = |text: &str| text.parse::<Shard>();
    let mut batches =
        Vec::from_iter((0..3).flat_map(|n| ["0/2", "1/2"].map(|text| shard(text).unwrap().global_batch(n))));
    batches.sort();
    assert_eq!(batches, [0, 1, 2, 3, 4, 5]);
    assert!(["2/2", "0/0", "1", "-1/2", "a/b"].iter().all(|text| shard(text).is_err()));
}

#[test]
fn kept_programs_come_back_however_deep_and_unreadable_ones_are_refused() {
    let dir = tempdir().unwrap();
    let nested = |depth| (0..depth).fold(json!("[\"["), |inner, _| Value::Array(vec![inner]));
    let mut campaign = open(dir.path());
    let offered = [json!({ "a": 1 }), nested(400), json!({ "a": 1 }), nested(600), "x".repeat(1 << 20).into()];
    assert_eq!(offered.each_ref().map(|program| campaign.keep(program).unwrap()), [true, true, false, false, false]);
    campaign.record(cmmfuzz_corpus::Sample { program: Some(nested(600)), ..sample("a", 0) }).unwrap();
    drop(campaign);
    let campaign = open(dir.path());
    assert_eq!(Vec::from_iter(cmmfuzz_corpus::kept_programs(dir.path())), offered[..2]);
    assert_eq!(campaign.snapshot().findings[0].samples[0].sample.program, None);
}
