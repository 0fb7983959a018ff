//! Changes one attribute of one node, and leaves the shape of the tree alone.

use crate::dice::Dice;
use crate::tree::{Allocator, AtomicOp, Binary, Expr, Program, Stmt};
use crate::tuning;
use crate::types::Type;
use crate::walk::Node;

pub fn tweak(mut program: Program, dice: &mut Dice) -> Program {
    let (mut positions, mut seen) = (Vec::new(), 0);
    program.walk(&mut |node| {
        let has_attribute = match node {
            Node::Expr(expr) => matches!(expr, Expr::Int(_) | Expr::Binary(..) | Expr::Cast(..) | Expr::Atomic(_)),
            Node::Stmt(stmt) => matches!(
                stmt,
                Stmt::Update(..) | Stmt::If(..) | Stmt::Loop(_) | Stmt::Fence(..) | Stmt::Allocate(_) | Stmt::Lend(_)
            ),
            Node::Type(_) => true,
            Node::Block(_) | Node::Place(_) => false,
        };
        positions.extend(has_attribute.then_some(seen));
        seen += 1;
    });
    if let Some(&position) = dice.pick(&positions) {
        program.visit_at(position, &mut |node| match node {
            Node::Expr(expr) => tweak_expr(expr, dice),
            Node::Stmt(stmt) => tweak_stmt(stmt, dice),
            Node::Type(ty) => tweak_type(ty, dice),
            Node::Block(_) | Node::Place(_) => {}
        });
    }
    program
}

fn tweak_expr(expr: &mut Expr, dice: &mut Dice) {
    match expr {
        Expr::Int(value) => {
            *value = dice.one_of([0, 1, -1, value.wrapping_add(1), value.wrapping_sub(1), value.wrapping_mul(2)])
        }
        Expr::Binary(op, ..) if op.is_comparison() => *op = dice.one_of(Binary::COMPARISONS),
        Expr::Binary(op, ..) if op.is_logical() => {
            *op = dice.one_of([Binary::AndThen, Binary::OrElse, Binary::And, Binary::Or])
        }
        Expr::Binary(op, ..) => *op = dice.weighted(tuning::OPERATORS),
        Expr::Cast(to, _) => *to = dice.weighted(tuning::INTEGERS),
        Expr::Atomic(atomic) => match &mut atomic.op {
            AtomicOp::Modify { op, gives_new } if dice.coin() => {
                (*op, *gives_new) = (dice.weighted(tuning::RMWS), dice.coin())
            }
            op @ AtomicOp::Store if dice.coin() => *op = AtomicOp::Exchange,
            _ => atomic.order = dice.weighted(tuning::ORDERS),
        },
        _ => {}
    }
}

fn tweak_stmt(stmt: &mut Stmt, dice: &mut Dice) {
    match stmt {
        Stmt::Update(_, op, _) => *op = dice.weighted(tuning::UPDATES),
        Stmt::If(condition, ..) => *condition = condition.clone().negated(),
        Stmt::Fence(order, _) => *order = dice.weighted(tuning::ORDERS),
        Stmt::Allocate(allocation) => {
            allocation.allocator = dice.one_of([Allocator::Stack, Allocator::Malloc, Allocator::New]);
            (allocation.is_zeroed, allocation.is_freed) = (dice.coin(), dice.coin());
        }
        Stmt::Lend(loan) => loan.order = dice.weighted(tuning::ORDERS).for_store(),
        Stmt::Loop(counted) if dice.coin() => counted.limit = dice.weighted(tuning::LENGTHS),
        Stmt::Loop(counted) if dice.coin() => counted.step = dice.weighted(tuning::STEPS),
        Stmt::Loop(counted) => {
            (counted.form, counted.ty) = (dice.weighted(tuning::LOOP_FORMS), dice.weighted(tuning::COUNTERS))
        }
        _ => {}
    }
}

fn tweak_type(ty: &mut Type, dice: &mut Dice) {
    match ty {
        Type::Scalar(_) if dice.percent(tuning::chance::VARIATION) => *ty = Type::Volatile(Box::new(ty.clone())),
        Type::Scalar(scalar) => *scalar = dice.weighted(tuning::INTEGERS),
        Type::Bits(base, width) if dice.coin() => *width = dice.within(1..=base.bits()),
        Type::Bits(base, _) => *base = dice.weighted(tuning::INTEGERS),
        Type::Array(_, length) if dice.coin() => *length = dice.weighted(tuning::LENGTHS),
        Type::Atomic(_, api) if dice.coin() => *api = dice.weighted(tuning::APIS),
        Type::Volatile(inner) if dice.coin() => *ty = (**inner).clone(),
        Type::Array(inner, _) | Type::Atomic(inner, _) | Type::Volatile(inner) => tweak_type(inner, dice),
        Type::Record(_) | Type::Pointer(..) | Type::Link(..) | Type::Lock(_) => {}
    }
}
