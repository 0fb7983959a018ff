//! C types, reduced to what decides memory locations and their names.

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

/// What a cell holds, which decides how it is compared and what an environment may put in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    Integer,
    Bool,
    Float,
    Pointer,
    BitFields,
    /// Has invariants that are not known here (enums, locks, `long double`), so it is never overwritten.
    Opaque,
    Padding,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Qualifiers {
    pub volatile: bool,
    pub atomic: bool,
    pub constant: bool,
    /// Belongs to only some members of a union, so a copy of the union may leave it unspecified.
    pub slack: bool,
    /// Part of the same memory location as the cell before it.
    pub joined: bool,
}

impl Qualifiers {
    pub(crate) fn with(self, other: Self) -> Self {
        Self {
            volatile: self.volatile || other.volatile,
            atomic: self.atomic || other.atomic,
            constant: self.constant || other.constant,
            slack: self.slack || other.slack,
            joined: self.joined || other.joined,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Member {
    /// Appended to the parent's name as it is: `.count`, or nothing for an anonymous member.
    pub path: String,
    pub offset: u32,
    pub shape: Arc<Shape>,
}

#[derive(Clone, Debug)]
pub struct BitField {
    pub name: String,
    /// Counted from the first byte of the run.
    pub first_bit: u32,
    pub width: u32,
}

#[derive(Clone, Debug)]
pub enum Shape {
    /// `mask` has the value bits of the last eight bytes or fewer.
    Scalar {
        class: Class,
        size: u32,
        mask: u64,
    },
    /// Adjacent bit-fields, which are one memory location.
    Run {
        size: u32,
        fields: Vec<BitField>,
    },
    Array {
        element: Arc<Shape>,
        count: u32,
    },
    Record {
        size: u32,
        union: bool,
        members: Vec<Member>,
    },
    Qualified(Qualifiers, Arc<Shape>),
    /// Data of no known type. Eight aligned bytes are one opaque cell, so that an address in them compares as one.
    Unknown {
        size: u32,
    },
}

/// An array's element up to this size is flattened once, and copied.
const SMALL_ELEMENT: u32 = 4096;

/// A piece of a shape that is at most eight bytes long.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Leaf {
    pub offset: u32,
    pub size: u32,
    pub mask: u64,
    pub class: Class,
    pub qualifiers: Qualifiers,
}

pub(crate) fn byte_mask(size: u32) -> u64 {
    if size >= 8 { u64::MAX } else { (1 << (size * 8)) - 1 }
}

impl Shape {
    pub fn scalar(class: Class, size: u32) -> Self {
        Self::Scalar { class, size, mask: u64::MAX }
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Scalar { size, .. } | Self::Run { size, .. } | Self::Record { size, .. } | Self::Unknown { size } => {
                u64::from(*size)
            }
            Self::Array { element, count } => element.size().saturating_mul(u64::from(*count)),
            Self::Qualified(_, inner) => inner.size(),
        }
    }

    /// Gives the leaves in address order, without overlap. Padding is left out. So may be whatever ends before
    /// `wanted`, or follows the first leaf after it.
    pub(crate) fn flatten(&self, offset: u32, qualifiers: Qualifiers, wanted: &Range<u32>, emit: &mut dyn FnMut(Leaf)) {
        let mut chop = |size: u32, class: Class, mask_at: &dyn Fn(u32) -> u64| {
            for at in (0..size).step_by(8) {
                let length = (size - at).min(8);
                let qualifiers = Qualifiers { joined: qualifiers.joined || at > 0, ..qualifiers };
                let mask = mask_at(at) & byte_mask(length);
                emit(Leaf { offset: offset + at, size: length, mask, class, qualifiers });
            }
        };
        match self {
            Self::Scalar { class, size, mask } => {
                chop(*size, *class, &|at| if at + 8 >= *size { *mask } else { u64::MAX });
            }
            Self::Run { size, fields } => chop(*size, Class::BitFields, &|at| {
                let bits = fields.iter().flat_map(|field| field.first_bit..field.first_bit + field.width);
                bits.filter(|bit| bit / 64 == at / 8).fold(0, |mask, bit| mask | 1 << (bit % 64))
            }),
            Self::Array { element, count } => {
                let stride = element.size() as u32;
                if stride == 0 {
                    return;
                }
                let index_at = |address: u32| address.saturating_sub(offset) / stride;
                let starts =
                    (index_at(wanted.start)..(index_at(wanted.end) + 2).min(*count)).map(|at| offset + at * stride);
                if stride > SMALL_ELEMENT {
                    return starts.for_each(|start| element.flatten(start, qualifiers, wanted, emit));
                }
                let leaves = element.leaves(0, qualifiers);
                for start in starts {
                    for leaf in &leaves {
                        emit(Leaf { offset: start + leaf.offset, ..*leaf });
                    }
                }
            }
            Self::Record { union: false, members, .. } => {
                for member in members {
                    member.shape.flatten(offset + member.offset, qualifiers, wanted, emit);
                }
            }
            Self::Record { union: true, members, size } => {
                overlay(members, offset, *size, qualifiers).into_iter().for_each(emit)
            }
            Self::Qualified(own, inner) => inner.flatten(offset, qualifiers.with(*own), wanted, emit),
            Self::Unknown { size } => {
                let (mut at, end) = (offset.max(wanted.start / 8 * 8), offset + size);
                while at < end && at <= wanted.end.max(offset) + 8 {
                    let size = if at.is_multiple_of(8) && end - at >= 8 { 8 } else { 1 };
                    emit(Leaf { offset: at, size, mask: byte_mask(size), class: Class::Opaque, qualifiers });
                    at += size;
                }
            }
        }
    }

    fn leaves(&self, offset: u32, qualifiers: Qualifiers) -> Vec<Leaf> {
        let mut leaves = Vec::new();
        self.flatten(offset, qualifiers, &(0..offset + self.size() as u32), &mut |leaf| leaves.push(leaf));
        leaves
    }

    pub(crate) fn has_record_at(&self, offset: u32, size: u32) -> bool {
        match self {
            Self::Scalar { .. } | Self::Run { .. } | Self::Unknown { .. } => false,
            Self::Qualified(_, inner) => inner.has_record_at(offset, size),
            Self::Array { element, .. } => element.has_record_at(offset % (element.size() as u32).max(1), size),
            Self::Record { size: own, .. } if (offset, size) == (0, *own) => true,
            Self::Record { members, .. } => members
                .iter()
                .filter(|it| offset >= it.offset && u64::from(offset - it.offset) < it.shape.size())
                .any(|it| it.shape.has_record_at(offset - it.offset, size)),
        }
    }

    /// Appends the path to the scalar or run that holds `offset`, and returns it with the offset into it.
    /// Among a union's members, one that starts there and has `size` bytes is preferred.
    pub(crate) fn descend(&self, offset: u32, size: u32, path: &mut String) -> (&Self, u32) {
        match self {
            Self::Scalar { .. } | Self::Run { .. } | Self::Unknown { .. } => (self, offset),
            Self::Qualified(_, inner) => inner.descend(offset, size, path),
            Self::Array { element, .. } => {
                let stride = (element.size() as u32).max(1);
                let _ = write!(path, "[{}]", offset / stride);
                element.descend(offset % stride, size, path)
            }
            Self::Record { members, .. } => {
                let holding =
                    members.iter().filter(|m| offset >= m.offset && u64::from(offset - m.offset) < m.shape.size());
                let misfit = |member: &&Member| {
                    let (leaf, rest) = member.shape.descend(offset - member.offset, size, &mut String::new());
                    (matches!(leaf, Self::Record { .. }), rest != 0 || leaf.size() != u64::from(size))
                };
                let Some(member) = holding.min_by_key(misfit) else { return (self, offset) };
                path.push_str(&member.path);
                member.shape.descend(offset - member.offset, size, path)
            }
        }
    }
}

/// Members of a union overlap by byte, so it is cut wherever one of their leaves starts or ends.
fn overlay(members: &[Member], offset: u32, size: u32, qualifiers: Qualifiers) -> Vec<Leaf> {
    #[derive(Clone, Copy, Default)]
    struct Byte {
        mask: u8,
        whole_in: u32,
        class: Option<Class>,
        volatile_in_all: bool,
        cut: bool,
        inside_pointer: bool,
        inside_run: bool,
    }
    let mut bytes = vec![Byte { volatile_in_all: true, ..Byte::default() }; size as usize + 1];
    let mut has_plain_member = false;
    for member in members {
        let own = member.shape.leaves(member.offset, qualifiers);
        has_plain_member |= own.iter().all(|leaf| !leaf.qualifiers.volatile);
        for leaf in own.iter().filter(|leaf| leaf.offset + leaf.size <= size) {
            bytes[leaf.offset as usize].cut = true;
            bytes[(leaf.offset + leaf.size) as usize].cut = true;
            for at in 0..leaf.size {
                let byte = &mut bytes[(leaf.offset + at) as usize];
                let mask = (leaf.mask >> (at * 8)) as u8;
                byte.mask |= mask;
                byte.whole_in += u32::from(mask == u8::MAX);
                byte.volatile_in_all &= leaf.qualifiers.volatile;
                byte.inside_pointer |= leaf.class == Class::Pointer && at > 0;
                byte.inside_run |= leaf.class == Class::BitFields && (at > 0 || leaf.qualifiers.joined);
                byte.class = Some(match (byte.class.unwrap_or(leaf.class), leaf.class) {
                    (Class::Pointer, _) | (_, Class::Pointer) => Class::Pointer,
                    (Class::Integer, Class::Integer) => Class::Integer,
                    (Class::Integer | Class::BitFields, Class::Integer | Class::BitFields) => Class::BitFields,
                    _ => Class::Opaque,
                });
            }
        }
    }
    let mut leaves = Vec::<Leaf>::new();
    for (at, byte) in (0..size).zip(&bytes) {
        let Some(class) = byte.class else { continue };
        let slack = byte.whole_in < members.len() as u32;
        match leaves.last_mut() {
            Some(leaf)
                if leaf.offset + leaf.size == offset + at && leaf.size < 8 && (!byte.cut || byte.inside_pointer) =>
            {
                leaf.mask |= u64::from(byte.mask) << (leaf.size * 8);
                leaf.size += 1;
                leaf.qualifiers.slack |= slack;
            }
            _ => {
                // While a plain member is the active one the union holds nothing volatile, and a load of it may be widened.
                let volatile = byte.volatile_in_all && !has_plain_member;
                let own = Qualifiers { volatile, slack, joined: byte.inside_run, ..qualifiers };
                let mask = byte.mask.into();
                leaves.push(Leaf { offset: offset + at, size: 1, mask, class, qualifiers: qualifiers.with(own) });
            }
        }
    }
    leaves
}
