//! Decides whether an optimised trace is reachable from a reference trace by transformations that no
//! race-free context can observe.
//!
//! # The idea
//!
//! Searching for the chain of rewrites itself takes exponential time. But whether one exists depends on
//! only two things, and the chain can be read off them.
//!
//! 1. **Roles** ([`roles`]). Machine code has no memory orders, so a depth-first search decides which
//!    optimised action plays each atomic access and lock operation of the reference. The reordering
//!    table only ever puts a *lower* bound on where an action may stand ([`ordering`]), so the search
//!    rarely has a choice to make. [`x86`] says what may play what, and where barriers must stand.
//! 2. **Windows** ([`windows`]). Once roles are known, each reference access has a window in the
//!    optimised trace, from the last acquire before it to the first release after it. It may move
//!    anywhere in there. Two accesses have no release-acquire pair between them exactly when their
//!    windows meet, and only then does one justify eliminating the other.
//!
//! Plain accesses to different locations commute, so [`plain`] then takes one location at a time:
//!
//! - every optimised store lies in the window of a source store;
//! - where a chain of meeting store windows ends, both traces have left the same value;
//! - the load that opens a chain of meeting windows is still there. All later ones are RaR or RaW.
//!
//! Splitting accesses by location makes merging and splitting need no rule. [`volatile`] and [`models`]
//! add their own conditions. Time is linear in the traces, and nothing recurses.
//!
//! # Limits
//!
//! Whether a load's value can matter is not written in a trace. Where the derivation has to assume
//! that it cannot, the matcher records a [`Doubt`], for its caller to settle by experiment.

mod derivation;
mod models;
mod ordering;
mod outcome;
mod plain;
mod roles;
mod volatile;
mod windows;
mod x86;

pub use derivation::Derivation;
pub use outcome::{Doubt, Fault, Outcome, Rule, Step, Suspicion, Violation};

use cmmfuzz_model::{Action, Layout, Model, Trace, same_value};
use roles::{Cast, Search};
use windows::Windows;

/// What a pair of traces is held to.
#[non_exhaustive]
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub model: Model,
    /// The reference is only the start of a run that waits for ever, and the optimised trace goes on for longer.
    pub is_unfinished: bool,
}

impl Rules {
    pub fn new(model: Model) -> Self {
        Self { model, is_unfinished: false }
    }
}

/// Matches `optimised` against `reference`. Both use the addresses of `layout`.
pub fn compare(layout: &Layout, reference: &Trace, optimised: &Trace, model: Model) -> Outcome {
    derive(layout, reference, optimised, Rules::new(model)).outcome
}

/// As [`compare`], and keeps what plays each synchronising action.
pub fn derive(layout: &Layout, reference: &Trace, optimised: &Trace, rules: Rules) -> Derivation {
    let pair = Pair { layout, reference, optimised };
    let mut search = Search::new(&pair);
    let (mut best, mut roles): (Option<Outcome>, _) = (None, Vec::new());
    while let Some(cast) = search.next_cast() {
        let outcome = judge(&pair, cast, rules.model);
        if outcome.trouble() == (0, false) {
            return Derivation { outcome, roles: cast.roles.clone() };
        }
        let is_better = best.as_ref().is_none_or(|best| outcome.trouble() < best.trouble());
        if is_better {
            roles = cast.roles.clone();
        }
        if outcome.violations.iter().any(|violation| search.is_beyond_help(violation)) {
            return Derivation { outcome: search.damaged_rmw().unwrap_or(outcome), roles };
        }
        if is_better {
            best = Some(outcome);
        }
    }
    let outcome = match best {
        Some(best) if best.trouble().0 == 0 => best,
        best => search.damaged_rmw().unwrap_or_else(|| Outcome { gave_up: search.gave_up(), ..search.blame(best) }),
    };
    Derivation { outcome, roles }
}

fn judge(pair: &Pair, cast: &Cast, model: Model) -> Outcome {
    let mut outcome = Outcome::new(pair);
    cast.record(pair, &mut outcome);
    let windows = Windows::new(pair, cast);
    let survivors = plain::account(pair, &windows, model, &mut outcome);
    let volatiles = if model == Model::Regions { Vec::new() } else { volatile::check(pair, &mut outcome) };
    x86::check_barriers(pair, cast, &volatiles, &mut outcome);
    models::check(pair, cast, survivors, model, &mut outcome);
    outcome.finish(pair);
    outcome
}

/// The two traces being matched.
struct Pair<'a> {
    layout: &'a Layout,
    reference: &'a Trace,
    optimised: &'a Trace,
}

impl Pair<'_> {
    fn source(&self, index: u32) -> &Action {
        &self.reference.actions()[index as usize]
    }

    fn target(&self, index: u32) -> &Action {
        &self.optimised.actions()[index as usize]
    }

    /// Whether bytes of the reference and of the optimised trace, both at `action`'s address, are one value.
    fn same_bytes(&self, action: &Action, source: &[u8], target: &[u8]) -> bool {
        source == target
            || self.layout.cells_touched(action.address, action.size).iter().all(|cell| {
                let ((a, known), (b, _)) = (cell.slice(action.address, source), cell.slice(action.address, target));
                same_value(cell, known, (a, &self.reference.addresses), (b, &self.optimised.addresses))
            })
    }
}
