//! The 32-bit instruction that each compressed one stands for: those of C and Zcb.

use super::word::funct3::*;
use super::word::opcode::*;
use super::word::{RA, SP, Word, ZERO, sign_extended};

/// The immediate that is scattered over an instruction: from bit `high` down, each has the next of `places`.
fn gather(it: Word, high: u32, places: &[u32]) -> u32 {
    places.iter().zip((0..=high).rev()).map(|(place, bit)| it.bits(bit, bit) << place).sum()
}

/// One of the eight registers that three bits can name.
fn popular(it: Word, high: u32) -> u8 {
    8 + it.bits(high, high - 2) as u8
}

/// Loads and stores through a popular register.
fn quadrant_0(it: Word) -> Option<Word> {
    let (base, data) = (popular(it, 9), popular(it, 4));
    let load = |opcode, width, offset: u32| Word::i_type(opcode, width, data, base, offset as i32);
    let store = |opcode, width, offset: u32| Word::s_type(opcode, width, base, data, offset as i32);
    let word = gather(it, 12, &[5, 4, 3]) | gather(it, 6, &[2, 6]);
    let double = gather(it, 12, &[5, 4, 3]) | gather(it, 6, &[7, 6]);
    let (byte, half) = (gather(it, 6, &[0, 1]), gather(it, 5, &[1]));
    Some(match (it.bits(15, 13), it.bits(12, 10)) {
        _ if it.0 == 0 => Word::UNIMP,
        (0, _) => Word::i_type(OP_IMM, ADD, data, SP, gather(it, 12, &[5, 4, 9, 8, 7, 6, 2, 3]) as i32),
        (1, _) => load(LOAD_FP, DOUBLE, double),
        (2, _) => load(LOAD, WORD, word),
        (3, _) => load(LOAD, DOUBLE, double),
        // `lbu`, `lh` or `lhu`, `sb` and `sh`.
        (4, 0) => load(LOAD, 4, byte),
        (4, 1) => load(LOAD, if it.has_bit(6) { 1 } else { 5 }, half),
        (4, 2) => store(STORE, 0, byte),
        (4, 3) => store(STORE, 1, half),
        (5, _) => store(STORE_FP, DOUBLE, double),
        (6, _) => store(STORE, WORD, word),
        (7, _) => store(STORE, DOUBLE, double),
        _ => return None,
    })
}

/// Arithmetic on a popular register.
fn arithmetic(it: Word, immediate: i32) -> Option<Word> {
    const ALTERNATE: u32 = 0x20;
    let (rd, rs2) = (popular(it, 9), popular(it, 4));
    let with_constant = |funct3, constant| Word::i_type(OP_IMM, funct3, rd, rd, constant);
    let with_register = |opcode, funct3, funct7| Word::r_type(opcode, funct3, funct7, rd, rd, rs2);
    Some(match (it.bits(11, 10), it.bits(12, 12), it.bits(6, 5)) {
        (0, ..) => with_constant(SRL, immediate & 63),
        (1, ..) => with_constant(SRL, immediate & 63 | (ALTERNATE as i32) << 5),
        (2, ..) => with_constant(AND, immediate),
        (_, 0, 0) => with_register(OP, ADD, ALTERNATE),
        (_, 0, 1) => with_register(OP, XOR, 0),
        (_, 0, 2) => with_register(OP, OR, 0),
        (_, 0, _) => with_register(OP, AND, 0),
        (_, _, 0) => with_register(OP_32, ADD, ALTERNATE),
        (_, _, 1) => with_register(OP_32, ADD, 0),
        // `mul`.
        (_, _, 2) => with_register(OP, 0, 1),
        // `zext.b`, `sext.b`, `zext.h`, `sext.h`, `zext.w` and `not`.
        _ => match it.bits(4, 2) {
            0 => with_constant(AND, 0xff),
            1 => with_constant(SLL, 0x604),
            2 => Word::r_type(OP_32, XOR, 4, rd, rd, ZERO),
            3 => with_constant(SLL, 0x605),
            4 => Word::r_type(OP_32, ADD, 4, rd, rd, ZERO),
            5 => with_constant(XOR, -1),
            _ => return None,
        },
    })
}

/// Constants, arithmetic, jumps and branches.
fn quadrant_1(it: Word) -> Option<Word> {
    let (rd, immediate) = (it.rd(), sign_extended(it.bits(12, 12) << 5 | it.bits(6, 2), 6));
    Some(match it.bits(15, 13) {
        0 => Word::i_type(OP_IMM, ADD, rd, rd, immediate),
        1 => Word::i_type(OP_IMM_32, ADD, rd, rd, immediate),
        2 => Word::i_type(OP_IMM, ADD, rd, ZERO, immediate),
        3 if rd == SP => {
            Word::i_type(OP_IMM, ADD, SP, SP, sign_extended(gather(it, 12, &[9]) | gather(it, 6, &[4, 6, 8, 7, 5]), 10))
        }
        3 if immediate == 0 => return None,
        3 => Word::u_type(LUI, rd, immediate << 12),
        4 => arithmetic(it, immediate)?,
        5 => Word::jump(sign_extended(gather(it, 12, &[11, 4, 9, 8, 10, 6, 7, 3, 2, 1, 5]), 12)),
        condition => {
            let offset = sign_extended(gather(it, 12, &[8, 4, 3]) | gather(it, 6, &[7, 6, 2, 1, 5]), 9);
            Word::branch(condition & 1, popular(it, 9), ZERO, offset)
        }
    })
}

/// The stack, moves, and jumps through a register.
fn quadrant_2(it: Word) -> Word {
    let (rd, rs2, high) = (it.rd(), it.bits(6, 2) as u8, it.bits(12, 12) << 5);
    let load = |opcode, width, places| Word::i_type(opcode, width, rd, SP, (high | gather(it, 6, places)) as i32);
    let store = |opcode, width, places| Word::s_type(opcode, width, SP, rs2, gather(it, 12, places) as i32);
    match it.bits(15, 13) {
        0 => Word::i_type(OP_IMM, SLL, rd, rd, (high | it.bits(6, 2)) as i32),
        1 => load(LOAD_FP, DOUBLE, &[4, 3, 8, 7, 6]),
        2 => load(LOAD, WORD, &[4, 3, 2, 7, 6]),
        3 => load(LOAD, DOUBLE, &[4, 3, 8, 7, 6]),
        4 => match (it.has_bit(12), rd, rs2) {
            (true, ZERO, ZERO) => Word::EBREAK,
            (links, _, ZERO) => Word::i_type(JALR, 0, if links { RA } else { ZERO }, rd, 0),
            (adds, ..) => Word::r_type(OP, ADD, 0, rd, if adds { rd } else { ZERO }, rs2),
        },
        5 => store(STORE_FP, DOUBLE, &[5, 4, 3, 8, 7, 6]),
        6 => store(STORE, WORD, &[5, 4, 3, 2, 7, 6]),
        _ => store(STORE, DOUBLE, &[5, 4, 3, 8, 7, 6]),
    }
}

/// The instruction that `code` starts with, in its 32-bit form, and its own length.
pub fn fetch(code: &[u8]) -> (Word, u8) {
    let Some(parcel) = code.first_chunk().map(|bytes| Word(u16::from_le_bytes(*bytes).into())) else {
        return (Word::UNKNOWN, 2);
    };
    let (word, length) = match parcel.bits(1, 0) {
        0 => (quadrant_0(parcel), 2),
        1 => (quadrant_1(parcel), 2),
        2 => (Some(quadrant_2(parcel)), 2),
        _ => (code.first_chunk().map(|bytes| Word(u32::from_le_bytes(*bytes))), 4),
    };
    (word.unwrap_or(Word::UNKNOWN), length)
}

#[cfg(test)]
mod tests {
    use super::*;
    use disc_v::{Isa, decode};

    /// The disassembler prints a compressed instruction as the one that it stands for, unless it is a hint.
    #[test]
    fn every_compressed_instruction_reads_as_its_expansion() {
        let text = |word: u32| decode(Isa::Rv64, 0x1000, word.into()).to_string();
        let mut compared = 0;
        for parcel in (0..=u16::MAX).filter(|parcel| parcel & 3 != 3) {
            let (expected, (mut word, _)) = (text(parcel.into()), fetch(&parcel.to_le_bytes()));
            if expected.starts_with(['.', 'c']) || expected.starts_with("ss") || expected.starts_with("ntl") {
                continue;
            }
            if expected.starts_with("mv") && word.opcode() == OP && word.rs1() == ZERO {
                word = Word::i_type(OP_IMM, ADD, word.rd(), word.rs2(), 0);
            }
            let is_idle_addition = word.is_addi() && word.immediate() == 0 && word.rd() == word.rs1();
            assert!(text(word.0) == expected || is_idle_addition, "{parcel:#06x}: {} for {expected}", text(word.0));
            compared += 1;
        }
        assert!(compared > 45_000, "{compared}");
    }
}
