//! The program's clocks. They show the same in every build and every run, and a timeout moves them past its deadline.

use super::Recorder;
use crate::End;
use crate::cpu::Cpu;
use crate::routines::clock::ClockRoutine;
use nix::libc::TIMER_ABSTIME;

const SECOND: u64 = 1_000_000_000;
pub const START: u64 = 1_000_000_000 * SECOND;
/// How much time each look at a clock takes, so that a loop that waits for one ends.
const TICK: u64 = SECOND / 1000;

impl<C: Cpu> Recorder<'_, C> {
    pub(super) fn clock(&mut self, routine: ClockRoutine, arguments: [u64; 6]) -> Result<u64, End> {
        if !matches!(routine, ClockRoutine::Sleep(_) | ClockRoutine::SleepFor | ClockRoutine::SleepByClock) {
            self.advance_clock(TICK);
            self.spin.reset();
        }
        let (seconds, rest) = (self.time / SECOND, self.time % SECOND);
        match routine {
            ClockRoutine::Nanoseconds => Ok(self.time),
            ClockRoutine::ProcessorTime => Ok((self.time - START) / 1000),
            ClockRoutine::Sleep(unit) => {
                self.advance_clock(u64::from(arguments[0] as u32) * unit);
                Ok(0)
            }
            ClockRoutine::SleepFor => self.pass_time(arguments[0]).map(|()| 0),
            ClockRoutine::SleepByClock if arguments[1] as i32 & TIMER_ABSTIME == 0 => {
                self.pass_time(arguments[2]).map(|()| 0)
            }
            ClockRoutine::SleepByClock => self.pass_time_until(arguments[2]).map(|()| 0),
            ClockRoutine::Seconds if arguments[0] == 0 => Ok(seconds),
            ClockRoutine::Seconds => self.store(arguments[0], &seconds.to_le_bytes()).map(|()| seconds),
            ClockRoutine::Fill { argument, result, .. } if arguments[argument] == 0 => Ok(result),
            ClockRoutine::Fill { argument, unit, result } => {
                self.store(arguments[argument], [seconds, rest / unit].map(u64::to_le_bytes).as_flattened())?;
                Ok(result)
            }
        }
    }

    fn advance_clock(&mut self, nanoseconds: u64) {
        self.time = self.time.saturating_add(nanoseconds).min(i64::MAX as u64);
    }

    /// The `timespec` at `pointer`, in nanoseconds.
    fn load_time(&mut self, pointer: u64) -> Result<u64, End> {
        let (mut seconds, mut rest) = ([0; 8], [0; 8]);
        self.load(pointer, &mut seconds)?;
        self.load(pointer.wrapping_add(8), &mut rest)?;
        Ok(u64::from_le_bytes(seconds).saturating_mul(SECOND).saturating_add(u64::from_le_bytes(rest)))
    }

    /// Moves the clocks on by the `timespec` at `pointer`.
    pub(super) fn pass_time(&mut self, pointer: u64) -> Result<(), End> {
        self.load_time(pointer).map(|duration| self.advance_clock(duration))
    }

    /// Moves the clocks on to the `timespec` at `pointer`.
    pub(super) fn pass_time_until(&mut self, pointer: u64) -> Result<(), End> {
        self.load_time(pointer).map(|deadline| self.advance_clock(deadline.saturating_sub(self.time)))
    }
}
