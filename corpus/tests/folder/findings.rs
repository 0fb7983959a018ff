use crate::samples::*;
use cmmfuzz_corpus::{Error, Mark, Status, Suppressions, attach_reduction, load, mark, open_finding};
use std::fs;
use tempfile::tempdir;

#[test]
fn many_hits_are_one_finding_with_few_samples() {
    let dir = tempdir().unwrap();
    let mut campaign = open(dir.path());
    let new = (0..100).filter(|&number| campaign.record(sample("a", number)).unwrap().is_new).count();
    let mut other_compiler = sample("a", 0);
    other_compiler.compiler.command = "gcc -O3".into();
    assert_eq!((new, campaign.record(other_compiler).unwrap().is_new), (1, false));
    assert_eq!(load(dir.path()).unwrap().findings[0].hits, 3, "samples count before any checkpoint");
    campaign.checkpoint().unwrap();

    let findings = load(dir.path()).unwrap().findings;
    assert_eq!(findings, campaign.snapshot().findings);
    assert_eq!((findings.len(), findings[0].samples.len()), (1, 3));
    assert_eq!(findings[0].hits_by_compiler, [("gcc -O2".into(), 100), ("gcc -O3".into(), 1)].into());
}

#[test]
fn a_finding_opens_by_any_of_its_paths() {
    let dir = tempdir().unwrap();
    let mut campaign = open(dir.path());
    let id = campaign.record(sample("a", 0)).unwrap().id;
    campaign.record(sample("a", 1)).unwrap();
    let source = dir.path().join(campaign.snapshot().findings[0].samples[0].source_path());
    let folders = source.ancestors().skip(1).take(2).map(Into::into);
    for path in folders.chain([source.clone(), source.with_file_name("sample.json")]) {
        let opened = open_finding(&path).unwrap().unwrap();
        assert_eq!((&opened.id, opened.sample), (&id, sample("a", 0)));
        assert_eq!(
            (opened.campaign, opened.source_path),
            (dir.path().canonicalize().ok(), source.canonicalize().unwrap())
        );
    }
    fs::copy(&source, dir.path().join("source.c")).unwrap();
    assert!(open_finding(&dir.path().join("source.c")).unwrap().is_none());
    assert!(open_finding(dir.path()).unwrap().is_none());
    fs::write(&source, "").unwrap();
    assert!(matches!(open_finding(&source), Err(Error::Damaged(_))));
}

#[test]
fn marks_outlast_a_running_campaign_and_a_fixed_finding_returns() {
    let dir = tempdir().unwrap();
    let status =
        || load(dir.path()).map(|snapshot| (snapshot.findings[0].status, snapshot.has_open_failure())).unwrap();
    let mut campaign = open(dir.path());
    let id = campaign.record(sample("a", 0)).unwrap().id;
    assert_eq!(status(), (Status::Open, true));

    assert_eq!(mark(dir.path(), &id[..4], Mark::Known { link: Some("https://example.org/1".into()) }).unwrap(), id);
    campaign.record(sample("a", 1)).unwrap();
    campaign.checkpoint().unwrap();
    assert_eq!(status(), (Status::Known, false));
    assert_eq!(campaign.snapshot().findings[0].link.as_deref(), Some("https://example.org/1"));

    mark(dir.path(), &id, Mark::Fixed).unwrap();
    assert_eq!(status(), (Status::Fixed, false));
    assert_eq!([2, 3].map(|number| campaign.record(sample("a", number)).unwrap().has_returned), [true, false]);
    assert_eq!(status(), (Status::Returned, true));
    for unknown in ["", "../x"] {
        assert!(matches!(mark(dir.path(), unknown, Mark::Invalid), Err(Error::NoSuchFinding { .. })));
    }
}

#[test]
fn equal_reductions_join_findings() {
    let dir = tempdir().unwrap();
    let mut campaign = open(dir.path());
    let ids = ["a", "b", "c", "d", "e"].map(|shape| campaign.record(sample(shape, 0)).unwrap().id);
    for (id, (culprit, key)) in ids.iter().zip([("lim", "k"), ("lim", "k"), ("dse", "k"), ("", ""), ("", "")]) {
        attach_reduction(dir.path(), id, reduction("int g, h;", culprit, key)).unwrap();
    }
    for source in ["int g;", "int g, h, i;"] {
        attach_reduction(dir.path(), &ids[1], reduction(source, "lim", "k")).unwrap();
    }
    mark(dir.path(), &ids[1], Mark::Invalid).unwrap();

    let snapshot = campaign.snapshot();
    let joined = snapshot.find(&ids[1]).unwrap();
    assert_eq!(
        (snapshot.findings.len(), &joined.members[..], joined.hits, joined.status),
        (4, &ids[..2], 2, Status::Invalid)
    );
    assert_eq!(fs::read(dir.path().join(joined.reduction.as_ref().unwrap().source_path())).unwrap(), b"int g;");
    assert_eq!(files(dir.path()).keys().filter(|path| path.ends_with("report.md")).count(), 5);

    let mut escaping = reduction("", "", "");
    escaping.files.insert("../mark.json".into(), String::new());
    assert!(matches!(attach_reduction(dir.path(), &ids[0], escaping), Err(Error::BadFileName(_))));
}

#[test]
fn suppressions_match_the_description_and_errors_name_the_line() {
    let dir = tempdir().unwrap();
    let mut campaign = open(&dir.path().join("campaign"));
    let ids = ["a", "b"].map(|shape| campaign.record(sample(shape, 0)).unwrap().id);
    let read = |text: &[u8]| {
        fs::write(dir.path().join("suppressions"), text).unwrap();
        Suppressions::read(&dir.path().join("suppressions"))
    };
    let mut snapshot = campaign.snapshot();
    snapshot
        .suppress(&read(b"\xef\xbb\xbf# a comment (\r\n\r\n ^fail invented-store gcc id=\\w+ shape=a$ \r\n").unwrap());
    assert_eq!(ids.map(|id| snapshot.find(&id).unwrap().status), [Status::Suppressed, Status::Open]);
    for (text, cause) in
        [(&b"a\n(b"[..], "line 2: \"(b\" is no regular expression: unclosed group"), (b"\n\n\xff", "line 3")]
    {
        let error = read(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
