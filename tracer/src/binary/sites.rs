//! Which instructions may touch shared memory.

use super::Build;
use super::elf::{HAS_LSE, Symbol};
use super::stand_ins::UNDEFINED_FUNCTIONS;
use std::collections::BTreeSet;

impl Build {
    /// Whether the address is read-only and in no object, or holds something of the loader's.
    pub(crate) fn is_constant(&self, address: u64) -> bool {
        let executable = &self.executable;
        if !executable.writable.contains(&address) {
            let next_object = self.link_time_addresses.objects_from(address).first();
            return executable.span.contains(&address) && next_object.is_none_or(|(range, _)| address < range.start);
        }
        executable.copies.iter().any(|(copy, _)| *copy == address)
            || (executable.fixup_at(address).is_some() && executable.object_at(address).is_none())
            || executable.symbol(HAS_LSE).is_some_and(|flag| flag.start == address)
    }

    pub(crate) fn is_stub(&self, function: &Symbol) -> bool {
        let is_of_runtime = ["__tsan_", "__atomic_", "__cxa_guard_"].iter().any(|it| function.name.starts_with(it));
        function.range.start > self.trap && (is_of_runtime || self.is_undefined(function))
    }

    /// Whether it stands in for a function that the program does not define.
    pub(crate) fn is_undefined(&self, function: &Symbol) -> bool {
        self.executable.symbol(UNDEFINED_FUNCTIONS).is_some_and(|span| span.contains(&function.range.start))
    }

    /// The name of the library function, or of the runtime's stub, that a call to `address` reaches.
    pub(crate) fn routine_at(&self, address: u64) -> Option<&str> {
        match self.executable.function_at(address) {
            None => self.executable.import_behind(address),
            Some(function) if self.is_stub(function) => Some(&function.name),
            Some(_) => None,
        }
    }

    /// The instructions that may touch shared memory, or call a library function that may, in the function and in all
    /// that it calls or jumps to directly. In address order.
    pub fn shared_sites(&self, function: usize) -> Vec<u32> {
        let (executable, mut sites) = (&self.executable, Vec::new());
        let mut pending: Vec<u64> = self.function_address(function).into_iter().collect();
        let mut seen: BTreeSet<u64> = pending.iter().copied().collect();
        while let Some(start) = pending.pop() {
            sites.extend(executable.instruction_set.sites(self, start));
            for callee in executable.outlines(start).iter().filter_map(|it| executable.function_at(it.target?)) {
                if !self.is_stub(callee) && seen.insert(callee.range.start) {
                    pending.push(callee.range.start);
                }
            }
        }
        sites.sort_unstable();
        sites
    }
}
