//! The objects of a reference build: variables, and what C and C++ create without a name.

use super::definitions::Variable;
use super::dwarf::Id;
use super::elf::{Executable, Fixup, Symbol};
use super::files::Files;
use super::identity::{Declaration, Identity, Key, Pointer, is_literal, size_of, symbol_starting_at};
use super::types::{Types, has_volatile, with_flexible_member};
use crate::routines::threads::THREAD_ARGUMENT;
use cmmfuzz_model::{Class, Member, Qualifiers, Shape};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

/// Lifetime-extended temporaries and structured bindings.
const UNNAMED_IN_CPP: [&str; 2] = ["_ZGR", "_ZDC"];
const GUARD_SIZE: u32 = 8;

pub struct Object {
    pub name: String,
    pub address: u64,
    pub shape: Arc<Shape>,
    pub is_exported: bool,
    pub identity: Identity,
    /// Of an array without a name, only the elements' type is known.
    type_id: Option<Id>,
    is_array_of_type: bool,
}

/// In source order, in which the objects that one function uses tend to be neighbours. Constants are left out, unless
/// they are volatile.
pub fn objects(
    executable: &Executable,
    types: &mut Types,
    files: &Files,
    mut variables: Vec<Variable>,
) -> gimli::Result<Vec<Object>> {
    let unnamed = |it: &&Symbol| is_literal(it) || UNNAMED_IN_CPP.iter().any(|start| it.name.starts_with(start));
    let mut unnamed: BTreeMap<_, _> =
        executable.objects.iter().filter(unnamed).map(|it| (it.range.start, it)).collect();
    unnamed.retain(|_, symbol| size_of(symbol) > 0);
    let aliases: HashMap<_, _> =
        executable.objects.iter().filter(|it| it.is_global).map(|it| (&it.range, it)).collect();
    let mut by_name = HashMap::<_, Vec<_>>::new();
    for Variable { name, address, unit, line, .. } in &variables {
        by_name.entry(name.clone()).or_default().push((*address, *unit, *line));
    }

    let (mut objects, mut addresses) = (Vec::new(), HashSet::new());
    variables.sort_by_key(|variable| (variable.unit, variable.line, variable.name.is_empty()));
    for variable in variables {
        let Some(symbol) = symbol_starting_at(executable, variable.address) else { continue };
        if is_literal(symbol) || !addresses.insert(variable.address) {
            continue;
        }
        unnamed.remove(&variable.address);
        // Other translation units reach a static through an exported alias.
        let exported = aliases.get(&symbol.range).copied().or(variable.is_external.then_some(symbol));
        let Variable { name, scope, unit, line, address, type_id, .. } = variable;
        let namesakes = || by_name[&name].iter().filter(|(other, ..)| *other != address);
        // Any file that uses a weak object may be the one that defines it.
        let needs_file = !symbol.is_weak && namesakes().any(|&(_, other, _)| other != unit);
        let declaration = Declaration {
            name: name.clone(),
            scope: scope.clone(),
            line,
            file: if needs_file { files.index_of(&types.info.unit_path(unit)) } else { None },
            has_namesake: namesakes().next().is_some(),
            has_namesake_on_line: namesakes().any(|&(_, other, at)| at == line && (other == unit || !needs_file)),
        };
        let shape = types.shape_of(name.clone(), type_id)?;
        let (size, own_name) = (size_of(symbol), if name.is_empty() { "(anonymous)" } else { &name });
        objects.push(Object {
            name: scope.as_ref().map_or_else(|| own_name.into(), |scope| format!("{scope}::{own_name}")),
            address,
            is_exported: exported.is_some(),
            identity: Identity {
                symbol: exported.unwrap_or(symbol).name.clone(),
                ordinal: exported.unwrap_or(symbol).ordinal,
                size,
                declared_size: if shape.size() == 0 { size } else { shape.size().min(size) },
                is_volatile: has_volatile(&shape),
                is_weak: symbol.is_weak,
                key: if exported.is_some() { Key::Symbol(Some(declaration)) } else { Key::Static(declaration) },
            },
            shape: with_flexible_member(&shape, size),
            type_id,
            is_array_of_type: false,
        });
    }
    add_unnamed(executable, types, unnamed, &mut objects)?;
    add_guards(executable, &mut objects);
    objects.extend(thread_argument(executable));

    objects.retain(|object| executable.writable.contains(&object.address) || object.identity.is_volatile);
    let mut names = HashSet::new();
    for object in &mut objects {
        while !names.insert(object.name.clone()) {
            object.name.push('\'');
        }
    }
    Ok(objects)
}

/// The pointers in an object's initialiser, each with its offset.
fn pointers_in(executable: &Executable, fixups: &BTreeMap<u64, u64>, object: &Object) -> Vec<(u64, u64)> {
    let (start, size) = (object.address, object.identity.size);
    if executable.is_relocatable {
        return fixups.range(start..start + size).map(|(at, target)| (at - start, *target)).collect();
    }
    let words = executable.bytes_from(start).as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    (0..size / 8).map(|at| 8 * at).zip(words).filter(|(_, word)| executable.span.contains(word)).collect()
}

/// Each takes its name, and its type if it can, from the first object that points to it.
fn add_unnamed(
    executable: &Executable,
    types: &mut Types,
    mut unnamed: BTreeMap<u64, &Symbol>,
    objects: &mut Vec<Object>,
) -> gimli::Result<()> {
    let relative = |(at, fixup): &(u64, Fixup)| if let Fixup::Relative(to) = fixup { Some((*at, *to)) } else { None };
    let fixups = executable.fixups.iter().filter_map(relative).collect();
    let mut holder = 0;
    while holder < objects.len() && !unnamed.is_empty() {
        for (offset, target) in pointers_in(executable, &fixups, &objects[holder]) {
            let Some(symbol) = executable.object_at(target).and_then(|it| unnamed.remove(&it.range.start)) else {
                continue;
            };
            let (holder, target_offset) = (&objects[holder], target - symbol.range.start);
            let mut path = holder.name.clone();
            let pointee = if holder.is_array_of_type {
                types.pointee_in_array(holder.type_id, offset, &mut path)?
            } else {
                types.pointee_at(holder.type_id, offset, &mut path)?
            };
            let pointer = Pointer { holder: holder.identity.clone(), offset, target_offset };
            let mut object = untyped(symbol, format!("(*{path})"), Some(Box::new(pointer)));
            object.take_type(types, pointee, target_offset)?;
            objects.push(object);
        }
        holder += 1;
    }
    objects.extend(unnamed.values().map(|symbol| untyped(symbol, "(unnamed)".into(), None)));
    Ok(())
}

/// The first byte of a C++ local static's guard says whether it has been initialised. The rest is the library's.
fn add_guards(executable: &Executable, objects: &mut Vec<Object>) {
    for symbol in executable.objects.iter().filter(|symbol| size_of(symbol) == GUARD_SIZE.into()) {
        let Some(guarded) = symbol.name.strip_prefix("_ZGVZ").map(|rest| format!("_ZZ{rest}")) else { continue };
        let name = objects.iter().find(|it| it.identity.symbol == guarded).map_or(&guarded, |it| &it.name);
        let flag = Arc::new(Shape::Scalar { class: Class::Bool, size: 1, mask: 0xff });
        let members = vec![Member { path: String::new(), offset: 0, shape: flag }];
        let shape = Arc::new(Shape::Record { size: GUARD_SIZE, union: false, members });
        objects.push(Object {
            shape,
            is_exported: symbol.is_global,
            ..untyped(symbol, format!("guard({name})"), None)
        });
    }
}

/// The runtime's pointer through which a new thread gets its argument, so that what that leads to is published.
fn thread_argument(executable: &Executable) -> Option<Object> {
    if !executable.starts_threads() {
        return None;
    }
    let symbol = symbol_starting_at(executable, executable.symbol(THREAD_ARGUMENT)?.start)?;
    let shape = Arc::new(Shape::Scalar { class: Class::Pointer, size: 8, mask: u64::MAX });
    Some(Object { shape, is_exported: true, ..untyped(symbol, "argument(thread)".into(), None) })
}

fn untyped(symbol: &Symbol, name: String, pointer: Option<Box<Pointer>>) -> Object {
    let Symbol { is_weak, ordinal, .. } = *symbol;
    let (size, key) = (size_of(symbol), if is_literal(symbol) { Key::Literal(pointer) } else { Key::Symbol(None) });
    Object {
        name,
        address: symbol.range.start,
        shape: Arc::new(Shape::Unknown { size: size.min(u32::MAX.into()) as u32 }),
        is_exported: false,
        identity: Identity {
            symbol: symbol.name.clone(),
            ordinal,
            size,
            declared_size: size,
            is_volatile: false,
            is_weak,
            key,
        },
        type_id: None,
        is_array_of_type: false,
    }
}

impl Object {
    /// Takes the type of a pointer to `offset` in it, if it can be one value of that type or an array of them.
    fn take_type(&mut self, types: &mut Types, pointee: Option<Id>, offset: u64) -> gimli::Result<()> {
        let mut element = types.shape_of(String::new(), pointee)?;
        // What a pointer calls volatile need not be. What it calls constant may be, and then no other thread writes it.
        let mut constant = false;
        while let Shape::Qualified(own, inner) = &*element
            && !own.atomic
        {
            constant |= own.constant;
            element = Arc::clone(inner);
        }
        let (size, stride) = (self.identity.size, element.size());
        if stride == 0 || !size.is_multiple_of(stride) || !offset.is_multiple_of(stride) {
            return Ok(());
        }
        if size > stride {
            element = Arc::new(Shape::Array { element, count: (size / stride) as u32 });
        }
        self.shape = Arc::new(Shape::Qualified(Qualifiers { constant, ..Qualifiers::default() }, element));
        (self.type_id, self.is_array_of_type) = (pointee, size > stride);
        Ok(())
    }
}
