//! The depth-first search for roles. It takes the reference's actions in order and tries the earliest
//! target first. It keeps its own stack, and pushes on it only where there is a choice.

use super::damage::{Aligner, Alignment};
use super::diagnosis::diagnose;
use super::objects::{SyncObject, SyncObjects};
use super::{Cast, Play, Role};
use crate::ordering::{Bounds, position};
use crate::x86::{self, Marks};
use crate::{Fault, Outcome, Pair, Violation};
use cmmfuzz_model::{Action, Op, Order, Volatility};

/// The search may look at this many actions, and at each action of the traces this many times.
const BASE_BUDGET: usize = 400_000;
const PASSES: usize = 6;
/// How many targets are tried for one action. More would matter only where the reference also makes as
/// many plain accesses, with the same value, to the atomic object.
const TARGETS_TRIED: usize = 8;
/// Keeps the time for putting the blame bounded.
const OBJECTS_ALIGNED: usize = 64;

/// How far the search has got on one object.
#[derive(Clone, Copy, Default)]
struct Cursor {
    next: usize,
    /// The target of the object's last action, which the next load may share.
    last: Option<u32>,
    /// A store was eliminated as overwritten, and target `next` has yet to play the store that overwrites it.
    owes_store: bool,
    lost_loads: usize,
    lost_stores: usize,
}

struct Choice {
    step: usize,
    bounds: Bounds,
    before: Cursor,
    untried: std::vec::IntoIter<(Role, Cursor)>,
}

pub struct Search<'a> {
    pair: &'a Pair<'a>,
    sync: SyncObjects,
    barriers: Option<Marks>,
    cast: Cast,
    bounds: Bounds,
    cursors: Vec<Cursor>,
    choices: Vec<Choice>,
    started: bool,
    budget: usize,
    /// The roles, and the cursor, at the point furthest into the reference where the search was stuck.
    deepest: Option<(Vec<Role>, Bounds, usize)>,
}

impl<'a> Search<'a> {
    pub fn new(pair: &'a Pair<'a>) -> Self {
        let sync = SyncObjects::new(pair);
        let mut cast = Cast { roles: Vec::with_capacity(sync.agenda.len()), spare: Vec::new() };
        cast.spare.extend(sync.stray_locks.iter().map(|&target| (target, None)));
        let open = || sync.objects.iter().filter(|object| object.forced.is_none());
        for object in open().filter(|object| !object.mixed) {
            let spare = object.targets.iter().enumerate().filter(|&(at, &target)| {
                matches!(pair.target(target).op, Op::Load | Op::Lock | Op::Unlock) && !object.leads_into_cas(pair, at)
            });
            cast.spare.extend(spare.map(|(_, &target)| (target, object.sources.first().copied())));
        }
        Self {
            barriers: open().next().map(|_| Marks::new(pair, x86::is_barrier)),
            cursors: vec![Cursor::default(); sync.objects.len()],
            budget: BASE_BUDGET + PASSES * (pair.reference.actions().len() + pair.optimised.actions().len()),
            pair,
            sync,
            cast,
            bounds: Bounds::default(),
            choices: Vec::new(),
            started: false,
            deepest: None,
        }
    }

    /// The next complete cast that the reordering table allows.
    pub fn next_cast(&mut self) -> Option<&Cast> {
        if std::mem::replace(&mut self.started, true) {
            self.spend(self.pair.reference.actions().len() + self.pair.optimised.actions().len());
            self.backtrack()?;
        }
        while self.cast.roles.len() < self.sync.agenda.len() {
            if !self.advance() {
                self.note_dead_end();
                self.backtrack()?;
            }
        }
        Some(&self.cast)
    }

    pub fn gave_up(&self) -> bool {
        self.choices.iter().any(|choice| choice.untried.len() > 0)
    }

    /// Whether no other cast could remove the violation.
    pub fn is_beyond_help(&self, violation: &Violation) -> bool {
        let stores_there =
            |a: &Action| a.writes() && cmmfuzz_model::Trace::touches(self.pair.layout, a, violation.address);
        match violation.fault {
            _ if self.choices.is_empty() => true,
            Fault::InventedStore => !self.pair.reference.actions().iter().any(stores_there),
            Fault::LostVolatile | Fault::InventedVolatile => true,
            _ => false,
        }
    }

    /// The outcome that blames the first RMW which no cast can account for, if there is one.
    pub fn damaged_rmw(&self) -> Option<Outcome> {
        let has_rmw = |object: &&SyncObject| object.sources.iter().any(|&it| self.pair.source(it).op == Op::Rmw);
        let aligner = Aligner::new(self.pair);
        let open = self.sync.objects.iter().filter(|object| object.forced.is_none()).filter(has_rmw);
        let damaged = open.take(OBJECTS_ALIGNED).filter_map(|object| match aligner.align(object) {
            Alignment::Damaged(outcome) => Some(outcome),
            Alignment::Whole | Alignment::Unknown => None,
        });
        damaged.min_by_key(|outcome| outcome.violations[0].reference)
    }

    /// Chooses between the best cast, which has violations, and the deepest dead end.
    pub fn blame(&mut self, best: Option<Outcome>) -> Outcome {
        let stuck = self.dead_end();
        // Where values coincide, a damaged atomic can be cast as its neighbour, which only moves the blame. But a wrong
        // turn can also leave a sound store in the way of an RMW.
        let is_wrong_turn = |violation: &Violation| {
            let owns = |object: &&SyncObject| violation.reference.is_some_and(|it| object.sources.contains(&it));
            let alignment = || self.sync.objects.iter().find(owns).map(|object| Aligner::new(self.pair).align(object));
            violation.optimised.is_some_and(|target| self.pair.target(target).op == Op::Store)
                && matches!(alignment(), Some(Alignment::Whole))
        };
        let is_damaged = stuck.violations.iter().any(|violation| match violation.fault {
            Fault::WeakenedRmw => !is_wrong_turn(violation),
            fault => fault == Fault::TornAtomic,
        });
        let blames_an_atomic = |best: &Outcome| best.violations.iter().any(|it| it.fault == Fault::LostAtomic);
        best.filter(|best| !is_damaged || blames_an_atomic(best)).unwrap_or(stuck)
    }

    fn dead_end(&mut self) -> Outcome {
        let mut outcome = Outcome::new(self.pair);
        if let Some((roles, bounds, next)) = self.deepest.take() {
            let (source, object, _) = self.sync.agenda[roles.len()];
            let targets = object.map_or(&[][..], |object| &self.sync.objects[object as usize].targets[next..]);
            Cast { roles, spare: Vec::new() }.record(self.pair, &mut outcome);
            let violation = diagnose(self.pair, &outcome, source, targets, bounds.floor(self.pair.source(source)));
            outcome.violations.push(violation);
        }
        outcome
    }

    fn spend(&mut self, work: usize) {
        self.budget = self.budget.saturating_sub(work);
    }

    fn take(&mut self, role: Role) {
        role.pass(self.pair.source(role.source), &mut self.bounds);
        self.cast.roles.push(role);
        self.spend(1);
    }

    fn advance(&mut self) -> bool {
        let step = self.cast.roles.len();
        let (source, object, nth) = self.sync.agenda[step];
        let Some(number) = object.map(|number| number as usize) else {
            self.take(Role { source, target: 0, play: Play::Fence });
            return true;
        };
        let (object, action) = (&self.sync.objects[number], self.pair.source(source));
        if let Some(forced) = &object.forced {
            let target = forced[nth as usize];
            let allowed = position(target) >= self.bounds.floor(action) && same_values(self.pair, action, target);
            if allowed {
                self.take(Role { source, target, play: Play::Itself });
            }
            return allowed;
        }
        let before = self.cursors[number];
        let (options, work) = self.options(object, nth as usize, before);
        self.spend(work);
        let mut untried = options.into_iter();
        let Some((role, cursor)) = untried.next() else { return false };
        self.choices.push(Choice { step, bounds: self.bounds, before, untried });
        self.cursors[number] = cursor;
        self.take(role);
        true
    }

    fn note_dead_end(&mut self) {
        let step = self.cast.roles.len();
        if self.deepest.as_ref().is_none_or(|(roles, ..)| roles.len() < step) {
            let (_, object, nth) = self.sync.agenda[step];
            let number = object.unwrap_or(0) as usize;
            let object = &self.sync.objects[number];
            let next = match &object.forced {
                Some(forced) => object.targets.partition_point(|&target| target < forced[nth as usize]),
                None => self.cursors[number].next,
            };
            self.deepest = Some((self.cast.roles.clone(), self.bounds, next));
            self.spend(step);
        }
    }

    fn backtrack(&mut self) -> Option<()> {
        while self.budget > 0 {
            let choice = self.choices.last_mut()?;
            let cursor = &mut self.cursors[self.sync.agenda[choice.step].1? as usize];
            if let Some((role, next)) = choice.untried.next() {
                *cursor = next;
                self.bounds = choice.bounds;
                self.cast.roles.truncate(choice.step);
                self.take(role);
                return Some(());
            }
            *cursor = choice.before;
            self.choices.pop();
        }
        None
    }

    /// Every way to account for the object's action number `nth`, likeliest first, and the work that took.
    fn options(&self, object: &SyncObject, nth: usize, cursor: Cursor) -> (Vec<(Role, Cursor)>, usize) {
        let (pair, source) = (self.pair, object.sources[nth]);
        let action = pair.source(source);
        let floor = self.bounds.floor(action);
        let may_vanish = action.volatility == Volatility::None;
        let idle = may_vanish && pair.reference.is_idle_rmw(action);
        let role = |target, play| Role { source, target, play };
        let (mut options, mut work) = (Vec::new(), 1);

        let reach =
            if cursor.owes_store { cursor.next + usize::from(action.op == Op::Store) } else { object.targets.len() };
        for (at, &target) in object.targets[..reach].iter().enumerate().skip(cursor.next) {
            work += 1;
            let player = pair.target(target);
            let after = Cursor { next: at + 1, last: Some(target), owes_store: false, ..cursor };
            if position(target) >= floor {
                let fenced =
                    || self.barriers.as_ref().is_some_and(|b| b.any_in(self.bounds.latest_write(), position(target)));
                if x86::fits(action, player) && same_values(pair, action, target) {
                    options.push((role(target, Play::Itself), after));
                } else if idle && player.op == Op::Load && same_values(pair, action, target) && fenced() {
                    options.push((role(target, Play::BarrierAndLoad), after));
                }
            }
            let may_skip = object.mixed || object.leads_into_cas(pair, at) || (object.has_surplus && !player.writes());
            if !may_skip || options.len() == TARGETS_TRIED {
                break;
            }
        }

        let lose_load = Cursor { lost_loads: cursor.lost_loads + 1, ..cursor };
        let may_lose_load = may_vanish && cursor.lost_loads < object.missing_loads;
        if idle && may_lose_load && !cursor.owes_store && object.missing_stores > 0 {
            options.push((role(0, Play::Barrier), Cursor { last: None, ..lose_load }));
        }
        // An access that seems to be eliminated from a split object has been torn.
        if object.is_split && !object.mixed {
            return (options, work);
        }
        if let (Op::Load, true, Some(last)) = (action.op, may_lose_load, cursor.last) {
            let known = pair.reference.value_after(pair.source(object.sources[nth - 1]));
            // A load merged into a write is gone with its order; one merged into a read strengthens that read.
            let (play, floor) = if pair.target(last).writes() {
                (Play::ReadAfterWrite, self.bounds.window_start())
            } else {
                (Play::ReadAfterRead, floor)
            };
            // A seq_cst load cannot reach its write across a seq_cst write to another object.
            let since_write = self.cast.roles.iter().rev().map(|role| pair.source(role.source)).inspect(|_| work += 1);
            let mut between = since_write.take_while(|it| !(it.writes() && it.address == action.address));
            let is_cut_off = (play, action.order) == (Play::ReadAfterWrite, Order::SeqCst)
                && between.any(|it| it.writes() && it.order == Order::SeqCst);
            if !is_cut_off && position(last) >= floor && known == pair.reference.value(action) {
                options.push((role(last, play), lose_load));
            }
        }
        if let (Op::Store, true, Some(&target)) = (action.op, may_vanish, object.targets.get(cursor.next))
            && cursor.lost_stores < object.missing_stores
            && position(target) >= floor
            && pair.target(target).writes()
            && object.is_stored_again(pair, nth)
        {
            let after = Cursor { last: Some(target), owes_store: true, lost_stores: cursor.lost_stores + 1, ..cursor };
            options.push((role(target, Play::Overwritten), after));
        }
        (options, work)
    }
}

/// Whether the target reads what the source reads, and leaves what the source leaves.
pub fn same_values(pair: &Pair, source: &Action, target: u32) -> bool {
    let (reference, optimised, target) = (pair.reference, pair.optimised, pair.target(target));
    (!source.reads() || pair.same_bytes(source, reference.value(source), optimised.value(target)))
        && pair.same_bytes(source, reference.value_after(source), optimised.value_after(target))
}
