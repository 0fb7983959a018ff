//! The types of a program, and the questions that the other modules ask about them.

use serde::{Deserialize, Serialize};

use crate::tree::{Place, Program, Step};

/// An arithmetic type of an LP64 target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scalar {
    Bool,
    I8,
    U8,
    I16,
    U16,
    I32,
    U32,
    I64,
    U64,
    /// Stored, copied, updated and operated on atomically in full. Other arithmetic takes its low half.
    U128,
    F32,
    F64,
}

impl Scalar {
    pub fn bits(self) -> u32 {
        match self {
            Self::Bool => 1,
            Self::I8 | Self::U8 => 8,
            Self::I16 | Self::U16 => 16,
            Self::I32 | Self::U32 | Self::F32 => 32,
            Self::I64 | Self::U64 | Self::F64 => 64,
            Self::U128 => 128,
        }
    }

    pub fn bytes(self) -> u32 {
        self.bits().div_ceil(8)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    pub fn is_signed(self) -> bool {
        matches!(self, Self::I8 | Self::I16 | Self::I32 | Self::I64)
    }

    /// Whether every bit pattern is a value, which leaves out `_Bool` and the floats.
    pub fn is_integer(self) -> bool {
        self != Self::Bool && !self.is_float()
    }

    /// The least and greatest value of `width` bits of this type. Past 64 bits it only says that they fit nothing less.
    pub fn range(self, width: u32) -> (i128, i128) {
        let width = width.min(65);
        if self.is_signed() { (-(1 << (width - 1)), (1 << (width - 1)) - 1) } else { (0, (1 << width) - 1) }
    }
}

/// How the operations on one atomic object are spelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Api {
    /// `<stdatomic.h>` or `std::atomic`.
    Standard,
    /// As `Standard`, with `=`, `+=` and the like where they say the same.
    Operator,
    /// `__atomic_*`.
    Builtin,
    /// As `Builtin`, with `__sync_*` where that says the same.
    Sync,
    /// `std::atomic_ref`.
    Reference,
}

impl Api {
    pub fn is_builtin(self) -> bool {
        matches!(self, Self::Builtin | Self::Sync)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LockKind {
    PthreadMutex,
    PthreadRwlock,
    StdMutex,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Type {
    Scalar(Scalar),
    /// A bit-field and its width. One of width zero has no name.
    Bits(Scalar, u32),
    Array(Box<Type>, u32),
    Record(usize),
    /// Always points at this many elements of a live object, or more.
    Pointer(Box<Type>, u32),
    Volatile(Box<Type>),
    /// Accessed by atomic operations alone, even where the API leaves the declaration plain.
    Atomic(Box<Type>, Api),
    Lock(LockKind),
    /// Null, or a pointer to this many elements of an object that never ends. Only `Stmt::Follow` goes through it.
    Link(Box<Type>, u32),
}

impl Type {
    pub const INT: Type = Type::Scalar(Scalar::I32);

    pub fn unqualified(&self) -> &Type {
        match self {
            Type::Volatile(inner) => inner,
            other => other,
        }
    }

    /// The type and width of a scalar or a named bit-field.
    pub fn number(&self) -> Option<(Scalar, u32)> {
        match *self {
            Type::Scalar(scalar) => Some((scalar, scalar.bits())),
            Type::Bits(scalar, width) if width > 0 => Some((scalar, width)),
            _ => None,
        }
    }

    pub fn is_integer(&self) -> bool {
        matches!(self, Type::Scalar(scalar) if scalar.is_integer())
    }

    /// An integer that fits a register.
    pub fn is_word(&self) -> bool {
        self.is_integer() && *self != Type::Scalar(Scalar::U128)
    }

    pub fn is_float(&self) -> bool {
        matches!(self.unqualified(), Type::Scalar(scalar) if scalar.is_float())
    }

    pub fn is_pointee(&self) -> bool {
        matches!(self, Type::Scalar(_) | Type::Record(_) | Type::Atomic(..)) && self.link().is_none()
    }

    /// The element type and length of a link, which may be atomic.
    pub fn link(&self) -> Option<(&Type, u32)> {
        match self.without_atomic() {
            Type::Link(element, length) => Some((element, *length)),
            _ => None,
        }
    }

    pub fn without_atomic(&self) -> &Type {
        match self {
            Type::Atomic(value, _) => value,
            other => other,
        }
    }

    /// Whether its declaration says `_Atomic` or `std::atomic`.
    pub fn is_declared_atomic(&self) -> bool {
        matches!(self.unqualified(), Type::Atomic(_, Api::Standard | Api::Operator))
    }

    pub fn is_unnamed(&self) -> bool {
        matches!(self, Type::Bits(_, 0))
    }

    /// What is left without arrays, pointers and qualifiers.
    pub fn core_mut(&mut self) -> &mut Type {
        match self {
            Type::Array(inner, _)
            | Type::Pointer(inner, _)
            | Type::Link(inner, _)
            | Type::Volatile(inner)
            | Type::Atomic(inner, _) => inner.core_mut(),
            other => other,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RecordKind {
    Struct,
    Packed,
    Union,
    /// A GNU vector, whose lanes are the fields.
    Vector,
    /// A C++ class of numbers with a constructor. That lets a derived class use its tail padding.
    Base,
    /// A C++ class whose first field is its base.
    Derived,
}

/// A struct or union. Its fields name only earlier records, except that a link names the struct itself.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    pub kind: RecordKind,
    pub fields: Vec<Type>,
}

/// What a place designates.
#[derive(Clone, Copy)]
pub struct Object<'a> {
    /// Without `volatile`.
    pub ty: &'a Type,
    pub volatile: bool,
    /// False in packed structs (misaligned), unions (a pointer would break the aliasing rules), vectors, and classes (a base
    /// may not be copied by bytes).
    pub addressable: bool,
    pub behind_pointer: bool,
    pub in_union: bool,
    /// Reached through a union member other than the first.
    pub punned: bool,
    /// The length of the array that the last step indexed, else 1.
    pub siblings: u32,
}

impl<'a> Object<'a> {
    pub fn whole(ty: &'a Type) -> Self {
        let volatile = matches!(ty, Type::Volatile(_));
        let ty = ty.unqualified();
        Object { ty, volatile, addressable: true, behind_pointer: false, in_union: false, punned: false, siblings: 1 }
    }

    pub fn step(mut self, step: &Step, records: &'a [Record]) -> Option<Self> {
        let part = match (self.ty, step) {
            (Type::Array(element, length) | Type::Pointer(element, length), Step::Index(_)) => {
                self.behind_pointer |= matches!(self.ty, Type::Pointer(..));
                self.siblings = *length;
                &**element
            }
            (Type::Record(record), Step::Field(field)) => {
                let record = records.get(*record)?;
                self.addressable &= record.kind == RecordKind::Struct;
                self.in_union |= record.kind == RecordKind::Union;
                self.punned |= record.kind == RecordKind::Union && *field > 0;
                self.siblings = 1;
                record.fields.get(*field).filter(|ty| !ty.is_unnamed())?
            }
            _ => return None,
        };
        self.volatile |= matches!(part, Type::Volatile(_));
        self.ty = part.unqualified();
        Some(self)
    }
}

impl Program {
    /// Follows `place` from its root, which has type `root`.
    pub(crate) fn object<'a>(&'a self, root: &'a Type, place: &Place) -> Option<Object<'a>> {
        place.path.iter().try_fold(Object::whole(root), |object, step| object.step(step, &self.records))
    }

    /// Whether `test` holds for every part of `ty` that is no array or record.
    pub(crate) fn all_leaves(&self, ty: &Type, test: fn(&Type) -> bool) -> bool {
        match ty {
            Type::Array(element, _) => self.all_leaves(element, test),
            Type::Record(record) => self.records[*record].fields.iter().all(|field| self.all_leaves(field, test)),
            leaf => test(leaf),
        }
    }

    /// Whether `memcpy` may copy it.
    pub(crate) fn is_plain(&self, ty: &Type) -> bool {
        self.all_leaves(ty, |leaf| matches!(leaf, Type::Scalar(_) | Type::Bits(..)))
    }

    /// Whether `=` may copy it.
    pub(crate) fn is_assignable(&self, ty: &Type) -> bool {
        self.all_leaves(ty, |leaf| matches!(leaf.unqualified(), Type::Scalar(_) | Type::Bits(..)))
    }

    /// Whether any bytes make a value of it.
    pub(crate) fn takes_any_bytes(&self, ty: &Type) -> bool {
        self.all_leaves(ty, |leaf| leaf.is_integer() || matches!(leaf, Type::Bits(..)))
    }

    /// clang pads an atomic struct to a power of two, and then compares the padding too. Its fields are all alike.
    pub(crate) fn may_be_padded_as_atomic(&self, ty: &Type) -> bool {
        matches!(ty, Type::Record(record) if !self.records[*record].fields.len().is_power_of_two())
    }

    /// The type of the lanes, if it is a vector.
    pub(crate) fn lane_type(&self, ty: &Type) -> Option<Scalar> {
        let Type::Record(record) = ty else { return None };
        let record = self.records.get(*record).filter(|record| record.kind == RecordKind::Vector)?;
        Some(record.fields.first()?.number()?.0)
    }

    pub(crate) fn has_padded_atomic(&self, ty: &Type) -> bool {
        match ty {
            Type::Atomic(value, _) => self.may_be_padded_as_atomic(value),
            Type::Array(inner, _) | Type::Pointer(inner, _) | Type::Link(inner, _) => self.has_padded_atomic(inner),
            _ => false,
        }
    }

    /// How many leading fields of a record an `Expr::Record` may give values to.
    pub(crate) fn literal_fields(&self, record: usize) -> usize {
        let Record { kind, fields } = &self.records[record];
        let numbers = fields.iter().take_while(|field| field.number().is_some()).count();
        if *kind == RecordKind::Union { numbers.min(1) } else { numbers }
    }

    pub(crate) fn leaf_count(&self, ty: &Type) -> u32 {
        match ty {
            Type::Array(element, length) => self.leaf_count(element).saturating_mul(*length),
            Type::Volatile(inner) => self.leaf_count(inner),
            Type::Record(record) => {
                self.records[*record].fields.iter().fold(0, |sum, field| self.leaf_count(field).saturating_add(sum))
            }
            _ => 1,
        }
    }
}
