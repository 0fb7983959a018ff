//! Reading x86-64 code without running it.

use super::decode::Classifier;
use super::reader::{decoder_at, instructions_of};
use crate::Build;
use crate::binary::elf::Executable;
use crate::instruction_set::{Flow, InstructionSet, Outline, Relocation};
use goblin::elf::reloc;
use iced_x86::{
    FlowControl, Formatter, GasFormatter, Instruction, Mnemonic, OpKind, Register, SymbolResolver, SymbolResult,
};

pub struct X86;

/// The name of the one address that an instruction mentions.
struct Named(Option<(u64, String)>);

impl SymbolResolver for Named {
    fn symbol(&mut self, _: &Instruction, _: u32, _: Option<u32>, address: u64, _: u32) -> Option<SymbolResult<'_>> {
        self.0.as_ref().filter(|(named, _)| *named == address).map(|(_, name)| SymbolResult::with_str(address, name))
    }
}

fn is_float_arithmetic(mnemonic: Mnemonic) -> bool {
    use Mnemonic::*;
    matches!(mnemonic, Addss | Addsd | Subss | Subsd | Mulss | Mulsd | Divss | Divsd | Fmulp | Faddp | Fdivp)
        || matches!(mnemonic, Vaddss | Vaddsd | Vsubss | Vsubsd | Vmulss | Vmulsd | Vdivss | Vdivsd)
        || matches!(mnemonic, Vfmadd213ss | Vfmadd213sd | Vfmadd231ss | Vfmadd231sd | Vfmadd132ss | Vfmadd132sd)
}

fn outline_of(it: Instruction) -> Outline {
    let mnemonic = it.mnemonic();
    let has_memory = (0..it.op_count()).any(|operand| it.op_kind(operand) == OpKind::Memory);
    let immediate = (0..it.op_count()).find_map(|operand| it.try_immediate(operand).ok());
    let signed = |value: u64| u32::try_from(value).map_or(value as i64, |low| (low as i32).into());
    let is_telling = matches!(mnemonic, Mnemonic::Cmp | Mnemonic::Mov | Mnemonic::And);
    Outline {
        address: it.ip(),
        flow: match it.flow_control() {
            FlowControl::Next => Flow::Next,
            FlowControl::Call | FlowControl::IndirectCall => Flow::Call,
            FlowControl::ConditionalBranch => Flow::Branch,
            FlowControl::Return => Flow::Return,
            _ => Flow::Jump,
        },
        target: (it.op0_kind() == OpKind::NearBranch64).then(|| it.near_branch_target()),
        displacement: has_memory.then(|| it.memory_displacement64()),
        is_pc_relative: it.is_ip_rel_memory_operand(),
        immediate,
        constant: if is_telling { immediate.map(signed) } else { None },
        takes_address: mnemonic == Mnemonic::Lea || (mnemonic == Mnemonic::Mov && it.op1_kind() != OpKind::Memory),
        has_memory_destination: it.op0_kind() == OpKind::Memory,
        is_float_arithmetic: is_float_arithmetic(mnemonic),
        is_padding: mnemonic == Mnemonic::Nop,
    }
}

impl InstructionSet for X86 {
    fn is_call_relocation(&self, kind: u32) -> bool {
        kind == goblin::elf::reloc::R_X86_64_PLT32
    }

    fn relocation(&self, kind: u32) -> Relocation {
        match kind {
            reloc::R_X86_64_RELATIVE => Relocation::Relative,
            reloc::R_X86_64_64 | reloc::R_X86_64_GLOB_DAT | reloc::R_X86_64_JUMP_SLOT => Relocation::Symbol,
            reloc::R_X86_64_COPY => Relocation::Copy,
            reloc::R_X86_64_TPOFF64 => Relocation::ThreadOffset,
            _ => Relocation::Other,
        }
    }

    fn outline(&self, executable: &Executable, address: u64) -> Outline {
        outline_of(decoder_at(executable, address, 0).decode())
    }

    fn outlines(&self, executable: &Executable, address: u64) -> Vec<Outline> {
        instructions_of(executable, address).map(outline_of).collect()
    }

    fn sites(&self, build: &Build, address: u64) -> Vec<u32> {
        let mut classifier = Classifier::new(0);
        let sites = instructions_of(&build.executable, address).filter(|it| classifier.classify(build, *it).is_site);
        sites.map(|it| it.ip() as u32).collect()
    }

    fn plt_slot(&self, executable: &Executable, address: u64) -> Option<u64> {
        let mut entry = decoder_at(executable, address, 0).into_iter().take(2);
        Some(entry.find(Instruction::is_jmp_near_indirect)?.memory_displacement64())
    }

    fn text(&self, executable: &Executable, address: u64, name: Option<(u64, String)>) -> String {
        let mut formatter = GasFormatter::with_options(Some(Box::new(Named(name))), None);
        let options = formatter.options_mut();
        options.set_rip_relative_addresses(true);
        options.set_uppercase_hex(false);
        options.set_branch_leading_zeros(false);
        options.set_space_after_operand_separator(true);
        let mut text = String::new();
        formatter.format(&decoder_at(executable, address, 0).decode(), &mut text);
        text
    }

    fn form(&self, executable: &Executable, address: u64) -> u32 {
        let it = decoder_at(executable, address, 0).decode();
        (it.code() as u32) << 2 | u32::from(it.op_mask() != Register::None) << 1 | u32::from(it.has_lock_prefix())
    }
}
