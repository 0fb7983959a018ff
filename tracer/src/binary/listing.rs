//! Disassembly, in the syntax that the compilers themselves print.

use super::Build;
use super::elf::{Executable, Symbol};
use crate::instruction_set::Outline;
use cmmfuzz_model::AssemblyLine;
use std::collections::BTreeSet;

const NEAR: u64 = 64;

fn name_in(symbol: &Symbol, address: u64) -> String {
    match address - symbol.range.start {
        0 => symbol.name.clone(),
        offset => format!("{}+{offset}", symbol.name),
    }
}

fn name_of_code(executable: &Executable, address: u64, labels: &BTreeSet<u64>) -> Option<String> {
    if let Some(label) = labels.iter().position(|&label| label == address) {
        return Some(format!(".L{}", label + 1));
    }
    let function = executable.function_at(address).map(|symbol| name_in(symbol, address));
    function.or_else(|| executable.import_behind(address).map(str::to_string))
}

fn name_of_data(executable: &Executable, address: u64, is_pc_relative: bool) -> Option<String> {
    match executable.object_at(address) {
        Some(symbol) if is_pc_relative || !executable.is_relocatable => return Some(name_in(symbol, address)),
        _ if !is_pc_relative => return None,
        _ => {}
    }
    // A loop's base address may lie just before its array.
    match executable.objects.iter().find(|next| (1..=NEAR).contains(&next.range.start.wrapping_sub(address))) {
        Some(next) if executable.writable.contains(&next.range.start) => {
            Some(format!("{}-{}", next.name, next.range.start - address))
        }
        _ => Some(".LC".into()),
    }
}

fn format(executable: &Executable, instruction: &Outline, labels: &BTreeSet<u64>) -> String {
    let name = match (instruction.target, instruction.displacement) {
        (Some(target), _) => name_of_code(executable, target, labels).map(|name| (target, name)),
        (None, Some(data)) => name_of_data(executable, data, instruction.is_pc_relative).map(|name| (data, name)),
        (None, None) => None,
    };
    executable.instruction_set.text(executable, instruction.address, name)
}

impl Build {
    /// The instruction at an action's `site`.
    pub fn instruction(&self, site: u32) -> String {
        format(
            &self.executable,
            &self.executable.instruction_set.outline(&self.executable, site.into()),
            &BTreeSet::new(),
        )
    }

    /// A number for the form of the instruction at `site`: its opcode, operand kinds and masking, not its operands.
    pub fn instruction_form(&self, site: u32) -> u32 {
        self.executable.instruction_set.form(&self.executable, site.into())
    }

    /// Where the machine code's function that holds `site` starts.
    pub fn function_start(&self, site: u32) -> Option<u64> {
        self.executable.function_at(site.into()).map(|symbol| symbol.range.start)
    }

    /// The function, and the one that holds the `offending` site if that is another.
    pub fn listing(&self, function: usize, offending: Option<u32>) -> Vec<AssemblyLine> {
        self.listing_with(function, offending, &[])
    }

    /// As [`Self::listing`], and then the functions that hold these other sites.
    pub fn listing_with(&self, function: usize, offending: Option<u32>, sites: &[u32]) -> Vec<AssemblyLine> {
        let sites = offending.iter().chain(sites).map(|&site| u64::from(site));
        let addresses = self.function_address(function).into_iter().chain(sites);
        let mut symbols: Vec<_> = addresses.filter_map(|address| self.executable.function_at(address)).collect();
        let mut listed = BTreeSet::new();
        symbols.retain(|symbol| listed.insert(symbol.range.start));
        let code = |start| self.executable.outlines(start);
        let targets = symbols.iter().flat_map(|symbol| {
            let targets = code(symbol.range.start).into_iter().filter_map(|instruction| instruction.target);
            targets.filter(|target| symbol.range.contains(target) && *target != symbol.range.start)
        });
        let labels: BTreeSet<u64> = targets.collect();
        let label = |name: &str| AssemblyLine { text: format!("{name}:"), line: None, offending: false };
        let mut lines = Vec::new();
        for symbol in symbols {
            lines.push(label(&symbol.name));
            for instruction in code(symbol.range.start) {
                lines.extend(
                    labels.iter().position(|&at| at == instruction.address).map(|n| label(&format!(".L{}", n + 1))),
                );
                let site = instruction.address as u32;
                if !instruction.is_padding {
                    let text = format(&self.executable, &instruction, &labels);
                    lines.push(AssemblyLine { text, line: self.line(site), offending: offending == Some(site) });
                }
            }
        }
        lines
    }
}
