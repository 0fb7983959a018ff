//! A campaign as JSON.

use super::row::Row;
use super::{CampaignReport, per_second};
use cmmfuzz_corpus::Snapshot;
use serde_json::{Value, json};

/// Totals and findings, with a `"format"` version. A finding's paths are relative to the folder.
pub fn campaign_json(snapshot: &Snapshot) -> String {
    CampaignReport::new(snapshot, &Default::default()).json()
}

impl CampaignReport<'_> {
    /// As [`campaign_json`], with the reasons.
    pub fn json(&self) -> String {
        let snapshot = self.snapshot;
        let counters = &snapshot.counters;
        let damaged = snapshot
            .damaged
            .iter()
            .map(|damage| json!({ "path": damage.path.to_string_lossy(), "reason": damage.reason }));
        crate::json::versioned(&json!({
            "running": snapshot.running,
            "settings": snapshot.settings,
            "compiler_changes": snapshot.compiler_changes,
            "functions": counters.functions,
            "functions_per_second": per_second(counters.functions, snapshot.elapsed),
            "inconclusive": counters.inconclusive_total(),
            "inconclusive_by_cause": counters.inconclusive,
            "skipped": counters.skip_total(),
            "skipped_by_cause": counters.skips,
            "excused": self.reasons.excused,
            "unresolved": self.reasons.unresolved,
            "discarded": self.reasons.discarded,
            "elapsed_seconds": snapshot.elapsed.as_secs_f64(),
            "cpu_seconds": counters.total_cpu.as_secs_f64(),
            "compiler_cpu_seconds": counters.compiler_cpu.as_secs_f64(),
            "triage_cpu_seconds": self.triage.cpu.as_secs_f64(),
            "untriaged": self.triage.untriaged_total(),
            "untriaged_by_kind": self.triage.untriaged,
            "reducing_cpu_seconds": counters.reducing_cpu.as_secs_f64(),
            "ptrace_fallbacks": counters.ptrace_fallbacks,
            "coverage": counters.coverage.len(),
            "kept_programs": snapshot.kept_programs,
            "findings": Value::from_iter(self.rows().map(finding)),
            "history": snapshot.history,
            "damaged": Value::from_iter(damaged),
            "set_aside": snapshot.set_aside,
        }))
    }
}

fn finding(row: Row) -> Value {
    let group = row.group;
    let cause = row.cause.map(|cause| {
        let culprit = Some(&cause.culprit).filter(|culprit| !culprit.is_empty());
        json!({ "id": cause.id, "target": cause.target, "mechanism": cause.mechanism, "culprit": culprit, "cure": cause.cure })
    });
    let sample = &group.samples[0].sample;
    let samples = group.samples.iter().map(|stored| {
        let seconds = stored.found_after.as_secs_f64();
        json!({ "source": stored.source_path(), "compiler": stored.sample.compiler, "found_after_seconds": seconds })
    });
    let reduction = group.reduction.as_ref().map(|stored| {
        let files = Vec::from_iter(stored.reduction.files.keys().map(|name| stored.folder().join(name)));
        json!({ "source": stored.source_path(), "culprit": stored.reduction.culprit, "files": files })
    });
    json!({
        "id": group.id,
        "members": group.members,
        "kind": group.kind,
        "verdict": group.verdict,
        "model": sample.finding.model,
        "status": group.status.name(),
        "link": group.link,
        "summary": row.summary(),
        "known_bug": row.known_bug().map(|bug| json!({ "name": bug.name, "link": bug.link })),
        "cause": cause,
        "compiler": sample.compiler.command,
        "family": group.family,
        "reference": sample.reference,
        "source": group.samples[0].source_path(),
        "entry": sample.finding.entry,
        "location": sample.finding.location,
        "message": sample.finding.message,
        "descriptions": group.descriptions,
        "hits": group.hits,
        "hits_by_compiler": group.hits_by_compiler,
        "first_seen": group.first_seen.to_string(),
        "seconds_to_first_hit": group.samples.iter().map(|stored| stored.found_after).min().map(|it| it.as_secs_f64()),
        "last_seen": group.last_seen.to_string(),
        "samples": Value::from_iter(samples),
        "reduction": reduction,
    })
}
