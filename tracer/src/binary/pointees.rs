//! The types that pointers lead to, and those of local variables: what a block of memory may turn out to be.

use super::locals::{Automatic, VariableKey};
use super::types::Types;
use cmmfuzz_model::{Class, Shape};
use gimli::constants as dw;
use std::collections::HashMap;
use std::sync::Arc;

pub type TypeIndex = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pointee {
    Data(TypeIndex),
    Function,
    /// `void`, or an incomplete type.
    Unknown,
}

#[derive(Default)]
pub struct TypeTable {
    shapes: Vec<Arc<Shape>>,
    /// By where a pointer type's one shape lies in this process's memory. The shapes are kept, so that none is reused.
    pointees: HashMap<usize, (Arc<Shape>, Pointee)>,
    variables: HashMap<VariableKey, TypeIndex>,
}

pub fn unqualified(mut shape: &Arc<Shape>) -> &Arc<Shape> {
    while let Shape::Qualified(_, inner) = &**shape {
        shape = inner;
    }
    shape
}

/// What a pointer's qualifiers say need not hold of its target, but an atomic type is another type.
fn target_type(mut shape: &Arc<Shape>) -> &Arc<Shape> {
    while let Shape::Qualified(own, inner) = &**shape
        && !own.atomic
    {
        shape = inner;
    }
    shape
}

/// Visits each pointer in `shape` with its offset, in no more than the first `elements` of each array.
pub fn pointers_in(shape: &Arc<Shape>, offset: u32, elements: u32, visit: &mut dyn FnMut(u32, &Arc<Shape>)) {
    match &**shape {
        Shape::Scalar { class: Class::Pointer, .. } => visit(offset, shape),
        Shape::Qualified(_, inner) => pointers_in(inner, offset, elements, visit),
        Shape::Record { members, .. } => {
            members.iter().for_each(|member| pointers_in(&member.shape, offset + member.offset, elements, visit));
        }
        Shape::Array { element, count } if element.size() >= 8 => {
            for index in 0..elements.min(*count) {
                pointers_in(element, offset + index * element.size() as u32, elements, visit);
            }
        }
        _ => {}
    }
}

impl TypeTable {
    /// Follows every pointer that `types` has met, and those in what they lead to.
    pub(super) fn read(types: &mut Types, automatics: &[Automatic]) -> gimli::Result<Self> {
        let (mut table, mut indices) = (Self::default(), HashMap::new());
        let mut add = |shapes: &mut Vec<Arc<Shape>>, shape: &Arc<Shape>| {
            *indices.entry(Arc::as_ptr(shape)).or_insert_with(|| {
                shapes.push(Arc::clone(shape));
                shapes.len() as TypeIndex - 1
            })
        };
        for variable in automatics {
            let shape = types.shape_of(variable.key.name.clone(), variable.type_id)?;
            table.variables.insert(variable.key.clone(), add(&mut table.shapes, &shape));
        }
        while let Some((pointer, target)) = types.pointers.pop() {
            let shape = types.shape_of(String::new(), target)?;
            let pointee = match types.unqualified(target)? {
                Some(entry) if entry.tag() == dw::DW_TAG_subroutine_type => Pointee::Function,
                _ if shape.size() == 0 => Pointee::Unknown,
                _ => Pointee::Data(add(&mut table.shapes, target_type(&shape))),
            };
            table.pointees.insert(Arc::as_ptr(&pointer) as usize, (pointer, pointee));
        }
        Ok(table)
    }

    pub fn shape(&self, index: TypeIndex) -> &Arc<Shape> {
        &self.shapes[index as usize]
    }

    pub fn of_variable(&self, key: &VariableKey) -> Option<TypeIndex> {
        self.variables.get(key).copied()
    }

    pub fn pointee(&self, pointer: &Arc<Shape>) -> Pointee {
        self.pointees.get(&(Arc::as_ptr(unqualified(pointer)) as usize)).map_or(Pointee::Unknown, |(_, it)| *it)
    }

    /// What the pointer that starts at `offset` in `shape` leads to.
    pub fn pointee_at(&self, shape: &Arc<Shape>, offset: u32) -> Pointee {
        match &**shape {
            Shape::Scalar { .. } if offset == 0 => self.pointee(shape),
            Shape::Qualified(_, inner) => self.pointee_at(inner, offset),
            Shape::Array { element, .. } => self.pointee_at(element, offset % (element.size() as u32).max(1)),
            Shape::Record { members, .. } => {
                let holding =
                    members.iter().filter(|it| it.offset <= offset && u64::from(offset - it.offset) < it.shape.size());
                let mut pointees = holding.map(|member| self.pointee_at(&member.shape, offset - member.offset));
                // The members of a union may disagree.
                let first = pointees.find(|it| *it != Pointee::Unknown).unwrap_or(Pointee::Unknown);
                if pointees.all(|it| it == first || it == Pointee::Unknown) { first } else { Pointee::Unknown }
            }
            _ => Pointee::Unknown,
        }
    }
}
