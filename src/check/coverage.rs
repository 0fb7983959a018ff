//! What a function made the compiler do, as numbers for a campaign's coverage. It needs no instrumented compiler.

use cmmfuzz_matcher::{Outcome, Rule};
use cmmfuzz_model::{Action, Class, Layout, Op, Order, Trace, Volatility};
use cmmfuzz_tracer::Build;
use std::collections::BTreeSet;

/// Features are stored with campaigns, so the mixing must not change from one run or version to the next.
fn mix(parts: [u32; 3]) -> u32 {
    parts.iter().fold(0x811c_9dc5, |hash: u32, part| (hash ^ part).wrapping_mul(0x9e37_79b1).rotate_left(15))
}

/// A variant's number in a feature is its place in its list here, so a list only ever grows at its end.
const OPS: &[Op] = {
    use Op::*;
    &[
        Load,
        Store,
        Rmw,
        FailedCas,
        Fence,
        Lock,
        Unlock,
        Barrier,
        Call,
        Foreign,
        FailedLock,
        StoreBarrier,
        CompilerBarrier,
        Publish,
        Unset,
        Retire,
    ]
};
const ORDERS: &[Order] = &[Order::Plain, Order::Relaxed, Order::Acquire, Order::Release, Order::AcqRel, Order::SeqCst];
const CLASSES: &[Class] = {
    use Class::*;
    &[Integer, Bool, Float, Pointer, BitFields, Opaque, Padding]
};
const RULES: &[Rule] = &[
    Rule::Unaccounted,
    Rule::Exempt,
    Rule::Kept,
    Rule::Reordered,
    Rule::Merged,
    Rule::Split,
    Rule::ReadAfterRead,
    Rule::ReadAfterWrite,
    Rule::IrrelevantRead,
    Rule::WriteAfterRead,
    Rule::OverwrittenWrite,
    Rule::WriteAfterWrite,
    Rule::Fence,
    Rule::IdleRmw,
    Rule::IntroducedLoad,
    Rule::IntroducedStore,
];

fn number<T: PartialEq>(list: &[T], variant: T) -> u32 {
    list.iter().position(|listed| *listed == variant).unwrap_or(list.len()) as u32
}

fn sort_of(action: &Action) -> u32 {
    number(OPS, action.op) << 4 | number(ORDERS, action.order) << 1 | u32::from(action.volatility != Volatility::None)
}

#[derive(Default)]
pub struct Coverage {
    features: BTreeSet<u32>,
    /// An optimised instruction, and what it did for the source.
    uses: BTreeSet<(u32, u32)>,
}

impl Coverage {
    pub fn add(&mut self, layout: &Layout, [reference, optimised]: [&Trace; 2], outcome: &Outcome) {
        // Loops repeat a few features many times; a small cache keeps those away from the sets.
        let mut recent = [0; 64];
        let mut is_fresh = |key: u32| std::mem::replace(&mut recent[key as usize % 64], key) != key;
        let mut synchronisation = 0;
        for (action, step) in
            reference.actions().iter().zip(&outcome.reference).filter(|(action, _)| action.op != Op::Foreign)
        {
            // Which rule applied to which sort of action, just after which sort of synchronisation.
            let feature = mix([number(RULES, step.rule), sort_of(action), synchronisation]);
            if is_fresh(feature) {
                self.features.insert(feature);
            }
            if action.order != Order::Plain || action.is_sync() {
                synchronisation = sort_of(action) + 1;
            }
        }
        for (action, step) in
            optimised.actions().iter().zip(&outcome.optimised).filter(|(action, _)| action.op != Op::Foreign)
        {
            let source = step.partner.map_or(0, |partner| sort_of(&reference.actions()[partner as usize]) + 1);
            let class = if action.size == 0 { 0 } else { number(CLASSES, layout.cell_at(action.address).class) + 1 };
            let purpose = mix([number(RULES, step.rule), source, class]);
            if is_fresh(purpose ^ action.site) {
                self.uses.insert((action.site, purpose));
            }
        }
    }

    pub fn finish(mut self, optimised: &Build) -> Vec<u32> {
        self.features.extend(
            self.uses.iter().map(|&(site, purpose)| mix([u32::MAX, optimised.instruction_form(site), purpose])),
        );
        self.features.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn features_are_those_that_stored_campaigns_hold() {
        let exchange = Action::new(Op::Rmw, Order::AcqRel, 0, 4);
        assert_eq!((sort_of(&exchange), number(RULES, Rule::IdleRmw), number(CLASSES, Class::Padding)), (40, 13, 6));
        assert_eq!(mix([13, 40, 0]), 1187176057);
    }
}
