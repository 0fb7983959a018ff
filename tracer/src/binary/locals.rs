//! The variables on the stack and in thread-local storage, and where an unoptimised build keeps them.

use super::Build;
use super::dwarf::{Entry, Id, Info};
use super::elf::Executable;
use super::identity::only;
use super::pointees::TypeIndex;
use crate::Target;
use gimli::{Operation, constants as dw};
use std::ops::Range;

/// Finds a variable again in another build.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct VariableKey {
    /// The function's symbol; empty for a thread-local variable outside any.
    pub function: String,
    pub name: String,
    pub line: u64,
    /// How many of that name the function has before it.
    nth: usize,
}

/// What a variable's offset counts from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Anchor {
    FrameTop,
    /// By its DWARF number.
    Register(u16),
    ThreadStorage,
}

pub struct Automatic {
    pub key: VariableKey,
    pub type_id: Option<Id>,
    name: String,
    function: u64,
    anchor: Anchor,
    offset: i64,
    scope: Vec<Range<u64>>,
}

pub struct Local {
    /// `function::name`.
    pub name: String,
    /// Where its function starts; 0 if it is thread-local.
    pub function: u64,
    pub anchor: Anchor,
    pub offset: i64,
    /// The code in which it lives.
    pub scope: Vec<Range<u64>>,
    pub type_index: TypeIndex,
}

impl<'a> Info<'a> {
    /// Goes by the symbols, since only on x86-64 does the debug information say where a thread-local variable lies.
    fn thread_offset(
        &self,
        executable: &Executable,
        variable: &Entry<'a>,
        function: Option<&Entry<'a>>,
    ) -> Option<u64> {
        if variable.tag() != dw::DW_TAG_variable || variable.has_attr(dw::DW_AT_declaration) {
            return None;
        }
        let (name, mangled) = (self.text(variable, dw::DW_AT_name)?, self.text(variable, dw::DW_AT_linkage_name));
        let function = function.and_then(|it| self.text(it, dw::DW_AT_name));
        let is_mangled_as = |symbol: &str, start| {
            symbol.starts_with(start) && symbol.trim_end_matches('E').ends_with(&format!("{}{name}", name.len()))
        };
        let is_own = |symbol: &str| match (&mangled, &function) {
            (Some(mangled), _) => symbol == mangled,
            (None, None) => symbol == name || (is_mangled_as(symbol, "_Z") && !symbol.starts_with("_ZZ")),
            // gcc puts a number after the name, and clang the function before it.
            (None, Some(function)) => match symbol.split_once('.') {
                Some((first, second)) => {
                    (first == name && second.parse::<u32>().is_ok()) || (first == function && second == name)
                }
                None => is_mangled_as(symbol, "_ZZ") && symbol.contains(function),
            },
        };
        only(executable.thread_image.variables.iter().filter(|(symbol, _)| is_own(symbol))).map(|(_, offset)| *offset)
    }

    fn anchor_and_offset(
        &self,
        executable: &Executable,
        variable: &Entry<'a>,
        function: Option<&Entry<'a>>,
    ) -> Option<(Anchor, i64)> {
        match self.expression(variable, dw::DW_AT_location).unwrap_or_default()[..] {
            [] | [_, Operation::TLS] if executable.target != Target::X86_64 => {
                Some((Anchor::ThreadStorage, self.thread_offset(executable, variable, function)? as i64))
            }
            [Operation::UnsignedConstant { value }, Operation::TLS] => Some((Anchor::ThreadStorage, value as i64)),
            [Operation::RegisterOffset { register, offset, .. }] => Some((Anchor::Register(register.0), offset)),
            [Operation::FrameOffset { offset }] => match self.expression(function?, dw::DW_AT_frame_base)?[..] {
                [Operation::CallFrameCFA] => Some((Anchor::FrameTop, offset)),
                [Operation::Register { register }] => Some((Anchor::Register(register.0), offset)),
                _ => None,
            },
            _ => None,
        }
    }

    pub(super) fn automatics(&self, executable: &Executable) -> gimli::Result<Vec<Automatic>> {
        let (mut found, mut scopes) = (Vec::<Automatic>::new(), Vec::<Entry>::new());
        let mut visit = |entry: &Entry<'a>| {
            scopes.retain(|scope| scope.unit == entry.unit && scope.depth() < entry.depth());
            if !matches!(entry.tag(), dw::DW_TAG_variable | dw::DW_TAG_formal_parameter) {
                return scopes.push(entry.clone());
            }
            let function = scopes.iter().rfind(|scope| scope.tag() == dw::DW_TAG_subprogram);
            let Some((anchor, offset)) = self.anchor_and_offset(executable, entry, function) else { return };
            let text = |entry: Option<&Entry<'a>>, attribute| entry.and_then(|it| self.text(it, attribute));
            let (name, function_name) =
                (text(Some(entry), dw::DW_AT_name).unwrap_or_default(), text(function, dw::DW_AT_name));
            let symbol = text(function, dw::DW_AT_linkage_name).or(function_name.clone()).unwrap_or_default();
            let siblings = found.iter().rev().take_while(|it| it.key.function == symbol);
            let nth = siblings.filter(|it| it.key.name == name).count();
            let start = function.and_then(|it| Some(self.ranges(it).first()?.start));
            found.push(Automatic {
                name: function_name.map_or_else(|| name.clone(), |function| format!("{function}::{name}")),
                key: VariableKey {
                    function: symbol,
                    name,
                    line: self.number(entry, dw::DW_AT_decl_line).unwrap_or(0),
                    nth,
                },
                type_id: self.type_of(entry),
                function: if anchor == Anchor::ThreadStorage { 0 } else { start.unwrap_or(0) },
                scope: scopes.iter().rev().map(|it| self.ranges(it)).find(|it| !it.is_empty()).unwrap_or_default(),
                anchor,
                offset,
            });
        };
        let variables = [dw::DW_TAG_variable, dw::DW_TAG_formal_parameter];
        let scopes =
            [dw::DW_TAG_subprogram, dw::DW_TAG_lexical_block, dw::DW_TAG_inlined_subroutine, dw::DW_TAG_namespace];
        for unit in 0..self.units.len() {
            self.walk(unit, &mut visit, &[&variables[..], &scopes].concat())?;
        }
        Ok(found)
    }
}

impl Build {
    /// Those of the function that starts at `function`, or with 0 the thread-local ones.
    pub(crate) fn locals_of(&self, function: u64) -> &[Local] {
        let locals = self.locals.get_or_init(|| {
            let automatics =
                Info::load(&self.executable).ok().flatten().and_then(|info| info.automatics(&self.executable).ok());
            let local = |Automatic { key, name, function, anchor, offset, scope, .. }| {
                Some(Local { name, function, anchor, offset, scope, type_index: self.types().of_variable(&key)? })
            };
            let mut locals: Vec<_> = automatics.into_iter().flatten().filter_map(local).collect();
            locals.sort_by_key(|local| local.function);
            locals
        });
        let from = locals.partition_point(|local| local.function < function);
        &locals[from..from + locals[from..].partition_point(|local| local.function == function)]
    }
}
