//! The functions that the program hands to others to call, as it does to start a thread.

use super::definitions::Subprogram;
use super::elf::{Executable, Fixup};
use super::types::{Types, ValueType};
use crate::instruction_set::Outline;
use crate::routines::threads::ThreadRoutine;
use std::collections::BTreeSet;

impl Executable {
    fn is_function_start(&self, address: u64) -> bool {
        self.function_at(address).is_some_and(|function| function.range.start == address)
    }

    /// The function whose address the instruction makes.
    pub(super) fn function_taken_by(&self, instruction: &Outline) -> Option<u64> {
        let address = if self.is_relocatable {
            instruction.displacement.filter(|_| instruction.is_pc_relative)?
        } else {
            instruction.displacement.or(instruction.immediate)?
        };
        (instruction.takes_address && self.is_function_start(address)).then_some(address)
    }

    pub(super) fn starts_threads(&self) -> bool {
        self.imports.iter().any(|name| matches!(ThreadRoutine::named(name), Some(ThreadRoutine::Create(_))))
    }

    /// The functions whose address some code makes, or some data holds.
    pub(super) fn callbacks(&self) -> BTreeSet<u64> {
        let code = self.functions.iter().flat_map(|function| self.outlines(function.range.start));
        let mut addresses: BTreeSet<u64> = code.filter_map(|it| self.function_taken_by(&it)).collect();
        for object in &self.objects {
            if self.is_relocatable {
                let fixups = &self.fixups[self.fixups.partition_point(|(at, _)| *at < object.range.start)..];
                let own = fixups.iter().take_while(|(at, _)| *at < object.range.end);
                addresses.extend(own.filter_map(|(_, it)| if let Fixup::Relative(to) = it { Some(*to) } else { None }));
            } else {
                let words = self.bytes_from(object.range.start).as_chunks().0.iter();
                addresses.extend(object.range.clone().step_by(8).zip(words).map(|(_, word)| u64::from_le_bytes(*word)));
            }
        }
        addresses.retain(|&address| self.is_function_start(address));
        addresses
    }
}

/// Those that another thread can run: the external ones, and the `static` ones that a thread may start in.
pub fn callable(executable: &Executable, types: &mut Types, all: Vec<Subprogram>) -> gimli::Result<Vec<Subprogram>> {
    let callbacks = if executable.starts_threads() { executable.callbacks() } else { BTreeSet::new() };
    let mut callable = Vec::new();
    for subprogram in all {
        let is_callback = || executable.symbol(&subprogram.symbol).is_some_and(|it| callbacks.contains(&it.start));
        let is_callable = match subprogram.parameters[..] {
            _ if subprogram.is_external => true,
            [(_, only)] if subprogram.result.is_some() && is_callback() => {
                matches!(types.value_type(only)?, ValueType::Pointer { .. })
            }
            _ => false,
        };
        callable.extend(is_callable.then_some(subprogram));
    }
    Ok(callable)
}
