use crate::samples::{
    HOSTILE, assert_no_controls, assert_no_markup, compiler, finding, hostile_finding, outside_fences,
};
use cmmfuzz_corpus::{Campaign, Cause, Counters, Mark, Point, Reduction, Sample, Settings, Shard, Snapshot};
use cmmfuzz_model::{CompilerInfo, Finding, Kind, Model, Verdict};
use cmmfuzz_reports::*;
use std::path::Path;
use std::time::Duration;

/// Ten minutes with two findings, of which the first is reduced and known. Every free text is `text`.
fn snapshot(dir: &Path, first: Finding, compiler: CompilerInfo, text: &str) -> Snapshot {
    let settings = Settings {
        compilers: vec![compiler.clone()],
        reference: None,
        generator: "builtin".into(),
        language: "c".into(),
        model: Model::C11,
        environments: 8,
        seed: 1,
        shard: Shard::WHOLE,
    };
    let mut campaign = Campaign::open(dir, settings).unwrap();
    let mut record = |finding| {
        let (source, language, compiler) = (format!("{text}\n"), "c".into(), compiler.clone());
        campaign.record(Sample { source, language, finding, compiler, reference: None, program: None }).unwrap().id
    };
    let id = record(first);
    record(Finding { kind: Kind::RewrittenStore, verdict: Verdict::Warn, ..finding() });
    let reduction = Reduction { source: text.into(), culprit: text.into(), key: "key".into(), ..Default::default() };
    cmmfuzz_corpus::attach_reduction(dir, &id, reduction).unwrap();
    cmmfuzz_corpus::mark(dir, &id, Mark::Known { link: Some(format!("javascript:{text}")) }).unwrap();
    let (inconclusive, coverage) = ([(text.into(), 600)].into(), (0..240).collect());
    campaign.finish_batch(0, &Counters { functions: 60_000, inconclusive, coverage, ..Default::default() });
    let point =
        |step: u64| Point { milliseconds: step * 10_000, functions: step * 1000, coverage: (step * 960).isqrt() };
    Snapshot { elapsed: Duration::from_secs(600), history: (0..=60).map(point).collect(), ..campaign.snapshot() }
}

fn ordinary(dir: &Path) -> Snapshot {
    snapshot(dir, finding(), compiler("gcc", "12.2.0"), "words")
}

pub fn hostile(dir: &Path) -> Snapshot {
    let compiler = CompilerInfo {
        command: HOSTILE.into(),
        family: HOSTILE.into(),
        version: HOSTILE.into(),
        banner: HOSTILE.into(),
    };
    Snapshot { dir: HOSTILE.into(), ..snapshot(dir, hostile_finding(), compiler, HOSTILE) }
}

#[test]
fn json_has_the_promised_fields_and_a_relative_source() {
    let dir = tempfile::tempdir().unwrap();
    let json: serde_json::Value = serde_json::from_str(&campaign_json(&ordinary(dir.path()))).unwrap();
    assert_eq!([&json["format"], &json["functions"], &json["inconclusive"]], [1, 60_000, 600]);
    let known = &json["findings"][1];
    let fields = ["kind", "verdict", "compiler", "status"].map(|name| &known[name]);
    assert_eq!(fields, ["invented-store", "fail", "gcc-12 -O2", "known"]);
    let source = known["source"].as_str().unwrap();
    assert!(source.starts_with(&format!("findings/{}/", known["id"].as_str().unwrap())));
    assert_eq!(std::fs::read_to_string(dir.path().join(source)).unwrap(), "words\n");
}

#[test]
fn the_status_has_the_recent_rate_and_fits_the_terminal() {
    let dir = tempfile::tempdir().unwrap();
    let mut snapshot = ordinary(dir.path());
    let expected = "[10m 00s, 42s left] 60,000 functions (100/s), coverage 240, 2 findings, 1.0% inconclusive";
    assert_eq!(status_line(&snapshot, Some(Duration::from_secs(42))), expected);
    let block = status_block(&snapshot, None, 80, false);
    assert!(
        block.contains("2: 1 invented-store, 1 rewritten-store") && block.contains("600 (1.0%): words (600)"),
        "{block}"
    );
    for columns in [0, 1, 5, 30] {
        assert!(status_block(&snapshot, None, columns, false).lines().all(|line| line.len() < columns.max(1)));
    }
    snapshot.elapsed += Duration::from_secs(60);
    assert!(status_line(&snapshot, None).contains("(0.0/s)"));
}

#[test]
fn the_summary_lists_findings_and_offers_to_reduce_an_open_one() {
    let dir = tempfile::tempdir().unwrap();
    let snapshot = ordinary(dir.path());
    let summary = campaign_summary(&snapshot, false);
    let source = dir.path().join(snapshot.findings[0].samples[0].source_path());
    assert!(summary.contains("fail     invented-store   gcc       1     known"), "{summary}");
    assert!(summary.contains(&format!("cmmfuzz reduce {}", source.display())), "{summary}");
}

#[test]
fn rows_have_their_causes_as_text_and_the_help_proposes_the_uncatalogued() {
    let dir = tempfile::tempdir().unwrap();
    let sample = ordinary(dir.path()).findings[1].samples[0].sample.clone();
    let mut campaign = Campaign::open(dir.path(), cmmfuzz_corpus::stored_settings(dir.path()).unwrap()).unwrap();
    let cause = |culprit: &str| Cause::new("gcc", "x86-64", "an invented store", culprit, vec![culprit.into()]);
    let known = cause(HOSTILE).known_as(HOSTILE, HOSTILE, Some("javascript:alert(1)"));
    let [_, _, new] =
        [&known, &known, &cause("tree-new")].map(|it| campaign.record_caused(sample.clone(), it).unwrap().id);
    let ((snapshot, triage), reasons) = (campaign.snapshot_with_triage(), Default::default());
    let report = CampaignReport::new(&snapshot, &reasons).with_triage(&triage);

    let summary = report.summary(false);
    let first = summary.lines().skip_while(|line| !line.starts_with("id ")).nth(1).unwrap();
    assert!([&new, " new ", "tree-new", "untouched memory is"].iter().all(|part| first.contains(part)), "{summary}");
    assert!(summary.lines().last().unwrap().contains(&format!("findings/{new}/")), "{summary}");
    let json: serde_json::Value = serde_json::from_str(&report.json()).unwrap();
    assert!(
        json["findings"][0]["known_bug"].is_null() && json["findings"][2]["known_bug"]["name"] == HOSTILE,
        "{json}"
    );
    assert_no_markup(&report.html());
    assert!(!report.html().contains("href="));
    assert_no_markup(&outside_fences(&report.markdown()));
    [summary, report.text(false), report.finding_line(&snapshot.findings[2], false)]
        .iter()
        .for_each(|it| assert_no_controls(it));
}

#[test]
fn an_empty_campaign_divides_by_no_zero() {
    let empty = Snapshot::default();
    for text in
        [campaign_text(&empty, false), campaign_markdown(&empty), campaign_html(&empty), status_line(&empty, None)]
    {
        assert!(text.contains("0.0/s") && !text.contains("NaN"), "{text}");
    }
}

#[test]
fn hostile_text_is_escaped_in_every_format() {
    let dir = tempfile::tempdir().unwrap();
    let snapshot = hostile(dir.path());
    let (html, markdown) = (campaign_html(&snapshot), campaign_markdown(&snapshot));
    assert_no_markup(&html);
    assert!(!html.contains("href="));
    assert_no_markup(&outside_fences(&markdown));
    let announcement = finding_line(&snapshot, &snapshot.findings[0], false);
    let terminal = [
        campaign_text(&snapshot, false),
        campaign_summary(&snapshot, false),
        status_block(&snapshot, None, 200, false),
    ];
    terminal
        .iter()
        .chain(&[html, markdown, announcement, campaign_json(&snapshot)])
        .for_each(|text| assert_no_controls(text));
}
