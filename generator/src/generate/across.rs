//! Builds accesses to the same memory on both sides of some synchronisation, which tempt a compiler to drop one.

use super::Builder;
use super::choices::{Barrier, Bulk, Shape, Subject};
use super::place::Want;
use crate::tree::{Expr, Inlining, Jump, Place, Step, Stmt, Variable};
use crate::tuning::{self, chance};
use crate::types::{Scalar, Type};

/// A record, or several elements of an array.
struct Extent {
    first: Place,
    length: u32,
    element: Type,
}

impl Extent {
    fn address(&self) -> Expr {
        Expr::Address(self.first.clone(), self.length)
    }

    fn is_record(&self) -> bool {
        self.length == 1 && matches!(self.element, Type::Record(_))
    }
}

/// What the side before the synchronisation leaves for the side after it to do.
enum Echo {
    Touch(Place),
    /// The local holds what was read from the place.
    Use(Variable, Place),
    /// Touch the first, which the second may be copied to or from.
    Bulk(Extent, Extent),
    Call((usize, Vec<Expr>)),
    Repeat(Vec<Stmt>),
}

impl Builder<'_> {
    pub(super) fn across(&mut self, out: &mut Vec<Stmt>) {
        self.spend(3);
        let barrier = self.dice.weighted(tuning::BARRIERS);
        let both_sides = |builder: &mut Self, block: &mut Vec<Stmt>| {
            let echo = builder.before(block);
            builder.separated(barrier, |builder, block| builder.after(echo, block), block);
        };
        if let Barrier::Relock = barrier { self.locked(both_sides, out) } else { both_sides(self, out) }
    }

    fn before(&mut self, out: &mut Vec<Stmt>) -> Echo {
        let mut made = Vec::new();
        let echo = match self.dice.weighted(tuning::SUBJECTS) {
            Subject::Number => {
                let place = self.number_place();
                self.touch(&place, &mut made);
                Some(Echo::Touch(place))
            }
            Subject::Carried => {
                let place = if self.usually() { self.number_place() } else { self.record().first };
                let ty = self.object(&place).ty;
                let ty = ty.number().map_or_else(|| ty.clone(), |(scalar, _)| Type::Scalar(scalar));
                return Echo::Use(self.bind(ty, Expr::Read(place.clone()), out), place);
            }
            Subject::Aggregate => {
                let one = if self.dice.coin() { self.record() } else { self.extent(&Want::Pointee, true) };
                let other = self.extent_like(&one);
                self.touch_in_bulk(&one, &other, &mut made);
                Some(Echo::Bulk(one, other))
            }
            Subject::Accessed => {
                let call = self.accessor_call();
                self.make_call(call.clone(), &mut made);
                Some(Echo::Call(call))
            }
            Subject::Statement => {
                let shape = self.dice.weighted(tuning::REPEATED_SHAPES);
                self.shape(shape, &mut made);
                None
            }
        };
        out.extend(made.iter().cloned());
        echo.filter(|_| self.usually()).unwrap_or_else(|| {
            // Without its declarations, the repetition works on the values of the first time.
            if self.dice.coin() {
                made.retain(|stmt| !matches!(stmt, Stmt::Let(..)));
            }
            Echo::Repeat(made)
        })
    }

    fn after(&mut self, echo: Echo, out: &mut Vec<Stmt>) {
        match echo {
            Echo::Touch(place) => self.touch(&place, out),
            Echo::Use(local, source) => {
                let ty = self.type_of(local).clone();
                let target = if self.dice.coin() { source } else { self.place(&Want::Exactly(ty)) };
                let store = Stmt::Assign(target, Expr::read(local));
                out.push(if self.varies() { Stmt::when(self.branch_condition(), vec![store]) } else { store });
            }
            Echo::Bulk(one, other) => {
                let other = if self.dice.coin() { other } else { self.extent_like(&one) };
                self.touch_in_bulk(&one, &other, out);
            }
            Echo::Call(call) => self.make_call(call, out),
            Echo::Repeat(mut statements) => out.append(&mut statements),
        }
    }

    /// A new helper that does nothing but read or write a number, and its arguments. Compilers sum such a function up, and
    /// then treat its calls as they do loads and stores, but with other code.
    fn accessor_call(&mut self) -> (usize, Vec<Expr>) {
        let ty = Type::Scalar(self.number_type());
        let (by_pointer, reads) = (self.usually(), self.usually());
        let want = Want::Exactly(ty.clone());
        let (arguments, parameters) = by_pointer.then(|| self.pointer(&want, false)).into_iter().unzip();
        let helper = self.define_helper(parameters, |builder, body| {
            let place = if by_pointer { Place::first(Variable::Local(0)) } else { builder.place(&want) };
            if reads {
                return Some((ty, Expr::Read(place)));
            }
            body.push(Stmt::Assign(place, builder.constant()));
            None
        });
        // The one argument of a static helper would be moved into it.
        let made = &mut self.program.helpers[helper];
        made.is_exported = by_pointer && made.inlining != Inlining::Always && self.dice.coin();
        (helper, arguments)
    }

    fn extent(&mut self, want: &Want, indexed: bool) -> Extent {
        let (first, length) = self.elements(want, indexed);
        Extent { element: self.object(&first).ty.clone(), first, length }
    }

    fn record(&mut self) -> Extent {
        let record = self.record_type();
        self.extent(&Want::Exactly(record), false)
    }

    fn extent_like(&mut self, one: &Extent) -> Extent {
        let (first, length) = self.elements_apart(&one.first, one.length > 1);
        Extent { first, length, element: one.element.clone() }
    }

    fn touch_in_bulk(&mut self, one: &Extent, other: &Extent, out: &mut Vec<Stmt>) {
        let by_assignment = one.is_record() && self.usually();
        let copy = |to: &Extent, from: &Extent| match by_assignment {
            true => Stmt::Assign(to.first.clone(), Expr::Read(from.first.clone())),
            false => Stmt::Copy(to.address(), from.address()),
        };
        match self.dice.weighted(tuning::BULKS) {
            Bulk::CopyIn => out.push(copy(one, other)),
            Bulk::CopyOut => out.push(copy(other, one)),
            Bulk::Fill if by_assignment => self.assign(one.first.clone(), out),
            Bulk::Fill => out.push(self.fill_bytes(one.address(), &one.element)),
            Bulk::Part => {
                let mut part = one.first.clone();
                if let Some(Step::Index(Expr::Int(index))) = part.path.last_mut() {
                    *index += i64::from(self.dice.below(one.length));
                }
                let want = if self.contains(&one.element, &Want::Integer, false) { Want::Integer } else { Want::Float };
                let part = self.part_of(part, &want, false);
                self.touch(&part, out);
            }
        }
    }

    /// Synchronises, and then runs what `after` makes. `Barrier::Relock` needs a held lock.
    fn separated(&mut self, barrier: Barrier, after: impl FnOnce(&mut Self, &mut Vec<Stmt>), out: &mut Vec<Stmt>) {
        match barrier {
            Barrier::Handshake => {
                self.release(out);
                return self.receive(after, out);
            }
            Barrier::HandshakeInHelper => return self.handshake_in_helper(after, out),
            Barrier::Relock => self.relock(out),
            Barrier::Single if self.usually() => self.atomic(out),
            Barrier::Single => self.fence(out),
        }
        after(self, out);
    }

    /// Drops a held lock and takes it again, here or in a helper.
    fn relock(&mut self, out: &mut Vec<Stmt>) {
        let Some(&lock) = self.scope.held.last() else { return };
        let between = |builder: &mut Self, block: &mut Vec<Stmt>| {
            let body = builder.section(lock, false, |builder, body| {
                if builder.varies() {
                    builder.shape(Shape::Assign, body)
                }
            });
            block.push(Stmt::Unlocked(lock, body));
            None
        };
        if self.dice.coin() {
            between(self, out);
        } else {
            out.push(Stmt::Eval(Expr::Call(self.define_helper(Vec::new(), between), Vec::new())));
        }
    }

    fn handshake_in_helper(&mut self, after: impl FnOnce(&mut Self, &mut Vec<Stmt>), out: &mut Vec<Stmt>) {
        let (guards, is_split) = (self.dice.percent(chance::GUARDED), self.varies());
        if is_split {
            out.push(Stmt::Eval(self.synchronising_call(|builder, body| {
                builder.release(body);
                None
            })));
        }
        let call = self.synchronising_call(|builder, body| {
            if !is_split {
                builder.release(body);
            }
            let (until, fence) = builder.acquire(body);
            if guards && fence.is_none() && builder.dice.coin() {
                return Some((Type::Scalar(Scalar::Bool), until));
            }
            body.push(Stmt::Spin { until, fuel: builder.dice.within(tuning::FUEL), give_up: Jump::Return });
            body.extend(fence);
            guards.then_some((Type::INT, Expr::Int(1)))
        });
        if guards {
            out.push(Stmt::when(call, self.nested(after)));
        } else {
            out.push(Stmt::Eval(call));
            after(self, out);
        }
    }
}
