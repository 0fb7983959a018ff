//! Checks a derivation without trusting the code that found it.
//!
//! # The idea
//!
//! Finding a derivation takes a search, running bounds, windows and a pass for each cell, and a slip in any of them passes
//! a fault in silence. Checking one takes none of that. Given the place of each atomic access and lock operation, every
//! rule is a statement about a pair of actions, and a small trace has few enough pairs to ask about each. So this file
//! shares only the type of a role with the rest of the crate, takes cubic time, and follows the definition below.
//!
//! # Definition
//!
//! The *place* of a synchronising action is the optimised action that its role names. A read *acquires before* a later
//! action if it is an acquire, or an acquire fence lies between them. A write *releases after* an earlier action if it is a
//! release, or a release fence lies between them. A plain access *may stand* after the place of everything that acquires
//! before it, and before the place of everything that releases after it. Nothing may stand across the cut
//! of a compiler barrier. A derivation is sound if:
//!
//! 1. Each synchronising action has a player of its own that does the same to the same bytes, or is eliminated for the
//!    neighbour that shares its place, or changes nothing and has a barrier. No lock operation is left over.
//! 2. Places keep the order of actions on one object, of seq_cst actions, of an acquire and what follows it, and of a
//!    release and what precedes it.
//! 3. Every other optimised store stands where a plain source store to its location may.
//! 4. A cell holds the source's value wherever another thread may take it over.
//! 5. A load of what another thread may have written is made where it may stand, or is doubted.
//! 6. The volatile accesses are all there, in order.
//! 7. A full barrier follows a seq_cst store before the next seq_cst load, and separates the atomic store and load around a
//!    seq_cst fence. This is the condition for x86-64, and is asked of no other processor.
//!
//! The start of a block's shared life is a store that may stand anywhere before its release, and the end one that may
//! stand anywhere after its acquire and leaves no value.
//!
//! Of an unfinished run, 4, 5 and the return are not asked about, and 3 only before the last acquire.

use crate::compiler_barriers::Barrier;
use crate::outcome::Outcome;
use crate::roles::{Play, Role};
use cmmfuzz_model::{Action, Cell, Class, Layout, Model, Op, Order, Trace, Volatility, same_value};
use std::collections::BTreeSet;

/// Longer traces, and those that touch more cells, are not checked.
const MOST_ACTIONS: usize = 96;
const MOST_CELLS: usize = 256;

/// Places are indices of optimised actions, with these two around them.
const ENTRY: i64 = -1;
const RETURN: i64 = i64::MAX;

#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub layout: &'a Layout,
    pub reference: &'a Trace,
    pub optimised: &'a Trace,
    pub roles: &'a [Role],
    pub barriers: &'a [Barrier],
    pub outcome: &'a Outcome,
    pub model: Model,
    pub is_unfinished: bool,
    pub is_x86: bool,
}

type Checked = Result<(), String>;

/// Panics if a small derivation that reports no violation is not sound.
pub fn assert_sound(claim: &Claim) {
    let (sources, targets) = (claim.reference.actions(), claim.optimised.actions());
    if !claim.outcome.violations.is_empty() || sources.len().max(targets.len()) > MOST_ACTIONS {
        return;
    }
    if sources.iter().chain(targets).any(|it| claim.layout.cells_of(it.address, it.size).len() > MOST_CELLS) {
        return;
    }
    if let Err(flaw) = verify(claim) {
        panic!("the matcher accepted an unsound derivation: {flaw}\n{sources:#?}\n{targets:#?}\n{:#?}", claim.roles);
    }
}

fn verify(claim: &Claim) -> Checked {
    let (sources, targets) = (claim.reference.actions(), claim.optimised.actions());
    let mut replay = Replay { claim, sources, targets, roles: vec![None; sources.len()], stands: Vec::new() };
    for role in claim.roles {
        replay.roles[role.source as usize] = Some(*role);
    }
    replay.players()?;
    replay.order()?;
    replay.stands = (0..sources.len()).map(|source| replay.may_stand(source)).collect();
    if claim.model != Model::Regions {
        let cells: BTreeSet<usize> = sources.iter().chain(targets).flat_map(|it| replay.cells(it)).collect();
        for cell in cells.into_iter().filter(|&cell| claim.layout.cell(cell).mask != 0) {
            replay.stores(cell)?;
            if !claim.is_unfinished {
                replay.handovers(cell)?;
                replay.loads(cell)?;
            }
        }
        replay.volatiles()?;
    }
    if claim.is_x86 { replay.barriers() } else { Ok(()) }
}

fn require(holds: bool, flaw: &str, index: usize) -> Checked {
    if holds { Ok(()) } else { Err(format!("{flaw} (action {index})")) }
}

fn is_barrier(action: &Action) -> bool {
    matches!(action.op, Op::Barrier | Op::Rmw | Op::FailedCas)
        || (matches!(action.op, Op::Fence | Op::Store) && action.order == Order::SeqCst)
}

struct Replay<'a> {
    claim: &'a Claim<'a>,
    sources: &'a [Action],
    targets: &'a [Action],
    /// By source.
    roles: Vec<Option<Role>>,
    /// By source: the first and last place where it may stand.
    stands: Vec<(i64, i64)>,
}

impl Replay<'_> {
    fn play(&self, source: usize) -> Option<Play> {
        self.roles[source].map(|role| role.play)
    }

    fn place(&self, source: usize) -> Option<i64> {
        match self.roles[source] {
            None | Some(Role { play: Play::Fence | Play::Barrier, .. }) => None,
            Some(role) => Some(role.target.into()),
        }
    }

    fn is_player(&self, target: usize) -> bool {
        self.claim
            .roles
            .iter()
            .any(|it| matches!(it.play, Play::Itself | Play::BarrierAndLoad) && it.target as usize == target)
    }

    fn cells(&self, action: &Action) -> std::ops::Range<usize> {
        self.claim.layout.locations_of(action.address, action.size)
    }

    fn same_object(&self, a: usize, b: usize) -> bool {
        let (a, b) = (&self.sources[a], &self.sources[b]);
        a.needs_player() && b.needs_player() && (a.address, a.size) == (b.address, b.size)
    }

    fn same_bytes(&self, action: &Action, ours: &[u8], theirs: &[u8]) -> bool {
        let Claim { layout, reference, optimised, .. } = self.claim;
        let is_same = |cell: &Cell| {
            let ((a, known), (b, _)) = (cell.slice(action.address, ours), cell.slice(action.address, theirs));
            same_value(cell, known, (a, &reference.addresses), (b, &optimised.addresses))
        };
        let cells = layout.cells_touched(action.address, action.size);
        let as_word = |first: &Cell| Cell { start: action.address, size: 8, class: Class::Opaque, mask: !0, ..*first };
        cells.iter().all(is_same) || (action.size == 8 && is_same(&as_word(&cells[0])))
    }

    fn players(&self) -> Checked {
        let Claim { reference, optimised, .. } = self.claim;
        let mut used = BTreeSet::new();
        for (at, source) in self.sources.iter().enumerate().filter(|(_, source)| source.needs_player()) {
            let Some(role) = self.roles[at] else { return require(false, "an action has no role", at) };
            let Some(target) = self.targets.get(role.target as usize) else {
                return require(false, "no such player", at);
            };
            let may_change = source.volatility == Volatility::None;
            let is_idle = may_change && reference.is_idle_rmw(source);
            let previous = (0..at).rfind(|&other| self.same_object(other, at));
            let next = (at + 1..self.sources.len())
                .find(|&other| self.same_object(other, at) && self.sources[other].op != Op::Load);
            let is_right = match role.play {
                Play::Itself if source.is_lock_operation() => target.op == source.op,
                Play::Itself => (target.reads() || !source.reads()) && (target.writes() || !source.writes()),
                Play::BarrierAndLoad => is_idle && self.targets[..role.target as usize].iter().any(is_barrier),
                Play::Barrier => is_idle && is_barrier(target),
                Play::ReadAfterRead | Play::ReadAfterWrite => previous.is_some_and(|previous| {
                    let is_known = reference.value_after(&self.sources[previous]) == reference.value(source);
                    may_change && source.op == Op::Load && is_known && self.place(previous) == self.place(at)
                }),
                Play::Overwritten => next.is_some_and(|next| {
                    may_change
                        && (source.op, self.sources[next].op) == (Op::Store, Op::Store)
                        && self.place(next) == self.place(at)
                }),
                _ => false,
            };
            require(is_right, "a role does not fit its action", at)?;
            if matches!(role.play, Play::Itself | Play::BarrierAndLoad) {
                require(used.insert(role.target), "a player has two roles", at)?;
                require(
                    (source.address, source.size) == (target.address, target.size),
                    "a player has other bytes",
                    at,
                )?;
                let reads_it =
                    !source.reads() || self.same_bytes(source, reference.value(source), optimised.value(target));
                let leaves_it = self.same_bytes(source, reference.value_after(source), optimised.value_after(target));
                require(reads_it && leaves_it, "a player has other values", at)?;
            }
        }
        for (at, target) in self.targets.iter().enumerate() {
            require(
                !target.is_lock_operation() || self.is_player(at) || self.claim.is_unfinished,
                "a lock operation is left over",
                at,
            )?;
        }
        Ok(())
    }

    /// An RMW that a barrier plays is a fence too.
    fn has_fence(&self, from: usize, to: usize, fits: impl Fn(Order) -> bool) -> bool {
        (from + 1..to)
            .any(|at| matches!(self.play(at), Some(Play::Fence | Play::Barrier)) && fits(self.sources[at].order))
    }

    fn acquires_before(&self, read: usize, later: usize) -> bool {
        // A load of the thread's own store acquires nothing.
        if self.place(read).is_none() || self.play(read) == Some(Play::ReadAfterWrite) {
            return false;
        }
        self.sources[read].acquires() || (self.sources[read].reads() && self.has_fence(read, later, Order::acquires))
    }

    fn releases_after(&self, write: usize, earlier: usize) -> bool {
        self.place(write).is_some()
            && (self.sources[write].releases()
                || (self.sources[write].writes() && self.has_fence(earlier, write, Order::releases)))
    }

    fn order(&self) -> Checked {
        for second in 0..self.sources.len() {
            let (from, to) = self.between_cuts(second);
            let is_inside = self.place(second).is_none_or(|place| from <= place && place <= to);
            require(is_inside, "an action is played across a compiler barrier", second)?;
            for first in 0..second {
                let (Some(before), Some(after)) = (self.place(first), self.place(second)) else { continue };
                let is_gone =
                    self.play(first) == Some(Play::ReadAfterWrite) || self.play(second) == Some(Play::ReadAfterWrite);
                let are_seq_cst =
                    self.sources[first].order == Order::SeqCst && self.sources[second].order == Order::SeqCst;
                let is_ordered = self.same_object(first, second)
                    || self.acquires_before(first, second)
                    || (!is_gone && (are_seq_cst || self.releases_after(second, first)));
                require(!is_ordered || before <= after, "an action is played before one that it must follow", second)?;
            }
        }
        Ok(())
    }

    fn may_stand(&self, source: usize) -> (i64, i64) {
        let acquires = (0..source).filter(|&read| self.acquires_before(read, source));
        let releases = (source + 1..self.sources.len()).filter(|&write| self.releases_after(write, source));
        let (from, to) = (acquires.flat_map(|at| self.place(at)).max(), releases.flat_map(|at| self.place(at)).min());
        let (first, last) = self.between_cuts(source);
        let (from, to) = (from.unwrap_or(ENTRY).max(first), to.unwrap_or(RETURN).min(last));
        match self.sources.get(source).map(|action| action.op) {
            Some(Op::Publish | Op::Unset) => (ENTRY, to),
            Some(Op::Retire) => (from, RETURN),
            _ => (from, to),
        }
    }

    /// The first and last place between the compiler barriers around a source.
    fn between_cuts(&self, source: usize) -> (i64, i64) {
        let cuts = |is_before: bool| {
            let barriers = self.claim.barriers.iter().filter(move |it| ((it.source as usize) < source) == is_before);
            barriers.map(|barrier| i64::from(barrier.cut))
        };
        (cuts(true).max().unwrap_or(ENTRY), cuts(false).min().map_or(RETURN, |cut| cut - 1))
    }

    /// Whether no other thread can have a location between two accesses to it.
    fn are_joined(&self, first: usize, second: usize) -> bool {
        let ((first_from, first_to), (second_from, _)) = (self.stands[first], self.stands[second]);
        !self.claim.barriers.iter().any(|barrier| (first..second).contains(&(barrier.source as usize)))
            && second_from <= first_to.max(first_from)
    }

    /// A trace's accesses to the location of a cell; or only those that can change it.
    fn accesses(&self, trace: &Trace, cell: usize, only_stores: bool) -> Vec<usize> {
        let fits = |it: &Action| {
            it.is_about_lifetime() || if only_stores { it.writes() && !trace.is_idle_rmw(it) } else { it.is_access() }
        };
        (0..trace.actions().len())
            .filter(|&at| fits(&trace.actions()[at]) && self.cells(&trace.actions()[at]).contains(&cell))
            .collect()
    }

    /// The bits of a cell after a trace's first actions, and which of them are known.
    fn holds(&self, trace: &Trace, cell: usize, actions: usize) -> (u64, u64) {
        let cell = self.claim.layout.cell(cell);
        let initial = trace.initial.iter().rfind(|(address, _)| *address == cell.start);
        let (mut bits, mut known) = initial.map_or((0, 0), |&(_, bits)| (bits, u64::MAX));
        for action in trace.actions()[..actions].iter().filter(|action| action.size > 0) {
            let (new, covered) = cell.slice(action.address, trace.value_after(action));
            let has_value = !matches!(action.op, Op::Unset | Op::Retire);
            (bits, known) = (bits & !covered | new, if has_value { known | covered } else { known & !covered });
        }
        (bits, known)
    }

    fn stores(&self, cell: usize) -> Checked {
        let sources = self.accesses(self.claim.reference, cell, true);
        let end = if self.claim.is_unfinished {
            let acquires = (0..self.sources.len()).filter(|&read| self.acquires_before(read, self.sources.len()));
            acquires.flat_map(|at| self.place(at)).max().unwrap_or(ENTRY)
        } else {
            RETURN
        };
        for target in self.accesses(self.claim.optimised, cell, true) {
            let (action, at) = (&self.targets[target], target as i64);
            if self.is_player(target)
                || !self.claim.layout.cells_of(action.address, action.size).contains(&cell)
                || at > end
            {
                continue;
            }
            // In a wait, an atomic store may be the next round's.
            let is_its_source = |&source: &usize| match self.sources[source].is_sync() {
                true => self.claim.is_unfinished,
                false => self.stands[source].0 <= at && at <= self.stands[source].1,
            };
            require(sources.iter().any(is_its_source), "a store stands where no source store may", target)?;
        }
        Ok(())
    }

    fn handovers(&self, index: usize) -> Checked {
        let Claim { layout, reference, optimised, .. } = self.claim;
        let (cell, sources, targets) =
            (layout.cell(index), self.accesses(reference, index, true), self.accesses(optimised, index, true));
        let mut first = 0;
        for (nth, &last) in sources.iter().enumerate() {
            if sources.get(nth + 1).is_some_and(|&next| self.are_joined(last, next)) {
                continue;
            }
            let chain = &sources[std::mem::replace(&mut first, nth + 1)..=nth];
            // Atomic stores hand over their own values, and a union's spare bytes have none.
            if chain.iter().any(|&source| self.sources[source].is_sync()) || cell.qualifiers.slack {
                continue;
            }
            // A signal fence hands a cell over through a volatile access, which has no place here.
            if self.sources[chain[0]..last].iter().any(|it| it.op == Op::Foreign && self.cells(it).contains(&index)) {
                continue;
            }
            let (wanted, known) = self.holds(reference, index, last + 1);
            let kept =
                targets.iter().rfind(|&&it| (self.stands[chain[0]].0..=self.stands[last].1).contains(&(it as i64)));
            let ((got, also_known), map) = match kept {
                Some(&target) => (self.holds(optimised, index, target + 1), &optimised.addresses),
                None => (self.holds(reference, index, chain[0]), &reference.addresses),
            };
            // Part of a pointer or of a float says nothing.
            let known = known & also_known;
            let can_compare = known & cell.mask == cell.mask || (cell.size < 8 && cell.class != Class::Float);
            let is_right = same_value(cell, known, (wanted, &reference.addresses), (got, map));
            require(is_right || !can_compare, "a cell is handed over with another value", last)?;
        }
        Ok(())
    }

    fn loads(&self, cell: usize) -> Checked {
        let Claim { layout, reference, optimised, outcome, .. } = self.claim;
        let (sources, targets) = (self.accesses(reference, cell, false), self.accesses(optimised, cell, false));
        for (nth, &source) in sources.iter().enumerate() {
            let (action, (from, to)) = (&self.sources[source], self.stands[source]);
            let is_known = nth > 0 && self.are_joined(sources[nth - 1], source);
            if action.op != Op::Load
                || action.is_sync()
                || is_known
                || !layout.cells_of(action.address, action.size).contains(&cell)
            {
                continue;
            }
            let is_made = targets.iter().any(|&it| self.targets[it].reads() && (from..=to).contains(&(it as i64)));
            let is_doubted = outcome.doubts.iter().any(|doubt| doubt.reference as usize == source);
            require(is_made || is_doubted, "a load is neither made where it may stand nor doubted", source)?;
        }
        Ok(())
    }

    fn volatiles(&self) -> Checked {
        let mut targets = self.targets.iter().filter(|target| target.is_access());
        for (at, source) in self.sources.iter().enumerate() {
            if source.volatility == Volatility::Exact && !source.is_sync() {
                let is_there = targets
                    .any(|it| (it.address, it.size, it.writes()) == (source.address, source.size, source.writes()));
                require(is_there, "a volatile access is missing", at)?;
            }
        }
        Ok(())
    }

    fn barriers(&self) -> Checked {
        let count = self.sources.len();
        let played = |at: usize| if self.play(at) == Some(Play::Itself) { self.place(at) } else { None };
        // Entry and return stand for a store and a load.
        let stores = (0..count).filter(|&at| self.sources[at].writes()).flat_map(|at| Some((Some(at), played(at)?)));
        for (store, from) in stores.chain([(None, ENTRY)]) {
            let loads = (store.map_or(0, |at| at + 1)..count).filter(|&at| self.sources[at].reads());
            for (load, to) in loads.flat_map(|at| Some((at, played(at)?))).chain([(count, RETURN)]) {
                let are_seq_cst = store.is_some_and(|at| self.sources[at].order == Order::SeqCst)
                    && self.sources.get(load).is_none_or(|it| it.order == Order::SeqCst);
                let between = &self.sources[store.unwrap_or(0)..load];
                let is_fenced = between.iter().any(|it| it.op == Op::Fence && it.order == Order::SeqCst);
                if !(are_seq_cst || is_fenced) || (to == RETURN && self.claim.is_unfinished) {
                    continue;
                }
                let has_barrier = (0..).zip(self.targets).any(|(at, it)| is_barrier(it) && from <= at && at <= to);
                require(has_barrier, "a load can overtake a store", load)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
