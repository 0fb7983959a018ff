//! The values of integer constant expressions, as far as the widths of bit-fields need them.

use crate::{Token, TokenKind};
use std::collections::HashMap;

/// From the loosest to the tightest.
const OPERATORS: [&[&str]; 10] = [
    &["||"],
    &["&&"],
    &["|"],
    &["^"],
    &["&"],
    &["==", "!="],
    &["<", ">", "<=", ">="],
    &["<<", ">>"],
    &["+", "-"],
    &["*", "/", "%"],
];
/// More than a width has, and few enough for the stack.
const MOST_TOKENS: usize = 200;

/// The enumerators and `const` variables of a file. A name with two values, or an unknown one, has `None`.
#[derive(Default)]
pub struct Constants<'a>(HashMap<&'a [u8], Option<i64>>);

impl<'a> Constants<'a> {
    pub fn declared_in(code: &[Token<'a>]) -> Self {
        let mut constants = Self::default();
        for (at, token) in code.iter().enumerate() {
            let rest = &code[at..];
            let position = |marks: &[&str]| rest.iter().position(|it| marks.iter().any(|mark| it.is(mark)));
            if token.is("enum")
                && let (Some(open), Some(close)) = (position(&["{", ";", ")"]), position(&["}", ";"]))
                && rest[open].is("{")
                && open < close
            {
                let mut value = Some(-1);
                for enumerator in rest[open + 1..close].split(|it| it.is(",")) {
                    value = match enumerator {
                        [_] => value.and_then(|last: i64| last.checked_add(1)),
                        [_, equals, expression @ ..] if equals.is("=") => constants.evaluate(expression),
                        _ => None,
                    };
                    enumerator.iter().take(1).for_each(|name| constants.define(name, value));
                }
            } else if (token.is("const") || token.is("constexpr"))
                && let (Some(equals), Some(end)) = (position(&["=", ";", ")", "{"]), position(&[";"]))
                && rest[equals].is("=")
            {
                constants.define(&rest[equals - 1], constants.evaluate(&rest[equals + 1..end]));
            }
        }
        constants
    }

    fn define(&mut self, name: &Token<'a>, value: Option<i64>) {
        if self.0.insert(name.text, value).is_some_and(|other| other != value) {
            self.0.insert(name.text, None);
        }
    }

    pub fn evaluate(&self, mut expression: &[Token]) -> Option<i64> {
        if expression.len() > MOST_TOKENS {
            return None;
        }
        self.conditional(&mut expression).filter(|_| expression.is_empty())
    }

    fn conditional(&self, rest: &mut &[Token]) -> Option<i64> {
        let condition = self.binary(rest, 0)?;
        if take(rest, &["?"]).is_none() {
            return Some(condition);
        }
        let first = self.conditional(rest)?;
        take(rest, &[":"])?;
        let second = self.conditional(rest)?;
        Some(if condition != 0 { first } else { second })
    }

    fn binary(&self, rest: &mut &[Token], level: usize) -> Option<i64> {
        let Some(operators) = OPERATORS.get(level) else { return self.unary(rest) };
        let mut value = self.binary(rest, level + 1)?;
        while let Some(operator) = take(rest, operators) {
            value = apply(operator, value, self.binary(rest, level + 1)?)?;
        }
        Some(value)
    }

    fn unary(&self, rest: &mut &[Token]) -> Option<i64> {
        let first = rest.split_off_first()?;
        match first.text {
            b"+" => self.unary(rest),
            b"-" => self.unary(rest)?.checked_neg(),
            b"~" => Some(!self.unary(rest)?),
            b"!" => Some((self.unary(rest)? == 0).into()),
            b"true" | b"false" => Some(first.is("true").into()),
            b"sizeof" => take(rest, &["("]).and_then(|_| type_size(rest)),
            // A cast does not change a value as small as a width.
            b"(" if type_size(rest).is_some() => self.unary(rest),
            b"(" => self.conditional(rest).filter(|_| take(rest, &[")"]).is_some()),
            _ if first.kind == TokenKind::Number => number(str::from_utf8(first.text).ok()?),
            _ if take(rest, &["::"]).is_some() => self.unary(rest),
            name => *self.0.get(name)?,
        }
    }
}

/// Takes the operator that comes next, if it is one of `wanted`.
fn take(rest: &mut &[Token], wanted: &[&'static str]) -> Option<&'static str> {
    let mut operator = rest.first()?.text.to_vec();
    if let [first, second, ..] = rest
        && first.end() == second.start
        && matches!(
            (first.text, second.text),
            (b"|", b"|") | (b"&", b"&") | (b"<", b"<") | (b">", b">") | (b":", b":") | (_, b"=")
        )
    {
        operator.extend(second.text);
    }
    let found = wanted.iter().find(|it| it.as_bytes() == operator)?;
    *rest = &rest[found.len()..];
    Some(found)
}

/// Takes the name of an integer type and the parenthesis after it, if that comes next.
fn type_size(rest: &mut &[Token]) -> Option<i64> {
    let (mut size, close) = (None, rest.iter().position(|it| it.is(")"))?);
    for word in &rest[..close] {
        size = match word.text {
            b"char" | b"_Bool" | b"bool" | b"uint8_t" | b"int8_t" => Some(1),
            b"short" | b"uint16_t" | b"int16_t" => Some(2),
            b"long" | b"uint64_t" | b"int64_t" | b"size_t" | b"uintptr_t" => Some(8),
            b"int" | b"signed" | b"unsigned" | b"uint32_t" | b"int32_t" => size.or(Some(4)),
            _ => return None,
        };
    }
    *rest = &rest[close + 1..];
    size
}

fn number(text: &str) -> Option<i64> {
    let digits = text.to_ascii_lowercase().replace('\'', "");
    let digits = digits.trim_end_matches(['u', 'l', 'z']);
    let (digits, radix) = match digits.split_at_checked(2) {
        Some(("0x", rest)) => (rest, 16),
        Some(("0b", rest)) => (rest, 2),
        _ => (digits, if digits.starts_with('0') { 8 } else { 10 }),
    };
    i64::from_str_radix(digits, radix).ok()
}

fn apply(operator: &str, a: i64, b: i64) -> Option<i64> {
    match operator {
        "||" => Some((a != 0 || b != 0).into()),
        "&&" => Some((a != 0 && b != 0).into()),
        "|" => Some(a | b),
        "^" => Some(a ^ b),
        "&" => Some(a & b),
        "==" => Some((a == b).into()),
        "!=" => Some((a != b).into()),
        "<" => Some((a < b).into()),
        ">" => Some((a > b).into()),
        "<=" => Some((a <= b).into()),
        ">=" => Some((a >= b).into()),
        "<<" => a.checked_shl(b.try_into().ok()?),
        ">>" => a.checked_shr(b.try_into().ok()?),
        "+" => a.checked_add(b),
        "-" => a.checked_sub(b),
        "*" => a.checked_mul(b),
        "/" => a.checked_div(b),
        _ => a.checked_rem(b),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn widths_are_worked_out_or_left_unknown() {
        let code: Vec<_> = crate::tokens(b"enum { A, B = 4, C }; constexpr int D = C - 1; const int A = 2;").collect();
        let value =
            |text: &str| Constants::declared_in(&code).evaluate(&Vec::from_iter(crate::tokens(text.as_bytes())));
        for zero in
            ["0x0u", "(D - B)", "8 * sizeof(unsigned short) - (1 << 4)", "C >= 5 ? 0 : 1", "(int)!n::B", "1 && 0"]
        {
            assert_eq!(value(zero), Some(0), "{zero}");
        }
        assert_eq!(["010 | 1", "A", "1 / 0", "f(0)", ""].map(value), [Some(9), None, None, None, None]);
    }
}
