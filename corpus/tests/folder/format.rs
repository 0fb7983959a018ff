//! A folder of each format stays here as it was written. It must always load.

use crate::samples::*;
use cmmfuzz_corpus::{Campaign, Cause, Status, finding_id, load, load_with_triage};
use std::path::Path;

#[test]
fn a_folder_of_format_1_loads_untouched() {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1");
    let snapshot = load(&dir).unwrap();
    assert_eq!((&snapshot.damaged[..], &snapshot.settings[..]), (&[][..], &[settings(), settings()][..]));
    assert_eq!((snapshot.counters.functions, snapshot.kept_programs), (30, 1));
    let group = snapshot.find(&finding_id(&sample("a", 0).finding, "gcc")).unwrap();
    assert_eq!((group.status, group.hits, &group.samples[0].sample), (Status::Known, 2, &sample("a", 0)));
    assert_eq!(group.reduction.as_ref().unwrap().reduction, reduction("int g;\n", "-fno-tree-loop-im", "k"));
    assert!(!dir.join(".cmmfuzz-lock").exists() && !dir.join(".cmmfuzz-write-lock").exists());
}

#[test]
fn a_folder_with_a_cause_and_an_untriaged_hit_loads_and_resumes() {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1-causes");
    let (snapshot, _, triage) = load_with_triage(&sample).unwrap();
    let ([group], []) = (&snapshot.findings[..], &snapshot.damaged[..]) else { panic!("{snapshot:?}") };
    let cause = triage.cause_of(group).unwrap();
    assert_eq!((&*cause.culprit, &*triage.known_bug_of(group).unwrap().name), ("tree-lim", "gcc-store-motion-races"));
    assert_eq!(cause.id, Cause::new("gcc", "x86-64", "", "", vec![]).known_as("gcc-store-motion-races", "", None).id);
    assert_eq!(triage.untriaged, [("fail invented-store".into(), 1)].into());

    let copy = tempfile::tempdir().unwrap();
    for (path, bytes) in files(&sample) {
        std::fs::create_dir_all(copy.path().join(&path).parent().unwrap()).unwrap();
        std::fs::write(copy.path().join(path), bytes).unwrap();
    }
    let campaign = Campaign::open(copy.path(), snapshot.settings[0].clone()).unwrap();
    let hits = campaign.untriaged().values().flat_map(|file| &file.hits).map(|hit| &*hit.finding.location);
    assert_eq!(Vec::from_iter(hits), ["faults"]);
}
