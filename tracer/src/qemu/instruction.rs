//! What the engines know of an instruction, whichever processor it is for.

use super::engine::Registers;
use crate::cpu::Nature;
use crate::instruction_set::Flow;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// A link-time address.
    Direct(u64),
    Register {
        number: u8,
        offset: i64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    Next,
    /// To this link-time address if its condition holds.
    Branch(u64),
    /// A call leaves the address of the next instruction in `link`.
    Jump {
        to: Destination,
        link: Option<u8>,
    },
}

impl Transfer {
    /// With the target, if that is a direct one.
    pub fn flow(self, link_register: usize) -> (Flow, Option<u64>) {
        match self {
            Self::Next => (Flow::Next, None),
            Self::Branch(target) => (Flow::Branch, Some(target)),
            Self::Jump { to: Destination::Register { number, .. }, link: None }
                if usize::from(number) == link_register =>
            {
                (Flow::Return, None)
            }
            Self::Jump { to, link } => (
                if link.is_some() { Flow::Call } else { Flow::Jump },
                if let Destination::Direct(target) = to { Some(target) } else { None },
            ),
        }
    }
}

/// The monitors know these by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extension {
    Whole = 0,
    SignedWord = 1,
    UnsignedWord = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Index {
    pub register: u8,
    pub extension: Extension,
    pub shift: u8,
}

impl Index {
    pub fn apply(self, value: u64) -> u64 {
        let extended = match self.extension {
            Extension::Whole => value,
            Extension::SignedWord => value as i32 as u64,
            Extension::UnsignedWord => value as u32 as u64,
        };
        extended << self.shift
    }
}

/// One range of memory, which general registers alone decide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operand {
    /// Without one, the displacement is a link-time address.
    pub base: Option<u8>,
    pub index: Option<Index>,
    pub displacement: i64,
    /// Of both halves, for `Nature::Pair`.
    pub size: u32,
    pub writes: bool,
}

impl Operand {
    #[inline]
    pub fn address(&self, registers: &Registers, load_base: u64) -> u64 {
        let base = self.base.map_or(load_base, |base| registers.general[usize::from(base)]);
        let index = self.index.map_or(0, |index| index.apply(registers.general[usize::from(index.register)]));
        base.wrapping_add(index).wrapping_add_signed(self.displacement)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    None,
    Fixed(Operand),
    /// Masks, lengths or vectors of addresses decide it. It only reads or only writes.
    Varying,
    /// It varies too, but qemu may lack the instruction, so `Guest::perform` does its work.
    Performed,
}

/// What an instruction does to the register that may be the frame pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FramePointer {
    Kept,
    /// To the stack pointer plus a constant.
    Set,
    /// From memory that the stack pointer leads to.
    Restored,
}

#[derive(Clone, Copy)]
pub struct Instruction<D> {
    pub length: u8,
    pub transfer: Transfer,
    pub nature: Nature,
    pub access: Access,
    /// It tests something that a branch or a selection depends on.
    pub compares: bool,
    /// `Guest::comparisons` asks for the vectors.
    pub compares_floats: bool,
    /// Asked of unoptimised code only.
    pub frame_pointer: FramePointer,
    /// Its copy needs a block to itself.
    pub stands_alone: bool,
    pub detail: D,
}

impl<D> Instruction<D> {
    /// One that only computes.
    pub fn plain(length: u8, detail: D) -> Self {
        Self {
            length,
            transfer: Transfer::Next,
            nature: Nature::Ordinary,
            access: Access::None,
            compares: false,
            compares_floats: false,
            frame_pointer: FramePointer::Kept,
            stands_alone: false,
            detail,
        }
    }
}

/// An instruction with its run-time address.
pub type Located<D> = (u64, Instruction<D>);
