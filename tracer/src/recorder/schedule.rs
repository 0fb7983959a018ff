//! Which changes of the environment are tied to which action, and how far the run has come.

use crate::Request;
use crate::recording::is_counted;
use cmmfuzz_model::{Action, Address, Moment};

/// An address, the number of an action on it, and whether the change comes after that action.
type Tie = (Address, u32, bool);

#[derive(Default)]
pub struct Schedule {
    untied: Vec<(Moment, u32)>,
    /// Sorted.
    tied: Vec<(Tie, u32)>,
    /// How many actions there have been on each address that a change is tied to. Sorted.
    counts: Vec<(Address, u32)>,
    /// Landings count every action. The moments of a reference run count only those that synchronise.
    counts_every_action: bool,
    /// The changes whose action has been recorded, and which wait for its instruction to complete.
    due: Vec<u32>,
}

impl Schedule {
    pub fn new(request: &Request, racy: &[u32]) -> Self {
        let mut schedule = Self::default();
        for (index, change) in (0..).zip(&request.job.environment.changes).filter(|(index, _)| !racy.contains(index)) {
            match request.landings.as_ref().map_or(change.moment, |landings| landings[index as usize]) {
                Moment::Before { object, nth } => schedule.tied.push(((object, nth, false), index)),
                Moment::After { object, nth } => schedule.tied.push(((object, nth, true), index)),
                moment @ (Moment::Entry | Moment::Return) => schedule.untied.push((moment, index)),
            }
        }
        // A change at a compiler barrier may land at the return, but comes before those that are meant for it.
        let changes = &request.job.environment.changes;
        schedule.untied.sort_by_key(|&(_, index)| changes[index as usize].moment == Moment::Return);
        schedule.tied.sort_unstable();
        schedule.counts = schedule.tied.iter().map(|((object, ..), _)| (*object, 0)).collect();
        schedule.counts.dedup();
        schedule.counts_every_action = request.landings.is_some() && !schedule.is_idle();
        schedule
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.tied.is_empty()
    }

    pub fn untied(&self, moment: Moment) -> Vec<u32> {
        self.untied.iter().filter(|(at, _)| *at == moment).map(|(_, change)| *change).collect()
    }

    fn tied_to(tied: &[(Tie, u32)], tie: Tie) -> impl Iterator<Item = u32> {
        let from = tied.partition_point(|(other, _)| *other < tie);
        tied[from..].iter().take_while(move |(other, _)| *other == tie).map(|(_, change)| *change)
    }

    fn counter(&self, address: Address) -> Option<usize> {
        self.counts.binary_search_by_key(&address, |(object, _)| *object).ok()
    }

    /// The changes that come before any of the next actions, which have these addresses.
    pub fn before(&self, addresses: &[Address]) -> Vec<u32> {
        let mut changes = Vec::new();
        for (at, &address) in addresses.iter().enumerate() {
            let Some(counter) = self.counter(address) else { continue };
            let earlier = addresses[..at].iter().filter(|other| **other == address).count() as u32;
            changes.extend(Self::tied_to(&self.tied, (address, self.counts[counter].1 + earlier, false)));
        }
        changes.sort_unstable();
        changes
    }

    /// Called for each action of this thread.
    #[inline]
    pub fn count(&mut self, action: &Action) {
        if self.counts_every_action && is_counted(action) {
            self.advance(action.address);
        }
    }

    pub fn advance(&mut self, address: Address) {
        let Some(counter) = self.counter(address) else { return };
        self.due.extend(Self::tied_to(&self.tied, (address, self.counts[counter].1, true)));
        self.counts[counter].1 += 1;
    }

    #[inline]
    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    pub fn take_due(&mut self) -> Vec<u32> {
        self.due.sort_unstable();
        std::mem::take(&mut self.due)
    }
}
