//! Where the System V convention puts each argument.

use super::registers::Registers;
use crate::cpu::Call;
use cmmfuzz_model::{Class, Shape};

pub const VECTOR_REGISTERS: usize = 8;
/// A value of more bytes goes in memory.
const LARGEST_IN_REGISTERS: u64 = 16;

#[derive(Default)]
pub struct Placed {
    pub integers: Vec<u64>,
    /// The low eight bytes of each vector register.
    pub vectors: Vec<u64>,
    pub stack: Vec<u8>,
}

/// Marks the words in which `shape` has something other than floats. Returns false if it has to go in memory.
fn classify(shape: &Shape, offset: u32, is_integer: &mut [bool; 2]) -> bool {
    let size = shape.size() as u32;
    match shape {
        Shape::Qualified(_, inner) => return classify(inner, offset, is_integer),
        Shape::Record { members, .. } => {
            return members.iter().all(|member| classify(&member.shape, offset + member.offset, is_integer));
        }
        Shape::Array { element, count } => {
            return (0..*count).all(|index| classify(element, offset + index * element.size() as u32, is_integer));
        }
        // `long double`, or a member of a packed structure.
        Shape::Scalar { .. } if size == 10 || !offset.is_multiple_of(size.clamp(1, 8)) => return false,
        Shape::Scalar { class: Class::Float, .. } => return true,
        _ => {}
    }
    is_integer
        .iter_mut()
        .take((offset + size).div_ceil(8) as usize)
        .skip(offset as usize / 8)
        .for_each(|it| *it = true);
    true
}

/// For each word of a value that goes in registers, whether that is a general one.
fn words_of(shape: &Shape) -> Option<Vec<bool>> {
    let mut is_integer = [false; 2];
    let fits = shape.size() <= LARGEST_IN_REGISTERS && classify(shape, 0, &mut is_integer);
    fits.then(|| is_integer[..shape.size().div_ceil(8) as usize].to_vec())
}

pub fn place(call: &Call) -> Placed {
    let mut placed = Placed::default();
    if let Some((shape, memory)) = call.result {
        // A small C++ class may be returned through memory too; with no other argument, offering that does no harm.
        let is_long_double = shape.size() == 16 && words_of(shape).is_none();
        if (words_of(shape).is_none() && !is_long_double) || call.arguments.is_empty() {
            placed.integers.push(memory);
        }
    }
    for (shape, bytes) in call.arguments {
        let mut bytes = bytes.clone();
        bytes.resize(bytes.len().max(shape.size() as usize).next_multiple_of(8), 0);
        let has_room = |words: &Vec<bool>| {
            let integers = words.iter().filter(|is_integer| **is_integer).count();
            placed.integers.len() + integers <= Registers::ARGUMENTS.len()
                && placed.vectors.len() + words.len() - integers <= VECTOR_REGISTERS
        };
        let Some(words) = words_of(shape).filter(has_room) else {
            placed.stack.extend(bytes);
            continue;
        };
        for (is_integer, word) in words.into_iter().zip(bytes.as_chunks().0) {
            if is_integer { &mut placed.integers } else { &mut placed.vectors }.push(u64::from_le_bytes(*word));
        }
    }
    placed
}
