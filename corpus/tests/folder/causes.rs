use crate::samples::*;
use cmmfuzz_corpus::{Campaign, Mark, Sample, Status, Suppressions, Untriaged};
use cmmfuzz_corpus::{finding_id, load, load_with_triage, mark, merge, open_finding};
use cmmfuzz_model::{Kind, Verdict};
use std::path::Path;
use std::time::Duration;
use tempfile::tempdir;

fn warning(shape: &str) -> Sample {
    let mut sample = sample(shape, 0);
    (sample.finding.kind, sample.finding.verdict) = (Kind::RewrittenStore, Verdict::Warn);
    sample
}

fn statuses_under(dir: &Path, suppression: &str) -> Vec<Status> {
    std::fs::write(dir.join("suppressions"), suppression).unwrap();
    let mut snapshot = load(dir).unwrap();
    snapshot.suppress(&Suppressions::read(&dir.join("suppressions")).unwrap());
    snapshot.findings.iter().map(|group| group.status).collect()
}

#[test]
fn one_shape_may_have_two_causes_and_one_cause_two_shapes_and_the_uncatalogued_comes_first() {
    let (dir, merged) = (tempdir().unwrap(), tempdir().unwrap());
    let mut campaign = open(dir.path());
    let known = cause("pcom").known_as("a-bug", "it is known", None);
    let first = campaign.record_caused(sample("a", 0), &known).unwrap().id;
    campaign.record_caused(sample("b", 1), &known).unwrap();
    let rare = campaign.record_caused(warning("a"), &cause("lim")).unwrap().id;
    campaign.record_caused(sample("a", 2), &cause("slp")).unwrap();
    campaign.checkpoint().unwrap();

    merge(merged.path(), &[dir.path()]).unwrap();
    for dir in [dir.path(), merged.path()] {
        let (snapshot, _, triage) = load_with_triage(dir).unwrap();
        let rows = snapshot.findings.iter().map(|group| (&*triage.cause_of(group).unwrap().culprit, group.hits));
        assert_eq!(Vec::from_iter(rows), [("slp", 1), ("lim", 1), ("pcom", 2)]);
        assert_eq!((&snapshot.findings[1].id, &snapshot.findings[2].id), (&rare, &first));
    }
    let opened = open_finding(&dir.path().join("findings").join(&first)).unwrap().unwrap();
    assert_eq!((opened.id, opened.sample), (first, sample("a", 0)));
}

#[test]
fn a_warning_joins_the_failure_of_its_cause_and_does_not_excuse_it() {
    let dir = tempdir().unwrap();
    let mut campaign = open(dir.path());
    let id = campaign.record_caused(warning("a"), &cause("lim")).unwrap().id;
    mark(dir.path(), &id, Mark::Invalid).unwrap();
    campaign.record_caused(sample("a", 1), &cause("lim")).unwrap();
    let [group] = &load(dir.path()).unwrap().findings[..] else { panic!("they are not one finding") };
    assert_eq!((&group.id, group.verdict, group.hits), (&id, Verdict::Fail, 2));
    assert_eq!(statuses_under(dir.path(), "^warn"), [Status::Open]);
    mark(dir.path(), &id, Mark::Invalid).unwrap();
    assert!(!load(dir.path()).unwrap().has_open_failure());
}

#[test]
fn the_id_of_a_shape_still_names_and_suppresses_its_findings() {
    let dir = tempdir().unwrap();
    let (mut campaign, old) = (open(dir.path()), finding_id(&sample("a", 0).finding, "gcc"));
    let id = campaign.record_caused(sample("a", 0), &cause("lim")).unwrap().id;
    assert_eq!(mark(dir.path(), &old, Mark::Open).unwrap(), id);
    campaign.record_caused(sample("a", 1), &cause("slp")).unwrap();
    let line = format!("^fail invented-store gcc id={old} shape=a$");
    assert_eq!(statuses_under(dir.path(), &line), [Status::Suppressed; 2]);
    for own in [format!("id={id}"), format!("cause={}", cause("lim").id), "cure=-fno-lim".into()] {
        assert_eq!(statuses_under(dir.path(), &own), [Status::Open, Status::Suppressed], "{own}");
    }
}

fn finish_with_a_hit(campaign: &mut Campaign, batch: u64) {
    let mut untriaged = Untriaged::new(batch, gcc().command, "int g;".into());
    untriaged.add(&sample("a", 0).finding, Some((7.into(), 0)));
    campaign.postpone(untriaged).unwrap();
    campaign.finish_batch(batch, &work(1));
}

#[test]
fn a_hit_waits_until_it_is_counted_wherever_its_campaign_dies() {
    let dir = tempdir().unwrap();
    let waiting = |campaign: &Campaign| Vec::from_iter(campaign.untriaged().values().map(|it| it.batch));
    let mut campaign = open(dir.path());
    finish_with_a_hit(&mut campaign, 0);
    campaign.checkpoint().unwrap();
    assert_eq!(load_with_triage(dir.path()).unwrap().2.untriaged, [("fail invented-store".into(), 1)].into());
    let names = Vec::from_iter(campaign.untriaged().keys().cloned());
    finish_with_a_hit(&mut campaign, 1);
    campaign.finish_triage(&names, Duration::ZERO);
    drop(campaign);

    // With no checkpoint, the first is not counted, and the second's batch runs again.
    let mut campaign = open(dir.path());
    assert_eq!(waiting(&campaign), [0]);
    let file = dir.path().join(format!("untriaged/{}.json", names[0]));
    let bytes = std::fs::read(&file).unwrap();
    campaign.finish_triage(&names, Duration::ZERO);
    campaign.checkpoint().unwrap();
    assert!(!file.exists());
    drop(campaign);

    // As if it had died between the checkpoint and the removal.
    std::fs::write(&file, bytes).unwrap();
    assert_eq!((waiting(&open(dir.path())), file.exists()), (vec![], false));
}
