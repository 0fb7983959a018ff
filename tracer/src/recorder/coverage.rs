//! What a run did besides its trace: the instructions that it reached, how its comparisons came out, and the
//! accesses that the trace leaves out.

use super::Recorder;
use crate::cpu::Cpu;
use crate::x86::Nature;
use crate::{Comparison, End};

/// The last runs in which an instruction was listed, and where its comparisons start in that run's list.
#[derive(Clone, Copy, Default)]
struct Listed {
    as_site: u32,
    as_comparison: u32,
    first_comparison: u32,
}

#[derive(Default)]
pub struct Coverage {
    run: u32,
    /// By the instruction's number.
    listed: Vec<Listed>,
    sites: Vec<u32>,
    comparisons: Vec<Comparison>,
}

impl Coverage {
    pub fn begin_run(&mut self) {
        self.run += 1;
        self.sites.clear();
        self.comparisons.clear();
    }

    pub fn take(&mut self) -> (Vec<u32>, Vec<Comparison>) {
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
    fn note_comparisons(&mut self, number: u32, comparisons: &[Comparison]) {
        let (run, next) = (self.run, self.comparisons.len() as u32);
        let listed = self.listed(number);
        if std::mem::replace(&mut listed.as_comparison, run) != run {
            listed.first_comparison = next;
            return self.comparisons.extend_from_slice(comparisons);
        }
        let first = listed.first_comparison as usize;
        for (known, again) in self.comparisons[first..].iter_mut().zip(comparisons) {
            known.outcomes |= again.outcomes;
        }
    }
}

impl<C: Cpu> Recorder<'_, C> {
    /// Called once the loads of the instruction at `address` are recorded, and before it runs.
    pub(super) fn note_comparisons(&mut self, address: u64, number: u32, nature: Nature) -> Result<(), End> {
        // A locked instruction's one action is recorded only after it has run.
        let is_pending = nature == Nature::Locked && !self.unsettled.is_empty();
        let (site, actions_before) = (self.site, self.run.trace.actions().len() as u32 + u32::from(is_pending));
        let decoded = self.session.code.at(address)?;
        let Some(comparator) = decoded.comparator else { return Ok(()) };
        let comparisons = &mut self.session.compared;
        comparisons.clear();
        comparator.evaluate(&decoded.instruction, &mut self.session.cpu, |relation, size, left, right| {
            let outcomes = relation.outcome(size, left, right);
            comparisons.push(Comparison { site, relation, size, left, right, actions_before, outcomes });
        })?;
        self.session.coverage.note_comparisons(number, comparisons);
        Ok(())
    }

    /// Counts an access that starts in no object.
    pub(super) fn count_untraced(&mut self, pointer: u64) {
        if self.acting.is_some() {
            return;
        }
        let (arena, executable) = (&self.session.arena, &self.build.executable);
        let address = pointer.wrapping_sub(self.session.cpu.base());
        if arena.stack.contains(&pointer) {
            self.untraced.stack += 1;
        } else if pointer == arena.errno {
            self.untraced.thread_local += 1;
        } else if arena.whole.contains(&pointer) || !executable.span.contains(&address) {
            self.untraced.heap += 1;
        } else if !self.build.is_constant(address) {
            self.untraced.unnamed += 1;
        }
    }
}
