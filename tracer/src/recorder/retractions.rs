//! Finds the stores of an address that publish nothing after all.
//!
//! If a plain store overwrites a plain pointer before this thread has acquired again, any thread that read the pointer would
//! race with that store. So no thread can reach the block by it, and the compiler may overwrite it before the release.
//! The reference learns that only afterwards, and runs again without that publication.

use super::Recorder;
use crate::End;
use crate::cpu::Cpu;
use cmmfuzz_model::{Action, Address, Op, Volatility};
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// A holder, and how many addresses of private memory have been stored there up to and including this one.
pub type Offer = (Address, u32);

#[derive(Default)]
pub struct Retractions {
    offers: HashMap<Address, u32>,
    /// The plain pointers that have published a block since the last acquire, by holder.
    unacknowledged: BTreeMap<Address, u64>,
    /// Those of earlier attempts at this run, and of this one.
    known: BTreeSet<Offer>,
    pub found: Vec<Offer>,
    /// A release may have gone by that would have published a block.
    pub has_refused: bool,
}

impl Retractions {
    pub fn new(known: &BTreeSet<Offer>) -> Self {
        Self { known: known.clone(), ..Self::default() }
    }

    /// Counts the store of an address, and says whether it may publish.
    pub fn offer(&mut self, holder: Address) -> bool {
        let count = self.offers.entry(holder).or_default();
        *count += 1;
        let is_retracted = self.known.contains(&(holder, *count));
        self.has_refused |= is_retracted;
        !is_retracted
    }

    pub fn note_publication(&mut self, holder: Address, pointer: u64) {
        self.unacknowledged.insert(holder, pointer);
    }

    /// Called once an action of this thread has published what it does.
    #[inline]
    pub fn note_order(&mut self, action: &Action) {
        if self.unacknowledged.is_empty() {
            return;
        }
        if action.acquires() || action.op == Op::Call {
            self.unacknowledged.clear();
        } else if action.writes() && !is_plain(action) {
            self.unacknowledged.retain(|holder, _| !(action.address..action.address + action.size).contains(holder));
        }
    }
}

fn is_plain(action: &Action) -> bool {
    !action.is_sync() && action.volatility == Volatility::None
}

impl<C: Cpu> Recorder<'_, C> {
    /// Called for each write of this thread, before the addresses in it are counted.
    #[inline]
    pub(super) fn note_retractions(&mut self, write: &Action) -> Result<(), End> {
        if self.retractions.unacknowledged.is_empty() || !is_plain(write) {
            return Ok(());
        }
        let overwritten = self.retractions.unacknowledged.range(write.address..write.address + write.size);
        for (holder, pointer) in Vec::from_iter(overwritten.map(|(&holder, &pointer)| (holder, pointer))) {
            if self.address_in(holder)? != Some(pointer) {
                let Retractions { offers, unacknowledged, known, found, .. } = &mut self.retractions;
                unacknowledged.remove(&holder);
                found.extend(offers.get(&holder).map(|&count| (holder, count)).filter(|it| !known.contains(it)));
            }
        }
        Ok(())
    }
}
