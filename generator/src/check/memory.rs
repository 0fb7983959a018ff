//! Checks new objects: their size, and that each is set in full before anything else is done with it.

use super::function::{Checker, Lifetime, Local};
use super::require;
use crate::tree::{Allocation, Allocator, AtomicOp, Expr, Language, Loop, Place, Program, Step, Stmt, Variable};
use crate::tuning::limit;
use crate::types::{RecordKind, Scalar, Type};

/// Stands for all of an object among the sets of its fields. No record has enough fields to add up to it.
const WHOLE: u32 = u32::MAX;

/// An object at the start of a block of statements.
struct Fresh<'a> {
    root: Variable,
    element: &'a Type,
    length: u32,
    /// How many leading elements have their values.
    set: u32,
}

impl Fresh<'_> {
    fn unset_fields(&self, program: &Program) -> u32 {
        match self.element {
            _ if self.set >= self.length => 0,
            Type::Record(record)
                if self.length == 1
                    && !matches!(program.records[*record].kind, RecordKind::Union | RecordKind::Vector) =>
            {
                let fields = program.records[*record].fields.iter().enumerate();
                fields.map(|(number, field)| u32::from(!field.is_unnamed()) << number).sum()
            }
            _ => WHOLE,
        }
    }

    /// The fields that a checked statement is sure to set.
    fn fields_set_by(&self, stmt: &Stmt, program: &Program) -> u32 {
        match stmt {
            Stmt::Assign(place, _) => self.fields_at(place),
            Stmt::Eval(Expr::Atomic(atomic)) if atomic.op == AtomicOp::Store => self.fields_at(&atomic.place),
            Stmt::Fill(Expr::Address(place, count), _) if place.root == self.root => {
                self.filled(place, *count, program)
            }
            Stmt::Loop(counted) if self.is_set_by_loop(counted) => WHOLE,
            _ => 0,
        }
    }

    fn fields_at(&self, place: &Place) -> u32 {
        match place.path[..] {
            _ if place.root != self.root || self.length > 1 => 0,
            [_] => WHOLE,
            [_, Step::Field(field)] => 1 << field,
            _ => 0,
        }
    }

    fn filled(&self, first: &Place, count: u32, program: &Program) -> u32 {
        match (&first.path[..], self.element) {
            ([Step::Index(Expr::Int(start))], _) => {
                let skipped = self.length - count;
                if *start == i64::from(skipped) && skipped <= self.set { WHOLE } else { 0 }
            }
            ([_, Step::Field(field), Step::Index(_)], Type::Record(record)) if self.length == 1 => {
                let member = &program.records[*record].fields[*field];
                u32::from(matches!(member, Type::Array(_, length) if *length == count)) << field
            }
            _ => 0,
        }
    }

    fn is_set_by_loop(&self, counted: &Loop) -> bool {
        let Loop { counter, start, limit, step: 1, bound: None, body, .. } = counted else { return false };
        let element = Place::from(self.root).then(Step::Index(Expr::read(*counter)));
        *start <= self.set
            && *limit == self.length
            && matches!(&body[..], [Stmt::Assign(place, _)] if *place == element)
    }
}

impl<'a> Checker<'a> {
    pub fn allocation(&mut self, allocation: &'a Allocation) -> Option<()> {
        let Allocation { local, ty, allocator, is_zeroed, is_freed, draft, body } = allocation;
        self.program.check_value_type(ty)?;
        let Type::Pointer(element, length) = ty else { return None };
        let is_cpp = self.program.language == Language::Cpp;
        require(match allocator {
            Allocator::Stack => *is_freed,
            // A `std::atomic` needs its constructor.
            Allocator::Malloc => !is_cpp || self.program.all_leaves(element, |leaf| !leaf.is_declared_atomic()),
            Allocator::New => is_cpp,
        })?;
        // C has no initialiser for an atomic struct that all compilers take.
        require(!matches!(&**element, Type::Atomic(value, _) if value.number().is_none()))?;
        let fresh = |length, set| Fresh { root: Variable::Local(*local), element, length, set };
        let owner = |lifetime| Local { is_fixed: true, ..Local::new(*local, ty, lifetime) };
        let mut set = if *is_zeroed { limit::LENGTH } else { 0 };
        if let Some(draft) = draft {
            require(*allocator == Allocator::Malloc && self.program.is_plain(element))?;
            require((1..=limit::LENGTH).contains(&draft.length))?;
            let owner = Local { length: Some(draft.length), ..owner(Lifetime::Scope) };
            let is_set = self.life(owner, *allocator, &fresh(draft.length, set), &draft.body)?;
            set = if is_set { draft.length } else { 0 };
        }
        let lifetime = if *is_freed { Lifetime::Scope } else { Lifetime::Endless };
        self.life(owner(lifetime), *allocator, &fresh(*length, set), body).map(drop)
    }

    /// Checks the statements that can name an object, and says whether they leave all of it set.
    ///
    /// No jump enters a block, so each statement of `body` runs only after those before it.
    fn life(&mut self, owner: Local<'a>, allocator: Allocator, fresh: &Fresh, body: &'a [Stmt]) -> Option<bool> {
        let leaves = self.program.leaf_count(fresh.element).saturating_mul(fresh.length);
        require(leaves <= limit::LEAVES)?;
        self.charge(leaves);
        if allocator != Allocator::Stack {
            self.charge_heap(leaves * Scalar::U128.bytes());
        }
        let (position, mut unset) = (self.locals.len(), fresh.unset_fields(self.program));
        self.declare(owner)?;
        for stmt in body {
            self.stmt(stmt)?;
            let uses = std::mem::take(&mut self.locals[position].uses);
            if unset != 0 && uses > 0 {
                // A second use could be a read, and a later local of the same number could be what is set.
                let is_shadowed = self.locals[position + 1..].iter().any(|l| Variable::Local(l.number) == fresh.root);
                require(uses == 1 && !is_shadowed)?;
                let fields = fresh.fields_set_by(stmt, self.program);
                require(fields != 0)?;
                unset &= !fields;
            }
        }
        self.locals.truncate(position);
        Some(unset == 0)
    }
}
