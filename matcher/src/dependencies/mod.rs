//! The models `dependencies` and `kernel`: a dependency of the source is one more pair of accesses that must lie in the
//! processor's preserved program order, by whatever means.
//!
//! [`loads`] says which optimised accesses may stand for the first of a pair, and [`stores`] which stands for the second.
//! Wherever the traces leave a choice, a pair is broken only if it is so for every choice.

mod loads;
mod stores;

use crate::barriers::{Event, Events, Judge, Ordering, Unordered};
use crate::hardware::{Half, Point};
use crate::ordering::{Position, RETURN};
use crate::outcome::{Fault, Outcome, Violation};
use crate::pair::Pair;
use crate::windows::Windows;
use cmmfuzz_model::{Action, Dependency, Link, Model, Volatility};
use loads::Loads;

/// One for each object that is loaded: a finding on one may be excused, and must not hide the others.
const MOST_BROKEN: usize = 4;

/// A dependency of the source that the optimised code does not keep in order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BrokenDependency {
    /// The reference's edges from the load to the dependent access. There are several if the value goes through shared
    /// memory, and the optimised code does not load it from there.
    pub path: Vec<Dependency>,
    /// The dependent access, in the reference and in the optimised trace.
    pub dependent: u32,
    pub optimised: u32,
    pub breach: Breach,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Breach {
    LoadIsGone,
    /// The compiler has put this load after the dependent access.
    LoadIsLater(u32),
    /// The processor may do so.
    Unordered(Unordered),
}

struct Check<'a> {
    pair: &'a Pair<'a>,
    model: Model,
    windows: &'a Windows,
    outcome: &'a Outcome,
    /// Those that end at one action, and those that bind every later store, each in the order of their ends.
    direct: Vec<Dependency>,
    lasting: Vec<Dependency>,
    /// By reference action: where an atomic or volatile access is played.
    players: Vec<Option<Position>>,
    loads: Loads,
    judge: Judge<'a>,
}

/// What the kernel writes as `READ_ONCE`, `WRITE_ONCE` or an atomic operation.
fn is_marked(action: &Action) -> bool {
    action.is_sync() || action.volatility == Volatility::Exact
}

/// Adds a violation for each dependency that it returns.
pub fn check(
    events: &Events,
    windows: &Windows,
    model: Model,
    outcome: &mut Outcome,
    ordering: &mut Ordering,
) -> Vec<BrokenDependency> {
    // Where another rule is broken, the traces no longer say which access is which.
    if !model.keeps_dependencies() || outcome.trouble().0 > 0 {
        return Vec::new();
    }
    let pair = events.pair;
    let Some(edges) = pair.reference.source_dependencies() else {
        ordering.lacks_dependencies = true;
        return Vec::new();
    };
    let is_asked = |edge: &Dependency| {
        let is_direct = matches!(edge.link, Link::Address | Link::Data | Link::Branch);
        model == Model::Dependencies || (is_direct && is_marked(pair.source(edge.from)))
    };
    let (lasting, direct): (Vec<_>, Vec<_>) =
        edges.iter().copied().filter(is_asked).partition(|it| it.link.is_lasting());
    if lasting.is_empty() && direct.is_empty() {
        return Vec::new();
    }
    let mut players = vec![None; pair.reference.actions().len()];
    events.visit(|source, event| {
        if let Event::Played(at) | Event::PlayedByLoad(at) = event {
            players[source as usize] = Some(at);
        }
    });
    let (loads, judge) = (Loads::new(pair), Judge::new(pair));
    let mut check = Check { pair, model, windows, outcome, direct, lasting, players, loads, judge };
    let broken = check.all();
    ordering.note(&check.judge);
    drop(check);
    outcome.violations.extend(broken.iter().map(|it| {
        let load = it.path[0].from;
        Violation::new(Fault::BrokenDependency, pair.source(load).address, Some(load), Some(it.optimised))
    }));
    broken
}

impl Check<'_> {
    fn all(&mut self) -> Vec<BrokenDependency> {
        let dependents: Vec<(u32, Position)> =
            (0..self.players.len() as u32).filter_map(|source| Some((source, self.place_of(source)?))).collect();
        let mut earliest = vec![RETURN; dependents.len() + 1];
        for (at, (_, position)) in dependents.iter().enumerate().rev() {
            earliest[at] = earliest[at + 1].min(*position);
        }
        let (mut broken, mut binding, mut begun) = (Vec::<BrokenDependency>::new(), Vec::new(), 0);
        for (&(source, at), &earliest) in dependents.iter().zip(&earliest) {
            let due = self.lasting.partition_point(|edge| edge.to <= source);
            binding.extend(&self.lasting[std::mem::replace(&mut begun, due)..due]);
            binding.retain(|edge: &Dependency| !self.precedes_writes_from(edge.from, earliest));
            for edge in self.edges_to(source, at, &binding) {
                let (layout, pair) = (self.pair.layout, self.pair);
                let object = |load: u32| layout.object_index(pair.source(load).address);
                let is_known = |load| broken.iter().any(|it| object(it.path[0].from) == object(load));
                if is_known(edge.from) {
                    continue;
                }
                let Some((path, breach)) = self.breach(edge, self.point(source, edge, at)) else { continue };
                if !is_known(path[0].from) && !self.has_sound_twin(source, at) {
                    broken.push(BrokenDependency { path, dependent: source, optimised: at - 1, breach });
                }
            }
            if broken.len() >= MOST_BROKEN || !self.judge.has_budget() {
                break;
            }
        }
        broken
    }

    fn direct_edges_to(&self, source: u32) -> &[Dependency] {
        let from = self.direct.partition_point(|edge| edge.to < source);
        &self.direct[from..self.direct.partition_point(|edge| edge.to <= source)]
    }

    /// Those that bind the optimised access at `at` if it stands for `source`.
    fn edges_to(&self, source: u32, at: Position, lasting: &[Dependency]) -> Vec<Dependency> {
        let action = self.pair.source(source);
        // A part of a store need not be the part that depends on anything.
        let is_whole = self.pair.target(at - 1).size >= action.size;
        let lasting = lasting.iter().filter(|_| action.writes());
        let mut edges: Vec<Dependency> = self.direct_edges_to(source).iter().chain(lasting).copied().collect();
        edges.retain(|edge| match edge.link {
            // Every processor keeps the accesses to one location in order, and a bit-field is loaded only to be stored.
            _ if self.is_one_location(self.pair.source(edge.from), action) => false,
            Link::Address => true,
            Link::Data | Link::Choice => action.writes() && is_whole,
            _ => action.writes(),
        });
        edges.sort_by_key(|edge| edge.link);
        edges
    }

    fn is_one_location(&self, one: &Action, other: &Action) -> bool {
        let [one, other] = [one, other].map(|it| self.pair.layout.locations_of(it.address, it.size));
        one.start < other.end && other.start < one.end
    }

    fn point(&self, source: u32, edge: Dependency, position: Position) -> Point {
        let is_read = self.model == Model::Kernel && edge.link == Link::Address && self.pair.source(source).reads();
        Point {
            position,
            half: if is_read || !self.pair.target(position - 1).writes() { Half::Read } else { Half::Write },
        }
    }
}
