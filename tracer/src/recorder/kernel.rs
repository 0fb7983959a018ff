//! System calls, made by `syscall()` or by an instruction. None reaches the kernel.

use super::Recorder;
use crate::End;
use crate::cpu::{Cpu, SystemCall};
use crate::routines::PROCESS_ID;
use crate::routines::atomics::{AtomicRoutine, Operation};
use crate::routines::clock::ClockRoutine;
use cmmfuzz_model::Op;
use nix::libc;

const LARGEST_ERROR: i64 = 4095;
/// What `MEMBARRIER_CMD_QUERY` answers: the global and the private commands.
const BARRIER_COMMANDS: i64 = 0x7f;

impl<C: Cpu> Recorder<'_, C> {
    /// The processor is at the instruction.
    pub(super) fn system_call_instruction(&mut self) -> Result<(), End> {
        let (number, arguments) = self.session.cpu.system_call();
        self.run.instructions += 1;
        let result = self.system_call(number, arguments)?;
        self.session.cpu.finish_system_call(result as u64)
    }

    /// The processor is at the first instruction of `syscall()`.
    pub(super) fn system_call_routine(&mut self, arguments: [u64; 6]) -> Result<u64, End> {
        let [number, first, second, third, fourth, fifth] = arguments;
        let sixth = self.session.cpu.argument(arguments.len())?;
        let result = self.system_call(number, [first, second, third, fourth, fifth, sixth])?;
        if (-LARGEST_ERROR..0).contains(&result) {
            return self.session.set_errno(-result as i32).map(|()| u64::MAX);
        }
        Ok(result as u64)
    }

    /// Returns an error as its negated number.
    fn system_call(&mut self, number: u64, arguments: [u64; 6]) -> Result<i64, End> {
        let call = C::system_call_numbered(number as u32);
        if call.is_none() && self.session.is_confined {
            return Ok((-libc::ENOSYS).into());
        }
        Ok(match call.ok_or_else(|| End::Unsupported(format!("the system call with number {}", number as u32)))? {
            SystemCall::Futex => self.futex(arguments)?,
            SystemCall::ThreadId => self.thread_id() as i64,
            SystemCall::ProcessId => PROCESS_ID as i64,
            SystemCall::MemoryBarrier if arguments[0] as u32 == 0 => BARRIER_COMMANDS,
            SystemCall::MemoryBarrier | SystemCall::Yield => 0,
            SystemCall::Clock(name) => ClockRoutine::named(name).map_or(Ok(0), |it| self.clock(it, arguments))? as i64,
        })
    }

    /// A futex orders nothing: `syscall()` is declared a leaf, so compilers may keep statics in registers across it.
    fn futex(&mut self, [word, operation, expected, timeout, ..]: [u64; 6]) -> Result<i64, End> {
        let command = operation as i32 & libc::FUTEX_CMD_MASK;
        match command {
            libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => {}
            // Nobody is asleep.
            libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET | libc::FUTEX_REQUEUE | libc::FUTEX_CMP_REQUEUE => return Ok(0),
            _ => return Err(End::Unsupported(format!("the futex operation with number {command}"))),
        }
        let relaxed_load =
            AtomicRoutine { operation: Operation::Load, size: Some(4), is_instrumentation: false, is_weak: false };
        if self.atomic(relaxed_load, [word, 0, 0, 0, 0, 0], None)? as u32 != expected as u32 {
            return Ok((-libc::EAGAIN).into());
        }
        let has_timeout = timeout != 0;
        let is_refused = has_timeout && self.lock_operation(Op::FailedLock, 0, true)?;
        if !self.sleep(has_timeout)? && !is_refused {
            return Ok(0);
        }
        if command == libc::FUTEX_WAIT {
            self.pass_time(timeout)?
        } else {
            self.pass_time_until(timeout)?
        }
        Ok((-libc::ETIMEDOUT).into())
    }
}
