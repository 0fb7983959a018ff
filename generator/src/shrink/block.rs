//! Cuts statements out of blocks, and lifts inner statements into them.

use crate::tidy::{excerpt, shift_locals};
use crate::tree::{Expr, Helper, Program, Stmt, Variable};
use crate::walk::{Node, walk_block};

/// The deepest cuts: one statement at any depth, with only what encloses it.
pub fn paths(program: &Program, propose: &mut dyn FnMut(Program)) {
    single_paths(&program.body).into_iter().for_each(|body| propose(Program { body, ..program.clone() }));
}

fn single_paths(block: &[Stmt]) -> Vec<Vec<Stmt>> {
    let mut paths = Vec::new();
    for (at, stmt) in block.iter().enumerate() {
        let mut hollow = stmt.clone();
        let inner: Vec<Vec<Stmt>> = hollow.blocks_mut().into_iter().map(std::mem::take).collect();
        let mut variants = vec![stmt.clone()];
        for (arm, inner) in inner.iter().enumerate() {
            for path in single_paths(inner) {
                variants.push(hollow.clone());
                *variants.last_mut().expect("just pushed").blocks_mut()[arm] = path;
            }
        }
        paths.extend(
            variants.into_iter().map(|variant| excerpt(&[&block[..at], &[variant]].concat(), |index| index == at)),
        );
    }
    paths
}

/// Smaller blocks to stand in for this one. Locals from `unused_local` up are free.
pub fn variants(block: &[Stmt], helpers: &[Helper], unused_local: u32) -> Vec<Vec<Stmt>> {
    let mut variants = Vec::new();
    for (at, stmt) in block.iter().enumerate() {
        let (before, after) = (&block[..at], &block[at + 1..]);
        let in_place = |stmts: &[Stmt]| [before, stmts, after].concat();
        variants.extend([before.to_vec(), in_place(&[])]);
        variants.push(excerpt(block, |index| index >= at));
        variants.push(excerpt(block, |index| index == at));
        variants.push(excerpt(block, |index| index == at || index == at + 1));
        // Also drops the declarations that only this statement used.
        variants.push(excerpt(block, |index| index != at && !matches!(block[index], Stmt::Let(..))));
        for mut lifted in lifted(stmt.clone(), helpers, unused_local) {
            variants.push(in_place(&lifted));
            let length = lifted.len();
            lifted.splice(..0, before.iter().cloned());
            variants.push(excerpt(&lifted, |index| index >= lifted.len() - length));
        }
        if let Stmt::Let(local, _, value) = stmt {
            for value in [value, &Expr::Int(0), &Expr::Int(1)] {
                variants.push([before, &substituted(after.to_vec(), Variable::Local(*local), value)].concat());
            }
        }
    }
    variants
}

fn substituted(mut block: Vec<Stmt>, variable: Variable, value: &Expr) -> Vec<Stmt> {
    let mut value = value.clone();
    // A value that names a shadowed local of the same number would be expanded for ever.
    let mut is_circular = false;
    value.walk(&mut |node| is_circular |= matches!(node, Node::Place(place) if place.root == variable));
    let read = Expr::read(variable);
    walk_block(&mut block, &mut |node| match node {
        Node::Expr(expr) if *expr == read && !is_circular => *expr = value.clone(),
        _ => {}
    });
    block
}

/// What can stand in for a statement: each of its blocks, the operations in its head, the helper that it calls.
fn lifted(mut stmt: Stmt, helpers: &[Helper], unused_local: u32) -> Vec<Vec<Stmt>> {
    let mut bodies: Vec<Vec<Stmt>> = stmt.blocks_mut().into_iter().map(|block| block.clone()).collect();
    if let Stmt::Loop(counted) = &stmt {
        bodies = vec![substituted(counted.body.clone(), counted.counter, &Expr::Int(counted.start.into()))];
    }
    let mut inlined = Vec::new();
    let mut rest = stmt.clone();
    rest.walk_head(&mut |node| {
        let Node::Expr(expr) = node else { return };
        if matches!(expr, Expr::Atomic(_) | Expr::Call(..) | Expr::Read(_)) {
            bodies.push(vec![Stmt::Eval(expr.clone())]);
        }
        if let Expr::Call(helper, arguments) = expr {
            let mut helper = helpers[*helper].clone();
            helper.walk(&mut shift_locals(unused_local));
            let parameters = helper.parameters.into_iter().zip(arguments.drain(..)).zip(0..);
            inlined.extend(
                parameters.map(|((ty, value), number)| Stmt::Let(unused_local.wrapping_add(number), ty, value)),
            );
            inlined.append(&mut helper.body);
            *expr = helper.result.map_or(Expr::Int(0), |(_, value)| value);
        }
    });
    if rest != stmt {
        bodies.extend([inlined.clone(), [inlined, vec![rest]].concat()]);
    }
    bodies
}
