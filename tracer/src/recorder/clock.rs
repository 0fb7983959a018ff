//! The program's clocks. They show the same in every build and every run, and a timeout moves them past its deadline.

use super::Recorder;
use crate::End;
use crate::cpu::{Cpu, Memory};
use crate::routines::clock::ClockRoutine;

const SECOND: u64 = 1_000_000_000;
pub const START: u64 = 1_000_000_000 * SECOND;
/// How much time each look at a clock takes, so that a loop that waits for one ends.
const TICK: u64 = SECOND / 1000;

impl<C: Cpu> Recorder<'_, C> {
    pub(super) fn read_clock(&mut self, routine: ClockRoutine, arguments: [u64; 6]) -> Result<u64, End> {
        self.time = self.time.saturating_add(TICK);
        self.spin.reset();
        let (seconds, rest) = (self.time / SECOND, self.time % SECOND);
        match routine {
            ClockRoutine::Nanoseconds => Ok(self.time),
            ClockRoutine::Seconds if arguments[0] == 0 => Ok(seconds),
            ClockRoutine::Seconds => self.store(arguments[0], &seconds.to_le_bytes()).map(|()| seconds),
            ClockRoutine::Fill { argument, result, .. } if arguments[argument] == 0 => Ok(result),
            ClockRoutine::Fill { argument, unit, result } => {
                self.store(arguments[argument], [seconds, rest / unit].map(u64::to_le_bytes).as_flattened())?;
                Ok(result)
            }
        }
    }

    /// Moves the clocks on to the `timespec` at `pointer`.
    pub(super) fn pass_time_until(&mut self, pointer: u64) -> Result<(), End> {
        let (seconds, rest) =
            (self.session.cpu.memory().read_word(pointer)?, self.session.cpu.memory().read_word(pointer + 8)?);
        self.time = self.time.max(seconds.saturating_mul(SECOND).saturating_add(rest).min(i64::MAX as u64));
        Ok(())
    }
}
