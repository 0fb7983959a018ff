//! What matching returns: a derivation, and whatever stands in its way.

use crate::pair::Pair;
use cmmfuzz_model::{Action, Address, Model, Op};
use std::iter::repeat;

/// The rule that accounts for one action.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Rule {
    /// It breaks a rule.
    Unaccounted,
    /// Not subject to the rules: a barrier, a call, padding, or the other thread's write.
    Exempt,
    Kept,
    Reordered,
    Merged,
    Split,
    ReadAfterRead,
    ReadAfterWrite,
    IrrelevantRead,
    WriteAfterRead,
    OverwrittenWrite,
    WriteAfterWrite,
    /// A fence, which needs no instruction of its own.
    Fence,
    /// An RMW that changes nothing, played by a barrier and perhaps a load.
    IdleRmw,
    IntroducedLoad,
    IntroducedStore,
}

impl Rule {
    pub fn label(self) -> &'static str {
        match self {
            Self::Unaccounted | Self::Exempt => "",
            Self::Kept => "kept",
            Self::Reordered => "reordered",
            Self::Merged => "merged",
            Self::Split => "split",
            Self::ReadAfterRead => "RaR",
            Self::ReadAfterWrite => "RaW",
            Self::IrrelevantRead => "IR",
            Self::WriteAfterRead => "WaR",
            Self::OverwrittenWrite => "OW",
            Self::WriteAfterWrite => "WaW",
            Self::Fence => "fence",
            Self::IdleRmw => "idle RMW",
            Self::IntroducedLoad => "introduced",
            Self::IntroducedStore => "introduced, OW",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub rule: Rule,
    /// The action of the other trace that this one matches.
    pub partner: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fault {
    /// A store outside the window of every source store to its location.
    InventedStore,
    /// The same, but it writes back what is there, in the window of a source load.
    RewrittenStore,
    /// A source store made before its window opens.
    HoistedStore,
    /// A source store made after its window has closed.
    SunkStore,
    /// A source store's value is missing where the location is handed over.
    LostStore,
    /// A location is handed over with, or an access carries, a value that the source never gives it there.
    WrongValue,
    /// Nothing plays an atomic access or a lock operation.
    LostAtomic,
    /// An RMW is played by an unlocked access.
    WeakenedRmw,
    /// An atomic access is played by accesses that do not match the object's bytes.
    TornAtomic,
    /// An atomic access or a lock operation stands before one that it must follow.
    ReorderedSync,
    /// A lock operation that the source does not make.
    InventedSync,
    MissingBarrier,
    /// A volatile access is missing, or has another order, direction or width.
    LostVolatile,
    InventedVolatile,
    /// A volatile aggregate, bit-field or wide object is accessed differently, which C allows.
    LooseVolatile,
    /// Sound in C11, but forbidden by a stricter model.
    Incompatible(Model),
    /// A load may come after an access that depends on it in the source, which the model forbids.
    BrokenDependency,
}

impl Fault {
    /// No race-free context can observe these; they are reported because other things can.
    pub fn is_harmless(self) -> bool {
        matches!(self, Self::RewrittenStore | Self::LooseVolatile)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    pub fault: Fault,
    /// The location at stake, or `NOWHERE`.
    pub address: Address,
    /// The reference action that shows the fault, by index.
    pub reference: Option<u32>,
    pub optimised: Option<u32>,
    /// Set when nothing but acquires stands between the fault and a derivation: the index of the next
    /// source store, and the optimised index from which the acquires before that store are in the way.
    pub behind_acquires: Option<(u32, u32)>,
}

impl Violation {
    pub fn new(fault: Fault, address: Address, reference: Option<u32>, optimised: Option<u32>) -> Self {
        Self { fault, address, reference, optimised, behind_acquires: None }
    }
}

/// Why an access is doubted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Suspicion {
    /// A source load is gone, and the location had not been accessed before.
    Vanished,
    /// A source load is gone, though the location was out of this thread's hands since its last access.
    Reused,
    /// The same, though the location is loaded again later in the window, perhaps for another use only.
    Delayed,
    /// A source load is made before its window opens.
    Hoisted,
    /// A source load is made after its window has closed.
    Sunk,
    /// The location is loaded again after it was handed over.
    Reloaded,
    /// A source store is gone, and nothing shows that the location had to hold its value already.
    Unstored,
    /// An atomic object is loaded once more than in the source.
    Repeated,
}

impl Suspicion {
    /// Whether the rules allow what was seen whatever the values are, so that only an experiment can find fault with it.
    pub fn is_within_rules(self) -> bool {
        matches!(self, Self::Delayed | Self::Reloaded)
    }
}

/// An assumption that the derivation rests on: that a value read, or not read, cannot matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Doubt {
    pub suspicion: Suspicion,
    /// The start of the cell.
    pub address: Address,
    pub reference: u32,
    pub optimised: Option<u32>,
    /// The optimised index from which the acquires before `reference` are ignored.
    pub exposed_from: u32,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    /// One step for each action of the reference trace.
    pub reference: Vec<Step>,
    pub optimised: Vec<Step>,
    /// Harmful ones first, then earliest first, so that a cause comes before its consequences. Empty if there is a derivation.
    pub violations: Vec<Violation>,
    pub doubts: Vec<Doubt>,
    /// Extra loads of objects that are volatile only through a cast. Each is a violation unless the program has a plain
    /// load of the object on some other path, which the compiler may have speculated.
    pub unless_speculated: Vec<Violation>,
    /// The search for roles ran out of budget, so the violations might have been avoided.
    pub gave_up: bool,
}

impl Outcome {
    pub(crate) fn new(pair: &Pair) -> Self {
        let step = |action: &Action| {
            let rule = match action.op {
                Op::Fence | Op::CompilerBarrier => Rule::Fence,
                Op::Barrier | Op::StoreBarrier | Op::PartialBarrier | Op::Call | Op::Foreign => Rule::Exempt,
                _ => Rule::Unaccounted,
            };
            Step { rule, partner: None }
        };
        Self {
            reference: pair.reference.actions().iter().map(step).collect(),
            optimised: pair.optimised.actions().iter().map(step).collect(),
            violations: Vec::new(),
            doubts: Vec::new(),
            unless_speculated: Vec::new(),
            gave_up: false,
        }
    }

    /// How many harmful violations there are, and whether anything else is amiss that other roles might cure.
    pub(crate) fn trouble(&self) -> (usize, bool) {
        let moved = |doubt: &Doubt| doubt.suspicion != Suspicion::Vanished && !doubt.suspicion.is_within_rules();
        let rewrites = self.violations.iter().any(|violation| violation.fault == Fault::RewrittenStore);
        (self.violations.iter().filter(|v| !v.fault.is_harmless()).count(), rewrites || self.doubts.iter().any(moved))
    }

    /// An access that covers several cells keeps its first partner.
    pub(crate) fn join(&mut self, source: u32, target: u32, rule: Rule) {
        for (step, partner) in
            [(&mut self.reference[source as usize], target), (&mut self.optimised[target as usize], source)]
        {
            if step.partner.is_none() {
                *step = Step { rule, partner: Some(partner) };
            }
        }
    }

    /// Tells kept accesses from merged, split and reordered ones, and puts the violations in order.
    pub(crate) fn finish(&mut self, pair: &Pair) {
        let refine = |source: &Action, target: &Action| match target.size.cmp(&source.size) {
            std::cmp::Ordering::Greater => Rule::Merged,
            std::cmp::Ordering::Less => Rule::Split,
            std::cmp::Ordering::Equal => Rule::Kept,
        };
        for (source, step) in pair.reference.actions().iter().zip(&mut self.reference) {
            if let (Rule::Kept, Some(target)) = (step.rule, step.partner) {
                step.rule = refine(source, pair.target(target));
            }
        }
        let mut latest = 0;
        for (target, step) in pair.optimised.actions().iter().zip(&mut self.optimised) {
            if let (Rule::Kept, Some(source)) = (step.rule, step.partner) {
                step.rule = refine(pair.source(source), target);
                if step.rule == Rule::Kept && source < latest {
                    step.rule = Rule::Reordered;
                    self.reference[source as usize].rule = Rule::Reordered;
                }
                latest = latest.max(source);
            }
        }
        self.sort_violations(pair);
    }

    fn sort_violations(&mut self, pair: &Pair) {
        // What is missing has no place of its own. It is missed from just after the synchronisation before it.
        let mut missing: Vec<(u32, u32)> = Vec::new();
        missing.extend(
            self.violations.iter().filter(|it| it.optimised.is_none()).flat_map(|it| it.reference).zip(repeat(0)),
        );
        missing.sort_unstable();
        let (mut passed, mut place) = (0, 0);
        for (source, missed_from) in &mut missing {
            for at in passed..*source {
                if let (true, Some(target)) = (pair.source(at).is_sync(), self.reference[at as usize].partner) {
                    place = place.max(target + 1);
                }
            }
            (passed, *missed_from) = (*source, place);
        }
        let place = |violation: &Violation| {
            let at = missing.binary_search_by_key(&violation.reference, |&(source, _)| Some(source));
            violation.optimised.unwrap_or(at.map_or(u32::MAX, |at| missing[at].1))
        };
        // An access that breaks both the volatile rules and others is best described as volatile.
        let is_other = |v: &Violation| !matches!(v.fault, Fault::LostVolatile | Fault::InventedVolatile);
        self.violations.sort_by_key(|v| (v.fault.is_harmless(), place(v), v.reference, is_other(v)));
    }
}

impl Step {
    pub(crate) fn account(&mut self, rule: Rule) {
        if matches!(self.rule, Rule::Unaccounted | Rule::Exempt) {
            self.rule = rule;
        }
    }
}
