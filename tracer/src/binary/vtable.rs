//! Where a class has its virtual bases, which only its virtual table says.

use super::elf::{Executable, Fixup};

/// The eight bytes at `address` when the program starts. A pointer is given as a link-time address.
pub fn initial_word(executable: &Executable, address: u64) -> Option<u64> {
    match executable.fixups.iter().find(|(at, _)| *at == address) {
        Some((_, Fixup::Relative(target))) => Some(*target),
        _ => Some(u64::from_le_bytes(*executable.bytes_from(address).first_chunk()?)),
    }
}

/// The offset, in a complete object of `class`, of a virtual base of the subobject at `subobject`. The subobject's
/// table has the distance `slot` bytes before the point that its pointer holds. `None` unless every class of that
/// name gives the same answer.
pub fn virtual_base_offset(executable: &Executable, class: &str, subobject: u64, slot: u64) -> Option<u64> {
    let class = class.split('<').next()?;
    let mangled = format!("{}{class}", class.len());
    let offset_by = |pointers: &std::ops::Range<u64>| {
        // The first pointer is the whole object's. Those into other tables serve while bases are being constructed.
        let table = &executable.object_at(initial_word(executable, pointers.start)? - 1)?.range;
        let points = pointers.clone().step_by(8).filter_map(|at| initial_word(executable, at));
        let is_own = |point: &u64| initial_word(executable, point - 16) == Some(subobject.wrapping_neg());
        let point = points.filter(|point| (table.start + 16..=table.end).contains(point)).find(is_own)?;
        Some(subobject.wrapping_add(initial_word(executable, point.checked_sub(slot)?)?))
    };
    let lists = executable.objects.iter().filter(|it| it.name.starts_with("_ZTT") && it.name.contains(&mangled));
    let mut offsets = lists.map(|list| offset_by(&list.range));
    let first = offsets.next()??;
    offsets.all(|other| other == Some(first)).then_some(first)
}
