//! `memcpy` and its kin, which access exactly their ranges.

use super::Recorder;
use crate::End;
use crate::cpu::{Cpu, Memory, Touch};
use crate::routines::strings::Operation::{self, *};
use crate::routines::strings::StringRoutine;

/// No object is larger, so a longer range would run off mapped memory.
const LONGEST: u64 = 128 << 20;
pub(super) const UNBOUNDED: u64 = u64::MAX;

/// A byte, or a `wchar_t`.
type Character = i32;

fn zeroes(length: u64) -> Result<Vec<u8>, End> {
    if length > LONGEST { Err(End::segfault()) } else { Ok(vec![0; length as usize]) }
}

fn character(bytes: &[u8]) -> Character {
    bytes.iter().rev().fold(0, |value, byte| value << 8 | Character::from(*byte))
}

fn characters(bytes: &[u8], width: u64) -> impl DoubleEndedIterator<Item = Character> + ExactSizeIterator {
    bytes.chunks_exact(width as usize).map(character)
}

/// Without the null character that ends it, if it has one.
fn unterminated(string: &[u8], width: u64) -> &[u8] {
    let is_terminated = characters(string, width).next_back() == Some(0);
    &string[..string.len() - if is_terminated { width as usize } else { 0 }]
}

fn lower_case(character: Character) -> Character {
    u8::try_from(character).map_or(character, |byte| byte.to_ascii_lowercase().into())
}

impl<C: Cpu> Recorder<'_, C> {
    pub(super) fn load_range(&mut self, address: u64, length: u64) -> Result<Vec<u8>, End> {
        let mut bytes = zeroes(length)?;
        self.run.instructions += length / 16;
        self.load(address, &mut bytes)?;
        Ok(bytes)
    }

    /// Reads up to and including the first character that `stops`, or `most` characters, and leaves no action.
    pub(super) fn peek_until(
        &mut self,
        address: u64,
        width: u64,
        most: u64,
        mut stops: impl FnMut(Character) -> bool,
    ) -> Result<Vec<u8>, End> {
        let mut bytes = Vec::new();
        for _ in 0..most {
            let at = bytes.len();
            bytes.resize(at + width as usize, 0);
            self.session.cpu.memory().read(address.wrapping_add(at as u64), &mut bytes[at..])?;
            if stops(character(&bytes[at..])) {
                break;
            }
        }
        Ok(bytes)
    }

    fn load_until(
        &mut self,
        address: u64,
        width: u64,
        most: u64,
        stops: impl FnMut(Character) -> bool,
    ) -> Result<Vec<u8>, End> {
        let length = self.peek_until(address, width, most, stops)?.len();
        self.load_range(address, length as u64)
    }

    /// Loads the null character too, and leaves it out of the result.
    pub(super) fn load_string(&mut self, address: u64, width: u64, most: u64) -> Result<Vec<u8>, End> {
        let mut string = self.load_until(address, width, most, |it| it == 0)?;
        string.truncate(unterminated(&string, width).len());
        Ok(string)
    }

    fn fill(&mut self, address: u64, pattern: &[u8], count: u64) -> Result<u64, End> {
        if count > LONGEST / pattern.len() as u64 {
            return Err(End::segfault());
        }
        self.run.instructions += count / 16;
        self.store(address, &pattern.repeat(count as usize)).map(|()| address)
    }

    pub(super) fn string(&mut self, routine: StringRoutine, arguments: [u64; 6]) -> Result<u64, End> {
        let (StringRoutine { operation, width }, [first, second, third, fourth, ..]) = (routine, arguments);
        Ok(match operation {
            Memmove | Mempcpy | Bcopy => {
                let (to, from) = if operation == Bcopy { (second, first) } else { (first, second) };
                let (size, source) = (third.saturating_mul(width), usize::from(operation != Bcopy));
                self.follow_library_read(source, Touch::plain(from, size, false))?;
                let bytes = self.load_range(from, size)?;
                self.follow_library_write(Some(1 - source), Touch::plain(to, size, true))?;
                self.store(to, &bytes)?;
                if operation == Mempcpy { to + bytes.len() as u64 } else { to }
            }
            Memccpy => {
                let bytes = self.load_until(second, 1, fourth, |it| it as u8 == third as u8)?;
                self.store(first, &bytes)?;
                if bytes.last() == Some(&(third as u8)) { first + bytes.len() as u64 } else { 0 }
            }
            Swap => {
                let (one, other) = (self.load_range(first, third)?, self.load_range(second, third)?);
                self.store(first, &other)?;
                self.store(second, &one).map(|()| 0)?
            }
            Memset => self.fill(first, &second.to_le_bytes()[..width as usize], third)?,
            Bzero => self.fill(first, &[0], second)?,
            Strlen => self.load_string(first, width, UNBOUNDED)?.len() as u64 / width,
            Strnlen => self.load_string(first, width, second)?.len() as u64 / width,
            Memcmp | Strcmp | Strncmp | Strcasecmp | Strncasecmp => self.compare(operation, width, arguments)?,
            Memchr | Memrchr | Rawmemchr | Strchr | Strchrnul | Strrchr => {
                self.find_character(operation, width, arguments)?.map_or(0, |at| first + at * width)
            }
            Memmem | Strstr => self.find_string(operation, width, arguments)?.map_or(0, |at| first + at * width),
            Strspn | Strcspn | Strpbrk => self.span(operation, width, arguments)?,
            Strcpy | Stpcpy | Strncpy | Stpncpy | Strcat | Strncat => self.copy_string(operation, width, arguments)?,
            Strdup | Strndup => {
                let mut string =
                    self.load_string(first, width, if operation == Strdup { UNBOUNDED } else { second })?;
                string.resize(string.len() + width as usize, 0);
                let block = self.allocate(string.len() as u64, 1, false)?;
                self.store(block, &string).map(|()| block)?
            }
        })
    }

    fn compare(&mut self, operation: Operation, width: u64, [first, second, third, ..]: [u64; 6]) -> Result<u64, End> {
        let mut load = |address| match operation {
            Memcmp => self.load_range(address, third.saturating_mul(width)),
            Strcmp | Strcasecmp => self.load_until(address, width, UNBOUNDED, |it| it == 0),
            _ => self.load_until(address, width, third, |it| it == 0),
        };
        let (left, right) = (load(first)?, load(second)?);
        let fold = |it| if matches!(operation, Strcasecmp | Strncasecmp) { lower_case(it) } else { it };
        let order = characters(&left, width).map(fold).cmp(characters(&right, width).map(fold));
        // C fixes only the sign, and inlined comparisons give other magnitudes.
        self.run.inexact |= order.is_ne();
        Ok(order as i64 as u64)
    }

    /// Returns the character's index.
    fn find_character(&mut self, operation: Operation, width: u64, arguments: [u64; 6]) -> Result<Option<u64>, End> {
        let [start, wanted, length, ..] = arguments;
        let wanted = character(&wanted.to_le_bytes()[..width as usize]);
        let searched = match operation {
            Memchr => self.load_until(start, width, length, |it| it == wanted),
            Rawmemchr => self.load_until(start, width, UNBOUNDED, |it| it == wanted),
            Memrchr => self.load_range(start, length.saturating_mul(width)),
            Strrchr => self.load_until(start, width, UNBOUNDED, |it| it == 0),
            _ => self.load_until(start, width, UNBOUNDED, |it| it == wanted || it == 0),
        }?;
        let found = characters(&searched, width).rposition(|it| it == wanted || operation == Strchrnul);
        Ok(found.map(|index| index as u64))
    }

    /// Returns the index of the character at which it starts.
    fn find_string(&mut self, operation: Operation, width: u64, arguments: [u64; 6]) -> Result<Option<u64>, End> {
        let [first, second, third, fourth, ..] = arguments;
        let (text, wanted) = if operation == Memmem {
            (self.load_range(first, second)?, self.load_range(third, fourth)?)
        } else {
            (self.load_string(first, width, UNBOUNDED)?, self.load_string(second, width, UNBOUNDED)?)
        };
        let found = (0..=text.len()).step_by(width as usize).position(|at| text[at..].starts_with(&wanted));
        Ok(found.map(|index| index as u64))
    }

    fn span(&mut self, operation: Operation, width: u64, [start, set, ..]: [u64; 6]) -> Result<u64, End> {
        let set: Vec<Character> = characters(&self.load_string(set, width, UNBOUNDED)?, width).collect();
        let span =
            self.load_until(start, width, UNBOUNDED, |it| it == 0 || set.contains(&it) != (operation == Strspn))?;
        let offset = span.len() as u64 - width;
        Ok(match operation {
            Strpbrk if characters(&span, width).next_back() == Some(0) => 0,
            Strpbrk => start + offset,
            _ => offset / width,
        })
    }

    fn copy_string(&mut self, operation: Operation, width: u64, [first, from, most, ..]: [u64; 6]) -> Result<u64, End> {
        let mut to = first;
        if matches!(operation, Strcat | Strncat) {
            to += self.load_string(first, width, UNBOUNDED)?.len() as u64;
        }
        let is_bounded = matches!(operation, Strncpy | Stpncpy | Strncat);
        let string = self.load_string(from, width, if is_bounded { most } else { UNBOUNDED })?;
        let (length, is_padded) = (string.len() as u64, matches!(operation, Strncpy | Stpncpy));
        let mut bytes = zeroes(if is_padded { most.saturating_mul(width) } else { length + width })?;
        bytes[..string.len()].copy_from_slice(&string);
        self.store(to, &bytes)?;
        Ok(if matches!(operation, Stpcpy | Stpncpy) { to + length } else { first })
    }
}
