//! Where the reference's functions can be called in a build.

use super::callbacks::addresses_taken;
use super::definitions::Subprogram;
use super::dwarf::Info;
use super::elf::{Executable, Symbol};
use super::files::Files;
use super::identity::only;
use super::{Function, Interface};
use std::cell::LazyCell;

/// What compilers add to a name when they only move a function to another partition. A clone gets other suffixes.
const RENAMINGS: [&str; 2] = [".lto_priv.", ".llvm."];

/// Each with its source file.
fn described(executable: &Executable, files: &Files) -> Vec<(Option<usize>, Subprogram)> {
    let Ok(Some(info)) = Info::load(executable) else { return Vec::new() };
    let all = (0..info.units.len()).flat_map(|unit| info.definitions(unit).unwrap_or_default().subprograms);
    all.map(|it| (files.index_of(&info.unit_path(it.unit)), it)).collect()
}

/// `kept` is set for a build of the whole program. A compiler that knows all of a function's callers may change its
/// convention and assume its arguments, so one that is not exported or kept counts only if its address is taken.
pub fn function_addresses(interface: &Interface, executable: &Executable, kept: Option<&[String]>) -> Vec<Option<u64>> {
    let taken = LazyCell::new(|| addresses_taken(executable));
    let described = LazyCell::new(|| described(executable, &interface.files));
    let address = |Function { symbol, is_external, file, .. }: &Function| {
        if *is_external && (kept.is_none_or(|kept| kept.contains(symbol)) || executable.is_visible(symbol)) {
            return executable.symbol(symbol).map(|range| range.start);
        }
        if file.is_some() {
            let alike = described.iter().filter(|(own, it)| own == file && it.symbol == *symbol);
            return only(alike.map(|(_, it)| it.address).filter(|address| taken.contains(address)));
        }
        let is_renaming = |suffix: &str| suffix.is_empty() || RENAMINGS.iter().any(|it| suffix.starts_with(it));
        let is_named = |it: &&Symbol| it.name.strip_prefix(symbol.as_str()).is_some_and(is_renaming);
        only(executable.functions.iter().filter(is_named).map(|it| it.range.start).filter(|it| taken.contains(it)))
    };
    interface.functions.iter().map(address).collect()
}
