//! Decides, during a reference run, whether what the other thread does is free of data races.
//!
//! The other thread may write a location once this thread's last access to it has been released, and read it once
//! the last store has been. This thread may then not make a conflicting access until it has acquired again.

use crate::End;
use cmmfuzz_model::{Action, Op};
use std::ops::Range;

const PAGE: usize = 256;

/// Times count this thread's synchronisation: a plain access has the time of the operation after it.
#[derive(Clone, Copy, Default)]
struct Usage {
    run: u32,
    accessed: u32,
    stored: u32,
    /// When the other thread last wrote, or accessed at all, and the change that did.
    foreign_write: (u32, u32),
    foreign_access: (u32, u32),
}

#[derive(Default)]
struct Clock {
    now: u32,
    released: u32,
    acquired: u32,
    release_fence: u32,
    atomic_read: u32,
    signal_fence: u32,
}

#[derive(Default)]
pub struct Ownership {
    /// By cell. A page is made when a run first comes to it.
    pages: Vec<Option<Box<[Usage; PAGE]>>>,
    run: u32,
    clock: Clock,
}

impl Ownership {
    pub fn begin_run(&mut self) {
        self.run += 1;
        self.clock = Clock::default();
    }

    /// What the other thread did before this point happened before this thread started.
    pub fn start_thread(&mut self) {
        self.clock.now = 1;
    }

    pub fn join_thread(&mut self) {
        self.clock.released = self.clock.now;
    }

    #[inline]
    fn usage(&mut self, cell: usize) -> &mut Usage {
        if cell / PAGE >= self.pages.len() {
            self.pages.resize(cell / PAGE + 1, None);
        }
        &mut self.pages[cell / PAGE].get_or_insert_with(|| Box::new([Usage::default(); PAGE]))[cell % PAGE]
    }

    #[inline]
    pub fn is_first_visit(&mut self, cell: usize) -> bool {
        let (run, usage) = (self.run, self.usage(cell));
        let is_first = usage.run != run;
        if is_first {
            *usage = Usage { run, ..Usage::default() };
        }
        is_first
    }

    pub fn may_write(&mut self, cells: Range<usize>) -> bool {
        let (run, released) = (self.run, self.clock.released);
        cells.map(|cell| *self.usage(cell)).all(|usage| usage.run != run || usage.accessed <= released)
    }

    /// A plain access by this thread, or by the other as part of the change `acting`. The cells have been visited.
    #[inline]
    pub fn access(&mut self, cells: Range<usize>, writes: bool, acting: Option<u32>) -> Result<(), End> {
        let Clock { now, released, acquired, .. } = self.clock;
        for cell in cells {
            let usage = self.usage(cell);
            if let Some(change) = acting {
                if (if writes { usage.accessed } else { usage.stored }) > released {
                    return Err(End::Racy(change));
                }
                usage.foreign_access = (now, change);
                usage.foreign_write = if writes { (now, change) } else { usage.foreign_write };
            } else {
                let (time, change) = if writes { usage.foreign_access } else { usage.foreign_write };
                if time > acquired {
                    return Err(End::Racy(change));
                }
                usage.accessed = now;
                usage.stored = if writes { now } else { usage.stored };
            }
        }
        Ok(())
    }

    /// A volatile store of this thread, which releases what came before the last signal fence.
    pub fn store_volatile(&mut self) {
        self.clock.released = self.clock.released.max(self.clock.signal_fence);
    }

    /// An atomic access, fence, lock operation or half of a compiler barrier of this thread.
    pub fn synchronise(&mut self, action: &Action) {
        let clock = &mut self.clock;
        if action.op == Op::Fence {
            clock.acquired = if action.acquires() { clock.acquired.max(clock.atomic_read) } else { clock.acquired };
            clock.release_fence = if action.releases() { clock.now } else { clock.release_fence };
            if action.releases() && action.is_signal_fence() {
                clock.signal_fence = clock.now;
            }
        } else {
            clock.atomic_read = if action.reads() { clock.now } else { clock.atomic_read };
            clock.acquired = if action.acquires() { clock.now } else { clock.acquired };
            clock.released = if action.writes() { clock.released.max(clock.release_fence) } else { clock.released };
            clock.released = if action.releases() { clock.now } else { clock.released };
        }
        clock.now += 1;
    }
}
