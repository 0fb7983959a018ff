//! Linux's numbers for the system calls that the recorder knows, and the registers that carry their arguments.

use crate::cpu::SystemCall;

/// rdi, rsi, rdx, r10, r8 and r9.
pub const ARGUMENTS: [usize; 6] = [7, 6, 2, 10, 8, 9];

pub fn numbered(number: u32) -> Option<SystemCall> {
    Some(match number {
        24 => SystemCall::Yield,
        35 => SystemCall::Clock("nanosleep"),
        39 => SystemCall::ProcessId,
        96 => SystemCall::Clock("gettimeofday"),
        186 => SystemCall::ThreadId,
        201 => SystemCall::Clock("time"),
        202 => SystemCall::Futex,
        228 => SystemCall::Clock("clock_gettime"),
        230 => SystemCall::Clock("clock_nanosleep"),
        324 => SystemCall::MemoryBarrier,
        _ => return None,
    })
}
