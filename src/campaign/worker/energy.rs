//! Which kept program is mutated next.

use crate::campaign::tuning::LEAST_ENERGY;
use libafl::Error;
use libafl::corpus::{Corpus, CorpusId};
use libafl::schedulers::Scheduler;
use libafl::state::{HasCorpus, HasRand};
use libafl_bolts::rands::Rand;
use std::collections::BTreeMap;

/// Draws programs in proportion to their energy. It is ordered, so that one seed and one job give one campaign.
#[derive(Default)]
pub struct EnergyScheduler(BTreeMap<CorpusId, f64>);

impl EnergyScheduler {
    pub fn drain(&mut self, id: CorpusId, decay: f64) {
        self.0.entry(id).and_modify(|energy| *energy = (*energy * decay).max(LEAST_ENERGY));
    }

    /// Forgets the program with the least energy, and of those the oldest.
    pub fn remove_weakest(&mut self) -> Option<CorpusId> {
        let (&id, _) = self.0.iter().min_by(|a, b| a.1.total_cmp(b.1))?;
        self.0.remove(&id).map(|_| id)
    }

    fn at(&self, fraction: f64) -> Option<CorpusId> {
        let mut left = fraction * self.0.values().sum::<f64>();
        let passed = self.0.iter().find(|&(_, energy)| {
            left -= energy;
            left < 0.0
        });
        passed.or(self.0.last_key_value()).map(|(&id, _)| id)
    }
}

impl<I, S: HasCorpus<I> + HasRand> Scheduler<I, S> for EnergyScheduler {
    fn on_add(&mut self, _: &mut S, id: CorpusId) -> Result<(), Error> {
        self.0.insert(id, 1.0);
        Ok(())
    }

    fn next(&mut self, state: &mut S) -> Result<CorpusId, Error> {
        self.at(state.rand_mut().next_float()).ok_or_else(|| Error::empty("the corpus is empty"))
    }

    fn set_current_scheduled(&mut self, state: &mut S, id: Option<CorpusId>) -> Result<(), Error> {
        *state.corpus_mut().current_mut() = id;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drained_program_is_drawn_less_and_goes_first() {
        let mut scheduler = EnergyScheduler((0..3).map(|id| (CorpusId(id), 1.0)).collect());
        scheduler.drain(CorpusId(1), 0.2);
        let draws = |id| (0..220).filter(|&n| scheduler.at((f64::from(n) + 0.5) / 220.0) == Some(CorpusId(id))).count();
        assert_eq!([draws(0), draws(1), draws(2)], [100, 20, 100]);
        assert_eq!([scheduler.remove_weakest(), scheduler.remove_weakest()], [Some(CorpusId(1)), Some(CorpusId(0))]);
    }
}
