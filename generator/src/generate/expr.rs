//! Builds expressions that do not synchronise.

use super::Builder;
use super::choices::{Feature, Term, Test};
use super::place::Want;
use crate::tree::{Binary, Expr, Unary, Variable};
use crate::tuning;
use crate::types::{Scalar, Type};

impl Builder<'_> {
    pub(super) fn without_volatile<T>(&mut self, build: impl FnOnce(&mut Self) -> T) -> T {
        let left = std::mem::take(&mut self.volatile_left);
        let built = build(self);
        self.volatile_left = left;
        built
    }

    /// Starts a full expression that has no atomic operation or call, and so may have a volatile access.
    pub(super) fn allow_volatile(&mut self) {
        self.volatile_left = self.has(Feature::Volatile);
    }

    pub fn small_number(&mut self) -> i64 {
        let (least, most) = self.dice.weighted(tuning::CONSTANTS);
        least + i64::from(self.dice.below((most - least + 1) as u32))
    }

    pub(super) fn constant(&mut self) -> Expr {
        Expr::Int(self.small_number())
    }

    pub(super) fn nonzero_constant(&mut self) -> Expr {
        Expr::Int(Some(self.small_number()).filter(|number| *number != 0).unwrap_or(1))
    }

    pub(super) fn local(&mut self, is_wanted: impl Fn(&Type) -> bool) -> Option<Variable> {
        let locals = self.scope.locals.iter().filter(|(_, ty)| is_wanted(ty));
        self.dice.among(locals.map(|(local, _)| Variable::Local(*local)))
    }

    fn shared_read(&mut self, want: &Want) -> Expr {
        if self.volatile_left && self.uses(Feature::Volatile) {
            let place = self.volatile_place();
            let is_float = self.object(&place).ty.is_float();
            let read = Expr::Read(place);
            return if is_float && *want == Want::Integer { read.binary(Binary::Gt, Expr::Int(0)) } else { read };
        }
        Expr::Read(self.place(want))
    }

    /// A local, a counter or a shared read.
    pub(super) fn variable_integer(&mut self) -> Expr {
        match self.dice.weighted(tuning::LEAVES) {
            Term::Local => self.term(Term::Local, 0),
            _ => self.shared_read(&Want::Integer),
        }
    }

    pub fn integer(&mut self) -> Expr {
        let depth = self.dice.weighted(tuning::EXPRESSION_DEPTH);
        self.integer_of(depth)
    }

    fn integer_of(&mut self, depth: u32) -> Expr {
        let term = self.dice.weighted(if depth == 0 { tuning::LEAVES } else { tuning::TERMS });
        let volatile_left = self.volatile_left;
        let value = self.term(term, depth.saturating_sub(1));
        if depth > 0 && volatile_left == self.volatile_left {
            self.scope.values.push(value.clone());
        }
        value
    }

    /// Not a constant, which the front end would fold.
    fn operand(&mut self, depth: u32) -> Expr {
        if depth == 0 { self.variable_integer() } else { self.integer_of(depth) }
    }

    fn term(&mut self, term: Term, depth: u32) -> Expr {
        match term {
            Term::Constant => self.constant(),
            Term::Read => self.shared_read(&Want::Integer),
            Term::Local => {
                let counter =
                    self.dice.pick(&self.scope.counters).map(|counter| counter.variable).filter(|_| self.dice.coin());
                let local = self.local(|ty| matches!(ty, Type::Scalar(scalar) if !scalar.is_float()));
                local
                    .filter(|_| self.usually())
                    .or(counter)
                    .map_or_else(|| self.shared_read(&Want::Integer), Expr::read)
            }
            Term::Again => self.dice.pick(&self.scope.values).cloned().unwrap_or_else(|| self.variable_integer()),
            Term::Binary => {
                let (left, op) = (self.operand(depth), self.dice.weighted(tuning::OPERATORS));
                let wants_constant = !op.can_overflow() && !op.is_bitwise() && self.usually() || self.varies();
                let right = if wants_constant { self.nonzero_constant() } else { self.integer_of(0) };
                // Some compilers fold `x - x` even at -O0.
                let right = if right == left { self.nonzero_constant() } else { right };
                left.binary(op, right)
            }
            Term::Unary => Expr::Unary(
                self.dice.one_of([Unary::Negate, Unary::Complement, Unary::Not]),
                Box::new(self.operand(depth)),
            ),
            Term::Cast => self.operand(depth).cast(self.dice.weighted(tuning::INTEGERS)),
            Term::Select => self.condition().select(self.integer_of(depth), self.integer_of(0)),
            Term::Test => self.condition(),
            Term::Packed => {
                let whole = self.dice.one_of([Scalar::U16, Scalar::U32, Scalar::U64]);
                self.packed(whole)
            }
        }
    }

    /// A value as wide as `ty`, put together from two halves.
    pub(super) fn packed(&mut self, ty: Scalar) -> Expr {
        let (whole, half) = match ty.bits() {
            64 => (Scalar::U64, Scalar::U32),
            32 => (Scalar::U32, Scalar::U16),
            _ => (Scalar::U32, Scalar::U8),
        };
        let [high, low] = [(); 2].map(|()| match half {
            Scalar::U32 if self.dice.coin() => Expr::FloatBits(Box::new(self.float_of(1).cast(Scalar::F32))),
            _ => self.variable_integer().cast(half),
        });
        high.cast(whole).binary(Binary::Shl, Expr::Int(half.bits().into())).binary(Binary::Or, low)
    }

    fn float_constant(&mut self) -> Expr {
        Expr::Quarters(self.dice.within(tuning::QUARTERS) as i16)
    }

    fn variable_float(&mut self) -> Expr {
        self.local(Type::is_float)
            .filter(|_| self.dice.coin())
            .map_or_else(|| self.shared_read(&Want::Float), Expr::read)
    }

    /// The one arithmetic operation that this program does on floats, with a right operand.
    pub(super) fn float_operation(&mut self) -> (Binary, Expr) {
        if self.has(Feature::FloatProducts) {
            return (Binary::Mul, Expr::Quarters(1 + self.dice.within(tuning::QUARTERS) as i16));
        }
        let operand = if self.dice.coin() { self.float_constant() } else { self.variable_float() };
        (self.dice.one_of([Binary::Add, Binary::Sub]), operand)
    }

    fn float_of(&mut self, depth: u32) -> Expr {
        if depth == 0 {
            return if self.varies() { self.float_constant() } else { self.variable_float() };
        }
        if self.varies() {
            self.condition().select(self.float_of(depth - 1), self.float_of(0))
        } else if self.varies() {
            self.variable_integer().cast(self.float_type())
        } else {
            let (left, (op, right)) = (self.variable_float(), self.float_operation());
            left.binary(op, right)
        }
    }

    /// A value that can be stored in an object of type `ty`, which is a number or a record.
    pub(super) fn value(&mut self, ty: &Type) -> Expr {
        match ty {
            Type::Record(record) => self.record_value(*record),
            _ if ty.is_float() => {
                let depth = self.dice.weighted(tuning::EXPRESSION_DEPTH);
                self.float_of(depth)
            }
            _ => self.integer(),
        }
    }

    fn record_value(&mut self, record: usize) -> Expr {
        let ty = Type::Record(record);
        self.volatile_left = false;
        if !self.program.is_plain(&ty) || self.dice.coin() {
            let local = self.local(|local| *local == ty).filter(|_| self.usually());
            return Expr::Read(local.map_or_else(|| self.place(&Want::Exactly(ty)), Into::into));
        }
        let count = if self.varies() { 0 } else { self.program.literal_fields(record) };
        Expr::Record(
            record,
            (0..count).map(|_| if self.dice.coin() { self.constant() } else { self.integer_of(0) }).collect(),
        )
    }

    pub(super) fn compared(&mut self, left: Expr, right: Expr) -> Expr {
        left.binary(self.dice.one_of(Binary::COMPARISONS), right)
    }

    pub fn condition(&mut self) -> Expr {
        let volatile_left = self.volatile_left;
        let test = match self.dice.weighted(tuning::TESTS) {
            Test::Again if let Some(test) = self.dice.pick(&self.scope.tests).cloned() => {
                return if self.dice.coin() { test } else { test.negated() };
            }
            Test::AgainstConstant | Test::AgainstValue if self.uses(Feature::Floats) => {
                let (left, right) = (self.variable_float(), self.float_of(0));
                let right = if left == right { self.float_constant() } else { right };
                self.compared(left, right)
            }
            Test::AgainstConstant | Test::Again => {
                let (left, number) = (self.variable_integer(), self.small_number());
                // Even at -O0 compilers know that an unsigned value is not below 0, and drop what that guards.
                let is_signed = matches!(&left, Expr::Read(place) if self.object(place).ty.number().is_some_and(|it| it.0.is_signed()));
                if is_signed || number > 0 {
                    self.compared(left, Expr::Int(number))
                } else {
                    left.binary(self.dice.one_of([Binary::Eq, Binary::Ne, Binary::Gt, Binary::Le]), Expr::Int(-number))
                }
            }
            Test::AgainstValue => {
                let (left, right) = (self.variable_integer(), self.variable_integer());
                if left == right { left } else { self.compared(left, right) }
            }
            Test::Truth if self.usually() => self.variable_integer(),
            Test::Truth => self.variable_integer().negated(),
            Test::Mask => self.variable_integer().binary(Binary::And, self.nonzero_constant()),
            Test::Both => {
                self.condition().binary(self.dice.one_of([Binary::AndThen, Binary::OrElse]), self.condition())
            }
        };
        if volatile_left == self.volatile_left {
            self.scope.tests.push(test.clone());
        }
        test
    }
}
