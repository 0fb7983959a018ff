//! Whether a loop may carry `#pragma omp simd`, which promises that its rounds are independent.

use crate::tree::{Expr, Loop, Place, Program, Step, Stmt, Variable};
use crate::types::{Scalar, Type};
use crate::walk::{Node, walk_block};

impl Program {
    /// Whether each round stores only to its own element of global arrays, and reads no other element of those.
    pub(crate) fn has_independent_rounds(&self, counted: &Loop) -> bool {
        let (mut written, mut places, mut is_simple) = (Vec::new(), Vec::<Place>::new(), true);
        walk_block(&mut counted.body.clone(), &mut |node| match node {
            Node::Stmt(Stmt::Assign(place, _) | Stmt::Update(place, ..)) => written.push(place.root),
            Node::Stmt(Stmt::Let(local, ..)) => is_simple &= Variable::Local(*local) != counted.counter,
            Node::Stmt(stmt) => is_simple &= matches!(stmt, Stmt::If(..)),
            Node::Expr(expr) => is_simple &= !matches!(expr, Expr::Atomic(_) | Expr::Call(..) | Expr::Address(..)),
            Node::Place(place) => places.push(place.clone()),
            Node::Block(_) | Node::Type(_) => {}
        });
        let own_element = Step::Index(Expr::read(counted.counter));
        let is_safe = |place: &Place| match place.root {
            Variable::Local(_) => place.path.is_empty() && !written.contains(&place.root),
            Variable::Global(global) => self.globals.get(global).is_some_and(|global| {
                // A shorter array's index would be masked.
                let is_long = matches!(global.ty, Type::Array(_, length) if length >= counted.limit);
                let is_own = is_long && place.path.first() == Some(&own_element);
                self.is_plain(&global.ty) && !place.volatile_cast && (is_own || !written.contains(&place.root))
            }),
        };
        let is_canonical =
            counted.bound.is_none() && counted.ty == Scalar::I32 && matches!(counted.counter, Variable::Local(_));
        is_canonical && is_simple && places.iter().all(is_safe)
    }
}
