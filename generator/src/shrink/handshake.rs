//! Edits that make no program smaller, but may let a second thread in where its synchronisation lets none.

use super::declaration::each_place;
use crate::tree::{AtomicOp, ENDLESS, Expr, Global, Jump, Order, Place, Program, Stmt, Storage, Variable};
use crate::types::{Api, Type};
use crate::walk::Node;

impl Program {
    /// The program that waits for each flag where this one tests it, which leaves nothing to timing. Unlike every other
    /// program, it and [`Self::openings`] may never return.
    pub fn waiting(&self) -> Option<Program> {
        self.edited(wait).finished().filter(|program| program != self)
    }

    /// Valid programs that synchronise as this one does, in ways that another thread can more easily take part in.
    /// The least changed come first.
    pub fn openings(&self) -> Vec<Program> {
        let mut flags = 0;
        each_place(&mut self.clone(), &mut |place, _, ty| flags += usize::from(is_flag(place, ty)));
        let base = self.edited(make_reachable);
        let mut programs = vec![base.clone()];
        programs.extend((0..flags).map(|nth| base.edited(|program| separate(program, |flag| flag == nth))));
        programs.push(base.edited(|program| separate(program, |_| true)));
        programs.extend(programs.clone().iter().map(|program| program.edited(signal_with_one)));
        let [waiting, with_signs] =
            [wait, leave_signs].map(|edit| Vec::from_iter(programs.iter().map(|it| it.edited(edit))));
        programs = [waiting, programs, with_signs].concat();
        programs.extend(handshakes(&base));
        let mut distinct = Vec::new();
        for program in programs.into_iter().filter_map(Program::finished) {
            if program != *self && !distinct.contains(&program) {
                distinct.push(program);
            }
        }
        distinct
    }
}

pub(super) fn is_flag(place: &Place, ty: &Type) -> bool {
    place.volatile_cast || matches!(ty, Type::Atomic(..) | Type::Volatile(_))
}

/// A function's own static gets a getter and a setter, and a signal fence becomes the barrier that kernels use.
fn make_reachable(program: &mut Program) {
    for global in program.globals.iter_mut().filter(|global| global.storage == Storage::Function) {
        (global.storage, global.is_static, global.dynamic_initialiser) = (Storage::File, true, None);
    }
    program.walk(&mut |node| {
        if let Node::Stmt(stmt @ Stmt::SignalFence) = node {
            *stmt = Stmt::Barrier;
        }
    });
}

/// Gives each chosen use of a flag a flag of its own, so that no acquire can be satisfied by the function's own release.
fn separate(program: &mut Program, is_chosen: impl Fn(usize) -> bool) {
    let (first, mut added, mut nth) = (program.globals.len(), Vec::new(), 0);
    each_place(program, &mut |place, _, ty| {
        if is_flag(place, ty) {
            if is_chosen(nth) {
                (place.root, place.path) = (Variable::Global(first + added.len()), Vec::new());
                added.push(Global::new(ty.clone()));
            }
            nth += 1;
        }
    });
    program.globals.extend(added);
}

fn wait_until(until: Expr) -> Stmt {
    Stmt::Spin { until, fuel: ENDLESS, give_up: Jump::Return }
}

/// Each test of a flag becomes a wait for it.
fn wait(program: &mut Program) {
    program.walk(&mut |node| {
        let Node::Block(block) = node else { return };
        let waits = |stmt: Stmt| match stmt {
            Stmt::Spin { until, .. } if until.reads_a_flag() => vec![wait_until(until)],
            Stmt::If(condition, then, otherwise) if condition.reads_a_flag() && otherwise.is_empty() => {
                match then[..] {
                    [Stmt::Jump(_)] => vec![wait_until(condition.negated())],
                    _ => [vec![wait_until(condition)], then].concat(),
                }
            }
            other => vec![other],
        };
        *block = std::mem::take(block).into_iter().flat_map(waits).collect();
    });
}

/// Programs in which one barrier, fence or atomic operation has become a whole handshake, as C11 or as a kernel writes it.
fn handshakes(program: &Program) -> Vec<Program> {
    let [offered, taken] = [0, 1].map(|nth| Place::from(Variable::Global(program.globals.len() + nth)));
    let once = |place: &Place| Place { volatile_cast: true, ..place.clone() };
    let in_kernel = vec![
        Stmt::Barrier,
        Stmt::Assign(once(&offered), Expr::Int(1)),
        wait_until(Expr::Read(once(&taken))),
        Stmt::Barrier,
    ];
    let in_c11 = vec![
        Stmt::Eval(Expr::atomic(AtomicOp::Store, offered, Order::Release, vec![Expr::Int(1)])),
        wait_until(Expr::atomic(AtomicOp::Load, taken, Order::Acquire, Vec::new())),
    ];
    let (mut sites, mut position, mut programs) = (Vec::new(), 0, Vec::new());
    program.clone().walk(&mut |node| {
        if let Node::Block(block) = node {
            let synchronises =
                |at: &usize| matches!(block[*at], Stmt::Barrier | Stmt::Fence(..) | Stmt::Eval(Expr::Atomic(_)));
            sites.extend((0..block.len()).filter(synchronises).map(|at| (position, at)));
        }
        position += 1;
    });
    for (handshake, flag) in [(in_c11, Type::Atomic(Box::new(Type::INT), Api::Builtin)), (in_kernel, Type::INT)] {
        for &(position, at) in &sites {
            let mut opened = program.clone();
            opened.visit_at(position, &mut |node| {
                if let Node::Block(block) = node {
                    block.splice(at..=at, handshake.clone());
                }
            });
            // The wait is over at once unless the other thread says otherwise, so the program still ends by itself.
            let taken = Global { initial: vec![(Vec::new(), 1)], ..Global::new(flag.clone()) };
            opened.globals.extend([Global::new(flag.clone()), taken]);
            programs.push(opened);
        }
    }
    programs
}

/// Each branch, and what follows each spin, sets a variable, which shows whether an acquire has succeeded.
fn leave_signs(program: &mut Program) {
    let (first, mut count) = (program.globals.len(), 0);
    let mut sign = || {
        count += 1;
        Stmt::Assign(Variable::Global(first + count - 1).into(), Expr::Int(1))
    };
    program.walk(&mut |node| {
        let Node::Block(block) = node else { return };
        for at in (0..block.len()).rev() {
            match &mut block[at] {
                Stmt::If(_, then, _) => then.insert(0, sign()),
                Stmt::Spin { .. } => block.insert(at + 1, sign()),
                _ => {}
            }
        }
    });
    program.globals.extend(std::iter::repeat_n(Global::new(Type::INT), count));
}

/// An operand of 0 may leave the flag as it was, which tells no other thread anything.
fn signal_with_one(program: &mut Program) {
    program.walk(&mut |node| {
        if let Node::Expr(Expr::Atomic(atomic)) = node
            && let Some(operand @ Expr::Int(0)) = atomic.operands.last_mut()
        {
            *operand = Expr::Int(1);
        }
    });
}
