//! AArch64: decoding, the calling convention, and the runtime's part in running under qemu.
//!
//! What an instruction does to memory is read from its bits, which is exact and quick. Capstone gives its text.

mod accesses;
mod atomics;
mod comparisons;
mod convention;
mod copy;
mod data_flow;
mod decode;
mod mops;
mod outline;
mod sve;
mod text;
mod word;

use crate::binary::elf::{Executable, HAS_LSE};
use crate::cpu::{AtomicInstruction, Call, DataFlow, Memory, RegisterRoles, Touch};
use crate::qemu::{Ending, Engine, Guest, Instruction, Located, Placed, Places, Registers};
use crate::{Build, End, Relation};
use decode::Detail;
use mops::Mops;
use word::{FRAME_POINTER, LINK_REGISTER, STACK_POINTER};

pub struct Aarch64;

impl Guest for Aarch64 {
    type Detail = Detail;

    const STACK_POINTER: usize = STACK_POINTER as usize;
    const FRAME_POINTER: usize = FRAME_POINTER as usize;
    const LINK_REGISTER: usize = LINK_REGISTER as usize;
    const FIRST_ARGUMENT: usize = 0;
    const SYSTEM_CALL_NUMBER: usize = 8;
    const ROLES: RegisterRoles = data_flow::ROLES;
    const ALIGNS_PAIRS: bool = true;
    const VARIADIC_FLOATS: usize = convention::REGISTERS;
    const FRAME_RECORD: i64 = 0;
    const THREAD_HEADER: u64 = 16;
    const VECTOR_BYTES: usize = sve::SAVED_BYTES;

    /// The architected cipher for pointer authentication is slow to emulate.
    fn model(executable: &Executable) -> String {
        format!("max,pauth-impdef=on,sve-default-vector-length={}", sve::vector_bytes(executable))
    }

    fn decode(executable: &Executable, address: u64) -> Instruction<Detail> {
        decode::decode(executable, address)
    }

    fn frame_top(executable: &Executable, function: u64) -> u64 {
        convention::frame_top(executable, function)
    }

    fn touches(it: &Instruction<Detail>, engine: &mut impl Engine, out: &mut Vec<Touch>) -> Result<(), End> {
        let registers = *engine.registers();
        if let Some(operation) = Mops::of(it.detail.word) {
            operation.touches(&registers, out);
            return Ok(());
        }
        sve::touches(it.detail.word, it.detail.vector_bytes.into(), &registers, engine.vectors()?, out);
        Ok(())
    }

    fn perform(it: &Instruction<Detail>, engine: &mut impl Engine) -> Result<(), End> {
        Mops::of(it.detail.word).expect("its access says so").perform(engine)
    }

    fn comparisons(
        it: &Instruction<Detail>,
        engine: &mut impl Engine,
        note: impl FnMut(Relation, u8, u64, u64),
    ) -> Result<(), End> {
        comparisons::evaluate(it.detail.word, it.detail.conditions, engine, note)
    }

    fn atomic(it: &Instruction<Detail>, registers: &Registers) -> AtomicInstruction {
        atomics::Atomic::of(it.detail.word).expect("its nature says so").describe(registers)
    }

    fn finish_atomic(it: &Instruction<Detail>, registers: &mut Registers, result: u128) {
        atomics::Atomic::of(it.detail.word).expect("its nature says so").finish(registers, result);
    }

    fn data_flow(it: &Instruction<Detail>) -> DataFlow {
        data_flow::of(it)
    }

    fn place(call: &Call) -> Placed {
        convention::place(call)
    }

    fn float_argument(vectors: &mut [u8], earlier: usize) -> &mut [u8] {
        &mut vectors[sve::vector_offset(earlier)..][..16]
    }

    fn choose_atomics(engine: &mut impl Engine, build: &Build, wants_exclusives: bool) -> Result<(), End> {
        let Some(flag) = build.executable.symbol(HAS_LSE) else { return Ok(()) };
        let address = engine.memory().base() + flag.start;
        engine.memory().write(address, &[u8::from(!wants_exclusives)])
    }

    fn copy_block(body: &[Located<Detail>], ending: Ending<Detail>, places: Places) -> Option<Vec<u8>> {
        Some(copy::block(body, ending, places))
    }
}
