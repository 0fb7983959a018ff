//! What the recorder needs from a processor that runs the program, in terms that fit any of them.

use crate::{End, Relation, Statement};
use cmmfuzz_model::{Annotations, Pairs, Shape};
use std::ops::Range;
use std::time::Instant;

/// Zeroes above the arguments stand in for any more that a variadic function looks for.
pub const SPARE_ARGUMENTS: usize = 256;
/// How many words on the stack are taken for arguments of a call that may have some there.
pub const LIKELY_STACK_ARGUMENTS: usize = 8;
/// Marks an argument register that has not been written since the last call. It is no valid address.
pub const UNWRITTEN: u64 = 0xdead_c0de_dead_c0de;

/// One access that an instruction or library function is about to make.
#[derive(Clone, Copy, Debug)]
pub struct Touch {
    pub address: u64,
    pub size: u64,
    pub reads: bool,
    pub writes: bool,
    /// What a compare-exchange compares with.
    pub expected: Option<[u8; 16]>,
}

impl Touch {
    /// One that only reads, or only writes.
    pub fn plain(address: u64, size: u64, writes: bool) -> Self {
        Self { address, size, reads: !writes, writes, expected: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nature {
    Ordinary,
    /// An indivisible read-modify-write, which is a full barrier too.
    Locked,
    /// Its store bypasses the cache.
    Streaming,
    Fence,
    StoreFence,
    PartialFence(Pairs),
    /// It loads or stores two registers, with a touch for each, the lower address first.
    Pair,
    /// The recorder does its work, as [`Cpu::atomic`] describes it. Its one touch, if it has any, gives address and size.
    Atomic,
    /// The program stops itself.
    Trap,
    SystemCall,
    Unaccountable,
    /// It marks the start of this statement of inline assembly, or else the end of one.
    Marker(Option<Statement>),
}

/// What an atomic instruction does. An RMW's name says what it makes of the old value and the operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtomicOperation {
    Load,
    Store,
    LoadExclusive,
    StoreExclusive,
    ClearExclusive,
    CompareExchange {
        expected: u128,
    },
    Swap,
    Add,
    And,
    /// Clears the bits that the operand has.
    AndNot,
    Or,
    Xor,
    SignedMin,
    SignedMax,
    UnsignedMin,
    UnsignedMax,
}

/// Values are as they lie in memory. Their bits above the size of the access are ignored.
#[derive(Clone, Copy, Debug)]
pub struct AtomicInstruction {
    pub operation: AtomicOperation,
    pub operand: u128,
    /// The instruction's own: acquire, release, and whether its result goes nowhere.
    pub annotations: Annotations,
}

/// A bit for each register, numbered as the processor likes. The flags are one register, and a zero register is none.
pub type RegisterSet = u128;

/// Where an instruction's values come from and go to. In optimised code an input too few is a false alarm, and in the
/// reference an input too many.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DataFlow {
    /// What `outputs` are computed from. A register that is written in part is among them.
    pub inputs: RegisterSet,
    /// What only chooses among the inputs, as the flags of a conditional select.
    pub selectors: RegisterSet,
    pub outputs: RegisterSet,
    pub address: RegisterSet,
    /// What it writes to memory, or compares memory with.
    pub stored: RegisterSet,
    /// The registers that get a value from memory.
    pub loaded: RegisterSet,
    /// What decides where it branches to.
    pub decides: RegisterSet,
    /// The registers that are named above only to be safe, and may well have no part.
    pub doubtful: RegisterSet,
    /// Where the bytes of `inputs` end up, if it only moves them.
    pub movement: Option<Movement>,
    /// No later load is made until all earlier branches and addresses are known.
    pub ends_speculation: bool,
}

/// Each mask has a bit for each byte of a register. Such moves are how a small structure gets into one, and out again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Movement {
    /// These bytes of the inputs go `shift` bytes up.
    pub taken: u8,
    pub shift: i8,
    /// These bytes of the output stay as they are. If there are any, it is no input otherwise.
    pub kept: u8,
}

impl Movement {
    /// Of a register of `width` bytes, by so many bits to the left. `None` unless those are whole bytes.
    pub fn shifting(width: u64, bits: i32) -> Option<Self> {
        let shift =
            i8::try_from(bits / 8).ok().filter(|shift| bits % 8 == 0 && u64::from(shift.unsigned_abs()) < width)?;
        Some(Self { taken: low_bytes(width) >> shift.max(0), shift, kept: 0 })
    }

    pub fn of(self, bytes: u8) -> u8 {
        if self.shift < 0 { (bytes & self.taken) >> -self.shift } else { (bytes & self.taken) << self.shift }
    }
}

/// The lowest so many bytes.
pub fn low_bytes(count: u64) -> u8 {
    u8::MAX >> 8u64.saturating_sub(count.max(1))
}

/// What the calling convention uses registers for.
pub struct RegisterRoles {
    /// For integers and pointers, in order.
    pub arguments: &'static [usize],
    /// All that may carry a result; the first for an integer, and the second for its upper half.
    pub results: &'static [usize],
    /// The stack pointer and the frame pointer.
    pub frame: RegisterSet,
}

#[derive(Clone, Copy)]
pub enum SystemCall {
    Futex,
    Yield,
    ThreadId,
    ProcessId,
    MemoryBarrier,
    /// It does what the C library's function of this name does.
    Clock(&'static str),
}

/// An instruction that the recorder has to see before it runs.
#[derive(Clone, Copy)]
pub struct Watched {
    /// Counts the instructions in the order in which they were first met.
    pub number: u32,
    pub nature: Nature,
    /// It may touch shared memory, or calls a routine that may.
    pub is_site: bool,
    /// A branch or a selection depends on it.
    pub compares: bool,
}

/// A call into the program.
pub struct Call<'a> {
    pub address: u64,
    pub return_address: u64,
    /// Where its stack ends.
    pub stack_top: u64,
    /// Each with its bytes. Those of an integer are extended to eight.
    pub arguments: &'a [(&'a Shape, Vec<u8>)],
    /// The result, if it is an aggregate, and memory that it may be returned in.
    pub result: Option<(&'a Shape, u64)>,
    /// For every byte of the registers that carry no argument.
    pub garbage: Option<u8>,
}

/// One activation of a function that keeps a frame pointer.
#[derive(Clone, Copy)]
pub struct Frame {
    /// An address within the instruction that is running in it.
    pub instruction: u64,
    pub stack_pointer: u64,
    pub frame_pointer: u64,
    /// The caller's stack pointer, which DWARF calls the canonical frame address.
    pub top: u64,
}

/// The memory of a loaded program. Addresses are run-time addresses.
pub trait Memory {
    /// What was added to the executable's link-time addresses.
    fn base(&self) -> u64;

    /// The library function at an address outside the executable, as an index into its imports.
    fn import_at(&self, address: u64) -> Option<usize>;

    /// The executable's thread-local variables.
    fn thread_storage(&self) -> Range<u64>;

    /// Where `errno` lies, if the program can tell.
    fn errno_address(&self) -> Option<u64>;

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), End>;

    /// Writes even to read-only memory.
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End>;

    /// Asked before the program makes an access, so that a processor that shares its address space with
    /// the tracer can refuse.
    fn permit(&self, address: u64, size: u64, writes: bool) -> Result<(), End>;

    fn read_word(&mut self, address: u64) -> Result<u64, End> {
        let mut word = [0; 8];
        self.read(address, &mut word)?;
        Ok(u64::from_le_bytes(word))
    }
}

pub trait Cpu {
    type Memory: Memory;
    /// The registers that are cheap to get.
    type Registers: PartialEq;
    /// All of them.
    type Context: PartialEq;

    /// How many bytes below the stack pointer may be in use.
    const RED_ZONE: u64;
    /// Whether an argument of two words starts at an even position.
    const ALIGNS_PAIRS: bool = false;

    const PASSES_VARIADIC_FLOATS_AS_INTEGERS: bool = false;
    /// Numbered as in a [`DataFlow`].
    const ROLES: RegisterRoles;

    fn memory(&mut self) -> &mut Self::Memory;

    fn program_counter(&self) -> u64;

    fn stack_pointer(&self) -> u64;

    fn registers(&self) -> Self::Registers;

    fn save(&mut self) -> Result<Self::Context, End>;

    fn restore(&mut self, context: &Self::Context) -> Result<(), End>;

    /// Forgets what an earlier run left in the registers. Accesses that are plainly to the stack are watched only on request.
    fn begin_run(&mut self, watches_stack: bool);

    /// Has the compiler's own library do its atomics with exclusives in this run, if it has a choice.
    fn prefer_exclusives(&mut self, _prefers: bool) -> Result<(), End> {
        Ok(())
    }

    /// The innermost frame of unoptimised code. If the next instruction `is_at_call`, the first of a function, that is
    /// its caller's.
    fn frame(&mut self, is_at_call: bool) -> Result<Frame, End>;

    fn caller_of(&mut self, frame: &Frame) -> Result<Frame, End>;

    /// What a register, by its DWARF number, holds in a frame; `None` unless it is one that variables are found by.
    fn frame_register(frame: &Frame, register: u16) -> Option<u64>;

    /// Describes the next instruction if it is a watched one, and puts its accesses in `touches`, reads first.
    fn inspect(&mut self, touches: &mut Vec<Touch>) -> Result<Option<Watched>, End>;

    /// Gives `note` each relation that the next instruction tests, with the size of the operands and their values.
    fn comparisons(&mut self, note: impl FnMut(Relation, u8, u64, u64)) -> Result<(), End>;

    /// Runs the next instruction, and perhaps some that follow it in the text and are not watched. Returns how many it ran.
    fn advance(&mut self) -> Result<u32, End>;

    /// The next instruction, whose nature is [`Nature::Atomic`].
    fn atomic(&mut self) -> Result<AtomicInstruction, End> {
        Err(End::Unsupported("an atomic instruction".into()))
    }

    /// Goes on after that instruction, without running it. `result` is the value read, or the status of a
    /// store-exclusive: 0 if it stored and 1 if not.
    fn finish_atomic(&mut self, _result: u128) -> Result<(), End> {
        Err(End::Unsupported("an atomic instruction".into()))
    }

    /// That of the instruction at `address`, and its length.
    fn data_flow(&mut self, address: u64) -> Result<(DataFlow, u8), End>;

    fn jump(&mut self, address: u64);

    fn enter(&mut self, call: &Call) -> Result<(), End>;

    fn integer_result(&self) -> u64;

    fn set_integer_result(&mut self, value: u64);

    /// The bits of a `float` or `double`.
    fn float_result(&mut self) -> Result<u64, End>;

    fn system_call_numbered(number: u32) -> Option<SystemCall>;

    /// The number and the arguments of the system call that the next instruction makes.
    fn system_call(&self) -> (u64, [u64; 6]);

    /// Goes on after that instruction, without running it.
    fn finish_system_call(&mut self, result: u64) -> Result<(), End>;

    // The rest is for when the next instruction is the first of a library function.

    fn return_address(&mut self) -> Result<u64, End>;

    /// The integer or pointer argument at this position.
    fn argument(&mut self, position: usize) -> Result<u64, End>;

    /// The bits of the `double` argument with this many before it, if it is in a register.
    fn float_argument(&mut self, earlier: usize) -> Result<Option<u64>, End>;

    /// Makes the call one of the function at `address`, with these integer arguments.
    fn redirect(&mut self, address: u64, arguments: [u64; 3]);

    /// No fewer than the integer and pointer arguments that the caller has passed.
    fn most_arguments(&self) -> usize;

    /// Returns in the function's place. `high` is the upper half of a result of two words.
    fn return_with(&mut self, low: u64, high: Option<u64>) -> Result<(), End>;

    /// Runs the function, untraced, with `trap` for its return address, and then goes on in its caller.
    fn run_library(&mut self, name: &str, trap: u64, deadline: Option<Instant>) -> Result<(), End>;
}
