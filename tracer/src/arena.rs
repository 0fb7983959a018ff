//! How the runtime's memory is divided.

use std::ops::Range;

/// At run-time addresses.
pub struct Arena {
    pub whole: Range<u64>,
    pub stack: Range<u64>,
    pub other_stack: Range<u64>,
    /// What pointer parameters point to.
    pub scratch: u64,
    /// For a processor that has no C library to set up thread-local storage.
    pub thread_area: Range<u64>,
    pub heap: Range<u64>,
}

impl Arena {
    pub fn new(link_time: &Range<u64>, base: u64) -> Self {
        let whole = base + link_time.start..base + link_time.end;
        let at = |kibibytes: u64| whole.start + (kibibytes << 10);
        // Each stack has room below it for one huge frame to overshoot before the next look at the stack pointer.
        Self {
            stack: at(8 << 10)..at(16 << 10),
            other_stack: at(20 << 10)..at(22 << 10),
            scratch: at(22 << 10),
            thread_area: at((22 << 10) + 128)..at((24 << 10) - 64),
            heap: at((24 << 10) - 64)..whole.end,
            whole,
        }
    }

    /// The stacks and the scratch memory, which no run relies on another to leave in any state.
    pub fn transient(&self) -> Range<u64> {
        self.whole.start..self.thread_area.start
    }
}
