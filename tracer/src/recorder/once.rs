//! `pthread_once`, and the guards of C++ local statics.

use super::Recorder;
use crate::End;
use crate::cpu::{Cpu, Memory};
use crate::routines::atomics::{AtomicRoutine, Operation};
use crate::routines::threads::OnceRoutine;
use cmmfuzz_model::Op;

/// The bit that the GNU C library sets in a `pthread_once_t`.
const DONE: u8 = 2;
/// Memory orders, as C numbers them.
const ACQUIRE: u64 = 2;
const RELEASE: u64 = 3;

impl<C: Cpu> Recorder<'_, C> {
    /// `None` if the program goes on in the initialiser.
    ///
    /// A guard is an atomic object rather than a lock. A compiler that initialises the static before the program starts
    /// may delete it, and the rules for statics allow for that.
    pub(super) fn once(
        &mut self,
        routine: OnceRoutine,
        [control, initialiser, ..]: [u64; 6],
    ) -> Result<Option<u64>, End> {
        let on_guard =
            |operation| AtomicRoutine { operation, size: Some(1), is_instrumentation: false, is_weak: false };
        match routine {
            OnceRoutine::Call => {
                if !self.is_first_to_call(control)? {
                    return Ok(Some(0));
                }
                self.hold(control)?;
                return self.call_then(initialiser, control, "__tsan_finish_once").map(|()| None);
            }
            OnceRoutine::Finish => {
                self.session.write(control, &[DONE])?;
                self.unlock(control)?;
            }
            OnceRoutine::GuardAcquire => {
                if self.atomic(on_guard(Operation::Load), [control, ACQUIRE, 0, 0, 0, 0], None)? == 0 {
                    return self.hold(control).map(|()| Some(1));
                }
            }
            OnceRoutine::GuardRelease => {
                self.locks.forget(control);
                self.atomic(on_guard(Operation::Store), [control, 1, RELEASE, 0, 0, 0], None)?;
            }
            OnceRoutine::GuardAbort => self.locks.forget(control),
        }
        Ok(Some(0))
    }

    /// Acquires. A refusal stands for another thread that has run the initialiser.
    fn is_first_to_call(&mut self, control: u64) -> Result<bool, End> {
        let is_refused = self.lock_operation(Op::Lock, control, true)?;
        let mut state = [0];
        self.session.cpu.memory().read(control, &mut state)?;
        if is_refused {
            self.session.write(control, &[DONE])?;
        }
        Ok(!is_refused && state[0] & DONE == 0)
    }
}
