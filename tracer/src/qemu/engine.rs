//! What runs a guest's code: the fast engine, or the stepper.

use super::code::Code;
use super::emulator::Emulator;
use super::guest::Guest;
use crate::End;
use crate::cpu::Memory;
use std::time::Instant;

/// In the order of both the GDB protocol and the monitors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Registers {
    pub general: [u64; 32],
    pub program_counter: u64,
    /// The condition flags, on a processor that has them.
    pub flags: u64,
}

pub trait Engine {
    type Memory: Memory;

    fn memory(&mut self) -> &mut Self::Memory;

    fn emulator(&self) -> &Emulator;

    fn registers(&self) -> &Registers;

    fn registers_mut(&mut self) -> &mut Registers;

    fn thread_pointer(&self) -> u64;

    /// The floating-point and vector state, as the runtime's `cmmfuzz_save_vectors` lays it out. Changes take effect.
    fn vectors(&mut self) -> Result<&mut [u8], End>;

    /// Sets that state to zeroes, and forgets where the last run was going.
    fn begin_run(&mut self);

    /// Runs the next instruction, and perhaps later ones that are not watched. Returns how many it ran.
    fn advance<G: Guest>(&mut self, code: &mut Code<G>) -> Result<u32, End>;

    /// Runs, untraced, until the program reaches `trap`.
    fn run_to(&mut self, trap: u64, deadline: Option<Instant>) -> Result<(), End>;
}
