//! The model of AArch64, after the Arm Architecture Reference Manual, section B2.3, and `atomicsabi64`.

use super::Half;
use super::events::{Event, WeakModel};
use cmmfuzz_model::{Action, Annotations, Hardware, Op};

#[derive(Debug)]
pub struct Armv8 {
    pub has_total_store_order: bool,
}

impl WeakModel for Armv8 {
    fn event(&self, action: &Action, half: Half) -> Event {
        let has = |annotations| action.annotations().contains(annotations);
        if half == Half::Write {
            // One instruction that both acquires and releases is a full barrier. A pair of exclusives is not.
            let is_barrier = action.op == Op::Rmw
                && has(Annotations::ACQUIRE | Annotations::RELEASE)
                && !action.annotations().intersects(Annotations::EXCLUSIVE | Annotations::NO_RETURN);
            let releases = has(Annotations::RELEASE);
            return Event { precedes_all: is_barrier, releases, ..Event::WRITE };
        }
        if has(Annotations::NO_RETURN) {
            return Event { needs_full_barrier: true, ..Event::READ };
        }
        let acquires = has(Annotations::ACQUIRE);
        Event { precedes_all: acquires || has(Annotations::ACQUIRE_PC), acquires, ..Event::READ }
    }

    fn has_total_store_order(&self) -> bool {
        self.has_total_store_order
    }

    fn waits_for_own_rmw(&self, read: &Event) -> bool {
        read.precedes_all
    }

    fn status_depends_on_write(&self) -> bool {
        false
    }

    /// The ABI makes a seq_cst store `stlr` and a seq_cst load `ldar`, or something stronger.
    fn promises_seq_cst(&self) -> bool {
        true
    }

    fn family(&self) -> Hardware {
        Hardware::Armv8
    }

    fn remedy(&self, (first, from): (Option<&Action>, Half), _: Half) -> &'static str {
        let returns = !first.is_some_and(|it| it.annotations().contains(Annotations::NO_RETURN));
        if from == Half::Read && returns { "dmb ishld" } else { "dmb ish" }
    }
}
