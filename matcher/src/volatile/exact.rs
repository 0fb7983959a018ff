//! Volatile scalars: the optimised trace has the same accesses, in the same order.

use super::usage::{Usages, cells_of};
use crate::ordering::{RETURN, position};
use crate::outcome::{Fault, Outcome, Violation};
use crate::pair::Pair;
use crate::unfinished::Cut;
use crate::windows::{Window, Windows};
use cmmfuzz_model::{Action, Class, Op, Volatility};

/// How many plain accesses on each side of a volatile one are searched for a value.
const NEIGHBOURS: usize = 8;
/// The guesses that are taken back, times the length of the trace.
const RETRY_BUDGET: usize = 1 << 18;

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

/// One way to give the volatile accesses their players: each takes the first target that fits.
#[derive(Default)]
struct Attempt {
    played: Vec<(u32, u32)>,
    /// Played too, if no load is an extra one.
    unless_speculated: Vec<(u32, u32)>,
    extra_loads: Vec<Violation>,
    /// The players that could be plain accesses instead.
    guesses: Vec<u32>,
    /// At a target that fits nothing, or else for the first source that is left over.
    violation: Option<Violation>,
    wrong_value: Option<Violation>,
}

pub fn check(pair: &Pair, usages: &Usages, windows: &Windows, cut: &Cut, outcome: &mut Outcome) -> Findings {
    let check = Check { pair, usages, windows, cut };
    let first = check.attempt(&[]);
    let Attempt { mut played, mut unless_speculated, extra_loads, violation, wrong_value, .. } =
        check.with_other_guesses(&first).unwrap_or(first);
    outcome.unless_speculated.extend(extra_loads);
    if violation.is_none() && outcome.unless_speculated.is_empty() {
        played.append(&mut unless_speculated);
        played.sort_unstable();
    }
    let crossing = played.iter().find(|&&(source, target)| !windows.crosses_no_barrier(source, target));
    let crossing = crossing.map(|&(source, target)| {
        Violation::new(Fault::LostVolatile, pair.source(source).address, Some(source), Some(target))
    });
    // A wrong value counts last, since an added or dropped store also puts the values out of step.
    let violation = violation.or(wrong_value);
    outcome.violations.extend(violation.or(crossing));
    // Only the windows of plain accesses depend on the cast.
    let is_certain =
        |it: Violation| usages.of(pair.layout.cell_index(it.address)).is_none_or(|it| it.plain == [false; 2]);
    Findings { played, certain: usize::from(violation.is_some_and(is_certain)) }
}

impl Check<'_> {
    /// The targets in `plain` play no volatile access.
    fn attempt(&self, plain: &[u32]) -> Attempt {
        let (pair, mut attempt) = (self.pair, Attempt::default());
        let is_exact = |(_, it): &(u32, &Action)| it.volatility == Volatility::Exact && !it.is_atomic_access();
        let mut sources = (0..).zip(pair.reference.actions()).filter(is_exact).peekable();
        for (target, action) in (0..).zip(pair.targets).filter(|(_, action)| action.is_access()) {
            let excuse = self.excuse(target);
            let is_it = |&(source, volatile): &(u32, &Action)| {
                (volatile.address, volatile.size, volatile.op == Op::Store)
                    == (action.address, action.size, action.writes())
                    && (excuse < Excuse::Ordinary || !(plain.contains(&target) || self.is_rather_plain(source, target)))
            };
            if let Some((source, volatile)) = sources.next_if(is_it) {
                match excuse {
                    Excuse::None => attempt.played.push((source, target)),
                    Excuse::Speculated => attempt.unless_speculated.push((source, target)),
                    Excuse::Ordinary => attempt.guesses.push(target),
                }
                if excuse == Excuse::None && action.writes() && !self.has_value_of(volatile, action) {
                    let wrong = Violation::new(Fault::WrongValue, action.address, Some(source), Some(target));
                    attempt.wrong_value.get_or_insert(wrong);
                }
                continue;
            }
            let is_next_round =
                sources.peek().is_none() && self.cut.is_recurring(pair.layout.cell_index(action.address));
            if excuse == Excuse::Ordinary || is_next_round {
                continue;
            }
            let invented = Violation::new(Fault::InventedVolatile, action.address, None, Some(target));
            if excuse == Excuse::Speculated {
                attempt.extra_loads.push(invented);
                continue;
            }
            // It has moved, unless there are more like it than the source has left.
            let is_alike =
                |other: &Action| other.is_access() && other.overlaps(action) && other.writes() == action.writes();
            let later = (target..pair.targets.len() as u32).filter(|&it| is_alike(pair.target(it)));
            let is_elsewhere = sources.clone().filter(|(_, source)| is_alike(source)).count()
                >= later.filter(|&it| self.excuse(it) == Excuse::None).count();
            attempt.violation = Some(match sources.peek() {
                Some(&(source, due)) if is_elsewhere => {
                    Violation::new(Fault::LostVolatile, due.address, Some(source), Some(target))
                }
                _ => invented,
            });
            return attempt;
        }
        attempt.violation =
            sources.next().map(|(source, due)| Violation::new(Fault::LostVolatile, due.address, Some(source), None));
        attempt
    }

    /// A plain access that was taken for a volatile one leaves the true player over. So where a target fits nothing,
    /// the latest guesses are taken back, for as long as that gets as far. `None` unless it gets to the end.
    fn with_other_guesses(&self, first: &Attempt) -> Option<Attempt> {
        let (mut stuck_at, mut guesses) = (first.violation?.optimised?, first.guesses.clone());
        let mut plain = Vec::new();
        for _ in 0..(RETRY_BUDGET / self.pair.targets.len()).max(1) {
            let without = |&guess: &u32| (guess, self.attempt(&[&plain[..], &[guess]].concat()));
            let is_no_worse = |it: &Attempt| it.violation.is_none_or(|it| it.optimised >= Some(stuck_at));
            let (guess, next) = guesses.iter().rev().take(NEIGHBOURS).map(without).find(|(_, it)| is_no_worse(it))?;
            let Some(violation) = next.violation else { return Some(next) };
            plain.push(guess);
            (stuck_at, guesses) = (violation.optimised?, next.guesses);
        }
        None
    }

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
        let window = |source: u32| match self.pair.source(source).op {
            // The memory is the compiler's for good, whatever synchronisation follows.
            Op::Retire => Window { end: RETURN, ..self.windows.of(source) },
            _ => self.windows.of(source),
        };
        match plain.get(plain.partition_point(|&source| window(source).end < at)) {
            Some(&source) => window(source).contains(at),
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
