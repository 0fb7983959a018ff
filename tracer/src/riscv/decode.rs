//! What an instruction does to memory and to the flow of control. One that is unknown here, or that qemu
//! is not asked to have, is unaccountable.

use super::comparisons::Comparator;
use super::compressed::fetch;
use super::features::{LONGEST_VECTOR, has_extension, is_available, vector_bits};
use super::word::opcode::*;
use super::word::{S0, SP, Word, ZERO, funct3};
use super::{atomics, vectors};
use crate::binary::elf::Executable;
use crate::cpu::Nature;
use crate::qemu::{Access, Destination, FramePointer, Instruction, Operand, Transfer};
use cmmfuzz_model::Pairs;

#[derive(Clone, Copy)]
pub struct Detail {
    /// In its 32-bit form.
    pub word: Word,
    pub comparator: Option<Comparator>,
    /// The size of a vector register, for an instruction that loads or stores some.
    pub vector_bytes: u16,
}

/// The 32-bit instruction that ends at `address`, if what ends there is one.
pub fn word_before(executable: &Executable, address: u64) -> Option<Word> {
    let (word, length) = fetch(executable.bytes_from(address.checked_sub(4)?));
    (length == 4).then_some(word)
}

/// The one access of a scalar load or store, or of an atomic instruction.
pub fn operand(word: Word) -> Option<Operand> {
    let (size, displacement) = match (word.opcode(), word.funct3()) {
        (LOAD, 0..=6) | (STORE, 0..=3) => (1 << (word.funct3() & 3), word.immediate()),
        (LOAD_FP | STORE_FP, 1..=4) => (1 << word.funct3(), word.immediate()),
        (AMO, _) => (atomics::size(word)?, 0),
        _ => return None,
    };
    let writes = !matches!(word.opcode(), LOAD | LOAD_FP);
    Some(Operand { base: Some(word.rs1()), index: None, displacement, size, writes })
}

fn fence(word: Word) -> Nature {
    const TSO: u32 = 0x833;
    let pairs = match word.bits(31, 20) {
        TSO => Pairs::TSO,
        _ => Pairs::between([word.has_bit(25), word.has_bit(24)], [word.has_bit(21), word.has_bit(20)]),
    };
    match pairs {
        _ if pairs.is_all() => Nature::Fence,
        _ if pairs.is_empty() => Nature::Ordinary,
        _ => Nature::PartialFence(pairs),
    }
}

fn nature(word: Word) -> Nature {
    match (word.opcode(), word.funct3()) {
        _ if word == Word::ECALL => Nature::SystemCall,
        _ if word == Word::EBREAK || word == Word::UNIMP => Nature::Trap,
        (AMO, _) if operand(word).is_some() => Nature::Atomic,
        (LOAD | STORE | LOAD_FP | STORE_FP, _) if operand(word).is_some() || vectors::is_access(word) => {
            Nature::Ordinary
        }
        (MISC_MEM, 0) => fence(word),
        // `fence.i`, and the instructions on control and status registers.
        (MISC_MEM, 1) | (SYSTEM, 1..=3 | 5..=7) => Nature::Ordinary,
        (LUI | AUIPC | JAL, _) | (JALR, 0) | (BRANCH, 0 | 1 | 4..=7) => Nature::Ordinary,
        (OP | OP_32 | OP_IMM | OP_IMM_32 | OP_FP | MADD | MSUB | NMSUB | NMADD | OP_V, _) if is_available(word) => {
            Nature::Ordinary
        }
        _ => Nature::Unaccountable,
    }
}

pub fn transfer(executable: &Executable, address: u64, word: Word, length: u8) -> Transfer {
    let (link, offset) = (Some(word.rd()).filter(|&register| register != ZERO), word.immediate());
    match word.opcode() {
        BRANCH => Transfer::Branch(address.wrapping_add_signed(offset)),
        JAL => Transfer::Jump { to: Destination::Direct(address.wrapping_add_signed(offset)), link },
        JALR => {
            // The two halves of `call` and `tail` are never parted, and the second is never compressed.
            let upper =
                word_before(executable, address).filter(|it| (it.opcode(), it.rd(), length) == (AUIPC, word.rs1(), 4));
            let to = match upper {
                Some(upper) => Destination::Direct(address.wrapping_add_signed(upper.immediate() + offset - 4)),
                None => Destination::Register { number: word.rs1(), offset },
            };
            Transfer::Jump { to, link }
        }
        _ => Transfer::Next,
    }
}

fn frame_pointer(word: Word) -> FramePointer {
    match (word.rd(), word.rs1()) {
        (S0, SP) if word.is_addi() => FramePointer::Set,
        (S0, SP) if (word.opcode(), word.funct3()) == (LOAD, funct3::DOUBLE) => FramePointer::Restored,
        _ => FramePointer::Kept,
    }
}

pub fn decode(executable: &Executable, address: u64) -> Instruction<Detail> {
    let (word, length) = fetch(executable.bytes_from(address));
    let mut it = Instruction::plain(length, Detail { word, comparator: None, vector_bytes: 0 });
    let is_vector = vectors::is_access(word);
    let vector_bits = if is_vector { vector_bits(executable) } else { 0 };
    // Zcmp and Zcmt give the encodings of `c.fsdsp` to pushes, pops and jumps.
    let is_redefined = length == 2 && word.opcode() == STORE_FP && has_extension(executable, "zcm");
    it.nature = if is_redefined || vector_bits > LONGEST_VECTOR { Nature::Unaccountable } else { nature(word) };
    if it.nature == Nature::Unaccountable {
        return it;
    }
    let comparator = Comparator::of(executable, address, word, length);
    Instruction {
        transfer: transfer(executable, address, word, length),
        access: if is_vector { Access::Varying } else { operand(word).map_or(Access::None, Access::Fixed) },
        compares: comparator.is_some(),
        compares_floats: comparator.is_some() && word.opcode() == OP_FP,
        frame_pointer: frame_pointer(word),
        detail: Detail { word, comparator, vector_bytes: (vector_bits / 8) as u16 },
        ..it
    }
}

/// The instructions from a link-time address on, each with its address and length.
pub fn words_from(executable: &Executable, start: u64) -> impl Iterator<Item = (u64, Word, u8)> {
    let (code, mut offset) = (executable.bytes_from(start), 0);
    std::iter::from_fn(move || {
        let (word, length) = fetch(code.get(offset..).filter(|rest| !rest.is_empty())?);
        offset += usize::from(length);
        Some((start + offset as u64 - u64::from(length), word, length))
    })
}

/// The frame pointer is the caller's stack pointer, less the room in which a variadic function saves its arguments.
pub fn frame_top(executable: &Executable, function: u64) -> u64 {
    let mut depth = 0;
    for (_, word, _) in words_from(executable, function).take_while(|(_, word, _)| word.opcode() != JALR) {
        match (word.rd(), word.rs1()) {
            (SP, SP) if word.is_addi() => depth -= word.immediate(),
            (S0, SP) if word.is_addi() => return u64::try_from(depth - word.immediate()).unwrap_or(0),
            _ => {}
        }
    }
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_fence_orders_its_pairs_and_strange_opcodes_are_refused() {
        let partial = Nature::PartialFence;
        let rows = [
            (0x0330_000f, "fence rw,rw", Nature::Fence),
            (0x0ff0_000f, "fence iorw,iorw", Nature::Fence),
            (0x0230_000f, "fence r,rw", partial(Pairs::READ_READ | Pairs::READ_WRITE)),
            (0x0f50_000f, "fence iorw,ow", partial(Pairs::READ_WRITE | Pairs::WRITE_WRITE)),
            (0x8330_000f, "fence.tso", partial(Pairs::TSO)),
            (0x0100_000f, "pause", Nature::Ordinary),
            (0x0eb5_5533, "czero.eqz a0,a0,a1", Nature::Unaccountable),
            (0x0ab5_4533, "min a0,a0,a1", Nature::Ordinary),
            (0x0045_200f, "cbo.zero (a0)", Nature::Unaccountable),
            (0x28b5_462f, "amocas.q a2,a1,(a0)", Nature::Unaccountable),
            (0x28e5_462f, "amocas.q a2,a4,(a0)", Nature::Atomic),
            (0x00b5_062f, "amoadd.b a2,a1,(a0)", Nature::Atomic),
        ];
        for (bits, text, expected) in rows {
            let read = disc_v::decode(disc_v::Isa::Rv64, 0, bits.into());
            assert!(read.is_illegal() || read.to_string() == text, "{read} is not {text}");
            assert_eq!(nature(Word(bits)), expected, "{text}");
        }
    }
}
