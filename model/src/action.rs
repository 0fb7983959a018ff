//! One step of a thread, as far as other threads are concerned.

use crate::{Address, Annotations, Pairs};
use serde::{Deserialize, Serialize};

/// A memory order. Machine code has none, so its accesses are all `Plain`; it may have [`Annotations`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Order {
    Plain,
    Relaxed,
    Acquire,
    Release,
    AcqRel,
    SeqCst,
}

impl Order {
    pub const ATOMIC: [Self; 5] = [Self::Relaxed, Self::Acquire, Self::Release, Self::AcqRel, Self::SeqCst];

    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Relaxed => "relaxed",
            Self::Acquire => "acquire",
            Self::Release => "release",
            Self::AcqRel => "acq_rel",
            Self::SeqCst => "seq_cst",
        }
    }

    #[inline]
    pub fn acquires(self) -> bool {
        matches!(self, Self::Acquire | Self::AcqRel | Self::SeqCst)
    }

    #[inline]
    pub fn releases(self) -> bool {
        matches!(self, Self::Release | Self::AcqRel | Self::SeqCst)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Op {
    Load,
    Store,
    /// An indivisible read-modify-write: an atomic operation, or a locked instruction.
    Rmw,
    /// A compare-exchange that failed. It only reads, but on x86-64 is a locked instruction.
    FailedCas,
    Fence,
    Lock,
    Unlock,
    /// A full barrier of the machine that touches nothing shared.
    Barrier,
    /// A call to code that is not traced.
    Call,
    /// A write by the other thread.
    Foreign,
    /// An attempt to take a lock that did not get it. It synchronises with nobody.
    FailedLock,
    /// A barrier of the machine that orders only stores, streaming ones included.
    StoreBarrier,
    /// One half of a barrier that binds only the compiler, and that no instruction need play: with [`Order::Release`]
    /// and then with [`Order::Acquire`]. The second half alone is the moment at which a signal fence acquires.
    CompilerBarrier,
    /// A block becomes shared. It stands for all earlier stores to it, which the compiler may have made as it liked.
    Publish,
    /// The bytes have never been written, so they hold no value.
    Unset,
    /// A block's lifetime ends. That overwrites all of it, and the compiler may use its memory as it likes from then on.
    Retire,
    /// A barrier of the machine that orders only [`Action::pairs`].
    PartialBarrier,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Volatility {
    None,
    /// A volatile scalar: number, order, direction and width are all fixed.
    Exact,
    /// A volatile aggregate, bit-field or wide object, where C leaves the accesses to the implementation.
    Loose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Action {
    pub op: Op,
    pub order: Order,
    pub volatility: Volatility,
    pub address: Address,
    /// Zero for actions that carry no value. An access never spans two objects.
    pub size: u32,
    /// The instruction, as its link-time address.
    pub site: u32,
    /// Where the trace keeps the bytes.
    pub(crate) data: u32,
    flags: u8,
    pairs: u8,
    annotations: u16,
}

const STREAMING: u8 = 1;
const FALLIBLE: u8 = 2;
const FOR_SIGNALS: u8 = 4;
const WEAK: u8 = 8;

impl Action {
    pub fn new(op: Op, order: Order, address: Address, size: u32) -> Self {
        Self {
            op,
            order,
            volatility: Volatility::None,
            address,
            size,
            site: 0,
            data: 0,
            flags: 0,
            pairs: 0,
            annotations: 0,
        }
    }

    /// A barrier of the machine that keeps these pairs in order.
    pub fn barrier(pairs: Pairs) -> Self {
        if pairs.is_all() {
            return Self::new(Op::Barrier, Order::Plain, crate::NOWHERE, 0);
        }
        Self { pairs: pairs.bits(), ..Self::new(Op::PartialBarrier, Order::Plain, crate::NOWHERE, 0) }
    }

    /// What a barrier of the machine keeps in order.
    #[inline]
    pub fn pairs(&self) -> Pairs {
        match self.op {
            Op::Barrier => Pairs::all(),
            Op::StoreBarrier => Pairs::WRITE_WRITE,
            _ => Pairs::from_bits_retain(self.pairs),
        }
    }

    #[inline]
    pub fn is_machine_barrier(&self) -> bool {
        matches!(self.op, Op::Barrier | Op::StoreBarrier | Op::PartialBarrier)
    }

    #[must_use]
    pub fn annotated(self, annotations: Annotations) -> Self {
        Self { annotations: annotations.bits(), ..self }
    }

    #[inline]
    pub fn annotations(&self) -> Annotations {
        Annotations::from_bits_retain(self.annotations)
    }

    #[must_use]
    pub fn at_site(self, site: u32) -> Self {
        Self { site, ..self }
    }

    /// As a store that bypasses the cache, which a later store may overtake.
    #[must_use]
    pub fn streaming(self) -> Self {
        Self { flags: self.flags | STREAMING, ..self }
    }

    pub fn is_streaming(&self) -> bool {
        self.flags & STREAMING != 0
    }

    /// As a lock operation that another thread can make fail: a try, or one with a timeout.
    #[must_use]
    pub fn fallible(self) -> Self {
        Self { flags: self.flags | FALLIBLE, ..self }
    }

    pub fn is_fallible(&self) -> bool {
        self.flags & FALLIBLE != 0
    }

    pub(crate) fn weak(self) -> Self {
        Self { flags: self.flags | WEAK, ..self }
    }

    /// Whether it is a compare-exchange that may fail for no reason, on a processor where that happens.
    pub fn is_weak(&self) -> bool {
        self.flags & WEAK != 0
    }

    /// As a fence that binds only the compiler, and that orders through volatile accesses as well as atomic ones.
    #[must_use]
    pub fn for_signals(self) -> Self {
        Self { flags: self.flags | FOR_SIGNALS, ..self }
    }

    pub fn is_thread_fence(&self) -> bool {
        self.op == Op::Fence && !self.is_signal_fence()
    }

    pub fn is_signal_fence(&self) -> bool {
        self.op == Op::Fence && self.flags & FOR_SIGNALS != 0
    }

    #[inline]
    pub fn is_lock_operation(&self) -> bool {
        matches!(self.op, Op::Lock | Op::Unlock | Op::FailedLock)
    }

    #[inline]
    pub fn reads(&self) -> bool {
        matches!(self.op, Op::Load | Op::Rmw | Op::FailedCas)
    }

    #[inline]
    pub fn writes(&self) -> bool {
        matches!(self.op, Op::Store | Op::Rmw)
    }

    #[inline]
    pub fn is_access(&self) -> bool {
        self.reads() || self.writes()
    }

    /// Whether it belongs to the start or the end of a block's shared life.
    #[inline]
    pub fn is_about_lifetime(&self) -> bool {
        matches!(self.op, Op::Publish | Op::Unset | Op::Retire)
    }

    #[inline]
    pub fn is_atomic_access(&self) -> bool {
        self.is_access() && self.order != Order::Plain
    }

    /// An atomic access or a lock operation: synchronisation that an instruction has to play.
    #[inline]
    pub fn needs_player(&self) -> bool {
        self.is_atomic_access() || self.is_lock_operation()
    }

    /// An atomic access, a lock operation or a compiler barrier: a point at which another thread may act.
    #[inline]
    pub fn is_sync(&self) -> bool {
        self.needs_player() || self.op == Op::CompilerBarrier
    }

    #[inline]
    pub fn acquires(&self) -> bool {
        self.op == Op::Lock
            || (self.order.acquires() && (self.reads() || matches!(self.op, Op::Fence | Op::CompilerBarrier)))
    }

    #[inline]
    pub fn releases(&self) -> bool {
        self.op == Op::Unlock
            || (self.order.releases() && (self.writes() || matches!(self.op, Op::Fence | Op::CompilerBarrier)))
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        let end = |action: &Self| u64::from(action.address) + u64::from(action.size);
        u64::from(self.address) < end(other) && u64::from(other.address) < end(self)
    }
}
