//! Every range and ratio of the generator, each with its reason. Any other choice is even, or uses one of the
//! general chances at the end.
//!
//! Any change to this file changes the program of each seed, and with it the pinned test.

use std::ops::RangeInclusive;

use crate::dice::Weighted;
use crate::generate::choices::{
    Access, Barrier, Bulk, Exposure, Feature, Hop, Index, Mutation, Operand, Setting, Shape, Sink, Subject, Term, Test,
    Theme, Use,
};
use crate::tree::{Binary, Inlining, Jump, Locking, LoopForm, Order, Rmw};
use crate::types::{Api, LockKind, Scalar};

/// The bounds of a valid program.
pub mod limit {
    /// Shared accesses on the worst path. Tracing and matching pay for each.
    pub const ACCESSES: u32 = 3000;
    /// Statements and expressions. Stops mutants from growing for ever.
    pub const NODES: u32 = 400;
    /// Of each kind. The check keeps sets of globals in 64 bits.
    pub const DECLARATIONS: usize = 64;
    /// Room for two bit-field runs and their neighbours.
    pub const FIELDS: usize = 16;
    /// Scalars in one object. Each environment fills them all.
    pub const LEAVES: u32 = 512;
    /// Of an array or loop: one AVX-512 vector of bytes, and small enough for a `signed char` counter.
    pub const LENGTH: u32 = 64;
    /// More dimensions bring no new address arithmetic.
    pub const DIMENSIONS: u32 = 3;
    /// Keeps a `signed char` counter from wrapping past `LENGTH`.
    pub const STEP: u32 = 4;
    /// What one call may allocate: the room that a checker has for the heap.
    pub const HEAP_BYTES: u32 = 64 << 10;
    /// The structs that an environment puts behind a pointer parameter. Of scalars it puts `LENGTH`.
    pub const PARAMETER_RECORDS: u32 = 4;
    /// Retries of a spin. Each is a few more actions to match.
    pub const FUEL: u32 = 4;
    /// No initial float is larger than a converted integer can be.
    pub const INITIAL_FLOAT: f64 = 1.8e19;
    /// From 2^64, and 2^12 more from adding constants, this many stay below 2^128: no sum is infinite or a NaN.
    pub const DOUBLINGS: u32 = 48;
}

/// Statements in a function, nested ones included: 8 to 20 lines.
pub const STATEMENTS: RangeInclusive<u32> = 4..=9;
/// Enough to run out of registers, and for jump threading and partial redundancy to have choices.
pub const LARGE_STATEMENTS: RangeInclusive<u32> = 14..=30;
/// Proposals for one statement or mutation. Most pass the check, so this only rules out an endless search.
pub const ATTEMPTS: u32 = 40;
/// Deeper code seldom runs.
pub const NESTING: u32 = 4;
/// Passes such as if-conversion give up on long bodies.
pub const BLOCK_LENGTH: Weighted<u32> = &[(55, 1), (33, 2), (12, 3)];
/// Deep expressions test arithmetic, which is not the subject.
pub const EXPRESSION_DEPTH: Weighted<u32> = &[(40, 0), (48, 1), (12, 2)];
/// Iterations of a whole nest of loops, for a few hundred accesses.
pub const TRIPS: u32 = 128;
/// From this many globals on, one is added only when none will do, so that statements meet in memory.
pub const CROWDED: usize = 6;

/// Loops get the most, because their faults need the most luck.
pub const THEMES: Weighted<Theme> = &[
    (8, Theme::kernel(&[Shape::Loop], &[Feature::Arrays])),
    (24, Theme::kernel(&[Shape::Loop], &[Feature::Arrays, Feature::Stencils])),
    (12, Theme::kernel(&[Shape::Loop], &[Feature::Arrays, Feature::ShortNests])),
    (8, Theme::kernel(&[Shape::Loop], &[Feature::Arrays, Feature::Structs, Feature::ShortNests])),
    (6, Theme::kernel(&[Shape::Loop], &[Feature::Arrays, Feature::Structs, Feature::Packed])),
    (4, Theme::kernel(&[Shape::Loop], &[Feature::Arrays, Feature::Structs, Feature::VolatileMembers])),
    (4, Theme::kernel(&[Shape::Loop], &[Feature::Volatile])),
    (12, Theme::of(&[Shape::Loop], &[Feature::Arrays])),
    (6, Theme::of(&[Shape::Loop], &[Feature::Arrays, Feature::Structs])),
    (14, Theme::kernel(&[Shape::Reset], &[Feature::BitFields, Feature::Structs])),
    (10, Theme::of(&[Shape::Assign, Shape::Reset], &[Feature::BitFields, Feature::Structs])),
    (6, Theme::kernel(PLAIN_SHAPES, &[Feature::BitFields, Feature::Structs, Feature::VolatileMembers])),
    (4, Theme::kernel(PLAIN_SHAPES, &[Feature::BitFields, Feature::Structs, Feature::Flags])),
    (3, Theme::kernel(PLAIN_SHAPES, &[Feature::Structs, Feature::MixedWidths, Feature::VolatileMembers])),
    (8, Theme::kernel(PLAIN_SHAPES, &[Feature::Volatile, Feature::VolatileCasts])),
    (5, Theme::of(&[Shape::RecordCopy, Shape::Bytes], &[Feature::Structs])),
    (5, Theme::kernel(&[Shape::Bytes], &[Feature::Arrays])),
    (10, Theme::of(&[Shape::Atomic, Shape::Fence], &[])),
    (8, Theme::kernel(&[Shape::Atomic], &[])),
    (3, Theme::kernel(&[Shape::Compound], &[])),
    (3, Theme::of(&[Shape::RecordCopy, Shape::Siblings], &[Feature::Structs, Feature::Vectors])),
    (3, Theme::of(&[Shape::RecordCopy, Shape::Reset], &[Feature::Structs, Feature::Classes])),
    (5, Theme::of(&[Shape::Choose], &[Feature::Volatile])),
    (3, Theme::kernel(&[Shape::Choose], &[Feature::Volatile, Feature::Floats])),
    (6, Theme::kernel(&[Shape::Across], &[Feature::Statics])),
    (7, Theme::kernel(&[Shape::Across], &[Feature::Handles])),
    (12, Theme::kernel(&[Shape::Across], &[Feature::Arrays, Feature::Structs])),
    (6, Theme::of(&[Shape::Across, Shape::Locked], &[Feature::Statics])),
    (4, Theme::of(&[Shape::Across, Shape::Call], &[Feature::Handles])),
    (3, Theme::of(&[Shape::Across, Shape::Loop, Shape::Receive], &[])),
    (7, Theme::of(&[Shape::Publish, Shape::Receive, Shape::Protocol], &[])),
    (6, Theme::of(&[], &[])),
];
/// What the passes for straight code and for branches work on.
const PLAIN_SHAPES: &[Shape] = &[Shape::Assign, Shape::Update, Shape::GuardedStore, Shape::EitherStore, Shape::Reset];
/// Statements in a kernel. Passes give up on whatever they do not understand, so each one more lowers the odds
/// that any runs; and a kernel compiles in a fraction of the time.
pub const KERNEL_STATEMENTS: RangeInclusive<u32> = 2..=3;
/// The statements of a kernel's loops. Each is on in half of them.
pub const KERNEL_SHAPES: Weighted<Shape> = &[
    (10, Shape::Assign),
    (6, Shape::Update),
    (24, Shape::GuardedStore),
    (12, Shape::EitherStore),
    (20, Shape::If),
    (40, Shape::Siblings),
    (4, Shape::Exit),
];
/// How far a stencil reaches: the distances over which compilers carry values from one iteration to the next.
pub const STENCIL_REACH: RangeInclusive<u32> = 2..=3;
/// The lengths of short nests: one or two vectors, and within the limits of complete unrolling.
pub const NEST_LENGTHS: Weighted<u32> = &[(15, 2), (10, 3), (30, 4), (35, 8), (10, 16)];
/// How much a theme raises the weight of its shapes: enough for nearly every program to have one.
pub const THEME_FACTOR: u32 = 8;

/// Drawn apart from the theme, so that each theme meets each kind of memory. The heap and parameters are where real
/// code keeps its data.
pub const SETTINGS: Weighted<Setting> = &[
    (24, Setting::led_by(Shape::Heap, &[Feature::PointedMemory])),
    (14, Setting::led_by(Shape::Stack, &[Feature::PointedMemory])),
    (19, Setting::of(&[Feature::PointedMemory, Feature::Parameters])),
    (3, Setting::led_by(Shape::List, &[Feature::PointedMemory, Feature::Parameters, Feature::Nodes])),
    (8, Setting::led_by(Shape::List, &[Feature::PointedMemory, Feature::Nodes])),
    (4, Setting::led_by(Shape::ByValue, &[Feature::Values])),
    (4, Setting::led_by(Shape::Heap, &[Feature::PointedMemory, Feature::Values])),
    (2, Setting::led_by(Shape::Stack, &[Feature::PointedMemory, Feature::Values])),
    (2, Setting::led_by(Shape::ByValue, &[Feature::PointedMemory, Feature::Parameters, Feature::Values])),
    (3, Setting::of(&[Feature::ThreadLocals])),
    (3, Setting::led_by(Shape::LentThreadLocal, &[Feature::PointedMemory, Feature::ThreadLocals])),
    (7, Setting::led_by(Shape::Across, &[Feature::FunctionStatics])),
    (7, Setting::led_by(Shape::Across, &[Feature::CompilerBarriers])),
];
/// Of a setting's shape among the later statements. It is long, so a second one is the exception.
pub const SETTING_WEIGHT: u32 = 3;
/// Private objects are the compiler's to delete, so they only show that the checker lets it.
pub const EXPOSURES: Weighted<Exposure> = &[(14, Exposure::Private), (22, Exposure::Lent), (64, Exposure::Given)];
/// Enough for two that may be the same, and a count.
pub const ENTRY_PARAMETERS: RangeInclusive<u32> = 1..=3;
/// Nodes pushed or visited. Few, because each has a name and a type for the checker to find.
pub const LIST_LENGTH: RangeInclusive<u32> = 2..=3;
/// Words in a struct that is passed in memory, and too long to be copied in two moves.
pub const LARGE_RECORD: RangeInclusive<u32> = 3..=12;

/// Of a further chain of dependencies among the later statements, so that some meet loops and synchronisation.
pub const CHAIN_WEIGHT: u32 = 16;
/// Each hop is another chance to break a chain, and those that hold must be seen too.
pub const HOP_COUNTS: Weighted<u32> = &[(30, 0), (40, 1), (20, 2), (10, 3)];
/// Any optimiser breaks what cancels, so together those are under a third.
pub const HOPS: Weighted<Hop> = &[
    (20, Hop::Arithmetic),
    (8, Hop::AgainstCopy),
    (6, Hop::AgainstZero),
    (8, Hop::OutOfRange),
    (10, Hop::Select),
    (10, Hop::Branch),
    (14, Hop::Index),
    (8, Hop::Memory),
    (16, Hop::Helper),
];
/// Branches have the most passes against them.
pub const SINKS: Weighted<Sink> = &[
    (18, Sink::Value),
    (14, Sink::StoreAddress),
    (20, Sink::LoadAddress),
    (26, Sink::Branch),
    (14, Sink::KnownValue),
    (8, Sink::Loop),
];
/// Of an array that a chain indexes. With one element the compiler knows the index.
pub const CHAIN_LENGTHS: Weighted<u32> = &[(8, 1), (22, 2), (10, 3), (30, 4), (30, 8)];

/// The chance of each feature outside its themes. Low, because most features also switch some pass off.
pub const FEATURES: Weighted<Feature> = &[
    (35, Feature::Arrays),
    (25, Feature::Structs),
    (8, Feature::BitFields),
    (12, Feature::Packed),
    (10, Feature::Unions),
    (18, Feature::Floats),
    (15, Feature::Pointers),
    (15, Feature::Handles),
    (12, Feature::Statics),
    (12, Feature::Volatile),
    (45, Feature::MixedWidths),
    (7, Feature::DoubleWords),
    (50, Feature::FloatProducts),
    (10, Feature::Stencils),
    (10, Feature::ShortNests),
    (3, Feature::Vectors),
    (15, Feature::Classes),
    (3, Feature::Flags),
];

/// Each shape's chance to be on in a program, then its weights outside and inside loops. In loops, conditional
/// stores lead and synchronisation, which stops the loop passes, is rare.
pub const SHAPES: &[(Shape, u32, [u32; 2])] = &[
    (Shape::Assign, 100, [14, 16]),
    (Shape::Update, 80, [6, 10]),
    (Shape::Let, 70, [6, 8]),
    (Shape::GuardedStore, 90, [8, 36]),
    (Shape::EitherStore, 65, [4, 18]),
    (Shape::If, 65, [6, 12]),
    (Shape::Choose, 30, [6, 6]),
    (Shape::Repeat, 40, [4, 3]),
    (Shape::Siblings, 30, [4, 6]),
    (Shape::Reset, 20, [4, 2]),
    (Shape::Loop, 25, [12, 1]),
    (Shape::Exit, 30, [2, 12]),
    (Shape::Switch, 10, [5, 5]),
    (Shape::Goto, 10, [4, 2]),
    (Shape::RecordCopy, 12, [6, 6]),
    (Shape::Bytes, 10, [5, 2]),
    (Shape::Call, 18, [8, 5]),
    (Shape::Atomic, 18, [14, 2]),
    (Shape::Compound, 3, [6, 1]),
    (Shape::Fence, 12, [3, 1]),
    (Shape::Locked, 10, [4, 1]),
    (Shape::Across, 8, [8, 1]),
    (Shape::Publish, 8, [4, 1]),
    (Shape::Receive, 8, [4, 1]),
    (Shape::Protocol, 5, [6, 1]),
];

/// `int` is what people write; the narrow types make compilers widen and merge accesses.
pub const INTEGERS: Weighted<Scalar> = &[
    (34, Scalar::I32),
    (14, Scalar::U32),
    (10, Scalar::I64),
    (12, Scalar::U64),
    (8, Scalar::I16),
    (6, Scalar::U16),
    (6, Scalar::I8),
    (10, Scalar::U8),
];
/// Loop passes know most about `int` counters.
pub const COUNTERS: Weighted<Scalar> =
    &[(80, Scalar::I32), (8, Scalar::U32), (5, Scalar::I64), (6, Scalar::U64), (1, Scalar::U8)];
/// The usual length of one program's arrays and loops: whole vectors, and some with a remainder. Short loops are
/// unrolled before the vectoriser sees them.
pub const LENGTHS: Weighted<u32> =
    &[(2, 2), (2, 3), (8, 4), (3, 7), (14, 8), (4, 12), (18, 16), (5, 19), (6, 24), (24, 32), (4, 37), (10, 64)];
/// Arrays in records and second dimensions, which multiply.
pub const SHORT_LENGTH: RangeInclusive<u32> = 2..=4;
/// Plain members of a struct: the group sizes that vectorisers can interleave.
pub const MEMBERS: RangeInclusive<u32> = 2..=4;
/// Total widths of a bit-field run. Runs of three, five, six or seven bytes get the most: no one instruction fits them.
pub const RUN_WIDTH: Weighted<(u32, u32)> =
    &[(14, (1, 32)), (12, (17, 24)), (16, (33, 40)), (16, (41, 48)), (26, (49, 56)), (8, (57, 64)), (8, (65, 128))];
/// Fields in a run, before those that a narrow base type forces.
pub const RUN_FIELDS: RangeInclusive<u32> = 1..=4;
/// Single bits at the start of a struct, which leaves room for its other fields.
pub const MOST_FLAGS: usize = 5;
/// The plain neighbours of a run are mostly narrow, so that they share its word.
pub const NEIGHBOURS: Weighted<Scalar> =
    &[(45, Scalar::U8), (20, Scalar::I8), (20, Scalar::I16), (12, Scalar::I32), (3, Scalar::I64)];
/// Members that are reset at once. Most of the struct should stay as it is.
pub const RESET_MEMBERS: RangeInclusive<u32> = 1..=3;
/// Atomic structs as a type and a count: lock-free sizes, odd ones and 16 bytes.
pub const ATOMIC_RECORDS: [(Scalar, usize); 6] =
    [(Scalar::U32, 2), (Scalar::U16, 2), (Scalar::U16, 4), (Scalar::U8, 3), (Scalar::U32, 3), (Scalar::U64, 2)];
/// Initial values in one object. Environments supply the variety; these only make the first run less dull.
pub const INITIAL_VALUES: RangeInclusive<u32> = 0..=2;

/// `std::atomic_ref` stands for `Standard` in C.
pub const APIS: Weighted<Api> =
    &[(36, Api::Standard), (12, Api::Operator), (26, Api::Builtin), (10, Api::Sync), (16, Api::Reference)];
/// `std::mutex` stands for the pthread mutex in C.
pub const LOCKS: Weighted<LockKind> =
    &[(35, LockKind::PthreadMutex), (15, LockKind::PthreadRwlock), (50, LockKind::StdMutex)];
/// A way that the lock does not offer stands for `Exclusive`.
pub const LOCKINGS: Weighted<Locking> =
    &[(40, Locking::Exclusive), (8, Locking::Try), (26, Locking::Shared), (26, Locking::Guard)];
/// Compilers take most liberties with the weak orders, and treat consume as acquire.
pub const ORDERS: Weighted<Order> = &[
    (26, Order::Relaxed),
    (2, Order::Consume),
    (15, Order::Acquire),
    (17, Order::Release),
    (14, Order::AcqRel),
    (26, Order::SeqCst),
];
/// Where an idiom needs to acquire and release, people write one of these.
pub const STRONG_ORDERS: Weighted<Order> = &[(75, Order::AcqRel), (25, Order::SeqCst)];
/// Read-modify-writes have the most rewrites in optimisers.
pub const ACCESSES: Weighted<Access> = &[
    (16, Access::Load),
    (22, Access::Store),
    (14, Access::Exchange),
    (36, Access::Modify),
    (12, Access::CompareExchange),
];
/// As often as they occur in real code, with enough of the bitwise ones, which have special lowerings.
pub const RMWS: Weighted<Rmw> =
    &[(22, Rmw::Add), (14, Rmw::Sub), (22, Rmw::And), (24, Rmw::Or), (12, Rmw::Xor), (6, Rmw::Nand)];
/// Zero and all ones are the identity or the saturating operand of every operation.
pub const OPERANDS: Weighted<Operand> = &[
    (22, Operand::Zero),
    (12, Operand::Ones),
    (12, Operand::One),
    (12, Operand::Bit),
    (28, Operand::Value),
    (14, Operand::Packed),
];
/// A store has no identity, so what varies is how its value is made.
pub const STORED_VALUES: Weighted<Operand> =
    &[(12, Operand::Zero), (18, Operand::One), (20, Operand::Value), (40, Operand::Packed), (14, Operand::Updated)];
/// An unused result is what lets a compiler weaken an operation; a tested one guards what follows.
pub const USES: Weighted<Use> = &[(38, Use::Discard), (14, Use::Keep), (18, Use::Store), (30, Use::Test)];
/// What separates two accesses to one place. Interprocedural analyses see only a helper's plain accesses.
pub const BARRIERS: Weighted<Barrier> =
    &[(28, Barrier::Handshake), (36, Barrier::HandshakeInHelper), (18, Barrier::Relock), (18, Barrier::Single)];
/// Aggregates have passes of their own, which know less about atomics than those for scalars do.
pub const SUBJECTS: Weighted<Subject> = &[
    (32, Subject::Number),
    (12, Subject::Carried),
    (30, Subject::Aggregate),
    (10, Subject::Accessed),
    (16, Subject::Statement),
];
/// Whole accesses are the ones that those passes forward and drop.
pub const BULKS: Weighted<Bulk> = &[(30, Bulk::CopyIn), (25, Bulk::CopyOut), (25, Bulk::Fill), (20, Bulk::Part)];
/// What is repeated whole across a barrier: anything that moves data and is short.
pub const REPEATED_SHAPES: Weighted<Shape> = &[
    (14, Shape::Assign),
    (8, Shape::Update),
    (12, Shape::GuardedStore),
    (6, Shape::EitherStore),
    (6, Shape::Choose),
    (12, Shape::Siblings),
    (12, Shape::RecordCopy),
    (12, Shape::Bytes),
    (8, Shape::Loop),
    (10, Shape::Call),
];
/// One for both directions, or one for each.
pub const HANDLES: RangeInclusive<u32> = 1..=2;
/// Calls that stay calls bring in the interprocedural passes.
pub const INLININGS: Weighted<Inlining> = &[(35, Inlining::Free), (55, Inlining::Never), (10, Inlining::Always)];
/// Few enough for the body to use them.
pub const PARAMETERS: RangeInclusive<u32> = 0..=2;
/// Enough for a jump table at the top.
pub const CASES: RangeInclusive<u32> = 2..=5;
/// Environments reach a satisfied wait quickly or not at all.
pub const FUEL: RangeInclusive<u32> = 1..=3;
/// A jump that the context does not allow is drawn again.
pub const JUMPS: Weighted<Jump> = &[(40, Jump::Break), (25, Jump::Continue), (25, Jump::Leave), (10, Jump::Return)];
/// The plain counted loop is the one that every pass understands.
pub const LOOP_FORMS: Weighted<LoopForm> =
    &[(76, LoopForm::Up), (4, LoopForm::UpCapped), (7, LoopForm::Down), (10, LoopForm::DoWhile), (3, LoopForm::Goto)];
/// Strides leave gaps that a vectoriser must not fill.
pub const STEPS: Weighted<u32> = &[(85, 1), (11, 2), (2, 3), (2, 4)];
/// Indices in loops. One that would need a mask falls back to the counter, or to a constant.
pub const INDICES: Weighted<Index> = &[
    (68, Index::Counter),
    (8, Index::Offset),
    (10, Index::Strided),
    (3, Index::Reversed),
    (7, Index::Constant),
    (4, Index::Computed),
];

/// Environments favour small values, so small constants make conditions go both ways.
pub const CONSTANTS: Weighted<(i64, i64)> = &[
    (24, (0, 0)),
    (16, (1, 1)),
    (7, (-1, -1)),
    (33, (2, 9)),
    (12, (10, 255)),
    (3, (-128, -2)),
    (3, (256, 0xffff)),
    (2, (0x7fff_fffe, 0x1_0000_0001)),
];
/// Float constants, in quarters, of about the size that environments give.
pub const QUARTERS: RangeInclusive<u32> = 0..=16;
/// Leaves of expressions. Shared reads are the subject.
pub const LEAVES: Weighted<Term> = &[(24, Term::Constant), (26, Term::Local), (50, Term::Read)];
/// Inner nodes. A repeated expression is work for the redundancy passes.
pub const TERMS: Weighted<Term> = &[
    (56, Term::Binary),
    (12, Term::Again),
    (11, Term::Select),
    (7, Term::Test),
    (6, Term::Unary),
    (5, Term::Cast),
    (3, Term::Packed),
];
/// Division stops vectorisers, so it is rare.
pub const OPERATORS: Weighted<Binary> = &[
    (34, Binary::Add),
    (12, Binary::Sub),
    (8, Binary::Mul),
    (14, Binary::And),
    (10, Binary::Or),
    (10, Binary::Xor),
    (4, Binary::Shl),
    (5, Binary::Shr),
    (2, Binary::Div),
    (1, Binary::Rem),
];
/// Counters and flags, as people update them.
pub const UPDATES: Weighted<Binary> =
    &[(46, Binary::Add), (10, Binary::Sub), (4, Binary::Mul), (12, Binary::And), (18, Binary::Or), (10, Binary::Xor)];
/// Those without an instruction of their own are the ones that front ends get wrong.
pub const COMPOUND_OPERATORS: [Binary; 10] = {
    use Binary::*;
    [Add, Sub, Mul, Div, Rem, And, Or, Xor, Shl, Shr]
};
/// Simple conditions are the ones that become masks and conditional moves.
pub const TESTS: Weighted<Test> = &[
    (34, Test::AgainstConstant),
    (20, Test::AgainstValue),
    (22, Test::Truth),
    (8, Test::Mask),
    (9, Test::Both),
    (7, Test::Again),
];

/// Local edits keep what made a program worth keeping; the others explore.
pub const MUTATIONS: Weighted<Mutation> = &[
    (18, Mutation::Insert),
    (10, Mutation::Replace),
    (10, Mutation::Delete),
    (6, Mutation::Duplicate),
    (6, Mutation::Swap),
    (8, Mutation::Wrap),
    (12, Mutation::Expression),
    (22, Mutation::Tweak),
    (3, Mutation::Qualify),
    (8, Mutation::Splice),
];

/// The lengths that shrinking cuts all arrays and loops to at once: the vector widths.
pub const SHRUNK_LENGTHS: [u32; 5] = [2, 4, 8, 16, 32];
/// What a token adds to a program's size beside its letters, so that fewer tokens beat shorter ones.
pub const TOKEN_SIZE: usize = 8;
/// What a parameter of the entry function or an allocation adds: more than declaring a global array in its place does.
pub const POINTED_SIZE: usize = 16 * TOKEN_SIZE;

/// Chances, in percent.
pub mod chance {
    /// Most programs start with their theme, before other statements use up the budget.
    pub const THEME_FIRST: u32 = 65;
    /// Of a long program. Each costs three short ones, and gives fewer passes a pattern that they know.
    pub const LARGE: u32 = 8;
    /// Of a setting. The other programs keep to globals, where optimisers know the most.
    pub const SETTING: u32 = 42;
    /// Of a second setting beside the first.
    pub const SECOND_SETTING: u32 = 20;
    /// Of a place behind a pointer in scope, in a program about pointed memory. The rest meet the globals.
    pub const POINTED: u32 = 68;
    /// That an array from `malloc` or `calloc` goes through `realloc`. Few blocks are such arrays.
    pub const REALLOCATED: u32 = 30;
    /// Of the very place used before: eliminations need two accesses to one location.
    pub const SAME_PLACE: u32 = 28;
    /// Of a new global where an old one would do. Loops need a few distinct arrays to be vectorisable.
    pub const NEW_GLOBAL: u32 = 42;
    /// Of an array element in a loop. The other places are invariant, and can be promoted to registers.
    pub const ELEMENT_IN_LOOP: u32 = 72;
    /// Of using a feature that is on, at each point where it could be used.
    pub const FEATURE: u32 = 45;
    /// Of a variation that should be seen but would crowd out the plain idiom.
    pub const VARIATION: u32 = 18;
    /// Of what gives only warnings, calls libatomic, or stops most passes.
    pub const RARE: u32 = 5;
    /// Of the usual form of an idiom.
    pub const USUAL: u32 = 78;
    /// That a struct has a run, where bit-fields are on.
    pub const BIT_FIELD_RUN: u32 = 85;
    /// Of a constant held in a local, which only the optimised build knows.
    pub const HIDDEN_CONSTANT: u32 = 22;
    /// Of a store to a bit-field that clears or sets all of it, which takes one instruction and no load.
    pub const WHOLE_FIELD: u32 = 45;
    /// Of a bound read at run time, which makes zero trips possible.
    pub const VARIABLE_BOUND: u32 = 24;
    /// That an acquire guards what follows. Behind any other, a fault is only a warning.
    pub const GUARDED: u32 = 85;
    /// That a release is the store of a constant.
    pub const PLAIN_SIGNAL: u32 = 60;
    /// That a pointer is published through an atomic, and not under a lock or before a release.
    pub const ATOMIC_LINK: u32 = 62;
    /// Of a volatile atomic, which must keep even an access that changes nothing.
    pub const VOLATILE_ATOMIC: u32 = 12;
    /// That a chain of dependencies starts at a pointer, as RCU's do.
    pub const POINTER_CHAIN: u32 = 35;
    /// That such a pointer is compared with the address that it holds, which the compiler may then use in its place.
    pub const KNOWN_ADDRESS: u32 = 40;
    /// That a mutation goes down into a nested block, where the interesting code is.
    pub const DESCEND: u32 = 60;
}
