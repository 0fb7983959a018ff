//! What it costs to take some optimised actions for the code of one segment: the source between two compiler barriers.
//!
//! The prices only steer the search. They mirror the rules for plain and volatile accesses, which judge the result.

use super::carriers::{is_same_access, is_volatile};
use crate::cell_map::CellMap;
use crate::pair::Pair;
use cmmfuzz_model::{Action, Address, Cell, Op, same_value};
use std::collections::HashSet;

pub type Cost = u64;

/// An access beyond those that the source makes.
const SURPLUS: Cost = 1;
/// A missing access that the rules would take for irrelevant.
const DOUBT: Cost = 4;
/// A store on the wrong side of one of the segment's acquires or releases. Those are only counted, so it is no certainty.
pub const MISPLACED: Cost = 12;
/// An access that the rules would report, though it may be harmless.
const ODDITY: Cost = 1 << 20;
/// A stray store. A missing one costs more, so that the search moves on after a fault. Volatile accesses cost more again,
/// so that a plain access gets the blame for changing places with one.
pub const FAULT: Cost = 1 << 36;
const MISSING_STORE: Cost = 2 * FAULT;
const STRAY_VOLATILE: Cost = 4 * FAULT;
const MISSING_VOLATILE: Cost = 5 * FAULT;

/// The bits of a cell, and which of them are known.
#[derive(Clone, Copy, Default)]
struct Bits(u64, u64);

impl Bits {
    fn overlaid(self, (bits, covered): (u64, u64)) -> Self {
        Self(self.0 & !covered | bits, self.1 | covered)
    }
}

/// What holds of a cell throughout both traces.
#[derive(Clone, Copy, Default)]
struct Usage {
    is_volatile: bool,
    /// By the optimised trace, anywhere. No cut can make up for an access that is nowhere.
    is_loaded: bool,
    is_stored: bool,
}

/// What the segment does to a cell.
#[derive(Clone, Copy, Default)]
struct Demand {
    segment: u32,
    before: Bits,
    /// What the load reads that comes before any other access.
    opening: Option<Bits>,
    /// Bits loaded and stored, other than by atomic and volatile accesses.
    plain: [u32; 2],
    /// How many players come before the window of the first plain store opens, and before the last such store.
    stored_between: (u32, u32),
    is_accessed: bool,
    /// How many players come no later than the last acquire before the opening load.
    opens_after: u32,
    is_published: bool,
}

/// What the optimised actions taken so far do to a cell.
#[derive(Clone, Copy, Default)]
struct Supply {
    attempt: u32,
    stored: Option<Bits>,
    is_opened: bool,
    plain: [u32; 2],
}

#[derive(Clone, Copy, Default)]
struct Account {
    usage: Usage,
    /// In the reference, at the segment's end.
    value: Bits,
    /// Its block is not shared by then, or no longer, so the compiler may store to it as it likes.
    is_private: bool,
    demand: Demand,
    supply: Supply,
}

pub struct Segment<'a> {
    pair: &'a Pair<'a>,
    accounts: CellMap<Account>,
    /// An account's demand and supply are stale unless they have these numbers.
    number: u32,
    attempt: u32,
    volatiles: Vec<&'a Action>,
    /// The starts and ends of blocks' lives that it has, of those that the optimised trace shows.
    lifetimes: HashSet<(Op, Address)>,
    shown_lifetimes: HashSet<(Op, Address)>,
    /// For everything that the segment needs.
    whole_debt: Cost,
    volatiles_taken: usize,
    /// The numbers of the players that release, from 1.
    releases: Vec<u32>,
    players_taken: u32,
    /// For what it needs beyond the actions taken so far.
    pub debt: Cost,
}

impl Account {
    fn debt(&self, pair: &Pair, cell: &Cell) -> Cost {
        let Self { usage, value, is_private, demand, supply } = self;
        let load = if demand.opening.is_some() && usage.is_loaded && !supply.is_opened { DOUBT } else { 0 };
        let is_unchanged = ((demand.before.0 ^ value.0) | (demand.before.1 ^ value.1)) & cell.mask == 0;
        load + match supply.stored {
            _ if demand.plain[1] == 0 || !usage.is_stored || *is_private => 0,
            Some(stored) if is_same(pair, cell, *value, stored) => 0,
            None if is_unchanged && demand.opening.is_some() => 0,
            None if is_unchanged => DOUBT,
            _ => MISSING_STORE,
        }
    }

    /// The price of a load or store of `bits` bits that is neither an atomic nor a volatile access of the source.
    fn charge(&mut self, writes: bool, bits: u32) -> Cost {
        let (allowed, made) = (self.demand.plain[usize::from(writes)], &mut self.supply.plain[usize::from(writes)]);
        *made = made.saturating_add(bits);
        match writes {
            _ if *made <= allowed || self.is_private || self.demand.is_published => 0,
            _ if allowed > 0 => SURPLUS,
            false if self.usage.is_volatile => ODDITY,
            false => SURPLUS,
            true if self.usage.is_volatile => STRAY_VOLATILE,
            true => FAULT,
        }
    }
}

fn is_same(pair: &Pair, cell: &Cell, source: Bits, target: Bits) -> bool {
    let (reference, optimised) = (&*pair.reference.addresses, &*pair.optimised.addresses);
    same_value(cell, source.1 & target.1, (source.0, reference), (target.0, optimised))
}

impl<'a> Segment<'a> {
    /// The empty segment before the first.
    pub fn new(pair: &'a Pair<'a>) -> Self {
        let (layout, mut accounts) = (pair.layout, CellMap::<Account>::new(pair.layout.cell_count()));
        for &(cell, bits) in &pair.reference.initial {
            accounts.entry(layout.cell_index(cell)).value = Bits(bits, u64::MAX);
        }
        for action in pair.reference.actions().iter().filter(|action| is_volatile(action)) {
            layout.cells_of(action.address, action.size).for_each(|cell| accounts.entry(cell).usage.is_volatile = true);
        }
        for action in pair.reference.actions().iter().filter(|action| action.op == Op::Publish) {
            layout.cells_of(action.address, action.size).for_each(|cell| accounts.entry(cell).is_private = true);
        }
        for action in pair.targets.iter().filter(|action| action.is_access()) {
            for cell in layout.locations_of(action.address, action.size) {
                let usage = &mut accounts.entry(cell).usage;
                (usage.is_loaded, usage.is_stored) =
                    (usage.is_loaded || action.reads(), usage.is_stored || action.writes());
            }
        }
        let shown = pair.targets.iter().filter(|action| action.is_about_lifetime());
        Self {
            pair,
            accounts,
            number: 0,
            attempt: 0,
            volatiles: Vec::new(),
            lifetimes: HashSet::new(),
            shown_lifetimes: shown.map(|action| (action.op, action.address)).collect(),
            whole_debt: 0,
            volatiles_taken: 0,
            releases: Vec::new(),
            players_taken: 0,
            debt: 0,
        }
    }

    /// Goes on to the next segment, which has these actions.
    pub fn advance(&mut self, sources: &'a [Action]) {
        let Pair { layout, reference, .. } = *self.pair;
        self.number += 1;
        self.volatiles.clear();
        self.lifetimes.clear();
        self.releases.clear();
        let (mut cells, mut players, mut acquired) = (Vec::new(), 0, 0);
        // A fence acquires through the last read before it.
        let mut last_read = 0;
        for action in sources {
            if action.needs_player() {
                players += 1;
                acquired = if action.acquires() { players } else { acquired };
                last_read = if action.reads() { players } else { last_read };
                self.releases.extend(action.releases().then_some(players));
            } else if action.op == Op::Fence && action.acquires() {
                acquired = acquired.max(last_read);
            }
            if is_volatile(action) {
                self.volatiles.push(action);
            } else if action.is_about_lifetime() && self.shown_lifetimes.contains(&(action.op, action.address)) {
                self.lifetimes.insert((action.op, action.address));
            }
            for index in layout.locations_of(action.address, action.size) {
                let (cell, Account { value, is_private, demand, supply, .. }) =
                    (layout.cell(index), self.accounts.entry(index));
                if demand.segment != self.number {
                    *demand = Demand { segment: self.number, before: *value, ..Demand::default() };
                    *supply = Supply::default();
                    cells.push(index);
                }
                let (bits, covered) = cell.slice(action.address, reference.value_after(action));
                *value = if action.op == Op::Unset { Bits::default() } else { value.overlaid((bits, covered)) };
                if !demand.is_accessed && !action.writes() {
                    demand.before = *value;
                }
                if action.is_about_lifetime() {
                    *is_private = action.op == Op::Retire;
                    (demand.is_published, demand.is_accessed) = (true, true);
                }
                if action.is_access() && !action.is_sync() && !is_volatile(action) && cell.mask != 0 {
                    if action.writes() {
                        demand.stored_between =
                            (if demand.plain[1] == 0 { acquired } else { demand.stored_between.0 }, players);
                    }
                    let plain = &mut demand.plain[usize::from(action.writes())];
                    *plain = plain.saturating_add(covered.count_ones().max(1));
                    if !demand.is_accessed && action.reads() && covered != 0 {
                        (demand.opening, demand.opens_after) = (Some(Bits(bits, covered)), acquired);
                    }
                }
                demand.is_accessed |= action.is_access() && covered != 0;
            }
        }
        let of_cells = cells.into_iter().map(|index| self.accounts.get(index).debt(self.pair, layout.cell(index)));
        self.whole_debt = of_cells.sum::<Cost>()
            + self.volatiles.len() as Cost * MISSING_VOLATILE
            + self.lifetimes.len() as Cost * DOUBT;
    }

    /// Gives back all the optimised actions that were taken.
    pub fn restart(&mut self) {
        (self.attempt, self.debt) = (self.attempt + 1, self.whole_debt);
        (self.volatiles_taken, self.players_taken) = (0, 0);
    }

    /// The value that the segment must leave may be one that the other thread wrote over its own last store.
    fn take_foreign(&mut self, write: &Action) {
        let pair = self.pair;
        for index in pair.layout.cells_of(write.address, write.size) {
            let (cell, account) = (pair.layout.cell(index), self.accounts.entry(index));
            let Some(stored) = account.supply.stored.filter(|_| account.supply.attempt == self.attempt) else {
                continue;
            };
            let mut overwritten = *account;
            overwritten.supply.stored = Some(stored.overlaid(cell.slice(write.address, pair.optimised.value(write))));
            if let Some(paid) = account.debt(pair, cell).checked_sub(overwritten.debt(pair, cell)) {
                (*account, self.debt) = (overwritten, self.debt.saturating_sub(paid));
            }
        }
    }

    /// Takes the next optimised action, and returns its price.
    pub fn take(&mut self, action: &Action, is_player: bool) -> Cost {
        if action.is_about_lifetime() {
            if !self.lifetimes.contains(&(action.op, action.address)) {
                return ODDITY;
            }
            self.debt = self.debt.saturating_sub(DOUBT);
        }
        self.players_taken += u32::from(is_player);
        if action.op == Op::Foreign {
            self.take_foreign(action);
        }
        if !action.is_access() && action.op != Op::Publish {
            return 0;
        }
        let is_due =
            !is_player && self.volatiles.get(self.volatiles_taken).is_some_and(|it| is_same_access(it, action));
        if is_due {
            self.volatiles_taken += 1;
            self.debt = self.debt.saturating_sub(MISSING_VOLATILE);
        }
        let (pair, mut price) = (self.pair, 0);
        for index in pair.layout.cells_of(action.address, action.size) {
            let (cell, account) = (pair.layout.cell(index), self.accounts.entry(index));
            if cell.mask == 0 {
                continue;
            }
            if account.demand.segment != self.number {
                account.demand = Demand { segment: self.number, before: account.value, ..Demand::default() };
            }
            if account.supply.attempt != self.attempt {
                account.supply = Supply { attempt: self.attempt, ..Supply::default() };
            }
            let (owed, Account { demand, supply, .. }) = (account.debt(pair, cell), &mut *account);
            let (bits, covered) = cell.slice(action.address, pair.optimised.value_after(action));
            if action.writes() || action.op == Op::Publish {
                supply.stored = Some(supply.stored.unwrap_or(demand.before).overlaid((bits, covered)));
            } else if supply.stored.is_none() && self.players_taken >= demand.opens_after {
                supply.is_opened |= demand.opening.is_some_and(|it| is_same(pair, cell, it, Bits(bits, covered)));
            }
            self.debt = (self.debt + account.debt(pair, cell)).saturating_sub(owed);
            if !is_player && !is_due {
                price = price.max(account.charge(action.writes(), covered.count_ones()));
                let Demand { stored_between: (opens, last), plain, is_published, .. } = account.demand;
                if action.writes() && plain[1] > 0 && !is_published {
                    let closes = self.releases.get(self.releases.partition_point(|&release| release <= last));
                    if self.players_taken < opens || closes.is_some_and(|&closes| self.players_taken >= closes) {
                        price = price.max(MISPLACED);
                    }
                }
            }
        }
        price
    }
}
