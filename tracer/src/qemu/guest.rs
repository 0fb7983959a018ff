//! What a processor has to say about itself to be run under qemu. It has 32 general registers of 64 bits.

use super::engine::{Engine, Registers};
use super::instruction::{Instruction, Located};
use crate::binary::elf::Executable;
use crate::cpu::{AtomicInstruction, Call, DataFlow, RegisterRoles, Touch};
use crate::{Build, End, Relation};
use std::ops::Range;

/// Where a call's arguments go.
#[derive(Default)]
pub struct Placed {
    /// By register number.
    pub general: Vec<(usize, u64)>,
    /// The low bytes of each floating-point argument register, in order.
    pub floats: Vec<Vec<u8>>,
    /// From the stack pointer up.
    pub stack: Vec<u8>,
    /// Copies that are passed by reference, each a multiple of 16 bytes. They end at the top of the call's stack.
    pub copies: Vec<u8>,
}

/// How a block of copied instructions ends. An exit is known by its number.
pub enum Ending<'a, D> {
    Exit(u32),
    Branch { branch: &'a Instruction<D>, taken: u32, not_taken: u32 },
}

/// Where copied code lies, and what it has to reach. All are within 1 GiB of each other and of the executable.
#[derive(Clone, Copy)]
pub struct Places {
    /// Of the block's first byte.
    pub block: u64,
    /// The monitor's page of variables.
    pub control: u64,
    /// The monitor's `cmmfuzz_monitor_exit`.
    pub exit: u64,
}

pub trait Guest: Sized + Send + Sync + 'static {
    /// What its other functions need to know of an instruction.
    type Detail: Copy + Send + Sync;

    const STACK_POINTER: usize;
    const FRAME_POINTER: usize;
    const LINK_REGISTER: usize;
    /// The first of eight in a row. It and the next carry results, too.
    const FIRST_ARGUMENT: usize;
    const SYSTEM_CALL_NUMBER: usize;
    /// As `Cpu::ROLES`.
    const ROLES: RegisterRoles;
    /// Whether an argument of two words starts in an even register.
    const ALIGNS_PAIRS: bool;
    /// How many `double` arguments of a variadic function go in floating-point registers.
    const VARIADIC_FLOATS: usize;
    /// Where the caller's frame pointer lies, from the frame pointer. The return address follows it.
    const FRAME_RECORD: i64;
    /// How many bytes lie at the thread pointer before the thread's variables, alignment apart.
    const THREAD_HEADER: u64;
    /// The size of what the runtime's `cmmfuzz_save_vectors` writes. Zeroes are the state that a run starts in.
    const VECTOR_BYTES: usize;

    /// For qemu's option `-cpu`.
    fn model(executable: &Executable) -> String;

    /// The instruction at a link-time address. One that is not understood is `Nature::Unaccountable`.
    fn decode(executable: &Executable, address: u64) -> Instruction<Self::Detail>;

    /// How far above its frame pointer the frame of the unoptimised function at this link-time address ends.
    fn frame_top(executable: &Executable, function: u64) -> u64;

    /// Appends the accesses of the next instruction, whose access varies, reads first.
    fn touches(it: &Instruction<Self::Detail>, engine: &mut impl Engine, out: &mut Vec<Touch>) -> Result<(), End>;

    /// Does the work of the next instruction, whose access is `Access::Performed`. Leaves the program counter.
    fn perform(_: &Instruction<Self::Detail>, _: &mut impl Engine) -> Result<(), End> {
        Ok(())
    }

    /// As `Cpu::comparisons`, for an instruction that `compares`.
    fn comparisons(
        it: &Instruction<Self::Detail>,
        engine: &mut impl Engine,
        note: impl FnMut(Relation, u8, u64, u64),
    ) -> Result<(), End>;

    /// As `Cpu::atomic`.
    fn atomic(it: &Instruction<Self::Detail>, registers: &Registers) -> AtomicInstruction;

    /// As `Cpu::finish_atomic`, but leaves the program counter.
    fn finish_atomic(it: &Instruction<Self::Detail>, registers: &mut Registers, result: u128);

    fn data_flow(it: &Instruction<Self::Detail>) -> DataFlow;

    fn place(call: &Call) -> Placed;

    /// The floating-point argument register with this many before it, within the saved vectors.
    fn float_argument(vectors: &mut [u8], earlier: usize) -> &mut [u8];

    fn thread_storage(executable: &Executable, thread_pointer: u64) -> Range<u64> {
        let start = thread_pointer + Self::THREAD_HEADER.next_multiple_of(executable.thread_image.alignment);
        start..start + executable.thread_image.size
    }

    /// Sets the general registers that the loader would have, and that no function changes.
    fn set_fixed_registers(_: &mut Registers, _: &Build, _base: u64, _thread_pointer: u64) {}

    /// Called as a run begins, to tell the compiler's own library whether the processor has nothing but exclusives.
    fn choose_atomics(_: &mut impl Engine, _: &Build, _wants_exclusives: bool) -> Result<(), End> {
        Ok(())
    }

    /// Machine code that does at `places.block` what `body` does where it lies, and then leaves for the monitor.
    /// No instruction of `body` transfers control. `None` if one cannot be moved.
    fn copy_block(body: &[Located<Self::Detail>], ending: Ending<Self::Detail>, places: Places) -> Option<Vec<u8>>;
}
