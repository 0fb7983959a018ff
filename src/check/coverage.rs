//! What a function made the compiler do, as numbers for the fuzzer. It needs no instrumented compiler.

use super::trial::Trial;
use cmmfuzz_model::{Action, Layout, Op, Order, Volatility};
use cmmfuzz_tracer::Build;
use std::collections::BTreeSet;

/// Features are stored with campaigns, so the mixing must not change from one run or version to the next.
fn mix(parts: [u32; 3]) -> u32 {
    parts.iter().fold(0x811c_9dc5, |hash: u32, part| (hash ^ part).wrapping_mul(0x9e37_79b1).rotate_left(15))
}

fn sort_of(action: &Action) -> u32 {
    (action.op as u32) << 4 | (action.order as u32) << 1 | u32::from(action.volatility != Volatility::None)
}

#[derive(Default)]
pub struct Coverage {
    features: BTreeSet<u32>,
    /// An optimised instruction, and what it did for the source.
    uses: BTreeSet<(u32, u32)>,
}

impl Coverage {
    pub fn add(&mut self, layout: &Layout, trial: &Trial) {
        let (Some(outcome), Some(optimised)) = (&trial.outcome, &trial.optimised) else { return };
        // Loops repeat a few features many times; a small cache keeps those away from the sets.
        let mut recent = [0; 64];
        let mut is_fresh = |key: u32| std::mem::replace(&mut recent[key as usize % 64], key) != key;
        let mut synchronisation = 0;
        for (action, step) in
            trial.actions().iter().zip(&outcome.reference).filter(|(action, _)| action.op != Op::Foreign)
        {
            // Which rule applied to which sort of action, just after which sort of synchronisation.
            let feature = mix([step.rule as u32, sort_of(action), synchronisation]);
            if is_fresh(feature) {
                self.features.insert(feature);
            }
            if action.order != Order::Plain || action.is_sync() {
                synchronisation = sort_of(action) + 1;
            }
        }
        for (action, step) in
            optimised.trace.actions().iter().zip(&outcome.optimised).filter(|(action, _)| action.op != Op::Foreign)
        {
            let source = step.partner.map_or(0, |partner| sort_of(&trial.actions()[partner as usize]) + 1);
            let class = if action.size == 0 { 0 } else { layout.cell_at(action.address).class as u32 + 1 };
            let purpose = mix([step.rule as u32, source, class]);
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
