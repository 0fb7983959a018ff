//! One executable, with the names that the reference build's debug information gives its memory.

mod arrangement;
mod bit_fields;
mod callbacks;
mod constants;
mod control_flow;
mod definitions;
mod dwarf;
pub mod elf;
mod files;
mod function_addresses;
mod handles;
mod identity;
mod lines;
mod listing;
mod locals;
mod objects;
mod pointees;
mod records;
mod sites;
pub mod stand_ins;
mod survey;
mod types;
mod vtable;
mod whole_program;

pub(crate) use control_flow::{ControlFlow, ControlFlows};
pub(crate) use locals::{Anchor, Local};
pub(crate) use pointees::{Pointee, TypeIndex, TypeTable, pointers_in, unqualified};
pub use stand_ins::StandIn;
pub use survey::Survey;
pub use types::ValueType;
pub(crate) use types::with_flexible_member;

use crate::{Error, Target};
use cmmfuzz_model::{AddressMap, Hardware, Layout, Shape};
use definitions::Subprogram;
use dwarf::Info;
use elf::Executable;
use files::{Compiled, Files};
use handles::Handles;
use identity::{Finder, Identity};
use lines::Line;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use types::Types;

/// A function that other translation units can call, or that a thread may start in.
#[derive(Clone, Debug)]
pub struct Function {
    pub name: String,
    pub parameters: Vec<ValueType>,
    pub result: ValueType,
    symbol: String,
    is_external: bool,
    /// Its source file, by index, if another has a function of its name.
    file: Option<usize>,
    pub(crate) declared: Vec<Parameter>,
    pub(crate) result_shape: Arc<Shape>,
}

#[derive(Clone, Debug)]
pub(crate) struct Parameter {
    pub name: String,
    pub shape: Arc<Shape>,
    pub is_restrict: bool,
}

impl Function {
    /// Its name for the linker.
    pub fn symbol(&self) -> &str {
        &self.symbol
    }

    fn read(types: &mut Types, handles: &Handles, subprogram: Subprogram, file: Option<usize>) -> gimli::Result<Self> {
        let (mut parameters, mut declared) = (Vec::new(), Vec::new());
        for (name, id) in subprogram.parameters {
            parameters.push(types.value_type(id)?);
            let made_up = handles.type_of(types, &subprogram.symbol, &name, id)?;
            declared.push(Parameter {
                shape: types.shape_of(name.clone(), made_up)?,
                is_restrict: types.is_restrict(id)?,
                name,
            });
        }
        let Subprogram { name, symbol, is_external, result, .. } = subprogram;
        let (result, result_shape) = (types.value_type(result)?, types.shape_of(name.clone(), result)?);
        Ok(Self { name, parameters, result, symbol, is_external, file, declared, result_shape })
    }
}

type Placement = Vec<Option<Range<u64>>>;

/// What every build of one program has in common.
struct Interface {
    /// By object.
    shapes: Vec<Arc<Shape>>,
    types: TypeTable,
    identities: Vec<Identity>,
    literals: Vec<(u64, String)>,
    functions: Vec<Function>,
    files: Files,
}

/// What the link leaves for other threads to reach.
#[derive(Clone)]
struct Linkage {
    layout: Arc<Layout>,
    /// The functions that were asked for, if the compiler was free to make all else static.
    kept: Option<Arc<[String]>>,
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
    linkage: Linkage,
    function_addresses: Vec<Option<u64>>,
    /// Each object's link-time addresses. A static that was split, shrunk or deleted has none.
    placement: Placement,
    link_time_addresses: AddressMap,
    lines: OnceLock<Vec<(u64, Line)>>,
    /// By where the code starts.
    survey_parts: Mutex<HashMap<u64, survey::Part>>,
    locals: OnceLock<Vec<Local>>,
}

fn malformed(error: impl ToString) -> Error {
    Error::Malformed(error.to_string())
}

/// In the order of their code. A static whose name is taken gets primes, as an object does.
fn read_functions(
    types: &mut Types,
    files: &Files,
    handles: &Handles,
    all: Vec<Subprogram>,
) -> gimli::Result<Vec<Function>> {
    let (executable, mut counts) = (types.executable, HashMap::<String, usize>::new());
    all.iter().for_each(|it| *counts.entry(it.symbol.clone()).or_default() += 1);
    let mut callable = callbacks::callable(executable, types, all)?;
    let mut names: HashSet<String> = callable.iter().filter(|it| it.is_external).map(|it| it.name.clone()).collect();
    let linked = |it: &Subprogram| executable.symbol(&it.symbol).map(|range| range.start);
    callable.sort_by_key(|it| if it.is_external { linked(it) } else { Some(it.address) });
    let read = |mut subprogram: Subprogram| {
        while !subprogram.is_external && !names.insert(subprogram.name.clone()) {
            subprogram.name.push('\'');
        }
        let has_namesake = counts[&subprogram.symbol] > 1;
        let file = if has_namesake { files.index_of(&types.info.unit_path(subprogram.unit)) } else { None };
        Function::read(types, handles, subprogram, file)
    };
    callable.into_iter().map(read).collect()
}

fn read_interface(compiled: &[Compiled], executable: &Executable) -> Result<(Interface, Layout, Placement), Error> {
    let info = Info::load(executable).map_err(malformed)?.ok_or(Error::NoDebugInfo)?;
    let files = Files::new(&info, compiled);
    if files.unit_count() == 0 {
        return Err(Error::NoDebugInfo);
    }
    let definitions::Definitions { variables, subprograms } =
        info.definitions_in_first(files.unit_count()).map_err(malformed)?;
    let preprocessed = compiled.iter().filter(|file| file.has_unit).map(|file| file.preprocessed.clone());
    let mut types = Types::new(&info, executable, preprocessed.collect());
    let variables = stand_ins::with_declared_data(&mut types, variables).map_err(malformed)?;
    let objects = objects::objects(executable, &mut types, &files, variables).map_err(malformed)?;
    if objects.iter().map(|object| object.identity.size).sum::<u64>() > Layout::MAX_BYTES.into() {
        return Err(Error::TooMuchData);
    }
    let shapes = objects.iter().map(|object| Arc::clone(&object.shape)).collect();
    let (mut layout, mut identities, mut placement) = (Layout::default(), Vec::new(), Vec::new());
    for objects::Object { name, address, shape, is_exported, identity, .. } in objects {
        layout.add(name, identity.size, shape, is_exported).ok_or(Error::TooMuchData)?;
        placement.push(Some(address..address + identity.size));
        identities.push(identity);
    }
    let automatics = info.automatics(executable).map_err(malformed)?;
    let handles = Handles::read(&mut types, &subprograms, &automatics).map_err(malformed)?;
    let functions = read_functions(&mut types, &files, &handles, subprograms).map_err(malformed)?;
    let types = TypeTable::read(&mut types, &automatics).map_err(malformed)?;
    let literals = identity::literals(executable);
    Ok((Interface { shapes, types, identities, literals, functions, files }, layout, placement))
}

fn place(interface: &Interface, executable: &Executable, is_reference: bool, linkage: &Linkage) -> Placement {
    let finder = Finder::new(executable, is_reference, linkage.kept.is_some(), &interface.files, &interface.literals);
    let place = |identity: &Identity| {
        let range = finder.find(identity)?;
        // A variable that is never written may have become a constant.
        let is_variable = executable.writable.contains(&range.start) || identity.is_volatile;
        is_variable.then(|| range.start..range.end.min(range.start + identity.size))
    };
    interface.identities.iter().map(place).collect()
}

impl Build {
    /// Opens a build made with `-g -fsanitize=thread` and linked with the runtime. Declarations are read
    /// from the preprocessed source if that lies beside it, with `.i` added to its name, and else from the source files.
    pub fn reference(path: &Path) -> Result<Self, Error> {
        Self::first(path, &[Compiled { has_unit: true, preprocessed: path.with_added_extension("i") }])
    }

    /// As [`Self::reference`], for a program whose link starts with `object_files`. The preprocessed source of each
    /// lies beside it, with the extension `.i`.
    pub fn reference_from(path: &Path, object_files: &[PathBuf]) -> Result<Self, Error> {
        Self::first(path, &object_files.iter().map(|file| Compiled::read(file)).collect::<Result<Vec<_>, _>>()?)
    }

    fn first(path: &Path, compiled: &[Compiled]) -> Result<Self, Error> {
        let executable = Executable::parse(std::fs::read(path)?)?;
        let (interface, layout, placement) = read_interface(compiled, &executable)?;
        let linkage = Linkage { layout: Arc::new(layout), kept: None };
        Self::new(path, executable, Arc::new(interface), linkage, placement, true)
    }

    /// Opens an optimised build of the same source.
    pub fn optimised(&self, path: &Path) -> Result<Self, Error> {
        self.sibling(path, Executable::parse(std::fs::read(path)?)?, false, &self.linkage)
    }

    /// Opens another instrumented build of the same source.
    pub fn second_reference(&self, path: &Path) -> Result<Self, Error> {
        self.sibling(path, Executable::parse(std::fs::read(path)?)?, true, &self.linkage)
    }

    fn sibling(
        &self,
        path: &Path,
        executable: Executable,
        is_reference: bool,
        linkage: &Linkage,
    ) -> Result<Self, Error> {
        let placement = place(&self.interface, &executable, is_reference, linkage);
        Self::new(path, executable, Arc::clone(&self.interface), linkage.clone(), placement, is_reference)
    }

    fn new(
        path: &Path,
        executable: Executable,
        interface: Arc<Interface>,
        linkage: Linkage,
        placement: Placement,
        is_reference: bool,
    ) -> Result<Self, Error> {
        let runtime = |name| executable.symbol(name).ok_or_else(|| malformed("its symbols have been stripped"));
        let (arena, trap) = (runtime("cmmfuzz_arena")?, runtime("cmmfuzz_return")?.start);
        let (link_time_addresses, lines, survey_parts, locals) = Default::default();
        let kept = if is_reference { None } else { linkage.kept.as_deref() };
        let function_addresses = function_addresses::function_addresses(&interface, &executable, kept);
        let mut build = Self {
            path: path.into(),
            executable,
            is_reference,
            arena,
            trap,
            interface,
            linkage,
            function_addresses,
            placement,
            link_time_addresses,
            lines,
            survey_parts,
            locals,
        };
        build.link_time_addresses = build.addresses(0);
        Ok(build)
    }

    pub(crate) fn runtime_symbol(&self, name: &str) -> Result<Range<u64>, Error> {
        self.executable.symbol(name).ok_or_else(|| malformed(format!("it lacks the runtime's `{name}`")))
    }

    pub fn target(&self) -> Target {
        self.executable.target
    }

    /// The memory model that its code was compiled for.
    pub fn hardware(&self) -> Hardware {
        self.executable.hardware
    }

    /// Whether an aligned `ldp` or `stp` of 16 bytes is one access, as from Armv8.4 on. The link has to say so.
    pub(crate) fn has_atomic_pairs(&self) -> bool {
        self.executable.symbol("cmmfuzz_atomic_pairs").is_some()
    }

    pub fn layout(&self) -> &Layout {
        &self.linkage.layout
    }

    pub(crate) fn shared_layout(&self) -> &Arc<Layout> {
        &self.linkage.layout
    }

    pub(crate) fn object_shapes(&self) -> &[Arc<Shape>] {
        &self.interface.shapes
    }

    pub(crate) fn types(&self) -> &TypeTable {
        &self.interface.types
    }

    pub fn functions(&self) -> &[Function] {
        &self.interface.functions
    }

    /// Whether the object, by index, is in this build in its declared form.
    pub fn has_object(&self, object: usize) -> bool {
        self.placement[object].is_some()
    }

    /// The exported objects, by index, that this build should have and has not, so that no access to them is traced.
    /// An inline variable or an instance of a template is left out of a build that does not use it, and is not listed.
    pub fn missing_exports(&self) -> Vec<usize> {
        let is_required = |at: &usize| self.layout().objects()[*at].exported && !self.interface.identities[*at].is_weak;
        (0..self.placement.len()).filter(is_required).filter(|&at| !self.has_object(at)).collect()
    }

    pub(crate) fn object_address(&self, object: usize) -> Option<u64> {
        self.placement[object].as_ref().map(|range| range.start)
    }

    pub(crate) fn function_address(&self, function: usize) -> Option<u64> {
        self.function_addresses[function]
    }

    pub(crate) fn addresses(&self, base: u64) -> AddressMap {
        let placed = self.layout().objects().iter().zip(&self.placement).filter_map(|(object, range)| {
            range.as_ref().map(|range| (base + range.start..base + range.end, object.start))
        });
        // Nothing points at the header, and where an emulator loads it is a round number that programs compute too.
        const ELF_HEADER: u64 = 64;
        let span = &self.executable.span;
        AddressMap::new(placed.collect(), base + span.start + ELF_HEADER..base + span.end)
    }

    /// The call that returns to `address`. A tail call leaves no trace of itself, and is put down to `function`.
    pub(crate) fn call_site(&self, address: u64, function: usize) -> u32 {
        if address == self.trap {
            self.function_address(function).unwrap_or(0) as u32
        } else {
            address.wrapping_sub(self.target().direct_call_length()) as u32
        }
    }

    /// The source line of an action's `site`.
    pub fn line(&self, site: u32) -> Option<u32> {
        self.line_at(site).map(|line| line.number)
    }

    /// The source file that holds that line, by its place in the link.
    pub fn file(&self, site: u32) -> Option<usize> {
        self.line_at(site).map(|line| line.file as usize)
    }

    fn line_at(&self, site: u32) -> Option<Line> {
        let read = || Info::load(&self.executable).ok()??.lines(&self.interface.files).ok();
        let lines = self.lines.get_or_init(|| read().unwrap_or_default());
        let (_, line) = lines[..lines.partition_point(|&(address, _)| address <= site.into())].last()?;
        Some(*line).filter(|line| line.number != 0)
    }
}
