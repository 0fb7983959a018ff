//! Says what kind of thing each instruction is.

use super::accesses::plain_access;
use super::atomics::Atomic;
use super::comparisons::{self, conditions_tested};
use super::mops::Mops;
use super::word::{FRAME_POINTER, Group, LENGTH, STACK_POINTER, Word};
use super::{copy, sve};
use crate::binary::elf::Executable;
use crate::cpu::Nature;
use crate::qemu::{Access, FramePointer, Instruction, Transfer};
use cmmfuzz_model::Pairs;

#[derive(Clone, Copy)]
pub struct Detail {
    pub word: Word,
    /// A bit for each condition that is tested of the flags that it sets.
    pub conditions: u16,
    /// The length of SVE's vectors, if it is one of SVE's accesses.
    pub vector_bytes: u16,
}

/// Of `dmb` or `dsb`.
fn barrier(word: Word) -> Nature {
    const NOT_SHAREABLE: u32 = 0b01;
    match (word.bits(11, 10), word.bits(9, 8)) {
        // Other processors are outside its domain, or it only stops speculation.
        (NOT_SHAREABLE, _) | (_, 0b00) => Nature::Ordinary,
        (_, 0b01) => Nature::PartialFence(Pairs::between([true, false], [true, true])),
        (_, 0b10) => Nature::PartialFence(Pairs::WRITE_WRITE),
        _ => Nature::Fence,
    }
}

fn system_nature(word: Word) -> Nature {
    let is_hint = word.is(0xffff_f01f, 0xd503_201f);
    // `isb` or `sb`.
    let stops_speculation = word.is(0xffff_f0df, 0xd503_30df);
    let reads_register = word.is(0xfff0_0000, 0xd530_0000);
    // NZCV, FPCR or FPSR.
    let writes_own_register = word.is(0xffff_ffe0, 0xd51b_4200) || word.is(0xffff_ffc0, 0xd51b_4400);
    if word.is(0xffff_f0df, 0xd503_309f) {
        barrier(word)
    } else if word.is(0xffe0_001f, 0xd400_0001) {
        Nature::SystemCall
    } else if word.is(0xffe0_001f, 0xd420_0000) {
        Nature::Trap
    } else if is_hint || stops_speculation || reads_register || writes_own_register {
        Nature::Ordinary
    } else {
        Nature::Unaccountable
    }
}

fn frame_pointer(word: Word, access: Access) -> FramePointer {
    if word.rn() != STACK_POINTER {
        return FramePointer::Kept;
    }
    let loads_integer = matches!(access, Access::Fixed(operand) if !operand.writes) && !word.bit(26);
    match word.rt() {
        FRAME_POINTER if word.addend().is_some() => FramePointer::Set,
        FRAME_POINTER if loads_integer => FramePointer::Restored,
        _ => FramePointer::Kept,
    }
}

pub fn decode(executable: &Executable, address: u64) -> Instruction<Detail> {
    let word = Word::at(executable, address);
    let (transfer, conditions) = (word.transfer(address), conditions_tested(executable, address, word));
    let mut detail = Detail { word, conditions, vector_bytes: 0 };
    let understood = match word.group() {
        _ if let Some(atomic) = Atomic::of(word) => Some((Nature::Atomic, atomic.access())),
        Group::Memory if Mops::of(word).is_some() => Some((Nature::Ordinary, Access::Performed)),
        Group::Memory => plain_access(word, address),
        Group::Sve if word.bit(31) => {
            detail.vector_bytes = sve::vector_bytes(executable);
            sve::access(word, detail.vector_bytes.into()).map(|access| (Nature::Ordinary, access))
        }
        Group::BranchOrSystem if transfer == Transfer::Next => Some((system_nature(word), Access::None)),
        // `udf`.
        Group::Other => word.is(0xffff_0000, 0).then_some((Nature::Trap, Access::None)),
        _ => Some((Nature::Ordinary, Access::None)),
    };
    let (nature, access) = understood.unwrap_or((Nature::Unaccountable, Access::None));
    Instruction {
        transfer,
        nature,
        access,
        compares: conditions != 0,
        compares_floats: conditions != 0 && comparisons::is_of_floats(word),
        frame_pointer: frame_pointer(word, access),
        stands_alone: copy::may_name_borrowed(word),
        ..Instruction::plain(LENGTH as u8, detail)
    }
}
