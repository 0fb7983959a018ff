//! The General Atomic Memory Model for RISC-V code, after Definition 6 of "Constructing a Weak Memory Model" (Zhang,
//! Vijayaraghavan, Wright, Alipour and Arvind, ISCA 2018).
//!
//! RVWMO was drawn from it, and has all its cases but one: in GAM two loads of one address stay in order even if they read
//! the same write. GAM has no annotations, so `.aq` is an acquire fence after its access, and `.rl` a release fence before.

use super::Half;
use super::events::{Event, WeakModel};
use super::rvwmo::Rvwmo;
use cmmfuzz_model::{Action, Annotations, Hardware, Pairs};

const RISC_V: Rvwmo = Rvwmo { has_total_store_order: false };

#[derive(Debug)]
pub struct Gam;

impl WeakModel for Gam {
    fn event(&self, action: &Action, half: Half) -> Event {
        RISC_V.event(action, half)
    }

    fn fences_around(&self, action: &Action) -> [Pairs; 2] {
        let fence =
            |annotations, pairs| if action.annotations().intersects(annotations) { pairs } else { Pairs::empty() };
        let acquiring = Annotations::ACQUIRE | Annotations::ACQUIRE_PC | Annotations::WRITE_ACQUIRES;
        [
            fence(Annotations::RELEASE | Annotations::READ_RELEASES, Pairs::READ_WRITE | Pairs::WRITE_WRITE),
            fence(acquiring, Pairs::READ_READ | Pairs::READ_WRITE),
        ]
    }

    fn orders_loads_of_one_address(&self) -> bool {
        true
    }

    fn has_total_store_order(&self) -> bool {
        false
    }

    fn waits_for_own_rmw(&self, read: &Event) -> bool {
        RISC_V.waits_for_own_rmw(read)
    }

    fn status_depends_on_write(&self) -> bool {
        RISC_V.status_depends_on_write()
    }

    fn promises_seq_cst(&self) -> bool {
        RISC_V.promises_seq_cst()
    }

    fn family(&self) -> Hardware {
        Hardware::Rvwmo
    }

    fn remedy(&self, first: (Option<&Action>, Half), second: Half) -> &'static str {
        RISC_V.remedy(first, second)
    }
}
