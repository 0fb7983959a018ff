//! The alternatives that `tuning` gives weights to.

/// What one program is mainly about.
#[derive(Clone, Copy)]
pub struct Theme {
    pub shapes: &'static [Shape],
    pub features: &'static [Feature],
    /// The program is one small instance of a shape, with no feature but the theme's and only the simplest statements.
    pub is_kernel: bool,
}

impl Theme {
    pub const fn of(shapes: &'static [Shape], features: &'static [Feature]) -> Self {
        Theme { shapes, features, is_kernel: false }
    }

    pub const fn kernel(shapes: &'static [Shape], features: &'static [Feature]) -> Self {
        Theme { shapes, features, is_kernel: true }
    }
}

/// Where a program keeps its data or how it passes it on, beside the globals that every theme uses.
#[derive(Clone, Copy)]
pub struct Setting {
    /// What the program starts with, and may have more of.
    pub shape: Option<Shape>,
    pub features: &'static [Feature],
}

impl Setting {
    pub const fn led_by(shape: Shape, features: &'static [Feature]) -> Self {
        Setting { shape: Some(shape), features }
    }

    pub const fn of(features: &'static [Feature]) -> Self {
        Setting { shape: None, features }
    }
}

/// A kind of data that is on or off for a whole program.
#[derive(Clone, Copy, PartialEq)]
pub enum Feature {
    Arrays,
    Structs,
    BitFields,
    Packed,
    Unions,
    Floats,
    /// Floats are multiplied, and so never added.
    FloatProducts,
    Pointers,
    /// Helpers get their atomics through pointers, as the functions of a lock or a queue do.
    Handles,
    Statics,
    Volatile,
    /// Half of the accesses are volatile by a cast, so that one object gets both sorts.
    VolatileCasts,
    /// Members that no statement needs to be plain are made volatile.
    VolatileMembers,
    /// Bit-fields are mostly single bits, and other integers often `_Bool`.
    Flags,
    MixedWidths,
    /// Some integers have 128 bits.
    DoubleWords,
    /// Loops stop short of the ends of their arrays, and indices are often offset, so that iterations meet in memory.
    Stencils,
    /// Loops are nested, and short enough to be unrolled whole.
    ShortNests,
    /// Places mostly lie behind the pointers in scope.
    PointedMemory,
    /// The entry function has some.
    Parameters,
    /// Structs may link to their own kind.
    Nodes,
    /// Structs are often passed and returned by value.
    Values,
    ThreadLocals,
    FunctionStatics,
    /// Volatile flags and compiler barriers stand in for releases and acquires.
    CompilerBarriers,
    /// Some records are vectors.
    Vectors,
    /// In C++, some records are derived classes, with members in their base's tail padding.
    Classes,
}

/// A kind of statement, or of a few that belong together.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Assign,
    Update,
    Let,
    GuardedStore,
    /// Both arms of a branch store, to one place or to neighbours.
    EitherStore,
    If,
    /// Values are loaded early, and used on a condition.
    Choose,
    /// An earlier store once more.
    Repeat,
    /// Stores to several elements or members of one object.
    Siblings,
    /// Adjacent members are cleared or set, which compilers do with one instruction.
    Reset,
    Loop,
    Exit,
    Switch,
    Goto,
    RecordCopy,
    /// `memcpy`, `memmove` or `memset`.
    Bytes,
    Call,
    Atomic,
    /// A compound assignment to an atomic, with any operator and an operand of any type.
    Compound,
    Fence,
    Locked,
    /// Accesses to the same memory on both sides of some synchronisation.
    Across,
    Publish,
    Receive,
    /// A spin lock, seqlock, ring buffer, one-time initialisation or compare-exchange loop.
    Protocol,
    /// A new block, and the work on it.
    Heap,
    /// A local whose address is taken, and the work on it.
    Stack,
    /// A thread-local that is published for a while.
    LentThreadLocal,
    /// Nodes are pushed, and then walked or popped.
    List,
    /// A call that passes or returns a struct.
    ByValue,
    /// A load, and an access that depends on it.
    Chain,
}

/// How a chain gets from one value to the next.
#[derive(Clone, Copy)]
pub enum Hop {
    Arithmetic,
    /// Arithmetic that cancels, with a copy of the value or with a local that holds zero.
    AgainstCopy,
    AgainstZero,
    /// A shift that leaves one bit of a masked value, or none.
    OutOfRange,
    Select,
    /// A local is assigned in a branch on the value.
    Branch,
    Index,
    /// It is stored to shared memory, and loaded again.
    Memory,
    Helper,
}

/// What depends on the last value of a chain.
#[derive(Clone, Copy)]
pub enum Sink {
    Value,
    StoreAddress,
    LoadAddress,
    Branch,
    /// Another sink, inside a test that tells the compiler what the value is.
    KnownValue,
    /// The number of a loop's stores.
    Loop,
}

/// Who gets to see a new object.
#[derive(Clone, Copy, PartialEq)]
pub enum Exposure {
    Private,
    /// Published, and withdrawn before it ends.
    Lent,
    /// Published for good. One on the stack is lent instead.
    Given,
}

#[derive(Clone, Copy)]
pub enum Term {
    Constant,
    Local,
    Read,
    Again,
    Binary,
    Unary,
    Cast,
    Select,
    Test,
    Packed,
}

#[derive(Clone, Copy)]
pub enum Test {
    AgainstConstant,
    AgainstValue,
    Truth,
    Mask,
    Both,
    Again,
}

#[derive(Clone, Copy)]
pub enum Index {
    Counter,
    Offset,
    Strided,
    Reversed,
    Constant,
    Computed,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Load,
    Store,
    Exchange,
    Modify,
    CompareExchange,
}

#[derive(Clone, Copy)]
pub enum Operand {
    Zero,
    Ones,
    One,
    Bit,
    Value,
    Packed,
    /// Computed from a load of the same atomic, as its only writer does.
    Updated,
}

/// What becomes of the result of an atomic operation or a call.
#[derive(Clone, Copy)]
pub enum Use {
    Discard,
    Keep,
    Store,
    Test,
}

#[derive(Clone, Copy)]
pub enum Barrier {
    /// A release, then an acquire.
    Handshake,
    HandshakeInHelper,
    /// A lock dropped and taken again.
    Relock,
    /// One atomic operation or fence.
    Single,
}

/// What is accessed on both sides of a barrier.
#[derive(Clone, Copy)]
pub enum Subject {
    Number,
    /// A value is read before, and used only after.
    Carried,
    /// A record or a stretch of an array.
    Aggregate,
    /// A number that only a small helper reads or writes.
    Accessed,
    /// Whatever some statement accesses, which is repeated.
    Statement,
}

/// A way to access an aggregate.
#[derive(Clone, Copy)]
pub enum Bulk {
    CopyIn,
    CopyOut,
    Fill,
    Part,
}

#[derive(Clone, Copy)]
pub enum Mutation {
    Insert,
    Replace,
    Delete,
    Duplicate,
    Swap,
    /// Puts a statement under a condition, loop, lock or acquire.
    Wrap,
    Expression,
    /// Changes one constant, operator, order, type or loop header.
    Tweak,
    /// Changes the storage of a global, the linkage of a helper, or a `restrict`.
    Qualify,
    /// Takes a statement from another program.
    Splice,
}
