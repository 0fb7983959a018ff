//! Reading RISC-V code without running it. An address takes two instructions or more, so constants are followed through
//! registers, in the order of the text and with no regard for branches.

use super::RiscV;
use super::compressed::fetch;
use super::data_flow::data_flow;
use super::decode::{operand, transfer, words_from};
use super::word::opcode::*;
use super::word::{Word, ZERO, funct3};
use crate::Build;
use crate::binary::elf::{Executable, Fixup};
use crate::instruction_set::{Flow, InstructionSet, Outline, Relocation};
use crate::qemu::Guest;
use goblin::elf::reloc;

/// The registers that a call leaves as they are: `sp`, `gp`, `tp` and `s0` to `s11`.
const SAVED: u128 = 0x0ffc_031c;

#[derive(Clone, Copy)]
struct Known {
    value: u64,
    is_pc_relative: bool,
    /// The `lui` or `auipc` that made it, by position, if nothing has been added since.
    upper_half: Option<usize>,
}

struct Reader<'a> {
    executable: &'a Executable,
    registers: [Option<Known>; 32],
    outlines: Vec<Outline>,
}

fn disassembled(executable: &Executable, address: u64) -> Option<disc_v::Instruction> {
    disc_v::decode_bytes(disc_v::Isa::Rv64, address, executable.bytes_from(address))
}

/// What can be said of an instruction by itself.
fn bare_outline(executable: &Executable, address: u64, word: Word, length: u8) -> Outline {
    let is_telling = word.opcode() == LUI
        || (word.opcode() == OP_IMM
            && word.rd() != ZERO
            && matches!(word.funct3(), funct3::SLT | funct3::SLTU | funct3::AND));
    Outline {
        constant: is_telling.then(|| word.immediate()),
        has_memory_destination: matches!(word.opcode(), STORE | STORE_FP | AMO),
        is_float_arithmetic: matches!(
            (word.opcode(), word.funct5()),
            (MADD | MSUB | NMSUB | NMADD, _) | (OP_FP, 0..=3)
        ),
        is_padding: word == Word::NOP,
        ..Outline::bare(address, transfer(executable, address, word, length).flow(RiscV::LINK_REGISTER))
    }
}

impl Reader<'_> {
    /// What the instruction's first register and its immediate add up to.
    fn sum(&mut self, word: Word, offset: i64) -> Option<Known> {
        let zero = Known { value: 0, is_pc_relative: false, upper_half: None };
        let base = if word.rs1() == ZERO { zero } else { self.registers[usize::from(word.rs1())]? };
        if let Some(position) = base.upper_half {
            self.outlines[position].constant = None;
        }
        Some(Known { value: base.value.wrapping_add_signed(offset), upper_half: None, ..base })
    }

    /// Completes `it`, and returns the instruction's result if that is known.
    fn follow(&mut self, word: Word, it: &mut Outline) -> Option<Known> {
        if matches!(word.opcode(), LUI | AUIPC) {
            let is_pc_relative = word.opcode() == AUIPC;
            let value = if is_pc_relative { it.address } else { 0 }.wrapping_add_signed(word.immediate());
            return Some(Known { value, is_pc_relative, upper_half: Some(self.outlines.len()) });
        }
        let result = if let Some(operand) = operand(word) {
            let address = self.sum(word, operand.displacement)?;
            (it.displacement, it.is_pc_relative) = (Some(address.value), address.is_pc_relative);
            // A load from the global offset table takes the address of what the entry leads to.
            let Fixup::Relative(value) = *self.executable.fixup_at(address.value)? else { return None };
            if word.opcode() != LOAD || self.executable.object_at(address.value).is_some() {
                return None;
            }
            Known { value, ..address }
        } else if matches!(word.opcode(), OP_IMM | OP_IMM_32) && word.funct3() == funct3::ADD {
            self.sum(word, word.immediate())?
        } else {
            return None;
        };
        (it.takes_address, it.is_pc_relative) = (true, result.is_pc_relative);
        if result.is_pc_relative {
            it.displacement = Some(result.value);
        } else {
            (it.immediate, it.constant) = (Some(result.value), Some(result.value as i64));
        }
        Some(result)
    }

    fn read(&mut self, address: u64, word: Word, length: u8) {
        let mut it = bare_outline(self.executable, address, word, length);
        let (result, flow) = (self.follow(word, &mut it), data_flow(word));
        let lost = flow.outputs | flow.loaded | if it.flow == Flow::Call { !SAVED } else { 0 };
        (0..32).filter(|number| lost >> number & 1 == 1).for_each(|number| self.registers[number] = None);
        if result.is_some() {
            self.registers[usize::from(word.rd())] = result;
        }
        // Compilers print the two halves of a call as one instruction.
        if let (JALR, Some(_), Some(upper)) = (word.opcode(), it.target, self.outlines.last_mut()) {
            upper.is_padding = true;
        }
        self.outlines.push(it);
    }
}

fn outlines_until(executable: &Executable, start: u64, end: u64) -> Vec<Outline> {
    let mut reader = Reader { executable, registers: [None; 32], outlines: Vec::new() };
    for (address, word, length) in words_from(executable, start).take_while(|(address, ..)| *address < end) {
        reader.read(address, word, length);
    }
    reader.outlines
}

impl InstructionSet for RiscV {
    fn relocation(&self, kind: u32) -> Relocation {
        match kind {
            reloc::R_RISCV_RELATIVE => Relocation::Relative,
            reloc::R_RISCV_64 | reloc::R_RISCV_JUMP_SLOT => Relocation::Symbol,
            reloc::R_RISCV_COPY => Relocation::Copy,
            reloc::R_RISCV_TLS_TPREL64 => Relocation::ThreadOffset,
            _ => Relocation::Other,
        }
    }

    fn is_call_relocation(&self, kind: u32) -> bool {
        matches!(kind, reloc::R_RISCV_CALL | reloc::R_RISCV_CALL_PLT | reloc::R_RISCV_JAL)
    }

    fn outline(&self, executable: &Executable, address: u64) -> Outline {
        let start = executable.function_at(address).map_or(address, |function| function.range.start);
        let in_context = outlines_until(executable, start, address + 1).pop().filter(|it| it.address == address);
        let (word, length) = fetch(executable.bytes_from(address));
        in_context.unwrap_or_else(|| bare_outline(executable, address, word, length))
    }

    fn outlines(&self, executable: &Executable, address: u64) -> Vec<Outline> {
        outlines_until(executable, address, executable.function_at(address).map_or(address, |it| it.range.end))
    }

    fn sites(&self, build: &Build, address: u64) -> Vec<u32> {
        crate::qemu::sites::<Self>(build, address)
    }

    fn plt_slot(&self, executable: &Executable, address: u64) -> Option<u64> {
        outlines_until(executable, address, address.checked_add(8)?).get(1)?.displacement
    }

    fn text(&self, executable: &Executable, address: u64, name: Option<(u64, String)>) -> String {
        let Some(it) = disassembled(executable, address) else { return "(bad)".into() };
        let (text, (word, _)) = (it.to_string().replace(',', ", "), fetch(executable.bytes_from(address)));
        let Some((named, name)) = name else { return text };
        match word.opcode() {
            JALR if word.rd() == ZERO => format!("tail {name}"),
            JALR => format!("call {name}"),
            JAL | BRANCH => text.replace(&format!("{named:#x}"), &name),
            _ => format!("{text}  # {name}"),
        }
    }

    fn form(&self, executable: &Executable, address: u64) -> u32 {
        let (word, _) = fetch(executable.bytes_from(address));
        let variant = match word.opcode() {
            AMO => word.funct7(),
            MISC_MEM => word.bits(31, 20),
            _ if super::vectors::is_access(word) => word.funct7(),
            _ => 0,
        };
        variant << 10 | word.funct3() << 7 | word.opcode()
    }
}
