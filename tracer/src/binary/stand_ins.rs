//! Stand-ins for the functions and data that a program uses and does not define.
//!
//! Only gcc describes an `extern` declaration in its debug information. So the reference is given a pointer to the type
//! of each such symbol, which every compiler describes.

use super::definitions::Variable;
use super::dwarf::{Id, Info};
use super::elf::{Executable, parse_elf};
use super::malformed;
use super::types::Types;
use crate::{Error, instruction_set};
use gimli::constants as dw;
use goblin::elf::sym;
use std::collections::HashMap;
use std::path::Path;

/// Starts the name of a pointer to a symbol's declared type. The symbol follows.
const DECLARED: &str = "cmmfuzz_declared_";
/// Spans the functions that stand in.
pub const UNDEFINED_FUNCTIONS: &str = "cmmfuzz_undefined";
/// For data whose type is incomplete or unknown.
const DEFAULT_SIZE: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Function,
    Data,
    ThreadLocal,
}

/// A function that ends any run that calls it, or zeroed storage.
#[derive(Clone, Debug)]
pub struct StandIn {
    pub(crate) symbol: String,
    pub(crate) kind: Kind,
    pub(crate) size: u64,
}

/// The name in the source of a C symbol, or of a C++ variable outside any template.
fn source_name(symbol: &str) -> Option<String> {
    let Some(mangled) = symbol.strip_prefix("_Z") else { return Some(symbol.into()) };
    let (mut rest, mut parts) =
        (mangled.strip_prefix('N').map_or(Some(mangled), |it| it.strip_suffix('E'))?, Vec::new());
    while !rest.is_empty() {
        let is_tag = rest.starts_with('B');
        rest = &rest[usize::from(is_tag)..];
        let (digits, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
        let (part, tail) = tail.split_at_checked(digits.parse().ok()?)?;
        if !is_tag {
            parts.push(part);
        }
        rest = tail;
    }
    Some(parts.join("::"))
}

impl StandIn {
    /// One for each symbol that an object file leaves undefined, as far as its use tells. Code for link-time
    /// optimisation tells nothing.
    pub fn for_object_file(bytes: &[u8]) -> Vec<Self> {
        let Ok(elf) = parse_elf(bytes) else { return Vec::new() };
        let Some(instructions) = instruction_set::for_machine(elf.header.e_machine) else { return Vec::new() };
        let relocations = elf.shdr_relocs.iter().flat_map(|(_, section)| section.iter());
        let called: std::collections::HashSet<usize> =
            relocations.filter(|it| instructions.is_call_relocation(it.r_type)).map(|it| it.r_sym).collect();
        let undefined = elf.syms.iter().enumerate().filter(|(_, it)| it.st_shndx == 0 && it.st_name != 0);
        let stand_in = |(index, symbol): (usize, sym::Sym)| {
            let kind = match symbol.st_type() {
                sym::STT_TLS => Kind::ThreadLocal,
                _ if called.contains(&index) => Kind::Function,
                _ => Kind::Data,
            };
            Some(Self { kind, ..Self::function(elf.strtab.get_at(symbol.st_name)?) })
        };
        undefined.filter_map(stand_in).collect()
    }

    pub fn function(symbol: &str) -> Self {
        Self { symbol: symbol.into(), kind: Kind::Function, size: DEFAULT_SIZE }
    }

    pub fn symbol(&self) -> &str {
        &self.symbol
    }

    pub fn is_function(&self) -> bool {
        self.kind == Kind::Function
    }

    /// A line for the end of the reference's source that makes the symbol a traced object: of its declared type, or
    /// else of none. It is empty for a symbol that is no identifier.
    pub fn declaration(&self, is_typed: bool) -> String {
        if !self.symbol.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '$') {
            return String::new();
        }
        let pointee = match source_name(&self.symbol) {
            Some(name) if is_typed => format!("__typeof__({name})"),
            _ => "void".into(),
        };
        format!("static {pointee} *{DECLARED}{} __attribute__((__used__));", self.symbol)
    }

    /// Corrects each by the declarations that `reference` was compiled with.
    pub fn fit_to_declarations(stand_ins: &mut [Self], reference: &Path) -> Result<(), Error> {
        let executable = Executable::parse(std::fs::read(reference)?)?;
        let info = Info::load(&executable).map_err(malformed)?.ok_or(Error::NoDebugInfo)?;
        let (mut types, mut sizes) = (Types::new(&info, &executable, Vec::new()), HashMap::new());
        for unit in 0..info.units.len() {
            for variable in info.definitions(unit).map_err(malformed)?.variables {
                let Some(symbol) = variable.name.strip_prefix(DECLARED) else { continue };
                let size = declared_size(&mut types, variable.type_id).map_err(malformed)?;
                let largest = sizes.entry(symbol.to_owned()).or_insert(size);
                *largest = size.max(*largest);
            }
        }
        for stand_in in stand_ins {
            match sizes.get(&stand_in.symbol) {
                Some(None) => stand_in.kind = Kind::Function,
                Some(Some(size @ 1..)) => stand_in.size = *size,
                _ => {}
            }
        }
        Ok(())
    }
}

fn pointee(types: &Types, pointer: Option<Id>) -> gimli::Result<Option<Id>> {
    Ok(types.unqualified(pointer)?.and_then(|pointer| types.info.type_of(&pointer)))
}

/// `None` for a function.
fn declared_size(types: &mut Types, pointer: Option<Id>) -> gimli::Result<Option<u64>> {
    let declared = pointee(types, pointer)?;
    if types.unqualified(declared)?.is_some_and(|it| it.tag() == dw::DW_TAG_subroutine_type) {
        return Ok(None);
    }
    Ok(Some(types.shape_of(String::new(), declared)?.size()))
}

/// Replaces each pointer that carries a declaration by the data that it declares.
pub fn with_declared_data(types: &mut Types, variables: Vec<Variable>) -> gimli::Result<Vec<Variable>> {
    let (pointers, mut variables): (Vec<_>, Vec<_>) =
        variables.into_iter().partition(|it| it.name.starts_with(DECLARED));
    let mut declared = Vec::new();
    for pointer in pointers {
        let symbol = &pointer.name[DECLARED.len()..];
        let Some(data) = types.executable.objects.iter().find(|it| it.is_global && it.name == symbol) else { continue };
        let (name, type_id) = (source_name(symbol).unwrap_or_else(|| symbol.into()), pointee(types, pointer.type_id)?);
        let size = declared_size(types, pointer.type_id)?;
        declared.push((size, Variable { name, address: data.range.start, is_external: true, type_id, ..pointer }));
    }
    // One file may know more of a type than another.
    declared.sort_by_key(|(size, variable)| (variable.address, std::cmp::Reverse(*size)));
    declared.dedup_by_key(|(_, variable)| variable.address);
    variables.extend(declared.into_iter().map(|(_, variable)| variable));
    Ok(variables)
}

#[cfg(test)]
mod tests {
    use super::source_name;

    #[test]
    fn only_plain_variables_have_a_source_name() {
        assert_eq!(source_name("count").as_deref(), Some("count"));
        assert_eq!(source_name("_ZN3net4Pool5countE").as_deref(), Some("net::Pool::count"));
        assert_eq!(source_name("_Z4nameB5cxx11").as_deref(), Some("name"));
        for other in ["_Z1fv", "_ZN1A1fEv", "_ZTV1A", "_ZN1AIiE1xE", "_Z9x"] {
            assert_eq!(source_name(other), None, "{other}");
        }
    }
}
