//! The start and the end of a block's shared life, as stores.
//!
//! `publish` stands for all that was stored while the block was private, whenever that was. `unset` and `retire` store
//! no value, so they ask for none; and after `retire` the memory is the compiler's for good.

use crate::ordering::{ENTRY, Position, RETURN, position};
use crate::pair::Pair;
use crate::windows::Window;
use cmmfuzz_model::{Action, Address, Op, Order};
use std::collections::BTreeMap;

/// For each block, the place of the optimised action that published it.
pub struct Publishers(BTreeMap<Address, Position>);

impl Publishers {
    pub fn new(pair: &Pair) -> Self {
        let (mut places, mut next) = (BTreeMap::new(), RETURN);
        if pair.reference.actions().iter().any(is_fenced) {
            for (index, action) in pair.targets.iter().enumerate().rev() {
                match action.op {
                    Op::Publish => _ = places.insert(action.address, next),
                    Op::Unset => {}
                    _ => next = position(index as u32),
                }
            }
        }
        Self(places)
    }

    /// The window of such an action, given the one that an access in its place would have.
    pub fn window(&self, action: &Action, window: Window) -> Window {
        let end = window.end;
        match action.op {
            Op::Retire => Window { end: RETURN, ..window },
            _ if is_fenced(action) => Window {
                start: ENTRY,
                end: self.0.range(..=action.address).next_back().map_or(end, |(_, &place)| end.min(place)),
                ..window
            },
            _ => Window { start: ENTRY, ..window },
        }
    }
}

/// A release fence lies between the block's last private store and the write that publishes it.
fn is_fenced(action: &Action) -> bool {
    action.is_about_lifetime() && action.order == Order::Release
}
