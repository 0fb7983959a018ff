//! The depth-first search for roles. It takes the reference's actions in order, tries the likeliest move first, and
//! yields the casts that cost less than a limit. With no limit it never meets a dead end, since any action can be lost.
//! It keeps its own stack.

use super::estimate::Estimate;
use super::moves::Moves;
use super::objects::{NO_OBJECT, SyncObjects};
use super::options::{Barriers, Cursor, Options, State, Step};
use super::price::Price;
use super::role::{Play, Role};
use crate::ordering::{ENTRY, Position, position};
use crate::pair::Pair;
use cmmfuzz_model::Action;
use std::collections::VecDeque;

/// For each ceiling, the search may look at this many actions, and at each action of the traces this many times.
const BASE_BUDGET: usize = 400_000;
const PASSES: usize = 6;
/// Estimates take longer to make than most searches do, so they wait for this many dead ends.
const DEAD_ENDS_WITHOUT_ESTIMATES: usize = 32;
/// How many entries the estimates' tables may have between them.
const TABLE_ROOM: usize = 1 << 20;
/// Older choices are final, which bounds the memory.
const CHOICES_KEPT: usize = 1 << 16;

struct Choice {
    step: usize,
    state: State,
    cursor: Cursor,
    /// How many of the step's options are behind, and the least price of the others.
    tried: usize,
    least_untried: Price,
}

pub struct Search<'a> {
    pair: &'a Pair<'a>,
    sync: &'a SyncObjects,
    barriers: Barriers<'a>,
    estimates: Vec<Estimate>,
    has_estimates: bool,
    /// Those before `step` are cast.
    roles: Vec<Role>,
    step: usize,
    state: State,
    cursors: Vec<Cursor>,
    choices: VecDeque<Choice>,
    options: Options,
    /// Holds until the next start. The limit starts there, and may be lowered.
    ceiling: Price,
    limit: Price,
    is_at_cast: bool,
    dead_ends: usize,
    budget: usize,
}

impl<'a> Search<'a> {
    pub fn new(pair: &'a Pair<'a>, sync: &'a SyncObjects, roles: Vec<Role>) -> Self {
        Self {
            pair,
            sync,
            barriers: Barriers::new(pair),
            estimates: sync.objects.iter().map(|_| Estimate::Unknown).collect(),
            has_estimates: sync.objects.is_empty(),
            roles,
            step: 0,
            state: State::default(),
            cursors: vec![Cursor::default(); sync.objects.len()],
            choices: VecDeque::new(),
            options: Options::default(),
            ceiling: Price::FREE,
            limit: Price::FREE,
            is_at_cast: false,
            dead_ends: 0,
            budget: 0,
        }
    }

    /// Starts over, for the casts that cost less than `ceiling`.
    pub fn start(&mut self, ceiling: Price) {
        (self.ceiling, self.limit, self.options) = (ceiling, ceiling, Options::default());
        self.budget = BASE_BUDGET + PASSES * self.length();
        if ceiling > Price::LIBERTY {
            self.make_estimates();
        }
        self.rewind();
    }

    pub fn lower_limit(&mut self, limit: Price) {
        self.limit = self.limit.min(limit);
    }

    /// Goes on to the next complete cast, which [`Self::roles`] then has, and returns its price.
    pub fn next_cast(&mut self) -> Option<Price> {
        if std::mem::take(&mut self.is_at_cast) {
            // The caller has judged the last one.
            self.spend(self.length());
            self.backtrack()?;
        }
        while self.step < self.roles.len() {
            if self.advance() {
                continue;
            }
            self.dead_ends += 1;
            if self.dead_ends >= DEAD_ENDS_WITHOUT_ESTIMATES && !self.has_estimates {
                self.make_estimates();
                self.rewind();
            } else {
                self.backtrack()?;
            }
        }
        self.is_at_cast = true;
        Some(self.state.price)
    }

    pub fn roles(&self) -> &[Role] {
        &self.roles
    }

    pub fn into_roles(self) -> Vec<Role> {
        self.roles
    }

    /// Whether this start, or one with a higher ceiling that still admits only sound casts, may yield another cast.
    pub fn may_go_on(&self) -> bool {
        self.has_choices() || (self.ceiling < Price::UNSOUND && self.has_refused_below(Price::UNSOUND))
    }

    fn has_choices(&self) -> bool {
        self.choices.iter().any(|choice| choice.least_untried < self.limit)
    }

    /// Whether a budget has left casts below the limit untried since the last start.
    pub fn is_cut_short(&self) -> bool {
        self.options.is_cut || self.has_choices()
    }

    /// Whether anything cheaper than `price` was above the ceiling.
    pub fn has_refused_below(&self, price: Price) -> bool {
        self.options.least_refused.is_some_and(|least| least < price)
    }

    /// Whether every cast has damage, as the estimates or the settled roles alone show.
    pub fn is_damage_certain(&mut self) -> bool {
        self.make_estimates();
        let mut state = self.first_state();
        for role in self.roles.iter().filter(|role| !role.is_chosen) {
            state.take(&mut as_settled(*role), self.pair.source(role.source), ENTRY, &self.barriers);
        }
        state.price >= Price::UNSOUND
    }

    fn length(&self) -> usize {
        self.pair.reference.actions().len() + self.pair.targets.len()
    }

    fn spend(&mut self, work: usize) {
        self.budget = self.budget.saturating_sub(work);
    }

    fn make_estimates(&mut self) {
        if std::mem::replace(&mut self.has_estimates, true) {
            return;
        }
        let (pair, has_bare_barrier, mut room) = (self.pair, self.barriers.bare().count_from(0) > 0, TABLE_ROOM);
        let objects = self.sync.objects.iter();
        self.estimates =
            objects.map(|object| Estimate::new(Moves { pair, object }, has_bare_barrier, &mut room)).collect();
    }

    fn first_state(&self) -> State {
        let mut state = State::default();
        state.price = self.estimates.iter().fold(Price::FREE, |price, estimate| price + estimate.rest(0, 0));
        state
    }

    fn rewind(&mut self) {
        (self.step, self.state, self.is_at_cast, self.options.is_cut) = (0, self.first_state(), false, false);
        self.cursors.fill(Cursor::default());
        self.choices.clear();
    }

    fn advance(&mut self) -> bool {
        let role = &mut self.roles[self.step];
        if role.is_chosen {
            return self.choose(0);
        }
        *role = as_settled(*role);
        self.state.take(role, self.pair.source(role.source), ENTRY, &self.barriers);
        self.step += 1;
        self.spend(1);
        if self.state.price >= self.limit {
            self.options.refuse(self.state.price);
        }
        self.state.price < self.limit
    }

    /// Takes the first option at this step that is below the limit, apart from the `tried` likeliest.
    fn choose(&mut self, tried: usize) -> bool {
        let (step, state) = (self.step, self.state);
        let number = self.sync.agenda[step] as usize;
        let (moves, cursor) = (Moves { pair: self.pair, object: &self.sync.objects[number] }, self.cursors[number]);
        let (estimate, barriers, following) = (&self.estimates[number], &self.barriers, self.following());
        Step { moves, estimate, barriers, state, cursor, following, ceiling: self.ceiling }.list(&mut self.options);
        let work = std::mem::take(&mut self.options.work);
        self.spend(work + 1);

        let list = &self.options.list;
        let Some(taken) = (tried..list.len()).find(|&at| list[at].state.price < self.limit) else { return false };
        let least_untried = list[taken + 1..].iter().map(|it| it.state.price).min().unwrap_or(Price::UNLIMITED);
        (self.roles[step], self.cursors[number], self.state) =
            (list[taken].role, list[taken].cursor, list[taken].state);
        self.step += 1;
        if self.choices.len() == CHOICES_KEPT {
            self.options.is_cut |= self.choices.pop_front().is_some_and(|oldest| oldest.least_untried < self.limit);
        }
        self.choices.push_back(Choice { step, state, cursor, tried: taken + 1, least_untried });
        true
    }

    /// The next synchronising action after this step's, and its likely position, if it is on another object.
    fn following(&self) -> Option<(&'a Action, Position)> {
        let mut later = (self.step + 1..self.roles.len()).take(4);
        let step = later.find(|&step| self.pair.source(self.roles[step].source).needs_player())?;
        let (role, number) = (self.roles[step], self.sync.agenda[step]);
        let action = self.pair.source(role.source);
        if number == NO_OBJECT {
            return Some((action, role.position()));
        }
        let object = &self.sync.objects[number as usize];
        if number == self.sync.agenda[self.step] || object.is_mixed {
            return None;
        }
        object.targets.get(self.cursors[number as usize].next as usize).map(|&target| (action, position(target)))
    }

    fn backtrack(&mut self) -> Option<()> {
        while self.budget > 0 {
            let choice = self.choices.pop_back()?;
            self.cursors[self.sync.agenda[choice.step] as usize] = choice.cursor;
            (self.step, self.state) = (choice.step, choice.state);
            if choice.least_untried < self.limit && self.choose(choice.tried) {
                return Some(());
            }
        }
        None
    }
}

/// A role that needs no search, without the damage that an earlier attempt found in it.
fn as_settled(role: Role) -> Role {
    Role { play: if role.play == Play::Weakened { Play::BarrierAndLoad } else { role.play }, ..role }
}
