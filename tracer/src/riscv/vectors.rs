//! The bytes that a vector load or store is about to access, and the saved state that decides them.

use super::features::LONGEST_VECTOR;
use super::word::Word;
use super::word::opcode::{LOAD_FP, STORE_FP};
use crate::cpu::Touch;
use crate::qemu::Registers;

/// Offsets into what `cmmfuzz_save_vectors` writes, which starts with the floating-point registers.
const LENGTH: usize = 256;
const TYPE: usize = 264;
const REGISTERS: usize = 288;
pub const STATE_BYTES: usize = REGISTERS + 32 * LONGEST_VECTOR as usize / 8;

enum Addressing {
    Contiguous,
    WholeRegisters,
    Mask,
    Strided,
    Indexed,
}

pub fn float_register(state: &mut [u8], number: usize) -> &mut [u8] {
    &mut state[8 * number..][..8]
}

/// A little-endian number of up to eight bytes. Past the end of the state there are none.
pub fn number_at(state: &[u8], offset: usize, size: usize) -> u64 {
    let rest = state.get(offset..).unwrap_or_default();
    cmmfuzz_model::little_endian(&rest[..size.min(rest.len())])
}

/// Of an element, or of an index if the access has those.
fn encoded_width(word: Word) -> Option<u64> {
    match word.funct3() {
        0 => Some(1),
        width @ 5..=7 => Some(1 << (width - 4)),
        _ => None,
    }
}

fn addressing(word: Word) -> Option<Addressing> {
    const FAULT_ONLY_FIRST: u8 = 0x10;
    Some(match (word.bits(28, 26), word.rs2()) {
        (0, 0 | FAULT_ONLY_FIRST) => Addressing::Contiguous,
        (0, 0x08) => Addressing::WholeRegisters,
        (0, 0x0b) => Addressing::Mask,
        (2, _) => Addressing::Strided,
        (1 | 3, _) => Addressing::Indexed,
        _ => return None,
    })
}

pub fn is_access(word: Word) -> bool {
    matches!(word.opcode(), LOAD_FP | STORE_FP) && encoded_width(word).is_some() && addressing(word).is_some()
}

/// Appends a touch for each active element, with all its fields. Neighbours are joined if the access is contiguous.
pub fn touches(word: Word, vector_bytes: usize, registers: &Registers, state: &[u8], out: &mut Vec<Touch>) {
    let (Some(addressing), Some(width)) = (addressing(word), encoded_width(word)) else { return };
    let [base, stride] = [word.rs1(), word.rs2()].map(|number| registers.general[usize::from(number)]);
    let (length, fields) = (number_at(state, LENGTH, 8).min(LONGEST_VECTOR.into()), u64::from(word.bits(31, 29)) + 1);
    let (count, size) = match addressing {
        Addressing::WholeRegisters => (1, fields * vector_bytes as u64),
        Addressing::Mask => (length.div_ceil(8), 1),
        Addressing::Indexed => (length, fields << (number_at(state, TYPE, 8) >> 3 & 3)),
        Addressing::Contiguous | Addressing::Strided => (length, fields * width),
    };
    let is_active =
        |element: &u64| word.has_bit(25) || state[REGISTERS + *element as usize / 8] >> (element % 8) & 1 == 1;
    let indices = REGISTERS + usize::from(word.rs2()) * vector_bytes;
    for element in (0..count).filter(is_active) {
        let (offset, is_contiguous) = match addressing {
            Addressing::Strided => (element.wrapping_mul(stride), false),
            Addressing::Indexed => (number_at(state, indices + (element * width) as usize, width as usize), false),
            _ => (element * size, true),
        };
        let address = base.wrapping_add(offset);
        match out.last_mut() {
            Some(last) if is_contiguous && last.address.wrapping_add(last.size) == address => last.size += size,
            // With the zero register for a stride, the processor need make only one access.
            Some(_) if matches!(addressing, Addressing::Strided) && word.rs2() == 0 => break,
            _ => out.push(Touch::plain(address, size, word.opcode() == STORE_FP)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_of_addressing_gives_its_bytes() {
        // Four elements of 32 bits, of which the mask leaves out the third. v4 has the indices 9, 1, 0 and 200.
        let (mut state, mut registers) = (vec![0; STATE_BYTES], Registers::default());
        (state[LENGTH], state[TYPE], state[REGISTERS]) = (4, 2 << 3, 0b1011);
        state[REGISTERS + 4 * 16..][..4].copy_from_slice(&[9, 1, 0, 200]);
        (registers.general[10], registers.general[11]) = (1000, -24_i64 as u64);
        let rows: [(u32, &str, &[_]); 8] = [
            (0x0205_6407, "vle32.v v8,(a0)", &[(1000, 16)]),
            (0x0005_6427, "vse32.v v8,(a0),v0.t", &[(1000, 8), (1012, 4)]),
            (0x4005_5407, "vlseg3e16.v v8,(a0),v0.t", &[(1000, 12), (1018, 6)]),
            (0x28b5_6427, "vssseg2e32.v v8,(a0),a1,v0.t", &[(1000, 8), (976, 8), (928, 8)]),
            (0x0a05_6407, "vlse32.v v8,(a0),zero", &[(1000, 4)]),
            (0x0c45_0427, "vsoxei8.v v8,(a0),v4,v0.t", &[(1009, 4), (1001, 4), (1200, 4)]),
            (0x2285_0427, "vs2r.v v8,(a0)", &[(1000, 32)]),
            (0x02b5_0407, "vlm.v v8,(a0)", &[(1000, 1)]),
        ];
        for (bits, text, expected) in rows {
            assert_eq!(disc_v::decode(disc_v::Isa::Rv64, 0, bits.into()).to_string(), text);
            let mut out = Vec::new();
            touches(Word(bits), 16, &registers, &state, &mut out);
            assert_eq!(Vec::from_iter(out.iter().map(|it| (it.address, it.size))), expected, "{text}");
            assert!(out.iter().all(|it| it.writes == text.starts_with("vs")), "{text}");
        }
    }
}
