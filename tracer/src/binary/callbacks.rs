//! The functions that the program hands to others to call, as it does to start a thread.

use super::definitions::Subprogram;
use super::elf::{Executable, Fixup};
use super::types::{Types, ValueType};
use crate::instruction_set::Outline;
use crate::routines::threads::ThreadRoutine;
use std::collections::HashSet;

pub(super) fn is_thread_creation(import: &str) -> bool {
    matches!(ThreadRoutine::named(import), Some(ThreadRoutine::Create(_)))
}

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
        self.imports.iter().any(|name| is_thread_creation(name))
    }

    /// The virtual functions that `std::thread`s start in.
    pub(super) fn thread_bodies(&self) -> impl Iterator<Item = u64> {
        let is_body = |name: &str| name.starts_with("_ZNSt6thread11_State_impl") && name.contains("6_M_runEv");
        self.functions.iter().filter(move |function| is_body(&function.name)).map(|function| function.range.start)
    }
}

/// Every address that the code or the initial data holds as a value.
pub(super) fn addresses_taken(executable: &Executable) -> HashSet<u64> {
    let relative = |(_, fixup): &(u64, Fixup)| if let Fixup::Relative(to) = fixup { Some(*to) } else { None };
    let mut taken: HashSet<u64> = executable.fixups.iter().filter_map(relative).collect();
    for instruction in executable.functions.iter().flat_map(|it| executable.outlines(it.range.start)) {
        if instruction.takes_address && instruction.is_pc_relative {
            taken.extend(instruction.displacement);
        } else if !executable.is_relocatable && instruction.target.is_none() {
            taken.extend(instruction.immediate);
        }
    }
    if !executable.is_relocatable {
        for object in &executable.objects {
            let words = executable.bytes_from(object.range.start).as_chunks().0;
            taken.extend(object.range.clone().step_by(8).zip(words).map(|(_, word)| u64::from_le_bytes(*word)));
        }
    }
    taken
}

/// Those that another thread can run: the external ones, and the `static` ones that a thread may start in.
pub fn callable(executable: &Executable, types: &mut Types, all: Vec<Subprogram>) -> gimli::Result<Vec<Subprogram>> {
    let callbacks = if executable.starts_threads() { addresses_taken(executable) } else { HashSet::new() };
    let mut callable = Vec::new();
    for subprogram in all {
        let is_callback = || callbacks.contains(&subprogram.address);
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
