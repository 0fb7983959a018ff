//! Why a difference is no fault, or cannot be settled. The names are counted in JSON and in campaigns.

use cmmfuzz_matcher::Derivation;
use cmmfuzz_tracer::End;

/// Each variant carries the argument that the difference is not the compiler's fault, or that no race-free
/// context can tell. It covers one location in one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// No other thread can reach the object, or the optimised build keeps it in a form of its own.
    PrivateStatic,
    /// Another thread sees what a static holds only through the file's own functions. Those are called, and what
    /// they return is compared instead.
    StaticValue,
    /// Some path loads the object plainly, and a compiler may make a plain load early. One whose value this run does not use
    /// needs no order either, since no thread can tell what it has read.
    SpeculatedLoad,
    /// The builds agree however another thread writes the location, so its value does not matter there.
    IrrelevantAccess,
    /// A result is no shared memory, and C lets a function have none. It counts only as the sign of a stale load.
    FunctionResult,
    /// The bytes are part of an address, which means the same in both builds.
    SameAddress,
    /// An atomic store is dropped from a block whose life ends before the next acquire. Whoever read that store would
    /// race with the end of the block.
    DyingBlock,
    /// An earlier fault of the same run has been reported, and accounts for this.
    Consequence,
    /// The program has no defined behaviour in an environment that cmmfuzz made up.
    UndefinedEnvironment,
    /// The value varies from one unoptimised run to the next: it is garbage, or comes from an address.
    UnspecifiedValue,
    /// It goes away without floating-point contraction and `-ffast-math`.
    Rounding,
    /// It goes away when gcc keeps the stores to an object whose lifetime is about to end or to begin anew.
    Lifetime,
    /// It goes away without `restrict`, which promises that no other thread touches what the function accesses.
    Restrict,
    /// It goes away when `__builtin_constant_p` is false in both builds: the source itself chose by level.
    ConstantTest,
    /// gcc leaves it to the target what a test-and-set stores. On RISC-V it sets one bit of a byte, and keeps the others.
    SetValue,
}

impl Excuse {
    pub fn name(self) -> &'static str {
        match self {
            Self::PrivateStatic => "private-static",
            Self::StaticValue => "static-value",
            Self::SpeculatedLoad => "speculated-load",
            Self::IrrelevantAccess => "irrelevant-access",
            Self::FunctionResult => "function-result",
            Self::SameAddress => "same-address",
            Self::DyingBlock => "dying-block",
            Self::Consequence => "consequence",
            Self::UndefinedEnvironment => "undefined-environment",
            Self::UnspecifiedValue => "unspecified-value",
            Self::Rounding => "rounding",
            Self::Lifetime => "lifetime",
            Self::Restrict => "restrict",
            Self::ConstantTest => "constant-test",
            Self::SetValue => "set-value",
        }
    }
}

/// What keeps a difference from being settled. Any one makes the verdict `inconclusive`, short of a failure.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// The program has no defined behaviour as it is written.
    Undefined(&'static str),
    /// Holds the cause in full.
    Unfinished(String),
    SanitiserFailed(String),
    RebuildFailed(String),
    Unconfirmed(String),
    NotRepeatable,
    InexactLibrary,
    UnprovenStatic,
    MissingObject,
    UntypedBlock,
    SearchBudget,
    UnknownDependencies,
    OrderBudget,
    ExperimentBudget,
    /// Holds the limit in seconds.
    Timeout(u64),
}

impl Obstacle {
    /// Why the processor's order was not checked in full.
    pub fn of_derivation(derivation: &Derivation) -> Option<Self> {
        if derivation.lacks_dependencies() {
            return Some(Self::UnknownDependencies);
        }
        derivation.has_unchecked_pairs().then_some(Self::OrderBudget)
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Undefined(_) => "undefined",
            Self::Unfinished(_) => "unfinished",
            Self::SanitiserFailed(_) => "sanitiser-failed",
            Self::RebuildFailed(_) => "rebuild-failed",
            Self::Unconfirmed(_) => "unconfirmed",
            Self::NotRepeatable => "not-repeatable",
            Self::InexactLibrary => "inexact-library",
            Self::UnprovenStatic => "unproven-static",
            Self::MissingObject => "missing-object",
            Self::UntypedBlock => "untyped-block",
            Self::SearchBudget => "search-budget",
            Self::UnknownDependencies => "unknown-dependencies",
            Self::OrderBudget => "order-budget",
            Self::ExperimentBudget => "experiment-budget",
            Self::Timeout(_) => "timeout",
        }
    }

    /// A fixed phrase, then perhaps `: ` and details.
    pub fn cause(&self) -> String {
        match self {
            Self::Undefined(cause) => (*cause).into(),
            Self::Unfinished(cause) | Self::Unconfirmed(cause) => cause.clone(),
            Self::SanitiserFailed(error) => format!("the sanitised build failed: {error}"),
            Self::RebuildFailed(error) => format!("a stricter build that might explain a difference failed: {error}"),
            Self::NotRepeatable => {
                "a difference does not recur: the optimised build depends on the outside world".into()
            }
            Self::InexactLibrary => "the builds differ after a library call whose result C does not fix".into(),
            Self::UnprovenStatic => {
                "the builds differ on a static: another function uses it, and could not be run to see how".into()
            }
            Self::MissingObject => "the optimised build lacks an exported object that the reference uses".into(),
            Self::UntypedBlock => {
                "the builds differ in memory of no known type: it may be padding or bit-fields".into()
            }
            Self::SearchBudget => "a budget ran out: too many ways to tell atomic from plain accesses".into(),
            Self::UnknownDependencies => {
                "the verdict rests on dependencies: the run is too long to follow, or its trace lacks them".into()
            }
            Self::OrderBudget => "a budget ran out: too many pairs of accesses that no barrier orders".into(),
            Self::ExperimentBudget => "a budget ran out: too many loads to test for relevance".into(),
            Self::Timeout(seconds) => format!("the time ran out: the check took more than {seconds} s (see --timeout)"),
        }
    }
}

/// Why a broken rule is only a `warn`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caveat {
    Unguarded,
    TracesOnly,
}

/// The cause of an inconclusive verdict when `who` did not return.
pub fn unfinished(who: &str, end: &End) -> String {
    match end {
        End::Crashed(how) => format!("the {who} crashed: {how}"),
        End::Spins => format!("the {who} waits for ever"),
        End::TooManyActions => format!("a budget ran out: the {who} makes too many actions (see --max-actions)"),
        End::Unsupported(what) => format!("unsupported: {what}"),
        _ => format!("a budget ran out: the {who} runs too many instructions (see --max-actions)"),
    }
}
