//! What the tracer and a monitor share. `layout.s` has the same as offsets, and says what each field is for.

use crate::qemu::engine::Registers;
use std::mem::offset_of;

pub const MONITOR_LAYOUT: &str = include_str!("layout.s");

/// The offsets of the monitor's variables that blocks may use.
pub const ENTRY: u64 = offset_of!(Control, entry) as u64;
pub const SPARE: u64 = offset_of!(Control, spare) as u64;
pub const THREAD_POINTER: u64 = offset_of!(Control, thread_pointer) as u64;

/// The most bytes that a store may write if it is to be undone.
pub const UNDONE: usize = 32;

/// Any bytes make a value of such a type, so that a monitor gone astray cannot make an invalid one.
///
/// # Safety
/// It must be made of integers.
pub unsafe trait Plain: Copy {}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Bounds {
    pub start: u64,
    pub length: u64,
}

impl From<std::ops::Range<u64>> for Bounds {
    fn from(range: std::ops::Range<u64>) -> Self {
        Self { start: range.start, length: range.end.saturating_sub(range.start) }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Control {
    pub map: Bounds,
    pub map_file: u64,
    pub thread_pointer: u64,
    pub text: Bounds,
    pub readable: Bounds,
    pub writable: Bounds,
    pub exits: u64,
    pub vectors_in: u64,
    pub vectors_out: u64,
    pub table: u64,
    pub stack: Bounds,
    pub first_code: u64,
    pub last_entry: u64,
    pub entry: u64,
    pub spare: [u64; 2],
}

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Entry {
    pub registers: Registers,
    zero: u64,
    discard: u64,
    pub exit_taken: u64,
    pub overwritten: [u8; UNDONE],
}

impl Entry {
    /// The offset to read a register from. With none, it reads 0.
    pub fn source(register: Option<u8>) -> u16 {
        register.map_or(offset_of!(Self, zero) as u16, |number| 8 * u16::from(number))
    }

    pub fn destination(register: Option<u8>) -> u16 {
        register.map_or(offset_of!(Self, discard) as u16, |number| 8 * u16::from(number))
    }
}

/// What the monitor does before it runs a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Free = 0,
    Load = 1,
    Store = 2,
    /// It leaves the block to the tracer.
    Stop = 3,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Block {
    /// 0 if it cannot be run.
    pub code: u64,
    pub displacement: u64,
    pub base: u16,
    pub index: u16,
    pub extension: u8,
    pub shift: u8,
    pub kind: u8,
}

#[derive(Clone, Copy)]
#[repr(C, align(32))]
pub struct Exit {
    pub offset: u64,
    pub link_value: u64,
    pub base: u16,
    pub link: u16,
}

// SAFETY: all their fields are integers, or made of them.
unsafe impl Plain for u32 {}
unsafe impl Plain for Control {}
unsafe impl Plain for Entry {}
unsafe impl Plain for Block {}
unsafe impl Plain for Exit {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_assembly_has_the_same_offsets() {
        let offsets = [
            ("MAP_FILE", offset_of!(Control, map_file)),
            ("THREAD_POINTER", offset_of!(Control, thread_pointer)),
            ("TEXT_START", offset_of!(Control, text)),
            ("READABLE_START", offset_of!(Control, readable)),
            ("WRITABLE_START", offset_of!(Control, writable)),
            ("EXITS", offset_of!(Control, exits)),
            ("VECTORS_IN", offset_of!(Control, vectors_in)),
            ("VECTORS_OUT", offset_of!(Control, vectors_out)),
            ("TABLE", offset_of!(Control, table)),
            ("STACK_START", offset_of!(Control, stack)),
            ("FIRST_CODE", offset_of!(Control, first_code)),
            ("LAST_ENTRY", offset_of!(Control, last_entry)),
            ("ENTRY", offset_of!(Control, entry)),
            ("SPARE", offset_of!(Control, spare)),
            ("FLAGS", offset_of!(Registers, flags)),
            ("EXIT_TAKEN", offset_of!(Entry, exit_taken)),
            ("OVERWRITTEN", offset_of!(Entry, overwritten)),
            ("ENTRY_SIZE", size_of::<Entry>()),
            ("BLOCK_BASE", offset_of!(Block, base)),
            ("BLOCK_KIND", offset_of!(Block, kind)),
            ("EXIT_LINK", offset_of!(Exit, link)),
            ("EXIT_SIZE_LOG", size_of::<Exit>().ilog2() as usize),
        ];
        for (name, offset) in offsets {
            assert!(MONITOR_LAYOUT.contains(&format!(".equ {name}, {offset}\n")), "{name} should be {offset}");
        }
    }
}
