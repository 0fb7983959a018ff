//! The program's clocks. They show the same in every build and every run, and a timeout moves them past its deadline.

use super::Recorder;
use crate::End;
use crate::cpu::Cpu;

const SECOND: u64 = 1_000_000_000;
pub const START: u64 = 1_000_000_000 * SECOND;
/// How much time each look at a clock takes, so that a loop that waits for one ends.
const TICK: u64 = SECOND / 1000;

#[derive(Clone, Copy)]
pub enum ClockRoutine {
    /// Returns them.
    Nanoseconds,
    /// `time`.
    Seconds,
    /// Fills the argument at this position with the seconds and the rest in these units, and returns `result`.
    Fill { argument: usize, unit: u64, result: u64 },
}

impl ClockRoutine {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "_ZNSt6chrono3_V212steady_clock3nowEv" | "_ZNSt6chrono3_V212system_clock3nowEv" => Self::Nanoseconds,
            "time" => Self::Seconds,
            "clock_gettime" => Self::Fill { argument: 1, unit: 1, result: 0 },
            "timespec_get" => Self::Fill { argument: 0, unit: 1, result: 1 },
            "gettimeofday" => Self::Fill { argument: 0, unit: 1000, result: 0 },
            _ => return None,
        })
    }
}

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
        let (seconds, rest) = (self.session.cpu.read_word(pointer)?, self.session.cpu.read_word(pointer + 8)?);
        self.time = self.time.max(seconds.saturating_mul(SECOND).saturating_add(rest).min(i64::MAX as u64));
        Ok(())
    }
}
