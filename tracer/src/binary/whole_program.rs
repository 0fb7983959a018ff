//! Builds in which the compiler saw the whole program, and made static whatever the link did not ask it to keep.

use super::elf::{Executable, Fixup, Symbol};
use super::identity::only;
use super::{Build, Function};
use crate::Error;
use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::sync::Arc;

/// What compilers add to a name when they only move a function to another partition. A clone gets other suffixes.
const RENAMINGS: [&str; 2] = [".lto_priv.", ".llvm."];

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

/// Where each function can be called. A compiler that knows all of a function's callers may change its convention and
/// assume its arguments, so one that was not `kept` counts only if its address is taken.
pub(super) fn callable(reference: &Build, executable: &Executable, kept: &[String]) -> Vec<Option<u64>> {
    let taken = addresses_taken(executable);
    let address = |Function { symbol, .. }: &Function| {
        if kept.contains(symbol) || executable.is_visible(symbol) {
            return executable.symbol(symbol).map(|range| range.start);
        }
        // A static of another file may have the same name.
        only(reference.executable.functions.iter().filter(|it| it.name == *symbol))?;
        let is_renaming = |suffix: &str| suffix.is_empty() || RENAMINGS.iter().any(|it| suffix.starts_with(it));
        let is_named = |it: &&Symbol| it.name.strip_prefix(symbol.as_str()).is_some_and(is_renaming);
        let start = only(executable.functions.iter().filter(is_named))?.range.start;
        taken.contains(&start).then_some(start)
    };
    reference.functions().iter().map(address).collect()
}

impl Build {
    /// Opens an optimised build of the whole program, whose link asked for the `kept` symbols alone. In its layout, and
    /// in that of the builds opened through it, the objects that it no longer exports are statics.
    pub fn whole_program(&self, path: &Path, kept: &[String]) -> Result<Self, Error> {
        let executable = Executable::parse(std::fs::read(path)?)?;
        let layout =
            self.layout().with_statics(|object| !executable.is_visible(&self.interface.identities[object].symbol));
        self.sibling(path, executable, false, &super::Linkage { layout: Arc::new(layout), kept: Some(kept.into()) })
    }

    /// Whether the function, by index, can be called in this build.
    pub fn has_function(&self, function: usize) -> bool {
        self.function_address(function).is_some()
    }

    /// Whether any file that uses the function may define it, as with an inline function or a template.
    pub fn is_weak_function(&self, function: usize) -> bool {
        self.function_address(function).and_then(|it| self.executable.function_at(it)).is_some_and(|it| it.is_weak)
    }

    /// Whether other files can call it, and this one alone defines it.
    pub fn is_exported_function(&self, function: usize) -> bool {
        let symbol = self.function_address(function).and_then(|it| self.executable.function_at(it));
        symbol.is_some_and(|it| it.is_global && !it.is_weak)
    }

    /// The starts of the function and of all that it calls or jumps to directly, in the order of their first mention.
    fn code_of(&self, function: usize) -> Vec<u64> {
        let (mut starts, mut next): (Vec<u64>, _) = (self.function_address(function).into_iter().collect(), 0);
        let mut seen: HashSet<u64> = starts.iter().copied().collect();
        while let Some(&start) = starts.get(next) {
            for callee in
                self.executable.outlines(start).iter().filter_map(|it| self.executable.function_at(it.target?))
            {
                if !self.is_stub(callee) && seen.insert(callee.range.start) {
                    starts.push(callee.range.start);
                }
            }
            next += 1;
        }
        starts
    }

    /// The function and those that it calls, directly or through others, by index.
    pub fn callees(&self, function: usize) -> BTreeSet<usize> {
        let starts: HashSet<u64> = self.code_of(function).into_iter().collect();
        (0..self.functions().len())
            .filter(|&it| self.function_address(it).is_some_and(|at| starts.contains(&at)))
            .collect()
    }

    /// Whether the function and all that it calls have the same instructions in both builds, apart from their operands.
    pub fn has_same_code(&self, other: &Self, function: usize) -> bool {
        let forms = |build: &Self| -> Vec<u32> {
            let code = build.code_of(function).into_iter().flat_map(|start| build.executable.outlines(start));
            code.filter(|it| !it.is_padding).map(|it| build.instruction_form(it.address as u32)).collect()
        };
        forms(self) == forms(other)
    }
}
