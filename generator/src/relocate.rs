//! Turns parameters, and objects that a local points at, into globals.

use crate::tree::{Expr, Global, Place, Program, Stmt, Variable};
use crate::types::Type;
use crate::walk::{Node, walk_block};

/// Makes `block` use the global number `global` in place of a local of type `ty`, or of what that points at. Gives
/// the global, for the caller to declare.
pub fn to_global(block: &mut Vec<Stmt>, local: u32, ty: &Type, global: usize) -> Global {
    let local = Variable::Local(local);
    let (object, length) = match ty {
        Type::Pointer(element, 1) => ((**element).clone(), Some(1)),
        Type::Pointer(element, length) => (Type::Array(element.clone(), *length), Some(*length)),
        value => (value.clone(), None),
    };
    walk_block(block, &mut |node| match (node, length) {
        (Node::Expr(expr), Some(length)) if *expr == Expr::read(local) => {
            *expr = Expr::Address(Place::first(local), length)
        }
        (Node::Place(place), _) if place.root == local => {
            place.root = Variable::Global(global);
            if length == Some(1) && !place.path.is_empty() {
                place.path.remove(0);
            }
        }
        _ => {}
    });
    Global::new(object)
}

impl Program {
    /// Leaves the parameter of the entry function unused, for `tidy` to drop.
    pub(crate) fn parameter_to_global(&mut self, position: usize) {
        let global = to_global(&mut self.body, position as u32, &self.parameters[position], self.globals.len());
        self.globals.push(global);
    }
}
