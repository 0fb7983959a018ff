//! Checks where pointers go: none outlives its object, and `restrict` is kept.
//!
//! Only a pointer to an object that never ends is stored, apart from a loan. So whatever is read from memory is
//! alive, also after another call of the program has run in between.

use super::expr::Class;
use super::function::{Checker, Lifetime, Local};
use super::require;
use crate::tree::{Expr, Loan, Stmt, Storage, Variable};
use crate::types::Type;

impl<'a> Checker<'a> {
    /// Of the object that a checked expression points at. Anything else is `Endless`.
    pub fn lifetime(&self, value: &Expr) -> Lifetime {
        match value {
            Expr::Select(_, then, otherwise) => self.lifetime(then).max(self.lifetime(otherwise)),
            Expr::Read(place) if !place.path.is_empty() => Lifetime::Endless,
            Expr::Read(place) | Expr::Address(place, _) => match place.root {
                Variable::Global(global) if self.program.globals[global].storage == Storage::Thread => Lifetime::Scope,
                Variable::Global(_) => Lifetime::Endless,
                Variable::Local(number) => match self.local(number) {
                    Some(Local { ty: Type::Pointer(..), lifetime, .. }) => *lifetime,
                    _ => Lifetime::Endless,
                },
            },
            _ => Lifetime::Endless,
        }
    }

    /// Checks that a pointer may be stored.
    pub fn keep(&mut self, pointer: &Expr) -> Option<()> {
        let lifetime = self.lifetime(pointer);
        self.summary.keeps_arguments |= lifetime == Lifetime::Argument;
        require(lifetime != Lifetime::Scope)
    }

    /// The variable that stands for the object behind a pointer. Different variables stand for different objects.
    fn base(&self, pointer: &Expr) -> Option<Variable> {
        let Expr::Address(place, _) = pointer else { return None };
        require(match place.root {
            Variable::Global(_) => !matches!(self.type_of(place.root)?, Type::Pointer(..)),
            Variable::Local(number) => self.local(number)?.is_fixed,
        })?;
        Some(place.root)
    }

    /// Checks what a helper does with the pointers among its checked arguments.
    pub fn pointer_arguments(&mut self, helper: usize, arguments: &[Expr]) -> Option<()> {
        let (callee, helper) = (self.helpers[helper], &self.program.helpers[helper]);
        let pointers =
            (0..arguments.len()).filter(|position| matches!(helper.parameters[*position], Type::Pointer(..)));
        if callee.keeps_arguments {
            pointers.clone().try_for_each(|position| self.keep(&arguments[position]))?;
        }
        for &restricted in &helper.restricted {
            let base = self.base(&arguments[restricted])?;
            let is_named = matches!(base, Variable::Global(global) if callee.globals & 1 << global != 0);
            require(!is_named && !callee.follows_pointers)?;
            for other in pointers.clone().filter(|other| *other != restricted) {
                require(self.base(&arguments[other])? != base)?;
            }
        }
        Some(())
    }

    pub fn follow(&mut self, number: u32, ty: &'a Type, link: &'a Expr, body: &'a [Stmt]) -> Option<()> {
        let Type::Pointer(element, length) = ty else { return None };
        require(*link != Expr::Null)?;
        self.expr_as(Class::Link(element, *length), link)?;
        self.summary.follows_pointers = true;
        self.declare(Local::new(number, ty, Lifetime::Endless))?;
        self.block(body, self.context)?;
        self.locals.pop().map(drop)
    }

    /// No jump leaves a loan, so the pointer is withdrawn on every path.
    pub fn loan(&mut self, loan: &'a Loan) -> Option<()> {
        let Loan { slot, pointer, order, body } = loan;
        let (element, length) = self.program.globals.get(*slot)?.ty.link()?;
        require(!self.expr_as(Class::Pointer(element, length), pointer)?.ordered && order.for_store() == *order)?;
        self.slots |= 1 << slot;
        self.charge(2);
        self.synchronise()?;
        self.section(body, self.context.held, self.context.dropped)
    }
}
