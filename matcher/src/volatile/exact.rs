//! Volatile scalars: the optimised trace has the same accesses, in the same order.

use super::usage::{Usages, cells_of};
use crate::ordering::position;
use crate::outcome::{Fault, Outcome, Violation};
use crate::pair::Pair;
use crate::unfinished::Cut;
use crate::windows::Windows;
use cmmfuzz_model::{Action, Class, Op, Volatility};

/// How many plain accesses on each side of a volatile one are searched for a value.
const NEIGHBOURS: usize = 8;

#[derive(Default)]
pub struct Findings {
    /// The volatile accesses whose place is certain, as reference and optimised index.
    pub played: Vec<(u32, u32)>,
    /// How many of the harmful violations no other cast could remove.
    pub certain: usize,
}

/// What else an optimised access may be, if it is none of the reference's volatile ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Excuse {
    None,
    /// A load, made early, for a plain load on another path.
    Speculated,
    /// One of this run's other accesses.
    Ordinary,
}

struct Check<'a> {
    pair: &'a Pair<'a>,
    usages: &'a Usages<'a>,
    windows: &'a Windows,
    cut: &'a Cut,
}

pub fn check(pair: &Pair, usages: &Usages, windows: &Windows, cut: &Cut, outcome: &mut Outcome) -> Findings {
    let check = Check { pair, usages, windows, cut };
    let is_exact = |(_, action): &(u32, &Action)| action.volatility == Volatility::Exact && !action.is_atomic_access();
    let mut sources = (0..).zip(pair.reference.actions()).filter(is_exact).peekable();
    let (mut played, mut unless_speculated) = (Vec::new(), Vec::new());
    // A wrong value counts last, since an added or dropped store also puts the values out of step.
    let (mut violation, mut wrong_value) = (None, None);
    for (target, action) in (0..).zip(pair.targets).filter(|(_, action)| action.is_access()) {
        let excuse = check.excuse(target);
        let is_it = |&(source, volatile): &(u32, &Action)| {
            (volatile.address, volatile.size, volatile.op == Op::Store)
                == (action.address, action.size, action.writes())
                && (excuse < Excuse::Ordinary || !check.is_rather_plain(source, target))
        };
        if let Some((source, volatile)) = sources.next_if(is_it) {
            // Among other accesses to the same object, the first that fits is only a guess.
            if excuse == Excuse::None {
                played.push((source, target));
                if action.writes() && !check.has_value_of(volatile, action) && wrong_value.is_none() {
                    wrong_value = Some(Violation::new(Fault::WrongValue, action.address, Some(source), Some(target)));
                }
            } else if excuse == Excuse::Speculated {
                unless_speculated.push((source, target));
            }
            continue;
        }
        let is_next_round = sources.peek().is_none() && cut.is_recurring(pair.layout.cell_index(action.address));
        if excuse == Excuse::Ordinary || is_next_round {
            continue;
        }
        let invented = Violation::new(Fault::InventedVolatile, action.address, None, Some(target));
        if excuse == Excuse::Speculated {
            outcome.unless_speculated.push(invented);
            continue;
        }
        let is_elsewhere =
            sources.clone().any(|(_, source)| source.overlaps(action) && source.writes() == action.writes());
        violation = Some(match sources.peek() {
            Some(&(source, due)) if is_elsewhere => {
                Violation::new(Fault::LostVolatile, due.address, Some(source), Some(target))
            }
            _ => invented,
        });
        break;
    }
    let lost = sources.next().map(|(source, due)| Violation::new(Fault::LostVolatile, due.address, Some(source), None));
    if violation.is_none() && lost.is_none() && outcome.unless_speculated.is_empty() {
        played.append(&mut unless_speculated);
        played.sort_unstable();
    }
    let crossing = played.iter().find(|&&(source, target)| !windows.crosses_no_barrier(source, target));
    let crossing = crossing.map(|&(source, target)| {
        Violation::new(Fault::LostVolatile, pair.source(source).address, Some(source), Some(target))
    });
    let violation = violation.or(lost).or(wrong_value);
    outcome.violations.extend(violation.or(crossing));
    // Only the windows of plain accesses depend on the cast.
    let is_certain =
        |it: Violation| usages.of(pair.layout.cell_index(it.address)).is_none_or(|it| it.plain == [false; 2]);
    Findings { played, certain: usize::from(violation.is_some_and(is_certain)) }
}

impl Check<'_> {
    /// The weakest over the cells that the access touches.
    #[inline]
    fn excuse(&self, target: u32) -> Excuse {
        let (action, mut weakest) = (self.pair.target(target), Excuse::Ordinary);
        for index in cells_of(self.pair.layout, action) {
            let (Some(usage), cell) = (self.usages.of(index), self.pair.layout.cell(index)) else { continue };
            if usage.atomic || usage.loose || cell.class == Class::BitFields || self.may_be_plain(index, target) {
                continue;
            }
            let may_be_speculated = !action.writes() && (!cell.qualifiers.volatile || usage.plain[0]);
            weakest = weakest.min(if may_be_speculated { Excuse::Speculated } else { Excuse::None });
        }
        weakest
    }

    /// Whether the target lies in the window of a plain access to the cell in the same direction.
    fn may_be_plain(&self, cell: usize, target: u32) -> bool {
        let (plain, at) = (self.usages.plain_accesses(cell, self.pair.target(target).writes()), position(target));
        match plain.get(plain.partition_point(|&source| self.windows.of(source).end < at)) {
            Some(&source) => self.windows.of(source).contains(at),
            None => !plain.is_empty() && self.cut.is_recurring(cell) && self.windows.last().contains(at),
        }
    }

    fn has_value_of(&self, source: &Action, target: &Action) -> bool {
        (source.address, source.size) == (target.address, target.size)
            && self.pair.same_bytes(source, self.pair.reference.value(source), self.pair.optimised.value_after(target))
    }

    /// Whether a target that may be a plain access is that, and not the volatile `source`: it is outside the source's
    /// window, or has a plain neighbour's value instead of the source's. Any other value is only a wrong one.
    fn is_rather_plain(&self, source: u32, target: u32) -> bool {
        let action = self.pair.target(target);
        let plain = self.usages.plain_accesses(self.pair.layout.cell_index(action.address), action.writes());
        if plain.is_empty() {
            return false;
        }
        if !self.windows.of(source).contains(position(target)) {
            return true;
        }
        let at = plain.partition_point(|&other| other < source);
        let mut neighbours = plain[at.saturating_sub(NEIGHBOURS)..].iter().take(2 * NEIGHBOURS);
        !self.has_value_of(self.pair.source(source), action)
            && neighbours.any(|&other| self.has_value_of(self.pair.source(other), action))
    }
}
