//! The ways to account for one action, and their prices, as far as its own object can tell.

use super::objects::{SyncObject, is_strong_enough, may_be_barrier};
use super::price::Price;
use super::role::Play;
use crate::pair::Pair;
use cmmfuzz_model::{Action, Op, Volatility};

/// The most pieces that one torn action claims: a load and a store for each byte of the widest atomic object.
const MOST_PIECES: usize = 32;

/// A source is played by the next targets.
#[derive(Clone, Copy)]
pub struct Move {
    pub play: Play,
    pub price: Price,
    /// How many targets it takes.
    pub taken: usize,
}

#[derive(Clone, Copy)]
pub struct Moves<'a> {
    pub pair: &'a Pair<'a>,
    pub object: &'a SyncObject,
}

impl<'a> Moves<'a> {
    pub fn source(&self, nth: usize) -> &'a Action {
        self.pair.source(self.object.sources[nth])
    }

    pub fn target(&self, at: usize) -> Option<&'a Action> {
        self.object.targets.get(at).map(|&target| self.pair.target(target))
    }

    /// The price of leaving target number `at` without a role.
    pub fn skip(&self, at: usize) -> Price {
        let (object, target) = (self.object, self.pair.target(self.object.targets[at]));
        if object.is_mixed || object.leads_into_loop(self.pair, at) {
            Price::FREE
        } else if target.writes() {
            Price::STRAY_WRITE
        } else if target.is_lock_operation() {
            Price::FAULT
        } else if object.is_piece(target) {
            // A loop on a wide object opens with loads of its halves.
            let (taken, is_whole) = self.pieces(at, false);
            if is_whole && !object.leads_into_loop(self.pair, at + taken - 1) {
                Price::STRAY_PIECES
            } else {
                Price::FREE
            }
        } else if object.has_surplus {
            Price::UNUSUAL
        } else {
            Price::LIBERTY
        }
    }

    /// The price of leaving every target from number `at` without a role.
    pub fn skip_rest(&self, at: usize) -> Price {
        if self.object.is_mixed || self.pair.is_unfinished {
            return Price::FREE;
        }
        (at..self.object.targets.len()).fold(Price::FREE, |price, at| price + self.skip(at))
    }

    /// How many targets from number `at` are the pieces of one write, or of one read, and whether they cover the object.
    pub fn pieces(&self, at: usize, writes: bool) -> (usize, bool) {
        let (from, to) = (self.object.address, self.object.address + self.object.size);
        let (mut taken, mut covered) = (0, 0);
        for count in 1..=MOST_PIECES {
            let Some(piece) = self.target(at + count - 1) else { break };
            if !self.object.is_piece(piece) || (piece.writes() && !writes) {
                break;
            }
            if piece.writes() != writes {
                continue;
            }
            let earlier = (at..at + taken).filter_map(|at| self.target(at));
            if earlier.into_iter().any(|earlier| earlier.writes() == writes && earlier.address == piece.address) {
                break;
            }
            taken = count;
            covered += (piece.address + piece.size).min(to) - piece.address.max(from);
            if covered >= self.object.size {
                return (taken, true);
            }
        }
        (taken, false)
    }

    /// How many targets from number `at` the source claims if it is torn.
    pub fn torn(&self, source: &Action, at: usize) -> usize {
        if self.target(at).is_some_and(|whole| !self.object.is_piece(whole)) {
            return 1;
        }
        match (self.pieces(at, source.writes()), self.pair.reference.is_idle_rmw(source)) {
            ((0, _), true) => match self.pieces(at, false) {
                (taken, true) => taken,
                _ => 0,
            },
            ((taken, _), _) => taken,
        }
    }

    /// Whether a piece carries the source's bytes where the two overlap.
    fn agrees(&self, source: &Action, piece: &Action) -> bool {
        let from = source.address.max(piece.address);
        let wanted = &self.pair.reference.value_after(source)[(from - source.address) as usize..];
        let got = &self.pair.optimised.value_after(piece)[(from - piece.address) as usize..];
        wanted.iter().zip(got).all(|(a, b)| a == b)
    }

    /// Source number `nth` played from target number `at`.
    pub fn play(&self, nth: usize, at: usize) -> Option<Move> {
        let (pair, source, target) = (self.pair, self.source(nth), self.target(at)?);
        let damage = |play, taken, is_likely: bool| {
            Some(Move { play, taken, price: Price::FAULT + Price::oddity(if is_likely { 0 } else { 2 }) })
        };
        let sound = |play| Some(Move { play, taken: 1, price: Price::FREE });
        if self.object.is_piece(target) {
            return match self.torn(source, at) {
                0 => None,
                taken => damage(Play::Torn, taken, !self.object.is_mixed || self.agrees(source, target)),
            };
        }
        if pair.hardware.can_play(source, target) {
            return match (pair.same_values(source, target), is_strong_enough(source, target)) {
                // Such an RMW is rather the source's own idle one, at the end of a loop that has loaded more than once.
                (true, true) if source.op == Op::Load && target.writes() => {
                    Some(Move { play: Play::Itself, taken: 1, price: Price::oddity(1) })
                }
                (true, true) => sound(Play::Itself),
                (true, false) => damage(Play::Underordered, 1, true),
                (false, _) => damage(Play::WrongValue, 1, !self.object.is_mixed || self.object.has_surplus),
            };
        }
        if !pair.hardware.is_indivisible(target) && source.writes() == target.writes() && source.op != Op::Rmw {
            return damage(Play::Torn, 1, true);
        }
        let leaves_its_value =
            |target| pair.same_bytes(source, pair.reference.value_after(source), pair.optimised.value_after(target));
        match (source.op, target.op) {
            (Op::Rmw, Op::Load) if may_be_barrier(pair, source) && pair.same_values(source, target) => {
                sound(Play::BarrierAndLoad)
            }
            (Op::Rmw, Op::Load) => damage(Play::Weakened, 1, pair.same_values(source, target)),
            (Op::Rmw, Op::Store) => damage(Play::Weakened, 1, leaves_its_value(target)),
            _ => None,
        }
    }

    /// Source number `nth`, an RMW, played by an unlocked load at number `at` and the store after it.
    pub fn play_unlocked(&self, nth: usize, at: usize) -> Option<Move> {
        let (load, store) = (self.target(at)?, self.target(at + 1)?);
        let is_whole = !self.object.is_piece(load) && !self.object.is_piece(store);
        if !is_whole || (self.source(nth).op, load.op, store.op) != (Op::Rmw, Op::Load, Op::Store) {
            return None;
        }
        self.play(nth, at + 1).map(|weakened| Move { taken: 2, ..weakened })
    }

    /// The price of one more elimination, when `lost` of the `missing` accesses are accounted for.
    fn elimination(&self, source: &Action, lost: u32, missing: u32) -> Option<Price> {
        // An access that seems to be eliminated from a split object has been torn.
        if source.volatility != Volatility::None || (self.object.is_split && !self.object.is_mixed) {
            None
        } else if lost < missing {
            Some(Price::UNUSUAL)
        } else if self.object.is_open_ended {
            Some(Price::LIBERTY)
        } else {
            None
        }
    }

    /// Source number `nth` played by a barrier alone.
    pub fn barrier(&self, nth: usize, lost_loads: u32) -> Option<Price> {
        let object = self.object;
        let is_short = object.is_open_ended || (lost_loads < object.missing_loads && object.missing_stores > 0);
        (is_short && may_be_barrier(self.pair, self.source(nth))).then_some(Price::oddity(1))
    }

    /// Source number `nth` merged into the one before, when target number `at` is next.
    pub fn merge(&self, nth: usize, at: usize, lost_loads: u32) -> Option<Price> {
        let (reference, source) = (self.pair.reference, self.source(nth));
        if source.op != Op::Load || nth == 0 || reference.value_after(self.source(nth - 1)) != reference.value(source) {
            return None;
        }
        // Were all the rounds of a wait merged into the first, nothing inside the wait would be looked at.
        if self.object.is_open_ended && nth + 1 == self.object.sources.len() && self.target(at).is_some() {
            return None;
        }
        self.elimination(source, lost_loads, self.object.missing_loads)
    }

    /// Source number `nth` overwritten by a later store, which target number `at` is to play.
    pub fn overwrite(&self, nth: usize, at: usize, lost_stores: u32) -> Option<Price> {
        let (source, target) = (self.source(nth), self.target(at)?);
        if source.op != Op::Store || !target.writes() || self.object.is_piece(target) {
            return None;
        }
        let price = self.elimination(source, lost_stores, self.object.missing_stores)?;
        self.object.is_stored_again(self.pair, nth).then_some(price)
    }

    /// An action that is gone is a little less likely than one that is damaged and still there. Where the last targets are
    /// free, losing the last sources must not be the cheap way round a stray write.
    pub fn loss(&self) -> Price {
        Price::oddity(1) + if self.object.is_open_ended { Price::STRAY_WRITE } else { Price::FAULT }
    }
}
