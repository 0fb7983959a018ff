//! Where a reference that waits for ever ends in the optimised trace, and what goes on after that.

use crate::outcome::{Outcome, Rule};
use crate::pair::Pair;
use crate::roles::{Cast, SyncObjects};
use cmmfuzz_model::{Action, Op, Volatility};
use std::collections::{BTreeSet, HashSet};

/// Of a finished run, nothing is cut off.
pub struct Cut {
    /// How many optimised actions count.
    pub end: usize,
    /// The cells that the optimised run goes on accessing.
    recurring: BTreeSet<usize>,
    /// Actions before the end that are left for the reference's next round: the rounds need not end alike.
    early: Vec<u32>,
}

impl Cut {
    pub fn new(pair: &Pair, sync: &SyncObjects, cast: &Cast) -> Self {
        let mut cut = Self { end: pair.targets.len(), recurring: BTreeSet::new(), early: Vec::new() };
        if !pair.is_unfinished {
            return cut;
        }
        let (end, volatiles) = end_of_volatiles(pair);
        let end = end.max(cast.end() as usize);
        let mut waits_on_something = pair.targets[end..].iter().any(|action| volatiles.contains(&extent(action)));
        for object in &sync.objects {
            let spare = object.targets.iter().rev().take_while(|&&target| !cast.claimed.has(target));
            if object.targets.last().is_some_and(|&last| last as usize >= end) {
                waits_on_something = true;
                if !object.is_mixed && spare.clone().count() < object.targets.len() {
                    cut.early.extend(spare.filter(|&&target| (target as usize) < end));
                }
            }
        }
        // A wait with no atomic or volatile access has no rounds to count. Its windows stay open, so all of it can count.
        let later = if waits_on_something { end } else { end.max(pair.reference.actions().len()).min(cut.end) };
        if waits_on_something {
            cut.end = end;
        }
        let extents: HashSet<_> = pair.targets[later..].iter().filter(|it| it.is_access()).map(extent).collect();
        cut.recurring =
            extents.into_iter().flat_map(|(address, size)| pair.layout.locations_of(address, size)).collect();
        cut
    }

    pub fn is_recurring(&self, cell: usize) -> bool {
        self.recurring.contains(&cell)
    }

    /// Takes the optimised actions that the reference does not reach out of the rules' way.
    pub fn exempt(&self, cast: &mut Cast, outcome: &mut Outcome) {
        if !self.early.is_empty() {
            cast.claimed.extend(self.early.iter().copied());
        }
        for target in self.early.iter().map(|&target| target as usize).chain(self.end..outcome.optimised.len()) {
            outcome.optimised[target].account(Rule::Exempt);
        }
    }
}

fn extent(action: &Action) -> (u32, u32) {
    (action.address, action.size)
}

/// The index after the earliest optimised actions that can be the reference's volatile accesses, and what those access.
fn end_of_volatiles(pair: &Pair) -> (usize, HashSet<(u32, u32)>) {
    let (mut end, mut extents) = (0, HashSet::new());
    for source in pair.reference.actions() {
        if source.volatility != Volatility::Exact || source.is_sync() {
            continue;
        }
        extents.insert(extent(source));
        let is_same =
            |it: &Action| it.is_access() && extent(it) == extent(source) && it.writes() == (source.op == Op::Store);
        let Some(at) = pair.targets[end..].iter().position(is_same) else { break };
        end += at + 1;
    }
    (end, extents)
}
