//! The accesses that everything of some sort has to come after, and whether the processor agrees.

use crate::hardware::{Half, Horizon, Point, PreservedOrder};
use crate::ordering::Position;
use crate::pair::Pair;
use cmmfuzz_model::Action;

/// How many pairs and links one check may look at one by one, for each optimised action and in all.
const EFFORT_PER_ACTION: usize = 16;
const LEAST_EFFORT: usize = 1 << 20;

#[derive(Clone, Copy)]
pub struct First {
    pub point: Point,
    /// The reference action that asks for the order: the access itself, or the fence after it.
    pub source: Option<u32>,
}

/// Each with the horizon that it and all before it have in common, so that most questions need only the last.
#[derive(Default)]
pub struct Firsts {
    list: Vec<(First, Horizon)>,
    /// They are seq_cst operations, and are asked about as such.
    pub are_seq_cst: bool,
}

/// The processor's order, and what could not be settled by it.
pub struct Judge<'a> {
    order: Box<dyn PreservedOrder + 'a>,
    targets: &'a [Action],
    budget: usize,
    /// A pair has been let through because dependencies that were not recorded might order it.
    pub lacks_dependencies: bool,
}

impl<'a> Judge<'a> {
    pub fn new(pair: &Pair<'a>) -> Self {
        let (order, targets) = (pair.hardware.preserved_order(pair.optimised, pair.targets), pair.targets);
        Self { order, targets, budget: LEAST_EFFORT + EFFORT_PER_ACTION * targets.len(), lacks_dependencies: false }
    }

    /// Whether some pairs were not looked at. Pairs that wait for dependencies are looked at again once those are known.
    pub fn gave_up(&self) -> bool {
        self.budget == 0 && !self.lacks_dependencies
    }

    pub fn has_budget(&self) -> bool {
        self.budget > 0
    }

    pub fn charge(&mut self, effort: usize) {
        self.budget = self.budget.saturating_sub(effort);
    }

    /// Whether `first` comes before `second` and stays there. A pair that cannot be settled is let through.
    pub fn orders(&mut self, first: Point, second: Point) -> bool {
        self.charge(1);
        first.position < second.position && !self.may_overtake(first, second, false)
    }

    pub fn precedes_writes_from(&self, first: Point, from: Position) -> bool {
        first.position < from && Horizon::is_past(from, self.order.horizon(first, false).writes)
    }

    fn may_overtake(&mut self, first: Point, second: Point, as_seq_cst: bool) -> bool {
        if self.keeps(first, second, as_seq_cst) {
            return false;
        }
        let may_be_dependent = self.order.may_be_dependent(first, second);
        self.lacks_dependencies |= may_be_dependent;
        !may_be_dependent && self.budget > 0
    }

    fn keeps(&mut self, first: Point, second: Point, as_seq_cst: bool) -> bool {
        self.order.is_within(self.order.horizon(first, as_seq_cst), second, as_seq_cst)
            || self.order.is_chained(first, second, &mut self.budget)
    }
}

impl Firsts {
    pub fn clear(&mut self) {
        self.list.clear();
    }

    /// Empties the list.
    pub fn take(&mut self) -> impl Iterator<Item = First> {
        self.list.drain(..).map(|(first, _)| first)
    }

    pub fn push(&mut self, first: First, judge: &Judge) {
        let horizon = judge.order.horizon(first.point, self.are_seq_cst);
        if horizon == Horizon::EVERYTHING {
            return;
        }
        // An earlier one that has no less of a horizon, and is the same sort of access to the same place, adds nothing.
        let place = |point: Point| (point.half, point.action(judge.targets).map(|it| (it.address, it.op)));
        let is_covered = |(last, _): &mut (First, Horizon)| {
            first.point.half == Half::Write
                && last.point.position < first.point.position
                && place(last.point) == place(first.point)
                && judge.order.horizon(last.point, self.are_seq_cst).and(horizon) == horizon
        };
        self.list.pop_if(is_covered);
        self.list.push((first, self.list.last().map_or(horizon, |(_, common)| common.and(horizon))));
    }

    /// The last that `second` may overtake. One that stands after it has been moved by the compiler, which other rules find.
    pub fn overtaken_by(&self, second: Point, judge: &mut Judge) -> Option<First> {
        for &(first, common) in self.list.iter().rev() {
            if judge.order.is_within(common, second, self.are_seq_cst) || judge.budget == 0 {
                return None;
            }
            judge.budget -= 1;
            if first.point.position < second.position && judge.may_overtake(first.point, second, self.are_seq_cst) {
                return Some(first);
            }
        }
        None
    }
}
