//! Comparing and printing what a cell holds, across two builds that are laid out differently.

use crate::{AddressMap, Cell, Class, Layout};

/// Libraries and their heaps lie above this, under qemu too; no small integer kept in a pointer does.
const LIBRARY_ADDRESSES: u64 = 1 << 38;
/// No address has other bits, so lock-free code keeps a tag in them.
pub const ADDRESS_MASK: u64 = (1 << 48) - 1;

/// The number that up to eight bytes of memory hold.
#[inline]
pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

impl Cell {
    /// For a cell that holds a float.
    pub fn is_nan(&self, value: u64) -> bool {
        match self.size {
            4 => f32::from_bits(value as u32).is_nan(),
            _ => f64::from_bits(value).is_nan(),
        }
    }
}

/// Points at code, a constant, the stack, the heap or a library: nothing that the builds can be compared on.
fn is_private_pointer(cell: &Cell, value: u64, map: &AddressMap) -> bool {
    is_outside_objects(cell, value, map) && !map.is_shared(value)
}

fn is_outside_objects(cell: &Cell, value: u64, map: &AddressMap) -> bool {
    let outside = cell.class == Class::Pointer && (LIBRARY_ADDRESSES..1 << 47).contains(&value);
    let in_object = map.objects_from(value).first().is_some_and(|(range, _)| range.contains(&value));
    (outside || map.in_image(value)) && !in_object
}

/// Whether the reference and another build hold the same value in the `known` bits of a cell.
pub fn same_value(cell: &Cell, known: u64, (a, map_a): (u64, &AddressMap), (b, map_b): (u64, &AddressMap)) -> bool {
    if (a ^ b) & known & cell.mask == 0 {
        return true;
    }
    // C does not say which NaN an operation gives.
    if cell.class == Class::Float {
        return cell.is_nan(a) && cell.is_nan(b);
    }
    let has_same_tag = (a ^ b) & !ADDRESS_MASK == 0;
    let (a, b) = if has_same_tag { (a & ADDRESS_MASK, b & ADDRESS_MASK) } else { (a, b) };
    // Optimised code may keep a private variable where it keeps a published one at another time.
    cell.size == 8
        && (map_a.readings(a).any(|reading| map_b.readings(b).any(|other| other == reading))
            || (is_private_pointer(cell, a, map_a) && is_outside_objects(cell, b, map_b)))
}

/// The `covered` bits of a cell as the trace format spells them.
pub fn describe_value(layout: &Layout, map: &AddressMap, cell: &Cell, value: u64, covered: u64) -> String {
    let whole = covered.count_ones() == u32::from(cell.size) * 8;
    if cell.mask & covered == 0 || (cell.class == Class::Pointer && !whole) {
        return "_".into();
    }
    if whole && cell.size == 8 && cell.class != Class::Float {
        if let Some((start, offset)) = map.readings(value).next() {
            let name = &layout.object_at(start).name;
            return if offset == 0 { format!("&{name}") } else { format!("&{name}+{offset}") };
        }
        if is_private_pointer(cell, value, map) {
            return "&(private)".into();
        }
    }
    let bits = covered.count_ones();
    let value = (value & covered & cell.mask) >> covered.trailing_zeros();
    let signed = (value << (64 - bits)) as i64 >> (64 - bits);
    match cell.class {
        Class::Float if whole && cell.size == 4 => format!("{:?}", f32::from_bits(value as u32)),
        Class::Float if whole => format!("{:?}", f64::from_bits(value)),
        Class::Integer if bits > 8 && (-4096..0).contains(&signed) => signed.to_string(),
        Class::Integer | Class::Bool if value < 1_000_000 => value.to_string(),
        _ if value < 10 => value.to_string(),
        _ => format!("{value:#x}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Qualifiers;

    #[test]
    fn one_past_the_end_is_not_confused_with_the_next_object() {
        let cell = Cell { start: 0, size: 8, class: Class::Pointer, qualifiers: Qualifiers::default(), mask: !0 };
        let a_then_b = AddressMap::new(vec![(100..116, 8), (116..120, 24)], 0..1000);
        let b_then_a = AddressMap::new(vec![(204..220, 8), (200..204, 24)], 0..1000);
        let same = |a, b| same_value(&cell, !0, (a, &a_then_b), (b, &b_then_a));
        assert!(same(116, 220) && same(116, 200) && same(104, 208));
        assert!(!same(104, 212) && !same(116, 204));
    }
}
