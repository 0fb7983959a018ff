//! The sites and comparisons that one run has reached, each listed once.

use crate::Comparison;

/// The last runs in which an instruction was listed, and where its comparisons start in that run's list.
#[derive(Clone, Copy, Default)]
struct Listed {
    as_site: u32,
    as_comparison: u32,
    first_comparison: u32,
}

#[derive(Default)]
pub struct Reached {
    run: u32,
    /// By the instruction's number.
    listed: Vec<Listed>,
    sites: Vec<u32>,
    comparisons: Vec<Comparison>,
    /// Those of the instruction that is about to run.
    pub pending: Vec<Comparison>,
}

impl Reached {
    pub fn begin_run(&mut self) {
        self.run += 1;
        self.sites.clear();
        self.comparisons.clear();
        self.pending.clear();
    }

    pub fn lists(&self) -> (Vec<u32>, Vec<Comparison>) {
        (self.sites.clone(), self.comparisons.clone())
    }

    #[inline]
    fn listed(&mut self, number: u32) -> &mut Listed {
        if self.listed.len() <= number as usize {
            self.listed.resize(number as usize + 1, Listed::default());
        }
        &mut self.listed[number as usize]
    }

    #[inline]
    pub fn note_site(&mut self, number: u32, site: u32) {
        let run = self.run;
        if std::mem::replace(&mut self.listed(number).as_site, run) != run {
            self.sites.push(site);
        }
    }

    /// An instruction gives the same relations, in the same order, every time.
    #[inline]
    pub fn note_pending(&mut self, number: u32) {
        let (run, next) = (self.run, self.comparisons.len() as u32);
        let listed = self.listed(number);
        if std::mem::replace(&mut listed.as_comparison, run) != run {
            listed.first_comparison = next;
            return self.comparisons.append(&mut self.pending);
        }
        let first = listed.first_comparison as usize;
        for (known, again) in self.comparisons[first..].iter_mut().zip(self.pending.drain(..)) {
            known.outcomes |= again.outcomes;
        }
    }
}
