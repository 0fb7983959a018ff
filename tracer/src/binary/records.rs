//! The members of structures, unions and classes. What is not understood is data, never padding.

use super::bit_fields::{Body, Declarations};
use super::dwarf::{Entry, Id};
use super::types::{Types, is_unknown, qualifiers_of};
use super::vtable::virtual_base_offset;
use cmmfuzz_model::{BitField, Member, Qualifiers, Shape};
use gimli::{Operation, constants as dw};
use std::rc::Rc;
use std::sync::Arc;

/// A member before bit-fields are joined into runs.
struct Field {
    name: String,
    line: u64,
    first_bit: u64,
    width: Option<u64>,
    shape: Arc<Shape>,
}

impl Field {
    fn key(&self) -> (u64, &str) {
        (self.line, &self.name)
    }
}

fn is_virtual(base: &Entry) -> bool {
    base.has_attr(dw::DW_AT_virtuality)
}

impl<'a> Types<'a, '_> {
    /// As a `complete` object has it, or as a base, which leaves its virtual bases to the class derived from it.
    pub(super) fn record(&mut self, record: &Entry<'a>, is_complete: bool) -> gimli::Result<Shape> {
        let Some(size) = self.size_of(record) else { return Ok(Shape::Unknown { size: 0 }) };
        let name = self.info.text(record, dw::DW_AT_name).unwrap_or_default();
        let union = record.tag() == dw::DW_TAG_union_type;
        let mut members = self.members(record, &name, union)?;
        let mut bases = Vec::new();
        if is_complete && !self.find_virtual_bases(&name, record, 0, &mut bases)? {
            let offset = members.iter().map(|it| it.offset + data_size(&it.shape)).max().unwrap_or(0);
            members.push(Member { path: String::new(), offset, shape: Arc::new(Shape::Unknown { size: 0 }) });
            bases.clear();
        }
        for (offset, base) in bases {
            members.push(Member { path: String::new(), offset: offset as u32, shape: self.base_shape(Some(base))? });
        }
        members.sort_by_key(|member| member.offset);
        // A member of unknown size reaches to the next.
        for at in 0..members.len() {
            if is_unknown(&members[at].shape) {
                let start = members[at].offset;
                let end = members.iter().map(|it| it.offset).find(|&offset| offset > start).unwrap_or(size);
                let unknown = Arc::new(Shape::Unknown { size: end.saturating_sub(start) });
                members[at].shape = Arc::new(Shape::Qualified(qualifiers_of(&members[at].shape), unknown));
            }
        }
        if !["atomic<", "__atomic_base<", "__atomic_float<"].iter().any(|start| name.starts_with(start)) {
            return Ok(Shape::Record { size, union, members });
        }
        members.iter_mut().for_each(|member| member.path.clear());
        let atomic = Qualifiers { atomic: true, ..Qualifiers::default() };
        Ok(Shape::Qualified(atomic, Arc::new(Shape::Record { size, union, members })))
    }

    /// Adds those of the `subobject` at `offset` in `class`, with their offsets. Returns whether it found them all.
    fn find_virtual_bases(
        &self,
        class: &str,
        subobject: &Entry<'a>,
        offset: u64,
        found: &mut Vec<(u64, Id)>,
    ) -> gimli::Result<bool> {
        for base in self.info.children(subobject)?.iter().filter(|child| child.tag() == dw::DW_TAG_inheritance) {
            let Some(entry) = self.unqualified(self.info.type_of(base))? else { return Ok(false) };
            let mut start = offset + self.info.number(base, dw::DW_AT_data_member_location).unwrap_or(0);
            if is_virtual(base) {
                let operations = self.info.expression(base, dw::DW_AT_data_member_location).unwrap_or_default();
                let [_, _, Operation::UnsignedConstant { value: slot }, Operation::Minus, ..] = operations[..] else {
                    return Ok(false);
                };
                let Some(own) = virtual_base_offset(self.executable, class, offset, slot) else { return Ok(false) };
                if found.contains(&(own, entry.id())) {
                    continue;
                }
                found.push((own, entry.id()));
                start = own;
            }
            if !self.find_virtual_bases(class, &entry, start, found)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn field(&mut self, entry: &Entry<'a>) -> gimli::Result<Field> {
        let info = self.info;
        let number = |name| info.number(entry, name);
        let (name, shape) = if entry.tag() == dw::DW_TAG_member {
            let name = info.text(entry, dw::DW_AT_name).unwrap_or_default();
            (name.clone(), self.shape_of(name, info.type_of(entry))?)
        } else {
            (String::new(), self.base_shape(info.type_of(entry))?)
        };
        let width = number(dw::DW_AT_bit_size);
        // The older form counts from the most significant bit of the storage unit, and may be negative.
        let unit_bits = 8 * number(dw::DW_AT_byte_size).unwrap_or(shape.size());
        let in_unit =
            number(dw::DW_AT_bit_offset).map_or(0, |top| unit_bits.wrapping_sub(top).wrapping_sub(width.unwrap_or(0)));
        let unit_start = 8 * number(dw::DW_AT_data_member_location).unwrap_or(0);
        let first_bit = number(dw::DW_AT_data_bit_offset).unwrap_or(unit_start.wrapping_add(in_unit));
        // No bit-field is atomic, but old clangs describe an atomic member that they have padded as one.
        let width = if qualifiers_of(&shape).atomic { None } else { width };
        Ok(Field { name, line: number(dw::DW_AT_decl_line).unwrap_or(0), first_bit, width, shape })
    }

    fn declarations(&mut self, member: &Entry<'a>) -> Rc<Declarations> {
        let own_file = || self.info.file_path(member.unit, self.info.number(member, dw::DW_AT_decl_file)?);
        // A type unit does not say which file it comes from.
        let preprocessed =
            if let [only] = &self.preprocessed[..] { Some(only) } else { self.preprocessed.get(member.unit) };
        let path = preprocessed.filter(|path| path.exists()).cloned().or_else(own_file).unwrap_or_default();
        let read = |path: &_| Rc::new(Declarations::new(&std::fs::read(path).unwrap_or_default()));
        Rc::clone(self.sources.entry(path).or_insert_with_key(read))
    }

    fn members(&mut self, record: &Entry<'a>, tag: &str, union: bool) -> gimli::Result<Vec<Member>> {
        let mut entries = self.info.children(record)?;
        entries.retain(|entry| {
            let has_storage = !entry.has_attr(dw::DW_AT_declaration) && !is_virtual(entry);
            matches!(entry.tag(), dw::DW_TAG_member | dw::DW_TAG_inheritance) && has_storage
        });
        let holder = self.holder.clone();
        let mut fields = entries.iter().map(|entry| self.field(entry)).collect::<gimli::Result<Vec<_>>>()?;
        // A full-width field that stands alone is as good as a plain member.
        let declarations = entries.last().filter(|_| fields.len() > 1).map(|last| self.declarations(last));
        let declared = fields.iter().filter(|field| !field.name.is_empty() && field.line != 0);
        let declared: Vec<_> =
            declared.filter(|it| !it.name.starts_with("_vptr")).map(|it| (it.key(), it.width.is_some())).collect();
        let names = [tag.split('<').next().unwrap_or(tag), &holder];
        let body = declarations.as_ref().and_then(|declarations| declarations.body(&declared, &names));
        for field in &mut fields {
            if field.width.is_none() && body.is_some_and(|body| body.is_bit_field(field.key())) {
                field.width = Some(8 * field.shape.size());
            }
        }
        fields.retain(|field| field.width != Some(0) && field.first_bit < 1 << 32);
        fields.sort_by_key(|field| field.first_bit);
        Ok(fields.chunk_by(|a, b| !union && is_same_location(a, b, body)).map(member).collect())
    }
}

/// The size without the padding at the end, which a derived class may use.
fn data_size(shape: &Shape) -> u32 {
    match shape {
        Shape::Record { members, .. } => members.iter().map(|it| it.offset + data_size(&it.shape)).max().unwrap_or(0),
        _ => shape.size() as u32,
    }
}

fn is_same_location(a: &Field, b: &Field, body: Option<&Body>) -> bool {
    let (Some(width), Some(_)) = (a.width, b.width) else { return false };
    let do_touch = a.first_bit + width == b.first_bit;
    !(b.first_bit.is_multiple_of(8) && body.is_some_and(|body| body.has_break_between(a.key(), b.key(), do_touch)))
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
