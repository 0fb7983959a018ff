//! Builds in which the compiler saw the whole program, and made static whatever the link did not ask it to keep.

use super::Build;
use super::elf::Executable;
use crate::Error;
use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::sync::Arc;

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
