//! Simplifies a declaration together with all its uses.

use std::collections::BTreeMap;

use crate::tidy::remove_parameter;
use crate::tree::{Allocation, Expr, Global, Inlining, Place, Program, Step, Stmt, Variable};
use crate::tuning::SHRUNK_LENGTHS;
use crate::types::{Object, RecordKind, Type};
use crate::walk::{Node, walk_block};

pub fn edits(program: &Program, propose: &mut dyn FnMut(Program)) {
    let mut edit = |change: &dyn Fn(&mut Program)| propose(program.edited(change));
    for length in SHRUNK_LENGTHS {
        edit(&|program| cap_lengths(program, length));
    }
    edit(&|program| program.globals.iter_mut().for_each(|global| global.initial.clear()));
    edit(&|program| program.walk(&mut make_int));
    for (index, global) in program.globals.iter().enumerate() {
        edit(&|program| program.globals[index].is_static = false);
        edit(&|program| drop_dimension(program, index));
        for value in 0..global.initial.len() {
            edit(&|program| drop(program.globals[index].initial.remove(value)));
        }
    }
    let (mut places, mut used) = (Vec::new(), Vec::new());
    each_place(&mut program.clone(), &mut |place, fields, ty| {
        used.extend(fields.iter().map(|&(_, record, field)| (record, field)));
        if !place.path.is_empty() && places.iter().all(|(known, _)| known != place) {
            places.push((place.clone(), ty.clone()));
        }
    });
    for (place, ty) in &places {
        edit(&|program| make_global(program, place, ty));
    }
    for (index, record) in program.records.iter().enumerate() {
        edit(&|program| program.records[index].kind = RecordKind::Struct);
        let unused: Vec<usize> = (0..record.fields.len()).filter(|field| !used.contains(&(index, *field))).collect();
        edit(&|program| unused.iter().rev().for_each(|field| drop_field(program, index, *field)));
        unused.iter().for_each(|field| edit(&|program| drop_field(program, index, *field)));
    }
    for (index, helper) in program.helpers.iter().enumerate() {
        edit(&|program| program.helpers[index].inlining = Inlining::Free);
        edit(&|program| program.helpers[index].result = None);
        (0..helper.parameters.len()).for_each(|parameter| edit(&|program| drop_parameter(program, index, parameter)));
    }
}

/// Arrays and the loops over them must shrink together, or the indices need masks.
fn cap_lengths(program: &mut Program, cap: u32) {
    program.walk(&mut |node| match node {
        Node::Type(mut ty) => {
            if let Type::Atomic(value, _) = ty {
                ty = value;
            }
            while let Type::Array(element, length) | Type::Pointer(element, length) | Type::Link(element, length) = ty {
                *length = cap.min(*length);
                ty = element;
            }
        }
        Node::Stmt(Stmt::Loop(counted)) => counted.limit = counted.limit.min(cap - u32::from(counted.bound.is_some())),
        Node::Stmt(Stmt::Allocate(Allocation { draft: Some(draft), .. })) => draft.length = cap.min(draft.length),
        Node::Expr(Expr::Address(_, length)) => *length = cap.min(*length),
        _ => {}
    });
}

fn make_int(node: Node) {
    if let Node::Type(ty) = node
        && let scalar @ Type::Scalar(_) = ty.core_mut()
    {
        *scalar = Type::INT;
    }
}

fn drop_dimension(program: &mut Program, global: usize) {
    let Type::Array(element, _) = program.globals[global].ty.clone() else { return };
    program.globals[global] = Global::new(*element);
    program.walk(&mut |node| match node {
        Node::Place(place) if place.root == Variable::Global(global) && !place.path.is_empty() => {
            drop(place.path.remove(0))
        }
        _ => {}
    });
}

/// Gives a member or an element a global of its own.
fn make_global(program: &mut Program, part: &Place, ty: &Type) {
    let root = Variable::Global(program.globals.len());
    program.globals.push(Global::new(match ty.unqualified() {
        Type::Bits(base, _) => Type::Scalar(*base),
        _ => ty.clone(),
    }));
    program.walk(&mut |node| match node {
        Node::Place(place) if place == part => *place = Place { root, path: Vec::new(), ..*part },
        _ => {}
    });
}

/// A position in a path, and the record and field that it selects.
pub(super) type Selection = (usize, usize, usize);

/// Visits each place with the fields that it selects and its type.
pub(super) fn each_place(program: &mut Program, visit: &mut dyn FnMut(&mut Place, &[Selection], &Type)) {
    let (records, globals) = (program.records.clone(), program.globals.clone());
    // Taking a local's latest declaration ignores the end of a scope; the check catches the rare slip.
    let mut on_node = |locals: &mut BTreeMap<u32, Type>, node: Node| -> Option<()> {
        match node {
            Node::Stmt(stmt) => locals.extend(stmt.declared().map(|(local, ty)| (local, ty.clone()))),
            Node::Place(place) => {
                let mut object = Object::whole(match place.root {
                    Variable::Global(global) => &globals[global].ty,
                    Variable::Local(local) => locals.get(&local)?,
                });
                let mut fields = Vec::new();
                for (position, step) in place.path.iter().enumerate() {
                    if let (Type::Record(record), Step::Field(field)) = (object.ty, step) {
                        fields.push((position, *record, *field));
                    }
                    object = object.step(step, &records)?;
                }
                let ty = object.ty.clone();
                visit(place, &fields, &if object.volatile { Type::Volatile(Box::new(ty)) } else { ty });
            }
            _ => {}
        }
        None
    };
    for helper in &mut program.helpers {
        let mut locals = (0..).zip(helper.parameters.clone()).collect();
        helper.walk(&mut |node| _ = on_node(&mut locals, node));
    }
    let mut locals = (0..).zip(program.parameters.clone()).collect();
    for value in
        program.globals.iter_mut().flat_map(|global| global.target.iter_mut().chain(&mut global.dynamic_initialiser))
    {
        value.walk(&mut |node| _ = on_node(&mut locals, node));
    }
    walk_block(&mut program.body, &mut |node| _ = on_node(&mut locals, node));
}

fn drop_field(program: &mut Program, record: usize, dropped: usize) {
    each_place(program, &mut |place, fields, _| {
        for &(position, _, field) in fields.iter().filter(|(_, owner, field)| *owner == record && *field > dropped) {
            place.path[position] = Step::Field(field - 1);
        }
    });
    program.walk(&mut |node| match node {
        Node::Expr(Expr::Record(owner, values)) if *owner == record && dropped < values.len() => {
            drop(values.remove(dropped))
        }
        _ => {}
    });
    for global in &mut program.globals {
        global.initial.retain_mut(|(path, _)| {
            let mut ty = &global.ty;
            path.iter_mut().all(|index| {
                let is_owner = *ty.unqualified() == Type::Record(record);
                match ty.unqualified() {
                    Type::Record(owner) => ty = &program.records[*owner].fields[*index as usize],
                    Type::Array(element, _) => ty = element,
                    _ => {}
                }
                let is_kept = !is_owner || *index as usize != dropped;
                *index -= u32::from(is_owner && *index as usize > dropped);
                is_kept
            })
        });
    }
    program.records[record].fields.remove(dropped);
}

fn drop_parameter(program: &mut Program, helper: usize, dropped: usize) {
    let (unused, callee) = (program.unused_local(), &mut program.helpers[helper]);
    let mut renumber = remove_parameter(&mut callee.parameters, &mut callee.restricted, dropped, unused);
    callee.walk(&mut renumber);
    program.walk(&mut |node| match node {
        Node::Expr(Expr::Call(callee, arguments)) if *callee == helper => drop(arguments.remove(dropped)),
        _ => {}
    });
}
