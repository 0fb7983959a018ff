//! Threads that the program starts, which are not run: creating one is a release, and joining one an acquire.
//!
//! A run follows one thread. Where the environment refuses a creation, that is the new thread from then on, which
//! rightly sees all that its creator did.

use super::Recorder;
use super::waits::BEFORE_GIVING_UP;
use crate::cpu::{Cpu, Memory};
use crate::routines::threads::{THREAD_ARGUMENT, ThreadRoutine};
use crate::{End, ThreadStart};
use cmmfuzz_model::Op;
use nix::libc::{EAGAIN, EINVAL};

/// Thread ids. Those of new threads come after these.
const THIS_THREAD: u64 = 1;
const OTHER_THREAD: u64 = 2;
/// The runtime's table has the number of keys made, and then this many values for each of the two threads.
const KEYS: u64 = 128;
/// How much of a `std::thread`'s state is searched for its function.
const STATE_WORDS: u64 = 8;

#[derive(Default)]
pub struct Threads {
    created: u64,
    /// The id of the new thread that the run follows, if any.
    followed: Option<u64>,
    /// How many creations and joins there have been.
    operations: u32,
    /// The length of the trace after the latest.
    actions_until_latest: usize,
    /// The run ends after this many.
    pub last_operation: Option<u32>,
}

impl<C: Cpu> Recorder<'_, C> {
    /// `None` if the program goes on somewhere other than in the caller.
    pub(super) fn thread_routine(&mut self, routine: ThreadRoutine, arguments: [u64; 6]) -> Result<Option<u64>, End> {
        let [first, second, ..] = arguments;
        Ok(Some(match routine {
            ThreadRoutine::Create(at) => return self.create_thread(first, arguments[at], arguments[at + 1]),
            ThreadRoutine::Join(size) => {
                self.lock_operation(Op::Lock, 0, false)?;
                self.store(second, &[0; 8][..if second == 0 { 0 } else { size }])?;
                return Ok(if self.ends_after_thread_operation()? { None } else { Some(0) });
            }
            ThreadRoutine::Current => self.thread_id(),
            ThreadRoutine::Equal => (first == second).into(),
            ThreadRoutine::CreateKey => {
                let table = self.runtime_address("cmmfuzz_keys")?;
                let key = self.session.cpu.memory().read_word(table)? + 1;
                if key == KEYS {
                    return Ok(Some(EAGAIN as u64));
                }
                self.session.write(table, &key.to_le_bytes())?;
                self.store(first, &(key as u32).to_le_bytes()).map(|()| 0)?
            }
            ThreadRoutine::GetSpecific => match self.specific(first)? {
                Some(slot) => self.session.cpu.memory().read_word(slot)?,
                None => 0,
            },
            ThreadRoutine::SetSpecific => match self.specific(first)? {
                Some(slot) => self.session.write(slot, &second.to_le_bytes()).map(|()| 0)?,
                None => EINVAL as u64,
            },
        }))
    }

    pub(super) fn thread_id(&self) -> u64 {
        if self.acting.is_some() { OTHER_THREAD } else { self.threads.followed.unwrap_or(THIS_THREAD) }
    }

    /// Where the running thread's value for a key lies.
    fn specific(&mut self, key: u64) -> Result<Option<u64>, End> {
        let (key, row) = (u64::from(key as u32), u64::from(self.acting.is_some()));
        let table = self.runtime_address("cmmfuzz_keys")?;
        Ok((key < KEYS).then_some(table + 8 * (1 + row * KEYS + key)))
    }

    fn create_thread(&mut self, handle: u64, start: u64, argument: u64) -> Result<Option<u64>, End> {
        self.threads.created += 1;
        let id = OTHER_THREAD + self.threads.created;
        self.store(handle, &id.to_le_bytes())?;
        self.store(self.runtime_address(THREAD_ARGUMENT)?, &argument.to_le_bytes())?;
        self.note_thread_start(start, argument);
        let is_followed = self.lock_operation(Op::Unlock, 0, true)?;
        if self.ends_after_thread_operation()? {
            return Ok(None);
        }
        if !is_followed {
            return Ok(Some(0));
        }
        self.threads.followed = Some(id);
        self.call_then(start, argument, "__tsan_end_thread").map(|()| None)
    }

    fn note_thread_start(&mut self, start: u64, argument: u64) {
        let (build, base) = (self.build, self.session.base);
        let function_at = |address: u64| {
            (0..build.functions().len()).find(|&at| build.function_address(at) == Some(address.wrapping_sub(base)))
        };
        let mut function = function_at(start);
        if function.is_none() && self.session.arena.heap.contains(&argument) {
            // `std::thread` starts a function of the library's, and passes it an object that holds the user's.
            let memory = self.session.cpu.memory();
            let mut words = (0..STATE_WORDS).filter_map(|word| memory.read_word(argument + 8 * word).ok());
            function = words.find_map(function_at);
        }
        let Some(function) = function else { return };
        if self.acting.is_none() && self.untraced.threads.iter().all(|known| known.function != function) {
            self.untraced.threads.push(ThreadStart { function, argument });
        }
    }

    /// If the run may have come to `end` for want of its threads' work, the number of the last creation or join. A wait
    /// on shared memory is not one of those: an environment can end it.
    pub(super) fn thread_operation_before(&self, end: &End) -> Option<u32> {
        let later = self.run.trace.actions()[self.threads.actions_until_latest..].iter();
        let is_stuck = match end {
            End::Crashed(_) => true,
            End::Spins => later.filter(|action| action.op != Op::Call).count() < BEFORE_GIVING_UP as usize,
            _ => false,
        };
        (is_stuck && self.threads.operations > 0).then_some(self.threads.operations)
    }

    fn ends_after_thread_operation(&mut self) -> Result<bool, End> {
        if self.acting.is_some() {
            return Ok(false);
        }
        self.threads.operations += 1;
        self.threads.actions_until_latest = self.run.trace.actions().len();
        if self.threads.last_operation != Some(self.threads.operations) {
            return Ok(false);
        }
        self.untraced.after_thread_operation = self.threads.last_operation;
        self.exit(0).map(|()| true)
    }
}
