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
//!    rarely has a choice to make. A damaged atomic is a role with a price, so there is always a cast, and
//!    the other rules always run. [`hardware`] says what may play what, and which pairs need [`barriers`].
//! 2. **Windows** ([`windows`]). Once roles are known, each reference access has a window in the
//!    optimised trace, from the last acquire before it to the first release after it. It may move
//!    anywhere in there. Two accesses have no release-acquire pair between them exactly when their
//!    windows meet, and only then does one justify eliminating the other. [`compiler_barriers`] have no
//!    player, so they get cuts between optimised actions, which bound windows too.
//!
//! Plain accesses to different locations commute, so [`plain`] then takes one location at a time:
//!
//! - every optimised store lies in the window of a source store;
//! - where a chain of meeting store windows ends, both traces have left the same value;
//! - the load that opens a chain of meeting windows is still there. All later ones are RaR or RaW.
//!
//! Splitting accesses by location makes merging and splitting need no rule. [`volatile`], [`models`] and
//! [`dependencies`] add their own conditions. Time is linear in the traces. Debug builds check each
//! small derivation again, from the definitions (`replay`).
//!
//! # Limits
//!
//! Whether a load's value can matter is not written in a trace. Where the derivation has to assume
//! that it cannot, the matcher records a [`Doubt`], for its caller to settle by experiment.

mod barriers;
mod cell_map;
mod compiler_barriers;
mod dependencies;
mod derivation;
mod hardware;
mod judge;
mod marks;
mod models;
mod ordering;
mod outcome;
mod pair;
mod plain;
#[cfg(any(test, debug_assertions))]
mod replay;
mod roles;
mod unfinished;
mod volatile;
mod windows;
mod words;

pub use barriers::{Side, Unordered};
pub use dependencies::{Breach, BrokenDependency};
pub use derivation::Derivation;
pub use outcome::{Doubt, Fault, Outcome, Rule, Step, Suspicion, Violation};

use cmmfuzz_model::{Hardware, Layout, Model, Trace};
use pair::Pair;

/// What a pair of traces is held to.
#[non_exhaustive]
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub model: Model,
    /// The reference is only the start of a run that waits for ever, and the optimised trace goes on for longer.
    /// What lies past the reference's end is ignored, and nothing is asked that depends on the return.
    pub is_unfinished: bool,
    /// The processor's memory model, if it is not that of the optimised trace's target.
    pub hardware: Option<Hardware>,
}

impl Rules {
    pub fn new(model: Model) -> Self {
        Self { model, is_unfinished: false, hardware: None }
    }
}

/// Matches `optimised` against `reference`. Both use the addresses of `layout`.
pub fn compare(layout: &Layout, reference: &Trace, optimised: &Trace, model: Model) -> Outcome {
    derive(layout, reference, optimised, Rules::new(model)).outcome
}

/// As [`compare`], and keeps what plays each synchronising action.
pub fn derive(layout: &Layout, reference: &Trace, optimised: &Trace, rules: Rules) -> Derivation {
    let hardware = hardware::processor(optimised.hardware(), rules.hardware.unwrap_or(optimised.hardware()));
    let narrowed = words::narrowed(reference, optimised);
    let optimised = narrowed.as_ref().unwrap_or(optimised);
    let targets = optimised.actions();
    let pair = Pair { layout, reference, optimised, targets, hardware, is_unfinished: rules.is_unfinished };
    let (verdict, roles) = judge::best_cast(&pair, rules.model);
    #[cfg(debug_assertions)]
    replay::assert_sound(&replay::Claim {
        layout,
        reference,
        optimised,
        roles: &roles,
        barriers: &verdict.compiler_barriers.barriers,
        outcome: &verdict.outcome,
        model: rules.model,
        is_unfinished: rules.is_unfinished,
        is_x86: rules.hardware.into_iter().chain([optimised.hardware()]).all(|it| it == Hardware::Tso),
    });
    Derivation::new(verdict, roles, hardware, narrowed)
}
