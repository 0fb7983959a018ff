//! A lower bound on the price of the rest of one object's actions.
//!
//! Where values coincide, a damaged action can be cast as its neighbour, and the trouble shows much later, at something
//! innocent. The bound lets the search see that at once. It ignores the order between objects, so it is never too high.

use super::moves::Moves;
use super::price::Price;
use crate::marks::Marks;
use cmmfuzz_model::{Action, Op, Volatility};

/// The table is quadratic, so longer objects are only counted.
const LARGEST_TABLE: usize = 1 << 18;

pub enum Estimate {
    Unknown,
    /// The least price for each number of sources and of targets that are done.
    Table {
        columns: usize,
        prices: Vec<Price>,
    },
    Counts(Box<Counts>),
}

/// Of writes and lock operations.
pub struct Counts {
    /// The sources that need one, and those that can take one.
    needing: Marks,
    taking: Marks,
    /// The targets that are one, and those that must have a role.
    offered: Marks,
    pressing: Marks,
}

impl Estimate {
    /// `room` is how many more entries all tables together may have.
    pub fn new(moves: Moves, has_bare_barrier: bool, room: &mut usize) -> Self {
        let (rows, columns) = (moves.object.sources.len(), moves.object.targets.len() + 1);
        let entries = rows.saturating_mul(columns);
        if entries > LARGEST_TABLE.min(*room) {
            return Self::Counts(Box::new(Counts::new(moves)));
        }
        *room -= entries;
        let mut prices = vec![Price::FREE; entries + columns];
        let skips: Vec<Price> = (0..columns - 1).map(|at| moves.skip(at)).collect();
        if !moves.pair.is_unfinished {
            (0..columns - 1).rev().for_each(|at| prices[entries + at] = skips[at] + prices[entries + at + 1]);
        }
        for nth in (0..rows).rev() {
            let barrier = if has_bare_barrier { moves.barrier(nth, 0) } else { None };
            for at in (0..columns).rev() {
                let rest = |taken: usize| prices[(nth + 1) * columns + at + taken];
                let absences = [barrier, moves.merge(nth, at, 0), moves.overwrite(nth, at, 0)].into_iter().flatten();
                let mut least = absences.fold(moves.loss(), Price::min) + rest(0);
                for played in [moves.play(nth, at), moves.play_unlocked(nth, at)].into_iter().flatten() {
                    least = least.min(played.price + rest(played.taken));
                }
                if let Some(&skip) = skips.get(at) {
                    least = least.min(skip + prices[nth * columns + at + 1]);
                }
                prices[nth * columns + at] = least;
            }
        }
        prices.truncate(entries);
        Self::Table { columns, prices }
    }

    /// For the sources from number `nth`, which must exist, and the targets from number `at`.
    pub fn rest(&self, nth: usize, at: usize) -> Price {
        match self {
            Self::Unknown => Price::FREE,
            Self::Table { columns, prices } => prices[nth * columns + at],
            Self::Counts(counts) => {
                let (nth, at) = (nth as u32, at as u32);
                let lost = counts.needing.count_from(nth).saturating_sub(counts.offered.count_from(at));
                let stray = counts.pressing.count_from(at).saturating_sub(counts.taking.count_from(nth));
                Price::damage(Price::FAULT.damage.saturating_mul(lost + stray))
            }
        }
    }
}

impl Counts {
    fn new(moves: Moves) -> Self {
        let Moves { pair, object } = moves;
        let marks = |length: usize, is_member: &dyn Fn(usize) -> bool| {
            Marks::new(length, (0..length as u32).filter(|&at| is_member(at as usize)))
        };
        let counts = |action: &Action| action.writes() || action.is_lock_operation();
        let needs_one = |nth: usize| match moves.source(nth) {
            source if source.volatility != Volatility::None => counts(source),
            source if source.op == Op::Store => !object.is_stored_again(pair, nth),
            source => counts(source) && !pair.reference.is_idle_rmw(source),
        };
        let must_have_role = |target: &Action| {
            let may_be_left = object.is_mixed || pair.is_unfinished || object.is_piece(target);
            counts(target) && !may_be_left && !pair.optimised.is_idle_rmw(target)
        };
        let (sources, targets) = (object.sources.len(), object.targets.len());
        Self {
            needing: marks(sources, &needs_one),
            taking: marks(sources, &|nth| counts(moves.source(nth))),
            offered: marks(targets, &|at| moves.target(at).is_some_and(counts)),
            pressing: marks(targets, &|at| moves.target(at).is_some_and(must_have_role)),
        }
    }
}
