//! Where the barriers that bind only the compiler stand in the optimised trace. No instruction plays them.
//!
//! An `asm` that clobbers memory may read and write anything, so no access crosses it. It stands at a *cut* between two
//! optimised actions. [`cuts`] searches for those, and [`segment`] prices the actions between two of them. The other rules
//! then hold the accesses to the windows that the cuts leave.
//!
//! A signal fence promises less. Like any fence it orders only through an access that another thread may see without a
//! race, so `x = 1; fence; x = 2;` may lose its first store. [`carriers`] finds the volatile accesses that serve it.

mod carriers;
mod cuts;
mod segment;

use crate::ordering::Position;
use crate::pair::Pair;
use crate::roles::Cast;
use carriers::Carried;
use cmmfuzz_model::{Action, Op};
pub use cuts::Barrier;
use std::cmp::Ordering;

/// The most landings that one barrier gets, beside the two ends of its room.
const MOST_LANDINGS: usize = 12;
const LONGEST_MOVE: i32 = 24;

#[derive(Clone, Debug, Default)]
pub struct CompilerBarriers {
    /// In reference order, as are the fences.
    pub barriers: Vec<Barrier>,
    fences: Vec<Carried>,
}

/// Whether it is the release half of a barrier. An acquire half without one belongs to a signal fence.
pub fn starts_barrier(action: &Action) -> bool {
    action.op == Op::CompilerBarrier && action.releases()
}

impl CompilerBarriers {
    pub fn place(pair: &Pair, cast: &Cast) -> Self {
        Self { barriers: cuts::search(pair, cast), fences: carriers::find(pair) }
    }

    /// The same with one cut moved, and those that it passes with it; the shortest moves first.
    pub fn nearby(&self, pair: &Pair, cast: &Cast) -> impl Iterator<Item = Self> + use<'_> {
        let rooms = cuts::bounded_by_players(pair, cast);
        let steps = (1..=LONGEST_MOVE).flat_map(|step| [step, -step]);
        steps.flat_map(|step| (0..self.barriers.len()).map(move |at| (at, step))).filter_map(move |(at, step)| {
            let room = rooms[at].earliest..=rooms[at].latest;
            let cut = self.barriers[at].cut.checked_add_signed(step).filter(|cut| room.contains(cut))?;
            let mut moved = self.clone();
            for (number, barrier) in moved.barriers.iter_mut().enumerate() {
                barrier.cut = match number.cmp(&at) {
                    Ordering::Less => barrier.cut.min(cut),
                    Ordering::Equal => cut,
                    Ordering::Greater => barrier.cut.max(cut),
                };
                (barrier.earliest, barrier.latest) =
                    (barrier.earliest.min(barrier.cut), barrier.latest.max(barrier.cut));
            }
            Some(moved)
        })
    }

    /// The barriers that stand among the optimised actions that count.
    pub fn within(&self, pair: &Pair) -> &[Barrier] {
        &self.barriers[..self.barriers.partition_point(|barrier| barrier.cut as usize <= pair.targets.len())]
    }

    /// Where the windows after the signal fence `source` open at the earliest, and those before it close at the latest.
    pub fn carriers_of(&self, source: u32) -> Option<(Position, Position)> {
        let at = self.fences.binary_search_by_key(&source, |fence| fence.source).ok()?;
        Some((self.fences[at].read, self.fences[at].write))
    }

    /// The optimised actions just before which a change at the half `source` may land, likeliest first. No change lands
    /// before `floor`, the index after the players of all earlier actions.
    pub fn landings(&self, optimised: &[Action], source: u32, floor: u32) -> Vec<u32> {
        let earlier = &self.barriers[..self.barriers.partition_point(|barrier| barrier.source <= source)];
        let Some(barrier) = earlier.last().filter(|barrier| !barrier.is_before_fence(source)) else {
            let fence = self.fences.get(self.fences.partition_point(|fence| fence.source < source));
            let floor = floor.max(earlier.last().map_or(0, |barrier| barrier.cut));
            return fence.map(|fence| fence.read.max(floor)).into_iter().collect();
        };
        let is_own = |index: &u32| optimised.get(*index as usize).is_none_or(|action| action.op != Op::Foreign);
        let mut landings: Vec<u32> = (barrier.cut..).filter(is_own).take(1).collect();
        let first = landings[0];
        landings.extend((barrier.earliest..barrier.cut).rev().filter(is_own).take(MOST_LANDINGS));
        landings.extend((first + 1..=barrier.latest).filter(is_own).take(MOST_LANDINGS));
        // A difference counts if it shows at each landing, so the true one must be among them.
        if barrier.is_doubtful && landings.len() > MOST_LANDINGS {
            return Vec::new();
        }
        landings.sort_by_key(|landing| landing.abs_diff(first));
        landings.truncate(MOST_LANDINGS);
        // The true one may be far off, after many repeated loads. Then one of the two ends serves as well.
        let room = barrier.earliest..=barrier.latest;
        for end in [room.clone().find(is_own), room.clone().rfind(is_own)].into_iter().flatten() {
            landings.extend((!landings.contains(&end)).then_some(end));
        }
        landings
    }
}
