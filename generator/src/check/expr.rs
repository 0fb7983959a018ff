//! Checks expressions: their types, and that the order of evaluation cannot matter.

use super::function::Checker;
use super::require;
use crate::tree::{Atomic, AtomicOp, Binary, Expr, Language, Order, Place, Rmw, Step, Unary, Variable};
use crate::types::{Object, Scalar, Type};

/// As much of an expression's type as decides where it may be used.
#[derive(Clone, Copy, PartialEq)]
pub enum Class<'a> {
    Void,
    Integer,
    Float,
    Record(usize),
    Pointer(&'a Type, u32),
    Link(&'a Type, u32),
    Null,
}

impl<'a> Class<'a> {
    pub fn of(ty: &'a Type) -> Option<Self> {
        match ty {
            Type::Scalar(scalar) | Type::Bits(scalar, _) => Some(Self::of_scalar(*scalar)),
            Type::Record(record) => Some(Class::Record(*record)),
            Type::Pointer(to, length) => Some(Class::Pointer(to, *length)),
            Type::Link(to, length) => Some(Class::Link(to, *length)),
            _ => None,
        }
    }

    pub fn of_scalar(scalar: Scalar) -> Self {
        if scalar.is_float() { Class::Float } else { Class::Integer }
    }

    pub fn is_number(self) -> bool {
        matches!(self, Class::Integer | Class::Float)
    }

    /// A float never converts to an integer, because it may be out of range.
    pub fn accepts(self, value: Class) -> bool {
        match (self, value) {
            (Class::Float, Class::Integer) => true,
            (Class::Pointer(to, needed), Class::Pointer(from, length))
            | (Class::Link(to, needed), Class::Pointer(from, length) | Class::Link(from, length)) => {
                to == from && needed <= length
            }
            (Class::Link(..), Class::Null) => true,
            _ => self == value && !matches!(self, Class::Void | Class::Null),
        }
    }
}

/// What evaluating an expression does.
#[derive(Clone, Copy, Default)]
pub struct Effects {
    /// Has a volatile access, an atomic operation or a call. A full expression has at most one.
    pub ordered: bool,
    synchronises: bool,
    reads_shared: bool,
    reads_local: bool,
    writes_local: bool,
}

impl Effects {
    const SYNCHRONISES: Effects =
        Effects { ordered: true, synchronises: true, reads_shared: false, reads_local: false, writes_local: false };

    /// Joins effects that C sequences.
    pub fn then(self, next: Effects) -> Option<Effects> {
        require(!(self.ordered && next.ordered))?;
        Some(Effects {
            ordered: self.ordered | next.ordered,
            synchronises: self.synchronises | next.synchronises,
            reads_shared: self.reads_shared | next.reads_shared,
            reads_local: self.reads_local | next.reads_local,
            writes_local: self.writes_local | next.writes_local,
        })
    }

    /// Joins effects that C leaves unsequenced.
    pub fn beside(self, other: Effects) -> Option<Effects> {
        let disturbs = |a: Effects, b: Effects| a.synchronises && b.reads_shared || a.writes_local && b.reads_local;
        require(!disturbs(self, other) && !disturbs(other, self))?;
        self.then(other)
    }
}

/// A checked place.
pub struct Located<'a> {
    pub object: Object<'a>,
    pub shared: bool,
    /// Of computing the address.
    pub effects: Effects,
}

impl Located<'_> {
    /// The effects of reading it, address included.
    pub fn read(&self) -> Option<Effects> {
        let (reads_shared, reads_local) = (self.shared, !self.shared);
        self.effects.then(Effects { ordered: self.object.volatile, reads_shared, reads_local, ..Effects::default() })
    }

    /// The effects of the store alone, which follows everything else in its expression.
    pub fn store(&self) -> Effects {
        Effects { ordered: self.object.volatile, ..Effects::default() }
    }
}

impl<'a> Checker<'a> {
    pub fn place(&mut self, place: &'a Place) -> Option<Located<'a>> {
        let root = self.name(place.root)?;
        let mut object = self.program.object(root, place)?;
        if let Variable::Local(number) = place.root
            && let Some(length) = self.local(number)?.length
        {
            // The pointer itself would pass for one of its declared length.
            require(!place.path.is_empty())?;
            if place.path.len() == 1 {
                object.siblings = length;
            }
        }
        require(!object.punned || self.program.language == Language::C)?;
        let global = matches!(place.root, Variable::Global(_));
        let shared = global || object.behind_pointer;
        if place.volatile_cast {
            require(shared && object.addressable && !object.volatile)?;
            require(matches!(object.ty, Type::Scalar(_) | Type::Link(..)))?;
            object.volatile = true;
        }
        let mut effects = Effects::default();
        if object.behind_pointer {
            (effects.reads_shared, effects.reads_local) = (global, !global);
        }
        for step in &place.path {
            if let Step::Index(index) = step {
                effects = effects.beside(self.expr_as(Class::Integer, index)?)?;
            }
        }
        if shared {
            self.charge(if let Type::Record(_) = object.ty { self.program.leaf_count(object.ty) } else { 1 });
        }
        Some(Located { object, shared, effects })
    }

    /// The class of a plain access to the whole of `object`.
    pub fn accessed(&self, object: Object<'a>) -> Option<Class<'a>> {
        if let Type::Record(_) = object.ty {
            // C++ gives a volatile struct no copy operations.
            require(
                self.program.is_assignable(object.ty) && !(object.volatile && self.program.language == Language::Cpp),
            )?;
        }
        Class::of(object.ty)
    }

    pub fn expr_as(&mut self, wanted: Class, expr: &'a Expr) -> Option<Effects> {
        let (class, effects) = self.expr(expr)?;
        if let Class::Link(..) = wanted {
            self.keep(expr)?;
        }
        wanted.accepts(class).then_some(effects)
    }

    pub fn value_for(&mut self, ty: &'a Type, value: &'a Expr) -> Option<Effects> {
        self.expr_as(Class::of(ty)?, value)
    }

    pub fn condition(&mut self, expr: &'a Expr) -> Option<Effects> {
        self.expr_as(Class::Float, expr)
    }

    pub fn expr(&mut self, expr: &'a Expr) -> Option<(Class<'a>, Effects)> {
        self.count_node()?;
        Some(match expr {
            Expr::Int(_) => (Class::Integer, Effects::default()),
            Expr::Quarters(_) => (Class::Float, Effects::default()),
            Expr::Null => (Class::Null, Effects::default()),
            Expr::Read(place) => {
                let located = self.place(place)?;
                (self.accessed(located.object)?, located.read()?)
            }
            Expr::Address(place, length) => {
                let Located { object, shared, effects } = self.place(place)?;
                require(shared && object.addressable && !object.volatile && (1..=object.siblings).contains(length))?;
                require(object.ty.is_pointee())?;
                (Class::Pointer(object.ty, *length), effects)
            }
            Expr::Cast(to, inner) => (Class::of_scalar(*to), self.expr_as(Class::of_scalar(*to), inner)?),
            Expr::Unary(Unary::Not, inner) => (Class::Integer, self.condition(inner)?),
            Expr::Unary(Unary::Complement, inner) => (Class::Integer, self.expr_as(Class::Integer, inner)?),
            Expr::Unary(Unary::Negate, inner) => self.expr(inner).filter(|(class, _)| class.is_number())?,
            Expr::Binary(op, left, right) => {
                let (left, first) = self.expr(left)?;
                if let (Class::Pointer(element, _), Binary::Eq | Binary::Ne) = (left, op) {
                    return Some((Class::Integer, first.beside(self.expr_as(Class::Pointer(element, 1), right)?)?));
                }
                let (class, second) = self.operation(left, *op, right)?;
                (class, if op.is_logical() { first.then(second)? } else { first.beside(second)? })
            }
            Expr::Select(condition, then, otherwise) => {
                let effects = self.condition(condition)?;
                let ((a, first), (b, second)) = (self.expr(then)?, self.expr(otherwise)?);
                let class = if a.accepts(b) { a } else { b.accepts(a).then_some(b)? };
                require(!matches!(class, Class::Link(..)))?;
                (class, effects.then(first)?.then(second)?)
            }
            Expr::FloatBits(inner) => (Class::Integer, self.expr(inner).filter(|(class, _)| *class == Class::Float)?.1),
            Expr::Record(record, values) => {
                let fields = &self.program.records.get(*record)?.fields;
                require(self.program.is_plain(&Type::Record(*record)))?;
                require(values.len() <= self.program.literal_fields(*record))?;
                let effects = self.arguments(fields.iter(), values).filter(|effects| !effects.ordered)?;
                (Class::Record(*record), effects)
            }
            Expr::Atomic(atomic) => self.atomic(atomic)?,
            Expr::Call(index, arguments) => {
                let helper = self.program.helpers.get(*index)?;
                require(arguments.len() == helper.parameters.len())?;
                self.call(*index)?;
                let effects = self.arguments(helper.parameters.iter(), arguments)?.then(Effects::SYNCHRONISES)?;
                self.pointer_arguments(*index, arguments)?;
                (helper.result.as_ref().map_or(Some(Class::Void), |(ty, _)| Class::of(ty))?, effects)
            }
        })
    }

    fn arguments(&mut self, types: impl Iterator<Item = &'a Type>, values: &'a [Expr]) -> Option<Effects> {
        types.zip(values).try_fold(Effects::default(), |sum, (ty, value)| sum.beside(self.value_for(ty, value)?))
    }

    /// Checks `op` and its right operand, and gives the class of the result with the effects of that operand.
    pub fn operation(&mut self, left: Class, op: Binary, operand: &'a Expr) -> Option<(Class<'a>, Effects)> {
        let (right, effects) = self.expr(operand)?;
        require(left.is_number() && right.is_number())?;
        if op.is_comparison() || op.is_logical() || (left, right) == (Class::Integer, Class::Integer) {
            return Some((Class::Integer, effects));
        }
        let constant = matches!(operand, Expr::Quarters(_));
        match op {
            Binary::Add | Binary::Sub => self.float_sum(!constant && left == right),
            // Infinity times zero is the one way for a product to be a NaN.
            Binary::Mul if constant && *operand != Expr::Quarters(0) => self.has_float_product = true,
            _ => return None,
        }
        Some((Class::Float, effects))
    }

    /// Checks `op=` on an atomic of type `target`, and gives the effects of the operand.
    fn compound(&mut self, target: Scalar, op: Binary, operand: &'a Expr) -> Option<Effects> {
        require(target != Scalar::U128 && !op.is_comparison() && !op.is_logical())?;
        require(op != Binary::Shl || matches!(target, Scalar::U32 | Scalar::U64))?;
        // A `float` holds these exactly, and no result is out of range by a whole 1.
        if target.bits() <= 16 && op.can_overflow() && matches!(operand, Expr::Quarters(1..=3)) {
            return self.expr(operand).map(|(_, effects)| effects);
        }
        let (result, effects) = self.operation(Class::of_scalar(target), op, operand)?;
        (result == Class::of_scalar(target)).then_some(effects)
    }

    fn atomic(&mut self, atomic: &'a Atomic) -> Option<(Class<'a>, Effects)> {
        let Atomic { op, place, order, operands } = atomic;
        self.synchronise()?;
        let located = self.place(place)?;
        let Type::Atomic(value, api) = located.object.ty else { return None };
        if let (AtomicOp::Compound(op), [operand]) = (op, &operands[..]) {
            require(
                located.object.ty.is_declared_atomic()
                    && self.program.language == Language::C
                    && *order == Order::SeqCst,
            )?;
            let effects = located.effects.beside(self.compound(value.number()?.0, *op, operand)?)?;
            return Some((Class::Void, effects.then(Effects::SYNCHRONISES)?));
        }
        let mut effects = located.effects.beside(self.arguments(std::iter::repeat(&**value), operands)?)?;
        let class = Class::of(value)?;
        let (result, arity, allowed) = match op {
            AtomicOp::Load => (class, 0, order.for_load() == *order),
            AtomicOp::Store => (Class::Void, 1, order.for_store() == *order),
            AtomicOp::Exchange => (class, 1, true),
            AtomicOp::Compound(_) => return None,
            AtomicOp::Modify { op, .. } => (class, 1, value.is_integer() && (*op != Rmw::Nand || api.is_builtin())),
            AtomicOp::CompareSwap { .. } => (class, 2, value.is_word() && api.is_builtin() && *order == Order::SeqCst),
            AtomicOp::CompareExchange { expected, acquiring_failure, .. } => {
                require(!acquiring_failure || self.program.allows_stronger_failure(*api))?;
                let Located { object, shared, effects: address } = self.written(expected)?;
                effects = effects.beside(address)?;
                effects.writes_local |= !shared;
                require(!self.program.may_be_padded_as_atomic(value))?;
                (Class::Integer, 1, object.ty == &**value && object.addressable && !object.volatile)
            }
        };
        require(allowed && operands.len() == arity)?;
        Some((result, effects.then(Effects::SYNCHRONISES)?))
    }
}
