//! Builds the ways in which real code synchronises. Places, orders, spellings and payloads are all drawn.

use super::choices::{Access, Feature, Shape};
use super::place::Want;
use super::{Builder, Flags};
use crate::tree::{AtomicOp, Binary, Expr, Jump, Locking, Order, Place, Rmw, Step, Stmt, Variable};
use crate::tuning::{self, chance};
use crate::types::{LockKind, Type};

fn load(place: &Place, order: Order) -> Expr {
    Expr::atomic(AtomicOp::Load, place.clone(), order.for_load(), Vec::new())
}

fn store(place: &Place, value: Expr, order: Order) -> Stmt {
    Stmt::Eval(Expr::atomic(AtomicOp::Store, place.clone(), order.for_store(), vec![value]))
}

fn plus(variable: Variable, amount: i64) -> Expr {
    Expr::read(variable).binary(Binary::Add, Expr::Int(amount))
}

impl Builder<'_> {
    fn flag(&mut self) -> Place {
        self.place(&Want::AtomicInteger)
    }

    pub(super) fn strong_order(&mut self) -> Order {
        self.dice.weighted(tuning::STRONG_ORDERS)
    }

    /// Loads an atomic into a new local.
    pub(super) fn snapshot(&mut self, place: &Place, order: Order, out: &mut Vec<Stmt>) -> Variable {
        self.bind(self.atomic_value(place).0, load(place, order), out)
    }

    pub(super) fn compiler_barrier(&mut self) -> Stmt {
        if self.usually() { Stmt::Barrier } else { Stmt::SignalFence }
    }

    /// Whether to synchronise here as kernels do.
    pub(super) fn in_kernel_style(&mut self) -> bool {
        self.has(Feature::CompilerBarriers) && self.usually()
    }

    /// An integer that is volatile by its declaration, or by a cast as in `READ_ONCE`.
    fn volatile_flag(&mut self) -> Place {
        self.volatile_left = false;
        let ty = Type::Scalar(self.style.integer);
        if self.dice.coin() {
            return self.place(&Want::Exactly(Type::Volatile(Box::new(ty))));
        }
        Place { volatile_cast: true, ..self.place(&Want::Exactly(ty)) }
    }

    pub(super) fn release(&mut self, out: &mut Vec<Stmt>) {
        if self.in_kernel_style() {
            return out.extend([self.compiler_barrier(), Stmt::Assign(self.volatile_flag(), self.constant())]);
        }
        let (flag, mut order) = (self.flag(), self.strong_order());
        if self.varies() {
            out.push(Stmt::Fence(order.for_store(), self.api()));
            order = Order::Relaxed;
        }
        // Computing a value reads memory, which would hide from a compiler that nothing else is going on.
        if self.dice.percent(chance::PLAIN_SIGNAL) {
            return out.push(store(&flag, self.constant(), order));
        }
        let access = self.dice.one_of([Access::Store, Access::Exchange, Access::Modify]);
        let (operation, _) = self.operation(access, flag, order.for_store(), out);
        out.push(Stmt::Eval(operation));
    }

    /// A condition that acquires, or that does with the fence after it.
    pub(super) fn acquire(&mut self, out: &mut Vec<Stmt>) -> (Expr, Option<Stmt>) {
        if self.in_kernel_style() {
            let flag = Expr::Read(self.volatile_flag());
            return (self.tested(flag), Some(self.compiler_barrier()));
        }
        let (flag, order) = (self.flag(), self.strong_order().for_load());
        let fence = self.varies().then(|| Stmt::Fence(order, self.api()));
        let access = if self.usually() {
            Access::Load
        } else {
            self.dice.one_of([Access::Exchange, Access::Modify, Access::CompareExchange])
        };
        let (operation, _) = self.operation(access, flag, if fence.is_some() { Order::Relaxed } else { order }, out);
        (self.tested(operation), fence)
    }

    /// Runs what `fill` makes once `condition` holds: after a branch, or after a spin.
    fn guard(&mut self, condition: Expr, fill: impl FnOnce(&mut Self, &mut Vec<Stmt>), out: &mut Vec<Stmt>) {
        let (mut body, fuel) = (self.nested(fill), self.dice.within(tuning::FUEL));
        if self.dice.coin() {
            out.push(Stmt::when(condition, body));
        } else if self.scope.flags.in_section || self.varies() {
            body.insert(0, Stmt::Spin { until: condition, fuel, give_up: Jump::Leave });
            out.push(Stmt::Block(body));
        } else {
            out.push(Stmt::Spin { until: condition, fuel, give_up: Jump::Return });
            out.append(&mut body);
        }
    }

    /// Spins on an acquire. If that is in vain, it goes on all the same or returns.
    pub(super) fn wait(&mut self, out: &mut Vec<Stmt>) {
        let (until, fence) = self.acquire(out);
        let give_up = if self.scope.flags.in_section || self.dice.coin() { Jump::Leave } else { Jump::Return };
        let spin = Stmt::Spin { until, fuel: self.dice.within(tuning::FUEL), give_up };
        out.push(if give_up == Jump::Leave { Stmt::Block(vec![spin]) } else { spin });
        out.extend(fence);
    }

    pub(super) fn publish(&mut self, out: &mut Vec<Stmt>) {
        self.fill(out);
        self.release(out);
    }

    pub(super) fn receive(&mut self, fill: impl FnOnce(&mut Self, &mut Vec<Stmt>), out: &mut Vec<Stmt>) {
        let (condition, fence) = self.acquire(out);
        let fenced = |builder: &mut Self, block: &mut Vec<Stmt>| {
            block.extend(fence);
            fill(builder, block);
        };
        self.guard(condition, fenced, out);
    }

    pub(super) fn forbid_jumps(&mut self) {
        self.scope.flags = Flags { nesting: self.scope.flags.nesting, in_section: true, ..Flags::default() };
    }

    pub(super) fn enter_section(&mut self, lock: usize, is_held: bool) {
        self.forbid_jumps();
        self.scope.held.retain(|other| *other != lock);
        self.scope.held.extend(is_held.then_some(lock));
    }

    pub(super) fn section(
        &mut self,
        lock: usize,
        is_held: bool,
        fill: impl FnOnce(&mut Self, &mut Vec<Stmt>),
    ) -> Vec<Stmt> {
        let held = self.scope.held.clone();
        let body = self.nested(|builder, block| {
            builder.enter_section(lock, is_held);
            fill(builder, block);
        });
        self.scope.held = held;
        body
    }

    pub(super) fn locked(&mut self, fill: impl FnOnce(&mut Self, &mut Vec<Stmt>), out: &mut Vec<Stmt>) {
        let (lock, kind) = self.free_lock();
        let locking = match self.dice.weighted(tuning::LOCKINGS) {
            Locking::Shared if kind != LockKind::PthreadRwlock => Locking::Exclusive,
            Locking::Guard if kind != LockKind::StdMutex => Locking::Exclusive,
            locking => locking,
        };
        self.spend(1);
        out.push(Stmt::Locked(lock, locking, self.section(lock, true, fill)));
    }

    pub(super) fn protocol(&mut self, out: &mut Vec<Stmt>) {
        self.spend(3);
        let (word, order) = (self.flag(), self.strong_order());
        let protocols = [
            Self::spin_lock,
            Self::seqlock_write,
            Self::seqlock_read,
            Self::ring,
            Self::once,
            Self::retry,
            Self::announce,
        ];
        self.dice.one_of(protocols)(self, &word, order, out);
    }

    fn spin_lock(&mut self, word: &Place, order: Order, out: &mut Vec<Stmt>) {
        let op = if self.usually() { AtomicOp::Exchange } else { AtomicOp::Modify { op: Rmw::Or, gives_new: false } };
        let taken = Expr::atomic(op, word.clone(), order.for_load(), vec![Expr::Int(1)]).negated();
        let critical = |builder: &mut Self, block: &mut Vec<Stmt>| {
            builder.fill(block);
            block.push(store(word, Expr::Int(0), order));
        };
        self.guard(taken, critical, out);
    }

    fn seqlock_write(&mut self, sequence: &Place, order: Order, out: &mut Vec<Stmt>) {
        let start = self.snapshot(sequence, Order::Relaxed, out);
        out.extend([store(sequence, plus(start, 1), Order::Relaxed), Stmt::Fence(order.for_store(), self.api())]);
        let data = self.flag();
        out.push(store(&data, self.integer(), Order::Relaxed));
        out.push(store(sequence, plus(start, 2), order));
    }

    fn seqlock_read(&mut self, sequence: &Place, order: Order, out: &mut Vec<Stmt>) {
        let start = self.snapshot(sequence, order, out);
        let data = self.flag();
        let value = self.snapshot(&data, Order::Relaxed, out);
        out.push(Stmt::Fence(order.for_load(), self.api()));
        let is_even = Expr::read(start).binary(Binary::And, Expr::Int(1)).negated();
        let is_unchanged = load(sequence, Order::Relaxed).binary(Binary::Eq, Expr::read(start));
        let keep = Stmt::Assign(self.place(&Want::Integer), Expr::read(value));
        out.push(Stmt::when(is_even.binary(Binary::AndThen, is_unchanged), vec![keep]));
    }

    /// One end of a ring buffer with one producer and one consumer.
    fn ring(&mut self, own: &Place, order: Order, out: &mut Vec<Stmt>) {
        let position = self.snapshot(own, Order::Relaxed, out);
        let other = self.place_in_new_global(&Want::AtomicInteger, false);
        let mut slot = self.new_place(&Want::Integer, true);
        if let Some(step) = slot.path.iter_mut().find(|step| matches!(step, Step::Index(_))) {
            *step = Step::Index(Expr::read(position));
        }
        let transfer = |builder: &mut Self, block: &mut Vec<Stmt>| {
            builder.touch(&slot, block);
            block.push(store(own, plus(position, 1), order));
        };
        self.guard(load(&other, order).binary(Binary::Ne, Expr::read(position)), transfer, out);
    }

    /// Double-checked initialisation.
    fn once(&mut self, done: &Place, order: Order, out: &mut Vec<Stmt>) {
        let data = self.number_place();
        let initialise = |builder: &mut Self, block: &mut Vec<Stmt>| {
            let mut first_time = builder.nested(|builder, body| builder.assign(data.clone(), body));
            first_time.push(store(done, Expr::Int(1), order));
            block.push(Stmt::when(load(done, Order::Relaxed).negated(), first_time));
        };
        let slow_path = self.nested(|builder, block| builder.locked(initialise, block));
        out.push(Stmt::when(load(done, order).negated(), slow_path));
        self.load(data, out);
    }

    /// A compare-exchange loop.
    fn retry(&mut self, word: &Place, _: Order, out: &mut Vec<Stmt>) {
        let old = self.snapshot(word, Order::Relaxed, out);
        let new = Expr::read(old).binary(self.dice.weighted(tuning::OPERATORS), self.integer());
        let swapped = Expr::atomic(
            self.compare_exchange(old.into()),
            word.clone(),
            self.dice.weighted(tuning::ORDERS),
            vec![new],
        );
        let mut success = self.nested(|builder, block| builder.shape(Shape::Assign, block));
        success.push(Stmt::Jump(Jump::Break));
        let attempts = 1 + self.dice.within(tuning::FUEL);
        out.push(self.repeated(0..attempts, |_, _, body| body.push(Stmt::when(swapped, success))));
    }

    /// Dekker's entry: a store, then a load of another atomic, which only a full barrier keeps in order.
    fn announce(&mut self, own: &Place, _: Order, out: &mut Vec<Stmt>) {
        let order = self.dice.one_of([Order::SeqCst, Order::Relaxed]);
        out.push(store(own, Expr::Int(1), order));
        if order == Order::Relaxed {
            if self.usually() { out.push(Stmt::Fence(Order::SeqCst, self.api())) } else { self.atomic(out) }
        }
        let other = self.new_place(&Want::AtomicInteger, false);
        out.push(Stmt::when(load(&other, order).negated(), self.nested(Self::fill)));
    }
}
