//! What the optimised build may do that no trace showed.

use super::runner::Runner;
use super::trial::Trial;
use cmmfuzz_model::{AssemblyLine, EntryScope};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Unseen {
    /// The instructions that ran where the builds were compared.
    ran: BTreeSet<u32>,
    untraced: BTreeMap<&'static str, u64>,
    calls: BTreeSet<String>,
}

impl Unseen {
    pub fn observe(&mut self, trial: &Trial) {
        let Some(optimised) = &trial.optimised else { return };
        self.ran.extend(&optimised.sites);
        let untraced = &optimised.untraced;
        // What is private to the thread is no loss.
        let counts = [
            ("library", untraced.library),
            ("unnamed static", untraced.unnamed),
            ("published", untraced.published.max(trial.reference.untraced.published)),
        ];
        for (memory, count) in counts.into_iter().filter(|(_, count)| *count > 0) {
            let most = self.untraced.entry(memory).or_default();
            *most = count.max(*most);
        }
        self.calls.extend(untraced.calls.iter().cloned());
    }

    pub fn scope(&self, runner: &Runner) -> EntryScope {
        let build = &runner.optimised;
        let line = |site: u32| AssemblyLine { text: build.instruction(site), line: build.line(site), offending: false };
        let mut scope = EntryScope::default();
        scope.never_ran =
            build.shared_sites(runner.entry).into_iter().filter(|it| !self.ran.contains(it)).map(line).collect();
        scope.untraced = self.untraced.iter().map(|(memory, count)| ((*memory).into(), *count)).collect();
        scope.untraced_calls = self.calls.iter().cloned().collect();
        scope
    }
}
