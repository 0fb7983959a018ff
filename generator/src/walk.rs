//! Visits every node of a tree, parents first, in the order of the source.

use crate::tree::{Allocation, AtomicOp, Expr, Helper, Loan, Place, Program, Step, Stmt, Storage, Variable};
use crate::types::Type;

pub enum Node<'a> {
    Block(&'a mut Vec<Stmt>),
    Stmt(&'a mut Stmt),
    Expr(&'a mut Expr),
    Place(&'a mut Place),
    /// The whole type of a field, global, parameter, result or local.
    Type(&'a mut Type),
}

pub type Visitor<'v> = &'v mut dyn FnMut(Node);

impl Program {
    pub(crate) fn walk(&mut self, visit: Visitor) {
        self.records.iter_mut().flat_map(|record| &mut record.fields).for_each(|field| visit(Node::Type(field)));
        for global in &mut self.globals {
            visit(Node::Type(&mut global.ty));
            global.target.iter_mut().chain(&mut global.dynamic_initialiser).for_each(|value| value.walk(visit));
        }
        self.helpers.iter_mut().for_each(|helper| helper.walk(visit));
        self.parameters.iter_mut().for_each(|parameter| visit(Node::Type(parameter)));
        walk_block(&mut self.body, visit);
    }

    /// Whether it uses the heap, a local whose address is taken, or memory behind a parameter of `test`.
    pub fn uses_pointed_memory(&self) -> bool {
        let mut found = self.parameters.iter().any(|parameter| matches!(parameter, Type::Pointer(..)));
        self.clone().walk(&mut |node| found |= matches!(node, Node::Stmt(Stmt::Allocate(_))));
        found
    }

    /// Whether gcc at `-O0` can be clang's reference for it. Both must lay its data out alike, and nothing may be copied
    /// onto itself, since gcc drops that even there.
    pub fn is_portable(&self) -> bool {
        let mut is_portable = true;
        self.clone().walk(&mut |node| {
            is_portable &= match node {
                Node::Type(ty) => !self.has_padded_atomic(ty),
                Node::Stmt(Stmt::Assign(to, Expr::Read(from))) => to != from,
                Node::Stmt(Stmt::Copy(Expr::Address(to, _), Expr::Address(from, _))) => to != from,
                _ => true,
            }
        });
        is_portable
    }

    /// The statics that each helper declares, and last those of the entry function: the ones that it is first to name.
    pub(crate) fn function_statics(&self) -> Vec<Vec<usize>> {
        let mut statics = vec![Vec::new(); self.helpers.len() + 1];
        let is_local = |global: &usize| self.globals[*global].storage == Storage::Function;
        for global in (0..self.globals.len()).filter(is_local) {
            let names_it = |helper: &Helper| {
                let mut found = false;
                helper.clone().walk(&mut |node| found |= matches!(node.name(), Some(Name::Global(n)) if *n == global));
                found
            };
            statics[self.helpers.iter().position(names_it).unwrap_or(self.helpers.len())].push(global);
        }
        statics
    }

    /// Visits only the node that `walk` comes to after `position` others.
    pub(crate) fn visit_at(&mut self, position: usize, visit: Visitor) {
        let mut seen = 0;
        self.walk(&mut |node| {
            if seen == position {
                visit(node);
            }
            seen += 1;
        });
    }
}

impl Helper {
    pub fn walk(&mut self, visit: Visitor) {
        self.parameters.iter_mut().for_each(|parameter| visit(Node::Type(parameter)));
        walk_block(&mut self.body, visit);
        if let Some((ty, value)) = &mut self.result {
            visit(Node::Type(ty));
            value.walk(visit);
        }
    }
}

pub fn walk_block(block: &mut Vec<Stmt>, visit: Visitor) {
    visit(Node::Block(block));
    block.iter_mut().for_each(|stmt| stmt.walk(visit));
}

impl Stmt {
    pub fn walk(&mut self, visit: Visitor) {
        visit(Node::Stmt(self));
        self.walk_head(visit);
        self.blocks_mut().into_iter().for_each(|block| walk_block(block, visit));
    }

    /// Visits what this statement holds outside its blocks.
    pub fn walk_head(&mut self, visit: Visitor) {
        match self {
            Stmt::Let(_, ty, value) | Stmt::Follow(_, ty, value, _) => {
                visit(Node::Type(ty));
                value.walk(visit);
            }
            Stmt::Assign(place, value) | Stmt::Update(place, _, value) => {
                place.walk(visit);
                value.walk(visit);
            }
            Stmt::Eval(value) | Stmt::If(value, ..) | Stmt::Switch(value, _) | Stmt::Fill(value, _) => {
                value.walk(visit)
            }
            Stmt::Allocate(allocation) => visit(Node::Type(&mut allocation.ty)),
            Stmt::Lend(loan) => loan.pointer.walk(visit),
            Stmt::Spin { until, .. } => until.walk(visit),
            Stmt::Loop(counted) => counted.bound.iter_mut().for_each(|bound| bound.walk(visit)),
            Stmt::Copy(to, from) => {
                to.walk(visit);
                from.walk(visit);
            }
            Stmt::Block(_)
            | Stmt::Jump(_)
            | Stmt::Fence(..)
            | Stmt::SignalFence
            | Stmt::Barrier
            | Stmt::Locked(..)
            | Stmt::Unlocked(..) => {}
        }
    }

    pub fn blocks_mut(&mut self) -> Vec<&mut Vec<Stmt>> {
        match self {
            Stmt::If(_, then, otherwise) => vec![then, otherwise],
            Stmt::Switch(_, cases) => cases.iter_mut().map(|case| &mut case.body).collect(),
            Stmt::Loop(counted) => vec![&mut counted.body],
            Stmt::Block(body)
            | Stmt::Locked(_, _, body)
            | Stmt::Unlocked(_, body)
            | Stmt::Follow(.., body)
            | Stmt::Lend(Loan { body, .. }) => vec![body],
            Stmt::Allocate(Allocation { draft, body, .. }) => {
                draft.iter_mut().map(|draft| &mut draft.body).chain([body]).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The local that it declares, for the statements after it or for those inside it.
    pub fn declared(&self) -> Option<(u32, &Type)> {
        match self {
            Stmt::Let(local, ty, _) | Stmt::Follow(local, ty, ..) | Stmt::Allocate(Allocation { local, ty, .. }) => {
                Some((*local, ty))
            }
            _ => None,
        }
    }

    /// Whether it names the local. Takes `&mut` only because `walk` does.
    pub fn mentions(&mut self, local: u32) -> bool {
        let mut found = false;
        self.walk(&mut |node| found |= matches!(node, Node::Place(place) if place.root == Variable::Local(local)));
        found
    }
}

impl Expr {
    pub fn walk(&mut self, visit: Visitor) {
        visit(Node::Expr(self));
        match self {
            Expr::Read(place) | Expr::Address(place, _) => place.walk(visit),
            Expr::Atomic(atomic) => {
                atomic.place.walk(visit);
                if let AtomicOp::CompareExchange { expected, .. } = &mut atomic.op {
                    expected.walk(visit);
                }
            }
            _ => {}
        }
        self.each_operand(&mut |operand| operand.walk(visit));
    }

    pub fn each_operand(&mut self, visit: &mut dyn FnMut(&mut Expr)) {
        match self {
            Expr::Int(_) | Expr::Quarters(_) | Expr::Null | Expr::Read(_) | Expr::Address(..) => {}
            Expr::Cast(_, inner) | Expr::Unary(_, inner) | Expr::FloatBits(inner) => visit(inner),
            Expr::Binary(_, left, right) => [left, right].into_iter().for_each(|operand| visit(operand)),
            Expr::Select(condition, then, otherwise) => {
                [condition, then, otherwise].into_iter().for_each(|operand| visit(operand))
            }
            Expr::Record(_, operands) | Expr::Call(_, operands) => operands.iter_mut().for_each(visit),
            Expr::Atomic(atomic) => atomic.operands.iter_mut().for_each(visit),
        }
    }
}

impl Place {
    fn walk(&mut self, visit: Visitor) {
        visit(Node::Place(self));
        for step in &mut self.path {
            if let Step::Index(index) = step {
                index.walk(visit);
            }
        }
    }
}

/// A number by which a node refers to a declaration, or declares a local.
pub enum Name<'a> {
    Record(&'a mut usize),
    Global(&'a mut usize),
    Helper(&'a mut usize),
    Local(&'a mut u32),
}

impl<'a> Node<'a> {
    pub fn name(self) -> Option<Name<'a>> {
        let variable = match self {
            Node::Place(place) => &mut place.root,
            Node::Stmt(Stmt::Loop(counted)) => &mut counted.counter,
            Node::Stmt(Stmt::Let(local, ..) | Stmt::Follow(local, ..) | Stmt::Allocate(Allocation { local, .. })) => {
                return Some(Name::Local(local));
            }
            Node::Stmt(Stmt::Locked(lock, ..) | Stmt::Unlocked(lock, _)) => return Some(Name::Global(lock)),
            Node::Stmt(Stmt::Lend(loan)) => return Some(Name::Global(&mut loan.slot)),
            Node::Expr(Expr::Call(helper, _)) => return Some(Name::Helper(helper)),
            Node::Expr(Expr::Record(record, _)) => return Some(Name::Record(record)),
            Node::Type(ty) => {
                return if let Type::Record(record) = ty.core_mut() { Some(Name::Record(record)) } else { None };
            }
            _ => return None,
        };
        Some(match variable {
            Variable::Global(global) => Name::Global(global),
            Variable::Local(local) => Name::Local(local),
        })
    }
}
