//! The branches of the reference whose arms have not joined yet.

use super::origins::{Origins, Way};
use crate::binary::ControlFlow;
use std::sync::Arc;

struct Open {
    fork: usize,
    origins: Origins,
}

struct Activation {
    code: Arc<ControlFlow>,
    /// At its entry.
    stack_pointer: u64,
    block: usize,
    /// The fork that has just run, whose outcome the next instruction shows.
    undecided: Option<Open>,
    open: Vec<Open>,
    /// Of the branches that are open in its callers, and of those and its own together.
    inherited: Origins,
    all: Origins,
    /// Of its own, as what it assigns gets them. A callee's variables die before the join.
    chosen: Origins,
}

#[derive(Default)]
pub struct Branches(Vec<Activation>);

impl Branches {
    /// The reads that decide whether the current instruction runs.
    pub fn enclosing(&self) -> Origins {
        self.0.last().map(|it| it.all.clone()).unwrap_or_default()
    }

    pub fn choosing(&self) -> Origins {
        self.0.last().map(|it| it.chosen.clone()).unwrap_or_default()
    }

    pub fn enter(&mut self, code: Arc<ControlFlow>, stack_pointer: u64) {
        let (inherited, all, open, chosen) = (self.enclosing(), self.enclosing(), Vec::new(), Origins::default());
        self.0.push(Activation { code, stack_pointer, block: 0, undecided: None, open, inherited, all, chosen });
    }

    /// Ends the activations that were left without a return.
    pub fn unwind(&mut self, stack_pointer: u64) {
        while self.0.pop_if(|it| it.stack_pointer < stack_pointer).is_some() {}
    }

    /// If the instruction at `site` returns, gives the top of the frame that dies.
    pub fn leave(&mut self, site: u64) -> Option<u64> {
        self.0.pop_if(|it| it.code.range.contains(&site) && it.code.returns_at(site)).map(|it| it.stack_pointer)
    }

    /// The instruction at `site` branches on these.
    pub fn fork(&mut self, site: u64, origins: Origins) {
        if let Some(own) = self.0.last_mut().filter(|it| it.code.range.contains(&site) && it.code.forks(it.block)) {
            own.undecided = Some(Open { fork: own.block, origins });
        }
    }

    /// Goes on to the instruction at `site`. Returns the origins of a branch that has just kept a store from running.
    pub fn reach(&mut self, site: u64) -> Option<Origins> {
        let own = self.0.last_mut().filter(|it| it.code.range.contains(&site))?;
        let block = own.code.block_at(site);
        if block == own.block && own.undecided.is_none() {
            return None;
        }
        own.block = block;
        let (before, mut has_forked, mut skipping) = (own.open.len(), false, None);
        if let Some(taken) = own.undecided.take() {
            skipping = own.code.has_untaken_store(taken.fork, block).then(|| taken.origins.clone());
            // The last test of a loop stands for the earlier ones, which would make the edges quadratic.
            own.open.retain(|it| it.fork != taken.fork);
            own.open.push(taken);
            has_forked = true;
        }
        own.open.retain(|it| !own.code.is_past_join(it.fork, block));
        if has_forked || own.open.len() != before {
            let origins = own.open.iter().fold(Origins::default(), |all, it| all.and(&it.origins));
            (own.chosen, own.all) = (origins.by_way_of(Way::Chosen), origins.and(&own.inherited));
        }
        skipping
    }
}
