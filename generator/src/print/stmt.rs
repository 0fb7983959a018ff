//! Prints statements.

use super::code::{Code, Origin, Precedence, operator};
use super::{Binding, Printer};
use crate::tree::{Allocator, Binary, Case, Expr, Jump, Locking, Loop, LoopForm, Place, Stmt, Variable};
use crate::types::{LockKind, Scalar, Type};

const COUNTER_NAMES: [&str; 5] = ["i", "j", "k", "m", "n"];

fn is_for_loop(counted: &Loop) -> bool {
    !matches!(counted.form, LoopForm::DoWhile | LoopForm::Goto)
}

/// Whether it prints as exactly one C statement, which then needs no braces.
fn is_single(stmt: &Stmt) -> bool {
    match stmt {
        Stmt::Let(..) | Stmt::Block(_) | Stmt::Unlocked(..) => false,
        Stmt::Allocate(_) | Stmt::Follow(..) | Stmt::Lend(_) => false,
        Stmt::Locked(_, locking, _) => matches!(locking, Locking::Try | Locking::Guard),
        Stmt::Loop(counted) => is_for_loop(counted),
        _ => true,
    }
}

/// Whether it may put a declaration in the enclosing C block, which a jump in C++ must not pass.
fn declares(body: &[Stmt]) -> bool {
    !body.iter().all(is_single)
}

impl Printer<'_> {
    pub(super) fn local_name(&mut self) -> String {
        self.function.locals += 1;
        format!("v{}", self.function.locals - 1)
    }

    fn label_name(&mut self) -> String {
        self.function.labels += 1;
        format!("L{}", self.function.labels - 1)
    }

    fn counter_name(&mut self) -> String {
        COUNTER_NAMES.get(self.function.loop_depth).map_or_else(|| self.local_name(), |name| name.to_string())
    }

    /// Brings a local into scope and gives its declaration.
    pub(super) fn declare(&mut self, number: u32, ty: &Type) -> String {
        let name = self.local_name();
        let binding = Binding::new(Variable::Local(number), name.clone(), ty.clone());
        self.function.bindings.push(binding);
        self.declaration(ty, name)
    }

    /// Leaves their locals in scope.
    pub(super) fn statements(&mut self, body: &[Stmt]) {
        for (index, stmt) in body.iter().enumerate() {
            match stmt {
                Stmt::Allocate(last) if last.allocator == Allocator::Stack && index + 1 == body.len() => {
                    self.on_stack(last)
                }
                _ => self.stmt(stmt),
            }
        }
    }

    pub(super) fn flat(&mut self, body: &[Stmt]) {
        let scope = self.function.bindings.len();
        self.statements(body);
        self.function.bindings.truncate(scope);
    }

    pub(super) fn indented(&mut self, body: &[Stmt]) {
        self.function.indent += 1;
        self.flat(body);
        self.function.indent -= 1;
    }

    fn indented_line(&mut self, text: &str) {
        self.line(&["    ", text, ";"]);
    }

    fn braced(&mut self, head: &str, body: &[Stmt]) {
        self.line(&[head, if head.is_empty() { "{" } else { " {" }]);
        self.indented(body);
        self.line(&["}"]);
    }

    fn controlled(&mut self, head: &str, body: &[Stmt]) {
        match body {
            [] => self.line(&[head, " {}"]),
            // Braces keep an inner `else` from seeming to belong to an outer `if`.
            [only] if is_single(only) && !matches!(only, Stmt::If(_, _, otherwise) if !otherwise.is_empty()) => {
                self.line(&[head]);
                self.indented(body);
            }
            _ => self.braced(head, body),
        }
    }

    pub(super) fn stmt(&mut self, stmt: &Stmt) {
        let text = match stmt {
            Stmt::Let(number, ty, value) => {
                let value = match value {
                    Expr::Record(record, values) => self.braces(*record, values),
                    _ => self.value_for(ty, value).text,
                };
                [&self.declare(*number, ty), " = ", &value].concat()
            }
            Stmt::Assign(place, value) => {
                let (target, ty) = self.place(place);
                [&target.text, " = ", &self.value_for(&ty, value).text].concat()
            }
            Stmt::Update(place, op, value) => self.update(place, *op, value),
            Stmt::Eval(Expr::Atomic(atomic)) => self.atomic(atomic, true).text,
            Stmt::Eval(value @ Expr::Call(..)) => self.expr(value).text,
            Stmt::Eval(value) => ["(void)", &self.expr(value).at(Precedence::Prefix)].concat(),
            Stmt::Jump(jump) => self.jump(*jump),
            Stmt::Fence(order, api) => self.fence(*order, *api),
            Stmt::SignalFence => "__atomic_signal_fence(__ATOMIC_SEQ_CST)".into(),
            Stmt::Barrier => "__asm__ __volatile__(\"\" ::: \"memory\")".into(),
            Stmt::Allocate(allocation) => return self.allocation(allocation),
            Stmt::Follow(local, ty, link, body) => return self.follow(*local, ty, link, body),
            Stmt::Lend(loan) => return self.loan(loan),
            Stmt::Copy(to, from) => self.copy(to, from),
            Stmt::Fill(to, byte) => {
                let (element, length) = self.pointee(to);
                format!("__builtin_memset({}, {byte}, {})", self.expr(to).text, self.size_of(&element, length))
            }
            Stmt::If(condition, then, otherwise) => return self.branch("", condition, then, otherwise),
            Stmt::Switch(value, cases) => return self.switch(value, cases),
            Stmt::Loop(counted) => return self.counted_loop(counted),
            Stmt::Spin { until, fuel: crate::tree::ENDLESS, .. } => {
                let waiting = self.expr(&until.clone().negated()).text;
                return self.line(&["while (", &waiting, ") {}"]);
            }
            Stmt::Spin { until, fuel, give_up } => {
                let (waiting, i) = (self.expr(&until.clone().negated()).text, self.counter_name());
                self.line(&["for (int ", &i, " = 0; ", &waiting, "; ", &i, "++)"]);
                format!("    if ({i} == {fuel}) {}", self.jump(*give_up))
            }
            Stmt::Block(body) => return self.block(body),
            Stmt::Locked(lock, locking, body) => return self.locked(*lock, *locking, body),
            Stmt::Unlocked(lock, body) => {
                self.line(&[&self.lock_call(*lock, None), ";"]);
                self.flat(body);
                self.lock_call(*lock, Some(Locking::Exclusive))
            }
        };
        self.line(&[&text, ";"]);
    }

    fn update(&mut self, place: &Place, op: Binary, value: &Expr) -> String {
        let (target, ty) = self.place(place);
        let mut value = self.expr(value).settled();
        if target.origin == Origin::WideField && !op.is_bitwise() {
            value = value.cast(Scalar::U64);
        } else if op.can_overflow() && ty.number().is_some() {
            value = value.without_overflow(&target, op);
        }
        let symbol = operator(op).0;
        let counts = matches!(op, Binary::Add | Binary::Sub) && value.is_literal(1);
        if counts && ty.number().is_some_and(|(scalar, _)| scalar != Scalar::Bool) {
            [&target.at(Precedence::Postfix), symbol, symbol].concat()
        } else {
            [&target.text, " ", symbol, "= ", &value.text].concat()
        }
    }

    pub(super) fn size_of(&mut self, element: &Type, length: u32) -> String {
        match element {
            Type::Scalar(scalar) => (scalar.bytes() * length).to_string(),
            _ if length == 1 => format!("sizeof({})", self.specifier(element)),
            _ => format!("{length} * sizeof({})", self.specifier(element)),
        }
    }

    fn copy(&mut self, to: &Expr, from: &Expr) -> String {
        let global = |pointer: &Expr| match pointer {
            Expr::Address(Place { root: Variable::Global(global), .. }, _) => {
                self.program.globals[*global].target.is_none().then_some(*global)
            }
            _ => None,
        };
        let function = if global(to).zip(global(from)).is_some_and(|(a, b)| a != b) { "memcpy" } else { "memmove" };
        let (element, length) = self.pointee(to);
        let size = self.size_of(&element, length.min(self.pointee(from).1));
        format!("__builtin_{function}({}, {}, {size})", self.expr(to).text, self.expr(from).text)
    }

    fn jump(&mut self, jump: Jump) -> String {
        match jump {
            Jump::Break => "break".into(),
            Jump::Continue => "continue".into(),
            Jump::Return => self.early_return(),
            Jump::Leave => {
                let label = self.function.exit_label.take().unwrap_or_else(|| self.label_name());
                ["goto ", self.function.exit_label.insert(label)].concat()
            }
        }
    }

    fn block(&mut self, body: &[Stmt]) {
        let outer = self.function.exit_label.take();
        if self.is_cpp() && declares(body) {
            self.braced("", body)
        } else {
            self.flat(body)
        }
        if let Some(label) = std::mem::replace(&mut self.function.exit_label, outer) {
            self.line(&[&label, ":;"]);
        }
    }

    fn branch(&mut self, prefix: &str, condition: &Expr, then: &[Stmt], otherwise: &[Stmt]) {
        let condition = self.expr(condition).at(Precedence::Select);
        let head = [prefix, "if (", &condition, ")"].concat();
        if otherwise.is_empty() {
            return self.controlled(&head, then);
        }
        // An inner statement could end in an `if`, and take the `else`.
        if matches!(then, [Stmt::If(..) | Stmt::Loop(_) | Stmt::Spin { .. } | Stmt::Locked(..)]) {
            self.braced(&head, then);
        } else {
            self.controlled(&head, then);
        }
        let closing = "    ".repeat(self.function.indent) + "}\n";
        let is_closed = self.out.strip_suffix(&closing).is_some_and(|before| before.ends_with('\n'));
        if is_closed {
            self.out.truncate(self.out.len() - closing.len());
        }
        let keyword = if is_closed { "} else" } else { "else" };
        match otherwise {
            [Stmt::If(condition, then, otherwise)] => self.branch(&[keyword, " "].concat(), condition, then, otherwise),
            _ => self.controlled(keyword, otherwise),
        }
    }

    fn switch(&mut self, value: &Expr, cases: &[Case]) {
        let value = self.expr(value).settled().text;
        self.line(&["switch (", &value, ") {"]);
        for (index, case) in cases.iter().enumerate() {
            let label = case.label.map_or("default:".into(), |label| format!("case {label}:"));
            if declares(&case.body) {
                self.braced(&label, &case.body);
            } else {
                self.line(&[&label]);
                self.indented(&case.body);
            }
            let is_last = index + 1 == cases.len();
            if if is_last { case.body.is_empty() } else { !case.falls_through } {
                self.indented_line("break");
            }
        }
        self.line(&["}"]);
    }

    fn counted_loop(&mut self, counted: &Loop) {
        let Loop { form, counter, ty, start, limit, step, bound, body } = counted;
        let (name, ty, specifier) = match counter {
            Variable::Global(_) => {
                let (name, ty) = self.variable(*counter);
                (name, ty, String::new())
            }
            Variable::Local(_) => {
                let name = if is_for_loop(counted) { self.counter_name() } else { self.local_name() };
                (name, Type::Scalar(*ty), [self.scalar(*ty), " "].concat())
            }
        };
        let bound = bound.as_ref().map(|bound| self.expr(bound).settled());
        let test = match bound {
            Some(bound) if *form == LoopForm::UpCapped => {
                format!("< {} && {name} < {limit}", bound.at(Precedence::Shift))
            }
            bound => {
                let end = bound.map_or_else(|| Code::literal((*limit).into()), |bound| bound.below(limit + 1));
                ["< ", &end.at(Precedence::Shift)].concat()
            }
        };
        let sign = if *form == LoopForm::Down { '-' } else { '+' };
        let advance = match (*step, is_for_loop(counted)) {
            (1, true) => format!("{name}{sign}{sign}"),
            (1, false) => format!("++{name}"),
            (_, true) => format!("{name} {sign}= {step}"),
            (_, false) => format!("({name} += {step})"),
        };
        let first = if *form == LoopForm::Down { limit - 1 } else { *start };
        let setup = format!("{specifier}{name} = {first};");
        let test = if *form == LoopForm::Down { format!(">= {start}") } else { test };
        let head = format!("for ({setup} {name} {test}; {advance})");
        self.function.bindings.push(Binding { counts: Some((*start, limit - 1)), ..Binding::new(*counter, name, ty) });
        self.function.loop_depth += 1;
        match form {
            LoopForm::Up | LoopForm::UpCapped | LoopForm::Down => self.controlled(&head, body),
            LoopForm::Simd => {
                self.line(&["#pragma omp simd"]);
                self.controlled(&head, body);
            }
            LoopForm::DoWhile => {
                self.line(&[&setup]);
                self.line(&["do {"]);
                self.indented(body);
                self.line(&["} while (", &advance, " ", &test, ");"]);
            }
            LoopForm::Goto => {
                let label = self.label_name();
                self.line(&[&setup]);
                self.line(&[&label, ":;"]);
                self.flat(body);
                self.line(&["if (", &advance, " ", &test, ") goto ", &label, ";"]);
            }
        }
        self.function.loop_depth -= 1;
        self.function.bindings.pop();
    }

    /// Takes the lock in the given way, or with `None` drops it. A try is true when it succeeds.
    fn lock_call(&self, lock: usize, locking: Option<Locking>) -> String {
        let (name, ty) = self.variable(Variable::Global(lock));
        let [unlock, try_lock, shared, exclusive] = match ty {
            Type::Lock(LockKind::StdMutex) => [".unlock(", ".try_lock(", "", ".lock("],
            Type::Lock(LockKind::PthreadRwlock) => [
                "pthread_rwlock_unlock(&",
                "!pthread_rwlock_trywrlock(&",
                "pthread_rwlock_rdlock(&",
                "pthread_rwlock_wrlock(&",
            ],
            _ => ["pthread_mutex_unlock(&", "!pthread_mutex_trylock(&", "", "pthread_mutex_lock(&"],
        };
        let function = match locking {
            None => unlock,
            Some(Locking::Try) => try_lock,
            Some(Locking::Shared) => shared,
            Some(Locking::Exclusive | Locking::Guard) => exclusive,
        };
        if function.starts_with('.') { [&name, function, ")"].concat() } else { [function, &name, ")"].concat() }
    }

    fn locked(&mut self, lock: usize, locking: Locking, body: &[Stmt]) {
        let (take, release) = (self.lock_call(lock, Some(locking)), self.lock_call(lock, None));
        match locking {
            Locking::Exclusive | Locking::Shared => {
                self.line(&[&take, ";"]);
                self.flat(body);
                self.line(&[&release, ";"]);
            }
            Locking::Try => {
                self.line(&["if (", &take, ") {"]);
                self.indented(body);
                self.indented_line(&release);
                self.line(&["}"]);
            }
            Locking::Guard => {
                let guard = format!("std::lock_guard {}({})", self.local_name(), self.file_scope_name('g', lock));
                self.line(&["{"]);
                self.indented_line(&guard);
                self.indented(body);
                self.line(&["}"]);
            }
        }
    }
}
