//! `memcpy` and its kin, which access exactly their ranges.

use super::Recorder;
use crate::End;
use crate::cpu::{Cpu, Memory};
use crate::routines::strings::StringRoutine::{self, *};

/// No object is larger, so a longer range would run off mapped memory.
const LONGEST: u64 = 128 << 20;

fn filled(byte: u8, length: u64) -> Result<Vec<u8>, End> {
    if length > LONGEST { Err(End::segfault()) } else { Ok(vec![byte; length as usize]) }
}

impl<C: Cpu> Recorder<'_, C> {
    pub(super) fn load_range(&mut self, address: u64, length: u64) -> Result<Vec<u8>, End> {
        let mut bytes = filled(0, length)?;
        self.run.instructions += length / 16;
        self.load(address, &mut bytes)?;
        Ok(bytes)
    }

    /// Loads up to and including the first byte that `stops`, or `most` bytes.
    fn load_until(&mut self, address: u64, most: u64, stops: impl Fn(u8) -> bool) -> Result<Vec<u8>, End> {
        let (mut length, mut byte) = (0, [0]);
        while length < most {
            self.session.cpu.memory().read(address.wrapping_add(length), &mut byte)?;
            length += 1;
            if stops(byte[0]) {
                break;
            }
        }
        self.load_range(address, length)
    }

    fn load_string(&mut self, address: u64, most: u64) -> Result<Vec<u8>, End> {
        self.load_until(address, most, |byte| byte == 0)
    }

    fn fill(&mut self, address: u64, byte: u8, length: u64) -> Result<u64, End> {
        self.run.instructions += length / 16;
        self.store(address, &filled(byte, length)?).map(|()| address)
    }

    pub(super) fn string(&mut self, routine: StringRoutine, [first, second, third, ..]: [u64; 6]) -> Result<u64, End> {
        let length_of = |string: &[u8]| (string.len() - usize::from(string.last() == Some(&0))) as u64;
        let wanted = second as u8;
        Ok(match routine {
            Memmove | Mempcpy | Bcopy => {
                let (to, from) = if routine == Bcopy { (second, first) } else { (first, second) };
                let bytes = self.load_range(from, third)?;
                self.store(to, &bytes)?;
                if routine == Mempcpy { to + third } else { to }
            }
            Memset => self.fill(first, wanted, third)?,
            Bzero => self.fill(first, 0, second)?,
            Memcmp | Strcmp | Strncmp => {
                let most = if routine == Strcmp { u64::MAX } else { third };
                let mut load = |address| {
                    if routine == Memcmp { self.load_range(address, most) } else { self.load_string(address, most) }
                };
                let order = load(first)?.cmp(&load(second)?);
                // C fixes only the sign, and inlined comparisons give other magnitudes.
                self.run.inexact |= order.is_ne();
                order as i64 as u64
            }
            Memchr | Strchr => {
                let most = if routine == Memchr { third } else { u64::MAX };
                let bytes = self.load_until(first, most, |byte| byte == wanted || (byte == 0 && routine == Strchr))?;
                if bytes.last() == Some(&wanted) { first + bytes.len() as u64 - 1 } else { 0 }
            }
            Strlen => length_of(&self.load_string(first, u64::MAX)?),
            Strnlen => length_of(&self.load_string(first, second)?),
            Strcpy | Stpcpy | Strcat => {
                let to = if routine == Strcat { first + length_of(&self.load_string(first, u64::MAX)?) } else { first };
                let string = self.load_string(second, u64::MAX)?;
                self.store(to, &string)?;
                if routine == Stpcpy { to + length_of(&string) } else { first }
            }
            Strncpy => {
                let (string, mut padded) = (self.load_string(second, third)?, filled(0, third)?);
                padded[..string.len()].copy_from_slice(&string);
                self.store(first, &padded).map(|()| first)?
            }
        })
    }
}
