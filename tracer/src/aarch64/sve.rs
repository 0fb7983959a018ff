//! SVE's loads and stores, and the saved registers that decide what they touch.

use super::word::{Word, value_of};
use crate::binary::elf::Executable;
use crate::cpu::Touch;
use crate::qemu::{Access, Extension, Index, Operand, Registers};

/// Twice the shortest length, so that short loops end in a partial vector.
const USUAL_VECTOR_BITS: u64 = 256;
/// As `cmmfuzz_save_vectors` lays them out: each register has room for the longest length.
const PREDICATES: usize = 16;
const VECTORS: usize = 1024;
const LONGEST_VECTOR: usize = 256;
pub const SAVED_BYTES: usize = VECTORS + 32 * LONGEST_VECTOR;

/// A command that fixes the length says so by way of the link.
pub fn vector_bytes(executable: &Executable) -> u16 {
    (executable.symbol("cmmfuzz_vector_bits").map_or(USUAL_VECTOR_BITS, |symbol| symbol.start) / 8) as u16
}

pub fn vector_offset(number: usize) -> usize {
    VECTORS + number * LONGEST_VECTOR
}

/// The value of a lane of `size` bytes.
pub fn lane(saved: &[u8], vector: u8, size: usize, index: usize) -> u64 {
    cmmfuzz_model::little_endian(&saved[vector_offset(vector.into()) + index * size..][..size])
}

/// Where each lane's memory lies. Offsets count elements in memory.
#[derive(Clone, Copy)]
enum Addressing {
    /// One after the other, from the base plus a register.
    Indexed,
    /// From the base plus this many times what all lanes take.
    Stepped(i64),
    /// All at the base plus this.
    Broadcast(u32),
    /// At the base plus a vector's lane, which is in bytes unless it is scaled.
    Offsets { extension: Extension, is_scaled: bool },
    /// At a vector's lane plus this.
    Pointers(u32),
    /// At a vector's lane plus a register, in bytes.
    IndexedPointers,
}
use Addressing::*;

/// Sizes are logarithms of bytes.
#[derive(Clone, Copy)]
struct Lanes {
    addressing: Addressing,
    in_memory: u32,
    in_register: u32,
    /// How many elements in a row belong to each lane.
    elements: u32,
    /// How many bytes of the register are loaded, if they are then repeated.
    segment: Option<u32>,
}

enum Form {
    Prefetch,
    /// Of a vector or a predicate, with no mask.
    WholeRegister,
    Masked(Lanes),
}

fn lanes(addressing: Addressing, in_memory: u32, in_register: u32) -> Lanes {
    Lanes { addressing, in_memory, in_register, elements: 1, segment: None }
}

/// A load's two fields for its sizes are both inverted if it extends the sign.
fn extending(addressing: Addressing, first: u32, second: u32) -> Lanes {
    if first <= second { lanes(addressing, first, second) } else { lanes(addressing, 3 - first, 3 - second) }
}

fn structures(word: Word, addressing: Addressing) -> Lanes {
    Lanes { elements: word.bits(22, 21) + 1, ..lanes(addressing, word.bits(24, 23), word.bits(24, 23)) }
}

fn word_offsets(word: Word, is_signed: bool) -> Addressing {
    let extension = if is_signed { Extension::SignedWord } else { Extension::UnsignedWord };
    Offsets { extension, is_scaled: word.bit(21) }
}

/// Loads that may stop short of a fault are not understood: what they read is not theirs to say.
fn contiguous_load(word: Word) -> Option<Form> {
    let (size, kind, stepped) = (word.bits(24, 23), word.bits(22, 21), Stepped(word.signed(19, 16)));
    let repeated = |addressing| Lanes { segment: Some(16 << kind), ..lanes(addressing, size, size) };
    Some(Form::Masked(match (word.bits(15, 13), word.bit(20)) {
        (0b000, _) if kind < 2 => repeated(Indexed),
        (0b001, false) if kind < 2 => repeated(stepped),
        (0b010, _) => extending(Indexed, size, kind),
        (0b101, false) => extending(stepped, size, kind),
        (0b110, _) => structures(word, Indexed),
        (0b111, false) => structures(word, stepped),
        _ => return None,
    }))
}

/// The two groups of gathers, of words and of double words. The first has some other loads too.
fn gather(word: Word) -> Option<Form> {
    let (size, is_of_words, may_stop_short) = (word.bits(24, 23), !word.bit(30), word.bit(13));
    let addressing = match (word.bit(15), word.bits(22, 21)) {
        (false, 0b00 | 0b01) if is_of_words && size == 3 => return Some(Form::WholeRegister),
        (false, _) if is_of_words && size == 3 => return Some(Form::Prefetch),
        (true, 0b10 | 0b11) if is_of_words => {
            return Some(Form::Masked(extending(Broadcast(word.bits(21, 16)), size, word.bits(14, 13))));
        }
        (false, 0b01 | 0b11) | (true, 0b11) if size == 0 => return Some(Form::Prefetch),
        (true, 0b00) if word.bit(14) && (is_of_words || word.bit(13)) => return Some(Form::Prefetch),
        (true, 0b00) if is_of_words => IndexedPointers,
        _ if may_stop_short => return None,
        (false, _) => word_offsets(word, word.bit(22)),
        (true, 0b00) => IndexedPointers,
        (true, 0b01) => Pointers(word.bits(20, 16)),
        (true, _) => Offsets { extension: Extension::Whole, is_scaled: word.bit(21) },
    };
    Some(Form::Masked(lanes(addressing, size, if is_of_words { 2 } else { 3 })))
}

fn store(word: Word) -> Option<Form> {
    let (size, kind, stepped) = (word.bits(24, 23), word.bits(22, 21), Stepped(word.signed(19, 16)));
    let scatter = |addressing, is_of_words| lanes(addressing, size, if is_of_words { 2 } else { 3 });
    let lanes = match word.bits(15, 13) {
        0b000 | 0b010 if word.bits(24, 22) == 0b110 => return Some(Form::WholeRegister),
        0b001 if !word.bit(21) => scatter(IndexedPointers, word.bit(22)),
        0b010 => lanes(Indexed, size, kind),
        0b011 => structures(word, Indexed),
        0b100 | 0b110 => scatter(word_offsets(word, word.bit(14)), word.bit(22)),
        0b101 if word.bit(22) => scatter(Pointers(word.bits(20, 16)), word.bit(21)),
        0b101 => scatter(Offsets { extension: Extension::Whole, is_scaled: word.bit(21) }, false),
        0b111 if word.bit(20) => structures(word, stepped),
        0b111 => lanes(stepped, size, kind),
        _ => return None,
    };
    (lanes.in_memory <= lanes.in_register).then_some(Form::Masked(lanes))
}

fn is_store(word: Word) -> bool {
    word.bits(30, 29) == 0b11
}

fn form_of(word: Word) -> Option<Form> {
    match word.bits(30, 29) {
        0b01 => contiguous_load(word),
        0b11 => store(word),
        _ => gather(word),
    }
}

/// `None` if it is not understood.
pub fn access(word: Word, vector_bytes: u32) -> Option<Access> {
    Some(match form_of(word)? {
        Form::Prefetch => Access::None,
        Form::Masked(_) => Access::Varying,
        Form::WholeRegister => {
            let size = if word.bit(14) { vector_bytes } else { vector_bytes / 8 };
            let displacement = (word.signed(21, 16) << 3 | i64::from(word.bits(12, 10))) * i64::from(size);
            Access::Fixed(Operand { base: Some(word.rn()), index: None, displacement, size, writes: is_store(word) })
        }
    })
}

/// Active lanes in a row are one access, unless each has an address of its own.
pub fn touches(word: Word, vector_bytes: u32, registers: &Registers, saved: &[u8], out: &mut Vec<Touch>) {
    let Some(Form::Masked(Lanes { addressing, in_memory, in_register, elements, segment })) = form_of(word) else {
        return;
    };
    let (count, size) =
        (segment.unwrap_or(vector_bytes).min(vector_bytes) >> in_register, u64::from(elements << in_memory));
    let predicate = &saved[PREDICATES + word.bits(12, 10) as usize * LONGEST_VECTOR / 8..];
    let is_active =
        |index: &u32| predicate[(index << in_register) as usize / 8] >> ((index << in_register) % 8) & 1 == 1;
    let (base, index_register) = (registers.general[usize::from(word.rn())], value_of(registers, word.rm()));
    for index in (0..count).filter(is_active) {
        let lane_of = |vector| lane(saved, vector, 1 << in_register, index as usize);
        let (start, offset) = match addressing {
            Indexed => (base.wrapping_add(index_register << in_memory), u64::from(index) * size),
            Stepped(steps) => (base, (steps * i64::from(count) + i64::from(index)).wrapping_mul(size as i64) as u64),
            Broadcast(offset) => (base, u64::from(offset) * size),
            Offsets { extension, is_scaled } => {
                let scaling =
                    Index { register: word.rm(), extension, shift: if is_scaled { in_memory as u8 } else { 0 } };
                (base, scaling.apply(lane_of(word.rm())))
            }
            Pointers(offset) => (lane_of(word.rn()), u64::from(offset) * size),
            IndexedPointers => (lane_of(word.rn()), index_register),
        };
        let address = start.wrapping_add(offset);
        match (addressing, out.last_mut()) {
            (Broadcast(_), Some(_)) => break,
            (Indexed | Stepped(_), Some(last)) if last.address.wrapping_add(last.size) == address => last.size += size,
            _ => out.push(Touch::plain(address, size, is_store(word))),
        }
    }
}
