//! DWARF types to shapes.

use super::bit_fields::Declarations;
use super::dwarf::{Entry, Id, Info};
use super::elf::Executable;
use crate::Target;
use cmmfuzz_model::{Class, Member, Qualifiers, Shape};
use gimli::{AttributeValue, constants as dw};
use std::collections::HashMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

/// Deeper nesting than any real type has, and little enough for the stack.
const MAX_DEPTH: usize = 200;

/// A parameter or result, as far as calling the function goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueType {
    Void,
    Bool,
    Integer {
        size: u32,
        signed: bool,
    },
    Float {
        size: u32,
    },
    /// `pointee` is the size of the integer that it points to, or 0 for anything else.
    Pointer {
        pointee: u32,
    },
    Other,
}

pub struct Types<'a, 'b> {
    pub(super) info: &'b Info<'a>,
    pub(super) executable: &'a Executable,
    /// The text that was compiled, by unit. Without it, declarations are read from the files that they stand in.
    pub(super) preprocessed: Vec<PathBuf>,
    pub(super) sources: HashMap<PathBuf, Rc<Declarations>>,
    /// The variable, member or typedef whose type is being read. It tells apart structures that have no tag.
    pub(super) holder: String,
    /// By type, and by whether it is that of a complete object.
    shapes: HashMap<(Id, bool), Arc<Shape>>,
    depth: usize,
    /// The shape of each pointer type met so far, and the type that it leads to.
    pub(super) pointers: Vec<(Arc<Shape>, Option<Id>)>,
}

/// Whether not even its size is known.
pub fn is_unknown(shape: &Shape) -> bool {
    match shape {
        Shape::Qualified(_, inner) | Shape::Array { element: inner, count: 1.. } => is_unknown(inner),
        _ => matches!(shape, Shape::Unknown { size: 0 }),
    }
}

pub fn has_volatile(shape: &Shape) -> bool {
    match shape {
        Shape::Qualified(own, inner) => own.volatile || has_volatile(inner),
        Shape::Array { element, .. } => has_volatile(element),
        Shape::Record { members, .. } => members.iter().any(|member| has_volatile(&member.shape)),
        _ => false,
    }
}

/// The shape of an object of `size` bytes, with the elements of a flexible array member that every compiler has room for.
pub fn with_flexible_member(shape: &Arc<Shape>, size: u64) -> Arc<Shape> {
    if let Shape::Qualified(own, inner) = &**shape {
        return Arc::new(Shape::Qualified(*own, with_flexible_member(inner, size)));
    }
    if let Shape::Array { element, count: 0 } = &**shape
        && let Some(Ok(count)) = size.checked_div(element.size()).map(u32::try_from)
    {
        return Arc::new(Shape::Array { element: Arc::clone(element), count });
    }
    if let Shape::Record { size: declared, union: false, members } = &**shape
        && let Some(last) = members.last()
        && let Shape::Array { element, count: 0 } = &*last.shape
        && let (Ok(size), Ok(stride @ 1..)) = (u32::try_from(size), u32::try_from(element.size()))
    {
        // gcc adds the initialiser to the size of the type, and clang to the offset of the member.
        let count = size.saturating_sub(*declared).max(declared.saturating_sub(last.offset)) / stride;
        // Those in the padding at the end of the type are left out of a copy of it.
        let slack = Qualifiers { slack: true, ..Qualifiers::default() };
        let array = Shape::Qualified(slack, Arc::new(Shape::Array { element: Arc::clone(element), count }));
        let mut members = members.clone();
        members.pop();
        members.push(Member { shape: Arc::new(array), ..last.clone() });
        return Arc::new(Shape::Record { size: (last.offset + count * stride).max(*declared), union: false, members });
    }
    Arc::clone(shape)
}

pub fn qualifiers_of(shape: &Shape) -> Qualifiers {
    match shape {
        Shape::Qualified(own, inner) => {
            let inner = qualifiers_of(inner);
            Qualifiers { volatile: own.volatile || inner.volatile, constant: own.constant || inner.constant, ..*own }
        }
        _ => Qualifiers::default(),
    }
}

fn is_library_object(name: &str) -> bool {
    (name.starts_with("pthread_") && name.ends_with("_t")) || matches!(name, "mtx_t" | "cnd_t" | "once_flag" | "sem_t")
}

impl<'a, 'b> Types<'a, 'b> {
    pub fn new(info: &'b Info<'a>, executable: &'a Executable, preprocessed: Vec<PathBuf>) -> Self {
        let (sources, holder, shapes) = Default::default();
        Self { info, executable, preprocessed, sources, holder, shapes, depth: 0, pointers: Vec::new() }
    }

    /// The shape of the variable or member that is called `holder`.
    pub fn shape_of(&mut self, holder: String, id: Option<Id>) -> gimli::Result<Arc<Shape>> {
        self.holder = holder;
        self.shape(id)
    }

    fn shape(&mut self, id: Option<Id>) -> gimli::Result<Arc<Shape>> {
        self.remembered(id, true)
    }

    pub(super) fn base_shape(&mut self, id: Option<Id>) -> gimli::Result<Arc<Shape>> {
        self.remembered(self.unqualified(id)?.map(|entry| entry.id()), false)
    }

    fn remembered(&mut self, id: Option<Id>, is_complete: bool) -> gimli::Result<Arc<Shape>> {
        let Some(id) = id.filter(|_| self.depth < MAX_DEPTH) else { return Ok(Arc::new(Shape::Unknown { size: 0 })) };
        if let Some(shape) = self.shapes.get(&(id, is_complete)) {
            return Ok(Arc::clone(shape));
        }
        self.depth += 1;
        let shape = self.build(&self.info.entry(id)?, is_complete);
        self.depth -= 1;
        let shape = shape?;
        self.shapes.insert((id, is_complete), Arc::clone(&shape));
        Ok(shape)
    }

    pub(super) fn size_of(&self, entry: &Entry<'a>) -> Option<u32> {
        self.info.number(entry, dw::DW_AT_byte_size).map(|size| size.min(u32::MAX.into()) as u32)
    }

    fn build(&mut self, entry: &Entry<'a>, is_complete: bool) -> gimli::Result<Arc<Shape>> {
        let (info, size) = (self.info, self.size_of(entry));
        let name = || info.text(entry, dw::DW_AT_name).unwrap_or_default();
        let none = Qualifiers::default();
        Ok(Arc::new(match entry.tag() {
            dw::DW_TAG_base_type if name().contains("_BitInt") => {
                bit_precise(size.unwrap_or(0), info.number(entry, dw::DW_AT_bit_size))
            }
            dw::DW_TAG_base_type if size.is_some() => {
                arithmetic_shape(entry, size.unwrap_or(0), &name(), self.executable.target)
            }
            dw::DW_TAG_enumeration_type => match size {
                Some(size) => Shape::scalar(Class::Opaque, size),
                None => Shape::Unknown { size: self.shape(info.type_of(entry))?.size() as u32 },
            },
            // For a member function it has an address, and an adjustment to `this`.
            dw::DW_TAG_ptr_to_member_type => match self.unqualified(info.type_of(entry))? {
                Some(member) if member.tag() == dw::DW_TAG_subroutine_type => Shape::scalar(Class::Opaque, 16),
                _ => Shape::scalar(Class::Opaque, 8),
            },
            dw::DW_TAG_unspecified_type if name().contains("nullptr") => Shape::scalar(Class::Opaque, 8),
            dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type | dw::DW_TAG_rvalue_reference_type => {
                let shape = Arc::new(Shape::scalar(Class::Pointer, 8));
                self.pointers.push((Arc::clone(&shape), info.type_of(entry)));
                return Ok(shape);
            }
            dw::DW_TAG_typedef if is_library_object(&name()) => {
                Shape::scalar(Class::Opaque, self.shape(info.type_of(entry))?.size() as u32)
            }
            dw::DW_TAG_typedef => return self.shape_of(name(), info.type_of(entry)),
            dw::DW_TAG_restrict_type => return self.shape(info.type_of(entry)),
            dw::DW_TAG_volatile_type => {
                Shape::Qualified(Qualifiers { volatile: true, ..none }, self.shape(info.type_of(entry))?)
            }
            dw::DW_TAG_const_type => {
                Shape::Qualified(Qualifiers { constant: true, ..none }, self.shape(info.type_of(entry))?)
            }
            dw::DW_TAG_atomic_type => {
                Shape::Qualified(Qualifiers { atomic: true, ..none }, self.atomic_storage(entry)?)
            }
            dw::DW_TAG_array_type => {
                let mut shape = self.shape(info.type_of(entry))?;
                for range in info.children(entry)?.iter().rev() {
                    let upper = info.number(range, dw::DW_AT_upper_bound).map(|upper| upper.wrapping_add(1));
                    let count = info.number(range, dw::DW_AT_count).or(upper).filter(|&count| count != u64::MAX);
                    shape = Arc::new(Shape::Array {
                        element: shape,
                        count: count.unwrap_or(0).min(u32::MAX.into()) as u32,
                    });
                }
                // A vector of three has the size of four.
                match size {
                    Some(size) if is_unknown(&shape) => Shape::Unknown { size },
                    Some(size) if u64::from(size) > shape.size() => padded(shape, size),
                    _ => return Ok(shape),
                }
            }
            dw::DW_TAG_structure_type | dw::DW_TAG_class_type | dw::DW_TAG_union_type => {
                self.record(entry, is_complete)?
            }
            _ => Shape::Unknown { size: size.unwrap_or(0) },
        }))
    }

    /// clang pads a small atomic type to a power of two, and does not say so.
    fn atomic_storage(&mut self, entry: &Entry<'a>) -> gimli::Result<Arc<Shape>> {
        let shape = self.shape(self.info.type_of(entry))?;
        let size = shape.size();
        if size == 0 || size.is_power_of_two() || size > 16 || !self.info.is_from_clang() {
            return Ok(shape);
        }
        Ok(Arc::new(padded(shape, size.next_power_of_two() as u32)))
    }

    /// The type that the pointer or reference at `offset` in a value leads to. Appends the way to that pointer to `path`.
    pub fn pointee_at(&mut self, id: Option<Id>, offset: u64, path: &mut String) -> gimli::Result<Option<Id>> {
        let (info, Some(entry)) = (self.info, self.unqualified(id)?) else { return Ok(None) };
        match entry.tag() {
            dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type | dw::DW_TAG_rvalue_reference_type => {
                Ok(info.type_of(&entry))
            }
            dw::DW_TAG_array_type => self.pointee_in_array(info.type_of(&entry), offset, path),
            dw::DW_TAG_structure_type | dw::DW_TAG_class_type => {
                let start = |member: &Entry<'a>| info.number(member, dw::DW_AT_data_member_location);
                let members = info.children(&entry)?;
                let Some(member) = members.iter().rfind(|it| start(it).is_some_and(|start| start <= offset)) else {
                    return Ok(None);
                };
                path.extend(info.text(member, dw::DW_AT_name).map(|name| format!(".{name}")));
                self.pointee_at(info.type_of(member), offset - start(member).unwrap_or(0), path)
            }
            _ => Ok(None),
        }
    }

    pub fn pointee_in_array(
        &mut self,
        element: Option<Id>,
        offset: u64,
        path: &mut String,
    ) -> gimli::Result<Option<Id>> {
        let stride = self.shape(element)?.size().max(1);
        *path += &format!("[{}]", offset / stride);
        self.pointee_at(element, offset % stride, path)
    }

    pub fn is_restrict(&self, mut id: Option<Id>) -> gimli::Result<bool> {
        for _ in 0..MAX_DEPTH {
            let Some(entry) = id.map(|id| self.info.entry(id)).transpose()? else { break };
            match entry.tag() {
                dw::DW_TAG_restrict_type => return Ok(true),
                dw::DW_TAG_typedef | dw::DW_TAG_const_type | dw::DW_TAG_volatile_type => id = self.info.type_of(&entry),
                _ => break,
            }
        }
        Ok(false)
    }

    pub fn value_type(&self, id: Option<Id>) -> gimli::Result<ValueType> {
        let Some(entry) = self.unqualified(id)? else { return Ok(ValueType::Void) };
        let size = self.info.number(&entry, dw::DW_AT_byte_size).unwrap_or(8) as u32;
        Ok(match (entry.tag(), encoding(&entry)) {
            (dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type, _) => {
                let pointee =
                    self.unqualified(self.info.type_of(&entry))?.filter(|it| it.tag() == dw::DW_TAG_base_type);
                match self.value_type(pointee.map(|it| it.id()))? {
                    ValueType::Integer { size, .. } => ValueType::Pointer { pointee: size },
                    _ => ValueType::Pointer { pointee: 0 },
                }
            }
            _ if size > 8 => ValueType::Other,
            (dw::DW_TAG_enumeration_type, _) => ValueType::Integer { size, signed: false },
            (dw::DW_TAG_base_type, dw::DW_ATE_boolean) => ValueType::Bool,
            (dw::DW_TAG_base_type, dw::DW_ATE_float) if size >= 4 => ValueType::Float { size },
            (dw::DW_TAG_base_type, dw::DW_ATE_signed | dw::DW_ATE_signed_char) => {
                ValueType::Integer { size, signed: true }
            }
            (dw::DW_TAG_base_type, dw::DW_ATE_unsigned | dw::DW_ATE_unsigned_char) => {
                ValueType::Integer { size, signed: false }
            }
            _ => ValueType::Other,
        })
    }

    pub(super) fn unqualified(&self, mut id: Option<Id>) -> gimli::Result<Option<Entry<'a>>> {
        let wrappers = [dw::DW_TAG_typedef, dw::DW_TAG_const_type, dw::DW_TAG_volatile_type, dw::DW_TAG_restrict_type];
        for _ in 0..MAX_DEPTH {
            match id.map(|id| self.info.entry(id)).transpose()? {
                Some(entry) if wrappers.contains(&entry.tag()) => id = self.info.type_of(&entry),
                entry => return Ok(entry),
            }
        }
        Ok(None)
    }
}

fn padded(shape: Arc<Shape>, size: u32) -> Shape {
    Shape::Record { size, union: false, members: vec![Member { path: String::new(), offset: 0, shape }] }
}

fn encoding(entry: &Entry) -> gimli::DwAte {
    match entry.attr_value(dw::DW_AT_encoding) {
        Some(AttributeValue::Encoding(encoding)) => encoding,
        _ => gimli::DwAte(0),
    }
}

fn arithmetic_shape(entry: &Entry, size: u32, name: &str, target: Target) -> Shape {
    let float = |size| match size {
        4 | 8 => Shape::scalar(Class::Float, size),
        // The x87 format has ten bytes of value and six of padding.
        16 if target == Target::X86_64 && !name.contains("128") => {
            padded(Arc::new(Shape::scalar(Class::Opaque, 10)), size)
        }
        _ => Shape::scalar(Class::Opaque, size),
    };
    match encoding(entry) {
        dw::DW_ATE_boolean => Shape::scalar(Class::Bool, size),
        dw::DW_ATE_float => float(size),
        dw::DW_ATE_complex_float => Shape::Array { element: Arc::new(float(size / 2)), count: 2 },
        _ => Shape::scalar(Class::Integer, size),
    }
}

fn bit_precise(size: u32, bits: Option<u64>) -> Shape {
    let in_last_word = bits.map(|bits| bits.saturating_sub(u64::from(size.saturating_sub(1) / 8) * 64));
    let mask = in_last_word.filter(|bits| (1..64).contains(bits)).map_or(u64::MAX, |bits| (1 << bits) - 1);
    Shape::Scalar { class: Class::Opaque, size, mask }
}
