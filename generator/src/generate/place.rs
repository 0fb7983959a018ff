//! Chooses what to access.

use super::Builder;
use super::choices::{Feature, Index};
use crate::tree::{Binary, Expr, Language, Place, Step, Variable};
use crate::tuning::{self, chance};
use crate::types::{Object, RecordKind, Type};

/// The kind of object that a place should designate.
#[derive(PartialEq)]
pub enum Want {
    /// Plain, and maybe a bit-field or a `_Bool`.
    Integer,
    Float,
    /// A volatile number.
    Volatile,
    Atomic,
    AtomicInteger,
    /// One that `=` can copy.
    Record,
    /// Anything plain that a pointer may point at.
    Pointee,
    /// An atomic integer, or a struct with one, that a pointer may point at.
    Handle,
    /// Of this type, where a pointer may point at it.
    Exactly(Type),
}

impl Want {
    fn needs_address(&self) -> bool {
        matches!(self, Want::Pointee | Want::Handle | Want::Exactly(_))
    }
}

impl Builder<'_> {
    pub(super) fn type_of(&self, variable: Variable) -> &Type {
        match variable {
            Variable::Global(global) => &self.program.globals[global].ty,
            // Counters are the only locals that the scope does not list.
            Variable::Local(local) => {
                self.scope.locals.iter().rfind(|(n, _)| *n == local).map_or(&Type::INT, |(_, ty)| ty)
            }
        }
    }

    /// What a place designates. One that a shadowing local has spoilt counts as an `int`, and fails the check.
    pub(super) fn object(&self, place: &Place) -> Object<'_> {
        self.program.object(self.type_of(place.root), place).unwrap_or(Object::whole(&Type::INT))
    }

    fn satisfies(&self, ty: &Type, want: &Want) -> bool {
        match (want, ty.unqualified()) {
            (Want::Integer, _) => ty.number().is_some_and(|(scalar, _)| !scalar.is_float()),
            (Want::Float, _) => ty.number().is_some_and(|(scalar, _)| scalar.is_float()),
            (Want::Volatile, inner) => inner != ty && inner.number().is_some(),
            (Want::Atomic, atomic @ Type::Atomic(..)) => atomic.link().is_none(),
            (Want::AtomicInteger, Type::Atomic(value, _)) => value.is_integer(),
            (Want::Record, record @ Type::Record(_)) => {
                self.program.is_assignable(record) && (record == ty || self.program.language == Language::C)
            }
            (Want::Pointee, Type::Scalar(_) | Type::Record(_)) => self.program.is_plain(ty),
            (Want::Handle, inner @ (Type::Atomic(..) | Type::Record(_))) => {
                inner == ty && self.contains(ty, &Want::AtomicInteger, false)
            }
            (Want::Exactly(wanted), _) => wanted == ty,
            _ => false,
        }
    }

    /// The fields that a place may go on to.
    fn open_fields(&self, record: usize, want: &Want) -> &[Type] {
        let record = &self.program.records[record];
        match record.kind {
            kind if kind != RecordKind::Struct && want.needs_address() => &[],
            RecordKind::Union if self.program.language == Language::Cpp => &record.fields[..1],
            _ => &record.fields,
        }
    }

    /// Whether `ty` has a wanted part, and if `indexed`, has it in an array.
    pub(super) fn contains(&self, ty: &Type, want: &Want, indexed: bool) -> bool {
        !indexed && self.satisfies(ty, want)
            || match ty {
                Type::Array(element, length) | Type::Pointer(element, length) => {
                    self.contains(element, want, indexed && *length == 1)
                }
                Type::Record(record) => {
                    self.open_fields(*record, want).iter().any(|field| self.contains(field, want, indexed))
                }
                Type::Volatile(record) if *want == Want::Volatile => self.contains(record, &Want::Integer, indexed),
                _ => false,
            }
    }

    pub(super) fn place(&mut self, want: &Want) -> Place {
        let indexed = !self.scope.counters.is_empty()
            && !matches!(want, Want::Atomic | Want::AtomicInteger)
            && self.dice.percent(chance::ELEMENT_IN_LOOP);
        if self.dice.percent(chance::SAME_PLACE) {
            let fits = |place: &&Place| {
                let object = self.object(place);
                self.satisfies(object.ty, want) && !want.needs_address() && !(indexed && place.path.is_empty())
            };
            let known: Vec<&Place> = self.scope.places.iter().filter(fits).collect();
            if let Some(place) = self.dice.pick(&known) {
                return (*place).clone();
            }
        }
        let place = self.new_place(want, indexed);
        let object = self.object(&place);
        if !object.volatile || matches!(object.ty, Type::Atomic(..)) {
            self.scope.places.push(place.clone());
        }
        place
    }

    pub(super) fn new_place(&mut self, want: &Want, indexed: bool) -> Place {
        if matches!(want, Want::Integer | Want::Float) && self.has(Feature::Pointers) && self.rarely() {
            self.declare_pointer(&Want::Pointee, indexed);
        }
        // One access to a global is enough for a compiler to give up on what a helper may touch.
        if matches!(want, Want::Atomic | Want::AtomicInteger) {
            let handles = self.scope.locals.iter().filter(|(_, ty)| self.contains(ty, want, indexed));
            let handles: Vec<Variable> = handles.map(|(local, _)| Variable::Local(*local)).collect();
            if let Some(&handle) = self.dice.pick(&handles).filter(|_| !self.rarely()) {
                return self.part_of(handle.into(), want, indexed);
            }
        }
        if let Some(pointer) = self.pointer_in_scope(want, indexed) {
            return self.part_of(pointer.into(), want, indexed);
        }
        let is_counter = |variable| self.scope.counters.iter().any(|counter| counter.variable == variable);
        let globals =
            self.program.globals.iter().enumerate().map(|(index, global)| (Variable::Global(index), &global.ty));
        let locals = self.scope.locals.iter().filter(|(_, ty)| match ty {
            Type::Record(_) => !want.needs_address(),
            _ => matches!(ty, Type::Pointer(..)),
        });
        let roots = globals.chain(locals.map(|(local, ty)| (Variable::Local(*local), ty)));
        let roots = roots.filter(|(root, ty)| self.contains(ty, want, indexed) && !is_counter(*root));
        let roots: Vec<Variable> = roots.map(|(root, _)| root).collect();
        let is_new = self.program.globals.len() < tuning::CROWDED && self.dice.percent(chance::NEW_GLOBAL);
        match self.dice.pick(&roots) {
            Some(&root) if !is_new => self.part_of(root.into(), want, indexed),
            _ => self.place_in_new_global(want, indexed),
        }
    }

    /// Mostly a pointer with a wanted part behind it, where the program is about such memory and has one.
    pub(super) fn pointer_in_scope(&mut self, want: &Want, indexed: bool) -> Option<Variable> {
        if !self.has(Feature::PointedMemory) || !self.dice.percent(chance::POINTED) {
            return None;
        }
        let fits = |ty: &Type| matches!(ty, Type::Pointer(..)) && self.contains(ty, want, indexed);
        let pointers = self.scope.locals.iter().filter(|(_, ty)| fits(ty));
        let pointers: Vec<Variable> = pointers.map(|(local, _)| Variable::Local(*local)).collect();
        self.dice.pick(&pointers).copied()
    }

    pub(super) fn place_in_new_global(&mut self, want: &Want, indexed: bool) -> Place {
        let root = self.declare(want, indexed);
        self.part_of(root.into(), want, indexed)
    }

    /// Goes on from `place` to a wanted part of it.
    pub(super) fn part_of(&mut self, mut place: Place, mut want: &Want, mut indexed: bool) -> Place {
        let mut ty = if place.path.is_empty() { self.type_of(place.root) } else { self.object(&place).ty }.clone();
        while indexed || !self.satisfies(&ty, want) {
            ty = match ty {
                Type::Array(element, length) | Type::Pointer(element, length) => {
                    indexed &= length == 1;
                    place.path.push(Step::Index(self.index(length)));
                    *element
                }
                Type::Record(record) => {
                    let fields = self.open_fields(record, want).iter().enumerate();
                    let open: Vec<usize> =
                        fields.filter(|(_, ty)| self.contains(ty, want, indexed)).map(|(n, _)| n).collect();
                    let Some(&field) = self.dice.pick(&open) else { break };
                    place.path.push(Step::Field(field));
                    self.program.records[record].fields[field].clone()
                }
                Type::Volatile(record) => {
                    want = &Want::Integer;
                    *record
                }
                _ => break,
            };
        }
        place
    }

    /// An index that needs no mask, unless it is computed.
    fn index(&mut self, length: u32) -> Expr {
        let constant = Expr::Int(self.dice.below(length).into());
        let kind = match self.scope.counters.is_empty() {
            true if self.varies() => Index::Computed,
            true => Index::Constant,
            false if self.has(Feature::Stencils) && self.usually() => Index::Offset,
            false => self.dice.weighted(tuning::INDICES),
        };
        if length > 1 && matches!(kind, Index::Computed) {
            return self.without_volatile(Self::variable_integer);
        }
        let mut fitting = self.scope.counters.iter().filter(|counter| counter.limit <= length);
        let counter = if self.dice.percent(chance::USUAL) { fitting.next_back() } else { fitting.next() };
        let Some(&counter) = counter else { return constant };
        let (i, spare) = (Expr::read(counter.variable), length - counter.limit);
        match kind {
            Index::Constant | Index::Computed => constant,
            Index::Offset if self.has(Feature::Stencils) => {
                match self.dice.within(0..=spare.min(*tuning::STENCIL_REACH.end())) {
                    0 => i,
                    offset => i.binary(Binary::Add, Expr::Int(offset.into())),
                }
            }
            Index::Offset if counter.start > 0 => i.binary(Binary::Sub, Expr::Int(1)),
            Index::Offset if spare > 0 => {
                let offset = if self.usually() { 1 } else { self.dice.within(1..=spare) };
                i.binary(Binary::Add, Expr::Int(offset.into()))
            }
            Index::Reversed => Expr::Int((counter.limit - 1).into()).binary(Binary::Sub, i),
            // An array with room for a stride mostly gets one.
            _ if spare >= counter.limit && (matches!(kind, Index::Strided) || self.dice.coin()) => {
                let even = Expr::Int(2).binary(Binary::Mul, i);
                if self.dice.coin() { even } else { even.binary(Binary::Add, Expr::Int(1)) }
            }
            _ => i,
        }
    }

    /// The same place, or another member or element beside it.
    pub(super) fn neighbour(&mut self, place: &Place) -> Place {
        let mut parent = place.clone();
        let want = if self.object(place).ty.is_float() { Want::Float } else { Want::Integer };
        match parent.path.pop() {
            Some(Step::Index(index)) if !self.has(Feature::Stencils) && self.dice.coin() => {
                let next = match index {
                    Expr::Int(index) => Expr::Int(index ^ 1),
                    Expr::Binary(Binary::Add, base, _) => *base,
                    index => index.binary(Binary::Add, Expr::Int(1)),
                };
                parent.path.push(Step::Index(next));
                parent
            }
            Some(_) if !self.object(place).volatile && !place.volatile_cast => self.part_of(parent, &want, false),
            _ => place.clone(),
        }
    }

    /// A volatile number, by its declaration or by a cast.
    pub(super) fn volatile_place(&mut self) -> Place {
        self.volatile_left = false;
        if !self.has(Feature::VolatileCasts) && self.usually() {
            return self.place(&Want::Volatile);
        }
        let is_castable = |place: &&Place| {
            let object = self.object(place);
            object.addressable && matches!(object.ty, Type::Scalar(_)) && !matches!(place.root, Variable::Local(_))
        };
        let known: Vec<Place> = self.scope.places.iter().filter(is_castable).cloned().collect();
        let place = match self.dice.pick(&known) {
            Some(place) if self.usually() => place.clone(),
            _ => {
                let ty = Type::Scalar(self.number_type());
                self.place(&Want::Exactly(ty))
            }
        };
        Place { volatile_cast: true, ..place }
    }

    /// The first of some elements, and their number, which is one unless `indexed`.
    pub(super) fn elements(&mut self, want: &Want, indexed: bool) -> (Place, u32) {
        let place = self.without_volatile(|builder| builder.new_place(want, indexed));
        self.stretch(place, indexed)
    }

    /// The same, of the type of `place` and in another variable.
    pub(super) fn elements_apart(&mut self, place: &Place, indexed: bool) -> (Place, u32) {
        let want = Want::Exactly(self.object(place).ty.clone());
        let found = self.elements(&want, indexed);
        if found.0.root != place.root {
            return found;
        }
        let fresh = self.without_volatile(|builder| builder.place_in_new_global(&want, indexed));
        self.stretch(fresh, indexed)
    }

    fn stretch(&mut self, mut place: Place, indexed: bool) -> (Place, u32) {
        let (siblings, mut length) = (self.object(&place).siblings, 1);
        if indexed && let Some(Step::Index(first)) = place.path.last_mut() {
            let skipped = if self.usually() { 0 } else { self.dice.below(siblings) };
            (*first, length) = (Expr::Int(skipped.into()), siblings - skipped);
        }
        (place, length)
    }

    /// An address and its type. If `indexed` it has many elements behind it.
    pub(super) fn pointer(&mut self, want: &Want, indexed: bool) -> (Expr, Type) {
        let (place, length) = self.elements(want, indexed);
        let element = self.object(&place).ty.clone();
        (Expr::Address(place, length), Type::Pointer(Box::new(element), length))
    }

    /// A pointer to something atomic. Mostly it is one of two: a compiler copies a constant into the callee, and takes
    /// one from memory to point at anything.
    pub(super) fn handle(&mut self) -> (Expr, Type) {
        if self.varies()
            && let Some(pointer) = self.declare_pointer(&Want::Handle, false)
        {
            return (Expr::read(pointer), self.type_of(pointer).clone());
        }
        let (first, _) = self.elements(&Want::Handle, false);
        let element = self.object(&first).ty.clone();
        let mut address = Expr::Address(first.clone(), 1);
        if !self.rarely() {
            let (other, _) = self.elements_apart(&first, false);
            address = self.without_volatile(Self::condition).select(address, Expr::Address(other, 1));
        }
        (address, Type::Pointer(Box::new(element), 1))
    }
}
