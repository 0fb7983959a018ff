//! Notices a thread that waits for a write that will never come, long before its budget runs out.

use super::Recorder;
use crate::End;
use crate::cpu::Cpu;

/// More reads than any environment ties a change to, so that no wait is cut short that would have ended.
const PATIENCE: u32 = 128;
const STACK_COMPARED: u64 = 16 << 10;

type State<C> = (<C as Cpu>::Context, Vec<u8>);

/// Brent's cycle detection on the thread's state: while nothing shared changes, a state that recurs does so for ever.
pub struct SpinDetector<C: Cpu> {
    reads_since_change: u32,
    /// The instruction count at the last read. A gather makes many reads in one state.
    last_read: u64,
    /// The registers that are compared first, and then all of them and the stack.
    saved: Option<(C::Registers, State<C>)>,
}

impl<C: Cpu> SpinDetector<C> {
    pub fn new() -> Self {
        Self { reads_since_change: 0, last_read: 0, saved: None }
    }

    #[inline]
    pub fn reset(&mut self) {
        self.reads_since_change = 0;
    }
}

impl<C: Cpu> Recorder<'_, C> {
    /// Called at each shared read.
    #[inline]
    pub(super) fn look_for_spin(&mut self) -> Result<(), End> {
        if std::mem::replace(&mut self.spin.last_read, self.run.instructions) == self.run.instructions {
            return Ok(());
        }
        self.spin.reads_since_change += 1;
        if self.spin.reads_since_change < PATIENCE { Ok(()) } else { self.compare_state() }
    }

    /// Whether an address on the stack is near enough to its top to count as the thread's state. Half is left for the
    /// calls that lie between a write and the comparison.
    #[inline]
    pub(super) fn is_compared_for_spin(&self, address: u64) -> bool {
        address < self.session.cpu.stack_pointer() + STACK_COMPARED / 2
    }

    fn compare_state(&mut self) -> Result<(), End> {
        let (registers, is_time_to_save) =
            (self.session.cpu.registers(), self.spin.reads_since_change.is_power_of_two());
        if is_time_to_save || self.spin.saved.as_ref().is_some_and(|(saved, _)| *saved == registers) {
            let from = self.session.cpu.stack_pointer() - C::RED_ZONE;
            let state = (self.session.cpu.save()?, self.session.copy_of(from..from + STACK_COMPARED)?);
            if is_time_to_save {
                self.spin.saved = Some((registers, state));
            } else if self.spin.saved.as_ref().is_some_and(|(_, saved)| *saved == state) {
                return Err(End::Spins);
            }
        }
        Ok(())
    }
}
