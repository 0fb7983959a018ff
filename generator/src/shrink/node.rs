//! Replaces one node with a simpler one.

use super::{block, handshake, memory};
use crate::tree::{Atomic, AtomicOp, Expr, Loan, Locking, Loop, LoopForm, Order, Place, Program, Step, Stmt, Variable};
use crate::types::{Api, LockKind, Scalar, Type};
use crate::walk::Node;

enum Replacement {
    Block(Vec<Stmt>),
    Stmt(Stmt),
    Expr(Expr),
    Place(Place),
    Type(Type),
}

pub fn replacements(program: &Program, propose: &mut dyn FnMut(Program)) {
    let mut scratch = program.clone();
    let (unused_local, mut position) = (scratch.unused_local(), 0);
    scratch.walk(&mut |node| {
        let options: Vec<Replacement> = match node {
            Node::Block(body) => {
                block::variants(body, &program.helpers, unused_local).into_iter().map(Replacement::Block).collect()
            }
            Node::Stmt(stmt) => simpler_stmts(stmt).into_iter().map(Replacement::Stmt).collect(),
            Node::Expr(expr) => simpler_exprs(expr).into_iter().map(Replacement::Expr).collect(),
            Node::Place(place) => simpler_places(place, program).into_iter().map(Replacement::Place).collect(),
            Node::Type(ty) => simpler_types(ty).into_iter().map(Replacement::Type).collect(),
        };
        for option in options {
            let (mut edited, mut option) = (program.clone(), Some(option));
            edited.visit_at(position, &mut |node| match (node, option.take()) {
                (Node::Block(old), Some(Replacement::Block(new))) => *old = new,
                (Node::Stmt(old), Some(Replacement::Stmt(new))) => *old = new,
                (Node::Expr(old), Some(Replacement::Expr(new))) => *old = new,
                (Node::Place(old), Some(Replacement::Place(new))) => *old = new,
                (Node::Type(old), Some(Replacement::Type(new))) => *old = new,
                _ => unreachable!("both walks come to the same node"),
            });
            propose(edited);
        }
        position += 1;
    });
}

fn simpler_stmts(stmt: &Stmt) -> Vec<Stmt> {
    match stmt.clone() {
        Stmt::Update(place, _, value) => vec![Stmt::Assign(place.clone(), Expr::Int(1)), Stmt::Assign(place, value)],
        Stmt::If(condition, then, otherwise) if then.is_empty() => vec![Stmt::when(condition.negated(), otherwise)],
        Stmt::Switch(value, cases) => {
            let without =
                (0..cases.len()).map(|at| Stmt::Switch(value.clone(), [&cases[..at], &cases[at + 1..]].concat()));
            without.chain(cases.iter().map(|case| Stmt::when(value.clone(), case.body.clone()))).collect()
        }
        Stmt::Loop(counted) => simpler_loops(&counted).into_iter().map(Stmt::Loop).collect(),
        Stmt::Allocate(allocation) => {
            memory::simpler_allocations(&allocation).into_iter().map(Stmt::Allocate).collect()
        }
        Stmt::Lend(loan) => vec![Stmt::Lend(Loan { order: Order::SeqCst, ..loan })],
        Stmt::Spin { until, give_up, .. } => vec![Stmt::when(until.negated(), vec![Stmt::Jump(give_up)])],
        Stmt::Fence(order, _) => vec![Stmt::Fence(order, Api::Builtin)],
        Stmt::Copy(to, _) | Stmt::Fill(to, _) => vec![Stmt::Fill(to, 0)],
        Stmt::Locked(lock, _, body) => vec![Stmt::Locked(lock, Locking::Exclusive, body)],
        _ => Vec::new(),
    }
}

fn simpler_loops(counted: &Loop) -> Vec<Loop> {
    let plain = Loop { form: LoopForm::Up, ty: Scalar::I32, start: 0, step: 1, bound: None, ..counted.clone() };
    let mut loops = vec![
        Loop { form: plain.form, ..counted.clone() },
        Loop { ty: plain.ty, ..counted.clone() },
        Loop { start: plain.start, ..counted.clone() },
        Loop { step: plain.step, ..counted.clone() },
        Loop { bound: None, ..counted.clone() },
        Loop { limit: counted.limit / 2, ..counted.clone() },
        Loop { limit: 2, ..counted.clone() },
        plain,
    ];
    loops.retain(|simpler| simpler != counted);
    loops
}

fn simpler_exprs(expr: &mut Expr) -> Vec<Expr> {
    let mut simpler = match expr {
        Expr::Int(0) | Expr::Null => return Vec::new(),
        Expr::Int(value) => vec![Expr::Int(*value / 2)],
        Expr::Address(place, length) => {
            vec![Expr::Address(place.clone(), 1), Expr::Address(place.clone(), *length / 2), Expr::Null]
        }
        Expr::Record(record, _) => vec![Expr::Record(*record, Vec::new())],
        Expr::Atomic(atomic) => {
            simpler_atomics(atomic).into_iter().map(|atomic| Expr::Atomic(Box::new(atomic))).collect()
        }
        _ => Vec::new(),
    };
    simpler.extend([Expr::Int(0), Expr::Int(1)]);
    // Parts at every depth, so that one round can strip many operators.
    let mut is_root = true;
    expr.walk(&mut |node| {
        if let Node::Expr(part) = node
            && !std::mem::take(&mut is_root)
        {
            simpler.push(part.clone());
        }
    });
    simpler
}

fn simpler_atomics(atomic: &Atomic) -> Vec<Atomic> {
    let (order, last) = (atomic.order, atomic.operands.last().cloned());
    vec![
        Atomic { order: Order::SeqCst, ..atomic.clone() },
        Atomic { op: AtomicOp::Load, order: order.for_load(), operands: Vec::new(), ..atomic.clone() },
        Atomic {
            op: AtomicOp::Store,
            order: order.for_store(),
            operands: last.iter().cloned().collect(),
            ..atomic.clone()
        },
        Atomic { op: AtomicOp::Exchange, operands: last.into_iter().collect(), ..atomic.clone() },
    ]
}

fn simpler_places(place: &Place, program: &Program) -> Vec<Place> {
    let mut simpler = Vec::new();
    if place.volatile_cast {
        simpler.push(Place { volatile_cast: false, ..place.clone() });
    }
    if let Variable::Global(global) = place.root {
        // Sharing an earlier global may leave this one unused. But a handshake on one flag lets no other thread in.
        let is_flag = handshake::is_flag(place, &program.globals[global].ty);
        let alike = (0..global).filter(|other| !is_flag && program.globals[*other].ty == program.globals[global].ty);
        simpler.extend(alike.map(|other| Place { root: Variable::Global(other), ..place.clone() }));
        if let (Some(Expr::Address(target, _)), [Step::Index(_), rest @ ..]) =
            (&program.globals[global].target, &place.path[..])
        {
            simpler.push(Place { path: [&target.path, rest].concat(), ..target.clone() });
        }
    }
    simpler
}

fn simpler_types(ty: &Type) -> Vec<Type> {
    let (inner, mut simpler) = match ty.clone() {
        Type::Scalar(Scalar::I32) | Type::Record(_) => return Vec::new(),
        Type::Scalar(_) => return [Scalar::I32, Scalar::U32, Scalar::I64, Scalar::I16].map(Type::Scalar).into(),
        Type::Bits(base, width) => {
            return vec![Type::INT, Type::Scalar(base), Type::Bits(Scalar::I32, width), Type::Bits(Scalar::I64, width)];
        }
        Type::Lock(_) => return vec![Type::Lock(LockKind::PthreadMutex)],
        Type::Pointer(to, _) => return vec![Type::Pointer(to, 1)],
        Type::Link(to, _) => return vec![Type::Link(to, 1)],
        Type::Volatile(inner) => (inner.clone(), vec![*inner]),
        Type::Array(element, length) => {
            (element.clone(), [2, length / 2].map(|n| Type::Array(element.clone(), n)).into())
        }
        Type::Atomic(value, _) => {
            (value.clone(), [Api::Standard, Api::Builtin].map(|api| Type::Atomic(value.clone(), api)).into())
        }
    };
    simpler.extend(simpler_types(&inner).into_iter().map(Box::new).map(|inner| match ty {
        Type::Array(_, length) => Type::Array(inner, *length),
        Type::Atomic(_, api) => Type::Atomic(inner, *api),
        _ => Type::Volatile(inner),
    }));
    simpler
}
