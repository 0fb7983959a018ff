//! Checks statements: scopes, jumps and the balance of locks.

use super::expr::{Class, Effects, Located};
use super::function::{Checker, Context, Lifetime, Local};
use super::require;
use crate::tree::{Expr, Jump, Locking, Loop, LoopForm, Place, Stmt, Variable};
use crate::tuning::limit;
use crate::types::{LockKind, Object, Scalar, Type};

impl<'a> Checker<'a> {
    /// Checks a place that is stored to, which must not be able to be a loop's counter.
    pub fn written(&mut self, place: &'a Place) -> Option<Located<'a>> {
        let located = self.place(place)?;
        require(match place.root {
            _ if located.object.behind_pointer => self.context.counting == 0,
            Variable::Global(global) => self.context.counting & 1 << global == 0,
            Variable::Local(number) => !self.local(number)?.is_fixed,
        })?;
        Some(located)
    }

    pub fn block(&mut self, body: &'a [Stmt], context: Context) -> Option<()> {
        let (outer, locals) = (std::mem::replace(&mut self.context, context), self.locals.len());
        body.iter().try_for_each(|stmt| self.stmt(stmt))?;
        self.context = outer;
        self.locals.truncate(locals);
        Some(())
    }

    pub fn stmt(&mut self, stmt: &'a Stmt) -> Option<()> {
        self.count_node()?;
        let context = self.context;
        match stmt {
            Stmt::Let(number, ty, value) => {
                self.value_for(ty, value)?;
                self.declare(Local::new(*number, ty, self.lifetime(value)))
            }
            Stmt::Assign(place, value) => {
                let target = self.written(place)?;
                let effects = self.expr_as(self.accessed(target.object)?, value)?;
                if let Type::Pointer(..) = target.object.ty {
                    self.keep(value)?;
                }
                require(!self.may_overlap_partly(target.object, value))?;
                target.effects.beside(effects)?.then(target.store()).map(drop)
            }
            Stmt::Update(place, op, value) => {
                let target = self.written(place)?;
                let class = self.accessed(target.object)?;
                let (result, effects) = match self.program.lane_type(target.object.ty) {
                    Some(lane) if lane.is_signed() && op.can_overflow() => return None,
                    Some(_) => self.expr(value)?,
                    None => self.operation(class, *op, value)?,
                };
                self.charge(self.program.leaf_count(target.object.ty));
                require(class == result && (op.can_overflow() || op.is_bitwise()))?;
                target.read()?.beside(effects).map(drop)
            }
            Stmt::Eval(value) => {
                let (class, effects) = self.expr(value)?;
                require(effects.ordered && (class.is_number() || matches!(value, Expr::Atomic(_) | Expr::Call(..))))
            }
            Stmt::If(condition, then, otherwise) => {
                self.condition(condition)?;
                self.block(then, context)?;
                self.block(otherwise, context)
            }
            Stmt::Switch(value, cases) => {
                self.expr_as(Class::Integer, value)?;
                require(!cases.is_empty())?;
                cases.iter().enumerate().try_for_each(|(index, case)| {
                    require(cases[..index].iter().all(|earlier| earlier.label != case.label))?;
                    self.block(&case.body, Context { can_break: true, ..context })
                })
            }
            Stmt::Loop(counted) => self.counted_loop(counted),
            Stmt::Spin { until, fuel, give_up } => {
                require(*fuel != crate::tree::ENDLESS || until.reads_a_flag())?;
                require(*fuel <= limit::FUEL && matches!(give_up, Jump::Leave | Jump::Return))?;
                self.context.trips *= fuel + 1;
                self.condition(until)?;
                self.context = context;
                self.jump(*give_up)
            }
            Stmt::Block(body) => self.block(body, Context { can_leave: true, ..context }),
            Stmt::Jump(jump) => self.jump(*jump),
            Stmt::Fence(_, api) => {
                self.charge(1);
                require(self.program.offers(*api)).and(self.synchronise())
            }
            // Format 1 did not count it as synchronisation.
            Stmt::SignalFence if self.program.format == 1 => Some(()),
            Stmt::SignalFence | Stmt::Barrier => self.synchronise(),
            Stmt::Allocate(allocation) => self.allocation(allocation),
            Stmt::Follow(number, ty, link, body) => self.follow(*number, ty, link, body),
            Stmt::Lend(loan) => self.loan(loan),
            Stmt::Copy(to, from) => require(self.bytes_at(to)? == self.bytes_at(from)?),
            Stmt::Fill(to, byte) => {
                self.bytes_at(to).and_then(|ty| require(*byte == 0 || self.program.takes_any_bytes(ty)))
            }
            Stmt::Locked(lock, locking, body) => {
                let (kind, lock) = self.lock(*lock)?;
                require(*locking != Locking::Shared || kind == LockKind::PthreadRwlock)?;
                require(*locking != Locking::Guard || kind == LockKind::StdMutex)?;
                self.need_locks(0, lock)?;
                self.section(body, context.held | lock, context.dropped & !lock)
            }
            Stmt::Unlocked(lock, body) => {
                let (_, lock) = self.lock(*lock)?;
                self.need_locks(lock, 0)?;
                self.section(body, context.held & !lock, context.dropped | lock)
            }
        }
    }

    /// C leaves it undefined to assign one member of a union from another.
    fn may_overlap_partly(&self, target: Object, value: &Expr) -> bool {
        match value {
            // Printing may leave a cast out.
            Expr::Cast(_, inner) => self.may_overlap_partly(target, inner),
            Expr::Read(place) if target.in_union => {
                let source = self.type_of(place.root).and_then(|root| self.program.object(root, place));
                source.is_some_and(|source| source.in_union && (source.punned || target.punned))
            }
            _ => false,
        }
    }

    fn jump(&self, jump: Jump) -> Option<()> {
        require(match jump {
            Jump::Break => self.context.can_break,
            Jump::Continue => self.context.can_continue,
            Jump::Leave => self.context.can_leave,
            Jump::Return => self.context.can_return,
        })
    }

    /// Checks a pointer given to `memcpy` or `memset`, and gives its element type.
    fn bytes_at(&mut self, pointer: &'a Expr) -> Option<&'a Type> {
        let (Class::Pointer(element, length), Effects { ordered: false, .. }) = self.expr(pointer)? else {
            return None;
        };
        self.charge(self.program.leaf_count(element).saturating_mul(length));
        (self.program.is_plain(element) && self.context.counting == 0).then_some(element)
    }

    fn lock(&mut self, global: usize) -> Option<(LockKind, u64)> {
        let Type::Lock(kind) = self.program.globals.get(global)?.ty else { return None };
        self.charge(2);
        self.synchronise()?;
        Some((kind, 1 << global))
    }

    /// No jump leaves a section, so its lock is balanced on every path.
    pub fn section(&mut self, body: &'a [Stmt], held: u64, dropped: u64) -> Option<()> {
        self.block(body, Context { held, dropped, trips: self.context.trips, ..Context::default() })
    }

    fn counted_loop(&mut self, counted: &'a Loop) -> Option<()> {
        let Loop { form, counter, ty, start, limit, step, bound, body } = counted;
        require(start < limit && *limit <= limit::LENGTH && (1..=limit::STEP).contains(step))?;
        require(*form != LoopForm::Down || bound.is_none() && *ty == Scalar::I32)?;
        let (outer, locals) = (self.context, self.locals.len());
        self.context.trips *= (limit - start).div_ceil(*step);
        require(self.context.trips <= limit::ACCESSES)?;
        if let Some(bound) = bound {
            require(!self.expr_as(Class::Integer, bound)?.ordered)?;
        }
        match *counter {
            Variable::Local(number) => {
                require(ty.is_integer())?;
                // Only the class of a counter matters here.
                self.locals.push(Local { is_fixed: true, ..Local::new(number, &Type::INT, Lifetime::Scope) });
            }
            Variable::Global(global) => {
                require(self.name(*counter)?.is_integer() && *form != LoopForm::Down)?;
                require(outer.counting & 1 << global == 0)?;
                self.context.counting |= 1 << global;
                self.charge(3);
            }
        }
        let is_statement = *form != LoopForm::Goto;
        let (can_break, can_continue) = (outer.can_break | is_statement, outer.can_continue | is_statement);
        self.block(body, Context { can_break, can_continue, ..self.context })?;
        require(*form != LoopForm::Simd || self.program.has_independent_rounds(counted))?;
        self.context = outer;
        self.locals.truncate(locals);
        Some(())
    }
}
