//! A campaign as one page.

use super::{CampaignReport, Fact, group_facts, inconclusive_share, kind_text, per_second, rate_text};
use crate::html::{Chart, Evidence, Listing, finish};
use crate::words::number;
use askama::Template;
use cmmfuzz_corpus::{Group, Point, Snapshot};
use std::time::Duration;

/// Batches arrive whole, so a rate over short steps would be mostly noise.
const RATE_STEPS: u64 = 40;

#[derive(Template)]
#[template(path = "campaign.html")]
struct Page<'a> {
    snapshot: &'a Snapshot,
    figures: [Fact; 4],
    facts: Vec<Fact>,
    charts: [Chart; 3],
    findings: Vec<Entry<'a>>,
}

struct Entry<'a> {
    group: &'a Group,
    kind: String,
    hits: String,
    facts: Vec<Fact>,
    /// Only a web address: any other scheme could run code.
    link: Option<&'a str>,
    evidence: Evidence<'a>,
    source: Listing<'a>,
    reduced: Option<Listing<'a>>,
}

/// One file that works offline: totals, charts over time, and the evidence for each finding.
pub fn campaign_html(snapshot: &Snapshot) -> String {
    CampaignReport::new(snapshot, &Default::default()).html()
}

impl CampaignReport<'_> {
    /// As [`campaign_html`], with the reasons.
    pub fn html(&self) -> String {
        let snapshot = self.snapshot;
        let functions = snapshot.counters.functions;
        finish(&Page {
            snapshot,
            figures: [
                ("findings", number(snapshot.findings.len() as u64)),
                ("functions", number(functions)),
                ("throughput", rate_text(per_second(functions, snapshot.elapsed))),
                ("inconclusive", inconclusive_share(snapshot)),
            ],
            facts: self.all_facts(),
            charts: [
                Chart::new("Functions a second", &throughput(&snapshot.history)),
                Chart::new("Coverage features", &coverage(snapshot)),
                Chart::new("Findings", &findings(snapshot)),
            ],
            findings: snapshot.findings.iter().map(entry).collect(),
        })
    }
}

fn entry(group: &Group) -> Entry<'_> {
    let sample = &group.samples[0].sample;
    Entry {
        group,
        kind: kind_text(group),
        hits: number(group.hits),
        facts: group_facts(group),
        link: group.link.as_deref().filter(|link| link.starts_with("https://") || link.starts_with("http://")),
        evidence: Evidence::new(&sample.finding),
        source: Listing(&sample.source),
        reduced: group.reduction.as_ref().map(|stored| Listing(&stored.reduction.source)),
    }
}

fn seconds(point: &Point) -> f64 {
    point.milliseconds as f64 / 1000.0
}

fn throughput(history: &[Point]) -> Vec<(f64, f64)> {
    let step = history.last().map_or(0, |last| last.milliseconds / RATE_STEPS).max(1);
    let mut line = Vec::new();
    let mut before = Point::default();
    for point in history {
        let time = point.milliseconds.saturating_sub(before.milliseconds);
        if time >= step {
            let rate = per_second(point.functions.saturating_sub(before.functions), Duration::from_millis(time));
            line.extend([(seconds(&before), rate), (seconds(point), rate)]);
            before = *point;
        }
    }
    line
}

fn coverage(snapshot: &Snapshot) -> Vec<(f64, f64)> {
    let points = snapshot.history.iter().map(|point| (seconds(point), point.coverage as f64));
    let end = (snapshot.elapsed.as_secs_f64(), snapshot.counters.coverage.len() as f64);
    [(0.0, 0.0)].into_iter().chain(points).chain([end]).collect()
}

fn findings(snapshot: &Snapshot) -> Vec<(f64, f64)> {
    let found_after = |group: &Group| group.samples.iter().map(|stored| stored.found_after).min();
    let mut times: Vec<_> = snapshot.findings.iter().filter_map(found_after).collect();
    times.sort();
    let mut line = vec![(0.0, 0.0)];
    for (earlier, time) in times.iter().enumerate() {
        line.extend([(time.as_secs_f64(), earlier as f64), (time.as_secs_f64(), earlier as f64 + 1.0)]);
    }
    let end = times.last().map_or(snapshot.elapsed, |&last| last.max(snapshot.elapsed));
    line.push((end.as_secs_f64(), times.len() as f64));
    line
}
