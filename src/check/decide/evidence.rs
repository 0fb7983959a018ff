//! What is known about one difference between two runs.

use cmmfuzz_matcher::{Doubt, Fault, Suspicion, Violation};
use cmmfuzz_model::{Address, NOWHERE, Trace, Volatility};
use cmmfuzz_tracer::End;

/// One way in which the optimised run departs from the reference.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Difference {
    Broken(Violation),
    /// One more load of an object that is volatile only through a cast.
    ExtraLoad(Violation),
    /// An access that the derivation has to take for irrelevant.
    Assumed(Doubt),
    /// The other thread's call, by index among the changes, gave another result.
    Observed(u32),
    /// The function gave another result.
    Result,
    /// The optimised build crashed or never finished.
    Ended(End),
    /// Run again, the optimised build did something else before the other thread had done anything new.
    Unsteady,
}

impl Difference {
    pub fn violation(&self) -> Option<&Violation> {
        match self {
            Self::Broken(violation) | Self::ExtraLoad(violation) => Some(violation),
            _ => None,
        }
    }

    pub fn address(&self) -> Address {
        match self {
            Self::Assumed(doubt) => doubt.address,
            _ => self.violation().map_or(NOWHERE, |violation| violation.address),
        }
    }

    pub fn is_harmless(&self) -> bool {
        self.violation().is_some_and(|violation| violation.fault.is_harmless())
    }

    pub fn is_about_values(&self) -> bool {
        self.violation().is_none_or(|violation| matches!(violation.fault, Fault::WrongValue | Fault::LostStore))
    }
}

/// How far another thread can reach an object. Compilers legally split, shrink or delete the statics that it cannot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Only this function uses it. Its volatile accesses still count.
    Private,
    /// Other exported functions use it, but the optimised build keeps it in another form. It is compared only
    /// through what those functions do.
    Transformed,
    /// The optimised code of another exported function names it, but no call of that function showed what for.
    Unproven,
    /// Other exported functions use it, in both builds. Where it is stored to is checked; what it holds, by asking them.
    ThroughFunctions,
    /// Its address gets out at run time, so every rule applies, but no environment overwrites it.
    Escaped,
    /// Exported, or pointed to by exported data from the start.
    #[default]
    Direct,
}

/// What has been ruled on earlier differences of the same run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Earlier {
    #[default]
    Nothing,
    /// Failures in the sort of an instruction, after which both builds still hold the same values.
    StructuralFailure,
    /// A failure after which the builds may hold different values, and take different paths.
    Failure,
    /// A fault that accounts for this difference: one at the same location, or one that the other thread's write exposed.
    Cause,
}

/// What the two runs show without any further one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    pub reach: Reach,
    /// The optimised build does not have the object in its declared form.
    pub is_misplaced: bool,
    /// An optimised accessor copies the cell into an aggregate, where no observation would show it.
    pub is_copied_out: bool,
    /// The block has no known type, and padding or a run of bit-fields there would excuse the store.
    pub may_be_layout: bool,
    pub is_about_sync: bool,
    /// The reference's action is an RMW that changes nothing.
    pub is_idle_rmw: bool,
    /// The optimised action is such an RMW.
    pub is_idle_in_optimised: bool,
    /// The optimised action is a block's publication, which comes late if the operation that was to make it is gone.
    pub is_publication: bool,
    /// The lost atomic access is a store to a block whose life ends before the next acquire.
    pub is_never_read: bool,
    /// The optimised action is a store that leaves the cell as it found it.
    pub writes_back: bool,
    /// The reference stores to the location somewhere in this run.
    pub is_ever_stored: bool,
    /// The cell is part of eight bytes that hold the same address in both builds.
    pub is_part_of_an_address: bool,
    /// Another thread that only looked after the return would see the difference.
    pub shows_at_return: bool,
    pub may_be_loaded_plainly: bool,
    /// The access that lacks its order is a plain load, which stands before some barrier.
    pub is_load_before_barrier: bool,
    pub is_as_written: bool,
    pub synchronises: bool,
    pub has_interference: bool,
    /// Some difference of this run is about values, so the builds may have taken different paths.
    pub values_differ: bool,
    /// A run used a library result that C does not fix.
    pub is_inexact: bool,
    /// The matcher's search was cut short.
    pub gave_up: bool,
    pub earlier: Earlier,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    Broken(Fault),
    /// A doubt that an experiment has confirmed.
    Doubted(Suspicion),
    Ended(End),
}

/// The access behind a difference.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blame {
    pub cause: Cause,
    pub address: Address,
    /// The actions that show it, by index.
    pub reference: Option<u32>,
    pub optimised: Option<u32>,
    /// The reference's action is a volatile one.
    pub is_volatile: bool,
    /// Nothing but acquires stands between it and a derivation.
    pub is_behind_acquires: bool,
}

impl Blame {
    pub fn new(cause: Cause, address: Address, reference: Option<u32>, optimised: Option<u32>) -> Self {
        Self { cause, address, reference, optimised, is_volatile: false, is_behind_acquires: false }
    }

    pub fn of_violation(violation: &Violation, reference: &Trace) -> Self {
        let source = violation.reference.map(|index| &reference.actions()[index as usize]);
        Self {
            is_volatile: source.is_some_and(|action| action.volatility != Volatility::None),
            is_behind_acquires: violation.behind_acquires.is_some(),
            ..Self::new(Cause::Broken(violation.fault), violation.address, violation.reference, violation.optimised)
        }
    }

    pub fn of_doubt(doubt: &Doubt) -> Self {
        Self {
            is_behind_acquires: !matches!(doubt.suspicion, Suspicion::Sunk | Suspicion::Reloaded | Suspicion::Repeated),
            ..Self::new(Cause::Doubted(doubt.suspicion), doubt.address, Some(doubt.reference), doubt.optimised)
        }
    }
}

/// How the reference behaves under the sanitizer, with its objects elsewhere and other garbage on its stack.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stability {
    Steady,
    /// The same accesses, but the value at stake varies.
    ValueVaries,
    /// Holds what shows it.
    Undefined(&'static str),
    /// Holds why the sanitised build gave no answer.
    Unknown(String),
}

/// Something that the language leaves to the compiler, and that a rebuild can take away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freedom {
    Rounding,
    Lifetime,
    Restrict,
    ConstantTest,
    SetValue,
}

/// What became of a difference when the run was repeated in some other way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Repeat {
    Persists,
    Vanishes,
    /// Holds why the repetition shows nothing.
    Unfinished(String),
}

/// What came of letting another thread write a doubted location at the moment in question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Experiment {
    /// Whatever differences they showed have been judged on their own.
    Made,
    OutOfBudget,
    /// There are only traces.
    Impossible,
}

/// What [`super::decide`] has to know before it can go on. Each has a field of [`Evidence`] for its answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    Experiment,
    LoadUsed,
    Stability,
    Freedoms,
    Without(Vec<Freedom>),
    /// The same difference in the smallest environment that shows it, which starts new evidence.
    Smallest,
    Blame,
    AccessGuarded,
    ReadsGuarded,
    Confirmation,
}

#[derive(Clone, Debug)]
pub struct Evidence {
    pub difference: Difference,
    pub facts: Facts,
    pub experiment: Option<Experiment>,
    /// Whether an action, a branch or the result depends on the load that lacks its order.
    pub is_load_used: Option<bool>,
    pub stability: Option<Stability>,
    /// Those that this program and command leave to the compiler.
    pub freedoms: Option<Vec<Freedom>>,
    pub without: Vec<(Vec<Freedom>, Repeat)>,
    pub is_smallest: bool,
    /// The inner `None`: no access is behind the difference.
    pub blame: Option<Option<Blame>>,
    /// Whether one of the acquires that the blamed access has crossed guards it.
    pub is_access_guarded: Option<bool>,
    /// Whether every other plain load that sees a write of the other thread is guarded.
    pub are_reads_guarded: Option<bool>,
    /// Of the unmodified executables, under ptrace.
    pub confirmation: Option<Repeat>,
}

impl Evidence {
    pub fn new(difference: Difference, facts: Facts) -> Self {
        Self {
            difference,
            facts,
            experiment: None,
            is_load_used: None,
            stability: None,
            freedoms: None,
            without: Vec::new(),
            is_smallest: false,
            blame: None,
            is_access_guarded: None,
            are_reads_guarded: None,
            confirmation: None,
        }
    }

    /// Whether the difference lies in the sort of an instruction, and leaves every value as it should be.
    pub fn is_structural(&self) -> bool {
        self.difference.violation().is_some_and(|violation| match violation.fault {
            Fault::WeakenedRmw | Fault::TornAtomic | Fault::MissingBarrier | Fault::Incompatible(_) => true,
            Fault::BrokenDependency => true,
            Fault::LostAtomic => self.facts.is_idle_rmw,
            Fault::InventedStore => self.facts.writes_back,
            fault => fault.is_harmless(),
        })
    }
}
