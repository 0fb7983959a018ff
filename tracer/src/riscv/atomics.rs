//! The atomic instructions, whose work the recorder does: those of A, Zabha, Zacas and Zalasr.

use super::word::{Word, ZERO};
use crate::cpu::{AtomicInstruction, AtomicOperation};
use crate::qemu::Registers;
use cmmfuzz_model::Annotations;

/// `amocas.q` works on pairs of registers.
const PAIR: u32 = 16;

pub fn operation(word: Word, expected: u128) -> Option<AtomicOperation> {
    use AtomicOperation::*;
    Some(match word.funct5() {
        0x00 => Add,
        0x01 => Swap,
        0x02 => LoadExclusive,
        0x03 => StoreExclusive,
        0x04 => Xor,
        0x05 => CompareExchange { expected },
        0x06 => Load,
        0x07 => Store,
        0x08 => Or,
        0x0c => And,
        0x10 => SignedMin,
        0x14 => SignedMax,
        0x18 => UnsignedMin,
        0x1c => UnsignedMax,
        _ => return None,
    })
}

/// `None` if there is no such instruction.
pub fn size(word: Word) -> Option<u32> {
    let size = 1 << word.funct3();
    let exists = match operation(word, 0)? {
        AtomicOperation::LoadExclusive | AtomicOperation::StoreExclusive => matches!(size, 4 | 8),
        AtomicOperation::CompareExchange { .. } if size == PAIR => (word.rd() | word.rs2()) & 1 == 0,
        _ => size <= 8,
    };
    exists.then_some(size)
}

/// The registers that hold the value which starts in `first`, the lower half first. Zero starts a pair of zeroes.
pub fn holders(word: Word, first: u8) -> impl Iterator<Item = usize> {
    let count = match size(word) {
        _ if first == ZERO => 0,
        Some(PAIR) => 2,
        _ => 1,
    };
    (usize::from(first)..).take(count)
}

pub fn describe(word: Word, registers: &Registers) -> AtomicInstruction {
    let value =
        |first| holders(word, first).zip([0, 64]).map(|(at, shift)| u128::from(registers.general[at]) << shift).sum();
    let mut annotations = Annotations::empty();
    annotations.set(Annotations::ACQUIRE, word.has_bit(26));
    annotations.set(Annotations::RELEASE, word.has_bit(25));
    let operation = operation(word, value(word.rd())).expect("only a known operation is decoded as atomic");
    AtomicInstruction { operation, operand: value(word.rs2()), annotations }
}

pub fn finish(word: Word, registers: &mut Registers, result: u128) {
    let unused = 128 - 8 * size(word).unwrap_or(PAIR);
    let extended = (result << unused) as i128 >> unused;
    holders(word, word.rd()).zip([0, 64]).for_each(|(at, shift)| registers.general[at] = (extended >> shift) as u64);
}
