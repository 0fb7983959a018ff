//! The names of the functions that print text or parse it, and the syntax of a format.

#[derive(Clone, Copy)]
pub enum TextRoutine {
    /// Prints to a stream. Holds the position of the format.
    Print(usize),
    /// Prints to the buffer that comes first. If it `is_bounded`, the buffer's size comes second.
    Format {
        format: usize,
        is_bounded: bool,
    },
    PutString,
    PutCharacter,
    /// `fwrite`.
    PutBytes,
    /// `strtol`, or `atol` if it has no base.
    ParseInteger {
        is_signed: bool,
        has_base: bool,
    },
}

impl TextRoutine {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name.trim_start_matches("__isoc23_").trim_end_matches("_unlocked") {
            "printf" => Self::Print(0),
            "fprintf" | "__printf_chk" => Self::Print(1),
            "__fprintf_chk" => Self::Print(2),
            "sprintf" => Self::Format { format: 1, is_bounded: false },
            "__sprintf_chk" => Self::Format { format: 3, is_bounded: false },
            "snprintf" => Self::Format { format: 2, is_bounded: true },
            "__snprintf_chk" => Self::Format { format: 4, is_bounded: true },
            "puts" | "fputs" => Self::PutString,
            "putchar" | "putc" | "fputc" => Self::PutCharacter,
            "fwrite" => Self::PutBytes,
            "atoi" | "atol" | "atoll" => Self::ParseInteger { is_signed: true, has_base: false },
            "strtol" | "strtoll" | "strtoimax" => Self::ParseInteger { is_signed: true, has_base: true },
            "strtoul" | "strtoull" | "strtoumax" => Self::ParseInteger { is_signed: false, has_base: true },
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Number {
    Given(i32),
    /// `*`.
    Argument,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Conversion {
    pub flags: String,
    pub width: Option<Number>,
    pub precision: Option<Number>,
    /// Of an integer argument.
    pub bits: u32,
    pub letter: u8,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Piece {
    Literal(u8),
    Conversion(Conversion),
}

fn take_while<'a>(rest: &mut &'a [u8], allowed: &[u8]) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(rest.iter().take_while(|byte| allowed.contains(byte)).count());
    str::from_utf8(taken).unwrap_or_default()
}

fn take_number(rest: &mut &[u8]) -> Option<Number> {
    if !take_while(rest, b"*").is_empty() {
        return Some(Number::Argument);
    }
    take_while(rest, b"0123456789").parse().ok().map(Number::Given)
}

/// `None` for a format with numbered arguments, `%n`, `%m`, wide characters or a `long double`.
pub fn pieces(mut rest: &[u8]) -> Option<Vec<Piece>> {
    let mut pieces = Vec::new();
    while let Some(&byte) = rest.split_off_first() {
        if byte != b'%' || rest.first() == Some(&b'%') {
            rest = &rest[usize::from(byte == b'%')..];
            pieces.push(Piece::Literal(byte));
            continue;
        }
        let (flags, width) = (take_while(&mut rest, b"-+ #0'").into(), take_number(&mut rest));
        let has_precision = !take_while(&mut rest, b".").is_empty();
        let precision = has_precision.then(|| take_number(&mut rest).unwrap_or(Number::Given(0)));
        let (size, letter) = (take_while(&mut rest, b"hljztq"), *rest.split_off_first()?);
        let bits = match size {
            "hh" => 8,
            "h" => 16,
            "" => 32,
            _ => 64,
        };
        if !(b"diouxXaAeEfFgGp".contains(&letter) || (b"cs".contains(&letter) && size.is_empty())) {
            return None;
        }
        pieces.push(Piece::Conversion(Conversion { flags, width, precision, bits, letter }));
    }
    Some(pieces)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_is_cut_into_its_conversions() {
        let (width, precision) = (Some(Number::Argument), Some(Number::Given(3)));
        let conversion = Conversion { flags: "-0".into(), width, precision, bits: 64, letter: b'x' };
        assert_eq!(
            pieces(b"%%%-0*.3llx!").unwrap(),
            [Piece::Literal(b'%'), Piece::Conversion(conversion), Piece::Literal(b'!')]
        );
        for format in ["%1$d", "%n", "%ls", "%Lf", "%"] {
            assert_eq!(pieces(format.as_bytes()), None, "{format}");
        }
    }
}
