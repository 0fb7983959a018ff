//! Reading AArch64 code without running it.

use super::Aarch64;
use super::accesses::plain_access;
use super::atomics::Atomic;
use super::comparisons::sets_flags;
use super::text::{Text, text_of};
use super::word::{Group, LENGTH, Word};
use crate::Build;
use crate::binary::elf::{Executable, Fixup};
use crate::cpu::Nature;
use crate::instruction_set::{Flow, InstructionSet, Outline, Relocation};
use crate::qemu::{self, Access, Guest, Operand, Transfer};
use goblin::elf::reloc;

const NOP: Word = Word(0xd503_201f);
/// A callee may change the registers below this one.
const FIRST_SAVED: usize = 19;

/// What is known of a register from the instructions above, whatever branches lie between.
#[derive(Clone, Copy, Default)]
enum Known {
    #[default]
    Nothing,
    Address(u64),
    Constant(u64),
}

/// An address takes two instructions or more to make, so a function is read from its start.
struct Reader<'a> {
    executable: &'a Executable,
    registers: [Known; 32],
}

/// `fadd`, `fsub`, `fmul`, `fdiv` and the fused ones, of scalars.
fn is_float_arithmetic(word: Word) -> bool {
    word.is(0xff20_cc00, 0x1e20_0800) || word.is(0xff00_0000, 0x1f00_0000)
}

fn memory_operand(word: Word, address: u64) -> Option<(Nature, Operand)> {
    let (nature, access) = match Atomic::of(word) {
        Some(atomic) => (Nature::Atomic, atomic.access()),
        None if word.group() == Group::Memory => plain_access(word, address)?,
        None => return None,
    };
    if let Access::Fixed(operand) = access { Some((nature, operand)) } else { None }
}

impl Reader<'_> {
    fn address_in(&self, register: u8) -> Option<u64> {
        if let Known::Address(address) = self.registers[usize::from(register)] { Some(address) } else { None }
    }

    /// Returns what it leaves in its destination.
    fn read_access(&self, word: Word, operand: Operand, outline: &mut Outline) -> Known {
        let base = operand.base.map_or(Some(0), |base| self.address_in(base));
        outline.displacement = base.map(|base| base.wrapping_add_signed(operand.displacement));
        outline.has_memory_destination = operand.writes;
        // An address that comes from the global offset table is as good as made.
        let is_in_table = |slot: &u64| !operand.writes && !word.bit(26) && self.executable.object_at(*slot).is_none();
        let slot = outline.displacement.filter(is_in_table);
        let Some(&Fixup::Relative(address)) = slot.and_then(|slot| self.executable.fixup_at(slot)) else {
            return Known::Nothing;
        };
        (outline.displacement, outline.takes_address) = (Some(address), true);
        Known::Address(address)
    }

    /// Likewise.
    fn read_computation(&self, word: Word, outline: &mut Outline) -> Known {
        let signed = |value: u64| if word.bit(31) { value as i64 } else { (value as i32).into() };
        let before = if let Known::Constant(value) = self.registers[usize::from(word.rt())] { value } else { 0 };
        let sum = word.addend().zip(self.address_in(word.rn())).map(|(addend, base)| base.wrapping_add_signed(addend));
        if let Some(value) = word.moved_constant(before) {
            outline.constant = Some(signed(value));
            return Known::Constant(value);
        } else if sets_flags(word) || word.mask().is_some() {
            outline.constant = word.addend().map(|addend| -addend).or(word.mask().map(signed));
            return Known::Nothing;
        } else if word.is(0xffe0_ffe0, 0xaa00_03e0) {
            // `mov`.
            outline.displacement = self.address_in(word.rm());
        } else if let Some(made) = word.address_made(outline.address) {
            if word.bit(31) {
                return Known::Address(made);
            }
            outline.displacement = Some(made);
        } else {
            outline.displacement = sum;
        }
        outline.takes_address = outline.displacement.is_some();
        outline.displacement.map_or(Known::Nothing, Known::Address)
    }

    fn read(&mut self, address: u64, word: Word) -> Outline {
        let mut outline = Outline {
            is_float_arithmetic: is_float_arithmetic(word),
            is_padding: word == NOP,
            ..Outline::bare(address, word.transfer(address).flow(Aarch64::LINK_REGISTER))
        };
        if let Some((nature, operand)) = memory_operand(word, address) {
            let loaded = self.read_access(word, operand, &mut outline);
            if !operand.writes && !word.bit(26) {
                self.registers[usize::from(word.rt())] = loaded;
                if nature == Nature::Pair {
                    self.registers[usize::from(word.rt2())] = Known::Nothing;
                }
            }
        } else if matches!(word.group(), Group::Immediate | Group::Register) {
            self.registers[usize::from(word.rt())] = self.read_computation(word, &mut outline);
        } else if outline.flow == Flow::Call {
            self.registers[..FIRST_SAVED].fill(Known::Nothing);
        }
        outline.is_pc_relative = outline.displacement.is_some();
        outline
    }
}

fn outlines_of(executable: &Executable, words: impl Iterator<Item = (u64, Word)>) -> impl Iterator<Item = Outline> {
    let mut reader = Reader { executable, registers: Default::default() };
    words.map(move |(address, word)| reader.read(address, word))
}

impl InstructionSet for Aarch64 {
    fn relocation(&self, kind: u32) -> Relocation {
        match kind {
            reloc::R_AARCH64_RELATIVE => Relocation::Relative,
            reloc::R_AARCH64_ABS64 | reloc::R_AARCH64_GLOB_DAT | reloc::R_AARCH64_JUMP_SLOT => Relocation::Symbol,
            reloc::R_AARCH64_COPY => Relocation::Copy,
            reloc::R_AARCH64_TLS_TPREL => Relocation::ThreadOffset,
            _ => Relocation::Other,
        }
    }

    fn is_call_relocation(&self, kind: u32) -> bool {
        matches!(kind, reloc::R_AARCH64_CALL26 | reloc::R_AARCH64_JUMP26)
    }

    fn outline(&self, executable: &Executable, address: u64) -> Outline {
        let start = executable.function_at(address).map_or(address, |function| function.range.start);
        let mut reader = Reader { executable, registers: Default::default() };
        for (at, word) in Word::all_from(executable, start).take_while(|(at, _)| *at < address) {
            reader.read(at, word);
        }
        reader.read(address, Word::at(executable, address))
    }

    fn outlines(&self, executable: &Executable, address: u64) -> Vec<Outline> {
        outlines_of(executable, Word::all_from(executable, address)).collect()
    }

    fn sites(&self, build: &Build, address: u64) -> Vec<u32> {
        qemu::sites::<Self>(build, address)
    }

    /// An entry loads x17 from the slot, after an `adrp` and perhaps a `bti`.
    fn plt_slot(&self, executable: &Executable, address: u64) -> Option<u64> {
        let entry = (0..3).map(|step| address.wrapping_add(step * LENGTH)).map(|at| (at, Word::at(executable, at)));
        outlines_of(executable, entry).find_map(|it| it.displacement)
    }

    fn text(&self, executable: &Executable, address: u64, name: Option<(u64, String)>) -> String {
        let word = Word::at(executable, address);
        let Text { mnemonic, operands, .. } = text_of(word, address);
        let text = format!("{mnemonic} {operands}").trim_end().to_string();
        match name {
            Some((target, name)) if word.transfer(address) != Transfer::Next => text
                .strip_suffix(&format!("#{target:#x}"))
                .map_or_else(|| text.clone(), |rest| rest.to_string() + &name),
            Some((_, name)) => format!("{text} // {name}"),
            None => text,
        }
    }

    /// The top byte tells sizes and most kinds of operand apart, unless it has part of an offset.
    fn form(&self, executable: &Executable, address: u64) -> u32 {
        let word = Word::at(executable, address);
        let has_offset = word.transfer(address) != Transfer::Next || word.address_made(address).is_some();
        text_of(word, address).id << 8 | if has_offset { 0 } else { word.bits(31, 24) }
    }
}
