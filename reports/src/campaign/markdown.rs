//! A campaign as Markdown.

use super::row::Row;
use super::{CampaignReport, Fact};
use crate::check::finding_text;
use crate::markdown::{markdown_block, markdown_escape, table};
use crate::words::number;
use cmmfuzz_corpus::Snapshot;

/// Settings, totals, a table of the findings, and the evidence for each.
pub fn campaign_markdown(snapshot: &Snapshot) -> String {
    CampaignReport::new(snapshot, &Default::default()).markdown()
}

impl CampaignReport<'_> {
    /// As [`campaign_markdown`], with the reasons.
    pub fn markdown(&self) -> String {
        let snapshot = self.snapshot;
        let mut out = format!("# Campaign {}\n\n", markdown_escape(&snapshot.dir.to_string_lossy()));
        out += &list(&self.all_facts());
        if !snapshot.findings.is_empty() {
            let header =
                ["id", "verdict", "kind", "compiler", "hits", "status", "known bug", "culprit", "what happened"];
            let mut rows = vec![header.map(String::from).to_vec()];
            for row in self.rows() {
                let (group, known) = (row.group, row.known_bug().map_or("", |bug| &bug.name));
                let mut cells = vec![group.id.clone(), group.verdict.to_string(), row.kind()];
                let rest =
                    [&row.compiler(), &number(group.hits), group.status.name(), known, row.culprit(), &row.summary()];
                cells.extend(rest.map(markdown_escape));
                rows.push(cells);
            }
            out += &format!("\n## Findings\n\n{}", table(&rows));
        }
        out.extend(self.rows().map(section));
        out
    }
}

fn list(facts: &[Fact]) -> String {
    facts.iter().map(|(name, value)| format!("- **{name}**: {}\n", markdown_escape(value))).collect()
}

fn section(row: Row) -> String {
    let group = row.group;
    let first = &group.samples[0];
    let evidence = finding_text(&first.sample.finding, &first.source_path().to_string_lossy(), false);
    let mut out = format!("\n### {}: {}\n\n{}\n", group.id, row.kind(), list(&row.facts()));
    out += &markdown_block("text", &evidence);
    if let Some(stored) = &group.reduction {
        let language = if first.sample.language == "c++" { "cpp" } else { "c" };
        out += &format!("\nReduced:\n\n{}", markdown_block(language, &stored.reduction.source));
    }
    out
}
