//! Disassembly, in the syntax that the compilers themselves print.

use super::Build;
use super::elf::Executable;
use crate::x86;
use cmmfuzz_model::AssemblyLine;
use iced_x86::{Formatter, GasFormatter, Instruction, OpKind, SymbolResolver, SymbolResult};
use std::collections::BTreeSet;

const NEAR: u64 = 64;

/// The name of the one address that an instruction mentions.
struct Named(Option<(u64, String)>);

impl SymbolResolver for Named {
    fn symbol(&mut self, _: &Instruction, _: u32, _: Option<u32>, address: u64, _: u32) -> Option<SymbolResult<'_>> {
        self.0.as_ref().filter(|(named, _)| *named == address).map(|(_, name)| SymbolResult::with_str(address, name))
    }
}

fn is_branch(instruction: &Instruction) -> bool {
    instruction.op0_kind() == OpKind::NearBranch64
}

impl Executable {
    /// The import that the PLT entry at `address` jumps to.
    pub(crate) fn import_behind(&self, address: u64) -> Option<&str> {
        let mut stub = x86::decoder_at(self, address, 0).into_iter().take(2);
        let slot = stub.find(Instruction::is_jmp_near_indirect)?.memory_displacement64();
        self.import_in(slot)
    }
}

fn format(executable: &Executable, instruction: &Instruction, labels: &BTreeSet<u64>) -> String {
    let address =
        if is_branch(instruction) { instruction.near_branch_target() } else { instruction.memory_displacement64() };
    let symbol = executable.function_at(address).filter(|_| is_branch(instruction));
    let symbol = symbol.or_else(|| {
        executable.object_at(address).filter(|_| instruction.is_ip_rel_memory_operand() || !executable.is_relocatable)
    });
    let name = match (labels.iter().position(|&label| label == address).filter(|_| is_branch(instruction)), symbol) {
        (Some(label), _) => Some(format!(".L{}", label + 1)),
        (None, Some(symbol)) if symbol.range.start == address => Some(symbol.name.clone()),
        (None, Some(symbol)) => Some(format!("{}+{}", symbol.name, address - symbol.range.start)),
        (None, None) if is_branch(instruction) => executable.import_behind(address).map(str::to_string),
        (None, None) if !instruction.is_ip_rel_memory_operand() => None,
        // A loop's base address may lie just before its array.
        (None, None) => {
            match executable.objects.iter().find(|next| (1..=NEAR).contains(&next.range.start.wrapping_sub(address))) {
                Some(next) if executable.writable.contains(&next.range.start) => {
                    Some(format!("{}-{}", next.name, next.range.start - address))
                }
                _ => Some(".LC".into()),
            }
        }
    };
    let mut formatter = GasFormatter::with_options(Some(Box::new(Named(name.map(|name| (address, name))))), None);
    let options = formatter.options_mut();
    options.set_rip_relative_addresses(true);
    options.set_uppercase_hex(false);
    options.set_branch_leading_zeros(false);
    options.set_space_after_operand_separator(true);
    let mut text = String::new();
    formatter.format(instruction, &mut text);
    text
}

impl Build {
    /// The instruction at an action's `site`.
    pub fn instruction(&self, site: u32) -> String {
        format(&self.executable, &x86::decoder_at(&self.executable, site.into(), 0).decode(), &BTreeSet::new())
    }

    /// A number for the form of the instruction at `site`: its opcode, operand kinds and masking, not its operands.
    pub fn instruction_form(&self, site: u32) -> u32 {
        let instruction = x86::decoder_at(&self.executable, site.into(), 0).decode();
        let is_masked = instruction.op_mask() != iced_x86::Register::None;
        (instruction.code() as u32) << 2 | u32::from(is_masked) << 1 | u32::from(instruction.has_lock_prefix())
    }

    /// Where the machine code's function that holds `site` starts.
    pub fn function_start(&self, site: u32) -> Option<u64> {
        self.executable.function_at(site.into()).map(|symbol| symbol.range.start)
    }

    /// The function, and the one that holds the `offending` site if that is another.
    pub fn listing(&self, function: usize, offending: Option<u32>) -> Vec<AssemblyLine> {
        let addresses = self.function_address(function).into_iter().chain(offending.map(u64::from));
        let mut symbols: Vec<_> = addresses.filter_map(|address| self.executable.function_at(address)).collect();
        symbols.dedup_by_key(|symbol| symbol.range.start);
        let code = |start| x86::instructions_of(&self.executable, start);
        let targets = symbols.iter().flat_map(|symbol| {
            let targets = code(symbol.range.start).filter(is_branch).map(|branch| branch.near_branch_target());
            targets.filter(|target| symbol.range.contains(target) && *target != symbol.range.start)
        });
        let labels: BTreeSet<u64> = targets.collect();
        let label = |name: &str| AssemblyLine { text: format!("{name}:"), line: None, offending: false };
        let mut lines = Vec::new();
        for symbol in symbols {
            lines.push(label(&symbol.name));
            for instruction in code(symbol.range.start) {
                lines.extend(
                    labels.iter().position(|&at| at == instruction.ip()).map(|n| label(&format!(".L{}", n + 1))),
                );
                let site = instruction.ip() as u32;
                if instruction.mnemonic() != iced_x86::Mnemonic::Nop {
                    let text = format(&self.executable, &instruction, &labels);
                    lines.push(AssemblyLine { text, line: self.line(site), offending: offending == Some(site) });
                }
            }
        }
        lines
    }
}
