//! A derivation, and where it puts another thread's actions in the optimised run.

use crate::barriers::{Ordering, Unordered};
use crate::compiler_barriers::CompilerBarriers;
use crate::dependencies::BrokenDependency;
use crate::hardware::Processor;
use crate::judge::Verdict;
use crate::outcome::{Fault, Outcome, Rule};
use crate::roles::{Play, Role};
use cmmfuzz_model::{Action, Op, Order, Trace};
use std::ops::Range;

/// The most landings that one moment gets.
const MOST_LANDINGS: usize = 6;
/// How many roles on each side are searched for those whose targets might be this one's.
const NEIGHBOURS: usize = 32;
/// How far before a loop's successful round its opening load is looked for.
const LONGEST_LOOP: u32 = 1024;
/// How many roles share an entry of [`Derivation::blocks`].
const BLOCK: usize = 256;

#[non_exhaustive]
#[derive(Clone, Debug)]
pub struct Derivation {
    pub outcome: Outcome,
    roles: Vec<Role>,
    compiler_barriers: CompilerBarriers,
    /// For each block of roles: the index after the latest target of the blocks before it, and the earliest of those after.
    blocks: Vec<(u32, u32)>,
    hardware: &'static dyn Processor,
    ordering: Ordering,
    broken: Vec<BrokenDependency>,
    /// The optimised trace as the roles mean it, if that is not how it was recorded.
    narrowed: Option<Trace>,
}

fn after_all(roles: &[Role]) -> u32 {
    roles.iter().filter(|role| role.play.has_place()).map(|role| role.target + 1).max().unwrap_or(0)
}

fn earliest(roles: &[Role]) -> u32 {
    roles.iter().filter(|role| role.play.has_place()).map(|role| role.target).min().unwrap_or(u32::MAX)
}

impl Derivation {
    pub(crate) fn new(
        Verdict { outcome, compiler_barriers, ordering, broken }: Verdict,
        roles: Vec<Role>,
        hardware: &'static dyn Processor,
        narrowed: Option<Trace>,
    ) -> Self {
        let (mut from, mut to) = (0, u32::MAX);
        let mut blocks = vec![(from, to); roles.len().div_ceil(BLOCK)];
        for (block, roles) in blocks.iter_mut().zip(roles.chunks(BLOCK)) {
            (block.0, from) = (from, from.max(after_all(roles)));
        }
        for (block, roles) in blocks.iter_mut().zip(roles.chunks(BLOCK)).rev() {
            (block.1, to) = (to, to.min(earliest(roles)));
        }
        Self { outcome, roles, compiler_barriers, blocks, hardware, ordering, broken, narrowed }
    }

    /// The two accesses behind the violation with this fault, if it is that the processor may reorder them.
    pub fn unordered(&self, fault: Fault) -> Option<Unordered> {
        match fault {
            Fault::MissingBarrier => self.ordering.in_c11,
            Fault::Incompatible(_) => self.ordering.in_model,
            _ => None,
        }
    }

    /// The one behind the violation whose reference action is `load`.
    pub fn broken_dependency(&self, load: u32) -> Option<&BrokenDependency> {
        self.broken.iter().find(|it| it.path[0].from == load)
    }

    /// Whether a pair of accesses was let through only because a trace does not say what depends on what.
    pub fn lacks_dependencies(&self) -> bool {
        self.ordering.lacks_dependencies
    }

    /// Whether there were too many pairs of accesses to ask the processor about.
    pub fn has_unchecked_pairs(&self) -> bool {
        self.ordering.gave_up
    }

    /// Where another thread that acts just before (or just after) the reference's synchronising action `source` acts in
    /// the optimised run: indices of optimised actions, each meaning "just before it" (or "just after it"), likeliest first.
    ///
    /// There is one if the player is certain, and a few where the traces cannot tell. There is none if the action was
    /// eliminated or damaged, or if some synchronising action is played on the other side of that point.
    ///
    /// Those of a compiler barrier all mean "just before it", and the length of the trace stands for the return.
    pub fn landings(&self, reference: &Trace, optimised: &Trace, source: u32, is_after: bool) -> Vec<u32> {
        let optimised = self.narrowed.as_ref().unwrap_or(optimised);
        let Ok(at) = self.roles.binary_search_by_key(&source, |role| role.source) else { return Vec::new() };
        let (role, moment) = (self.roles[at], Moment { derivation: self, reference, optimised, at, is_after });
        let (room, point) = (moment.room(at, at), role.target + u32::from(is_after));
        if moment.source(&role).op == Op::CompilerBarrier {
            let mut landings = self.compiler_barriers.landings(optimised.actions(), source, room.start);
            landings.retain(|&landing| room.start <= landing && landing <= room.end);
            return landings;
        }
        let is_clean =
            if role.play == Play::Barrier { room.start <= room.end } else { room.start <= point && point <= room.end };
        let candidates = match role.play {
            _ if role.is_damaged() || !is_clean => Vec::new(),
            Play::Itself => moment.of_access(),
            Play::Barrier | Play::BarrierAndLoad => moment.of_idle_rmw(),
            _ => Vec::new(),
        };
        let mut landings = Vec::new();
        for candidate in candidates {
            if landings.len() < MOST_LANDINGS && !landings.contains(&candidate) {
                landings.push(candidate);
            }
        }
        landings
    }
}

/// Just before or after role number `at`.
struct Moment<'a> {
    derivation: &'a Derivation,
    reference: &'a Trace,
    optimised: &'a Trace,
    at: usize,
    is_after: bool,
}

impl Moment<'_> {
    fn role(&self) -> Role {
        self.derivation.roles[self.at]
    }

    fn source(&self, role: &Role) -> &Action {
        &self.reference.actions()[role.source as usize]
    }

    fn target(&self, target: u32) -> &Action {
        &self.optimised.actions()[target as usize]
    }

    /// The optimised actions after the players of all roles before number `first`, and before those of all after `last`.
    fn room(&self, first: usize, last: usize) -> Range<u32> {
        let Derivation { roles, blocks, .. } = self.derivation;
        let (before, after) =
            (&roles[first - first % BLOCK..first], &roles[last + 1..roles.len().min((last / BLOCK + 1) * BLOCK)]);
        let end = blocks[last / BLOCK].1.min(earliest(after)).min(self.optimised.actions().len() as u32);
        blocks[first / BLOCK].0.max(after_all(before))..end
    }

    /// The first and last number of the roles around this one that all satisfy `is_loose`.
    fn neighbourhood(&self, is_loose: impl Fn(&Role) -> bool) -> (usize, usize) {
        let (before, after) = (&self.derivation.roles[..self.at], &self.derivation.roles[self.at + 1..]);
        let count =
            |roles: &mut dyn Iterator<Item = &Role>| roles.take(NEIGHBOURS).take_while(|role| is_loose(role)).count();
        (self.at - count(&mut before.iter().rev()), self.at + count(&mut after.iter()))
    }

    /// Whether the derivation has the target play an atomic access as itself.
    fn is_taken(&self, target: u32) -> bool {
        let step = self.derivation.outcome.optimised[target as usize];
        step.rule != Rule::IdleRmw && step.partner.is_some_and(|it| self.reference.actions()[it as usize].is_sync())
    }

    fn of_access(&self) -> Vec<u32> {
        let role = self.role();
        let mut players = vec![role.target];
        if role.is_chosen {
            players.extend(self.lookalikes());
        }
        if self.is_after { players } else { players.into_iter().flat_map(|player| self.starts(player)).collect() }
    }

    /// The other accesses that could be this role's, nearest first. Its neighbours on the object can each move along by as
    /// many accesses as are left over on that side.
    fn lookalikes(&self) -> Vec<u32> {
        let (role, hardware) = (self.role(), self.derivation.hardware);
        let (source, player) = (self.source(&role), self.target(role.target));
        let (first, last) = self.neighbourhood(|it| !it.play.has_place() || self.source(it).address == source.address);
        let room = self.room(first, last);
        let is_alike = |&target: &u32| {
            let other = self.target(target);
            // An RMW that changes nothing may have been taken for a compare-exchange that fails.
            let does_the_same = (source.op == Op::FailedCas && other.op == Op::FailedCas)
                || (other.op == player.op && self.optimised.value_after(other) == self.optimised.value_after(player));
            (other.address, other.size) == (player.address, player.size)
                && self.optimised.value(other) == self.optimised.value(player)
                && does_the_same
        };
        let side = |targets: &mut dyn Iterator<Item = u32>| {
            // A load does not leave the barrier that belongs to an idle RMW beside it.
            let near = targets.take_while(|&it| {
                player.writes() || !hardware.is_bare_barrier(self.target(it)) || !self.has_idle_rmw(first, last)
            });
            let mut alike: Vec<u32> = near.filter(is_alike).take(NEIGHBOURS + MOST_LANDINGS).collect();
            alike.truncate(alike.iter().filter(|&&it| !self.is_taken(it)).count());
            alike
        };
        let mut others = side(&mut (room.start..role.target).rev());
        others.extend(side(&mut (role.target + 1..room.end)));
        others.sort_by_key(|other| other.abs_diff(role.target));
        others
    }

    fn has_idle_rmw(&self, first: usize, last: usize) -> bool {
        self.derivation.roles[first..=last].iter().any(is_played_by_barrier)
    }

    /// Where the code that ends with `player` may start: at the load that opens its loop, if it has one.
    fn starts(&self, player: u32) -> Vec<u32> {
        let (role, hardware, mut start) = (self.role(), self.derivation.hardware, player);
        let mut second = player;
        let source = self.source(&role);
        let from = self.room(self.at, self.at).start.max(player.saturating_sub(LONGEST_LOOP));
        for target in (from..player).rev().filter(|&it| self.target(it).is_access() && self.target(it).overlaps(source))
        {
            // A wide object's loop opens with a load of each half.
            let (action, next) = (self.target(target), self.target(start));
            let is_other_half = next.size < source.size && action.op == Op::Load && !action.overlaps(next);
            if !source.writes() || action.size > source.size || !(hardware.leads_into(action, next) || is_other_half) {
                break;
            }
            if self.derivation.outcome.optimised[target as usize].partner.is_some() {
                // It is a plain load of the source, and may open the loop as well.
                return vec![start, target];
            }
            (start, second) = (target, start);
        }
        if start != player && self.follows_idle_rmw_without_load() {
            return vec![second, start];
        }
        if start != player || !source.writes() {
            return vec![start];
        }
        std::iter::once(start).chain(self.load_lent_to_idle_rmw(player)).collect()
    }

    /// Then the load that seems to open this role's loop may be that RMW's.
    fn follows_idle_rmw_without_load(&self) -> bool {
        let (roles, source) = (&self.derivation.roles[..self.at], self.source(&self.role()));
        let last = roles.iter().rev().take(NEIGHBOURS).find(|it| self.source(it).address == source.address);
        last.is_some_and(|it| it.play == Play::Barrier)
    }

    /// The load just before `player`, if it is taken only because an idle RMW, which may have none, was given one.
    fn load_lent_to_idle_rmw(&self, player: u32) -> Option<u32> {
        let (roles, source) = (&self.derivation.roles[..self.at], self.source(&self.role()));
        let mut earlier = roles.iter().rev().take(NEIGHBOURS).filter(|it| self.source(it).address == source.address);
        let load = earlier.clone().next()?.target;
        let idle = earlier.find(|it| self.source(it).op != Op::Load)?;
        let may_open_loop =
            load < player && self.derivation.hardware.leads_into(self.target(load), self.target(player));
        (idle.is_chosen && idle.play == Play::BarrierAndLoad && may_open_loop).then_some(load)
    }

    fn of_idle_rmw(&self) -> Vec<u32> {
        let (role, hardware) = (self.role(), self.derivation.hardware);
        if self.is_after && !role.is_chosen {
            return vec![role.target];
        }
        let is_loose = |it: &Role| {
            !it.play.has_place()
                || (it.is_chosen && (it.play == Play::BarrierAndLoad || self.source(it).op == Op::Load))
        };
        let (first, last) = self.neighbourhood(is_loose);
        let last = if role.is_chosen { last } else { self.at };
        let mut room = self.room(first, last);
        if !role.is_chosen {
            room.end = role.target;
        }
        let (before, after) = self.other_barriers(first, last);
        let is_barrier = |&target: &u32| hardware.is_bare_barrier(self.target(target));
        let barriers: Vec<u32> = room.clone().filter(is_barrier).take(4 * NEIGHBOURS).collect();
        // Barriers come in the order of their reasons. With too many or too few, this one's may be any that leaves room.
        let (by_start, by_end) =
            (before.min(barriers.len().saturating_sub(1)), barriers.len().saturating_sub(after + 1));
        let mut plausible: Vec<usize> = (by_start.min(by_end)..barriers.len().min(by_start.max(by_end) + 1)).collect();
        if role.play == Play::BarrierAndLoad {
            plausible.sort_by_key(|&nth| (barriers[nth] > role.target, barriers[nth].abs_diff(role.target)));
        }

        let mut landings = Vec::new();
        if role.play == Play::BarrierAndLoad
            && (self.is_after || plausible.iter().all(|&nth| barriers[nth] > role.target))
        {
            landings.push(role.target);
        }
        let source = self.source(&role);
        for nth in plausible {
            let mut stretch = barriers[nth]..barriers.get(nth + 1).copied().unwrap_or(room.end);
            let is_load = |it: &Action| (it.op, it.address, it.size) == (Op::Load, source.address, source.size);
            match stretch.find(|&target| self.is_after && is_load(self.target(target))) {
                // Nothing else can account for the load, so the RMW ends there.
                Some(load) if load == role.target && !self.could_do_without(load, last, room.end) => {}
                Some(load) => landings.extend([barriers[nth], load]),
                None => landings.push(barriers[nth]),
            }
        }
        landings
    }

    /// Whether this idle RMW's load could be another's: a later load's that is taken for eliminated, or a loop's.
    fn could_do_without(&self, load: u32, last: usize, end: u32) -> bool {
        let (source, hardware) = (self.source(&self.role()), self.derivation.hardware);
        let later = (load + 1..(end + 1).min(self.optimised.actions().len() as u32)).map(|target| self.target(target));
        let mut later =
            later.take_while(|it| !hardware.is_bare_barrier(it)).filter(|it| it.is_access() && it.overlaps(source));
        let is_merged = |role: &Role| matches!(role.play, Play::ReadAfterRead | Play::ReadAfterWrite);
        self.derivation.roles[self.at..=last].iter().any(is_merged)
            || later.any(|it| hardware.leads_into(self.target(load), it))
    }

    /// How many other reasons for a barrier lie before and after this role, between the players around roles `first` to `last`.
    fn other_barriers(&self, first: usize, last: usize) -> (usize, usize) {
        let (roles, hardware, own) = (&self.derivation.roles, self.derivation.hardware, self.role());
        let (previous, next) = (roles[..first].last(), roles.get(last + 1));
        let in_source = |range: Range<u32>| {
            self.reference.actions()[range.start as usize..range.end as usize]
                .iter()
                .filter(|it| hardware.is_bare_barrier(it))
                .count()
        };
        let idle = |roles: &[Role]| roles.iter().filter(|role| is_played_by_barrier(role)).count();
        let is_unfenced_store = |role: &Role| {
            (self.source(role).op, self.source(role).order) == (Op::Store, Order::SeqCst)
                && role.play.has_place()
                && !hardware.is_full_barrier(self.target(role.target))
        };
        let before = in_source(previous.map_or(0, |it| it.source + 1)..own.source)
            + idle(&roles[first..self.at])
            + usize::from(previous.is_some_and(is_unfenced_store));
        if !own.is_chosen {
            return (before, 0);
        }
        let after = in_source(own.source..next.map_or(self.reference.actions().len() as u32, |it| it.source))
            + idle(&roles[self.at + 1..=last])
            + usize::from(next.is_some_and(|it| it.play == Play::BarrierAndLoad));
        (before, after)
    }
}

fn is_played_by_barrier(role: &Role) -> bool {
    matches!(role.play, Play::Barrier | Play::BarrierAndLoad)
}
