//! Sleeps that only another thread or a timeout ends: on a futex, a condition variable or a semaphore.
//!
//! Each returns at once, as a spurious wake-up may. The program then goes round its loop, and the other thread can act
//! at any round. A loop may count its rounds or its waiters, so that its state never recurs; the sleeps are counted here.

use super::Recorder;
use crate::End;
use crate::cpu::Cpu;

/// After this many sleeps in which the other thread has done nothing, a timeout has run out.
const BEFORE_TIMEOUT: u32 = 8;
/// After this many, the thread waits for ever. A loop may well end after some number of timeouts.
pub(super) const BEFORE_GIVING_UP: u32 = 64;
const TIMEOUTS_BEFORE_GIVING_UP: u32 = 1024;

#[derive(Default)]
pub struct Sleeps {
    count: u32,
    /// How many changes the other thread had made at the last one.
    changes: usize,
}

impl<C: Cpu> Recorder<'_, C> {
    /// Says whether the sleep runs out of time.
    pub(super) fn sleep(&mut self, has_timeout: bool) -> Result<bool, End> {
        if self.acting.is_some() {
            return if has_timeout { Ok(true) } else { Err(End::Spins) };
        }
        let changes = self.run.applied.iter().filter(|is_applied| **is_applied).count();
        let count = if changes == self.sleeps.changes { self.sleeps.count + 1 } else { 1 };
        self.sleeps = Sleeps { count, changes };
        if count > if has_timeout { TIMEOUTS_BEFORE_GIVING_UP } else { BEFORE_GIVING_UP } {
            return Err(End::Spins);
        }
        Ok(has_timeout && count > BEFORE_TIMEOUT)
    }
}
