//! Builds single atomic operations and fences.

use super::Builder;
use super::choices::{Access, Feature, Operand, Use};
use super::place::Want;
use crate::tree::{AtomicOp, Binary, Expr, Language, Order, Place, Rmw, Stmt};
use crate::tuning::{self, chance};
use crate::types::{Api, Scalar, Type};

impl Builder<'_> {
    /// The type of the values in an atomic place, and its API.
    pub(super) fn atomic_value(&self, place: &Place) -> (Type, Api) {
        match self.object(place).ty {
            Type::Atomic(value, api) => ((**value).clone(), *api),
            other => (other.clone(), Api::Standard),
        }
    }

    fn atomic_operand(&mut self, access: Access, place: &Place, out: &mut Vec<Stmt>) -> Expr {
        let ty = &self.atomic_value(place).0;
        let Some((scalar, width)) = ty.number() else { return self.value(ty) };
        let operands = if access == Access::Store { tuning::STORED_VALUES } else { tuning::OPERANDS };
        let constant = match self.dice.weighted(operands) {
            Operand::Zero => 0,
            Operand::Ones => -1,
            Operand::One => 1,
            Operand::Updated if scalar != Scalar::Bool => {
                let order = self.dice.weighted(tuning::ORDERS);
                let old = Expr::read(self.snapshot(place, order, out));
                let (op, operand) = self.change(ty);
                return old.binary(op, operand);
            }
            _ if ty.is_float() => return self.value(ty),
            Operand::Bit => (1 << self.dice.below(width.min(64))) ^ -i64::from(self.varies()),
            Operand::Packed if width > 8 => return self.packed(scalar),
            Operand::Value if self.dice.coin() => return Expr::Read(self.place(&Want::Exactly(ty.clone()))),
            Operand::Value | Operand::Packed | Operand::Updated => return self.integer(),
        };
        self.maybe_hidden(Expr::Int(constant), ty, out)
    }

    /// An operation of this kind on `place`, and the type of its result. What it needs first goes to `out`.
    pub(super) fn operation(
        &mut self,
        access: Access,
        place: Place,
        order: Order,
        out: &mut Vec<Stmt>,
    ) -> (Expr, Option<Type>) {
        self.volatile_left = false;
        let (ty, api) = self.atomic_value(&place);
        if access == Access::Load {
            return (Expr::atomic(AtomicOp::Load, place, order.for_load(), Vec::new()), Some(ty));
        }
        let mut operands = vec![self.atomic_operand(access, &place, out)];
        let (op, order, result) = match access {
            Access::Store => (AtomicOp::Store, order.for_store(), None),
            Access::Modify if ty.is_integer() => {
                let op = Some(self.dice.weighted(tuning::RMWS)).filter(|op| *op != Rmw::Nand || api.is_builtin());
                (AtomicOp::Modify { op: op.unwrap_or(Rmw::And), gives_new: self.dice.coin() }, order, Some(ty))
            }
            Access::CompareExchange if api == Api::Sync && ty.is_integer() => {
                operands.insert(0, self.integer());
                (AtomicOp::CompareSwap { gives_old: self.dice.coin() }, Order::SeqCst, Some(ty))
            }
            Access::CompareExchange if !self.program.may_be_padded_as_atomic(&ty) => {
                let expected = if self.varies() {
                    self.place(&Want::Exactly(ty))
                } else {
                    let guess =
                        if ty.number().is_some() && self.dice.coin() { self.constant() } else { self.value(&ty) };
                    self.bind(ty, guess, out).into()
                };
                let only_failure_acquires = order.for_load() == Order::Acquire && self.dice.coin();
                if only_failure_acquires && self.program.allows_stronger_failure(api) {
                    let (weak, relaxed_failure) = (self.dice.coin(), false);
                    let op = AtomicOp::CompareExchange { expected, weak, relaxed_failure, acquiring_failure: true };
                    (op, self.dice.one_of([Order::Relaxed, Order::Release]), Some(Type::INT))
                } else {
                    (self.compare_exchange(expected), order, Some(Type::INT))
                }
            }
            _ => (AtomicOp::Exchange, order, Some(ty)),
        };
        (Expr::atomic(op, place, order, operands), result)
    }

    pub(super) fn compare_exchange(&mut self, expected: Place) -> AtomicOp {
        let (weak, relaxed_failure) = (self.dice.coin(), self.dice.coin());
        AtomicOp::CompareExchange { expected, weak, relaxed_failure, acquiring_failure: false }
    }

    pub(super) fn atomic(&mut self, out: &mut Vec<Stmt>) {
        let (place, access) = (self.place(&Want::Atomic), self.dice.weighted(tuning::ACCESSES));
        // These APIs have spellings of their own only for the strongest order.
        let is_legacy = matches!(self.atomic_value(&place).1, Api::Operator | Api::Sync) && self.usually();
        let order = if is_legacy { Order::SeqCst } else { self.dice.weighted(tuning::ORDERS) };
        let (operation, result) = self.operation(access, place, order, out);
        let guards = access == Access::Load && order.for_load() != Order::Relaxed && self.dice.percent(chance::GUARDED);
        let usage = if guards { Use::Test } else { self.dice.weighted(tuning::USES) };
        self.use_result(operation, result, usage, out);
    }

    /// Front ends lower these themselves, each to an instruction or a loop, and must convert as for any other number.
    pub(super) fn compound_assignment(&mut self, out: &mut Vec<Stmt>) {
        if self.program.language != Language::C {
            return self.atomic(out);
        }
        let scalar = match self.dice.below(8) {
            0 => Scalar::Bool,
            1 | 2 => self.float_type(),
            _ => self.dice.weighted(tuning::INTEGERS),
        };
        let place = self.place(&Want::Exactly(Type::Atomic(Box::new(Type::Scalar(scalar)), Api::Operator)));
        let (op, operand) = if scalar.is_float() {
            self.float_operation()
        } else if scalar.bits() <= 16 && self.varies() {
            (self.dice.one_of([Binary::Add, Binary::Sub, Binary::Mul]), Expr::Quarters(self.dice.within(1..=3) as i16))
        } else {
            let operand = if self.dice.coin() {
                self.integer()
            } else {
                self.integer().cast(self.dice.weighted(tuning::INTEGERS))
            };
            (self.dice.one_of(tuning::COMPOUND_OPERATORS), operand)
        };
        out.push(Stmt::Eval(Expr::atomic(AtomicOp::Compound(op), place, Order::SeqCst, vec![operand])));
    }

    /// A test of an integer that an environment can make go either way.
    pub(super) fn tested(&mut self, value: Expr) -> Expr {
        let (operand, is_flag) = match &value {
            Expr::Atomic(atomic) => (atomic.operands.first(), matches!(atomic.op, AtomicOp::CompareExchange { .. })),
            _ => (None, false),
        };
        let acquires_on_failure = matches!(&value, Expr::Atomic(it) if matches!(it.op, AtomicOp::CompareExchange { acquiring_failure: true, .. }));
        match operand.cloned() {
            _ if acquires_on_failure => value.negated(),
            // Testing against the operand is what x86 has flags and bit instructions for.
            Some(Expr::Int(operand)) if operand != 0 && !is_flag && self.dice.coin() => {
                let mask = if operand < -1 { !operand } else { operand };
                value.binary(self.dice.one_of([Binary::And, Binary::Eq]), Expr::Int(mask))
            }
            _ if !is_flag && self.varies() => {
                value.binary(self.dice.one_of([Binary::Eq, Binary::Ne, Binary::Gt]), Expr::Int(1))
            }
            _ if self.varies() => value.negated(),
            _ => value,
        }
    }

    pub(super) fn use_result(&mut self, value: Expr, result: Option<Type>, usage: Use, out: &mut Vec<Stmt>) {
        let Some(ty) = result else { return out.push(Stmt::Eval(value)) };
        let is_integer = ty.number().is_some() && !ty.is_float();
        match usage {
            Use::Discard => out.push(Stmt::Eval(value)),
            Use::Test if is_integer => {
                let condition = self.tested(value);
                out.push(Stmt::when(condition, self.nested(Self::fill)));
            }
            Use::Keep if is_integer => {
                self.bind(ty, value, out);
            }
            _ => {
                let target = self.place(&if is_integer { Want::Integer } else { Want::Exactly(ty.clone()) });
                // An index could read what the operation orders, so the result waits in a local.
                let value = if target.path.is_empty() { value } else { Expr::read(self.bind(ty, value, out)) };
                out.push(Stmt::Assign(target, value));
            }
        }
    }

    pub(super) fn fence(&mut self, out: &mut Vec<Stmt>) {
        let order = Some(self.dice.weighted(tuning::ORDERS)).filter(|order| *order != Order::Relaxed);
        out.push(if self.uses(Feature::CompilerBarriers) {
            self.compiler_barrier()
        } else if self.rarely() {
            Stmt::SignalFence
        } else {
            Stmt::Fence(order.unwrap_or(Order::SeqCst), self.api())
        });
    }
}
