//! The moves that are open at one step of the search, given the order that earlier roles impose.

use super::estimate::Estimate;
use super::moves::{Move, Moves};
use super::objects::may_be_barrier;
use super::price::Price;
use super::role::{Play, Role};
use crate::marks::Marks;
use crate::ordering::{Bounds, Position, position};
use crate::pair::Pair;
use cmmfuzz_model::{Action, Op, Order};
use std::cell::OnceCell;

/// How many targets are skipped, beyond one for each plain access of the reference, with and without a player in hand.
const SKIPS: usize = 8;
const SKIPS_WITHOUT_PLAYER: usize = 64;
/// On an object too long for a table, damage is looked for only this near to where the target is expected.
const DAMAGE_REACH: usize = 2;
/// How many options one step keeps.
const MOST_OPTIONS: usize = 16;

/// What the roles so far demand of the next.
#[derive(Clone, Copy, Default)]
pub struct State {
    pub bounds: Bounds,
    /// What they cost, plus the estimates for what is left.
    pub price: Price,
    /// The floor that was last broken. One action that has sunk breaks the same floor for all that it passed.
    broken_floor: Position,
    /// One more than the reference index of the latest seq_cst write.
    seq_cst_write: u32,
    /// How many barriers the reference gives reason for since the latest target.
    barriers_due: u32,
}

/// How far the search has got on one object.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    pub nth: u32,
    pub next: u32,
    /// The target of the object's last action, which the next load may share.
    last: Option<u32>,
    /// The position of that action, or of its barrier.
    floor: Position,
    /// One more than the reference index of the object's last write.
    last_write: u32,
    /// A store was eliminated as overwritten, and target `next` has yet to play the store that overwrites it.
    owes_store: bool,
    lost_loads: u32,
    lost_stores: u32,
}

#[derive(Clone, Copy)]
pub struct Candidate {
    pub role: Role,
    pub cursor: Cursor,
    pub state: State,
    /// Options are tried in this order: the price with what looks unlikely added, then the distance from where the
    /// target is expected.
    rank: (Price, usize),
}

/// Where the optimised trace has barriers. Most searches never ask.
pub struct Barriers<'a> {
    pair: &'a Pair<'a>,
    full: OnceCell<Marks>,
    bare: OnceCell<Marks>,
}

impl<'a> Barriers<'a> {
    pub fn new(pair: &'a Pair<'a>) -> Self {
        Self { pair, full: OnceCell::new(), bare: OnceCell::new() }
    }

    fn full(&self) -> &Marks {
        self.full.get_or_init(|| Marks::of(self.pair.targets, |action| self.pair.hardware.is_full_barrier(action)))
    }

    pub fn bare(&self) -> &Marks {
        self.bare.get_or_init(|| Marks::of(self.pair.targets, |action| self.pair.hardware.is_bare_barrier(action)))
    }
}

impl State {
    /// Takes a role, and charges for the damage that only its place shows. `floor` is its own object's.
    #[inline]
    pub fn take(&mut self, role: &mut Role, action: &Action, floor: Position, barriers: &Barriers) {
        if role.play == Play::BarrierAndLoad
            && barriers.full().count_between(self.bounds.latest_write(), role.position()) == 0
        {
            role.play = Play::Weakened;
            self.price = self.price + Price::FAULT;
        }
        let floor = floor.max(self.bounds.floor(action));
        role.is_displaced = role.play.owns_target() && role.position() < floor;
        if role.is_displaced && std::mem::replace(&mut self.broken_floor, floor) != floor {
            self.price = self.price + Price::FAULT + Price::UNUSUAL;
        }
        role.pass(action, &mut self.bounds);
        let is_seq_cst = action.order == Order::SeqCst;
        if is_seq_cst && action.writes() {
            self.seq_cst_write = role.source + 1;
        }
        let wants_barrier = role.play == Play::Barrier || (is_seq_cst && matches!(action.op, Op::Fence | Op::Store));
        self.barriers_due = if role.play.owns_target() { 0 } else { self.barriers_due } + u32::from(wants_barrier);
    }
}

/// One step of the search: the next source of an object.
pub struct Step<'a> {
    pub moves: Moves<'a>,
    pub estimate: &'a Estimate,
    pub barriers: &'a Barriers<'a>,
    pub state: State,
    pub cursor: Cursor,
    /// The next synchronising action, and where it is likely to be played, if it is on another object.
    pub following: Option<(&'a Action, Position)>,
    /// Options from this price on are left out.
    pub ceiling: Price,
}

/// The options at one step, likeliest first.
#[derive(Default)]
pub struct Options {
    pub list: Vec<Candidate>,
    /// How many targets were looked at.
    pub work: usize,
    /// The least price that a ceiling has refused.
    pub least_refused: Option<Price>,
    /// Some that the ceiling allows were left out.
    pub is_cut: bool,
}

impl Options {
    pub fn refuse(&mut self, price: Price) {
        self.least_refused = Some(self.least_refused.map_or(price, |least| least.min(price)));
    }

    fn keep_likeliest(&mut self) {
        self.list.sort_by_key(|candidate| candidate.rank);
        self.is_cut |= self.list.len() > MOST_OPTIONS;
        self.list.truncate(MOST_OPTIONS);
    }
}

impl Step<'_> {
    pub fn list(&self, options: &mut Options) {
        options.list.clear();
        self.list_players(options);
        self.list_absences(options);
        options.keep_likeliest();
    }

    fn nth(&self) -> usize {
        self.cursor.nth as usize
    }

    fn has_table(&self) -> bool {
        matches!(self.estimate, Estimate::Table { .. })
    }

    fn list_players(&self, options: &mut Options) {
        let (Moves { object, .. }, nth, next) = (self.moves, self.nth(), self.cursor.next as usize);
        let end = match self.cursor.owes_store {
            true => next + usize::from(self.moves.source(nth).op == Op::Store),
            false => object.targets.len(),
        };
        let expected = next + object.plain_before.get(nth).map_or(0, |&count| count as usize);
        let (mut skipped, mut has_player) = (Price::FREE, false);
        for at in next..end {
            if at > expected + if has_player { SKIPS } else { SKIPS_WITHOUT_PLAYER } {
                options.is_cut |= !has_player;
                return;
            }
            options.work += 1;
            let unlocked = if self.ceiling > Price::FAULT { self.moves.play_unlocked(nth, at) } else { None };
            for Move { play, price, taken } in [self.moves.play(nth, at), unlocked].into_iter().flatten() {
                if play.is_damage() && at.abs_diff(expected) > DAMAGE_REACH && !self.has_table() {
                    continue;
                }
                let target = object.targets[if play == Play::Torn { at } else { at + taken - 1 }];
                // A later load can share only a target that leaves the source's value.
                let is_shared = !play.is_damage() || (play != Play::Torn && price == Price::FAULT);
                let last = if is_shared { Some(target) } else { None };
                let cursor = Cursor { next: (at + taken) as u32, last, owes_store: false, ..self.cursor };
                let listed = options.list.len();
                self.offer(options, play, target, skipped + price, cursor, at.abs_diff(expected));
                has_player |= options.list.get(listed).is_some_and(|it| !it.role.is_damaged());
            }
            if options.list.len() > 2 * MOST_OPTIONS {
                options.keep_likeliest();
            }
            skipped = skipped + self.moves.skip(at);
            if skipped >= self.ceiling {
                return options.refuse(skipped);
            }
            if skipped.damage > Price::STRAY_WRITE.damage && (has_player || !self.has_table()) {
                return;
            }
        }
    }

    fn list_absences(&self, options: &mut Options) {
        let (Moves { pair, object }, State { bounds, .. }, cursor) = (self.moves, self.state, self.cursor);
        let (nth, next, action) = (self.nth(), cursor.next as usize, self.moves.source(self.nth()));
        let lose_load = Cursor { lost_loads: cursor.lost_loads.saturating_add(1), ..cursor };
        if !cursor.owes_store
            && let Some(price) = self.moves.barrier(nth, cursor.lost_loads)
            && let Some(barrier) =
                self.barriers.bare().first_from(bounds.latest_write().max(cursor.floor).saturating_sub(1))
        {
            self.offer(options, Play::Barrier, barrier, price, Cursor { last: None, ..lose_load }, 0);
        }
        if let Some(last) = cursor.last
            && let Some(price) = self.moves.merge(nth, next, cursor.lost_loads)
        {
            // A load merged into a write is gone with its order; one merged into a read strengthens that read.
            let (play, floor) = match pair.target(last).writes() {
                true => (Play::ReadAfterWrite, bounds.merge_floor()),
                false => (Play::ReadAfterRead, bounds.floor(action)),
            };
            // A seq_cst load cannot reach its write across a seq_cst write to another object.
            let is_cut_off = (play, action.order) == (Play::ReadAfterWrite, Order::SeqCst)
                && self.state.seq_cst_write > cursor.last_write;
            if !is_cut_off && position(last) >= floor {
                self.offer(options, play, last, price, lose_load, 0);
            }
        }
        if let Some(price) = self.moves.overwrite(nth, next, cursor.lost_stores)
            && position(object.targets[next]) >= bounds.floor(action).max(cursor.floor)
        {
            let (target, lost_stores) = (object.targets[next], cursor.lost_stores.saturating_add(1));
            let after = Cursor { last: Some(target), owes_store: true, lost_stores, ..cursor };
            self.offer(options, Play::Overwritten, target, price, after, 0);
        }
        let lost = match action.op {
            Op::Store => Cursor { last: None, owes_store: false, ..cursor },
            _ if action.writes() => Cursor { last: None, ..cursor },
            _ => cursor,
        };
        self.offer(options, Play::Lost, 0, self.moves.loss(), lost, 0);
    }

    fn offer(&self, options: &mut Options, play: Play, target: u32, price: Price, mut cursor: Cursor, distance: usize) {
        if price >= self.ceiling {
            return options.refuse(price);
        }
        let (object, nth) = (self.moves.object, self.nth());
        let (source, action) = (object.sources[nth], self.moves.source(nth));
        let rest = if nth + 1 < object.sources.len() {
            self.estimate.rest(nth + 1, cursor.next as usize)
        } else {
            options.work += if object.is_mixed { 0 } else { object.targets.len() - cursor.next as usize };
            self.moves.skip_rest(cursor.next as usize)
        };
        let (mut role, mut state) = (Role { source, target, play, is_displaced: false, is_chosen: true }, self.state);
        state.price = state.price - self.estimate.rest(nth, self.cursor.next as usize) + price + rest;
        state.take(&mut role, action, cursor.floor, self.barriers);
        if state.price >= self.ceiling {
            return options.refuse(state.price);
        }
        cursor.nth += 1;
        if play != Play::Lost {
            cursor.floor = cursor.floor.max(role.position());
        }
        if action.writes() {
            cursor.last_write = source + 1;
        }
        let rank = (state.price + self.misgivings(&role, &state, cursor.next as usize), distance);
        options.list.push(Candidate { role, cursor, state, rank });
    }

    /// What an option is likely to cost later, beyond the estimate. On a long object a wrong turn may not show until
    /// too many steps later to be taken back.
    fn misgivings(&self, role: &Role, after: &State, next: usize) -> Price {
        let (Moves { pair, object }, action) = (self.moves, self.moves.source(self.nth()));
        let mut price = Price::FREE;
        if let Some((following, at)) = self.following
            && at < after.bounds.floor(following)
            && at >= self.state.bounds.floor(following)
        {
            price = price + Price::FAULT + Price::UNUSUAL;
        }
        let missing = if action.writes() { object.missing_stores } else { object.missing_loads };
        if role.play == Play::Lost && missing == 0 && !self.has_table() {
            price = price + Price::LIBERTY;
        }
        if role.play == Play::BarrierAndLoad || (role.play == Play::Itself && may_be_barrier(pair, action)) {
            let passed = self.barriers.bare().count_between(self.state.bounds.latest() + 1, role.position());
            let own = u32::from(role.play == Play::BarrierAndLoad);
            if passed > self.state.barriers_due + own || (own == 1 && self.is_load_needed_later(role, next)) {
                price = price + Price::UNUSUAL;
            }
        }
        price
    }

    /// Whether the loads between an idle RMW's load and the next barrier are too few for the source loads after the RMW.
    fn is_load_needed_later(&self, role: &Role, next: usize) -> bool {
        let Moves { pair, object } = self.moves;
        let sources = object.sources[self.nth() + 1..].iter().take(SKIPS);
        let later = pair.reference.actions()[role.source as usize + 1..].iter().take(SKIPS_WITHOUT_PLAYER);
        let reach =
            later.take_while(|it| !pair.hardware.is_bare_barrier(it) && !may_be_barrier(pair, it)).count() as u32;
        let wanted = sources.take_while(|&&it| it <= role.source + reach && pair.source(it).op == Op::Load).count();
        let is_near = |&&target: &&u32| {
            pair.target(target).op == Op::Load
                && self.barriers.bare().count_between(role.position(), position(target)) == 0
        };
        object.targets[next..].iter().take(wanted).take_while(is_near).count() < wanted
    }
}
