//! Mutexes, read-write locks, spin locks, semaphores, barriers and waits on condition variables.

use super::Recorder;
use crate::End;
use crate::cpu::{Cpu, Memory};
use crate::routines::locks::{Failure, LockRoutine, Mode};
use cmmfuzz_model::{Action, NOWHERE, Op, Order};
use nix::libc::{PTHREAD_BARRIER_SERIAL_THREAD, pthread_mutex_t, sem_t};

/// Where the GNU C library keeps a mutex's type, on every 64-bit processor, and the type of a recursive one.
const TYPE_OFFSET: u64 = 16;
const TYPE_MASK: u8 = 3;
const RECURSIVE: u8 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
struct Hold {
    lock: u64,
    mode: Mode,
    by_other_thread: bool,
    /// Its thread held the lock already.
    is_inner: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Attempt {
    #[default]
    None,
    Refusable,
    Refused,
}

#[derive(Clone, Default)]
pub struct Locks {
    held: Vec<Hold>,
    /// The operation that the other thread is acting just before.
    attempt: Attempt,
}

impl Locks {
    /// Makes the coming operation fail, and says whether it is one that can.
    pub fn refuse(&mut self) -> bool {
        if self.attempt == Attempt::Refusable {
            self.attempt = Attempt::Refused;
            return true;
        }
        false
    }

    /// Nobody holds it any more. Its memory may become another lock.
    pub fn forget(&mut self, lock: u64) {
        self.held.retain(|hold| hold.lock != lock);
    }

    pub fn differs_from(&self, other: &Self) -> bool {
        self.held != other.held
    }
}

impl<C: Cpu> Recorder<'_, C> {
    pub(super) fn lock_routine(&mut self, routine: LockRoutine, arguments: [u64; 6]) -> Result<u64, End> {
        let [first, second, third, ..] = arguments;
        let (has_succeeded, failure) = match routine {
            LockRoutine::Lock(Mode::Semaphore, failure) => (self.count_down(first, failure.is_some())?, failure),
            LockRoutine::Lock(mode, failure) => (self.lock(first, mode, failure.is_some())?, failure),
            LockRoutine::Wait(failure) => (self.wait(second, failure.is_some())?, failure),
            LockRoutine::WaitOnGuard => {
                let mutex = self.session.cpu.memory().read_word(second)?;
                (self.wait(mutex, false)?, None)
            }
            LockRoutine::Unlock => return self.unlock(first).map(|()| 0),
            LockRoutine::Post => {
                self.add_to_count(first, 1)?;
                return self.unlock(first).map(|()| 0);
            }
            LockRoutine::GetValue => {
                let count = self.add_to_count(first, 0)?;
                return self.store(second, &count.to_le_bytes()).map(|()| 0);
            }
            LockRoutine::Arrive => {
                self.lock_operation(Op::Unlock, first, false)?;
                let is_another_last = self.lock_operation(Op::Lock, first, true)?;
                return Ok(if is_another_last { 0 } else { PTHREAD_BARRIER_SERIAL_THREAD as u64 });
            }
            LockRoutine::Destroy => {
                self.locks.forget(first);
                return Ok(0);
            }
            LockRoutine::Init(size) => return self.clear(first, size).map(|()| 0),
            LockRoutine::InitSemaphore => {
                self.clear(first, size_of::<sem_t>())?;
                return self.add_to_count(first, third as i32).map(|_| 0);
            }
            LockRoutine::InitAttributes => return self.session.write(first, &[0; 4]).map(|()| 0),
            LockRoutine::SetType => return self.set_type(first, second as u8),
            LockRoutine::InitFromFlags => {
                self.clear(first, size_of::<pthread_mutex_t>())?;
                return self.set_type(first.wrapping_add(TYPE_OFFSET), second as u8 & RECURSIVE);
            }
            LockRoutine::InitFromAttributes => {
                let kind = if second == 0 { 0 } else { self.type_at(second)? };
                self.clear(first, size_of::<pthread_mutex_t>())?;
                return self.set_type(first.wrapping_add(TYPE_OFFSET), kind);
            }
        };
        let (false, Some(Failure { code, deadline })) = (has_succeeded, failure) else { return Ok(0) };
        if let Some(position) = deadline {
            self.pass_time_until(arguments[position])?;
        }
        if matches!(routine, LockRoutine::Lock(Mode::Semaphore, _)) {
            self.session.set_errno(code)?;
            return Ok(u32::MAX.into());
        }
        Ok(code as u64)
    }

    fn type_at(&mut self, pointer: u64) -> Result<u8, End> {
        let mut byte = [0];
        self.session.cpu.memory().read(pointer, &mut byte)?;
        Ok(byte[0] & TYPE_MASK)
    }

    fn set_type(&mut self, pointer: u64, kind: u8) -> Result<u64, End> {
        self.session.write(pointer, &[kind & TYPE_MASK]).map(|()| 0)
    }

    /// Makes a new lock, whatever its memory held before.
    fn clear(&mut self, lock: u64, size: usize) -> Result<(), End> {
        self.locks.forget(lock);
        self.session.write(lock, &vec![0; size])
    }

    /// A semaphore starts with the count that this thread knows of. Returns what that was.
    fn add_to_count(&mut self, semaphore: u64, change: i32) -> Result<u32, End> {
        let count = self.session.cpu.memory().read_word(semaphore)? as u32;
        self.session.write(semaphore, &count.saturating_add_signed(change).to_le_bytes())?;
        Ok(count)
    }

    /// Says whether it succeeded. With a count of zero it takes the other thread to have posted, but not without end.
    fn count_down(&mut self, semaphore: u64, is_fallible: bool) -> Result<bool, End> {
        if is_fallible && self.add_to_count(semaphore, 0)? == 0 && self.sleep(true)? {
            return self.lock_operation(Op::FailedLock, semaphore, false).map(|_| false);
        }
        let has_succeeded = self.lock(semaphore, Mode::Semaphore, is_fallible)?;
        self.add_to_count(semaphore, -i32::from(has_succeeded))?;
        Ok(has_succeeded)
    }

    /// Keeps the other thread out, and leaves no action. Whoever comes while it is held has to wait.
    pub(super) fn hold(&mut self, lock: u64) -> Result<(), End> {
        if self.locks.held.iter().any(|hold| hold.lock == lock) {
            return Err(End::Spins);
        }
        let by_other_thread = self.acting.is_some();
        self.locks.held.push(Hold { lock, mode: Mode::Exclusive, by_other_thread, is_inner: false });
        Ok(())
    }

    /// Says whether it got the lock.
    fn lock(&mut self, lock: u64, mode: Mode, is_fallible: bool) -> Result<bool, End> {
        let by_other_thread = self.acting.is_some();
        let holder = self.locks.held.iter().rfind(|hold| hold.lock == lock).copied();
        let mut hold = Hold { lock, mode, by_other_thread, is_inner: false };
        let mut is_taken = false;
        if let Some(holder) = holder {
            let (is_own, is_read) =
                (holder.by_other_thread == by_other_thread, (holder.mode, mode) == (Mode::Read, Mode::Read));
            let is_recursive = mode == Mode::Mutex && self.type_at(lock.wrapping_add(TYPE_OFFSET))? == RECURSIVE;
            hold.is_inner = is_own && (is_read || is_recursive);
            let is_counted_down_again = is_own && mode == Mode::Semaphore;
            is_taken = !is_read && !is_counted_down_again;
        }
        if hold.is_inner {
            // No other thread can get the lock between an inner operation and the outer one, so neither an inner lock
            // nor its unlock synchronises with anybody. They are mere calls.
            self.locks.held.push(hold);
            return self.push_bare(Op::Call, Order::Plain).map(|()| true);
        }
        if is_taken && by_other_thread && !is_fallible {
            return Err(End::Spins);
        }
        let is_refused = self.before_lock_operation(lock, is_fallible)?;
        let fails = is_refused || (is_taken && is_fallible);
        if !fails {
            self.locks.held.push(hold);
        }
        self.record_lock_operation(if fails { Op::FailedLock } else { Op::Lock }, lock, is_fallible)?;
        if fails {
            self.look_for_spin()?;
        }
        Ok(!fails)
    }

    pub(super) fn unlock(&mut self, lock: u64) -> Result<(), End> {
        let position = self.locks.held.iter().rposition(|hold| hold.lock == lock);
        if let Some(position) = position.filter(|&position| self.locks.held[position].is_inner) {
            self.locks.held.remove(position);
            return self.push_bare(Op::Call, Order::Plain);
        }
        self.before_lock_operation(lock, false)?;
        if let Some(position) = position {
            self.locks.held.remove(position);
        }
        self.record_lock_operation(Op::Unlock, lock, false)
    }

    /// Says whether it was woken in time. It has the mutex again either way.
    fn wait(&mut self, mutex: u64, is_fallible: bool) -> Result<bool, End> {
        self.unlock(mutex)?;
        let by_other_thread = self.acting.is_some();
        if self.locks.held.iter().any(|hold| hold.lock == mutex) {
            return self.lock(mutex, Mode::Mutex, false);
        }
        let is_refused = self.before_lock_operation(mutex, is_fallible)?;
        self.locks.held.push(Hold { lock: mutex, mode: Mode::Mutex, by_other_thread, is_inner: false });
        self.record_lock_operation(Op::Lock, mutex, is_fallible)?;
        Ok(!self.sleep(is_fallible)? && !is_refused)
    }

    /// An operation that nobody holds anything by. Says whether the other thread refused it.
    pub(super) fn lock_operation(&mut self, op: Op, lock: u64, is_fallible: bool) -> Result<bool, End> {
        let is_refused = self.before_lock_operation(lock, is_fallible)?;
        self.record_lock_operation(op, lock, is_fallible).map(|()| is_refused)
    }

    fn lock_address(&self, lock: u64) -> u32 {
        self.first_part(lock, lock.saturating_add(1)).map_or(NOWHERE, |part| part.address)
    }

    /// Lets the other thread act, and says whether it refused the operation.
    fn before_lock_operation(&mut self, lock: u64, is_fallible: bool) -> Result<bool, End> {
        self.locks.attempt = if is_fallible { Attempt::Refusable } else { Attempt::None };
        self.before_sync(self.lock_address(lock))?;
        Ok(std::mem::take(&mut self.locks.attempt) == Attempt::Refused)
    }

    fn record_lock_operation(&mut self, op: Op, lock: u64, is_fallible: bool) -> Result<(), End> {
        let action = Action::new(op, Order::Plain, self.lock_address(lock), 0);
        self.push(if is_fallible { action.fallible() } else { action }, &[])?;
        self.after_sync(&action)
    }
}
