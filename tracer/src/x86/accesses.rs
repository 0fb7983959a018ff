//! The bytes that an instruction is about to read and write, given the registers.

use super::decode::Decoded;
use super::engine::Engine;
use super::registers::{Registers, lane, mask};
use crate::End;
use crate::cpu::Touch;
use iced_x86::{Instruction, Mnemonic, OpAccess, OpKind, Register, UsedMemory};

/// Masked instructions that read their whole memory operand whatever the mask, because any lane of the result may
/// need any part of it. The manual gives them no fault suppression.
const UNMASKED_SOURCES: [&str; 16] = [
    "Vperm",
    "Vshuf",
    "Vpshuf",
    "Vunpck",
    "Vpunpck",
    "Vpack",
    "Valign",
    "Vpalignr",
    "Vinsert",
    "Vmovddup",
    "Vmovshdup",
    "Vmovsldup",
    "Vpconflict",
    "Vpmaddwd",
    "Vpmaddubsw",
    "Vdbpsadbw",
];

/// Masked instructions whose mask has one bit for several elements of memory, or several bits for one. Their source is
/// taken for read whole, which at worst adds a load.
const UNEVEN_SOURCES: [&str; 14] = [
    "Vpdp",
    "Vdp",
    "Vp4dp",
    "V4f",
    "Vpmuldq",
    "Vpmuludq",
    "Vfmaddc",
    "Vfcmaddc",
    "Vfmulc",
    "Vfcmulc",
    "Vcvtne2",
    "Vcvt2",
    "Vgf2p8affine",
    "Vpmultishift",
];

/// Appends the instruction's accesses to `out`, reads first.
pub fn touches(decoded: &Decoded, cpu: &mut impl Engine, out: &mut Vec<Touch>) -> Result<(), End> {
    let (it, registers) = (&decoded.instruction, *cpu.registers());
    for memory in decoded.operands.iter().flatten() {
        let reads = !matches!(memory.access(), OpAccess::Write | OpAccess::CondWrite);
        let writes = !matches!(memory.access(), OpAccess::Read | OpAccess::CondRead);
        let mut touch = Touch { address: 0, size: memory.memory_size().size() as u64, reads, writes, expected: None };
        if it.is_vsib() {
            scattered(it, memory, &registers, cpu.vectors()?, touch, out);
            continue;
        }
        touch.address =
            memory.virtual_address(0, |register, _, _| Some(registers.whole(register))).ok_or_else(End::segfault)?;
        match it.mnemonic() {
            _ if it.is_string_instruction() => touch.size = string_length(it, cpu)?,
            Mnemonic::Bt | Mnemonic::Btc | Mnemonic::Btr | Mnemonic::Bts if it.op1_kind() == OpKind::Register => {
                let unused = 64 - 8 * touch.size as u32;
                let bit = (registers.whole(it.op1_register()) << unused) as i64 >> unused;
                touch.address =
                    touch.address.wrapping_add_signed(bit.div_euclid(8 * touch.size as i64) * touch.size as i64);
            }
            Mnemonic::Cmpxchg | Mnemonic::Cmpxchg8b | Mnemonic::Cmpxchg16b => {
                touch.expected = Some(expected(it, touch, &registers))
            }
            Mnemonic::Vmaskmovps
            | Mnemonic::Vmaskmovpd
            | Mnemonic::Vpmaskmovd
            | Mnemonic::Vpmaskmovq
            | Mnemonic::Maskmovdqu
            | Mnemonic::Vmaskmovdqu => {
                let element = memory.memory_size().element_size().min(8);
                let element = if it.op0_kind() == OpKind::MemorySegRDI { 1 } else { element };
                let selector =
                    if it.op0_kind() == OpKind::MemorySegRDI { it.op2_register() } else { it.op1_register() };
                lanes(touch, element as u64, sign_bits(cpu.vectors()?, selector, element), out);
                continue;
            }
            _ if it.op_mask() != Register::None => {
                masked(it, memory, mask(cpu.vectors()?, it.op_mask()), touch, out);
                continue;
            }
            _ => {}
        }
        out.extend((touch.size > 0).then_some(touch));
    }
    Ok(())
}

fn expected(it: &Instruction, touch: Touch, registers: &Registers) -> [u8; 16] {
    let (low, high) = (registers.general[Registers::RAX], registers.general[Registers::RDX]);
    let half = if it.mnemonic() == Mnemonic::Cmpxchg { 64 } else { 4 * touch.size };
    (u128::from(high) << half | u128::from(low & low_bits(half))).to_le_bytes()
}

/// How many bytes each operand of a string instruction covers, over all its repetitions.
fn string_length(it: &Instruction, cpu: &mut impl Engine) -> Result<u64, End> {
    use Mnemonic::*;
    let (element, registers) = (it.memory_size().size(), *cpu.registers());
    if !it.has_rep_prefix() && !it.has_repne_prefix() {
        return Ok(element as u64);
    }
    if registers.runs_backwards() {
        return Err(End::Unsupported("a string instruction that runs backwards".into()));
    }
    let mut count = registers.general[Registers::RCX];
    let scans = matches!(it.mnemonic(), Scasb | Scasw | Scasd | Scasq);
    if scans || matches!(it.mnemonic(), Cmpsb | Cmpsw | Cmpsd | Cmpsq) {
        for round in 0..count {
            let (mut left, mut right) = (registers.general[Registers::RAX].to_le_bytes(), [0; 8]);
            if !scans {
                cpu.read(registers.general[Registers::RSI] + round * element as u64, &mut left[..element])?;
            }
            cpu.read(registers.general[Registers::RDI] + round * element as u64, &mut right[..element])?;
            if (left[..element] == right[..element]) == it.has_repne_prefix() {
                count = round + 1;
                break;
            }
        }
    }
    count.checked_mul(element as u64).ok_or_else(End::segfault)
}

fn sign_bits(state: &[u8], register: Register, element: usize) -> u64 {
    (0..register.size() / element)
        .fold(0, |bits, at| bits | (lane(state, register, at, element) >> (8 * element - 1)) << at)
}

fn low_bits(count: u64) -> u64 {
    if count >= 64 { u64::MAX } else { (1 << count) - 1 }
}

/// One access for each run of active lanes. A masked-off lane is not accessed.
fn lanes(whole: Touch, element: u64, active: u64, out: &mut Vec<Touch>) {
    let mut active = active & low_bits(whole.size / element);
    while active != 0 {
        let first = u64::from(active.trailing_zeros());
        let length = u64::from((active >> first).trailing_ones());
        out.push(Touch { address: whole.address.wrapping_add(first * element), size: length * element, ..whole });
        active &= !low_bits(first + length);
    }
}

fn masked(it: &Instruction, memory: &UsedMemory, active: u64, whole: Touch, out: &mut Vec<Touch>) {
    let element = memory.memory_size().element_size() as u64;
    let name = format!("{:?}", it.mnemonic());
    let vectors =
        (0..it.op_count()).map(|operand| it.op_register(operand)).filter(|register| register.is_vector_register());
    let result_lanes = vectors.map(|register| register.size() as u64).max().unwrap_or(64) / element;
    // A shift's last operand is one count for all lanes, unless it is the value that an immediate shifts.
    let is_shift_count =
        ["Vpsll", "Vpsrl", "Vpsra"].iter().any(|shift| name.strip_prefix(shift).is_some_and(|rest| rest.len() == 1))
            && it.op2_kind() == OpKind::Memory;
    if name.contains("compress") || name.contains("expand") {
        lanes(whole, element, low_bits((active & low_bits(whole.size / element)).count_ones().into()), out);
    } else if !whole.writes
        && (is_shift_count || UNMASKED_SOURCES.iter().chain(&UNEVEN_SOURCES).any(|prefix| name.starts_with(prefix)))
    {
        out.push(whole);
    } else if it.is_broadcast() || name.contains("broadcast") {
        out.extend((active & low_bits(result_lanes) != 0).then_some(whole));
    } else {
        lanes(whole, element, active, out);
    }
}

/// Gathers and scatters.
fn scattered(
    it: &Instruction,
    memory: &UsedMemory,
    registers: &Registers,
    state: &[u8],
    each: Touch,
    out: &mut Vec<Touch>,
) {
    let data = if each.writes { it.op1_register() } else { it.op0_register() };
    let count = (memory.index().size() / memory.vsib_size() as usize).min(data.size() / each.size as usize);
    let active = match it.op_mask() {
        Register::None => sign_bits(state, it.op2_register(), each.size as usize),
        register => mask(state, register),
    };
    let value = |register: Register, at, size| {
        Some(if register.is_vector_register() { lane(state, register, at, size) } else { registers.whole(register) })
    };
    let addresses = (0..count).filter(|at| active >> at & 1 == 1).filter_map(|at| memory.virtual_address(at, value));
    out.extend(addresses.map(|address| Touch { address, ..each }));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::x86::registers::XSAVE_SIZE;
    use iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory};

    /// The offsets and sizes that an instruction reads at `(%rax)` when every mask register holds `bits`.
    fn reads(code: &[u8], bits: u64) -> Vec<(u64, u64)> {
        let it = Decoder::new(64, code, DecoderOptions::NONE).decode();
        let memory = InstructionInfoFactory::new().info(&it).used_memory()[0];
        let (state, mut out) = (bits.to_le_bytes().repeat(XSAVE_SIZE / 8), Vec::new());
        let size = memory.memory_size().size() as u64;
        let whole = Touch { address: 0, size, reads: true, writes: false, expected: None };
        masked(&it, &memory, mask(&state, it.op_mask()), whole, &mut out);
        out.iter().map(|touch| (touch.address, touch.size)).collect()
    }

    #[test]
    fn a_mask_bit_that_stands_for_several_elements_hides_none_of_them() {
        let (vpdpbusd, vpdpwssd) = ([0x62, 0xf2, 0x75, 0x49, 0x50, 0], [0x62, 0xf2, 0x75, 0x49, 0x52, 0]);
        let (vdpbf16ps, vpmuldq) = ([0x62, 0xf2, 0x76, 0x49, 0x52, 0], [0x62, 0xf2, 0xf5, 0x49, 0x28, 0]);
        for (code, bits) in [(vpdpbusd, 0xffff), (vpdpwssd, 0xffff), (vdpbf16ps, 0xffff), (vpmuldq, 0xff)] {
            assert_eq!(reads(&code, bits), [(0, 64)], "{code:x?}");
        }
        let vpaddd = [0x62, 0xf1, 0x75, 0x49, 0xfe, 0];
        assert_eq!(reads(&vpaddd, 0x8006), [(4, 8), (60, 4)]);
    }
}
