//! What a run did besides its trace: the instructions that it reached, how its comparisons came out, and the
//! accesses that the trace leaves out.

use super::Recorder;
use crate::cpu::{Cpu, Nature};
use crate::{Comparison, End};

impl<C: Cpu> Recorder<'_, C> {
    /// Called once the loads of the next instruction are recorded, and before it runs.
    pub(super) fn note_comparisons(&mut self, number: u32, nature: Nature) -> Result<(), End> {
        // A locked instruction's one action is recorded only after it has run.
        let is_pending = nature == Nature::Locked && !self.unsettled.is_empty();
        let (site, actions_before) = (self.site, self.run.trace.actions().len() as u32 + u32::from(is_pending));
        let pending = &mut self.session.reached.pending;
        self.session.cpu.comparisons(|relation, size, left, right| {
            let outcomes = relation.outcome(size, left, right);
            pending.push(Comparison { site, relation, size, left, right, actions_before, outcomes });
        })?;
        self.session.reached.note_pending(number);
        Ok(())
    }

    /// Counts an access that starts in no object.
    pub(super) fn count_untraced(&mut self, pointer: u64) {
        if self.acting.is_some() {
            return;
        }
        let (arena, executable) = (&self.session.arena, &self.build.executable);
        let address = pointer.wrapping_sub(self.session.base);
        if arena.stack.contains(&pointer) {
            self.untraced.stack += 1;
        } else if self.session.thread_storage.contains(&pointer) || self.session.errno == Some(pointer) {
            self.untraced.thread_local += 1;
        } else if arena.whole.contains(&pointer) {
            self.untraced.heap += 1;
        } else if !executable.span.contains(&address) {
            self.untraced.library += 1;
        } else if !self.build.is_constant(address) {
            self.untraced.unnamed += 1;
        }
    }
}
