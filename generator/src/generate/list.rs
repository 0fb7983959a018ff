//! Builds bounded lists and stacks. No node is freed, so none that another call has linked in can dangle.

use super::Builder;
use super::choices::Shape;
use super::object::Pointee;
use crate::tree::{Expr, Global, Jump, Order, Place, Step, Stmt, Variable};
use crate::tuning;
use crate::types::Type;

struct List {
    head: Place,
    node: Type,
    /// The field of a node that links to the next.
    next: usize,
    order: Order,
}

impl List {
    fn next_of(&self, node: &Pointee) -> Place {
        node.first().then(Step::Field(self.next))
    }

    fn link_type(&self) -> Type {
        Type::Link(Box::new(self.node.clone()), 1)
    }
}

impl Builder<'_> {
    /// The field in which a struct links to its own kind.
    fn next_field(&self, ty: &Type) -> Option<usize> {
        let Type::Record(record) = ty else { return None };
        self.program.records[*record].fields.iter().position(|field| field.link().is_some())
    }

    /// A struct with a link to its own kind.
    pub(super) fn node_type(&mut self) -> Type {
        let mut records = (0..self.program.records.len()).map(Type::Record);
        if let Some(known) = records.find(|ty| self.next_field(ty).is_some()) {
            return known;
        }
        let is_atomic = self.varies();
        let link = self.link_type(&Type::Record(self.program.records.len()), 1, is_atomic);
        self.struct_type(Some(link))
    }

    /// A link in a node that is in scope, or a global one.
    fn head(&mut self, node: &Type, next: usize) -> Place {
        if let Some(pointer) = self.local(|ty| matches!(ty, Type::Pointer(element, _) if **element == *node)) {
            return Place::first(pointer).then(Step::Field(next));
        }
        let fits =
            |global: &usize| self.program.globals[*global].ty.link() == Some((node, 1)) && !self.slots.contains(global);
        if let Some(known) = (0..self.program.globals.len()).find(fits) {
            return Variable::Global(known).into();
        }
        let head = self.new_link(node, 1);
        if self.dice.coin() {
            let last = Variable::Global(self.add_global(Global::new(node.clone())));
            self.program.globals[head].target = Some(Expr::Address(last.into(), 1));
        }
        Variable::Global(head).into()
    }

    pub(super) fn list(&mut self, out: &mut Vec<Stmt>) {
        self.spend(3);
        let node = self.node_type();
        let Some(next) = self.next_field(&node) else { return };
        let list = List { head: self.head(&node, next), node, next, order: self.strong_order() };
        let is_empty = matches!(list.head.root, Variable::Global(head) if self.program.globals[head].target.is_none());
        if is_empty || self.usually() {
            if self.dice.coin() {
                let count = self.dice.within(tuning::LIST_LENGTH);
                out.push(self.repeated(0..count, |builder, _, body| builder.push_node(&list, body)));
            } else {
                self.push_node(&list, out);
            }
            if self.varies() {
                return;
            }
        }
        let visit = self.dice.one_of([Self::walk_list, Self::pop_node]);
        self.protected(&list, |builder, block| visit(builder, &list, block), out);
    }

    /// Puts what `fill` makes under a lock or between barriers, unless the head is atomic.
    fn protected(&mut self, list: &List, fill: impl FnOnce(&mut Self, &mut Vec<Stmt>), out: &mut Vec<Stmt>) {
        if self.is_atomic(&list.head) {
            return fill(self, out);
        }
        if !self.in_kernel_style() {
            return self.locked(fill, out);
        }
        out.push(self.compiler_barrier());
        fill(self, out);
        out.push(self.compiler_barrier());
    }

    fn push_node(&mut self, list: &List, out: &mut Vec<Stmt>) {
        let (node, allocator) = (self.pointee(list.node.clone(), 1), self.heap_allocator(&list.node));
        out.push(self.allocate(&node, allocator, false, |builder, body| {
            builder.protected(list, |builder, block| builder.link_in(list, &node, block), body);
            if builder.dice.coin() {
                builder.touch_part(&node, body);
            }
        }));
    }

    fn link_in(&mut self, list: &List, node: &Pointee, out: &mut Vec<Stmt>) {
        let next = list.next_of(node);
        let top = self.bind(list.link_type(), self.read_link(&list.head, Order::Relaxed), out);
        let link_to_top = self.write_link(&next, Expr::read(top), Order::Relaxed);
        if !self.is_atomic(&list.head) || self.varies() {
            return out.extend([link_to_top, self.write_link(&list.head, node.address(), list.order)]);
        }
        // A plain link can itself be what a failed attempt updates.
        let (expected, mut attempt) = if !self.is_atomic(&next) && self.dice.coin() {
            out.push(link_to_top);
            (next, Vec::new())
        } else {
            (top.into(), vec![link_to_top])
        };
        let swapped =
            Expr::atomic(self.compare_exchange(expected), list.head.clone(), list.order, vec![node.address()]);
        attempt.push(Stmt::when(swapped, vec![Stmt::Jump(Jump::Break)]));
        let attempts = 1 + self.dice.within(tuning::FUEL);
        out.push(self.repeated(0..attempts, |_, _, body| body.extend(attempt)));
    }

    fn walk_list(&mut self, list: &List, out: &mut Vec<Stmt>) {
        let cursor = self.bind(list.link_type(), self.read_link(&list.head, list.order), out);
        let (like, count) = (self.pointee(list.node.clone(), 1), self.dice.within(tuning::LIST_LENGTH));
        let visit = |builder: &mut Self, node: &Pointee, body: &mut Vec<Stmt>| {
            builder.visit_node(node, body);
            body.push(Stmt::Assign(cursor.into(), builder.read_link(&list.next_of(node), list.order)));
        };
        out.push(
            self.repeated(0..count, |builder, _, body| body.push(builder.follow(Expr::read(cursor), &like, visit))),
        );
    }

    fn pop_node(&mut self, list: &List, out: &mut Vec<Stmt>) {
        let top = self.bind(list.link_type(), self.read_link(&list.head, list.order), out);
        let like = self.pointee(list.node.clone(), 1);
        out.push(self.follow(Expr::read(top), &like, |builder, node, body| {
            let next = builder.read_link(&list.next_of(node), Order::Relaxed);
            if !builder.is_atomic(&list.head) {
                body.push(Stmt::Assign(list.head.clone(), next));
                return builder.visit_node(node, body);
            }
            let next = Expr::read(builder.bind(list.link_type(), next, body));
            let swapped = Expr::atomic(builder.compare_exchange(top.into()), list.head.clone(), list.order, vec![next]);
            body.push(Stmt::when(swapped, builder.nested(|builder, block| builder.visit_node(node, block))));
        }));
    }

    fn visit_node(&mut self, node: &Pointee, out: &mut Vec<Stmt>) {
        if self.dice.coin() {
            return self.work_on(node, out);
        }
        self.touch_part(node, out);
        if self.dice.coin() {
            self.shape(Shape::GuardedStore, out);
        }
    }
}
