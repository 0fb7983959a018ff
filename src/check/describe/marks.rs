//! What a finding points at, where the blamed access alone would mislead or is missing.

use super::Scene;
use crate::check::decide::{Blame, Cause, Ruling};
use cmmfuzz_matcher::{Fault, Rule};
use cmmfuzz_model::{Action, Address, Kind, NOWHERE, Op, Trace, Volatility};

/// How many synchronising instructions on each side of an access may bring their function into the listing.
const NEAREST_SYNCS: usize = 2;

impl Scene<'_> {
    /// A wide access to a volatile member is blamed at its first byte, which may be a neighbour's.
    pub(super) fn named_address(&self, blame: &Blame) -> Address {
        let (Cause::Broken(Fault::InventedVolatile), Some(index)) = (&blame.cause, blame.optimised) else {
            return blame.address;
        };
        let action = &self.optimised.actions()[index as usize];
        let is_read_as_volatile = |start| {
            let mut volatile = self.reference.actions().iter().filter(|it| it.volatility != Volatility::None);
            volatile.any(|it| Trace::touches(self.layout, it, start))
        };
        let volatile =
            || self.layout.cells_touched(action.address, action.size).iter().filter(|it| it.qualifiers.volatile);
        let unasked = volatile().find(|cell| !is_read_as_volatile(cell.start));
        unasked.or(volatile().next()).map_or(blame.address, |cell| cell.start)
    }

    /// A stale load has no instruction. This is the first action after the other thread's write to go wrong for want
    /// of it, or else the access that gave the old value.
    pub(super) fn use_of_old_value(&self, ruling: &Ruling) -> Option<&Action> {
        let (outcome, actions) =
            (&self.derivation.filter(|_| ruling.kind == Kind::StaleLoad)?.outcome, self.optimised.actions());
        let started = actions.iter().take_while(|it| it.op == Op::Foreign).count();
        let written = (started..actions.len()).find(|&at| actions[at].op == Op::Foreign).unwrap_or(0);
        let wrong = outcome.violations.iter().filter_map(|it| Some(it.optimised? as usize));
        let stray =
            (0..actions.len()).filter(|&at| actions[at].writes() && outcome.optimised[at].rule == Rule::Unaccounted);
        let is_source =
            |it: &&Action| ruling.blame.address != NOWHERE && Trace::touches(self.layout, it, ruling.blame.address);
        let first = wrong.chain(stray).filter(|&at| at >= written).min();
        first.map(|at| &actions[at]).or(actions[..written].iter().rfind(is_source))
    }

    /// The optimised instructions that play the synchronisation around an access which has crossed some.
    pub(super) fn synchronising_sites(&self, blame: &Blame) -> Vec<u32> {
        let (Some(outcome), Some(at), Some(_)) =
            (self.derivation.map(|it| &it.outcome), blame.reference, self.crossed(blame))
        else {
            return Vec::new();
        };
        let site = |index: usize| {
            let player = outcome.reference[index].partner.filter(|_| self.reference.actions()[index].is_sync())?;
            Some(self.optimised.actions()[player as usize].site)
        };
        let is_earlier = self.reference.actions()[..at as usize].iter().any(|it| Some(it) == self.crossed(blame));
        if is_earlier {
            (0..at as usize).rev().filter_map(site).take(NEAREST_SYNCS).collect()
        } else {
            (at as usize..outcome.reference.len()).filter_map(site).take(NEAREST_SYNCS).collect()
        }
    }
}
