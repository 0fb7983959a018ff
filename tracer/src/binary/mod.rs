//! One executable, with the names that the reference build's debug information gives its memory.

mod arrangement;
mod bit_fields;
mod dwarf;
pub mod elf;
mod listing;
mod sites;
mod survey;
mod types;

pub use survey::Survey;
pub use types::ValueType;

use crate::Error;
use cmmfuzz_model::{AddressMap, Layout};
use dwarf::{Info, Variable};
use elf::Executable;
use std::collections::HashSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use types::Types;

/// A function that other translation units can call.
#[derive(Clone, Debug)]
pub struct Function {
    pub name: String,
    pub parameters: Vec<ValueType>,
    pub result: ValueType,
    symbol: String,
}

/// How an object of the layout is found in another build.
enum Identity {
    Symbol(String),
    /// Compilers rename statics, so they go by source name and line.
    Static(String, u64),
}

/// What every build of one source file has in common.
struct Interface {
    layout: Layout,
    identities: Vec<Identity>,
    functions: Vec<Function>,
}

pub struct Build {
    pub(crate) path: PathBuf,
    pub(crate) executable: Executable,
    /// Whether atomics arrive as calls that carry their memory order.
    pub(crate) is_reference: bool,
    /// The runtime's stacks and heap, and the instruction that entry points return to.
    pub(crate) arena: Range<u64>,
    pub(crate) trap: u64,
    interface: Arc<Interface>,
    /// Each object's link-time address. A static that was split, shrunk or deleted has none.
    placement: Vec<Option<u64>>,
    link_time_addresses: AddressMap,
    lines: OnceLock<Vec<(u64, u32)>>,
}

fn malformed(error: impl ToString) -> Error {
    Error::Malformed(error.to_string())
}

fn read_interface(executable: &Executable) -> Result<(Interface, Vec<Option<u64>>), Error> {
    let info = Info::load(executable).map_err(malformed)?.ok_or(Error::NoDebugInfo)?;
    let (mut variables, subprograms) = info.definitions().map_err(malformed)?;
    let mut types = Types::new(&info);
    let (mut layout, mut identities, mut placement) = (Layout::default(), Vec::new(), Vec::new());
    let (mut addresses, mut names) = (HashSet::new(), HashSet::new());
    // In source order, the objects that one function uses tend to be neighbours.
    variables.sort_by_key(|variable| variable.line);
    for variable in variables.into_iter().filter(|variable| executable.writable.contains(&variable.address)) {
        let symbol = executable.object_at(variable.address).filter(|symbol| symbol.range.start == variable.address);
        let Some(symbol) = symbol.filter(|_| addresses.insert(variable.address)) else { continue };
        let mut name =
            variable.scope.map_or_else(|| variable.name.clone(), |scope| format!("{scope}::{}", variable.name));
        while !names.insert(name.clone()) {
            name.push('\'');
        }
        let shape = types.shape(variable.type_offset).map_err(malformed)?;
        layout
            .add(name, symbol.range.end - symbol.range.start, shape, variable.is_external)
            .ok_or(Error::TooMuchData)?;
        identities.push(match variable.is_external {
            true => Identity::Symbol(symbol.name.clone()),
            false => Identity::Static(variable.name, variable.line),
        });
        placement.push(Some(variable.address));
    }
    let mut functions = Vec::new();
    for subprogram in subprograms {
        let parameters = subprogram.parameters.iter().map(|&offset| types.value_type(offset)).collect::<Result<_, _>>();
        let (parameters, result) =
            (parameters.map_err(malformed)?, types.value_type(subprogram.result).map_err(malformed)?);
        functions.push(Function { name: subprogram.name, symbol: subprogram.symbol, parameters, result });
    }
    functions.sort_by_key(|function| executable.symbol(&function.symbol).map(|range| range.start));
    Ok((Interface { layout, identities, functions }, placement))
}

fn place(interface: &Interface, executable: &Executable) -> Result<Vec<Option<u64>>, Error> {
    let has_statics = interface.identities.iter().any(|identity| matches!(identity, Identity::Static(..)));
    let info = if has_statics { Info::load(executable).map_err(malformed)? } else { None };
    let variables = info.map(|info| info.definitions()).transpose().map_err(malformed)?.unwrap_or_default().0;
    let by_debug_info = |name: &str, line: u64| {
        let mut alike = variables.iter().filter(|it: &&Variable| it.name == name && it.line == line);
        let only = alike.next().filter(|first| alike.all(|other| other.address == first.address))?;
        executable
            .object_at(only.address)
            .map(|symbol| symbol.range.clone())
            .filter(|range| range.start == only.address)
    };
    // For builds whose debug information is elsewhere or in several units. Compilers add parts to a static's
    // name with dots. One of a single byte may have been shrunk to a flag.
    let by_symbol = |name: &str| {
        let namesakes =
            interface.identities.iter().filter(|it| matches!(it, Identity::Static(other, _) if other == name));
        let mut alike =
            executable.objects.iter().filter(|it| !it.is_global && it.name.split('.').any(|part| part == name));
        let only = alike.next().filter(|_| alike.next().is_none() && namesakes.count() == 1)?;
        Some(only.range.clone()).filter(|range| range.end - range.start > 1)
    };
    let find = |identity: &Identity| match identity {
        Identity::Symbol(name) => executable.symbol(name),
        Identity::Static(name, line) => by_debug_info(name, *line).or_else(|| by_symbol(name)),
    };
    let objects = interface.layout.objects().iter().zip(&interface.identities);
    let placed = objects.map(|(object, identity)| {
        let range = find(identity).filter(|range| range.end - range.start == u64::from(object.size));
        range.map(|range| range.start).filter(|start| executable.writable.contains(start))
    });
    Ok(placed.collect())
}

impl Build {
    /// Opens a build made with `-g -fsanitize=thread` and linked with the runtime. Its source file must still exist.
    pub fn reference(path: &Path) -> Result<Self, Error> {
        let executable = Executable::parse(std::fs::read(path)?)?;
        let (interface, placement) = read_interface(&executable)?;
        Self::new(path, executable, Arc::new(interface), placement, true)
    }

    /// Opens an optimised build of the same source.
    pub fn optimised(&self, path: &Path) -> Result<Self, Error> {
        self.sibling(path, false)
    }

    /// Opens another instrumented build of the same source.
    pub fn second_reference(&self, path: &Path) -> Result<Self, Error> {
        self.sibling(path, true)
    }

    fn sibling(&self, path: &Path, is_reference: bool) -> Result<Self, Error> {
        let executable = Executable::parse(std::fs::read(path)?)?;
        let placement = place(&self.interface, &executable)?;
        Self::new(path, executable, Arc::clone(&self.interface), placement, is_reference)
    }

    fn new(
        path: &Path,
        executable: Executable,
        interface: Arc<Interface>,
        placement: Vec<Option<u64>>,
        is_reference: bool,
    ) -> Result<Self, Error> {
        let runtime = |name| executable.symbol(name).ok_or_else(|| malformed("its symbols have been stripped"));
        let (arena, trap) = (runtime("cmmfuzz_arena")?, runtime("cmmfuzz_return")?.start);
        let (link_time_addresses, lines) = Default::default();
        let mut build = Self {
            path: path.into(),
            executable,
            is_reference,
            arena,
            trap,
            interface,
            placement,
            link_time_addresses,
            lines,
        };
        build.link_time_addresses = build.addresses(0);
        Ok(build)
    }

    pub fn layout(&self) -> &Layout {
        &self.interface.layout
    }

    pub fn functions(&self) -> &[Function] {
        &self.interface.functions
    }

    /// Whether the object, by index, is in this build in its declared form.
    pub fn has_object(&self, object: usize) -> bool {
        self.placement[object].is_some()
    }

    pub(crate) fn object_address(&self, object: usize) -> Option<u64> {
        self.placement[object]
    }

    pub(crate) fn function_address(&self, function: usize) -> Option<u64> {
        self.executable.symbol(&self.functions()[function].symbol).map(|range| range.start)
    }

    pub(crate) fn addresses(&self, base: u64) -> AddressMap {
        let placed = self.layout().objects().iter().zip(&self.placement).filter_map(|(object, address)| {
            address.map(|address| (base + address..base + address + u64::from(object.size), object.start))
        });
        let span = &self.executable.span;
        AddressMap::new(placed.collect(), base + span.start..base + span.end)
    }

    /// The call that returns to `address`. A tail call leaves no trace of itself, and is put down to `function`.
    pub(crate) fn call_site(&self, address: u64, function: usize) -> u32 {
        const DIRECT_CALL_LENGTH: u64 = 5;
        if address == self.trap {
            self.function_address(function).unwrap_or(0) as u32
        } else {
            address.wrapping_sub(DIRECT_CALL_LENGTH) as u32
        }
    }

    /// The source line of an action's `site`.
    pub fn line(&self, site: u32) -> Option<u32> {
        let read = || Info::load(&self.executable).ok()??.lines().ok();
        let lines = self.lines.get_or_init(|| read().unwrap_or_default());
        let (_, line) = lines[..lines.partition_point(|&(address, _)| address <= site.into())].last()?;
        Some(*line).filter(|&line| line != 0)
    }
}
