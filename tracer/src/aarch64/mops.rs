//! The instructions that copy and fill memory, which qemu lacks before version 8.2.
//!
//! They come in threes, and the processor chooses how to share the work among them. Here the first does all of it.

use super::word::{Word, value_of};
use crate::End;
use crate::cpu::{Memory, Touch};
use crate::qemu::{Engine, Registers};

/// More than any memory of the program's.
const LONGEST: u64 = 1 << 28;

/// The numbers of its registers.
#[derive(Clone, Copy)]
pub struct Mops {
    pub destination: u8,
    pub count: u8,
    /// It has the address to copy from, or the byte to fill with.
    pub source: u8,
    is_copy: bool,
}

impl Mops {
    pub fn of(word: Word) -> Option<Self> {
        let is_copy = word.bits(23, 22) != 0b11;
        let sets_tags = !is_copy && word.bit(26);
        let operation = Self { destination: word.rt(), count: word.rn(), source: word.rm(), is_copy };
        (word.is(0xfb20_0c00, 0x1900_0400) && !sets_tags).then_some(operation)
    }

    fn values(self, registers: &Registers) -> [u64; 3] {
        [self.destination, self.source, self.count].map(|number| value_of(registers, number))
    }

    pub fn touches(self, registers: &Registers, out: &mut Vec<Touch>) {
        let [destination, source, count] = self.values(registers);
        if count > 0 {
            out.extend(self.is_copy.then(|| Touch::plain(source, count, false)));
            out.push(Touch::plain(destination, count, true));
        }
    }

    pub fn perform(self, engine: &mut impl Engine) -> Result<(), End> {
        let [destination, source, count] = self.values(engine.registers());
        if count == 0 {
            return Ok(());
        } else if count > LONGEST {
            return Err(End::segfault());
        }
        let mut bytes = vec![source as u8; count as usize];
        if self.is_copy {
            engine.memory().read(source, &mut bytes)?;
            engine.registers_mut().general[usize::from(self.source)] += count;
        }
        engine.memory().write(destination, &bytes)?;
        let general = &mut engine.registers_mut().general;
        (general[usize::from(self.destination)], general[usize::from(self.count)]) = (destination + count, 0);
        Ok(())
    }
}
