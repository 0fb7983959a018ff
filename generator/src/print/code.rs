//! Printed expressions, and the guards that keep their arithmetic defined.
//!
//! Each piece of code carries its C type and the range of its values. A cast or a mask is added only where the
//! range does not rule out an overflow, a bad shift, a trapping division or an index out of bounds.

use crate::tree::{Binary, Unary};
use crate::types::Scalar;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Precedence {
    Assignment,
    Select,
    OrElse,
    AndThen,
    Or,
    Xor,
    And,
    Comparison,
    Shift,
    Sum,
    Product,
    Prefix,
    Postfix,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Computed,
    Literal,
    /// A bit-field that promotes to `int`, though C++ keeps its declared type in `?:` and in braces.
    NarrowField,
    /// A bit-field of 32 to 63 bits, in which gcc, unlike clang, does C's arithmetic at that very width.
    WideField,
}

type Range = (i128, i128);

pub struct Code {
    pub text: String,
    pub precedence: Precedence,
    /// After the integer promotions. Like `range`, it means nothing for pointers and records.
    pub ty: Scalar,
    pub range: Range,
    pub origin: Origin,
}

/// The spelling of every type but `_Bool`, which depends on the language.
pub fn scalar_name(scalar: Scalar, bool_name: &'static str) -> &'static str {
    match scalar {
        Scalar::Bool => bool_name,
        Scalar::I8 => "signed char",
        Scalar::U8 => "unsigned char",
        Scalar::I16 => "short",
        Scalar::U16 => "unsigned short",
        Scalar::I32 => "int",
        Scalar::U32 => "unsigned",
        Scalar::I64 => "long",
        Scalar::U64 => "unsigned long",
        Scalar::U128 => "unsigned __int128",
        Scalar::F32 => "float",
        Scalar::F64 => "double",
    }
}

pub fn operator(op: Binary) -> (&'static str, Precedence) {
    match op {
        Binary::Add => ("+", Precedence::Sum),
        Binary::Sub => ("-", Precedence::Sum),
        Binary::Mul => ("*", Precedence::Product),
        Binary::Div => ("/", Precedence::Product),
        Binary::Rem => ("%", Precedence::Product),
        Binary::And => ("&", Precedence::And),
        Binary::Or => ("|", Precedence::Or),
        Binary::Xor => ("^", Precedence::Xor),
        Binary::Shl => ("<<", Precedence::Shift),
        Binary::Shr => (">>", Precedence::Shift),
        Binary::Eq => ("==", Precedence::Comparison),
        Binary::Ne => ("!=", Precedence::Comparison),
        Binary::Lt => ("<", Precedence::Comparison),
        Binary::Le => ("<=", Precedence::Comparison),
        Binary::Gt => (">", Precedence::Comparison),
        Binary::Ge => (">=", Precedence::Comparison),
        Binary::AndThen => ("&&", Precedence::AndThen),
        Binary::OrElse => ("||", Precedence::OrElse),
    }
}

fn full(ty: Scalar) -> Range {
    ty.range(ty.bits())
}

fn fits(range: Range, ty: Scalar) -> bool {
    full(ty).0 <= range.0 && range.1 <= full(ty).1
}

/// The range after conversion to `ty`.
fn wrapped(range: Range, ty: Scalar) -> Range {
    if fits(range, ty) { range } else { full(ty) }
}

fn unsigned(ty: Scalar) -> Scalar {
    if ty.bits() == 64 { Scalar::U64 } else { Scalar::U32 }
}

/// The usual arithmetic conversions, of promoted types.
fn common(a: Scalar, b: Scalar) -> Scalar {
    let by_rank = [Scalar::F64, Scalar::F32, Scalar::U64, Scalar::I64, Scalar::U32];
    by_rank.into_iter().find(|ty| a == *ty || b == *ty).unwrap_or(Scalar::I32)
}

/// The range of the exact result, for operands of type `ty` and a divisor or shift count that is in order.
fn result_range(op: Binary, a: Range, b: Range, ty: Scalar) -> Range {
    let corners = |f: fn(i128, i128) -> i128| {
        let values = [f(a.0, b.0), f(a.0, b.1), f(a.1, b.0), f(a.1, b.1)];
        values.into_iter().fold((i128::MAX, i128::MIN), |(low, high), value| (low.min(value), high.max(value)))
    };
    match op {
        Binary::Add => (a.0 + b.0, a.1 + b.1),
        Binary::Sub => (a.0 - b.1, a.1 - b.0),
        Binary::Mul => corners(i128::saturating_mul),
        Binary::Div => corners(|a, b| a / b),
        Binary::Rem => (if a.0 < 0 { 1 - b.1 } else { 0 }, b.1 - 1),
        Binary::Shl => corners(|a, b| a.saturating_mul(1 << b)),
        Binary::Shr => corners(|a, b| a >> b),
        Binary::And => {
            [a, b].into_iter().filter(|range| range.0 >= 0).map(|range| (0, range.1)).min().unwrap_or(full(ty))
        }
        Binary::Or | Binary::Xor if a.0 >= 0 && b.0 >= 0 => (0, (1 << (128 - (a.1 | b.1).leading_zeros())) - 1),
        _ => full(ty),
    }
}

impl Code {
    /// Code that may have any value of `width` bits of `ty`.
    pub fn any(text: String, precedence: Precedence, ty: Scalar, width: u32) -> Code {
        let promoted = if width < 32 { Scalar::I32 } else { ty };
        Code { text, precedence, ty: promoted, range: ty.range(width), origin: Origin::Computed }
    }

    pub fn of_type(text: String, precedence: Precedence, ty: Scalar) -> Code {
        Code::any(text, precedence, ty, ty.bits())
    }

    /// A pointer, a record or nothing.
    pub fn opaque(text: String, precedence: Precedence) -> Code {
        Code::of_type(text, precedence, Scalar::I32)
    }

    pub fn literal(value: i128) -> Code {
        // The magnitude of the least `long` is no `long`, so that value is written as the same bits unsigned.
        let value = if value == i64::MIN.into() { -value } else { value };
        let is_hex = value > 0xffff;
        let candidates = [Scalar::I32, if is_hex { Scalar::U32 } else { Scalar::I64 }, Scalar::I64];
        let ty = candidates.into_iter().find(|ty| value.abs() <= full(*ty).1).unwrap_or(Scalar::U64);
        let text = if is_hex { format!("{value:#x}") } else { value.to_string() };
        Code { text, precedence: Precedence::Prefix, ty, range: (value, value), origin: Origin::Literal }
    }

    /// The text, in parentheses unless it binds at least as tightly as `precedence`.
    pub fn at(self, precedence: Precedence) -> String {
        if self.precedence >= precedence { self.text } else { ["(", &self.text, ")"].concat() }
    }

    pub fn fits(&self, ty: Scalar) -> bool {
        fits(self.range, ty)
    }

    pub fn is_literal(&self, value: i128) -> bool {
        self.origin == Origin::Literal && self.range.0 == value
    }

    pub fn cast(self, to: Scalar) -> Code {
        if to == Scalar::Bool {
            return if self.fits(to) { self } else { self.unary(Unary::Not).unary(Unary::Not) };
        }
        let range = if to.is_float() { full(to) } else { wrapped(self.range, to) };
        let suffix = match to {
            Scalar::U32 => Some("u"),
            Scalar::U64 => Some("ul"),
            _ => None,
        };
        let text = match suffix {
            Some(suffix) if self.origin == Origin::Literal && self.fits(to) => self.text + suffix,
            _ => ["(", scalar_name(to, ""), ")", &self.at(Precedence::Prefix)].concat(),
        };
        Code { range, ..Code::of_type(text, Precedence::Prefix, to) }
    }

    /// With a type on which all compilers agree.
    pub fn settled(self) -> Code {
        let ty = self.ty;
        if self.origin == Origin::WideField { self.cast(ty) } else { self }
    }

    /// Reduced to `0..count`.
    pub fn below(self, count: u32) -> Code {
        let count = i128::from(count);
        if self.range.0 >= 0 && self.range.1 < count {
            self
        } else if self.origin == Origin::Literal {
            Code::literal(self.range.0.rem_euclid(count))
        } else if count.count_ones() == 1 {
            self.binary(Binary::And, Code::literal(count - 1))
        } else {
            let modulus =
                if self.range.0 < 0 { Code::literal(count).cast(unsigned(self.ty)) } else { Code::literal(count) };
            self.binary(Binary::Rem, modulus)
        }
    }

    pub fn unary(self, op: Unary) -> Code {
        if op == Unary::Not {
            return Code::of_type(["!", &self.at(Precedence::Prefix)].concat(), Precedence::Prefix, Scalar::Bool);
        }
        let mut operand = self.settled();
        if op == Unary::Negate && operand.ty.is_signed() && operand.range.0 == full(operand.ty).0 {
            let ty = unsigned(operand.ty);
            operand = operand.cast(ty);
        }
        let (ty, (low, high)) = (operand.ty, operand.range);
        let (sign, range) = if op == Unary::Negate { ("-", (-high, -low)) } else { ("~", (!high, !low)) };
        let needed = if operand.text.starts_with('-') { Precedence::Postfix } else { Precedence::Prefix };
        Code {
            range: wrapped(range, ty),
            ..Code::of_type([sign, &operand.at(needed)].concat(), Precedence::Prefix, ty)
        }
    }

    /// This as the right operand of `left op self`, made unsigned if the operation could overflow.
    pub fn without_overflow(self, left: &Code, op: Binary) -> Code {
        let right = self.settled();
        let ty = common(left.ty, right.ty);
        let overflows = left.origin == Origin::WideField || !fits(result_range(op, left.range, right.range, ty), ty);
        if ty.is_signed() && overflows { right.cast(unsigned(ty)) } else { right }
    }

    /// This as the right operand of `left op self`, such that only a left shift of a signed value can be undefined.
    pub fn guarded_for(self, left: &Code, op: Binary) -> Code {
        let right = self.settled();
        match op {
            _ if op.can_overflow() => right.without_overflow(left, op),
            Binary::Shl | Binary::Shr => right.below(left.ty.bits()),
            Binary::Div | Binary::Rem if right.range.0 <= 0 => right.below(16).binary(Binary::Add, Code::literal(1)),
            _ => right,
        }
    }

    pub fn binary(self, op: Binary, right: Code) -> Code {
        if op.is_logical() {
            return self.join(op, right, Scalar::Bool, (0, 1));
        }
        let mut left = self.settled();
        let right = right.guarded_for(&left, op);
        if op.is_comparison() {
            return left.join(op, right, Scalar::Bool, (0, 1));
        }
        if matches!(op, Binary::Shl | Binary::Shr) {
            let exact = result_range(op, left.range, right.range, left.ty);
            if op == Binary::Shl && left.ty.is_signed() && (left.range.0 < 0 || !fits(exact, left.ty)) {
                let ty = unsigned(left.ty);
                left = left.cast(ty);
            }
            let (ty, range) = (left.ty, result_range(op, left.range, right.range, left.ty));
            return left.join(op, right, ty, range);
        }
        let ty = common(left.ty, right.ty);
        let range = result_range(op, wrapped(left.range, ty), wrapped(right.range, ty), ty);
        left.join(op, right, ty, range)
    }

    fn join(self, op: Binary, right: Code, ty: Scalar, range: Range) -> Code {
        let (symbol, precedence) = operator(op);
        // Besides what C needs, parentheses go where compilers warn of a likely slip.
        let operand = |code: Code, is_left: bool| {
            let chains = is_left && code.precedence == precedence && !op.is_comparison();
            let needed = match precedence {
                _ if chains => precedence,
                Precedence::OrElse | Precedence::AndThen => Precedence::Comparison,
                Precedence::Or | Precedence::Xor | Precedence::And if code.precedence == Precedence::Shift => {
                    Precedence::Shift
                }
                Precedence::Comparison => Precedence::Shift,
                Precedence::Product => Precedence::Prefix,
                _ => Precedence::Product,
            };
            code.at(needed)
        };
        let text = [&operand(self, true), " ", symbol, " ", &operand(right, false)].concat();
        Code { range: wrapped(range, ty), ..Code::of_type(text, precedence, ty) }
    }

    pub fn select(self, then: Code, otherwise: Code) -> Code {
        let (then, otherwise) = (then.settled(), otherwise.settled());
        let ty = common(then.ty, otherwise.ty);
        let range = wrapped((then.range.0.min(otherwise.range.0), then.range.1.max(otherwise.range.1)), ty);
        let [condition, then, otherwise] = [self, then, otherwise].map(|code| code.at(Precedence::OrElse));
        Code { range, ..Code::of_type([&condition, " ? ", &then, " : ", &otherwise].concat(), Precedence::Select, ty) }
    }
}
