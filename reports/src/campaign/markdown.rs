//! A campaign as Markdown.

use super::{CampaignReport, Fact, group_facts, kind_text};
use crate::check::finding_text;
use crate::markdown::{markdown_block, markdown_escape, table};
use crate::words::number;
use cmmfuzz_corpus::{Group, Snapshot};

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
            let mut rows = vec![["id", "verdict", "kind", "compiler", "hits", "status"].map(String::from).to_vec()];
            rows.extend(snapshot.findings.iter().map(|group| {
                let (family, status) = (markdown_escape(&group.family), group.status.name().into());
                vec![group.id.clone(), group.verdict.to_string(), kind_text(group), family, number(group.hits), status]
            }));
            out += &format!("\n## Findings\n\n{}", table(&rows));
        }
        out.extend(snapshot.findings.iter().map(section));
        out
    }
}

fn list(facts: &[Fact]) -> String {
    facts.iter().map(|(name, value)| format!("- **{name}**: {}\n", markdown_escape(value))).collect()
}

fn section(group: &Group) -> String {
    let first = &group.samples[0];
    let evidence = finding_text(&first.sample.finding, &first.source_path().to_string_lossy(), false);
    let mut out = format!("\n### {}: {}\n\n{}\n", group.id, kind_text(group), list(&group_facts(group)));
    out += &markdown_block("text", &evidence);
    if let Some(stored) = &group.reduction {
        let language = if first.sample.language == "c++" { "cpp" } else { "c" };
        out += &format!("\nReduced:\n\n{}", markdown_block(language, &stored.reduction.source));
    }
    out
}
