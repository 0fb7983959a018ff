//! The optimised code behind a finding that is about the processor's order.

use super::explore::{Runner, unordered_pair};
use super::{Options, Reference, Subject};
use anyhow::Result;
use cmmfuzz_matcher::Unordered;
use cmmfuzz_model::{Action, Finding, Link};

pub struct UnorderedCode {
    pub pair: Unordered,
    /// The actions from the first access to the second, each with its instruction. Entry and return have none.
    pub actions: Vec<(Action, String)>,
    /// A branch between them, or an address, depends on the first.
    pub has_branch: bool,
}

impl Reference<'_> {
    /// Runs `entry` in the finding's environment. `None` if the processor keeps every pair in order there.
    pub fn unordered_code(
        &mut self,
        subject: &mut Subject,
        entry: usize,
        finding: &Finding,
        options: &Options,
    ) -> Result<Option<UnorderedCode>> {
        let mut runner =
            Runner::new([&mut self.tracer, &mut subject.tracer], &self.surveys, &mut subject.probes, entry, options)?;
        let environment = runner.resolve(&finding.environment)?;
        let mut trial = runner.trial(environment)?;
        runner.add_dependencies(&mut trial)?;
        let pair = trial.differences.iter().find_map(|it| unordered_pair(&trial, it));
        let (Some(pair), Some((_, optimised))) = (pair, trial.traces()) else { return Ok(None) };
        let end = pair.second.optimised.map_or(optimised.actions().len(), |last| last as usize + 1);
        let actions = &optimised.actions()[pair.first.optimised.unwrap_or(0) as usize..end];
        let is_quoted = |&(at, action): &(usize, &Action)| {
            at == 0
                || at + 1 == actions.len()
                || action.is_machine_barrier()
                || action.is_sync()
                || !action.annotations().is_empty()
        };
        let quoted = actions.iter().enumerate().filter(is_quoted);
        let actions = quoted.map(|(_, action)| (*action, runner.optimised.instruction(action.site))).collect();
        let mut edges = optimised.dependencies().unwrap_or_default().iter();
        let has_branch =
            edges.any(|it| it.link == Link::Control && Some(it.from) == pair.first.optimised && (it.to as usize) < end);
        Ok(Some(UnorderedCode { pair, actions, has_branch }))
    }
}
