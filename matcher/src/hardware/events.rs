//! What each weak model says of one access, and the horizon that follows from the actions after it.

use super::{Half, Horizon};
use crate::ordering::Position;
use cmmfuzz_model::{Action, Hardware, Pairs};
use std::fmt::Debug;
use std::panic::RefUnwindSafe;

/// How one half of an access takes part in the order.
#[derive(Clone, Copy)]
pub struct Event {
    /// Which side of a partial barrier it is on.
    pub reads: bool,
    pub writes: bool,
    pub precedes_all: bool,
    /// It comes after every earlier release.
    pub acquires: bool,
    /// It comes after every earlier access.
    pub releases: bool,
    /// No partial barrier orders it before anything.
    pub needs_full_barrier: bool,
}

impl Event {
    pub const READ: Self = Self {
        reads: true,
        writes: false,
        precedes_all: false,
        acquires: false,
        releases: false,
        needs_full_barrier: false,
    };
    pub const WRITE: Self = Self { reads: false, writes: true, ..Self::READ };

    pub fn plain(half: Half) -> Self {
        if half == Half::Read { Self::READ } else { Self::WRITE }
    }

    pub fn is_within(self, horizon: Horizon, position: Position) -> bool {
        let is_past = |applies: bool, from| applies && Horizon::is_past(position, from);
        self.releases
            || is_past(self.reads, horizon.reads)
            || is_past(self.writes, horizon.writes)
            || is_past(self.acquires, horizon.acquires)
    }
}

/// Where the models differ.
pub trait WeakModel: Debug + Sync + RefUnwindSafe {
    /// Of an instruction's access.
    fn event(&self, action: &Action, half: Half) -> Event;

    /// The fences that an instruction's annotations stand for, before its access and after it.
    fn fences_around(&self, _: &Action) -> [Pairs; 2] {
        [Pairs::empty(); 2]
    }

    /// Whether they stay in order even if they read one write, unless this thread stores there in between.
    fn orders_loads_of_one_address(&self) -> bool {
        false
    }

    /// Whether only a read can overtake, and only a write.
    fn has_total_store_order(&self) -> bool;

    /// Whether a read of what this thread's RMW wrote comes after that write. That of a store need not.
    fn waits_for_own_rmw(&self, read: &Event) -> bool;

    /// Whether a branch on a store-exclusive's status holds later writes behind its write.
    fn status_depends_on_write(&self) -> bool;

    /// Whether unknown code makes its seq_cst operations with a release and an acquire that stay in order.
    fn promises_seq_cst(&self) -> bool;

    /// As `Processor::family` and `Processor::remedy`.
    fn family(&self) -> Hardware;

    fn remedy(&self, first: (Option<&Action>, Half), second: Half) -> &'static str;
}

/// What the actions after some position give an access before it.
#[derive(Clone, Copy)]
pub struct Later {
    /// The horizons of all reads together, and so on.
    reads: Horizon,
    writes: Horizon,
    acquires: Horizon,
    /// What any access gets from full barriers and releases, and what a read or a write gets from partial barriers.
    for_all: Horizon,
    for_reads: Horizon,
    for_writes: Horizon,
}

impl Later {
    pub const NOTHING: Self = {
        let none = Horizon::NONE;
        Self { reads: none, writes: none, acquires: none, for_all: none, for_reads: none, for_writes: none }
    };

    fn reads_from(&self, at: Position) -> Horizon {
        self.reads.or(Horizon { reads: at, ..Horizon::NONE })
    }

    pub fn writes_from(&self, at: Position) -> Horizon {
        self.writes.or(Horizon { writes: at, ..Horizon::NONE })
    }

    pub fn pass_barrier(&mut self, pairs: Pairs, at: Position) {
        if pairs.is_all() {
            self.for_all = Horizon::at(at);
        }
        let (reads, writes) = (self.reads_from(at), self.writes_from(at));
        let given = |pair: Pairs, horizon| if pairs.contains(pair) { horizon } else { Horizon::NONE };
        self.for_reads = self.for_reads.or(given(Pairs::READ_READ, reads)).or(given(Pairs::READ_WRITE, writes));
        self.for_writes = self.for_writes.or(given(Pairs::WRITE_READ, reads)).or(given(Pairs::WRITE_WRITE, writes));
    }

    pub fn horizon(&self, event: Event, at: Position) -> Horizon {
        let given = |applies: bool, horizon| if applies { horizon } else { Horizon::NONE };
        self.for_all
            .or(given(event.precedes_all, Horizon::at(at + 1)))
            .or(given(event.reads && !event.needs_full_barrier, self.for_reads))
            .or(given(event.writes, self.for_writes))
            .or(given(event.releases, self.acquires.or(Horizon { acquires: at + 1, ..Horizon::NONE })))
    }

    pub fn pass_access(&mut self, event: Event, horizon: Horizon) {
        let Self { reads, writes, acquires, for_all, .. } = self;
        let sorts =
            [(event.reads, reads), (event.writes, writes), (event.acquires, acquires), (event.releases, for_all)];
        sorts.into_iter().filter(|(applies, _)| *applies).for_each(|(_, all)| *all = all.or(horizon));
    }
}
