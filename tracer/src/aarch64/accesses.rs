//! The loads and stores that are neither atomic nor SVE's.

use super::word::{Word, ZERO_REGISTER};
use crate::cpu::Nature;
use crate::qemu::{Access, Extension, Index, Operand};

/// The bit that says that the data is in vector registers.
const IS_VECTOR: u32 = 26;
/// The bit that tells a load from a store, in all but the single integer ones.
const IS_LOAD: u32 = 22;

fn operand(word: Word, displacement: i64, size: u32) -> Operand {
    Operand { base: Some(word.rn()), index: None, displacement, size, writes: !word.bit(IS_LOAD) }
}

fn literal(word: Word, address: u64) -> Option<Access> {
    let size = match (word.bit(IS_VECTOR), word.bits(31, 30)) {
        (false, 0b11) => return Some(Access::None),
        (true, 0b11) => return None,
        (false, 0b10) => 4,
        (_, scale) => 4 << scale,
    };
    Some(Access::Fixed(Operand { base: None, index: None, displacement: address as i64, size, writes: false }))
}

fn pair(word: Word) -> Option<Operand> {
    const POST_INDEXED: u32 = 0b01;
    let half = match (word.bit(IS_VECTOR), word.bits(31, 30)) {
        (_, 0b11) => return None,
        (true, scale) => 4 << scale,
        // As a store it would set a memory tag.
        (false, 0b01) => word.bit(IS_LOAD).then_some(4)?,
        (false, scale) => 4 << (scale / 2),
    };
    let displacement = if word.bits(24, 23) == POST_INDEXED { 0 } else { word.signed(21, 15) * i64::from(half) };
    Some(operand(word, displacement, 2 * half))
}

fn single(word: Word) -> Option<Access> {
    let (scale, writes) = match (word.bit(IS_VECTOR), word.bits(31, 30), word.bits(23, 22)) {
        (true, 0, operation @ (0b10 | 0b11)) => (4, operation == 0b10),
        // A prefetch, unless it authenticates its pointer.
        (false, 3, 0b10) if word.bit(24) || !word.bit(10) => return Some(Access::None),
        (_, scale, operation) => (scale, operation == 0b00),
    };
    let (displacement, index) = match (word.bit(24), word.bit(21), word.bits(11, 10)) {
        (true, ..) => (i64::from(word.bits(21, 10) << scale), None),
        // Post-indexed.
        (false, false, 0b01) => (0, None),
        (false, false, _) => (word.signed(20, 12), None),
        (false, true, 0b10) => {
            let extension = match word.bits(15, 13) {
                0b010 => Extension::UnsignedWord,
                0b110 => Extension::SignedWord,
                _ => Extension::Whole,
            };
            let shift = if word.bit(12) { scale as u8 } else { 0 };
            (0, (word.rm() != ZERO_REGISTER).then_some(Index { register: word.rm(), extension, shift }))
        }
        _ => return None,
    };
    Some(Access::Fixed(Operand { index, writes, ..operand(word, displacement, 1 << scale) }))
}

/// `ld1` to `ld4` and their stores, of whole registers.
fn structures(word: Word) -> Option<Operand> {
    let registers = match word.bits(15, 12) {
        0b0111 => 1,
        0b1000 | 0b1010 => 2,
        0b0100 | 0b0110 => 3,
        0b0000 | 0b0010 => 4,
        _ => return None,
    };
    Some(operand(word, 0, registers * if word.bit(30) { 16 } else { 8 }))
}

/// The same of one lane, or into all lanes.
fn one_structure(word: Word) -> Option<Operand> {
    let elements = (word.bits(13, 13) << 1 | word.bits(21, 21)) + 1;
    let scale = match word.bits(15, 14) {
        0b10 => 2 + word.bits(10, 10),
        0b11 => word.bits(11, 10),
        scale => scale,
    };
    // Unless it is post-indexed, a second register makes it an acquire or a release.
    (word.bit(23) || word.rm() == 0).then(|| operand(word, 0, elements << scale))
}

/// `None` if it is not understood.
pub fn plain_access(word: Word, address: u64) -> Option<(Nature, Access)> {
    if word.is(0x3a00_0000, 0x2800_0000) {
        return Some((Nature::Pair, Access::Fixed(pair(word)?)));
    }
    let access = if let Some(address) = word.literal(address) {
        literal(word, address)?
    } else if word.is(0x3a00_0000, 0x3800_0000) {
        single(word)?
    } else if word.is(0xbf20_0000, 0x0c00_0000) {
        Access::Fixed(structures(word)?)
    } else if word.is(0xbf00_0000, 0x0d00_0000) {
        Access::Fixed(one_structure(word)?)
    } else {
        return None;
    };
    Some((Nature::Ordinary, access))
}
