//! Builds the life of an object on the heap or the stack: it is made, set, maybe published, and worked on.

use super::Builder;
use super::choices::{Exposure, Feature, Shape};
use super::place::Want;
use crate::tree::{Allocation, Allocator, Draft, Expr, Global, Language, Order, Place, Step, Stmt, Storage, Variable};
use crate::tuning::{self, chance, limit};
use crate::types::{RecordKind, Type};

/// Some elements in a row, and the local that points at them.
#[derive(Clone)]
pub struct Pointee {
    pub local: u32,
    pub element: Type,
    pub length: u32,
}

impl Pointee {
    pub fn first(&self) -> Place {
        Place::first(Variable::Local(self.local))
    }

    pub fn address(&self) -> Expr {
        Expr::Address(self.first(), self.length)
    }

    pub fn pointer_type(&self) -> Type {
        Type::Pointer(Box::new(self.element.clone()), self.length)
    }
}

impl Builder<'_> {
    /// An element type and a length that give the program's theme something to work on.
    pub(super) fn layout(&mut self) -> (Type, u32) {
        if self.has(Feature::Values) {
            return (self.value_record(), 1);
        }
        let is_array = if self.has(Feature::Arrays) { !self.rarely() } else { self.varies() };
        let wants_atomic = self.style.themed.contains(&Shape::Atomic) || self.has(Feature::Handles);
        let element = if wants_atomic && self.dice.coin() || self.rarely() {
            self.type_with(&Want::Handle, false)
        } else if self.has(Feature::BitFields) || self.uses(Feature::Structs) || !is_array && self.usually() {
            self.record_type()
        } else {
            Type::Scalar(self.number_type())
        };
        let (element, length) = match element {
            Type::Array(element, length) => (*element, length),
            element => (element, if is_array { self.array_length() } else { 1 }),
        };
        let room = (limit::LEAVES / self.program.leaf_count(&element)).max(1);
        (element, length.min(room))
    }

    pub(super) fn pointee(&mut self, element: Type, length: u32) -> Pointee {
        Pointee { local: self.fresh_local(), element, length }
    }

    pub(super) fn new_object(&mut self, is_on_stack: bool, out: &mut Vec<Stmt>) {
        if is_on_stack && self.varies() {
            let call = self.synchronising_call(|builder, body| {
                builder.object_life(true, body);
                None
            });
            return out.push(Stmt::Eval(call));
        }
        self.object_life(is_on_stack, out);
    }

    fn object_life(&mut self, is_on_stack: bool, out: &mut Vec<Stmt>) {
        let (element, length) = self.layout();
        let object = self.pointee(element, length);
        let exposure = match self.dice.weighted(tuning::EXPOSURES) {
            Exposure::Given if is_on_stack => Exposure::Lent,
            exposure => exposure,
        };
        let allocator = if is_on_stack { Allocator::Stack } else { self.heap_allocator(&object.element) };
        let is_freed = exposure != Exposure::Given && (is_on_stack || self.usually());
        let life = |builder: &mut Self, body: &mut Vec<Stmt>| {
            if builder.varies() {
                builder.touch_part(&object, body);
                builder.stmt(body);
            }
            match exposure {
                Exposure::Private => {
                    builder.work_on(&object, body);
                    let part = builder.number_in(&object);
                    part.into_iter().for_each(|part| builder.load(part, body));
                }
                Exposure::Lent => builder.lend(&object, body),
                Exposure::Given => builder.give(&object, body),
            }
        };
        out.push(self.allocate(&object, allocator, is_freed, life));
        // Making and publishing the object are paid for last, which leaves the theme its statements.
        self.spend(2);
    }

    pub(super) fn lent_thread_local(&mut self, out: &mut Vec<Stmt>) {
        let (element, length) = loop {
            let (element, length) = self.layout();
            if self.program.is_assignable(&element) {
                break (element, length);
            }
        };
        let ty = if length == 1 { element.clone() } else { Type::Array(Box::new(element.clone()), length) };
        let global = Variable::Global(self.add_global(Global { storage: Storage::Thread, ..Global::new(ty) }));
        let first = if length == 1 { global.into() } else { Place::first(global) };
        let object = self.pointee(element, length);
        out.push(Stmt::Let(object.local, object.pointer_type(), Expr::Address(first, length)));
        self.scope.locals.push((object.local, object.pointer_type()));
        self.lend(&object, out);
        self.spend(2);
    }

    pub(super) fn heap_allocator(&mut self, element: &Type) -> Allocator {
        let needs_constructor = !self.program.all_leaves(element, |leaf| !leaf.is_declared_atomic());
        let is_new = self.program.language == Language::Cpp && (needs_constructor || self.dice.coin());
        if is_new { Allocator::New } else { Allocator::Malloc }
    }

    /// Makes the object and sets all of it, and then runs what `life` makes.
    pub(super) fn allocate(
        &mut self,
        object: &Pointee,
        allocator: Allocator,
        is_freed: bool,
        life: impl FnOnce(&mut Self, &mut Vec<Stmt>),
    ) -> Stmt {
        let is_plain = self.program.is_plain(&object.element);
        let is_zeroed = self.dice.coin() || !is_plain && !self.can_set_members(object);
        let mut draft = None;
        if allocator == Allocator::Malloc && is_plain && object.length > 1 && self.dice.percent(chance::REALLOCATED) {
            let length = self.dice.one_of([object.length / 2, object.length - 1, object.length + 1]).min(limit::LENGTH);
            let drafted = Pointee { length, ..object.clone() };
            let set = if is_zeroed { length } else { 0 };
            draft = Some(Draft {
                length,
                body: self.life(&drafted, set, |builder, body| builder.touch_part(&drafted, body)),
            });
        }
        let set = draft.as_ref().map_or(if is_zeroed { object.length } else { 0 }, |draft| draft.length);
        let body = self.life(object, set, life);
        Stmt::Allocate(Allocation {
            local: object.local,
            ty: object.pointer_type(),
            allocator,
            is_zeroed,
            is_freed,
            draft,
            body,
        })
    }

    /// Sets the elements from number `set` on, and only then lets other statements name the object.
    fn life(&mut self, object: &Pointee, set: u32, rest: impl FnOnce(&mut Self, &mut Vec<Stmt>)) -> Vec<Stmt> {
        self.enclosed(|builder, body| {
            if set < object.length {
                builder.set_elements(object, set, body);
            }
            builder.scope.locals.push((object.local, object.pointer_type()));
            rest(builder, body);
        })
    }

    /// Builds a block that nearly always runs, and so does not count towards the depth of nesting.
    pub(super) fn enclosed(&mut self, fill: impl FnOnce(&mut Self, &mut Vec<Stmt>)) -> Vec<Stmt> {
        self.nested(|builder, block| {
            builder.scope.flags.nesting -= 1;
            fill(builder, block);
        })
    }

    /// Whether it is one struct, and one statement can set each member.
    fn can_set_members(&self, object: &Pointee) -> bool {
        let Type::Record(record) = object.element else { return false };
        let record = &self.program.records[record];
        let is_simple = |field: &Type| match field {
            Type::Array(element, _) => {
                element.is_pointee() && self.program.is_plain(element) && record.kind == RecordKind::Struct
            }
            Type::Record(_) => self.program.is_plain(field),
            other => !matches!(other.unqualified().without_atomic(), Type::Record(_)),
        };
        object.length == 1 && record.kind != RecordKind::Union && record.fields.iter().all(is_simple)
    }

    fn set_elements(&mut self, object: &Pointee, from: u32, out: &mut Vec<Stmt>) {
        let (root, element) = (Place::from(Variable::Local(object.local)), &object.element);
        if let Type::Record(record) = element
            && self.can_set_members(object)
            && (self.usually() || !self.program.is_plain(element))
        {
            let fields = self.program.records[*record].fields.clone();
            let pause = self.varies().then(|| self.dice.index(fields.len()));
            for (number, field) in fields.iter().enumerate().filter(|(_, field)| !field.is_unnamed()) {
                if pause == Some(number) {
                    self.synchronisation(out);
                }
                out.push(self.first_store(object.first().then(Step::Field(number)), field));
            }
        } else if object.length == 1 {
            out.push(self.first_store(object.first(), element));
        } else if self.dice.coin() {
            let start = root.then(Step::Index(Expr::Int(from.into())));
            out.push(self.fill_bytes(Expr::Address(start, object.length - from), element));
        } else {
            out.push(self.repeated(from..object.length, |builder, counter, body| {
                body.push(builder.first_store(root.then(Step::Index(Expr::read(counter))), element));
            }));
        }
    }

    fn first_store(&mut self, place: Place, ty: &Type) -> Stmt {
        self.volatile_left = false;
        let value = match ty.unqualified().without_atomic() {
            Type::Array(element, length) => {
                return self.fill_bytes(Expr::Address(place.then(Step::Index(Expr::Int(0))), *length), element);
            }
            Type::Link(..) => Expr::Null,
            number if number.number().is_some() && self.usually() => self.constant(),
            other => self.value(other),
        };
        Stmt::set(place, ty.unqualified(), value, Order::Relaxed)
    }

    /// A release, an acquire, or both.
    pub(super) fn synchronisation(&mut self, out: &mut Vec<Stmt>) {
        if self.dice.coin() {
            self.release(out);
            if self.dice.coin() {
                return;
            }
        }
        self.wait(out);
    }

    fn number_in(&mut self, object: &Pointee) -> Option<Place> {
        let ty = object.pointer_type();
        let want = [Want::Integer, Want::Float].into_iter().find(|want| self.contains(&ty, want, false))?;
        Some(self.part_of(Variable::Local(object.local).into(), &want, false))
    }

    pub(super) fn touch_part(&mut self, object: &Pointee, out: &mut Vec<Stmt>) {
        match self.number_in(object) {
            Some(part) => self.touch(&part, out),
            None => self.atomic(out),
        }
    }

    /// The program's theme with the object in scope, here or in a helper that gets it by pointer.
    pub(super) fn work_on(&mut self, object: &Pointee, out: &mut Vec<Stmt>) {
        if !self.scope.counters.is_empty() {
            return self.touch_part(object, out);
        }
        if self.varies() {
            let parameter = Pointee { local: 0, ..object.clone() };
            let helper = self.define_helper(vec![object.pointer_type()], |builder, body| {
                builder.themed_work(&parameter, body);
                None
            });
            return out.push(Stmt::Eval(Expr::Call(helper, vec![object.address()])));
        }
        self.themed_work(object, out);
    }

    fn themed_work(&mut self, object: &Pointee, out: &mut Vec<Stmt>) {
        let start = out.len();
        match self.dice.pick(self.style.themed) {
            _ if self.has(Feature::Values) && self.usually() => self.shape(Shape::ByValue, out),
            _ if self.varies() => self.shape(Shape::Across, out),
            Some(shape) => self.shape(*shape, out),
            None => self.fill(out),
        }
        if !out[start..].iter_mut().any(|stmt| stmt.mentions(object.local)) {
            self.touch_part(object, out);
        } else if self.budget > 0 && self.dice.coin() {
            self.stmt(out);
        }
    }
}
