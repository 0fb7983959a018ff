//! The program's heap.

use super::Recorder;
use crate::End;
use crate::blocks::LARGEST_BLOCK;
use crate::cpu::Cpu;
use crate::routines::PAGE_SIZE;
use crate::routines::heap::HeapRoutine;
use nix::libc;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

/// Blocks are aligned to this, and at least this far apart, so that one past the end of a block is in no other.
const SPACING: u64 = 16;
/// In a run with garbage they are this far apart, so that an access past one reaches no other. A multiple of it keeps
/// the low bits of their addresses.
const WIDE_SPACING: u64 = 4096;

#[derive(Clone, Default)]
pub struct Heap {
    /// Where the last block ends, as an offset.
    top: u64,
    /// The size of each live block, by its address.
    live: BTreeMap<u64, u64>,
    /// Freed blocks that no other thread has seen, by their size. One that was published is never used again, so
    /// that a pointer to it keeps its meaning for the whole run.
    spare: HashMap<u64, Vec<u64>>,
}

impl Heap {
    /// The live block that `pointer` leads into, or just past.
    pub fn block_at(&self, pointer: u64) -> Option<Range<u64>> {
        let (&start, &size) = self.live.range(..=pointer).next_back()?;
        (pointer <= start + size).then_some(start..start + size)
    }
}

impl<C: Cpu> Recorder<'_, C> {
    /// Whether the call is about this heap, and not about a file or a larger mapping than it has room for.
    pub(super) fn is_for_own_heap(&self, routine: HeapRoutine, [address, size, _, flags, ..]: [u64; 6]) -> bool {
        let heap = &self.session.arena.heap;
        match routine {
            HeapRoutine::Map => {
                flags as i32 & (libc::MAP_ANONYMOUS | libc::MAP_FIXED) == libc::MAP_ANONYMOUS
                    && size < (heap.end - heap.start - self.heap.top) / 2
            }
            HeapRoutine::Unmap | HeapRoutine::Advise => heap.contains(&address),
            _ => true,
        }
    }

    pub(super) fn heap_routine(&mut self, routine: HeapRoutine, arguments: [u64; 6]) -> Result<u64, End> {
        let [first, second, third, ..] = arguments;
        match routine {
            HeapRoutine::Map => self.allocate(second.next_multiple_of(PAGE_SIZE), PAGE_SIZE, true),
            HeapRoutine::Unmap if self.heap.live.get(&first).is_some_and(|&size| size <= second) => {
                self.free(first).map(|()| 0)
            }
            HeapRoutine::Unmap | HeapRoutine::Advise => Ok(0),
            HeapRoutine::Allocate { size, alignment } => {
                self.allocate(arguments[size], alignment.map_or(SPACING, |at| arguments[at]), false)
            }
            HeapRoutine::AllocateZeroed => self.allocate(first.saturating_mul(second), SPACING, true),
            HeapRoutine::AllocateInto => {
                let block = self.allocate(third, second, false)?;
                self.store(first, &block.to_le_bytes()).map(|()| 0)
            }
            HeapRoutine::Reallocate => self.reallocate(first, second),
            HeapRoutine::ReallocateArray => self.reallocate(first, second.saturating_mul(third)),
            HeapRoutine::Free => self.free(first).map(|()| 0),
            HeapRoutine::UsableSize => Ok(self.heap.live.get(&first).copied().unwrap_or(0)),
        }
    }

    pub(super) fn allocate(&mut self, size: u64, alignment: u64, is_zeroed: bool) -> Result<u64, End> {
        let (arena, alignment) =
            (self.session.arena.heap.clone(), alignment.clamp(SPACING, 1 << 22).next_power_of_two());
        let spare = self.heap.spare.get_mut(&size).and_then(|spare| spare.pop_if(|it| it.is_multiple_of(alignment)));
        let is_spread = self.job.garbage.is_some() && self.heap.top < (arena.end - arena.start) / 2;
        let gap = SPACING + if is_spread { WIDE_SPACING } else { 0 };
        let block = spare.unwrap_or((arena.start + self.heap.top + gap).next_multiple_of(alignment));
        if size > arena.end.saturating_sub(block + SPACING) {
            return Err(End::Unsupported("more than 40 MiB of heap in use".into()));
        }
        self.heap.top = self.heap.top.max(block + size - arena.start);
        self.heap.live.insert(block, size);
        self.run.instructions += size.min(LARGEST_BLOCK) / 256;
        self.spin.reset();
        self.forget_values(block..block + size);
        if !is_zeroed {
            self.poison(block..block + size.min(LARGEST_BLOCK))?;
        } else if spare.is_some() {
            self.session.write(block, &vec![0; size as usize])?;
        }
        Ok(block)
    }

    fn free(&mut self, pointer: u64) -> Result<(), End> {
        let Some(size) = self.heap.live.remove(&pointer) else {
            // What a library allocated is left alone. Anything else is freed twice, or was never allocated.
            let is_the_programs = self.build.executable.span.contains(&pointer.wrapping_sub(self.session.base));
            return if is_the_programs { Err(End::Crashed("an invalid free".into())) } else { Ok(()) };
        };
        if self.retire(pointer)? {
            // It is traced no more, so a load that has moved past this call shows only by the value that it gets.
            return self.poison(pointer..pointer + size);
        }
        self.heap.spare.entry(size).or_default().push(pointer);
        Ok(())
    }

    fn reallocate(&mut self, old: u64, size: u64) -> Result<u64, End> {
        if old != 0 && !self.session.arena.heap.contains(&old) {
            return Err(End::Unsupported("a call to `realloc` on memory that a library allocated".into()));
        }
        let block = self.allocate(size, SPACING, false)?;
        let kept = self.load_range(old, self.heap.live.get(&old).map_or(0, |&length| length.min(size)))?;
        self.store(block, &kept)?;
        self.free(old).map(|()| block)
    }
}
