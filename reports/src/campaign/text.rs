//! A campaign as terminal text.

use super::row::Row;
use super::{CampaignReport, Fact};
use crate::terminal::{Style, printable, table};
use crate::words::{count, number, shell_path};
use cmmfuzz_corpus::{Group, Snapshot};

/// The closing summary has to fit a screen.
const MOST_SUMMARY_ROWS: usize = 30;

/// The report: settings, totals, and a paragraph for each finding.
pub fn campaign_text(snapshot: &Snapshot, colour: bool) -> String {
    CampaignReport::new(snapshot, &Default::default()).text(colour)
}

/// What a campaign prints when it stops: totals, a line for each finding, and what to do next.
pub fn campaign_summary(snapshot: &Snapshot, colour: bool) -> String {
    CampaignReport::new(snapshot, &Default::default()).summary(colour)
}

/// One line, without a newline, that announces a finding which is new or has returned.
pub fn finding_line(snapshot: &Snapshot, group: &Group, colour: bool) -> String {
    CampaignReport::new(snapshot, &Default::default()).finding_line(group, colour)
}

impl CampaignReport<'_> {
    /// As [`campaign_text`], with the reasons and causes.
    pub fn text(&self, colour: bool) -> String {
        let mut facts = self.all_facts();
        facts.insert(0, ("campaign", self.snapshot.dir.display().to_string()));
        let mut out = facts_text(&facts, colour) + &self.table(usize::MAX, colour);
        for row in self.rows() {
            let mut facts = row.facts();
            facts.insert(0, ("fault", row.group.samples[0].sample.finding.message.clone()));
            out += &format!("\n{}\n{}", title(row, colour), facts_text(&facts, colour));
        }
        out + &self.next_steps(colour)
    }

    /// As [`campaign_summary`], with the causes.
    pub fn summary(&self, colour: bool) -> String {
        let Snapshot { findings, dir, .. } = self.snapshot;
        let mut out = facts_text(&self.total_facts(), colour) + &self.table(MOST_SUMMARY_ROWS, colour);
        if findings.len() > MOST_SUMMARY_ROWS {
            let more = count((findings.len() - MOST_SUMMARY_ROWS) as u64, "more finding");
            out += &format!("and {more}: `cmmfuzz report {}` lists all\n", printable(&shell_path(dir)));
        }
        out + &self.next_steps(colour)
    }

    /// As [`finding_line`], with the cause.
    pub fn finding_line(&self, group: &Group, colour: bool) -> String {
        let (row, source) = (self.row(group), self.snapshot.dir.join(group.samples[0].source_path()));
        let about = match (row.known_bug(), row.culprit()) {
            (Some(bug), _) => format!("known bug {}", bug.name),
            (None, "") => row.summary(),
            (None, culprit) => format!("{}, by {culprit}", row.summary()),
        };
        format!("{} ({}): {}", title(row, colour), printable(&about), printable(&source.to_string_lossy()))
    }

    fn table(&self, most_rows: usize, colour: bool) -> String {
        if self.snapshot.findings.is_empty() {
            return String::new();
        }
        let header = ["id", "verdict", "kind", "compiler", "hits", "status", "bug", "culprit", "what happened"];
        let mut rows = vec![header.map(|name| (name.into(), Style::Bold)).to_vec()];
        for row in self.rows().take(most_rows) {
            let (group, plain) = (row.group, |text: String| (text, Style::Plain));
            let (bug, emphasis) = match (row.known_bug(), row.cause) {
                (Some(_), _) => ("listed", Style::Dim),
                (None, Some(_)) => ("new", Style::Bold),
                (None, None) => ("-", Style::Plain),
            };
            rows.push(vec![
                plain(group.id.clone()),
                (group.verdict.to_string(), style(group)),
                plain(row.kind()),
                plain(row.compiler()),
                plain(number(group.hits)),
                plain(group.status.name().into()),
                (bug.into(), emphasis),
                plain(if row.culprit().is_empty() { "-" } else { row.culprit() }.into()),
                (row.summary(), emphasis),
            ]);
        }
        format!("\n{}", table(&rows, colour))
    }

    fn next_steps(&self, colour: bool) -> String {
        let (dir, help) = (&self.snapshot.dir, Style::Blue.paint("help", colour));
        let mut out = String::new();
        if self.triage.untriaged_total() > 0 && !self.snapshot.running {
            out +=
                &format!("\n{help}: a resume takes up the untriaged hits; with --functions 0 it does nothing else\n");
        }
        let Some(row) = self.rows().find(|row| row.group.status.needs_attention()) else { return out };
        let source = printable(&shell_path(dir.join(row.group.samples[0].source_path())));
        let remark = if row.known_bug().is_some() { "every open finding is a known bug; " } else { "" };
        out + &format!(
            "\n{help}: {remark}to shrink a finding and write it up, run\n    cmmfuzz reduce {source} --out reduced\n"
        )
    }
}

fn style(group: &Group) -> Style {
    if group.status.needs_attention() { Style::of(group.verdict) } else { Style::Dim }
}

fn title(row: Row, colour: bool) -> String {
    let group = row.group;
    let fault = style(group).paint(&format!("{}[{}]", group.verdict, row.kind()), colour);
    format!("{fault} {} in {}, {}", group.id, printable(&row.compiler()), group.status.name())
}

fn facts_text(facts: &[Fact], colour: bool) -> String {
    let line =
        |(name, value): &Fact| format!("{}  {}\n", Style::Bold.paint(&format!("{name:>12}"), colour), printable(value));
    facts.iter().map(line).collect()
}
