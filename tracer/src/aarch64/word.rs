//! The 32 bits of an instruction, and the fields that many instructions share.

use crate::binary::elf::Executable;
use crate::qemu::{Destination, Registers, Transfer};

pub const FRAME_POINTER: u8 = 29;
pub const LINK_REGISTER: u8 = 30;
/// As a base, and in `Registers`. Most other operands with this number are the zero register.
pub const STACK_POINTER: u8 = 31;
pub const ZERO_REGISTER: u8 = 31;
pub const LENGTH: u64 = 4;

/// The top level of the architecture's table of encodings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Sve,
    Immediate,
    BranchOrSystem,
    Memory,
    Register,
    Float,
    /// SME, or nothing.
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Word(pub u32);

/// The value of a general register, where number 31 is the zero register.
pub fn value_of(registers: &Registers, number: u8) -> u64 {
    if number == ZERO_REGISTER { 0 } else { registers.general[usize::from(number)] }
}

impl Word {
    /// Where there are no bytes, it is the permanently undefined instruction.
    pub fn at(executable: &Executable, address: u64) -> Self {
        Self(executable.bytes_from(address).first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes)))
    }

    /// Those from `address` to the end of its function, each with its address.
    pub fn all_from(executable: &Executable, address: u64) -> impl Iterator<Item = (u64, Self)> {
        let end = executable.function_at(address).map_or(address, |symbol| symbol.range.end);
        let words = executable.bytes_from(address).as_chunks().0.iter().map(|bytes| Self(u32::from_le_bytes(*bytes)));
        (address..end).step_by(LENGTH as usize).zip(words)
    }

    pub fn is(self, mask: u32, pattern: u32) -> bool {
        self.0 & mask == pattern
    }

    pub fn bit(self, at: u32) -> bool {
        self.0 >> at & 1 == 1
    }

    /// Both ends are included, as in the architecture's manual.
    pub fn bits(self, high: u32, low: u32) -> u32 {
        self.0 << (31 - high) >> (31 - high + low)
    }

    pub fn signed(self, high: u32, low: u32) -> i64 {
        ((self.0 << (31 - high)) as i32 >> (31 - high + low)).into()
    }

    /// The destination, or the register that is stored.
    pub fn rt(self) -> u8 {
        self.bits(4, 0) as u8
    }

    /// The first source, or the base.
    pub fn rn(self) -> u8 {
        self.bits(9, 5) as u8
    }

    /// The second of a pair.
    pub fn rt2(self) -> u8 {
        self.bits(14, 10) as u8
    }

    /// The second source, the index, or an atomic instruction's operand or status.
    pub fn rm(self) -> u8 {
        self.bits(20, 16) as u8
    }

    /// Of an integer operation, in bytes.
    pub fn width(self) -> u8 {
        if self.bit(31) { 8 } else { 4 }
    }

    pub fn group(self) -> Group {
        match self.bits(28, 25) {
            0b0010 => Group::Sve,
            0b1000 | 0b1001 => Group::Immediate,
            0b1010 | 0b1011 => Group::BranchOrSystem,
            0b0100 | 0b0110 | 0b1100 | 0b1110 => Group::Memory,
            0b0101 | 0b1101 => Group::Register,
            0b0111 | 0b1111 => Group::Float,
            _ => Group::Other,
        }
    }

    pub fn is_conditional_branch(self) -> bool {
        self.is(0xff00_0000, 0x5400_0000)
    }

    /// `cbz` or `cbnz`.
    pub fn is_branch_on_zero(self) -> bool {
        self.is(0x7e00_0000, 0x3400_0000)
    }

    /// `tbz` or `tbnz`.
    pub fn is_branch_on_bit(self) -> bool {
        self.is(0x7e00_0000, 0x3600_0000)
    }

    pub fn transfer(self, address: u64) -> Transfer {
        let relative = |high, low| address.wrapping_add_signed(LENGTH as i64 * self.signed(high, low));
        let through = |number| Destination::Register { number, offset: 0 };
        if self.is(0x7c00_0000, 0x1400_0000) {
            Transfer::Jump { to: Destination::Direct(relative(25, 0)), link: self.bit(31).then_some(LINK_REGISTER) }
        } else if self.is_conditional_branch() || self.is_branch_on_zero() {
            Transfer::Branch(relative(23, 5))
        } else if self.is_branch_on_bit() {
            Transfer::Branch(relative(18, 5))
        } else if self.is(0xff9f_fc1f, 0xd61f_0000) {
            Transfer::Jump { to: through(self.rn()), link: self.bit(21).then_some(LINK_REGISTER) }
        } else if self.is(0xffff_fbff, 0xd65f_0bff) {
            // `retaa` or `retab`. Copied code signs no pointer.
            Transfer::Jump { to: through(LINK_REGISTER), link: None }
        } else {
            Transfer::Next
        }
    }

    /// What an `adr` or `adrp` at `address` makes.
    pub fn address_made(self, address: u64) -> Option<u64> {
        let offset = self.signed(23, 5) << 2 | i64::from(self.bits(30, 29));
        let (from, offset) = if self.bit(31) { (address & !0xfff, offset << 12) } else { (address, offset) };
        self.is(0x1f00_0000, 0x1000_0000).then(|| from.wrapping_add_signed(offset))
    }

    /// What a load or prefetch of a literal at `address` reads.
    pub fn literal(self, address: u64) -> Option<u64> {
        self.is(0x3b00_0000, 0x1800_0000).then(|| address.wrapping_add_signed(LENGTH as i64 * self.signed(23, 5)))
    }

    /// What an `add` or `sub` of an immediate adds.
    pub fn addend(self) -> Option<i64> {
        let amount = i64::from(self.bits(21, 10)) << if self.bit(22) { 12 } else { 0 };
        self.is(0x1f80_0000, 0x1100_0000).then_some(if self.bit(30) { -amount } else { amount })
    }

    /// What a `movz` or `movn` sets its register to, or a `movk` if that held `before`.
    pub fn moved_constant(self, before: u64) -> Option<u64> {
        let shift = 16 * self.bits(22, 21);
        let part = u64::from(self.bits(20, 5)) << shift;
        let value = match self.bits(30, 29) {
            0b00 => !part,
            0b10 => part,
            _ => before & !(0xffff << shift) | part,
        };
        self.is(0x1f80_0000, 0x1280_0000).then_some(if self.bit(31) { value } else { value & u64::from(u32::MAX) })
    }

    /// The immediate of a logical instruction: a rotated run of ones, repeated.
    pub fn mask(self) -> Option<u64> {
        let (ones, rotation) = (self.bits(15, 10), self.bits(21, 16));
        let period = 1 << (self.bits(22, 22) << 6 | !ones & 0x3f).checked_ilog2()?;
        let run = u64::MAX >> (63 - ones % period);
        let repeated = (0..64).step_by(period as usize).fold(0, |all, at| all | run << at);
        self.is(0x1f80_0000, 0x1200_0000).then(|| repeated.rotate_right(rotation % period))
    }
}
