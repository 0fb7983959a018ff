//! Declares types and globals.

use super::choices::Feature;
use super::place::Want;
use super::{Builder, draw_api};
use crate::tree::{Expr, Global, Language, Step, Variable};
use crate::tuning::{self, chance, limit};
use crate::types::{Api, LockKind, Record, RecordKind, Scalar, Type};

fn array(element: Type, length: u32) -> Type {
    Type::Array(Box::new(element), length)
}

fn volatile(ty: Type) -> Type {
    Type::Volatile(Box::new(ty))
}

impl Builder<'_> {
    pub(super) fn integer_type(&mut self) -> Scalar {
        if self.uses(Feature::DoubleWords) {
            Scalar::U128
        } else if self.uses(Feature::Flags) {
            Scalar::Bool
        } else if !self.uses(Feature::MixedWidths) {
            self.style.integer
        } else if self.rarely() {
            Scalar::Bool
        } else {
            self.dice.weighted(tuning::INTEGERS)
        }
    }

    pub(super) fn float_type(&mut self) -> Scalar {
        if self.varies() { self.dice.one_of([Scalar::F32, Scalar::F64]) } else { self.style.float }
    }

    pub(super) fn number_type(&mut self) -> Scalar {
        if self.uses(Feature::Floats) { self.float_type() } else { self.integer_type() }
    }

    pub(super) fn api(&mut self) -> Api {
        if self.varies() { draw_api(self.dice, self.program.language) } else { self.style.api }
    }

    pub(super) fn add_record(&mut self, kind: RecordKind, fields: Vec<Type>) -> Type {
        self.program.records.push(Record { kind, fields });
        Type::Record(self.program.records.len() - 1)
    }

    pub(super) fn add_global(&mut self, global: Global) -> usize {
        self.program.globals.push(global);
        self.program.globals.len() - 1
    }

    fn atomic_type(&mut self, any_value: bool) -> Type {
        if any_value && self.rarely() {
            let (scalar, count) = self.dice.one_of(tuning::ATOMIC_RECORDS);
            let record = self.add_record(RecordKind::Struct, vec![Type::Scalar(scalar); count]);
            return Type::Atomic(Box::new(record), Api::Standard);
        }
        let (scalar, api) = match self.api() {
            api if any_value && self.rarely() => (Scalar::Bool, api),
            api if any_value && self.uses(Feature::Floats) => {
                (self.float_type(), if api.is_builtin() { Api::Standard } else { api })
            }
            api if self.uses(Feature::DoubleWords) => {
                (Scalar::U128, if self.program.has_double_word_atomics(api) { api } else { Api::Builtin })
            }
            api => (self.dice.weighted(tuning::INTEGERS), api),
        };
        let atomic = Type::Atomic(Box::new(Type::Scalar(scalar)), api);
        let is_volatile = self.uses(Feature::Volatile) || self.dice.percent(chance::VOLATILE_ATOMIC);
        if is_volatile && api != Api::Reference { volatile(atomic) } else { atomic }
    }

    /// Adjacent bit-fields whose widths add up to a drawn total.
    fn bit_field_run(&mut self, fields: &mut Vec<Type>) {
        let (least, most) = self.dice.weighted(tuning::RUN_WIDTH);
        let mut left = self.dice.within(least..=most);
        let mut count = self.dice.within(tuning::RUN_FIELDS);
        let mut base = self.dice.weighted(tuning::INTEGERS);
        // A base that holds the whole run keeps it in one storage unit, without holes.
        if base.bits() < left && (self.usually() || left > base.bits() * count) {
            base = self.dice.one_of([Scalar::U64, if left > 32 { Scalar::I64 } else { Scalar::U32 }]);
        }
        while left > 0 {
            let base = if self.has(Feature::MixedWidths) && self.varies() { self.integer_type() } else { base };
            let is_flag = self.has(Feature::Flags) && fields.len() < tuning::MOST_FLAGS && self.usually();
            if is_flag {
                fields.push(Type::Bits(base, 1));
                left -= 1;
                continue;
            }
            let width = if count > 1 { self.dice.within(1..=left) } else { left }.min(base.bits());
            fields.push(Type::Bits(base, width));
            if self.rarely() {
                fields.push(Type::Bits(base, 0));
            }
            (left, count) = (left - width, count.saturating_sub(1));
        }
    }

    fn member(&mut self) -> Type {
        let scalar = Type::Scalar(self.number_type());
        if self.has(Feature::Arrays) && self.varies() {
            array(scalar, self.dice.within(tuning::SHORT_LENGTH))
        } else {
            scalar
        }
    }

    fn union_type(&mut self) -> Type {
        let sizes = [Scalar::U64, Scalar::U32, Scalar::I16, Scalar::U8];
        let whole = self.dice.index(sizes.len() - 1);
        let part = sizes[whole + 1 + self.dice.index(sizes.len() - 1 - whole)];
        let mut fields =
            vec![Type::Scalar(sizes[whole]), array(Type::Scalar(part), sizes[whole].bytes() / part.bytes())];
        fields.rotate_left(self.dice.index(2));
        self.add_record(RecordKind::Union, fields)
    }

    fn vector_type(&mut self) -> Type {
        let lane = self.dice.weighted(tuning::INTEGERS);
        let bytes = if lane.bits() < 64 && self.varies() { 8 } else { 16 };
        self.add_record(RecordKind::Vector, vec![Type::Scalar(lane); (bytes / lane.bytes()) as usize])
    }

    /// The base ends in a narrow member, and so do the derived class's own begin.
    fn class_type(&mut self) -> Type {
        let mut fields = vec![Type::Scalar(self.dice.one_of([Scalar::I32, Scalar::U64]))];
        fields.extend(
            (1..self.dice.within(tuning::MEMBERS)).map(|_| Type::Scalar(self.dice.weighted(tuning::NEIGHBOURS))),
        );
        let mut fields = vec![self.add_record(RecordKind::Base, fields)];
        if self.has(Feature::BitFields) {
            self.bit_field_run(&mut fields);
        }
        fields.extend(
            (1..self.dice.within(tuning::MEMBERS)).map(|_| Type::Scalar(self.dice.weighted(tuning::NEIGHBOURS))),
        );
        self.add_record(RecordKind::Derived, fields)
    }

    /// A struct of plain data, and of `wanted` if there is one.
    pub(super) fn struct_type(&mut self, wanted: Option<Type>) -> Type {
        let mut fields = Vec::new();
        if self.has(Feature::BitFields) && self.dice.percent(chance::BIT_FIELD_RUN) {
            if self.dice.percent(chance::FEATURE) {
                fields.push(Type::Scalar(self.dice.weighted(tuning::NEIGHBOURS)));
            }
            loop {
                self.bit_field_run(&mut fields);
                fields.push(Type::Scalar(self.dice.weighted(tuning::NEIGHBOURS)));
                if !self.varies() {
                    break;
                }
            }
        } else {
            fields.extend((u32::from(wanted.is_some())..self.dice.within(tuning::MEMBERS)).map(|_| self.member()));
        }
        if wanted.is_none() && self.uses(Feature::Packed) {
            return self.add_record(RecordKind::Packed, fields);
        }
        let inner = wanted.or_else(|| self.rarely().then(|| self.record_type()));
        if let Some(inner) = inner {
            fields.insert(self.dice.index(fields.len() + 1), inner);
        }
        self.add_record(RecordKind::Struct, fields)
    }

    /// A record of plain data, with an integer in it.
    pub(super) fn record_type(&mut self) -> Type {
        let known = (0..self.program.records.len()).map(Type::Record).filter(|ty| self.program.is_plain(ty));
        match self.dice.among(known) {
            Some(record) if self.usually() => record,
            _ if self.has(Feature::Vectors) && self.usually() => self.vector_type(),
            _ if self.has(Feature::Classes) && self.program.language == Language::Cpp && self.usually() => {
                self.class_type()
            }
            _ if self.uses(Feature::Unions) => self.union_type(),
            _ => self.struct_type(None),
        }
    }

    pub(super) fn array_length(&mut self) -> u32 {
        // Loops run to the program's length, so longer arrays leave room for strides and offsets.
        let length = self.style.length;
        if self.usually() { length } else { self.dice.one_of([2 * length, 2 * length, length + 1]).min(limit::LENGTH) }
    }

    /// A type that has a wanted part, inside an array if `indexed`.
    pub(super) fn type_with(&mut self, want: &Want, indexed: bool) -> Type {
        let mut ty = match want {
            Want::Integer => Type::Scalar(self.integer_type()),
            Want::Float => Type::Scalar(self.float_type()),
            Want::Volatile if self.rarely() => volatile(self.record_type()),
            Want::Volatile => volatile(Type::Scalar(self.number_type())),
            Want::Atomic => self.atomic_type(true),
            Want::AtomicInteger => self.atomic_type(false),
            Want::Record => self.record_type(),
            Want::Pointee if self.uses(Feature::Structs) => self.record_type(),
            Want::Pointee => Type::Scalar(self.number_type()),
            Want::Handle => {
                let atomic = self.atomic_type(false).unqualified().clone();
                if self.dice.coin() { atomic } else { self.struct_type(Some(atomic)) }
            }
            Want::Exactly(ty) => ty.clone(),
        };
        let wants_bits = self.has(Feature::BitFields) && self.usually();
        if *want == Want::Integer && (wants_bits || self.uses(Feature::Structs) || self.uses(Feature::Unions)) {
            let record = self.record_type();
            ty = if self.contains(&record, want, false) { record } else { ty };
        } else if self.has(Feature::Structs) && self.varies() {
            if indexed && self.dice.coin() {
                let member = array(ty, self.array_length());
                return self.struct_type(Some(member));
            }
            ty = self.struct_type(Some(ty));
        }
        if indexed || self.has(Feature::Arrays) && self.varies() {
            let mut lengths = vec![self.array_length()];
            if self.scope.counters.len() > 1 && self.dice.coin() || self.rarely() {
                lengths.insert(self.dice.index(2), self.dice.within(tuning::SHORT_LENGTH));
            }
            for length in lengths {
                let room = (limit::LEAVES / self.program.leaf_count(&ty)).max(1);
                ty = array(ty, length.min(room));
            }
        }
        ty
    }

    pub(super) fn declare(&mut self, want: &Want, indexed: bool) -> Variable {
        let ty = self.type_with(want, indexed);
        let is_static = ty.is_word() && self.has(Feature::Statics) && self.usually();
        let global = self.add_global(Global { is_static, ..Global::new(ty) });
        for _ in 0..self.dice.within(tuning::INITIAL_VALUES) {
            self.initialise_part(global);
        }
        Variable::Global(global)
    }

    /// Gives up where it comes to a part that takes no initialiser.
    fn initialise_part(&mut self, global: usize) -> Option<()> {
        let (mut ty, mut path) = (&self.program.globals[global].ty, Vec::new());
        loop {
            let (index, part) = match ty.unqualified() {
                Type::Array(element, length) => (self.dice.below(*length.min(tuning::SHORT_LENGTH.end())), &**element),
                Type::Record(record) => self.dice.among((0..).zip(&self.program.records[*record].fields))?,
                _ => break,
            };
            path.push(index);
            ty = part;
        }
        let bits = match self.program.initialisable(ty, &[])?.0 {
            Scalar::F32 => (self.dice.within(tuning::QUARTERS) as f32 / 4.0).to_bits().into(),
            Scalar::F64 => (f64::from(self.dice.within(tuning::QUARTERS)) / 4.0).to_bits(),
            _ => self.small_number() as u64,
        };
        self.program.set_initial(global, path, bits)
    }

    /// A global pointer into another global.
    pub(super) fn declare_pointer(&mut self, want: &Want, indexed: bool) -> Option<Variable> {
        // No local or other pointer is part of a constant address.
        let outer = std::mem::take(&mut self.scope);
        let (mut target, ty) = self.pointer(want, indexed);
        self.scope = outer;
        let Expr::Address(place, _) = &mut target else { return None };
        if matches!(self.type_of(place.root), Type::Pointer(..)) {
            return None;
        }
        for step in &mut place.path {
            if matches!(step, Step::Index(index) if !matches!(index, Expr::Int(_))) {
                *step = Step::Index(Expr::Int(0));
            }
        }
        Some(Variable::Global(self.add_global(Global { target: Some(target), ..Global::new(ty) })))
    }

    /// A lock that is not held.
    pub(super) fn free_lock(&mut self) -> (usize, LockKind) {
        let locks = self.program.globals.iter().enumerate().filter_map(|(index, global)| match global.ty {
            Type::Lock(kind) if !self.scope.held.contains(&index) => Some((index, kind)),
            _ => None,
        });
        if let Some(lock) = self.dice.among(locks).filter(|_| self.usually()) {
            return lock;
        }
        let kind = match self.dice.weighted(tuning::LOCKS) {
            LockKind::StdMutex if self.program.language == Language::C => LockKind::PthreadMutex,
            kind => kind,
        };
        (self.add_global(Global::new(Type::Lock(kind))), kind)
    }
}
