//! Finds the read-modify-write to blame when there is no derivation.
//!
//! Where values coincide, the search casts a damaged RMW as its neighbour, and gets stuck on something innocent. So each
//! object's actions are aligned again on their own, with damage allowed at a price. Order between objects is ignored and
//! every doubtful elimination is cheap, so damage that the cheapest alignment needs cannot be explained away.

use super::objects::SyncObject;
use super::search::same_values;
use crate::{Fault, Outcome, Pair, Rule, Violation, x86};
use cmmfuzz_model::{Op, Volatility};

/// The price of an elimination or a spare access, which only breaks ties.
const UNUSUAL: u64 = 1;
const DAMAGE: u64 = 1 << 32;
/// The table is quadratic. Past this size the blame stays where the search put it.
const LARGEST_TABLE: usize = 1 << 18;

pub enum Alignment {
    /// Something other than an RMW is wrong with the object, or it has too many actions.
    Unknown,
    Whole,
    /// Holds the first damaged RMW as its violation.
    Damaged(Outcome),
}

/// How many sources and targets one step takes, and its price.
#[derive(Clone, Copy)]
struct Move {
    sources: usize,
    targets: usize,
    price: u64,
}

pub struct Aligner<'a> {
    pair: &'a Pair<'a>,
    has_barrier: bool,
    has_bare_barrier: bool,
}

impl<'a> Aligner<'a> {
    pub fn new(pair: &'a Pair<'a>) -> Self {
        let any = |test| pair.optimised.actions().iter().any(test);
        Self { pair, has_barrier: any(x86::is_barrier as fn(&_) -> _), has_bare_barrier: any(x86::is_bare_barrier) }
    }

    pub fn align(&self, object: &SyncObject) -> Alignment {
        let (rows, columns) = (object.sources.len() + 1, object.targets.len() + 1);
        if rows.saturating_mul(columns) > LARGEST_TABLE {
            return Alignment::Unknown;
        }
        // For each pair of suffixes, the least price of aligning them and the move to start with.
        let mut table: Vec<Option<(u64, Move)>> = vec![None; rows * columns];
        let end = table.len() - 1;
        table[end] = Some((0, Move { sources: 0, targets: 0, price: 0 }));
        let after = |at: usize, step: Move| at + step.sources * columns + step.targets;
        for at in (0..end).rev() {
            let moves = self.moves(object, at / columns, at % columns);
            let priced = moves.filter_map(|step| Some((table[after(at, step)]?.0 + step.price, step)));
            table[at] = priced.min_by_key(|(price, _)| *price);
        }
        if table[0].is_some_and(|(price, _)| price < DAMAGE) {
            return Alignment::Whole;
        }
        let (mut outcome, mut at) = (Outcome::new(self.pair), 0);
        while let Some((_, step)) = table[at] {
            let (source, target) = (object.sources[at / columns], object.targets.get(at % columns).copied());
            let target = target.filter(|_| step.targets > 0);
            if step.price == DAMAGE {
                let fault = if target.is_some() { Fault::WeakenedRmw } else { Fault::LostAtomic };
                outcome.violations.push(Violation::new(fault, self.pair.source(source).address, Some(source), target));
                return Alignment::Damaged(outcome);
            }
            if let (1, Some(target)) = (step.sources, target) {
                outcome.join(source, target, Rule::Kept);
            }
            at = after(at, step);
        }
        Alignment::Unknown
    }

    fn moves(&self, object: &SyncObject, nth: usize, next: usize) -> impl Iterator<Item = Move> {
        let (source, target) = (object.sources.get(nth), object.targets.get(next));
        let played = source.zip(target).and_then(|(&source, &target)| self.price_of_playing(source, target));
        let skipped = target.filter(|&&target| object.mixed || !self.pair.target(target).writes());
        let skipped = skipped.map(|_| if object.leads_into_cas(self.pair, next) { 0 } else { UNUSUAL });
        let vanished = source.and_then(|_| self.price_of_vanishing(object, nth));
        let moves = [(1, 1, played), (0, 1, skipped), (1, 0, vanished)].into_iter();
        moves.filter_map(|(sources, targets, price)| Some(Move { sources, targets, price: price? }))
    }

    fn price_of_playing(&self, source: u32, target: u32) -> Option<u64> {
        let Pair { reference, optimised, .. } = self.pair;
        let (action, player) = (self.pair.source(source), self.pair.target(target));
        match (action.op, player.op) {
            _ if x86::fits(action, player) => same_values(self.pair, action, target).then_some(0),
            (Op::Rmw, Op::Load) if same_values(self.pair, action, target) => {
                Some(if self.has_barrier && action.volatility == Volatility::None { UNUSUAL } else { DAMAGE })
            }
            (Op::Rmw, Op::Store) => self
                .pair
                .same_bytes(action, reference.value_after(action), optimised.value_after(player))
                .then_some(DAMAGE),
            _ => None,
        }
    }

    fn price_of_vanishing(&self, object: &SyncObject, nth: usize) -> Option<u64> {
        let action = self.pair.source(object.sources[nth]);
        let may_vanish = action.volatility == Volatility::None;
        match action.op {
            Op::Load if may_vanish => Some(UNUSUAL),
            Op::Store if may_vanish && object.is_stored_again(self.pair, nth) => Some(UNUSUAL),
            Op::Rmw if self.pair.reference.is_idle_rmw(action) => {
                Some(if may_vanish && self.has_bare_barrier { UNUSUAL } else { DAMAGE })
            }
            _ => None,
        }
    }
}
