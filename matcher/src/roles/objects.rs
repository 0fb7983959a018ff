//! Both traces' actions, sorted by the atomic object or lock that they touch.

use super::directory::Directory;
use super::role::{Play, Role};
use crate::pair::Pair;
use cmmfuzz_model::{Action, Address, Annotations, Op, Order, Volatility};

/// In place of an object's number: a fence has none, and a settled object needs none.
pub const NO_OBJECT: u32 = u32::MAX;

/// An object whose actions do not correspond one to one.
#[derive(Default)]
pub struct SyncObject {
    pub address: Address,
    pub size: u32,
    pub sources: Vec<u32>,
    /// The optimised actions with the object's address and size, and the pieces: narrower accesses, and wider writes.
    pub targets: Vec<u32>,
    /// The reference also accesses it in some other way, so a target need not be atomic.
    pub is_mixed: bool,
    /// If it is mixed, how many plain accesses the reference makes between each source and the one before.
    pub plain_before: Vec<u32>,
    /// The optimised trace accesses a part of it.
    pub is_split: bool,
    /// How many loads and stores may have been eliminated.
    pub missing_loads: u32,
    pub missing_stores: u32,
    /// There are more targets than sources, though the reference is finished.
    pub has_surplus: bool,
    /// There are more targets than sources, and the reference is unfinished, so the counts say nothing.
    pub is_open_ended: bool,
}

pub struct SyncObjects {
    pub objects: Vec<SyncObject>,
    /// For each role, its object's place in `objects`. Empty if that is.
    pub agenda: Vec<u32>,
    /// Optimised lock operations on locks that the reference never uses.
    pub stray_locks: Vec<u32>,
}

/// Numbers sorted by object, in one allocation.
struct Groups {
    ends: Vec<u32>,
    members: Vec<u32>,
}

impl Groups {
    fn new(objects: usize, members: impl Iterator<Item = (u32, u32)> + Clone) -> Self {
        let (mut ends, mut total) = (vec![0_u32; objects], 0);
        members.clone().for_each(|(object, _)| ends[object as usize] += 1);
        for end in &mut ends {
            total += std::mem::replace(end, total);
        }
        let mut sorted = vec![0; total as usize];
        for (object, member) in members {
            sorted[ends[object as usize] as usize] = member;
            ends[object as usize] += 1;
        }
        Self { ends, members: sorted }
    }

    fn of(&self, object: usize) -> &[u32] {
        &self.members[if object == 0 { 0 } else { self.ends[object - 1] as usize }..self.ends[object] as usize]
    }
}

impl SyncObjects {
    /// Also returns a role for each fence, atomic access and lock operation, in reference order. The search has yet to
    /// fill in those that are marked as chosen.
    pub fn new(pair: &Pair) -> (Self, Vec<Role>) {
        let mut directory = Directory::new(pair.layout);
        let (mut roles, mut agenda) = (Vec::new(), Vec::new());
        for (source, action) in (0..).zip(pair.reference.actions()) {
            if action.op == Op::Fence || action.is_sync() {
                roles.push(Role { source, target: 0, play: Play::Fence, is_displaced: false, is_chosen: false });
                agenda.push(if action.needs_player() { directory.enter(action) } else { NO_OBJECT });
            }
        }
        let (targets, stray_locks) = group_targets(pair, &directory);
        let numbered = agenda.iter().copied().zip(0..).filter(|&(object, _)| object != NO_OBJECT);
        let steps = Groups::new(directory.len(), numbered);
        let (mut is_mixed, mut has_plain_loads) = (vec![false; directory.len()], vec![false; directory.len()]);
        for action in pair.reference.actions() {
            if directory.len() > 0 && action.is_access() && !action.is_sync() {
                directory.overlapping(action, |object| {
                    is_mixed[object as usize] = true;
                    has_plain_loads[object as usize] |= action.reads();
                });
            }
        }

        let (mut objects, mut places) = (Vec::new(), Vec::new());
        let mut lifetimes = None;
        for number in 0..directory.len() {
            let (steps, targets, (address, size)) =
                (steps.of(number), targets.of(number), directory.extent(number as u32));
            if !is_mixed[number] && cast_one_to_one(pair, steps, targets, &mut roles) {
                continue;
            }
            let sources: Vec<u32> = steps.iter().map(|&step| roles[step as usize].source).collect();
            if !has_only_torn_loads_to_spare(pair, &sources, targets, size) {
                let [is_published, is_reused] = &lifetimes.get_or_insert_with(|| plain_by_lifetime(pair, &directory));
                is_mixed[number] |= is_published[number] || is_reused[number];
                has_plain_loads[number] |= is_reused[number];
            }
            steps.iter().for_each(|&step| roles[step as usize].is_chosen = true);
            let targets = targets.to_vec();
            let mut object =
                SyncObject { address, size, sources, targets, is_mixed: is_mixed[number], ..Default::default() };
            object.count_missing(pair, has_plain_loads[number]);
            places.resize(directory.len(), NO_OBJECT);
            places[number] = objects.len() as u32;
            objects.push(object);
        }
        if objects.is_empty() {
            return (Self { objects, agenda: Vec::new(), stray_locks }, roles);
        }
        agenda.iter_mut().filter(|object| **object != NO_OBJECT).for_each(|object| *object = places[*object as usize]);
        if is_mixed.contains(&true) {
            count_plain_accesses(pair, &directory, &places, &mut objects);
        }
        (Self { objects, agenda, stray_locks }, roles)
    }
}

/// By object: whether its plain initialisation may show in the optimised trace, and whether its memory may be reused.
fn plain_by_lifetime(pair: &Pair, directory: &Directory) -> [Vec<bool>; 2] {
    let (mut is_published, mut is_reused) = (vec![false; directory.len()], vec![false; directory.len()]);
    for action in pair.reference.actions().iter().filter(|action| action.op == Op::Publish) {
        directory.overlapping(action, |object| is_published[object as usize] = true);
    }
    pair.unseen_ends()
        .for_each(|(_, action)| directory.overlapping(action, |object| is_reused[object as usize] = true));
    [is_published, is_reused]
}

/// Whether narrower loads stand where whole ones are missing, with no write to spare. Neither initialising memory nor
/// reusing it looks like that, since both begin with a write.
fn has_only_torn_loads_to_spare(pair: &Pair, sources: &[u32], targets: &[u32], size: u32) -> bool {
    let sources =
        |is_counted: &dyn Fn(&Action) -> bool| sources.iter().filter(|&&it| is_counted(pair.source(it))).count();
    let targets =
        |is_counted: &dyn Fn(&Action) -> bool| targets.iter().filter(|&&it| is_counted(pair.target(it))).count();

    targets(&|it| it.op == Op::Load && it.size < size) > 0
        && targets(&|it| it.op == Op::Load && it.size == size) < sources(&|it| it.op == Op::Load)
        && targets(&Action::writes) <= sources(&|it| it.writes() && !pair.reference.is_idle_rmw(it))
}

fn is_continued_load(action: &Action) -> bool {
    action.op == Op::Load && action.annotations() == Annotations::CONTINUED
}

fn group_targets(pair: &Pair, directory: &Directory) -> (Groups, Vec<u32>) {
    let (mut members, mut stray_locks) = (Vec::new(), Vec::new());
    for (target, action) in (0..).zip(pair.targets) {
        let may_matter = action.is_lock_operation() || (action.is_access() && directory.len() > 0);
        // No compiler widens an atomic load, so one that covers several objects is a plain load of a neighbour.
        let is_wider = || pair.targets[target as usize..].iter().take(2).any(is_continued_load);
        if !may_matter || (action.op == Op::Load && is_wider()) {
            continue;
        }
        match directory.find(action) {
            Some(object) => members.push((object, target)),
            None if action.is_lock_operation() => stray_locks.push(target),
            None => directory.overlapping(action, |object| {
                // A wider load may be a neighbour's, so it proves nothing.
                if action.writes() || action.size < directory.extent(object).1 {
                    members.push((object, target));
                }
            }),
        }
    }
    (Groups::new(directory.len(), members.iter().copied()), stray_locks)
}

fn count_plain_accesses(pair: &Pair, directory: &Directory, places: &[u32], objects: &mut [SyncObject]) {
    let mut counts = vec![0; directory.len()];
    for action in pair.reference.actions().iter().filter(|action| action.is_access()) {
        if !action.is_sync() {
            directory.overlapping(action, |object| counts[object as usize] += 1);
        } else if let Some(number) = directory.find(action)
            && let Some(object) = objects.get_mut(places[number as usize] as usize)
            && object.is_mixed
        {
            object.plain_before.push(std::mem::take(&mut counts[number as usize]));
        }
    }
}

/// A libatomic call still has its order, which may only have been strengthened.
pub fn is_strong_enough(source: &Action, target: &Action) -> bool {
    target.order == Order::Plain
        || ((target.acquires() || !source.acquires())
            && (target.releases() || !source.releases())
            && (target.order == Order::SeqCst || source.order != Order::SeqCst))
}

/// Whether a barrier, with or without a load, may play the action.
pub fn may_be_barrier(pair: &Pair, source: &Action) -> bool {
    source.volatility == Volatility::None && pair.reference.is_idle_rmw(source)
}

/// Fills in the roles at `steps` if each has its own target, in order and with the right values, and none is left over.
fn cast_one_to_one(pair: &Pair, steps: &[u32], targets: &[u32], roles: &mut [Role]) -> bool {
    let first = pair.source(roles[steps[0] as usize].source);
    let is_whole =
        |&target: &u32| (pair.target(target).address, pair.target(target).size) == (first.address, first.size);
    let has_pieces = targets.iter().any(|&target| pair.target(target).size < first.size);
    let mut targets = targets.iter().copied().filter(is_whole).peekable();
    let (mut has_loop, mut has_barrier, mut previous) = (false, false, None);
    for &step in steps {
        let role = &mut roles[step as usize];
        let source = pair.source(role.source);
        let player = loop {
            let Some(target) = targets.next() else { return false };
            let player = pair.target(target);
            has_loop |= previous.replace(player).is_some_and(|previous| pair.hardware.leads_into(previous, player));
            let leads_on = |&next: &u32| pair.hardware.leads_into(player, pair.target(next));
            if !(source.writes() && targets.peek().is_some_and(leads_on)) {
                role.target = target;
                break player;
            }
        };
        if pair.hardware.can_play(source, player) && is_strong_enough(source, player) {
            role.play = Play::Itself;
        } else if player.op == Op::Load && may_be_barrier(pair, source) {
            (role.play, has_barrier) = (Play::BarrierAndLoad, true);
        } else {
            return false;
        }
        if !pair.same_values(source, player) {
            return false;
        }
    }
    // A load that may open a loop could make up for one that is torn, or that an idle RMW does without.
    targets.next().is_none() && !(has_loop && (has_barrier || has_pieces))
}

impl SyncObject {
    pub fn is_piece(&self, target: &Action) -> bool {
        (target.address, target.size) != (self.address, self.size)
    }

    /// Whether target number `at` is the load, or a failed round, of a compare-exchange loop.
    pub fn leads_into_loop(&self, pair: &Pair, at: usize) -> bool {
        let leads_into = |&next: &u32| pair.hardware.leads_into(pair.target(self.targets[at]), pair.target(next));
        self.targets.get(at + 1).is_some_and(leads_into)
    }

    /// Whether source number `nth` is followed by a store, with nothing but loads between them.
    pub fn is_stored_again(&self, pair: &Pair, nth: usize) -> bool {
        let mut later = self.sources[nth + 1..].iter().map(|&source| pair.source(source).op);
        later.find(|&op| op != Op::Load) == Some(Op::Store)
    }

    fn count_missing(&mut self, pair: &Pair, has_plain_loads: bool) {
        let is_load = |action: &Action| matches!(action.op, Op::Load | Op::FailedCas);
        let (mut loads, mut stores, mut surplus) = (0_i64, 0_i64, -(self.sources.len() as i64));
        let mut unlocked = 0_i64;
        for source in self.sources.iter().map(|&source| pair.source(source)) {
            unlocked += i64::from(source.op == Op::Rmw && !pair.reference.is_idle_rmw(source));
            loads += i64::from(is_load(source) || pair.reference.is_idle_rmw(source));
            stores += i64::from(source.writes());
        }
        for at in 0..self.targets.len() {
            let target = pair.target(self.targets[at]);
            if self.is_piece(target) {
                self.is_split |= target.size < self.size;
                continue;
            }
            loads -= i64::from(is_load(target) && !self.leads_into_loop(pair, at));
            stores -= i64::from(target.writes());
            unlocked -= i64::from(target.op == Op::Rmw && !pair.optimised.is_idle_rmw(target));
            surplus += 1;
        }
        // An RMW that has lost its lock brings a load of its own.
        loads += unlocked.max(0);
        // Plain accesses among the targets hide how many atomic ones are missing.
        self.missing_loads = if has_plain_loads { u32::MAX } else { loads.max(0) as u32 };
        self.missing_stores = if self.is_mixed { u32::MAX } else { stores.max(0) as u32 };
        self.has_surplus = surplus > 0 && !pair.is_unfinished;
        self.is_open_ended = surplus > 0 && pair.is_unfinished;
    }
}
