use crate::samples::*;
use cmmfuzz_corpus::{Campaign, Error, Mark, Settings, Status, attach_reduction, load, mark, merge};
use cmmfuzz_model::Model;
use std::path::Path;
use tempfile::tempdir;

/// Runs one more batch, which hits a finding of its own and one that all shards share. Gives the id of the latter.
fn advance(dir: &Path, number: u64) -> String {
    let mut campaign = open(dir);
    campaign.record(sample(&number.to_string(), number)).unwrap();
    let shared = campaign.record(sample("shared", number / 2)).unwrap().id;
    campaign.keep(&(number / 2).into()).unwrap();
    let batch = campaign.next_batch();
    campaign.finish_batch(batch, &work(number));
    campaign.checkpoint().unwrap();
    shared
}

#[test]
fn order_repetition_and_route_make_no_difference() {
    let root = tempdir().unwrap();
    let [a, b, c, early, direct, winding] =
        ["a", "b", "c", "early", "direct", "winding"].map(|name| root.path().join(name));
    let shared = advance(&a, 2);
    advance(&b, 3);
    advance(&c, 4);
    mark(&a, &shared, Mark::Invalid).unwrap();
    attach_reduction(&b, &shared, reduction("int g, h;", "lim", "k")).unwrap();
    assert_eq!(merge(&early, &[&b, &a]).unwrap().new_findings, 3);
    advance(&b, 8);
    mark(&c, &shared, Mark::Known { link: None }).unwrap();
    attach_reduction(&c, &shared, reduction("int g;", "lim", "k")).unwrap();

    merge(&direct, &[&a, &b, &c]).unwrap();
    for source in [&b, &c, &early, &winding, &c] {
        merge(&winding, &[source]).unwrap();
    }
    merge(&early, &[&direct]).unwrap();
    let expected = files(&direct);
    assert_eq!(merge(&direct, &[&c, &early, &a]).unwrap().new_findings, 0);
    for dir in [&direct, &winding, &early] {
        assert!(files(dir) == expected, "{dir:?}");
    }

    let snapshot = load(&direct).unwrap();
    assert_eq!((snapshot.counters.functions, snapshot.counters.coverage.len(), snapshot.kept_programs), (17, 4, 3));
    let group = snapshot.find(&shared).unwrap();
    assert_eq!((snapshot.findings.len(), group.hits, group.samples.len(), group.status), (5, 4, 2, Status::Known));
}

#[test]
fn a_shard_that_takes_in_the_whole_counts_itself_once_and_goes_on() {
    let root = tempdir().unwrap();
    let [a, b, whole] = ["a", "b", "whole"].map(|name| root.path().join(name));
    advance(&a, 1);
    advance(&b, 10);
    merge(&whole, &[&a, &b]).unwrap();
    advance(&a, 100);
    merge(&a, &[&whole]).unwrap();
    assert_eq!((load(&a).unwrap().counters.functions, open(&a).next_batch()), (111, 2));
}

#[test]
fn a_bad_source_is_refused_before_anything_is_written() {
    let root = tempdir().unwrap();
    let [a, b, target] = ["a", "b", "target"].map(|name| root.path().join(name));
    advance(&a, 1);
    Campaign::open(&b, Settings { model: Model::Sc, ..settings() }).unwrap();
    assert!(matches!(merge(&target, &[&a, &b]), Err(Error::ModelsDiffer { .. })));
    assert!(matches!(merge(&target, &[&a, root.path()]), Err(Error::NotACampaign(_))));
    assert!(!target.exists());
}
