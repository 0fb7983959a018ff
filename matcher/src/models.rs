//! The models that are stricter than `c11`. They order accesses to different locations, so they look at
//! the traces whole. (`regions`, the weaker one, only switches rules off.)

use crate::barriers::{First, Firsts, Judge, Ordering, Unordered};
use crate::hardware::{Half, Point};
use crate::ordering::position;
use crate::outcome::{Fault, Outcome, Violation};
use crate::pair::Pair;
use crate::roles::{Cast, Play};
use cmmfuzz_model::{Action, Model, Op};
use std::collections::HashSet;

/// The accesses that the derivation cannot do without, as reference and optimised index.
type Survivors = Vec<(u32, u32)>;

/// A reference action and an optimised one that show a model's rule to be broken.
type Breach = (Option<u32>, Option<u32>);

pub fn check(
    pair: &Pair,
    cast: &Cast,
    mut survivors: Survivors,
    model: Model,
    outcome: &mut Outcome,
    ordering: &mut Ordering,
) {
    if matches!(model, Model::C11 | Model::Regions) || model.keeps_dependencies() {
        return;
    }
    // These rules compare the traces whole, so they would only find damage again.
    if cast.roles.iter().any(|role| role.is_damaged()) {
        return;
    }
    let played = cast.roles.iter().filter(|role| matches!(role.play, Play::Itself | Play::BarrierAndLoad));
    survivors.extend(played.map(|role| (role.source, role.target)));
    survivors.sort_by_key(|&(source, target)| (target, source));
    let breach = match model {
        Model::Barrier => crossing(pair, cast, &survivors),
        Model::LoadStore | Model::Arfna => {
            load_after_store(pair, &survivors).or_else(|| store_overtaking(pair, survivors, ordering))
        }
        _ => out_of_sequence(pair).or_else(|| overtaking(pair, outcome, ordering)),
    };
    if let Some((source, target)) = breach {
        let action = source.map(|source| pair.source(source)).or(target.map(|target| pair.target(target)));
        let address = action.map_or(cmmfuzz_model::NOWHERE, |action| action.address);
        outcome.violations.push(Violation::new(Fault::Incompatible(model), address, source, target));
    }
}

/// `barrier`: no plain access that survives has crossed an atomic access, a fence or a lock operation.
fn crossing(pair: &Pair, cast: &Cast, survivors: &Survivors) -> Option<Breach> {
    // Synchronisation gets odd numbers, and the plain accesses between two get the even one.
    let stage = |source: u32| {
        2 * cast.roles.partition_point(|role| role.source < source) + usize::from(pair.source(source).is_sync())
    };
    let (mut latest_sync, mut latest_plain) = (0, (0, (None, None)));
    for &(source, target) in survivors {
        let own = stage(source);
        if own < latest_plain.0 {
            return Some(latest_plain.1);
        }
        if own % 2 == 1 {
            latest_sync = latest_sync.max(own);
        } else if own < latest_sync {
            return Some((Some(source), Some(target)));
        } else {
            latest_plain = (own, (Some(source), Some(target)));
        }
    }
    None
}

/// `load-store` and `arfna`: no load has moved after a later store. Under `load-store` the survivors are
/// the atomic accesses alone.
fn load_after_store(pair: &Pair, survivors: &Survivors) -> Option<Breach> {
    let mut latest_store = 0;
    for &(source, target) in survivors {
        if pair.source(source).reads() && source < latest_store {
            return Some((Some(source), Some(target)));
        }
        if pair.source(source).writes() {
            latest_store = latest_store.max(source);
        }
    }
    None
}

/// `load-store` and `arfna`: nor does the processor let such a store overtake the load.
fn store_overtaking(pair: &Pair, mut survivors: Survivors, ordering: &mut Ordering) -> Option<Breach> {
    if !pair.hardware.may_reorder(Half::Read, Half::Write) {
        return None;
    }
    survivors.sort_unstable();
    let (mut judge, mut loads) = (Judge::new(pair), Firsts::default());
    let mut breach = None;
    for (source, target) in survivors {
        let [read, write] = [Half::Read, Half::Write].map(|half| Point { position: position(target), half });
        if pair.source(source).writes()
            && let Some(load) = loads.overtaken_by(write, &mut judge)
        {
            ordering.in_model = Some(Unordered::new(pair, load.point, write, false));
            breach = Some((load.source, Some(load.point.position - 1)));
            break;
        }
        if pair.source(source).reads() {
            loads.push(First { point: read, source: Some(source) }, &judge);
        }
    }
    ordering.note(&judge);
    breach
}

/// `sc`: after adjacent RaR, RaW and OW, the reference's accesses all appear, in order, and no other store does.
/// A load is taken for irrelevant when the optimised trace never touches its bytes before it is due.
fn out_of_sequence(pair: &Pair) -> Option<Breach> {
    let same_place = |a: &Action, b: &Action| (a.address, a.size) == (b.address, b.size);
    let cells = |action: &Action| pair.layout.cells_of(action.address, action.size);
    let loaded: HashSet<usize> = pair.targets.iter().filter(|a| a.reads()).flat_map(cells).collect();
    let mut stored = HashSet::new();
    // Each access with whether it has to appear.
    let mut sources: Vec<(u32, bool)> = Vec::new();
    let mut required: Vec<usize> = Vec::new();
    for (source, action) in (0..).zip(pair.reference.actions()).filter(|(_, a)| a.is_access() || a.needs_player()) {
        let adjacent = required.last().copied().filter(|&at| same_place(pair.source(sources[at].0), action));
        let is_irrelevant = || !action.is_sync() && !cells(action).any(|c| loaded.contains(&c) || stored.contains(&c));
        let must_appear = action.op != Op::Load || (adjacent.is_none() && !is_irrelevant());
        if let Some(at) = adjacent.filter(|&at| action.op == Op::Store && pair.source(sources[at].0).op == Op::Store) {
            sources[at].1 = false;
            required.pop();
        }
        if must_appear {
            required.push(sources.len());
        }
        if action.writes() {
            stored.extend(cells(action));
        }
        sources.push((source, must_appear));
    }

    // Neighbours in both time and address may be merged, and an access may be split: compare by overlap.
    let plays = |source: &Action, target: &Action| {
        if source.is_access() {
            source.overlaps(target) && if source.writes() { target.writes() } else { target.reads() }
        } else {
            source.op == target.op
        }
    };
    let mut next = 0;
    for (target, action) in (0..).zip(pair.targets).filter(|(_, a)| a.is_access() || a.needs_player()) {
        let continues_split = next > 0 && plays(pair.source(sources[next - 1].0), action);
        let mut covered = 0;
        while covered < action.size.max(1) {
            let due = sources[next..].iter().position(|&(source, must)| must || plays(pair.source(source), action));
            let Some(at) = due.map(|at| next + at).filter(|&at| plays(pair.source(sources[at].0), action)) else {
                break;
            };
            // One access stands for a run of optional ones at the same place, and the required one that ends it.
            let source = pair.source(sources[at].0);
            let run = sources[at..].iter().take_while(|&&(later, _)| same_place(pair.source(later), source));
            let ends_at =
                run.clone().position(|&(_, must)| must).filter(|&end| plays(pair.source(sources[at + end].0), action));
            next = at + ends_at.unwrap_or(0) + 1;
            covered += source.size.max(1);
        }
        if covered == 0 && action.writes() && !continues_split {
            return Some((None, Some(target)));
        }
    }
    // The last accesses of an unfinished reference may lie past the cut.
    let owed = sources.iter().rposition(|&(source, _)| !pair.is_unfinished || pair.source(source).is_sync());
    let rest = sources.get(next..owed.map_or(0, |last| last + 1))?;
    rest.iter().find(|(_, must)| *must).map(|&(source, _)| (Some(source), None))
}

/// `sc`: the processor keeps every pair of accesses in order. Taking a lock orders all that came before.
fn overtaking(pair: &Pair, outcome: &Outcome, ordering: &mut Ordering) -> Option<Breach> {
    let (mut judge, mut earlier) = (Judge::new(pair), Firsts::default());
    let mut breach = None;
    for (target, action) in (0..).zip(pair.targets) {
        if action.op == Op::Lock {
            earlier.clear();
        }
        // Nothing can tell when a load was made whose value is not used.
        let is_used = action.writes() || outcome.optimised[target as usize].partner.is_some();
        let is_exempt = !is_used && pair.hardware.may_reorder(Half::Read, Half::Read);
        let halves = [(Half::Read, action.reads()), (Half::Write, action.writes())];
        let points =
            halves.map(|(half, is_made)| (is_made && !is_exempt).then_some(Point { position: position(target), half }));
        let overtaken = |second: Point| Some((earlier.overtaken_by(second, &mut judge)?, second));
        if let Some((first, second)) = points.into_iter().flatten().find_map(overtaken) {
            ordering.in_model = Some(Unordered::new(pair, first.point, second, false));
            breach = Some((None, Some(target)));
            break;
        }
        points.into_iter().flatten().for_each(|point| earlier.push(First { point, source: None }, &judge));
    }
    ordering.note(&judge);
    breach
}
