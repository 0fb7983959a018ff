//! Printing and parsing. Nothing reaches a stream, but what would be printed is loaded. Compilers fold these calls and
//! their results, so a buffer gets exactly what the C library would put there.

use super::Recorder;
use super::strings::UNBOUNDED;
use crate::End;
use crate::cpu::Cpu;
use crate::routines::text::{Conversion, Number, Piece, TextRoutine, pieces};
use nix::errno::Errno;
use nix::libc;
use std::ffi::CString;

/// Bounds a conversion's width and precision.
const WIDEST: i32 = 1 << 16;
/// Room for the digits of the largest `double`.
const LONGEST_NUMBER: usize = 512;

/// How many arguments of each kind a call has been found to have.
struct Arguments {
    integers: usize,
    floats: usize,
}

enum Operand {
    Integer(u64),
    Float(f64),
}

/// `specification` has `*` for its width and precision, and takes a 64-bit operand of the kind given.
fn print_number(specification: &str, width: i32, precision: i32, operand: Operand) -> Vec<u8> {
    let mut text = vec![0_u8; width.unsigned_abs() as usize + precision.max(0) as usize + LONGEST_NUMBER];
    let format = CString::new(specification).unwrap_or_default();
    let (buffer, size, format) = (text.as_mut_ptr().cast(), text.len(), format.as_ptr());
    // SAFETY: the format has one numeric conversion, which these arguments fit, and the buffer has `size` bytes.
    let length = unsafe {
        match operand {
            Operand::Integer(value) => libc::snprintf(buffer, size, format, width, precision, value),
            Operand::Float(value) => libc::snprintf(buffer, size, format, width, precision, value),
        }
    };
    text.truncate(length.max(0) as usize);
    text
}

fn padded(text: &[u8], width: i32, flags: &str) -> Vec<u8> {
    let padding = vec![b' '; (width.unsigned_abs() as usize).saturating_sub(text.len())];
    if width < 0 || flags.contains('-') { [text, &padding].concat() } else { [&padding, text].concat() }
}

impl<C: Cpu> Recorder<'_, C> {
    /// `None` if only the library itself can do it.
    pub(super) fn text(
        &mut self,
        routine: TextRoutine,
        import: Option<usize>,
        arguments: [u64; 6],
    ) -> Result<Option<u64>, End> {
        let [first, second, third, ..] = arguments;
        let result = match routine {
            TextRoutine::ParseInteger { is_signed, has_base } => {
                let (end, base) = if has_base { (second, third as i32) } else { (0, 10) };
                return self.parse_integer(first, end, base, is_signed).map(Some);
            }
            TextRoutine::Format { format, is_bounded } => {
                let Some(mut text) = self.formatted(format)? else { return Ok(None) };
                let (length, size) = (text.len() as u64, if is_bounded { second } else { UNBOUNDED });
                if size > 0 {
                    text.truncate(length.min(size - 1) as usize);
                    text.push(0);
                    self.store(first, &text)?;
                }
                return Ok(Some(length));
            }
            TextRoutine::Print(format) => self.formatted(format)?.map_or(0, |text| text.len() as u64),
            TextRoutine::PutString => self.load_string(first, 1, UNBOUNDED).map(|_| 1)?,
            TextRoutine::PutCharacter => first & 0xff,
            TextRoutine::PutBytes => self.load_range(first, second.saturating_mul(third)).map(|_| third)?,
        };
        self.note_call(import).map(|()| Some(result))
    }

    /// The text that the format at this position and the arguments after it give.
    fn formatted(&mut self, position: usize) -> Result<Option<Vec<u8>>, End> {
        let format = self.session.cpu.argument(position)?;
        let Some(pieces) = pieces(&self.load_string(format, 1, UNBOUNDED)?) else { return Ok(None) };
        let (mut text, mut arguments) = (Vec::new(), Arguments { integers: position + 1, floats: 0 });
        for piece in pieces {
            match piece {
                Piece::Literal(byte) => text.push(byte),
                Piece::Conversion(conversion) => {
                    let Some(converted) = self.converted(&conversion, &mut arguments)? else { return Ok(None) };
                    text.extend(converted);
                }
            }
        }
        Ok(Some(text))
    }

    fn next_integer(&mut self, arguments: &mut Arguments) -> Result<u64, End> {
        arguments.integers += 1;
        self.session.cpu.argument(arguments.integers - 1)
    }

    fn converted(&mut self, conversion: &Conversion, arguments: &mut Arguments) -> Result<Option<Vec<u8>>, End> {
        let Conversion { flags, width, precision, bits, letter } = conversion;
        let mut number = |number, absent| match number {
            None => Ok(absent),
            Some(Number::Given(value)) => Ok(value),
            Some(Number::Argument) => self.next_integer(arguments).map(|value| value as i32),
        };
        let (width, precision) = (number(*width, 0)?, number(*precision, -1)?);
        if !(-WIDEST..WIDEST).contains(&width) || (precision > WIDEST && *letter != b's') {
            return Ok(None);
        }
        let print =
            |size, operand| print_number(&format!("%{flags}*.*{size}{}", *letter as char), width, precision, operand);
        if b"aAeEfFgG".contains(letter) {
            arguments.floats += 1;
            let bits = if C::PASSES_VARIADIC_FLOATS_AS_INTEGERS {
                Some(self.next_integer(arguments)?)
            } else {
                self.session.cpu.float_argument(arguments.floats - 1)?
            };
            return Ok(bits.map(|bits| print("", Operand::Float(f64::from_bits(bits)))));
        }
        let (value, unused) = (self.next_integer(arguments)?, 64 - bits);
        Ok(Some(match letter {
            b'c' => padded(&[value as u8], width, flags),
            b's' if value == 0 => padded(b"(null)", width, flags),
            b's' => padded(&self.load_string(value, 1, precision.try_into().unwrap_or(UNBOUNDED))?, width, flags),
            b'p' => {
                self.run.inexact = true;
                print("", Operand::Integer(value))
            }
            b'd' | b'i' => print("ll", Operand::Integer(((value << unused) as i64 >> unused) as u64)),
            _ => print("ll", Operand::Integer(value << unused >> unused)),
        }))
    }

    /// Stores where the number ends at `end`, unless that is null.
    fn parse_integer(&mut self, start: u64, end: u64, base: i32, is_signed: bool) -> Result<u64, End> {
        let mut has_begun = false;
        let mut text = self.peek_until(start, 1, UNBOUNDED, |it| {
            let byte = it as u8;
            let is_lead = !has_begun && b" \t\n\x0b\x0c\r+-".contains(&byte);
            has_begun |= !is_lead;
            !is_lead && !byte.is_ascii_alphanumeric()
        })?;
        text.push(0);
        let (from, mut to) = (text.as_ptr().cast::<libc::c_char>(), text.as_ptr().cast_mut().cast());
        Errno::clear();
        // SAFETY: the text ends in a null character, and `to` is a valid place for a pointer.
        let value = unsafe {
            if is_signed {
                libc::strtoll(from, &raw mut to, base) as u64
            } else {
                libc::strtoull(from, &raw mut to, base)
            }
        };
        let (code, length) = (Errno::last_raw(), (to.addr() - from.addr()) as u64);
        self.load_range(start, length + 1)?;
        if code != 0 {
            self.session.set_errno(code)?;
        }
        if end != 0 {
            self.store(end, &(start + length).to_le_bytes())?;
        }
        Ok(value)
    }
}
