//! What the recorder needs from a processor.

use crate::End;
use crate::x86::{Code, Registers};
use std::time::Instant;

pub trait Cpu {
    /// What was added to the executable's link-time addresses.
    fn base(&self) -> u64;

    /// The library function at an address outside the executable, as an index into its imports.
    fn import_at(&self, address: u64) -> Option<usize>;

    fn registers(&mut self) -> &mut Registers;

    /// The vector and mask registers, as `xsave` lays them out. Changes take effect.
    fn vectors(&mut self) -> Result<&mut [u8], End>;

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), End>;

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End>;

    /// Asked before an instruction makes an access, so that a processor that shares its address space with
    /// the tracer can refuse.
    fn permit(&self, address: u64, size: u64, writes: bool) -> Result<(), End>;

    /// Runs the instruction at `rip`, and perhaps later ones that are not [watched](crate::x86::Decoded::is_watched).
    /// Returns how many it ran.
    fn advance(&mut self, code: &mut Code) -> Result<u32, End>;

    /// Runs the library function at `rip`, untraced, until it returns to `trap`.
    fn run_library(&mut self, trap: u64, deadline: Option<Instant>) -> Result<(), End>;

    fn read_word(&mut self, address: u64) -> Result<u64, End> {
        let mut word = [0; 8];
        self.read(address, &mut word)?;
        Ok(u64::from_le_bytes(word))
    }
}
