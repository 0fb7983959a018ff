//! A campaign as one page.

use super::row::Row;
use super::{CampaignReport, Fact, inconclusive_share, per_second, rate_text};
use crate::html::{Chart, Evidence, Listing, finish};
use crate::words::number;
use askama::Template;
use cmmfuzz_corpus::{Group, Point, Snapshot};

/// Batches arrive whole and triage comes in bursts, so a rate is taken over about this part of the running time.
const RATE_WINDOW: f64 = 0.06;
const RATE_STEPS: u32 = 60;

#[derive(Template)]
#[template(path = "campaign.html")]
struct Page<'a> {
    snapshot: &'a Snapshot,
    figures: [Fact; 5],
    facts: Vec<Fact>,
    charts: [Chart; 3],
    findings: Vec<Entry<'a>>,
}

struct Entry<'a> {
    group: &'a Group,
    row: Row<'a>,
    hits: String,
    facts: Vec<Fact>,
    link: Option<&'a str>,
    upstream: Option<&'a str>,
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
                ("uncatalogued", number(self.uncatalogued())),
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
            findings: self.rows().map(entry).collect(),
        })
    }
}

/// Only a web address: any other scheme could run code.
fn web_address(link: &Option<String>) -> Option<&str> {
    link.as_deref().filter(|link| link.starts_with("https://") || link.starts_with("http://"))
}

fn entry(row: Row<'_>) -> Entry<'_> {
    let group = row.group;
    let sample = &group.samples[0].sample;
    Entry {
        group,
        row,
        hits: number(group.hits),
        facts: row.facts(),
        link: web_address(&group.link),
        upstream: row.known_bug().and_then(|bug| web_address(&bug.link)),
        evidence: Evidence::new(&sample.finding),
        source: Listing(&sample.source),
        reduced: group.reduction.as_ref().map(|stored| Listing(&stored.reduction.source)),
    }
}

fn seconds(point: &Point) -> f64 {
    point.milliseconds as f64 / 1000.0
}

/// A moving average, in which what was done counts for less the further off it is.
fn throughput(history: &[Point]) -> Vec<(f64, f64)> {
    let points = [&[Point::default()], history].concat();
    let end = seconds(&points[points.len() - 1]);
    let rate_at = |time: f64| {
        let (mut functions, mut span) = (0.0, 0.0);
        for pair in points.windows(2) {
            let (from, to) = (seconds(&pair[0]), seconds(&pair[1]));
            let distance = ((from + to) / 2.0 - time) / (end * RATE_WINDOW);
            let weight = (-distance * distance / 2.0).exp();
            functions += weight * pair[1].functions.saturating_sub(pair[0].functions) as f64;
            span += weight * (to - from);
        }
        (time, if span > 0.0 { functions / span } else { 0.0 })
    };
    (0..=RATE_STEPS).map(|step| rate_at(end * f64::from(step) / f64::from(RATE_STEPS))).collect()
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
