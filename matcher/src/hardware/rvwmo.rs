//! The model of RISC-V, after the chapter "RVWMO Memory Consistency Model" of its unprivileged specification.

use super::Half;
use super::events::{Event, WeakModel};
use cmmfuzz_model::{Action, Annotations, Hardware, Op};

#[derive(Debug)]
pub struct Rvwmo {
    /// The extension Ztso.
    pub has_total_store_order: bool,
}

impl WeakModel for Rvwmo {
    fn event(&self, action: &Action, half: Half) -> Event {
        let has = |annotations| action.annotations().contains(annotations);
        let (event, acquires, releases) = match half {
            // An AMO is one memory operation, which both reads and writes.
            _ if action.op == Op::Rmw && !has(Annotations::EXCLUSIVE) => {
                let is_barrier = self.has_total_store_order;
                let both = Event { writes: true, ..Event::READ };
                (both, is_barrier || has(Annotations::ACQUIRE), is_barrier || has(Annotations::RELEASE))
            }
            Half::Read => (Event::READ, has(Annotations::ACQUIRE), has(Annotations::READ_RELEASES)),
            Half::Write => (Event::WRITE, has(Annotations::WRITE_ACQUIRES), has(Annotations::RELEASE)),
        };
        Event { precedes_all: acquires || has(Annotations::ACQUIRE_PC), acquires, releases, ..event }
    }

    fn has_total_store_order(&self) -> bool {
        self.has_total_store_order
    }

    fn waits_for_own_rmw(&self, _: &Event) -> bool {
        true
    }

    fn status_depends_on_write(&self) -> bool {
        true
    }

    /// Its mappings have put the full fence before the load, after the store, or in both places.
    fn promises_seq_cst(&self) -> bool {
        false
    }

    fn family(&self) -> Hardware {
        Hardware::Rvwmo
    }

    fn remedy(&self, (_, from): (Option<&Action>, Half), to: Half) -> &'static str {
        match (from, to) {
            (Half::Read, _) => "fence r,rw",
            (Half::Write, Half::Write) => "fence rw,w",
            (Half::Write, Half::Read) => "fence rw,rw",
        }
    }
}
