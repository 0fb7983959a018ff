//! Builds branches, loops, jumps and calls.

use std::ops::Range;

use super::choices::{Feature, Shape};
use super::place::Want;
use super::{Builder, Counter, Flags, Scope};
use crate::tree::{Case, Expr, Global, Helper, Jump, Loop, LoopForm, Stmt, Variable};
use crate::tuning::{self, chance};
use crate::types::{Scalar, Type};

impl Builder<'_> {
    pub(super) fn branch(&mut self, out: &mut Vec<Stmt>) {
        let (condition, then) = (self.branch_condition(), self.nested(Self::fill));
        let otherwise = if self.budget > 0 && self.dice.coin() { self.nested(Self::fill) } else { Vec::new() };
        out.push(Stmt::If(condition, then, otherwise));
    }

    pub(super) fn switch(&mut self, out: &mut Vec<Stmt>) {
        let (value, count) = (self.variable_integer(), self.dice.within(tuning::CASES));
        let shared_target = self.number_place();
        let mut next = 0;
        let cases = (1..=count).map(|position| {
            let label = next + u8::from(self.varies());
            next = label + 1;
            self.spend(1);
            let body = self.nested(|builder, block| match builder.dice.coin() {
                true => builder.store(shared_target.clone(), block),
                false => builder.shape(Shape::Assign, block),
            });
            Case { label: (position < count || self.dice.coin()).then_some(label), body, falls_through: self.varies() }
        });
        out.push(Stmt::Switch(value, cases.collect()));
    }

    fn allows(&self, jump: Jump) -> bool {
        match jump {
            Jump::Break | Jump::Continue => self.scope.flags.in_loop,
            Jump::Leave => self.scope.flags.in_block,
            Jump::Return => !self.scope.flags.in_section,
        }
    }

    /// A conditional jump, and something for it to skip.
    pub(super) fn exit(&mut self, out: &mut Vec<Stmt>) {
        let allowed: Vec<_> = tuning::JUMPS.iter().copied().filter(|(_, jump)| self.allows(*jump)).collect();
        if !allowed.is_empty() {
            let jump = self.dice.weighted(&allowed);
            self.jump_if(jump, out);
        }
        self.stmt(out);
    }

    fn jump_if(&mut self, jump: Jump, out: &mut Vec<Stmt>) {
        let condition = self.branch_condition();
        let mut then =
            if self.varies() { self.nested(|builder, block| builder.shape(Shape::Assign, block)) } else { Vec::new() };
        then.push(Stmt::Jump(jump));
        out.push(Stmt::when(condition, then));
    }

    pub(super) fn goto(&mut self, out: &mut Vec<Stmt>) {
        out.push(Stmt::Block(self.nested(|builder, block| {
            builder.scope.flags.in_block = true;
            if builder.dice.coin() {
                builder.stmt(block);
            }
            builder.jump_if(Jump::Leave, block);
            builder.fill(block);
        })));
    }

    pub(super) fn enter_loop(&mut self, counted: &Loop) {
        self.scope.counters.push(Counter { variable: counted.counter, start: counted.start, limit: counted.limit });
        self.scope.flags.in_loop |= counted.form != LoopForm::Goto;
        // The counter shadows any local with its number.
        self.scope.locals.retain(|(local, _)| Variable::Local(*local) != counted.counter);
    }

    fn loop_limit(&mut self) -> u32 {
        let trips: u32 = self.scope.counters.iter().map(|counter| counter.limit - counter.start).product();
        let length = self.style.length;
        let limit = match self.usually() {
            _ if self.has(Feature::Stencils) => length.saturating_sub(self.dice.within(tuning::STENCIL_REACH)),
            // An outer loop only repeats the inner one, so it is the shorter.
            _ if self.has(Feature::ShortNests) && self.scope.counters.is_empty() => {
                length.min(self.dice.within(tuning::SHORT_LENGTH))
            }
            true => length,
            // These leave room for an offset, for a stride, and for an inner loop.
            false => {
                let short = self.dice.within(tuning::SHORT_LENGTH);
                self.dice.one_of([length - 1, length / 2, short])
            }
        };
        limit.min(tuning::TRIPS / trips).max(2)
    }

    pub fn counted_loop(&mut self, fill: impl FnOnce(&mut Self, &mut Vec<Stmt>), out: &mut Vec<Stmt>) {
        let (form, limit) = (self.dice.weighted(tuning::LOOP_FORMS), self.loop_limit());
        let is_down = form == LoopForm::Down;
        let ty = if is_down { Scalar::I32 } else { self.dice.weighted(tuning::COUNTERS) };
        let counter = match !is_down && self.rarely() {
            true => Variable::Global(self.add_global(Global::new(Type::Scalar(ty)))),
            false => Variable::Local(self.fresh_local()),
        };
        let is_variable = self.dice.percent(chance::VARIABLE_BOUND) || (self.has(Feature::Stencils) && self.usually());
        let has_bound = form == LoopForm::UpCapped || !is_down && is_variable;
        let bound = has_bound.then(|| self.without_volatile(Self::variable_integer));
        // Below a power of two, the bound is reduced by a mask and not by a division.
        let limit = if has_bound && limit > 2 && limit.is_power_of_two() && self.usually() { limit - 1 } else { limit };
        let (start, step) = (u32::from(self.varies() && self.dice.coin()), self.dice.weighted(tuning::STEPS));
        let mut counted = Loop { form, counter, ty, start, limit, step, bound, body: Vec::new() };
        counted.body = self.nested(|builder, block| {
            builder.enter_loop(&counted);
            fill(builder, block);
        });
        if form == LoopForm::Up && self.program.has_independent_rounds(&counted) && self.dice.coin() {
            counted.form = LoopForm::Simd;
        }
        out.push(Stmt::Loop(counted));
    }

    /// The plainest loop over a range. `fill` gets its counter.
    pub(super) fn repeated(
        &mut self,
        range: Range<u32>,
        fill: impl FnOnce(&mut Self, Variable, &mut Vec<Stmt>),
    ) -> Stmt {
        let (counter, Range { start, end: limit }) = (Variable::Local(self.fresh_local()), range);
        let (form, ty) = (LoopForm::Up, Scalar::I32);
        let mut counted = Loop { form, counter, ty, start, limit, step: 1, bound: None, body: Vec::new() };
        counted.body = self.nested(|builder, block| {
            builder.enter_loop(&counted);
            fill(builder, counter, block);
        });
        Stmt::Loop(counted)
    }

    /// Adds a helper, whose body and result `build` makes. It starts with the locks of the call site held.
    pub(super) fn define_helper(
        &mut self,
        parameters: Vec<Type>,
        build: impl FnOnce(&mut Self, &mut Vec<Stmt>) -> Option<(Type, Expr)>,
    ) -> usize {
        let flags = Flags { nesting: self.scope.flags.nesting + 1, ..Flags::default() };
        let inner = Scope { held: self.scope.held.clone(), flags, ..Scope::default() };
        let outer = std::mem::replace(&mut self.scope, inner);
        self.enter_function(&parameters);
        let mut body = Vec::new();
        let result = build(self, &mut body);
        self.scope = outer;
        let (inlining, restricted) = (self.dice.weighted(tuning::INLININGS), Vec::new());
        self.program.helpers.push(Helper { inlining, is_exported: false, parameters, restricted, body, result });
        self.program.helpers.len() - 1
    }

    /// A call of a new helper, which `build` makes, and which may get handles.
    pub(super) fn synchronising_call(
        &mut self,
        build: impl FnOnce(&mut Self, &mut Vec<Stmt>) -> Option<(Type, Expr)>,
    ) -> Expr {
        let count = if self.has(Feature::Handles) { self.dice.within(tuning::HANDLES) } else { 0 };
        let (arguments, parameters) = (0..count).map(|_| self.handle()).unzip();
        Expr::Call(self.define_helper(parameters, build), arguments)
    }

    fn new_call(&mut self) -> (usize, Vec<Expr>) {
        let (arguments, parameters) = (0..self.dice.within(tuning::PARAMETERS))
            .map(|_| match self.dice.coin() {
                _ if self.uses(Feature::Handles) => self.handle(),
                true => {
                    let indexed = self.has(Feature::Arrays) && self.usually();
                    self.pointer(&Want::Pointee, indexed)
                }
                false => (self.integer(), Type::Scalar(self.integer_type())),
            })
            .unzip();
        // The body runs once for each iteration around the call, so it gets no loops or calls of its own there.
        let is_in_loop = !self.scope.counters.is_empty();
        let helper = self.define_helper(parameters, |builder, body| {
            if builder.has(Feature::Handles) && builder.dice.coin() {
                let shape = builder.dice.one_of([Shape::Atomic, Shape::Publish, Shape::Receive, Shape::Protocol]);
                builder.shape(shape, body)
            } else if is_in_loop {
                builder.shape(Shape::GuardedStore, body)
            } else {
                builder.fill(body)
            }
            builder.dice.coin().then(|| (Type::Scalar(builder.integer_type()), builder.integer()))
        });
        (helper, arguments)
    }

    fn repeated_call(&mut self) -> Option<(usize, Vec<Expr>)> {
        let helper = self.dice.among(0..self.program.helpers.len()).filter(|_| self.dice.coin())?;
        let parameters = self.program.helpers[helper].parameters.clone();
        let arguments = parameters
            .iter()
            .map(|ty| if let Type::Pointer(..) = ty { self.pointer_of(ty) } else { Some(self.value(ty)) });
        Some((helper, arguments.collect::<Option<_>>()?))
    }

    pub(super) fn call(&mut self, out: &mut Vec<Stmt>) {
        let call = self.repeated_call().unwrap_or_else(|| self.new_call());
        self.make_call(call, out);
    }

    pub(super) fn make_call(&mut self, (helper, arguments): (usize, Vec<Expr>), out: &mut Vec<Stmt>) {
        let result = self.program.helpers[helper].result.as_ref().map(|(ty, _)| ty.clone());
        let usage = self.dice.weighted(tuning::USES);
        self.use_result(Expr::Call(helper, arguments), result, usage, out);
    }

    /// Puts existing statements under a new condition, loop or lock.
    pub fn wrap(&mut self, body: Vec<Stmt>, out: &mut Vec<Stmt>) {
        let fill = |_: &mut Self, block: &mut Vec<Stmt>| block.extend(body);
        match self.dice.one_of([Shape::If, Shape::Loop, Shape::Locked, Shape::Receive]) {
            Shape::Loop => self.counted_loop(fill, out),
            Shape::Locked => self.locked(fill, out),
            Shape::Receive => self.receive(fill, out),
            _ => out.push(Stmt::when(self.branch_condition(), self.nested(fill))),
        }
    }
}
