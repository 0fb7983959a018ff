//! Where the LP64D convention puts each argument.

use super::word::{A0, A7};
use crate::cpu::Call;
use crate::qemu::Placed;
use cmmfuzz_model::{Class, Shape};
use std::ops::Range;

const FLOAT_REGISTERS: usize = 8;
/// A value of more bytes is passed by reference.
const LARGEST_IN_REGISTERS: usize = 16;

/// A scalar within an argument.
struct Field {
    bytes: Range<usize>,
    is_float: bool,
}

/// Appends the scalars of a value. `None` if it has more than two, or any that the rules for floats do not cover.
fn flatten(shape: &Shape, offset: usize, fields: &mut Vec<Field>) -> Option<()> {
    let is_float = match shape {
        Shape::Qualified(_, inner) => return flatten(inner, offset, fields),
        Shape::Record { union: false, members, .. } => {
            return members.iter().try_for_each(|it| flatten(&it.shape, offset + it.offset as usize, fields));
        }
        Shape::Array { element, count } => {
            return (0..*count as usize)
                .try_for_each(|at| flatten(element, offset + at * element.size() as usize, fields));
        }
        Shape::Scalar { class, size: ..=8, .. } if *class != Class::Pointer => *class == Class::Float,
        Shape::Run { fields, size: ..=8 } if fields.len() == 1 => false,
        _ => return None,
    };
    fields.push(Field { bytes: offset..offset + shape.size() as usize, is_float });
    (fields.len() <= 2).then_some(())
}

/// Those of a value that has one or two floats, and at most one integer.
fn fields_with_float(shape: &Shape) -> Option<Vec<Field>> {
    let mut fields = Vec::new();
    flatten(shape, 0, &mut fields)?;
    fields.iter().any(|field| field.is_float).then_some(fields)
}

fn scalar_size(shape: &Shape) -> Option<u32> {
    match shape {
        Shape::Qualified(_, inner) => scalar_size(inner),
        Shape::Scalar { size, .. } => Some(*size),
        _ => None,
    }
}

fn filled_word(bytes: &[u8], filling: u8) -> [u8; 8] {
    std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(filling))
}

fn free_registers(placed: &Placed) -> usize {
    usize::from(A7 + 1 - A0) - placed.general.len()
}

fn push_word(placed: &mut Placed, word: [u8; 8]) {
    match free_registers(placed) {
        0 => placed.stack.extend(word),
        _ => placed.general.push((usize::from(A0) + placed.general.len(), u64::from_le_bytes(word))),
    }
}

/// Does nothing, and returns false, unless there are registers for all its fields.
fn push_fields(placed: &mut Placed, fields: &[Field], bytes: &[u8]) -> bool {
    let floats = fields.iter().filter(|field| field.is_float).count();
    if placed.floats.len() + floats > FLOAT_REGISTERS || fields.len() - floats > free_registers(placed) {
        return false;
    }
    for field in fields {
        let bytes = &bytes[field.bytes.clone()];
        if field.is_float {
            // A narrower float is valid only under bits that are all set.
            placed.floats.push(filled_word(bytes, 0xff).into());
        } else {
            push_word(placed, filled_word(bytes, 0));
        }
    }
    true
}

pub fn place(call: &Call) -> Placed {
    let mut placed = Placed::default();
    if let Some((shape, memory)) = call.result {
        // A small C++ class may be returned through memory too; with no other argument, offering that does no harm.
        let is_large = shape.size() as usize > LARGEST_IN_REGISTERS && fields_with_float(shape).is_none();
        if is_large || call.arguments.is_empty() {
            push_word(&mut placed, memory.to_le_bytes());
        }
    }
    for (shape, bytes) in call.arguments {
        let (size, mut bytes) = (shape.size() as usize, bytes.clone());
        bytes.resize(size.next_multiple_of(8), 0);
        if fields_with_float(shape).is_some_and(|fields| push_fields(&mut placed, &fields, &bytes)) {
            continue;
        }
        if size > LARGEST_IN_REGISTERS {
            bytes.resize(size.next_multiple_of(16), 0);
            placed.copies.splice(..0, bytes);
            let address = call.stack_top - placed.copies.len() as u64;
            push_word(&mut placed, address.to_le_bytes());
            continue;
        }
        match scalar_size(shape) {
            // Even an unsigned integer of 32 bits is extended by its highest bit.
            Some(4) => {
                let sign = (bytes[3] as i8 >> 7) as u8;
                bytes[4..].fill(sign);
            }
            Some(16) => placed.stack.resize(placed.stack.len().next_multiple_of(16), 0),
            _ => {}
        }
        bytes.as_chunks().0.iter().for_each(|word| push_word(&mut placed, *word));
    }
    placed
}

#[cfg(test)]
mod tests {
    use super::*;
    use cmmfuzz_model::Member;

    fn record(size: u32, scalars: &[(u32, Class, u32)]) -> Shape {
        let member =
            |&(offset, class, size)| Member { path: String::new(), offset, shape: Shape::scalar(class, size).into() };
        Shape::Record { size, union: false, members: scalars.iter().map(member).collect() }
    }

    #[test]
    fn arguments_go_where_the_convention_says() {
        let shapes = [
            Shape::scalar(Class::Integer, 4),
            record(8, &[(0, Class::Float, 4), (4, Class::Integer, 1)]),
            record(24, &[(0, Class::Integer, 8), (8, Class::Integer, 8), (16, Class::Integer, 8)]),
            record(16, &[(0, Class::Float, 8), (8, Class::Pointer, 8)]),
            Shape::scalar(Class::Integer, 16),
            Shape::scalar(Class::Integer, 16),
        ];
        let arguments = Vec::from_iter(shapes.iter().map(|shape| (shape, vec![0x81; shape.size() as usize])));
        let call =
            Call { address: 0, return_address: 0, stack_top: 4096, arguments: &arguments, result: None, garbage: None };
        let (placed, full) = (place(&call), u64::from_le_bytes([0x81; 8]));
        let general = [0xffff_ffff_8181_8181, 0x81, 4096 - 32, full, full, full, full, full];
        assert_eq!(placed.general, Vec::from_iter((10..).zip(general)));
        assert_eq!(placed.floats, [[0x81, 0x81, 0x81, 0x81, 0xff, 0xff, 0xff, 0xff]]);
        assert_eq!((placed.stack, placed.copies.len()), (vec![0x81; 8], 32));
    }
}
