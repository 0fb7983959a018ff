//! DWARF types to shapes.

use super::bit_fields::Declarations;
use super::dwarf::{Entry, Info};
use cmmfuzz_model::{BitField, Class, Member, Qualifiers, Shape};
use gimli::{AttributeValue, UnitOffset, constants as dw};
use std::collections::HashMap;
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
    info: &'b Info<'a>,
    shapes: HashMap<UnitOffset, Arc<Shape>>,
    sources: HashMap<u64, Declarations>,
    depth: usize,
}

/// A member before bit-fields are joined into runs.
struct Field {
    name: String,
    file: u64,
    line: u64,
    first_bit: u64,
    width: Option<u64>,
    shape: Arc<Shape>,
}

fn qualifiers_of(shape: &Shape) -> Qualifiers {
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
    pub fn new(info: &'b Info<'a>) -> Self {
        Self { info, shapes: HashMap::new(), sources: HashMap::new(), depth: 0 }
    }

    pub fn shape(&mut self, offset: Option<UnitOffset>) -> gimli::Result<Arc<Shape>> {
        let Some(offset) = offset.filter(|_| self.depth < MAX_DEPTH) else {
            return Ok(Arc::new(Shape::scalar(Class::Opaque, 0)));
        };
        if let Some(shape) = self.shapes.get(&offset) {
            return Ok(Arc::clone(shape));
        }
        self.depth += 1;
        let shape = self.build(&self.info.entry(offset)?);
        self.depth -= 1;
        let shape = shape?;
        self.shapes.insert(offset, Arc::clone(&shape));
        Ok(shape)
    }

    fn build(&mut self, entry: &Entry<'a>) -> gimli::Result<Arc<Shape>> {
        let info = self.info;
        let size = info.number(entry, dw::DW_AT_byte_size).map(|size| size.min(u32::MAX.into()) as u32);
        let name = || info.text(entry, dw::DW_AT_name).unwrap_or_default();
        let none = Qualifiers::default();
        Ok(Arc::new(match entry.tag() {
            dw::DW_TAG_base_type => base_shape(entry, size.unwrap_or(0), &name()),
            dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type | dw::DW_TAG_rvalue_reference_type => {
                Shape::scalar(Class::Pointer, 8)
            }
            dw::DW_TAG_typedef if is_library_object(&name()) => {
                Shape::scalar(Class::Opaque, self.shape(info.type_of(entry))?.size() as u32)
            }
            dw::DW_TAG_typedef | dw::DW_TAG_restrict_type => return self.shape(info.type_of(entry)),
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
                for range in info.children(entry.offset())?.iter().rev() {
                    let upper = info.number(range, dw::DW_AT_upper_bound).map(|upper| upper.wrapping_add(1));
                    let count = info.number(range, dw::DW_AT_count).or(upper).filter(|&count| count != u64::MAX);
                    shape = Arc::new(Shape::Array {
                        element: shape,
                        count: count.unwrap_or(0).min(u32::MAX.into()) as u32,
                    });
                }
                return Ok(shape);
            }
            tag @ (dw::DW_TAG_structure_type | dw::DW_TAG_class_type | dw::DW_TAG_union_type) => {
                let union = tag == dw::DW_TAG_union_type;
                let (mut members, name) = (self.members(entry, union)?, name());
                let is_std_atomic =
                    ["atomic<", "__atomic_base<", "__atomic_float<"].iter().any(|p| name.starts_with(p));
                if is_std_atomic {
                    members.iter_mut().for_each(|member| member.path.clear());
                }
                let record = Shape::Record { size: size.unwrap_or(0), union, members };
                if is_std_atomic {
                    Shape::Qualified(Qualifiers { atomic: true, ..none }, Arc::new(record))
                } else {
                    record
                }
            }
            _ => Shape::scalar(Class::Opaque, size.unwrap_or(0)),
        }))
    }

    /// clang pads a small atomic type to a power of two, and does not say so.
    fn atomic_storage(&mut self, entry: &Entry<'a>) -> gimli::Result<Arc<Shape>> {
        let shape = self.shape(self.info.type_of(entry))?;
        let size = shape.size();
        if size.is_power_of_two() || size > 16 || !self.info.is_from_clang() {
            return Ok(shape);
        }
        let members = vec![Member { path: String::new(), offset: 0, shape }];
        Ok(Arc::new(Shape::Record { size: size.next_power_of_two() as u32, union: false, members }))
    }

    fn declarations(&mut self, file: u64) -> &Declarations {
        let read = || Some(Declarations::new(std::fs::read(self.info.file_path(file)?).ok()?));
        self.sources.entry(file).or_insert_with(|| read().unwrap_or_default())
    }

    fn field(&mut self, entry: &Entry<'a>) -> gimli::Result<Field> {
        let number = |name| self.info.number(entry, name);
        let (file, line) = (number(dw::DW_AT_decl_file).unwrap_or(0), number(dw::DW_AT_decl_line).unwrap_or(0));
        let (bit_size, bit_offset) = (number(dw::DW_AT_bit_size), number(dw::DW_AT_bit_offset));
        let (byte_size, data_bit_offset) = (number(dw::DW_AT_byte_size), number(dw::DW_AT_data_bit_offset));
        let byte_offset = number(dw::DW_AT_data_member_location).unwrap_or(0);
        let name =
            self.info.text(entry, dw::DW_AT_name).filter(|_| entry.tag() == dw::DW_TAG_member).unwrap_or_default();
        let shape = self.shape(self.info.type_of(entry))?;
        // The older form counts from the most significant bit of the storage unit, and may be negative.
        let from_top = |offset: u64| {
            (8 * byte_size.unwrap_or(shape.size())).wrapping_sub(offset).wrapping_sub(bit_size.unwrap_or(0))
        };
        let first_bit = data_bit_offset.unwrap_or((8 * byte_offset).wrapping_add(bit_offset.map_or(0, from_top)));
        let is_declared_one =
            || !name.is_empty() && shape.size() <= 16 && self.declarations(file).is_bit_field(line, &name);
        let width = bit_size.or(Some(8 * shape.size()).filter(|_| bit_size.is_none() && { is_declared_one }()));
        // No bit-field is atomic, but old clangs describe an atomic member that they have padded as one.
        let width = width.filter(|_| !qualifiers_of(&shape).atomic);
        Ok(Field { name, file, line, first_bit, width, shape })
    }

    fn members(&mut self, record: &Entry<'a>, union: bool) -> gimli::Result<Vec<Member>> {
        let mut fields = Vec::new();
        for entry in self.info.children(record.offset())? {
            if matches!(entry.tag(), dw::DW_TAG_member | dw::DW_TAG_inheritance)
                && !entry.has_attr(dw::DW_AT_declaration)
            {
                fields.push(self.field(&entry)?);
            }
        }
        fields.retain(|field| field.width != Some(0) && field.first_bit < 1 << 32);
        fields.sort_by_key(|field| field.first_bit);
        let same_location = |a: &Field, b: &Field| {
            let mut is_broken = || self.declarations(a.file).has_break_between((a.line, &a.name), (b.line, &b.name));
            !union
                && a.width.is_some()
                && b.width.is_some()
                && !(b.first_bit.is_multiple_of(8) && a.file == b.file && is_broken())
        };
        Ok(fields.chunk_by(same_location).map(member).collect())
    }

    pub fn value_type(&self, offset: Option<UnitOffset>) -> gimli::Result<ValueType> {
        let Some(entry) = self.unqualified(offset)? else { return Ok(ValueType::Void) };
        let size = self.info.number(&entry, dw::DW_AT_byte_size).unwrap_or(8) as u32;
        Ok(match (entry.tag(), encoding(&entry)) {
            (dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type, _) => {
                let pointee =
                    self.unqualified(self.info.type_of(&entry))?.filter(|it| it.tag() == dw::DW_TAG_base_type);
                match self.value_type(pointee.map(|it| it.offset()))? {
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

    fn unqualified(&self, mut offset: Option<UnitOffset>) -> gimli::Result<Option<Entry<'a>>> {
        let wrappers = [dw::DW_TAG_typedef, dw::DW_TAG_const_type, dw::DW_TAG_volatile_type, dw::DW_TAG_restrict_type];
        for _ in 0..MAX_DEPTH {
            match offset.map(|offset| self.info.entry(offset)).transpose()? {
                Some(entry) if wrappers.contains(&entry.tag()) => offset = self.info.type_of(&entry),
                entry => return Ok(entry),
            }
        }
        Ok(None)
    }
}

fn encoding(entry: &Entry) -> gimli::DwAte {
    match entry.attr_value(dw::DW_AT_encoding) {
        Some(AttributeValue::Encoding(encoding)) => encoding,
        _ => gimli::DwAte(0),
    }
}

fn base_shape(entry: &Entry, size: u32, name: &str) -> Shape {
    let float = |size| match size {
        4 | 8 => Shape::scalar(Class::Float, size),
        // The x87 format has ten bytes of value and six of padding.
        16 if !name.contains("128") => {
            let value = Member { path: String::new(), offset: 0, shape: Arc::new(Shape::scalar(Class::Opaque, 10)) };
            Shape::Record { size, union: false, members: vec![value] }
        }
        _ => Shape::scalar(Class::Opaque, size),
    };
    match encoding(entry) {
        dw::DW_ATE_boolean => Shape::scalar(Class::Bool, size),
        dw::DW_ATE_float => float(size),
        dw::DW_ATE_complex_float => Shape::Array { element: Arc::new(float(size / 2)), count: 2 },
        _ if name.contains("_BitInt") => Shape::scalar(Class::Opaque, size),
        _ => Shape::scalar(Class::Integer, size),
    }
}

/// One plain member, or one run of bit-fields.
fn member(fields: &[Field]) -> Member {
    let (first, last) = (&fields[0], &fields[fields.len() - 1]);
    let offset = first.first_bit / 8;
    let Some(last_width) = last.width else {
        let path = if first.name.is_empty() { String::new() } else { format!(".{}", first.name) };
        return Member { path, offset: offset as u32, shape: Arc::clone(&first.shape) };
    };
    let bit_field = |field: &Field| BitField {
        name: field.name.clone(),
        first_bit: (field.first_bit - 8 * offset) as u32,
        width: field.width.unwrap_or(0) as u32,
    };
    let size = ((last.first_bit + last_width).div_ceil(8) - offset) as u32;
    let qualifiers = Qualifiers {
        volatile: fields.iter().all(|field| qualifiers_of(&field.shape).volatile),
        constant: fields.iter().any(|field| qualifiers_of(&field.shape).constant),
        ..Qualifiers::default()
    };
    let run = Arc::new(Shape::Run { size, fields: fields.iter().map(bit_field).collect() });
    Member { path: String::new(), offset: offset as u32, shape: Arc::new(Shape::Qualified(qualifiers, run)) }
}
