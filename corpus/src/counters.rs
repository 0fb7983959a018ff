//! How much work was done, and how much of it was wasted.

use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Causes are fixed phrases; this bounds the tables should one not be.
const MOST_CAUSES: usize = 64;

/// The work of one batch, or of a whole campaign.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Functions that got a verdict, `inconclusive` included.
    pub functions: u64,
    /// By cause. A campaign drops the details that follow `: ` in a cause.
    pub inconclusive: BTreeMap<String, u64>,
    /// Functions that got no verdict, by cause.
    pub skips: BTreeMap<String, u64>,
    pub compiler_cpu: Duration,
    /// Includes `compiler_cpu`.
    pub total_cpu: Duration,
    /// Spent on reducing findings, and no part of `total_cpu`.
    #[serde(default)]
    pub reducing_cpu: Duration,
    /// Runs that the native tracer handed to ptrace.
    #[serde(default)]
    pub ptrace_fallbacks: u64,
    pub coverage: BTreeSet<u32>,
}

impl Counters {
    pub fn inconclusive_total(&self) -> u64 {
        sum(self.inconclusive.values().copied())
    }

    pub fn skip_total(&self) -> u64 {
        sum(self.skips.values().copied())
    }

    pub fn add(&mut self, more: &Self) {
        self.functions = self.functions.saturating_add(more.functions);
        add_causes(&mut self.inconclusive, &more.inconclusive);
        add_causes(&mut self.skips, &more.skips);
        self.compiler_cpu = self.compiler_cpu.saturating_add(more.compiler_cpu);
        self.total_cpu = self.total_cpu.saturating_add(more.total_cpu);
        self.reducing_cpu = self.reducing_cpu.saturating_add(more.reducing_cpu);
        self.ptrace_fallbacks = self.ptrace_fallbacks.saturating_add(more.ptrace_fallbacks);
        self.coverage.extend(&more.coverage);
    }
}

/// A stored number may be anything, so totals saturate.
pub(crate) fn sum(counts: impl Iterator<Item = u64>) -> u64 {
    counts.fold(0, u64::saturating_add)
}

pub(crate) fn add_causes(table: &mut BTreeMap<String, u64>, more: &BTreeMap<String, u64>) {
    for (cause, &count) in more {
        let phrase = cause.split_once(": ").map_or(cause.as_str(), |(phrase, _)| phrase);
        let phrase = if table.len() < MOST_CAUSES || table.contains_key(phrase) { phrase } else { "other causes" };
        let total = table.entry(phrase.into()).or_default();
        *total = total.saturating_add(count);
    }
}
