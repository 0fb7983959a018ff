//! Chooses among the shapes of statements, and builds those that move data.

use super::Builder;
use super::choices::{Feature, Shape};
use super::place::Want;
use crate::tree::{Binary, Expr, Place, Step, Stmt, Variable};
use crate::tuning::{self, chance};
use crate::types::{RecordKind, Type};

impl Builder<'_> {
    /// Appends a statement, or a few that belong together.
    pub fn stmt(&mut self, out: &mut Vec<Stmt>) {
        let shape = if self.budget == 0 || self.scope.flags.nesting >= tuning::NESTING {
            self.dice.one_of([Shape::Assign, Shape::Update, Shape::GuardedStore])
        } else {
            self.dice.weighted(&self.style.shapes[usize::from(!self.scope.counters.is_empty())])
        };
        self.shape(shape, out);
    }

    /// Appends the statements of a short block.
    pub(super) fn fill(&mut self, out: &mut Vec<Stmt>) {
        for made in 0..self.dice.weighted(tuning::BLOCK_LENGTH) {
            if made == 0 || self.budget > 0 {
                self.stmt(out);
            }
        }
        // A block should not end by declaring something.
        if matches!(out.last(), Some(Stmt::Let(..))) {
            self.shape(Shape::GuardedStore, out);
        }
    }

    pub(super) fn shape(&mut self, shape: Shape, out: &mut Vec<Stmt>) {
        self.spend(1);
        self.volatile_left = false;
        match shape {
            Shape::Assign => self.store_somewhere(Self::assign, out),
            Shape::Update => self.store_somewhere(Self::update, out),
            Shape::Let => self.declaration(out),
            Shape::GuardedStore => self.guarded_store(out),
            Shape::EitherStore => self.either_store(out),
            Shape::If => self.branch(out),
            Shape::Choose => self.choose(out),
            Shape::Repeat if let Some(store) = self.dice.pick(&self.scope.stores) => out.push(store.clone()),
            Shape::Repeat => self.store_somewhere(Self::store, out),
            Shape::Siblings => self.siblings(out),
            Shape::Reset => self.reset(out),
            Shape::Loop if self.has(Feature::ShortNests) && self.usually() => {
                self.counted_loop(|builder, body| builder.counted_loop(Self::fill, body), out)
            }
            Shape::Loop => self.counted_loop(Self::fill, out),
            Shape::Exit => self.exit(out),
            Shape::Switch => self.switch(out),
            Shape::Goto => self.goto(out),
            Shape::RecordCopy => self.record_copy(out),
            Shape::Bytes => self.bytes(out),
            Shape::Call => self.call(out),
            Shape::Atomic => self.atomic(out),
            Shape::Compound => self.compound_assignment(out),
            Shape::Fence => self.fence(out),
            Shape::Locked => self.locked(Self::fill, out),
            Shape::Across => self.across(out),
            Shape::Publish => self.publish(out),
            Shape::Receive => self.receive(Self::fill, out),
            Shape::Protocol => self.protocol(out),
            Shape::Heap => self.new_object(false, out),
            Shape::Stack => self.new_object(true, out),
            Shape::LentThreadLocal => self.lent_thread_local(out),
            Shape::List => self.list(out),
            Shape::ByValue => self.by_value(out),
            Shape::Chain => self.chain(out),
        }
        self.volatile_left = false;
    }

    pub(super) fn spend(&mut self, statements: u32) {
        self.budget = self.budget.saturating_sub(statements);
    }

    /// A plain number.
    pub(super) fn number_place(&mut self) -> Place {
        let want = if self.uses(Feature::Floats) { Want::Float } else { Want::Integer };
        self.place(&want)
    }

    /// A number to store to.
    fn target(&mut self) -> Place {
        self.volatile_left = false;
        if self.has(Feature::Volatile) && self.varies() || self.uses(Feature::VolatileCasts) {
            return self.volatile_place();
        }
        match self.local(|ty| matches!(ty, Type::Scalar(_))) {
            Some(local) if self.rarely() => local.into(),
            _ => self.number_place(),
        }
    }

    fn store_somewhere(&mut self, store: fn(&mut Self, Place, &mut Vec<Stmt>), out: &mut Vec<Stmt>) {
        let target = self.target();
        store(self, target, out);
    }

    /// Starts a full expression that stores to `place`, and gives the type stored.
    fn begin_store(&mut self, place: &Place) -> Type {
        let object = self.object(place);
        let (ty, is_volatile) = (object.ty.clone(), object.volatile || place.volatile_cast);
        self.volatile_left = self.has(Feature::Volatile) && !is_volatile;
        ty
    }

    fn push_store(&mut self, store: Stmt, out: &mut Vec<Stmt>) {
        self.scope.stores.push(store.clone());
        self.volatile_left = false;
        out.push(store);
    }

    /// A constant, which may be held in a local.
    pub(super) fn maybe_hidden(&mut self, constant: Expr, ty: &Type, out: &mut Vec<Stmt>) -> Expr {
        match ty.number() {
            Some((scalar, _)) if self.dice.percent(chance::HIDDEN_CONSTANT) => {
                Expr::read(self.bind(Type::Scalar(scalar), constant, out))
            }
            _ => constant,
        }
    }

    pub(super) fn assign(&mut self, place: Place, out: &mut Vec<Stmt>) {
        let ty = self.begin_store(&place);
        if let Type::Bits(scalar, _) = ty
            && self.dice.percent(chance::WHOLE_FIELD)
        {
            let constant = Expr::Int(-i64::from(self.dice.coin()));
            let value =
                if self.usually() { Expr::read(self.bind(Type::Scalar(scalar), constant, out)) } else { constant };
            return self.push_store(Stmt::Assign(place, value), out);
        }
        let value = if ty.number().is_some() && self.varies() { self.constant() } else { self.value(&ty) };
        let value = match value {
            Expr::Read(same) if same == place && ty.number().is_some() && self.usually() => self.constant(),
            Expr::Int(_) => self.maybe_hidden(value, &ty, out),
            value => value,
        };
        self.push_store(Stmt::Assign(place, value), out);
    }

    /// An operator and a right operand that update a number of type `ty`.
    pub(super) fn change(&mut self, ty: &Type) -> (Binary, Expr) {
        match ty.is_float() {
            true => self.float_operation(),
            false if self.varies() => (Binary::Add, Expr::Int(1)),
            false => (self.dice.weighted(tuning::UPDATES), self.integer()),
        }
    }

    fn update(&mut self, place: Place, out: &mut Vec<Stmt>) {
        let ty = self.begin_store(&place);
        let (op, value) = self.change(&ty);
        self.push_store(Stmt::Update(place, op, value), out);
    }

    pub(super) fn store(&mut self, place: Place, out: &mut Vec<Stmt>) {
        if self.usually() { self.assign(place, out) } else { self.update(place, out) }
    }

    /// Copies the number at `from` to another place.
    pub(super) fn load(&mut self, from: Place, out: &mut Vec<Stmt>) {
        let want = if self.object(&from).ty.is_float() { Want::Float } else { Want::Integer };
        let mut to = self.new_place(&want, false);
        if to == from {
            to = self.place_in_new_global(&want, false);
        }
        out.push(Stmt::Assign(to, Expr::Read(from)));
    }

    pub(super) fn touch(&mut self, place: &Place, out: &mut Vec<Stmt>) {
        if self.dice.coin() { self.load(place.clone(), out) } else { self.store(place.clone(), out) }
    }

    fn declaration(&mut self, out: &mut Vec<Stmt>) {
        if self.uses(Feature::Pointers) {
            return self.pointer_statement(out);
        }
        self.allow_volatile();
        if self.volatile_left && self.varies() {
            return out.push(Stmt::Eval(Expr::Read(self.volatile_place())));
        }
        let ty = Type::Scalar(self.number_type());
        let value = self.value(&ty);
        self.bind(ty, value, out);
    }

    /// Declares a pointer, or points an existing one elsewhere.
    fn pointer_statement(&mut self, out: &mut Vec<Stmt>) {
        let pointers = self.program.globals.iter().enumerate().filter(|(_, global)| global.target.is_some());
        if let Some((global, ty)) = self.dice.among(pointers).map(|(index, global)| (index, global.ty.clone()))
            && let Some(value) = self.pointer_of(&ty)
            && self.dice.coin()
        {
            return out.push(Stmt::Assign(Variable::Global(global).into(), value));
        }
        let indexed = self.uses(Feature::Arrays);
        let (mut value, ty) = self.pointer(&Want::Pointee, indexed);
        if self.dice.coin()
            && let Some(other) = self.pointer_of(&ty)
        {
            value = self.condition().select(value, other);
        }
        let pointer = self.bind(ty, value, out);
        if self.contains(self.type_of(pointer), &Want::Integer, false) {
            let target = self.part_of(pointer.into(), &Want::Integer, false);
            self.store(target, out);
        }
    }

    /// An address that a pointer of type `ty` may hold, unless the object found is too short.
    pub(super) fn pointer_of(&mut self, ty: &Type) -> Option<Expr> {
        let Type::Pointer(element, needed) = ty else { return None };
        let (address, found) = self.pointer(&Want::Exactly((**element).clone()), *needed > 1);
        matches!(found, Type::Pointer(_, length) if length >= *needed).then_some(address)
    }

    pub(super) fn branch_condition(&mut self) -> Expr {
        self.allow_volatile();
        let condition = self.condition();
        self.volatile_left = false;
        condition
    }

    fn guarded_store(&mut self, out: &mut Vec<Stmt>) {
        let condition = self.branch_condition();
        let then = self.nested(|builder, block| {
            let target = builder.target();
            builder.store(target.clone(), block);
            if builder.varies() {
                let beside = builder.neighbour(&target);
                builder.store(beside, block);
            }
        });
        out.push(Stmt::when(condition, then));
    }

    fn siblings(&mut self, out: &mut Vec<Stmt>) {
        self.spend(1);
        let first = if self.scope.counters.is_empty() { self.target() } else { self.new_place(&Want::Integer, true) };
        let mut others = (0..tuning::ATTEMPTS).map(|_| self.neighbour(&first));
        let second = others.find(|other| *other != first).unwrap_or_else(|| first.clone());
        // Filling makes no loads, which leaves the stores to the passes that merge and remove them.
        let fills = self.dice.coin() && !self.object(&first).ty.is_float();
        for place in [first, second] {
            if fills {
                let value = self.constant();
                self.push_store(Stmt::Assign(place, value), out);
            } else {
                self.store(place, out);
            }
        }
    }

    fn reset(&mut self, out: &mut Vec<Stmt>) {
        // Each layout is a new case for the compiler, and a second statement on one object would cover for the first.
        let whole = match self.usually() {
            _ if let Some(pointer) = self.pointer_in_scope(&Want::Record, false) => {
                self.part_of(pointer.into(), &Want::Record, false)
            }
            true => {
                let layout = Want::Exactly(self.struct_type(None));
                self.place_in_new_global(&layout, false)
            }
            false => self.place(&Want::Record),
        };
        let Type::Record(record) = *self.object(&whole).ty else { return };
        let fields = self.program.records[record].fields.clone();
        let is_bit_field = |ty: &Type| matches!(ty, Type::Bits(..));
        let first = self.dice.among((0..fields.len()).filter(|field| is_bit_field(&fields[*field])));
        let first = first.unwrap_or_else(|| self.dice.index(fields.len()));
        let count = self.dice.within(tuning::RESET_MEMBERS);
        let constant = Expr::Int(-i64::from(self.varies()));
        let value = if self.dice.coin() { Expr::read(self.bind(Type::INT, constant, out)) } else { constant };
        let alike = |ty: &Type| ty.number().is_some() && is_bit_field(ty) == is_bit_field(&fields[first]);
        for field in (first..fields.len()).take(count as usize).take_while(|field| alike(&fields[*field])) {
            let mut member = whole.clone();
            member.path.push(Step::Field(field));
            self.push_store(Stmt::Assign(member, value.clone()), out);
        }
    }

    fn either_store(&mut self, out: &mut Vec<Stmt>) {
        self.spend(1);
        let (condition, first) = (self.branch_condition(), self.target());
        let second = if self.varies() {
            self.target()
        } else if self.usually() {
            self.neighbour(&first)
        } else {
            first.clone()
        };
        let then = self.nested(|builder, block| builder.store(first, block));
        let mut otherwise = self.nested(|builder, block| builder.store(second, block));
        if self.varies() {
            otherwise = vec![Stmt::when(self.branch_condition(), otherwise)];
        }
        out.push(Stmt::If(condition, then, otherwise));
    }

    fn choose(&mut self, out: &mut Vec<Stmt>) {
        self.spend(1);
        let target = self.number_place();
        let ty = Type::Scalar(self.object(&target).ty.number().map_or(self.style.integer, |(scalar, _)| scalar));
        let mut arms = [(); 2].map(|()| {
            self.allow_volatile();
            match self.value(&ty) {
                constant @ (Expr::Int(_) | Expr::Quarters(_)) => constant,
                value => Expr::read(self.bind(ty.clone(), value, out)),
            }
        });
        arms.rotate_left(self.dice.index(2));
        let ([then, otherwise], condition) = (arms, self.without_volatile(Self::condition));
        out.push(match self.usually() {
            true => Stmt::Assign(target, condition.select(then, otherwise)),
            false => Stmt::when(condition, vec![Stmt::Assign(target, then)]),
        });
    }

    fn record_copy(&mut self, out: &mut Vec<Stmt>) {
        let mut target = self.place(&Want::Record);
        let is_derived =
            |ty: &Type| matches!(ty, Type::Record(it) if self.program.records[*it].kind == RecordKind::Derived);
        if is_derived(self.object(&target).ty) && self.usually() {
            target.path.push(Step::Field(0));
        }
        let ty = self.object(&target).ty.clone();
        if let Some(lane) = self.program.lane_type(&ty)
            && self.dice.coin()
        {
            let op = Some(self.dice.weighted(tuning::UPDATES)).filter(|op| op.is_bitwise() || !lane.is_signed());
            let value = self.value(&ty);
            return self.push_store(Stmt::Update(target, op.unwrap_or(Binary::Xor), value), out);
        }
        if !self.program.is_plain(&ty) || self.usually() {
            self.assign(target.clone(), out);
            if self.varies() && self.contains(&ty, &Want::Integer, false) {
                let member = self.part_of(target, &Want::Integer, false);
                self.store(member, out);
            }
            return;
        }
        // A copy that is edited and written back.
        let value = if self.dice.coin() { Expr::Read(target.clone()) } else { self.value(&ty) };
        let copy = self.bind(ty.clone(), value, out);
        if self.contains(&ty, &Want::Integer, false) {
            let member = self.part_of(copy.into(), &Want::Integer, false);
            self.store(member, out);
        }
        out.push(Stmt::Assign(target, Expr::read(copy)));
    }

    fn bytes(&mut self, out: &mut Vec<Stmt>) {
        let indexed = self.scope.counters.is_empty() && self.usually();
        let (mut to, Type::Pointer(element, length)) = self.pointer(&Want::Pointee, indexed) else { return };
        if let Expr::Address(_, count) = &mut to
            && self.usually()
        {
            *count = self.dice.within(1..=length);
        }
        let store = match self.dice.coin() {
            true => Stmt::Copy(to, self.pointer(&Want::Exactly(*element), indexed).0),
            false => self.fill_bytes(to, &element),
        };
        self.push_store(store, out);
    }

    pub(super) fn fill_bytes(&mut self, to: Expr, element: &Type) -> Stmt {
        let is_zero = !self.program.takes_any_bytes(element) || self.dice.coin();
        Stmt::Fill(to, if is_zero { 0 } else { self.small_number() as u8 })
    }
}
