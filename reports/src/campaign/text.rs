//! A campaign as terminal text.

use super::{CampaignReport, Fact, group_facts, kind_text, total_facts};
use crate::terminal::{Style, printable, table};
use crate::words::{count, number, shell_path};
use cmmfuzz_corpus::{Group, Snapshot};

/// The closing summary has to fit a screen.
const MOST_SUMMARY_ROWS: usize = 30;

/// The report: settings, totals, and a paragraph for each finding.
pub fn campaign_text(snapshot: &Snapshot, colour: bool) -> String {
    CampaignReport::new(snapshot, &Default::default()).text(colour)
}

impl CampaignReport<'_> {
    /// As [`campaign_text`], with the reasons.
    pub fn text(&self, colour: bool) -> String {
        let snapshot = self.snapshot;
        let mut facts = self.all_facts();
        facts.insert(0, ("campaign", snapshot.dir.display().to_string()));
        let mut out = facts_text(&facts, colour);
        for group in &snapshot.findings {
            let mut facts = group_facts(group);
            facts.insert(0, ("fault", group.samples[0].sample.finding.message.clone()));
            out += &format!("\n{}\n{}", title(group, colour), facts_text(&facts, colour));
        }
        out + &next_steps(snapshot, colour)
    }
}

/// What a campaign prints when it stops: totals, a line for each finding, and what to do next.
pub fn campaign_summary(snapshot: &Snapshot, colour: bool) -> String {
    let mut out = facts_text(&total_facts(snapshot), colour);
    if !snapshot.findings.is_empty() {
        let header = ["id", "verdict", "kind", "compiler", "hits", "status"].map(|name| (name.into(), Style::Bold));
        let row = |group: &Group| {
            let rest = [kind_text(group), group.family.clone(), number(group.hits), group.status.name().into()];
            let mut row = vec![(group.id.clone(), Style::Plain), (group.verdict.to_string(), style(group))];
            row.extend(rest.map(|text| (text, Style::Plain)));
            row
        };
        let rows = [header.to_vec()].into_iter().chain(snapshot.findings.iter().take(MOST_SUMMARY_ROWS).map(row));
        out += &format!("\n{}", table(&rows.collect::<Vec<_>>(), colour));
    }
    if snapshot.findings.len() > MOST_SUMMARY_ROWS {
        let more = count((snapshot.findings.len() - MOST_SUMMARY_ROWS) as u64, "more finding");
        out += &format!("and {more}: `cmmfuzz report {}` lists all\n", printable(&shell_path(&snapshot.dir)));
    }
    out + &next_steps(snapshot, colour)
}

/// One line, without a newline, that announces a finding which is new or has returned.
pub fn finding_line(snapshot: &Snapshot, group: &Group, colour: bool) -> String {
    let source = snapshot.dir.join(group.samples[0].source_path());
    format!("{}: {}", title(group, colour), printable(&source.to_string_lossy()))
}

fn style(group: &Group) -> Style {
    if group.status.needs_attention() { Style::of(group.verdict) } else { Style::Dim }
}

fn title(group: &Group, colour: bool) -> String {
    let fault = style(group).paint(&format!("{}[{}]", group.verdict, kind_text(group)), colour);
    format!("{fault} {} in {}, {}", group.id, printable(&group.family), group.status.name())
}

fn facts_text(facts: &[Fact], colour: bool) -> String {
    let line =
        |(name, value): &Fact| format!("{}  {}\n", Style::Bold.paint(&format!("{name:>12}"), colour), printable(value));
    facts.iter().map(line).collect()
}

fn next_steps(snapshot: &Snapshot, colour: bool) -> String {
    let Some(group) = snapshot.findings.iter().find(|group| group.status.needs_attention()) else {
        return String::new();
    };
    let source = printable(&shell_path(snapshot.dir.join(group.samples[0].source_path())));
    let help = Style::Blue.paint("help", colour);
    format!("\n{help}: to shrink a finding and write it up, run\n    cmmfuzz reduce {source} --out reduced\n")
}
