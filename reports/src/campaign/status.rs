//! The status of a running campaign.

use super::{CampaignReport, inconclusive_share, per_second, rate_text};
use crate::terminal::{Style, printable};
use crate::words::{count, duration, number};
use cmmfuzz_corpus::Snapshot;
use std::time::Duration;

/// Long enough to smooth out whole batches arriving at once.
const RATE_WINDOW: Duration = Duration::from_secs(30);

fn recent_rate(snapshot: &Snapshot) -> String {
    let start = snapshot.elapsed.saturating_sub(RATE_WINDOW);
    let then = snapshot.history.iter().rfind(|point| Duration::from_millis(point.milliseconds) <= start);
    let then = then.copied().unwrap_or_default();
    let time = snapshot.elapsed.saturating_sub(Duration::from_millis(then.milliseconds));
    rate_text(per_second(snapshot.counters.functions.saturating_sub(then.functions), time))
}

fn clock(snapshot: &Snapshot, time_left: Option<Duration>) -> String {
    duration(snapshot.elapsed) + &time_left.map(|left| format!(", {} left", duration(left))).unwrap_or_default()
}

/// One line, without a newline, to print now and then when the output is no terminal.
pub fn status_line(snapshot: &Snapshot, time_left: Option<Duration>) -> String {
    CampaignReport::new(snapshot, &Default::default()).status_line(time_left)
}

/// The live status for a terminal of `columns` columns. Every line ends in a newline and is cut so that it
/// does not wrap: to redraw, move up by the number of lines.
pub fn status_block(snapshot: &Snapshot, time_left: Option<Duration>, columns: usize, colour: bool) -> String {
    CampaignReport::new(snapshot, &Default::default()).status_block(time_left, columns, colour)
}

impl CampaignReport<'_> {
    /// As [`status_line`], with how triage stands.
    pub fn status_line(&self, time_left: Option<Duration>) -> String {
        let (snapshot, counters) = (self.snapshot, &self.snapshot.counters);
        let mut findings = count(snapshot.findings.len() as u64, "finding");
        if self.uncatalogued() < snapshot.findings.len() as u64 {
            findings += &format!(" ({} uncatalogued)", number(self.uncatalogued()));
        }
        let mut line = format!(
            "[{}] {} ({}), coverage {}, {findings}, {} inconclusive",
            clock(snapshot, time_left),
            count(counters.functions, "function"),
            recent_rate(snapshot),
            number(counters.coverage.len() as u64),
            inconclusive_share(snapshot),
        );
        for (total, what) in [(counters.skip_total(), "skipped"), (self.triage.untriaged_total(), "untriaged")] {
            if total > 0 {
                line += &format!(", {} {what}", number(total));
            }
        }
        line
    }

    /// As [`status_block`], with how triage stands.
    pub fn status_block(&self, time_left: Option<Duration>, columns: usize, colour: bool) -> String {
        let snapshot = self.snapshot;
        let functions = format!("{} ({})", number(snapshot.counters.functions), recent_rate(snapshot));
        let progress = vec![("time", clock(snapshot, time_left)), ("functions", functions)];
        let mut out = String::new();
        for (name, value) in [progress, self.outcome_facts()].concat() {
            let label = format!("{name:>12}  ");
            let line = fit(&format!("{label}{}", printable(&value)), columns.saturating_sub(1));
            let (label, value) = line.split_at(label.len().min(line.len()));
            let style = if name == "findings" && snapshot.has_open_failure() { Style::Red } else { Style::Plain };
            out += &format!("{}{}\n", Style::Bold.paint(label, colour), style.paint(value, colour));
        }
        out
    }
}

fn fit(line: &str, width: usize) -> String {
    if line.chars().count() <= width {
        return line.into();
    }
    line.chars().take(width.saturating_sub(3)).chain("...".chars()).take(width).collect()
}
