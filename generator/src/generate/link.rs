//! Builds the ways in which a pointer is published and picked up.

use super::Builder;
use super::object::Pointee;
use crate::tree::{AtomicOp, Expr, Global, Loan, Order, Place, Stmt, Variable};
use crate::tuning::{self, chance};
use crate::types::{Api, Type};

impl Builder<'_> {
    pub(super) fn link_type(&mut self, element: &Type, length: u32, is_atomic: bool) -> Type {
        let link = Type::Link(Box::new(element.clone()), length);
        if !is_atomic {
            return link;
        }
        let api = self.api();
        Type::Atomic(Box::new(link), if api == Api::Sync { Api::Builtin } else { api })
    }

    pub(super) fn new_link(&mut self, element: &Type, length: u32) -> usize {
        let is_atomic = !self.in_kernel_style() && self.dice.percent(chance::ATOMIC_LINK);
        let ty = self.link_type(element, length, is_atomic);
        self.add_global(Global::new(ty))
    }

    pub(super) fn is_atomic(&self, link: &Place) -> bool {
        matches!(self.object(link).ty, Type::Atomic(..))
    }

    /// Only an atomic link has use for the order.
    pub(super) fn read_link(&self, link: &Place, order: Order) -> Expr {
        if !self.is_atomic(link) {
            return Expr::Read(link.clone());
        }
        Expr::atomic(AtomicOp::Load, link.clone(), order.for_load(), Vec::new())
    }

    pub(super) fn write_link(&self, link: &Place, value: Expr, order: Order) -> Stmt {
        Stmt::set(link.clone(), self.object(link).ty, value, order)
    }

    /// Runs what `fill` makes on the elements behind a link, unless it is null.
    pub(super) fn follow(
        &mut self,
        link: Expr,
        like: &Pointee,
        fill: impl FnOnce(&mut Self, &Pointee, &mut Vec<Stmt>),
    ) -> Stmt {
        let found = self.pointee(like.element.clone(), like.length);
        let body = self.nested(|builder, body| {
            builder.scope.locals.push((found.local, found.pointer_type()));
            fill(builder, &found, body);
        });
        Stmt::Follow(found.local, found.pointer_type(), link, body)
    }

    /// Publishes the object for good, and works on it.
    pub(super) fn give(&mut self, object: &Pointee, out: &mut Vec<Stmt>) {
        let link = Place::from(Variable::Global(self.new_link(&object.element, object.length)));
        let order = self.strong_order();
        if self.is_atomic(&link) {
            self.give_atomically(object, &link, order, out);
        } else if self.in_kernel_style() {
            out.extend([
                self.compiler_barrier(),
                Stmt::Assign(Place { volatile_cast: true, ..link.clone() }, object.address()),
            ]);
        } else if self.dice.coin() {
            self.locked(|_, section| section.push(Stmt::Assign(link.clone(), object.address())), out);
        } else {
            out.push(Stmt::Assign(link.clone(), object.address()));
            self.release(out);
        }
        if self.varies() {
            self.wait(out);
        }
        if !self.varies() {
            return self.work_on(object, out);
        }
        // Read back, the pointer is one that the compiler knows nothing about.
        let read = self.read_link(&link, order);
        out.push(self.follow(read, object, Self::work_on));
    }

    fn give_atomically(&mut self, object: &Pointee, link: &Place, mut order: Order, out: &mut Vec<Stmt>) {
        if self.varies() {
            out.push(Stmt::Fence(order.for_store(), self.api()));
            order = Order::Relaxed;
        }
        if self.dice.percent(chance::PLAIN_SIGNAL) {
            return out.push(self.write_link(link, object.address(), order));
        }
        let op = if self.dice.coin() {
            AtomicOp::Exchange
        } else {
            let expected = self.bind(self.atomic_value(link).0, Expr::Null, out);
            self.compare_exchange(expected.into())
        };
        let gives_old = op == AtomicOp::Exchange;
        let operation = Expr::atomic(op, link.clone(), order, vec![object.address()]);
        let is_followed = gives_old && self.dice.coin();
        out.push(if is_followed { self.follow(operation, object, Self::touch_part) } else { Stmt::Eval(operation) });
    }

    /// Publishes the object, works on it, and withdraws it.
    pub(super) fn lend(&mut self, object: &Pointee, out: &mut Vec<Stmt>) {
        let slot = self.new_link(&object.element, object.length);
        self.slots.push(slot);
        let order = self.dice.weighted(tuning::STRONG_ORDERS).for_store();
        let loan = |body| Stmt::Lend(Loan { slot, pointer: object.address(), order, body });
        let is_atomic = self.is_atomic(&Variable::Global(slot).into());
        if !is_atomic && !self.in_kernel_style() && self.dice.coin() {
            // The lock is held for each of the two stores, and not in between.
            let under_lock = |builder: &mut Self, section: &mut Vec<Stmt>| {
                let Some(&lock) = builder.scope.held.last() else { return };
                let between = builder.section(lock, false, |builder, body| builder.work_on(object, body));
                section.push(loan(vec![Stmt::Unlocked(lock, between)]));
            };
            self.locked(under_lock, out);
        } else {
            out.push(loan(self.enclosed(|builder, body| {
                builder.forbid_jumps();
                if !is_atomic {
                    builder.release(body);
                }
                builder.work_on(object, body);
                if builder.dice.coin() {
                    builder.wait(body);
                }
            })));
        }
        if self.varies() {
            self.touch_part(object, out);
        }
    }
}
