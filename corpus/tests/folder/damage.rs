use crate::samples::*;
use cmmfuzz_corpus::{Mark, attach_reduction, load, mark};
use std::fs;
use std::path::Path;
use tempfile::tempdir;

fn fill(dir: &Path) {
    let mut campaign = open(dir);
    let id = campaign.record(sample("a", 0)).unwrap().id;
    campaign.record(sample("a", 1)).unwrap();
    campaign.keep(&1.into()).unwrap();
    campaign.finish_batch(0, &work(10));
    campaign.checkpoint().unwrap();
    mark(dir, &id, Mark::Invalid).unwrap();
    attach_reduction(dir, &id, reduction("int g;", "lim", "k")).unwrap();
}

#[test]
fn any_one_damaged_file_is_named_and_set_aside_and_the_rest_loads() {
    let original = tempdir().unwrap();
    fill(original.path());
    let stored = files(original.path());
    let entries =
        Vec::from_iter(stored.keys().filter(|path| !path.ends_with("report.md") && !path.ends_with("reduced.c")));
    assert_eq!(entries.len(), 10);
    for victim in entries {
        let dir = tempdir().unwrap();
        drop(open(dir.path()));
        for (path, bytes) in &stored {
            fs::create_dir_all(dir.path().join(path).parent().unwrap()).unwrap();
            fs::write(dir.path().join(path), if path == victim { &bytes[..bytes.len() / 2] } else { bytes }).unwrap();
        }
        let before = files(dir.path());
        let snapshot = load(dir.path()).unwrap();
        assert_eq!(
            (snapshot.damaged.len(), snapshot.findings.len(), snapshot.counters.functions),
            (1, 1, 10),
            "{victim:?}"
        );
        assert!(dir.path().join(victim).starts_with(&snapshot.damaged[0].path));
        assert_eq!(files(dir.path()), before, "loading changes nothing");

        assert!(open(dir.path()).damaged()[0].set_aside.as_ref().unwrap().exists());
        let snapshot = load(dir.path()).unwrap();
        assert_eq!((snapshot.damaged, snapshot.set_aside, snapshot.counters.functions), (vec![], 1, 10));
    }
}

#[test]
fn findings_outlive_both_copies_of_the_state() {
    let dir = tempdir().unwrap();
    fill(dir.path());
    for name in ["state.json", "state.copy.json"] {
        fs::write(dir.path().join(name), "[".repeat(1 << 20)).unwrap();
    }
    let mut campaign = open(dir.path());
    assert_eq!((campaign.damaged().len(), campaign.next_batch(), campaign.snapshot().findings[0].hits), (2, 0, 2));
}
