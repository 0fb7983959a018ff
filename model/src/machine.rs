//! What machine code says about order on a processor that keeps little of it by itself.

bitflags::bitflags! {
    /// How the instruction that made an access is ordered, and how indivisible it is.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Annotations: u16 {
        /// The read comes before every later access, and after every earlier release (RCsc).
        const ACQUIRE = 1;
        /// The read comes before every later access, but may overtake a release (RCpc).
        const ACQUIRE_PC = 1 << 1;
        /// The write comes after every earlier access.
        const RELEASE = 1 << 2;
        /// The value read goes to AArch64's zero register, so that no acquire and no barrier for loads orders the read.
        const NO_RETURN = 1 << 3;
        /// A load-exclusive, or as an RMW that and its successful store-exclusive: two accesses to the processor.
        const EXCLUSIVE = 1 << 4;
        /// The load-exclusive is a release too, as RISC-V's `lr.aqrl`.
        const READ_RELEASES = 1 << 5;
        /// The store-exclusive is an acquire too, as RISC-V's `sc.aqrl`.
        const WRITE_ACQUIRES = 1 << 6;
        /// A load or store of 16 bytes that no other thread can see half of.
        const WHOLE = 1 << 7;
        /// The same instruction made the action before, on a neighbouring object.
        const CONTINUED = 1 << 8;
    }

    /// The pairs of an earlier and a later access that a barrier keeps in order.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Pairs: u8 {
        const READ_READ = 1;
        const READ_WRITE = 1 << 1;
        const WRITE_READ = 1 << 2;
        const WRITE_WRITE = 1 << 3;
    }
}

impl Pairs {
    /// All but a write before a read.
    pub const TSO: Self = Self::all().difference(Self::WRITE_READ);

    /// Each side says whether it has reads, and whether it has writes.
    pub fn between([reads_before, writes_before]: [bool; 2], [reads_after, writes_after]: [bool; 2]) -> Self {
        let mut pairs = Self::empty();
        pairs.set(Self::READ_READ, reads_before && reads_after);
        pairs.set(Self::READ_WRITE, reads_before && writes_after);
        pairs.set(Self::WRITE_READ, writes_before && reads_after);
        pairs.set(Self::WRITE_WRITE, writes_before && writes_after);
        pairs
    }
}

/// How an action depends on the value that an earlier one read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Link {
    /// Its address is computed from it.
    Address,
    /// What it writes is computed from it, or a conditional select on it chooses its address or what it writes.
    Data,
    /// In machine code: a branch on it comes before this action, and so before all later ones. So does the computation of
    /// a private address. The remaining links are the source's.
    Control,
    /// The store lies inside a branch on it.
    Branch,
    /// The store's address or value comes from a variable that was assigned inside a branch on it.
    Choice,
    /// A branch on it could have led to a store, and has not. That binds this store and all later ones.
    UntakenStore,
    /// An earlier store's address depends on it, which binds all later stores too.
    StoreAddress,
}

impl Link {
    /// Whether it holds for every store from its end on.
    pub fn is_lasting(self) -> bool {
        matches!(self, Self::Control | Self::UntakenStore | Self::StoreAddress)
    }
}

/// An edge between two actions of one trace, by index. The length of the trace stands for the return.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Dependency {
    pub to: u32,
    pub from: u32,
    pub link: Link,
}

impl Dependency {
    pub fn new(from: u32, to: u32, link: Link) -> Self {
        Self { to, from, link }
    }
}
