//! What a run has overwritten, so that the next one can start afresh at a cost that follows the run, not the data.

use crate::End;
use crate::cpu::Memory;
use std::ops::Range;

/// The executable's memory is saved in pieces of this size, each once.
const PIECE: u64 = 256;
/// No library has a longer range of memory for the program to write.
const LONGEST_OUTSIDE: u64 = 128 << 20;

pub struct Journal {
    image: Range<u64>,
    /// Never saved.
    transient: Range<u64>,
    /// A bit for each piece of the image.
    is_saved: Vec<u64>,
    /// Each saved range, with its bytes next in `bytes`.
    entries: Vec<Range<u64>>,
    bytes: Vec<u8>,
}

impl Journal {
    pub fn new(image: Range<u64>, transient: Range<u64>) -> Self {
        let is_saved = vec![0; (image.end - image.start).div_ceil(64 * PIECE) as usize];
        Self { image, transient, is_saved, entries: Vec::new(), bytes: Vec::new() }
    }

    /// Called before the range is written.
    #[inline]
    pub fn save(&mut self, memory: &mut impl Memory, address: u64, size: u64) -> Result<(), End> {
        if self.transient.contains(&address) || size == 0 {
            return Ok(());
        }
        if !self.image.contains(&address) {
            let end = address.checked_add(size).filter(|_| size <= LONGEST_OUTSIDE).ok_or_else(End::segfault)?;
            return self.copy(memory, address..end);
        }
        let last = address.saturating_add(size).min(self.image.end) - 1;
        for piece in (address - self.image.start) / PIECE..=(last - self.image.start) / PIECE {
            let (word, bit) = (&mut self.is_saved[(piece / 64) as usize], 1 << (piece % 64));
            if *word & bit == 0 {
                let start = self.image.start + piece * PIECE;
                self.copy(memory, start..self.image.end.min(start + PIECE))?;
                self.is_saved[(piece / 64) as usize] |= bit;
            }
        }
        Ok(())
    }

    fn copy(&mut self, memory: &mut impl Memory, range: Range<u64>) -> Result<(), End> {
        let at = self.bytes.len();
        self.bytes.resize(at + (range.end - range.start) as usize, 0);
        let outcome = memory.read(range.start, &mut self.bytes[at..]);
        if outcome.is_ok() {
            self.entries.push(range)
        } else {
            self.bytes.truncate(at)
        }
        outcome
    }

    /// Puts back all that was saved, the earliest last.
    pub fn undo(&mut self, memory: &mut impl Memory) -> Result<(), End> {
        let mut end = self.bytes.len();
        for range in self.entries.iter().rev() {
            let start = end - (range.end - range.start) as usize;
            memory.write(range.start, &self.bytes[start..end])?;
            end = start;
        }
        self.forget();
        Ok(())
    }

    /// Takes memory as it is now for the state to go back to.
    pub fn forget(&mut self) {
        for range in self.entries.drain(..).filter(|range| self.image.contains(&range.start)) {
            self.is_saved[((range.start - self.image.start) / PIECE / 64) as usize] = 0;
        }
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
    }
}
