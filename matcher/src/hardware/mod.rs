//! What the rules need to know of a processor: what may play an atomic action, and which pairs stay in order.
//! Each memory model is one file here.

mod tso;

pub use tso::Tso;

use crate::ordering::Position;
use cmmfuzz_model::Action;
use std::fmt::Debug;
use std::panic::RefUnwindSafe;

/// The read or the write of an access. An RMW has both, and so has unknown code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Half {
    Read,
    Write,
}

/// Half of an optimised access, or of one that entry, return or a call may hide.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub position: Position,
    pub half: Half,
}

/// The most sorts that a [`PreservedOrder`] may have.
pub const SORTS: usize = 6;

pub trait Hardware: Debug + Sync + RefUnwindSafe {
    /// Whether `target`, which has the same address and size, is the right sort of instruction for `source`.
    fn can_play(&self, source: &Action, target: &Action) -> bool;

    /// Whether `target` may be the opening load, or a failed round, of a loop that goes on with `next` on the same object.
    fn leads_into(&self, target: &Action, next: &Action) -> bool;

    /// Whether it orders every access before it with every access after it.
    fn is_full_barrier(&self, action: &Action) -> bool;

    /// A full barrier that is there for its own sake.
    fn is_bare_barrier(&self, action: &Action) -> bool;

    /// Whether it orders the streaming stores before it with every store after it.
    fn orders_streaming_stores(&self, action: &Action) -> bool;

    /// Whether `second` can ever overtake `first`. No pair is asked about that cannot.
    fn may_reorder(&self, first: Half, second: Half) -> bool;

    fn preserved_order<'a>(&self, actions: &'a [Action]) -> Box<dyn PreservedOrder + 'a>;
}

/// The processor's preserved program order over one optimised trace, taken transitively. Answers take constant time.
pub trait PreservedOrder {
    /// A number below [`SORTS`]. Whatever is kept after a point must be kept after the earlier points of its sort, so
    /// that only the latest has to be asked about.
    fn sort(&self, first: Point) -> usize;

    fn keeps(&self, first: Point, second: Point) -> bool;

    /// The same for two seq_cst operations, where unknown code makes its own as the ABI says.
    fn keeps_seq_cst(&self, first: Point, second: Point) -> bool;
}
