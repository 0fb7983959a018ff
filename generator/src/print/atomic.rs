//! Spells atomic operations and fences in each API.

use super::Printer;
use super::code::{Code, Origin, Precedence, operator};
use crate::tree::{Atomic, AtomicOp, Order, Rmw};
use crate::types::{Api, Scalar, Type};

fn rmw_name(op: Rmw) -> &'static str {
    match op {
        Rmw::Add => "add",
        Rmw::Sub => "sub",
        Rmw::And => "and",
        Rmw::Or => "or",
        Rmw::Xor => "xor",
        Rmw::Nand => "nand",
    }
}

fn call(name: &str, arguments: &[String]) -> String {
    [name, "(", &arguments.join(", "), ")"].concat()
}

impl Printer<'_> {
    fn order(&mut self, order: Order, api: Api) -> String {
        let name = match order {
            Order::Relaxed => "relaxed",
            Order::Consume => "consume",
            Order::Acquire => "acquire",
            Order::Release => "release",
            Order::AcqRel => "acq_rel",
            Order::SeqCst => "seq_cst",
        };
        if api.is_builtin() {
            return ["__ATOMIC_", &name.to_ascii_uppercase()].concat();
        }
        [self.standard_namespace(), "memory_order_", name].concat()
    }

    /// Includes the standard header too.
    fn standard_namespace(&mut self) -> &'static str {
        let (header, namespace) = if self.is_cpp() { ("atomic", "std::") } else { ("stdatomic.h", "") };
        self.headers.insert(header);
        namespace
    }

    pub(super) fn fence(&mut self, order: Order, api: Api) -> String {
        if (order, api) == (Order::SeqCst, Api::Sync) {
            return "__sync_synchronize()".into();
        }
        let prefix = if api.is_builtin() { "__" } else { self.standard_namespace() };
        [prefix, "atomic_thread_fence(", &self.order(order, api), ")"].concat()
    }

    pub(super) fn atomic(&mut self, atomic: &Atomic, is_discarded: bool) -> Code {
        let (object, Type::Atomic(value, api)) = self.place(&atomic.place) else {
            unreachable!("a valid atomic operation has an atomic object")
        };
        let object = object.at(Precedence::Postfix);
        let scalar = value.number().map(|(scalar, _)| scalar);
        if let (AtomicOp::Compound(op), Some(scalar)) = (&atomic.op, scalar) {
            let target = Code::of_type(object, Precedence::Postfix, scalar);
            let operand = self.expr(&atomic.operands[0]).guarded_for(&target, *op);
            return Code::opaque(
                [&target.text, " ", operator(*op).0, "= ", &operand.text].concat(),
                Precedence::Assignment,
            );
        }
        let operands: Vec<Code> = atomic.operands.iter().map(|operand| self.value_for(&value, operand)).collect();
        // Some builtins would store any byte in a `_Bool`.
        let as_value = |code: Code| if scalar == Some(Scalar::Bool) { code.cast(Scalar::Bool) } else { code };
        let mut operands: Vec<Code> = operands.into_iter().map(as_value).collect();
        // g++ does not let an array decay in the operand of a builtin. A unary plus does.
        if self.is_cpp()
            && api.is_builtin()
            && value.link().is_some()
            && atomic.operands.iter().any(|it| self.may_be_array(it))
        {
            operands = operands
                .into_iter()
                .map(|code| Code::opaque(["+", &code.at(Precedence::Prefix)].concat(), Precedence::Prefix))
                .collect();
        }
        let result = match atomic.op {
            AtomicOp::CompareExchange { .. } | AtomicOp::CompareSwap { gives_old: false } => Scalar::Bool,
            _ => scalar.unwrap_or(Scalar::I32),
        };
        if let (Api::Operator, Order::SeqCst, Some(scalar)) = (api, atomic.order, scalar)
            && let Some((text, precedence)) =
                self.with_operator(&atomic.op, &object, scalar, is_discarded, &mut operands)
        {
            return Code::of_type(text, precedence, result);
        }
        let text = if api.is_builtin() {
            self.with_builtin(atomic, api, scalar == Some(Scalar::Bool), operands)
        } else {
            self.with_library(atomic, api, object, operands)
        };
        Code::of_type(text, Precedence::Postfix, result)
    }

    /// Takes the operand only if there is an operator for `op`.
    fn with_operator(
        &self,
        op: &AtomicOp,
        object: &str,
        ty: Scalar,
        is_discarded: bool,
        operands: &mut Vec<Code>,
    ) -> Option<(String, Precedence)> {
        // Unlike the functions, C's operators may overflow.
        let wraps = !ty.is_signed();
        let symbol = match *op {
            AtomicOp::Load if !self.is_cpp() => return Some((object.into(), Precedence::Postfix)),
            AtomicOp::Store => return Some(([object, " = ", &operands.pop()?.text].concat(), Precedence::Assignment)),
            AtomicOp::Modify { op: op @ (Rmw::Add | Rmw::Sub), gives_new: false }
                if wraps && operands[0].is_literal(1) =>
            {
                return Some(([object, if op == Rmw::Add { "++" } else { "--" }].concat(), Precedence::Postfix));
            }
            // In C, old clangs give the result an atomic type, and then refuse to use it.
            AtomicOp::Modify { op, gives_new } if is_discarded || gives_new && self.is_cpp() => match op {
                Rmw::Add if wraps => " += ",
                Rmw::Sub if wraps => " -= ",
                Rmw::And => " &= ",
                Rmw::Or => " |= ",
                Rmw::Xor => " ^= ",
                _ => return None,
            },
            _ => return None,
        };
        let operand = operands.pop()?;
        let operand = if operand.origin == Origin::Literal && operand.fits(ty) { operand } else { operand.cast(ty) };
        Some(([object, symbol, &operand.text].concat(), Precedence::Assignment))
    }

    /// Adds the arguments from the expected value to the last order, which `weak` may split.
    fn push_arguments(&mut self, atomic: &Atomic, api: Api, operands: Vec<Code>, arguments: &mut Vec<String>) {
        // A C macro would split a compound literal at its commas.
        let is_macro = !self.is_cpp();
        let text =
            |code: Code| if is_macro && code.text.contains('{') { ["(", &code.text, ")"].concat() } else { code.text };
        let mut orders = vec![atomic.order];
        if let AtomicOp::CompareExchange { expected, weak, relaxed_failure, acquiring_failure } = &atomic.op {
            let by_reference = self.is_cpp() && !api.is_builtin();
            arguments.push(if by_reference { self.place(expected).0.text } else { self.address(expected, 1).0 });
            arguments.extend(operands.into_iter().map(text));
            arguments.extend(api.is_builtin().then(|| u8::from(*weak).to_string()));
            orders.push(match (acquiring_failure, relaxed_failure) {
                (true, _) => Order::Acquire,
                (_, true) => Order::Relaxed,
                _ => atomic.order.for_load(),
            });
        } else {
            arguments.extend(operands.into_iter().map(text));
        }
        if api.is_builtin() || !has_default_order(atomic) {
            arguments.extend(orders.into_iter().map(|order| self.order(order, api)));
        }
    }

    fn with_library(&mut self, atomic: &Atomic, api: Api, object: String, operands: Vec<Code>) -> String {
        let name = match atomic.op {
            AtomicOp::Load => "load".into(),
            AtomicOp::Store => "store".into(),
            AtomicOp::Exchange => "exchange".into(),
            AtomicOp::Modify { op, .. } => ["fetch_", rmw_name(op)].concat(),
            AtomicOp::CompareExchange { weak, .. } => {
                ["compare_exchange_", if weak { "weak" } else { "strong" }].concat()
            }
            AtomicOp::CompareSwap { .. } | AtomicOp::Compound(_) => unreachable!("the library has no such function"),
        };
        self.standard_namespace();
        let mut arguments = Vec::new();
        let function = if api == Api::Reference {
            ["std::atomic_ref(", &object, ").", &name].concat()
        } else if self.is_cpp() {
            [&object, ".", &name].concat()
        } else {
            arguments.push(self.address(&atomic.place, 1).0);
            ["atomic_", &name, if has_default_order(atomic) { "" } else { "_explicit" }].concat()
        };
        self.push_arguments(atomic, api, operands, &mut arguments);
        call(&function, &arguments)
    }

    fn with_builtin(&mut self, atomic: &Atomic, api: Api, is_flag: bool, mut operands: Vec<Code>) -> String {
        let mut arguments = vec![self.address(&atomic.place, 1).0];
        let writes = |value| operands.first().is_some_and(|operand| operand.is_literal(value));
        let (clears, sets) = (atomic.op == AtomicOp::Store && writes(0), atomic.op == AtomicOp::Exchange && writes(1));
        let legacy = match (&atomic.op, atomic.order) {
            (AtomicOp::CompareSwap { gives_old: true }, _) => Some("val_compare_and_swap".into()),
            (AtomicOp::CompareSwap { gives_old: false }, _) => Some("bool_compare_and_swap".into()),
            _ if api != Api::Sync || is_flag => None,
            (AtomicOp::Modify { op, gives_new: true }, Order::SeqCst) => Some([rmw_name(*op), "_and_fetch"].concat()),
            (AtomicOp::Modify { op, gives_new: false }, Order::SeqCst) => Some(["fetch_and_", rmw_name(*op)].concat()),
            (AtomicOp::Exchange, Order::Acquire) => Some("lock_test_and_set".into()),
            (AtomicOp::Store, Order::Release) if clears => operands.pop().map(|_| "lock_release".into()),
            _ => None,
        };
        if let Some(name) = legacy {
            arguments.extend(operands.into_iter().map(|operand| operand.text));
            return call(&["__sync_", &name].concat(), &arguments);
        }
        let name: String = match atomic.op {
            _ if is_flag && (clears || sets) => {
                operands.clear();
                if sets { "test_and_set".into() } else { "clear".into() }
            }
            AtomicOp::Load => "load_n".into(),
            AtomicOp::Store => "store_n".into(),
            AtomicOp::Exchange => "exchange_n".into(),
            AtomicOp::Modify { op, gives_new: true } => [rmw_name(op), "_fetch"].concat(),
            AtomicOp::Modify { op, gives_new: false } => ["fetch_", rmw_name(op)].concat(),
            AtomicOp::CompareExchange { .. } | AtomicOp::CompareSwap { .. } => "compare_exchange_n".into(),
            AtomicOp::Compound(_) => unreachable!("no builtin does that"),
        };
        self.push_arguments(atomic, api, operands, &mut arguments);
        call(&["__atomic_", &name].concat(), &arguments)
    }
}

fn has_default_order(atomic: &Atomic) -> bool {
    let has_own_failure = matches!(atomic.op, AtomicOp::CompareExchange { relaxed_failure, acquiring_failure, .. } if relaxed_failure || acquiring_failure);
    atomic.order == Order::SeqCst && !has_own_failure
}
