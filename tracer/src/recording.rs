//! A job with what else may be asked of its run, and a run with what else was learnt from it.

use crate::blocks::Block;
use crate::{End, Error, Job, Publications, Run};
use cmmfuzz_model::{Action, Address, AddressMap, Link, Moment, Op, Trace};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Request {
    /// Its `script` is not looked at.
    pub job: Job,
    /// Where each change of the job's environment is made, with no check for races. `nth` counts, from 0, the actions
    /// of this thread whose address is `object`, other than calls and fences. A change comes before the whole
    /// instruction that makes the action, or after it. Without landings the run is a reference run.
    pub landings: Option<Vec<Moment>>,
    /// In a run with landings: what the reference published in the same environment.
    pub awaited: Publications,
    pub records_comparisons: bool,
    /// A reference records the source's. Another build records its own, if its processor's order owes something to them.
    pub records_dependencies: bool,
    /// The run ends after this many creations and joins of threads, as [`Untraced::after_thread_operation`] asks.
    pub last_thread_operation: Option<u32>,
}

impl Request {
    pub fn new(job: Job) -> Self {
        Self {
            job,
            landings: None,
            awaited: Publications::default(),
            records_comparisons: false,
            records_dependencies: false,
            last_thread_operation: None,
        }
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let changes = self.job.environment.changes.len();
        match self.landings.as_ref().map(Vec::len) {
            Some(landings) if landings != changes => Err(Error::UnevenLandings { landings, changes }),
            _ => Ok(()),
        }
    }
}

/// Whether a landing's `nth` counts the action.
#[inline]
pub(crate) fn is_counted(action: &Action) -> bool {
    !matches!(action.op, Op::Foreign | Op::Call | Op::Fence) && !action.is_about_lifetime()
}

/// The landing just before or after the action at `index`, which is an access, a lock operation or a barrier.
pub fn landing_at(trace: &Trace, index: u32, is_after: bool) -> Moment {
    let (earlier, rest) = trace.actions().split_at(index as usize);
    let object = rest[0].address;
    let nth = earlier.iter().filter(|action| action.address == object && is_counted(action)).count() as u32;
    if is_after { Moment::After { object, nth } } else { Moment::Before { object, nth } }
}

/// The landing that the matcher means by `index`, for a change just before or after the reference's action `source`.
pub fn landing_for(source: &Action, optimised: &Trace, index: u32, is_after: bool) -> Moment {
    if source.op != Op::CompilerBarrier {
        return landing_at(optimised, index, is_after);
    }
    let next = optimised.actions()[index as usize..].iter().position(is_counted);
    next.map_or(Moment::Return, |next| landing_at(optimised, index + next as u32, false))
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recording {
    pub run: Run,
    /// The instructions that this thread ran, of the kind that [`crate::Build::shared_sites`] lists, each once.
    pub sites: Vec<u32>,
    /// In the order in which they first ran.
    pub comparisons: Vec<Comparison>,
    pub untraced: Untraced,
    /// If dependencies were recorded: the first of each sort between two instructions.
    pub chains: Vec<Chain>,
    /// In a run with landings, those of the awaited blocks that it found.
    pub published: Publications,
    /// The blocks that no earlier run had met.
    pub(crate) new_blocks: Vec<Block>,
    /// Where this run kept each block that it published.
    pub(crate) placed: Vec<(Range<u64>, Address)>,
}

impl Recording {
    /// Tells the trace where the build's objects lay.
    pub(crate) fn locate(&mut self, objects: &Arc<AddressMap>) {
        self.run.trace.addresses = if self.placed.is_empty() {
            Arc::clone(objects)
        } else {
            Arc::new(objects.with_blocks(std::mem::take(&mut self.placed)))
        };
    }

    pub(crate) fn ended(end: End) -> Self {
        Self { run: Run { end, ..Run::default() }, ..Self::default() }
    }
}

/// The way of a value from the instruction that read it. All are sites.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Chain {
    pub from: u32,
    /// In a reference, the link, and unless that is a lasting one the dependent access. In another build there is
    /// neither, and `via` has the first instructions that used the value.
    pub link: Option<Link>,
    pub to: Option<u32>,
    pub via: Vec<u32>,
}

/// What this thread did that its trace does not show. The numbers count accesses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Untraced {
    /// To memory that was private at the time, as are the next two.
    pub heap: u64,
    /// Only those through a computed address.
    pub stack: u64,
    pub thread_local: u64,
    /// Memory that a library owns.
    pub library: u64,
    /// Writable static memory that is in no object.
    pub unnamed: u64,
    /// How often memory was published that cannot be traced: it is too large, or is no variable, as from `alloca`.
    pub published: u64,
    /// The library functions that were skipped or ran untraced, each once.
    pub calls: Vec<String>,
    /// The functions that it started threads in, each once.
    pub threads: Vec<ThreadStart>,
    /// The run was ended after this many creations and joins. A reference that crashes after one, or waits on
    /// private memory, is run again to there: its threads have not run, so their results are missing.
    pub after_thread_operation: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ThreadStart {
    /// An index into [`crate::Build::functions`].
    pub function: usize,
    /// What the first such thread was passed.
    pub argument: u64,
}

/// An instruction whose outcome decides a branch, or selects a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Comparison {
    pub site: u32,
    pub relation: Relation,
    /// Of each operand, in bytes.
    pub size: u8,
    /// The operands when it first ran: integers zero-extended, floats as the bits of an `f64`.
    pub left: u64,
    pub right: u64,
    /// The length of the trace just after that instruction's own loads.
    pub actions_before: u32,
    /// Bit 0 if the relation was ever false, and bit 1 if it was ever true. For [`Relation::Index`], bit `n` if `left`
    /// was ever `n`, and bit 63 if it was ever out of range.
    pub outcomes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Relation {
    Equal,
    /// Signed.
    Less,
    LessOrEqual,
    /// Unsigned.
    Below,
    BelowOrEqual,
    FloatEqual,
    /// Holds for a NaN too, as does the next: they are the opposites of `>=` and `>`.
    FloatLess,
    FloatLessOrEqual,
    /// The bounds check of a jump table whose last index, `right`, is under 63.
    Index,
}

impl Relation {
    /// The bit of [`Comparison::outcomes`] that these operands set.
    #[inline]
    pub(crate) fn outcome(self, size: u8, left: u64, right: u64) -> u64 {
        let signed = |value: u64| (value << (64 - 8 * size)) as i64;
        let floats = || f64::from_bits(left).partial_cmp(&f64::from_bits(right));
        let holds = match self {
            Self::Equal => left == right,
            Self::Less => signed(left) < signed(right),
            Self::LessOrEqual => signed(left) <= signed(right),
            Self::Below => left < right,
            Self::BelowOrEqual => left <= right,
            Self::FloatEqual => floats().is_some_and(|order| order.is_eq()),
            Self::FloatLess => floats().is_none_or(|order| order.is_lt()),
            Self::FloatLessOrEqual => floats().is_none_or(|order| order.is_le()),
            Self::Index => return 1 << if left <= right { left } else { 63 },
        };
        1 << u32::from(holds)
    }
}
