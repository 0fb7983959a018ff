//! Where the procedure call standard puts each argument, and where a frame ends.

use super::word::{FRAME_POINTER, STACK_POINTER, Word};
use crate::binary::elf::Executable;
use crate::cpu::Call;
use crate::qemu::Placed;
use cmmfuzz_model::{Class, Shape};

/// Of each kind, for arguments.
pub const REGISTERS: usize = 8;
/// It points to the memory for a large result.
const RESULT_REGISTER: usize = 8;
/// A value of more bytes is passed by reference, unless it is made of floats.
const LARGEST_IN_REGISTERS: usize = 16;
const MOST_FLOATS: u64 = 4;

/// Whether all of its scalars are as `is_wanted` asks, given their class and size.
fn all_scalars(shape: &Shape, is_wanted: &mut impl FnMut(Class, u32) -> bool) -> bool {
    match shape {
        Shape::Qualified(_, inner) | Shape::Array { element: inner, .. } => all_scalars(inner, is_wanted),
        Shape::Record { members, .. } => members.iter().all(|member| all_scalars(&member.shape, is_wanted)),
        Shape::Scalar { class, size, .. } => is_wanted(*class, *size),
        Shape::Run { .. } | Shape::Unknown { .. } => is_wanted(Class::Opaque, 1),
    }
}

/// The size of the parts, if each goes in a floating-point register: floats that are all alike, or one vector.
fn float_size(shape: &Shape) -> Option<usize> {
    if let Shape::Qualified(_, inner) = shape {
        return float_size(inner);
    }
    let mut common = None;
    let is_homogeneous = all_scalars(shape, &mut |class, size| {
        let is_long_double = class == Class::Opaque && size == 16;
        (class == Class::Float || is_long_double) && *common.get_or_insert(size) == size
    });
    match (shape, common.filter(|_| is_homogeneous)) {
        // No array is passed by value, so that is a complex number, and any other is a vector.
        (Shape::Array { count: 2, .. }, Some(size)) => Some(size as usize),
        (Shape::Array { .. }, _) => matches!(shape.size(), 8 | 16).then_some(shape.size() as usize),
        (_, size) => size.filter(|size| shape.size() <= MOST_FLOATS * u64::from(*size)).map(|size| size as usize),
    }
}

pub fn place(call: &Call) -> Placed {
    let (mut placed, mut next_general, mut floats_left) = (Placed::default(), 0, REGISTERS);
    placed.general.extend(call.result.map(|(_, memory)| (RESULT_REGISTER, memory)));
    for (shape, bytes) in call.arguments {
        let (mut bytes, size) = (bytes.clone(), shape.size() as usize);
        bytes.resize(bytes.len().max(size).next_multiple_of(8), 0);
        let mut words_aligned = if all_scalars(shape, &mut |_, size| size != 16) { 1 } else { 2 };
        if let Some(part) = float_size(shape) {
            if size / part <= floats_left {
                floats_left -= size / part;
                placed.floats.extend(bytes[..size].chunks(part).map(<[u8]>::to_vec));
                continue;
            }
            floats_left = 0;
        } else {
            if size > LARGEST_IN_REGISTERS {
                bytes.resize(size.next_multiple_of(16), 0);
                placed.copies.splice(..0, bytes);
                (bytes, words_aligned) = ((call.stack_top - placed.copies.len() as u64).to_le_bytes().to_vec(), 1);
            }
            let first = usize::next_multiple_of(next_general, words_aligned);
            next_general = first + bytes.len() / 8;
            if next_general <= REGISTERS {
                placed.general.extend((first..).zip(bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word))));
                continue;
            }
        }
        placed.stack.resize(placed.stack.len().next_multiple_of(8 * words_aligned), 0);
        placed.stack.extend(bytes);
    }
    placed
}

/// Adds up what the prologue takes from the stack pointer before it sets the frame pointer.
pub fn frame_top(executable: &Executable, function: u64) -> u64 {
    let (mut taken, mut constant) = (0_i64, 0);
    for (_, word) in Word::all_from(executable, function) {
        constant = word.moved_constant(constant).unwrap_or(constant);
        match (word.rn(), word.rt(), word.addend()) {
            (STACK_POINTER, FRAME_POINTER, Some(addend)) => return (taken - addend) as u64,
            (STACK_POINTER, STACK_POINTER, Some(addend)) => taken -= addend,
            // `sub sp, sp, register`.
            _ if word.is(0xffe0_ffff, 0xcb20_63ff) => taken += constant as i64,
            // A pre-indexed `stp` or `str` of eight-byte registers.
            _ if word.is(0xffc0_03e0, 0xa980_03e0) || word.is(0xffc0_03e0, 0x6d80_03e0) => {
                taken -= 8 * word.signed(21, 15)
            }
            _ if word.is(0xfbe0_0fe0, 0xf800_0fe0) => taken -= word.signed(20, 12),
            _ => {}
        }
    }
    0
}
