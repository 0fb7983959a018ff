//! What can be told about a function, or about a static's address, without running anything.

use super::Build;
use super::elf::Fixup;
use crate::x86;
use iced_x86::{FlowControl, Mnemonic, OpKind};
use std::collections::BTreeSet;

/// Covers a function and all that it calls directly.
#[derive(Default)]
pub struct Survey {
    /// The objects that the code names, by index.
    pub objects: BTreeSet<usize>,
    /// The constants that it compares with or loads: the values likeliest to change its path.
    pub constants: BTreeSet<i64>,
}

impl Build {
    fn object_holding(&self, address: u64) -> Option<usize> {
        self.link_time_addresses.readings(address).next().map(|(start, _)| self.layout().object_index(start))
    }

    pub fn survey(&self, function: usize) -> Survey {
        let mut survey = Survey::default();
        let mut pending: Vec<u64> = self.function_address(function).into_iter().collect();
        let mut seen: BTreeSet<u64> = pending.iter().copied().collect();
        while let Some(start) = pending.pop() {
            for instruction in x86::instructions_of(&self.executable, start) {
                if instruction.flow_control() == FlowControl::Call && seen.insert(instruction.near_branch_target()) {
                    pending.push(instruction.near_branch_target());
                }
                for operand in 0..instruction.op_count() {
                    if instruction.op_kind(operand) == OpKind::Memory {
                        let is_address = instruction.is_ip_rel_memory_operand() || !self.executable.is_relocatable;
                        survey.objects.extend(
                            is_address.then(|| self.object_holding(instruction.memory_displacement64())).flatten(),
                        );
                    } else if let Ok(value) = instruction.try_immediate(operand) {
                        match self.object_holding(value).filter(|_| !self.executable.is_relocatable) {
                            Some(object) => _ = survey.objects.insert(object),
                            None if matches!(instruction.mnemonic(), Mnemonic::Cmp | Mnemonic::Mov | Mnemonic::And) => {
                                survey
                                    .constants
                                    .insert(u32::try_from(value).map_or(value as i64, |low| (low as i32).into()));
                            }
                            None => {}
                        }
                    }
                }
            }
        }
        survey
    }

    /// Whether any code in the build does floating-point arithmetic.
    pub fn uses_floating_point(&self) -> bool {
        use Mnemonic::*;
        let is_arithmetic = |mnemonic: Mnemonic| {
            matches!(mnemonic, Addss | Addsd | Subss | Subsd | Mulss | Mulsd | Divss | Divsd | Fmulp | Faddp | Fdivp)
                || matches!(mnemonic, Vaddss | Vaddsd | Vsubss | Vsubsd | Vmulss | Vmulsd | Vdivss | Vdivsd)
                || matches!(mnemonic, Vfmadd213ss | Vfmadd213sd | Vfmadd231ss | Vfmadd231sd | Vfmadd132ss | Vfmadd132sd)
        };
        let mut code =
            self.executable.functions.iter().flat_map(|it| x86::instructions_of(&self.executable, it.range.start));
        code.any(|instruction| is_arithmetic(instruction.mnemonic()))
    }

    /// The objects, by index, that the initialisers of exported data point to, directly or through others.
    pub fn published_objects(&self) -> BTreeSet<usize> {
        let executable = &self.executable;
        let mut pointers: Vec<(u64, u64)> = Vec::new();
        if executable.is_relocatable {
            let relative =
                |(at, fixup): &(u64, Fixup)| if let Fixup::Relative(to) = fixup { Some((*at, *to)) } else { None };
            pointers.extend(executable.fixups.iter().filter_map(relative));
        } else {
            for symbol in &executable.objects {
                let words = executable.bytes_from(symbol.range.start).as_chunks().0;
                pointers
                    .extend(symbol.range.clone().step_by(8).zip(words.iter().map(|word| u64::from_le_bytes(*word))));
            }
        }
        let mut published = BTreeSet::new();
        loop {
            let is_public = |at: u64| {
                executable.object_at(at).is_some_and(|symbol| symbol.is_global)
                    || self.object_holding(at).is_some_and(|object| published.contains(&object))
            };
            let reached: BTreeSet<usize> = pointers
                .iter()
                .filter(|(at, _)| is_public(*at))
                .filter_map(|(_, to)| self.object_holding(*to))
                .collect();
            if reached.len() == published.len() {
                return published;
            }
            published = reached;
        }
    }
}
