//! Checks functions and statements: scopes, jumps, the balance of locks, and the cost of a run.

use super::expr::{Class, Effects, Located};
use super::require;
use crate::tree::{Expr, Jump, Locking, Loop, LoopForm, Place, Program, Stmt, Variable};
use crate::tuning::limit;
use crate::types::{LockKind, Object, Scalar, Type};

/// What one call of a function does at worst. Locks are sets of global numbers.
#[derive(Clone, Copy, Default)]
struct Summary {
    accesses: u32,
    /// Sums of two floats that are not constants: each can double the greatest magnitude in the program.
    doublings: u32,
    needs_held: u64,
    needs_free: u64,
}

/// What the enclosing statements allow and have done.
#[derive(Clone, Copy, Default)]
struct Context {
    can_break: bool,
    can_continue: bool,
    can_leave: bool,
    can_return: bool,
    /// How often the current statement can run in one call.
    trips: u32,
    held: u64,
    dropped: u64,
    /// The globals that count enclosing loops.
    counting: u64,
}

struct Local<'a> {
    number: u32,
    ty: &'a Type,
    is_counter: bool,
}

pub struct Checker<'a> {
    pub program: &'a Program,
    pub has_float_product: bool,
    has_float_sum: bool,
    nodes: u32,
    helpers: Vec<Summary>,
    summary: Summary,
    context: Context,
    locals: Vec<Local<'a>>,
}

impl<'a> Checker<'a> {
    pub fn check_code(program: &'a Program) -> Option<()> {
        let mut checker = Checker {
            program,
            has_float_product: false,
            has_float_sum: false,
            nodes: 0,
            helpers: Vec::new(),
            summary: Summary::default(),
            context: Context::default(),
            locals: Vec::new(),
        };
        for global in &program.globals {
            if let Some(target) = &global.target {
                checker.expr_as(Class::of(&global.ty)?, target)?;
            }
        }
        for helper in &program.helpers {
            let summary = checker.function(&helper.parameters, &helper.body, helper.result.as_ref())?;
            checker.helpers.push(summary);
        }
        let entry = checker.function(&[], &program.body, None)?;
        // A product that meets a sum, even through memory, may be fused in one build alone.
        require(!(checker.has_float_product && checker.has_float_sum))?;
        require(entry.needs_held == 0 && entry.accesses <= limit::ACCESSES && entry.doublings <= limit::DOUBLINGS)
    }

    fn function(
        &mut self,
        parameters: &'a [Type],
        body: &'a [Stmt],
        result: Option<&'a (Scalar, Expr)>,
    ) -> Option<Summary> {
        self.summary = Summary::default();
        self.context = Context { can_return: true, trips: 1, ..Context::default() };
        self.locals.clear();
        for (number, ty) in (0..).zip(parameters) {
            self.declare(number, ty)?;
        }
        body.iter().try_for_each(|stmt| self.stmt(stmt))?;
        if let Some((scalar, value)) = result {
            self.expr_as(Class::of_scalar(*scalar), value)?;
        }
        Some(self.summary)
    }

    fn declare(&mut self, number: u32, ty: &'a Type) -> Option<()> {
        self.program.check_value_type(ty)?;
        self.locals.push(Local { number, ty, is_counter: false });
        self.count_node()
    }

    fn local(&self, number: u32) -> Option<&Local<'a>> {
        self.locals.iter().rfind(|local| local.number == number)
    }

    pub fn type_of(&self, variable: Variable) -> Option<&'a Type> {
        match variable {
            Variable::Global(global) => self.program.globals.get(global).map(|global| &global.ty),
            Variable::Local(number) => self.local(number).map(|local| local.ty),
        }
    }

    /// Also bounds the depth of every recursion over a valid tree.
    pub fn count_node(&mut self) -> Option<()> {
        self.nodes += 1;
        require(self.nodes <= limit::NODES)
    }

    pub fn charge(&mut self, accesses: u32) {
        self.summary.accesses = self.summary.accesses.saturating_add(accesses.saturating_mul(self.context.trips));
    }

    pub fn float_sum(&mut self, can_double: bool) {
        self.has_float_sum = true;
        self.summary.doublings = self.summary.doublings.saturating_add(u32::from(can_double) * self.context.trips);
    }

    /// Across synchronisation another thread may rewrite a global counter, and the loop might never end.
    pub fn synchronise(&self) -> Option<()> {
        require(self.context.counting == 0)
    }

    pub fn call(&mut self, helper: usize) -> Option<()> {
        let callee = *self.helpers.get(helper)?;
        self.charge(callee.accesses.saturating_add(1));
        self.summary.doublings =
            self.summary.doublings.saturating_add(callee.doublings.saturating_mul(self.context.trips));
        self.need_locks(callee.needs_held, callee.needs_free)
    }

    /// What this function has not settled itself about a lock is left to its callers.
    fn need_locks(&mut self, held: u64, free: u64) -> Option<()> {
        self.synchronise()?;
        require(held & self.context.dropped == 0 && free & self.context.held == 0)?;
        self.summary.needs_held |= held & !self.context.held;
        self.summary.needs_free |= free & !self.context.dropped;
        Some(())
    }

    /// Checks a place that is stored to, which must not be able to be a loop's counter.
    pub fn written(&mut self, place: &'a Place) -> Option<Located<'a>> {
        let located = self.place(place)?;
        require(match place.root {
            _ if located.object.behind_pointer => self.context.counting == 0,
            Variable::Global(global) => self.context.counting & 1 << global == 0,
            Variable::Local(number) => !self.local(number)?.is_counter,
        })?;
        Some(located)
    }

    fn block(&mut self, body: &'a [Stmt], context: Context) -> Option<()> {
        let (outer, locals) = (std::mem::replace(&mut self.context, context), self.locals.len());
        body.iter().try_for_each(|stmt| self.stmt(stmt))?;
        self.context = outer;
        self.locals.truncate(locals);
        Some(())
    }

    fn stmt(&mut self, stmt: &'a Stmt) -> Option<()> {
        self.count_node()?;
        let context = self.context;
        match stmt {
            Stmt::Let(number, ty, value) => {
                self.expr_as(Class::of(ty)?, value)?;
                self.declare(*number, ty)
            }
            Stmt::Assign(place, value) => {
                let target = self.written(place)?;
                let effects = self.expr_as(self.accessed(target.object)?, value)?;
                require(!self.may_overlap_partly(target.object, value))?;
                target.effects.beside(effects)?.then(target.store()).map(drop)
            }
            Stmt::Update(place, op, value) => {
                let target = self.written(place)?;
                let class = self.accessed(target.object)?;
                let (result, effects) = self.operation(class, *op, value)?;
                self.charge(1);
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
                require((1..=limit::FUEL).contains(fuel) && matches!(give_up, Jump::Leave | Jump::Return))?;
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
            Stmt::SignalFence => Some(()),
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
        Some((kind, 1 << global))
    }

    /// No jump leaves a section, so its lock is balanced on every path.
    fn section(&mut self, body: &'a [Stmt], held: u64, dropped: u64) -> Option<()> {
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
                self.locals.push(Local { number, ty: &Type::Scalar(Scalar::I32), is_counter: true });
            }
            Variable::Global(global) => {
                require(self.type_of(*counter)?.is_integer() && *form != LoopForm::Down)?;
                require(outer.counting & 1 << global == 0)?;
                self.context.counting |= 1 << global;
                self.charge(3);
            }
        }
        let is_statement = *form != LoopForm::Goto;
        let (can_break, can_continue) = (outer.can_break | is_statement, outer.can_continue | is_statement);
        self.block(body, Context { can_break, can_continue, ..self.context })?;
        self.context = outer;
        self.locals.truncate(locals);
        Some(())
    }
}
