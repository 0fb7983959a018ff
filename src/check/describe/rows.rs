//! One trace as rows, each with the rule that accounts for it.

use cmmfuzz_matcher::{Rule, Step};
use cmmfuzz_model::{Action, Address, Layout, NOWHERE, Row, RowStatus, Trace, describe_action};
use cmmfuzz_tracer::Build;

/// A trace this short is shown whole. A longer one is cut to the nearest actions that bear on the fault.
const SHOWN_WHOLE: usize = 20;
const NEIGHBOURS: usize = 2;
const RELATED: usize = 5;

pub struct Side<'a> {
    pub layout: &'a Layout,
    pub trace: &'a Trace,
    pub steps: &'a [Step],
    pub build: Option<&'a Build>,
}

impl Side<'_> {
    pub fn line(&self, action: &Action) -> Option<u32> {
        self.build.map_or(Some(action.site), |build| build.line(action.site))
    }

    pub fn row(&self, index: usize, is_violation: bool) -> Row {
        let (action, step) = (
            &self.trace.actions()[index],
            self.steps.get(index).copied().unwrap_or(Step { rule: Rule::Unaccounted, partner: None }),
        );
        let status = match step.rule {
            _ if is_violation => RowStatus::Violation,
            _ if step.partner.is_some() => RowStatus::Matched,
            Rule::Unaccounted | Rule::Exempt | Rule::Fence => RowStatus::Context,
            Rule::IntroducedLoad | Rule::IntroducedStore => RowStatus::Introduced,
            _ => RowStatus::Eliminated,
        };
        let rule = if is_violation || step.rule == Rule::Fence { "" } else { step.rule.label() };
        let (text, partner) =
            (describe_action(self.layout, self.trace, action), step.partner.map(|partner| partner as usize));
        Row { index, text, line: self.line(action), status, rule: rule.into(), partner }
    }

    /// The rows around `focus`: its neighbours, and the nearest synchronisation and accesses to `address`.
    pub fn excerpt(&self, focus: usize, address: Address, violation: Option<u32>) -> Vec<Row> {
        let actions = self.trace.actions();
        let is_there = |action: &Action| {
            address != NOWHERE
                && self.layout.locations_of(action.address, action.size).contains(&self.layout.cell_index(address))
        };
        let is_related =
            |index: &usize| actions[*index].size == 0 || actions[*index].is_sync() || is_there(&actions[*index]);
        let focus = focus.min(actions.len());
        let mut shown: Vec<usize> =
            (focus.saturating_sub(NEIGHBOURS)..(focus + NEIGHBOURS + 1).min(actions.len())).collect();
        shown.extend(
            (0..focus)
                .rev()
                .filter(is_related)
                .take(RELATED)
                .chain((focus..actions.len()).filter(is_related).take(RELATED)),
        );
        shown.extend(0..if actions.len() <= SHOWN_WHOLE { actions.len() } else { 0 });
        shown.sort_unstable();
        shown.dedup();
        shown.into_iter().map(|index| self.row(index, violation == Some(index as u32))).collect()
    }

    /// The place in the other trace that corresponds to `index` in this one.
    pub fn counterpart(&self, index: u32) -> usize {
        let earlier = self.steps.get(..=index as usize).unwrap_or(&[]);
        earlier.iter().rev().find_map(|step| step.partner).map_or(0, |partner| partner as usize)
    }
}
