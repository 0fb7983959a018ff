//! Builds chains of dependencies: a load, a few hops that its value takes, and an access that depends on it.
//!
//! The hops are those that optimisers see through. Each gives its value a local of its own, since a compiler folds what
//! it can of one expression even at `-O0`.

use super::Builder;
use super::choices::{Hop, Shape, Sink};
use super::object::Pointee;
use super::place::Want;
use crate::tree::{AtomicOp, Binary, Expr, Global, Loop, LoopForm, Order, Place, Step, Stmt, Variable};
use crate::tuning::{self, chance};
use crate::types::{RecordKind, Scalar, Type};

/// The fields of a node.
const NEXT: usize = 0;
const VALUE: usize = 1;

impl Builder<'_> {
    pub(super) fn chain(&mut self, out: &mut Vec<Stmt>) {
        self.spend(3);
        if self.dice.percent(chance::POINTER_CHAIN) {
            return self.pointer_chain(out);
        }
        let start = self.word();
        let value = self.load_marked(start, out);
        self.go_on(value, out);
    }

    fn word_type(&self) -> Type {
        Type::Scalar(self.style.integer)
    }

    /// A shared integer, atomic or not.
    fn word(&mut self) -> Place {
        let want = if self.varies() { Want::AtomicInteger } else { Want::Exactly(self.word_type()) };
        self.place(&want)
    }

    /// As the kernel would access it, mostly.
    fn marked(&mut self, place: Place) -> Place {
        let is_castable = !self.is_atomic(&place) && !self.object(&place).volatile;
        Place { volatile_cast: is_castable && self.usually(), ..place }
    }

    fn read_marked(&mut self, place: Place) -> Expr {
        match self.object(&place).ty {
            Type::Atomic(..) => Expr::atomic(AtomicOp::Load, place, Order::Relaxed, Vec::new()),
            _ => Expr::Read(self.marked(place)),
        }
    }

    fn load_marked(&mut self, place: Place, out: &mut Vec<Stmt>) -> Variable {
        let read = self.read_marked(place);
        self.bind(self.word_type(), read, out)
    }

    fn store_marked(&mut self, place: Place, value: Expr) -> Stmt {
        let ty = self.object(&place).ty.clone();
        Stmt::set(self.marked(place), &ty, value, Order::Relaxed)
    }

    /// The element of a new array that `index` leads to.
    fn element_at(&mut self, index: Variable) -> Place {
        let array = Type::Array(Box::new(self.word_type()), self.dice.weighted(tuning::CHAIN_LENGTHS));
        Place::from(Variable::Global(self.add_global(Global::new(array)))).then(Step::Index(Expr::read(index)))
    }

    /// Two constants, which are often the same.
    fn arms(&mut self) -> [Expr; 2] {
        let first = self.constant();
        [if self.dice.coin() { first.clone() } else { self.constant() }, first]
    }

    /// Takes the value through some hops, and to an access.
    fn go_on(&mut self, mut value: Variable, out: &mut Vec<Stmt>) {
        for _ in 0..self.dice.weighted(tuning::HOP_COUNTS) {
            value = self.hop(value, out);
        }
        self.sink(value, out);
        if self.dice.coin() {
            let (later, constant) = (self.word(), self.constant());
            out.push(self.store_marked(later, constant));
        }
    }

    fn hop(&mut self, value: Variable, out: &mut Vec<Stmt>) -> Variable {
        let (ty, read) = (self.word_type(), Expr::read(value));
        let next = match self.dice.weighted(tuning::HOPS) {
            Hop::Arithmetic => read.binary(self.dice.weighted(tuning::OPERATORS), self.integer()),
            Hop::AgainstCopy => {
                let copy = Expr::read(self.bind(ty.clone(), read.clone(), out));
                read.binary(self.dice.one_of([Binary::Sub, Binary::Xor, Binary::Eq, Binary::Le]), copy)
            }
            Hop::AgainstZero => {
                let zero = Expr::read(self.bind(ty.clone(), Expr::Int(0), out));
                read.binary(self.dice.one_of([Binary::Mul, Binary::And]), zero)
            }
            Hop::OutOfRange => {
                let bits = self.dice.within(1..=4);
                let low = self.bind(ty.clone(), read.binary(Binary::And, Expr::Int((1 << bits) - 1)), out);
                Expr::read(low).binary(Binary::Shr, Expr::Int(self.dice.within(bits - 1..=bits).into()))
            }
            Hop::Select => {
                let [then, otherwise] = self.arms().map(|arm| Expr::read(self.bind(ty.clone(), arm, out)));
                self.tested(read).select(then, otherwise)
            }
            Hop::Branch => {
                let [before, after] = self.arms();
                let chosen = self.bind(ty, before, out);
                out.push(Stmt::when(self.tested(read), vec![Stmt::Assign(chosen.into(), after)]));
                return chosen;
            }
            Hop::Index => {
                let element = self.element_at(value);
                self.read_marked(element)
            }
            Hop::Memory => {
                let place = self.place(&Want::Exactly(ty.clone()));
                out.push(Stmt::Assign(place.clone(), read));
                Expr::Read(place)
            }
            Hop::Helper if self.scope.flags.nesting >= tuning::NESTING => read,
            Hop::Helper => {
                let helper = self.define_helper(vec![ty.clone()], |builder, body| {
                    Some((builder.word_type(), Expr::read(builder.hop(Variable::Local(0), body))))
                });
                Expr::Call(helper, vec![read])
            }
        };
        self.bind(ty, next, out)
    }

    fn sink(&mut self, value: Variable, out: &mut Vec<Stmt>) {
        let (read, constant) = (Expr::read(value), self.constant());
        let stmt = match self.dice.weighted(tuning::SINKS) {
            Sink::Value => {
                let place = self.word();
                self.store_marked(place, read.binary(Binary::Add, constant))
            }
            Sink::StoreAddress => {
                let element = self.element_at(value);
                self.store_marked(element, constant)
            }
            Sink::LoadAddress => {
                let (element, result) = (self.element_at(value), self.place(&Want::Exactly(self.word_type())));
                let loaded = self.load_marked(element, out);
                Stmt::Assign(result, Expr::read(loaded))
            }
            Sink::KnownValue if self.scope.flags.nesting < tuning::NESTING => {
                Stmt::when(read.binary(Binary::Eq, constant), self.nested(|builder, block| builder.sink(value, block)))
            }
            Sink::KnownValue | Sink::Branch => {
                let place = self.word();
                let [then, otherwise] = self.arms().map(|arm| vec![self.store_marked(place.clone(), arm)]);
                Stmt::If(self.tested(read), then, if self.usually() { otherwise } else { Vec::new() })
            }
            Sink::Loop => {
                let counter = Variable::Local(self.fresh_local());
                let element = self.element_at(counter);
                let (body, limit) =
                    (vec![self.store_marked(element, constant)], self.dice.within(tuning::SHORT_LENGTH));
                let (form, bound) = (LoopForm::Up, Some(read));
                Stmt::Loop(Loop { form, counter, ty: Scalar::I32, start: 0, limit, step: 1, bound, body })
            }
        };
        out.push(stmt);
    }

    /// A head that leads to one global node, and that perhaps to another.
    fn pointer_chain(&mut self, out: &mut Vec<Stmt>) {
        let node = Type::Record(self.program.records.len());
        let is_atomic = self.varies();
        let link = self.link_type(&node, 1, is_atomic);
        self.add_record(RecordKind::Struct, vec![link.clone(), self.word_type()]);
        let nodes = [(); 2].map(|()| Place::from(Variable::Global(self.add_global(Global::new(node.clone())))));
        let target = Some(Expr::Address(nodes[0].clone(), 1));
        let head = Variable::Global(self.add_global(Global { target, ..Global::new(link) }));
        let length = if self.dice.coin() { 1 } else { 2 };
        if length == 2 {
            out.push(self.store_marked(nodes[0].clone().then(Step::Field(NEXT)), Expr::Address(nodes[1].clone(), 1)));
        }
        self.chase(head.into(), &nodes[..length], out);
    }

    /// Follows the link, which leads to the first of `nodes`.
    fn chase(&mut self, link: Place, nodes: &[Place], out: &mut Vec<Stmt>) {
        let (read, like) = (self.read_marked(link), self.pointee(self.object(&nodes[0]).ty.clone(), 1));
        let use_node = |builder: &mut Self, node: &Pointee, body: &mut Vec<Stmt>| {
            let value = node.first().then(Step::Field(VALUE));
            if nodes.len() > 1 {
                builder.chase(node.first().then(Step::Field(NEXT)), &nodes[1..], body)
            } else if builder.varies() {
                let constant = builder.constant();
                body.push(builder.store_marked(value, constant))
            } else {
                let value = builder.load_marked(value, body);
                builder.go_on(value, body)
            }
        };
        out.push(self.follow(read, &like, |builder, node, body| {
            if !builder.dice.percent(chance::KNOWN_ADDRESS) {
                return use_node(builder, node, body);
            }
            let known = builder.nested(|builder, block| use_node(builder, node, block));
            let other =
                if builder.varies() { builder.nested(|it, block| it.shape(Shape::Assign, block)) } else { Vec::new() };
            let is_known =
                Expr::read(Variable::Local(node.local)).binary(Binary::Eq, Expr::Address(nodes[0].clone(), 1));
            body.push(Stmt::If(is_known, known, other));
        }));
    }
}
