//! What runs x86-64 code: the native engine, or the stepper.

use super::decode::Code;
use super::registers::Registers;
use crate::End;
use crate::cpu::Memory;
use std::time::Instant;

pub trait Engine: Memory {
    fn registers(&self) -> &Registers;

    fn registers_mut(&mut self) -> &mut Registers;

    /// The vector and mask registers, as `xsave` lays them out. Changes take effect.
    fn vectors(&mut self) -> Result<&mut [u8], End>;

    /// Empties the x87 stack, which a run that was cut short may have left full, and resets the rounding modes.
    fn reset_floating_point(&mut self);

    /// Runs the instruction at `rip`, and perhaps later ones that are not watched. Returns how many it ran.
    fn advance(&mut self, code: &mut Code) -> Result<u32, End>;

    /// Runs the library function at `rip`, untraced, until it returns to `trap`.
    fn run_library(&mut self, trap: u64, deadline: Option<Instant>) -> Result<(), End>;
}
