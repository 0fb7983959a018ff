//! A campaign, while it runs and afterwards. This file has the facts that every format states.

mod html;
mod json;
mod markdown;
mod row;
mod status;
mod text;

pub use html::campaign_html;
pub use json::campaign_json;
pub use markdown::campaign_markdown;
pub use status::{status_block, status_line};
pub use text::{campaign_summary, campaign_text, finding_line};

use crate::words::{count, counted, duration, number, share};
use cmmfuzz_corpus::{Snapshot, Triage};
use cmmfuzz_model::Reasons;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

/// A name and its value, not yet escaped.
type Fact = (&'static str, String);

/// A campaign folder with what is kept beside its [`Snapshot`].
#[derive(Clone, Copy)]
pub struct CampaignReport<'a> {
    snapshot: &'a Snapshot,
    reasons: &'a Reasons,
    triage: &'a Triage,
}

static NO_TRIAGE: LazyLock<Triage> = LazyLock::new(Triage::default);

impl<'a> CampaignReport<'a> {
    pub fn new(snapshot: &'a Snapshot, reasons: &'a Reasons) -> Self {
        Self { snapshot, reasons, triage: &NO_TRIAGE }
    }

    /// With the findings' causes, and the hits that wait for theirs.
    #[must_use]
    pub fn with_triage(self, triage: &'a Triage) -> Self {
        Self { triage, ..self }
    }

    fn all_facts(&self) -> Vec<Fact> {
        let Reasons { excused, unresolved, discarded, .. } = self.reasons;
        let tables = [("excused", excused), ("unresolved", unresolved), ("discarded", discarded)];
        let reasons =
            tables.into_iter().filter(|(_, table)| !table.is_empty()).map(|(name, table)| (name, counted(table)));
        [setup_facts(self.snapshot), self.total_facts(), reasons.collect()].concat()
    }

    /// The findings that are no bug of the catalogue.
    fn uncatalogued(&self) -> u64 {
        self.snapshot.findings.iter().filter(|group| self.triage.known_bug_of(group).is_none()).count() as u64
    }

    /// What was found, and what was wasted.
    fn outcome_facts(&self) -> Vec<Fact> {
        let Self { snapshot, triage, .. } = self;
        let (counters, findings) = (&snapshot.counters, snapshot.findings.len() as u64);
        let kinds = tally(snapshot.findings.iter().map(|group| (group.kind.name(), 1)));
        let total = match self.uncatalogued() {
            uncatalogued if uncatalogued == findings => number(findings),
            uncatalogued => format!("{} ({} uncatalogued)", number(findings), number(uncatalogued)),
        };
        let inconclusive = format!("{} ({})", number(counters.inconclusive_total()), inconclusive_share(snapshot));
        let mut facts = vec![
            ("coverage", count(counters.coverage.len() as u64, "feature")),
            ("findings", with_details(total, kinds)),
        ];
        if triage.untriaged_total() > 0 {
            facts.push(("untriaged", with_details(count(triage.untriaged_total(), "hit"), counted(&triage.untriaged))));
        }
        facts.push(("inconclusive", with_details(inconclusive, counted(&counters.inconclusive))));
        if counters.skip_total() > 0 {
            facts.push(("skipped", with_details(number(counters.skip_total()), counted(&counters.skips))));
        }
        facts
    }

    fn total_facts(&self) -> Vec<Fact> {
        let Snapshot { counters, elapsed, .. } = self.snapshot;
        let rate = rate_text(per_second(counters.functions, *elapsed));
        let mut facts =
            vec![("functions", format!("{} in {} ({rate})", number(counters.functions), duration(*elapsed)))];
        facts.extend(self.outcome_facts());
        if !counters.total_cpu.is_zero() {
            let part = |time: Duration| share(time.as_secs_f64(), counters.total_cpu.as_secs_f64());
            let mut text =
                format!("{}, {} of it in compilers", duration(counters.total_cpu), part(counters.compiler_cpu));
            if !self.triage.cpu.is_zero() {
                text += &format!(" and {} in triage", part(self.triage.cpu));
            }
            facts.push(("CPU time", text));
        }
        if !counters.reducing_cpu.is_zero() {
            facts.push(("reducing", format!("{} more of CPU time", duration(counters.reducing_cpu))));
        }
        facts
    }
}

fn per_second(functions: u64, time: Duration) -> f64 {
    if time.is_zero() { 0.0 } else { functions as f64 / time.as_secs_f64() }
}

fn rate_text(rate: f64) -> String {
    if rate < 100.0 { format!("{rate:.1}/s") } else { format!("{}/s", number(rate.round() as u64)) }
}

/// `3 a, 1 b`, the commonest first.
fn tally<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> String {
    let mut totals = BTreeMap::<&str, u64>::new();
    counts.into_iter().for_each(|(name, n)| *totals.entry(name).or_default() += n);
    let mut totals = Vec::from_iter(totals);
    totals.sort_by_key(|&(_, n)| Reverse(n));
    totals.iter().map(|&(name, n)| format!("{} {name}", number(n))).collect::<Vec<_>>().join(", ")
}

fn with_details(total: String, details: String) -> String {
    if details.is_empty() { total } else { format!("{total}: {details}") }
}

fn inconclusive_share(snapshot: &Snapshot) -> String {
    share(snapshot.counters.inconclusive_total() as f64, snapshot.counters.functions as f64)
}

/// What was run, and what is amiss with the folder.
fn setup_facts(snapshot: &Snapshot) -> Vec<Fact> {
    let mut facts = Vec::new();
    let mut shards = BTreeMap::<String, Vec<String>>::new();
    for settings in &snapshot.settings {
        let compilers =
            settings.compilers.iter().map(|info| ("compiler", format!("{} ({})", info.command, info.banner)));
        let reference = settings.reference.iter().map(|command| ("reference", command.clone()));
        for fact in compilers.chain(reference) {
            if !facts.contains(&fact) {
                facts.push(fact);
            }
        }
        let (model, environments) = (settings.model, count(settings.environments as u64, "environment"));
        let work = format!(
            "{} {}, model {model}, {environments}, seed {}",
            settings.generator, settings.language, settings.seed
        );
        shards.entry(work).or_default().extend((settings.shard.count > 1).then(|| settings.shard.to_string()));
    }
    facts.extend(shards.into_iter().map(|(work, shards)| match shards.len() {
        0 => ("programs", work),
        1..=8 => ("programs", format!("{work}, shard {}", shards.join(" "))),
        many => ("programs", format!("{work}, {many} shards")),
    }));
    facts.extend(snapshot.compiler_changes.iter().map(|change| ("note", change.to_string())));
    facts.extend(snapshot.damaged.iter().map(|damage| ("warning", damage.to_string())));
    if snapshot.set_aside > 0 {
        facts.push(("warning", format!("damaged/ holds {} set aside", count(snapshot.set_aside as u64, "item"))));
    }
    if snapshot.running {
        facts.push(("note", "the campaign is running; the counts are those of its last checkpoint".into()));
    }
    facts
}
