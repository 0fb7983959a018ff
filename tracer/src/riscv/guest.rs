//! RISC-V as the engines see it.

use super::decode::Detail;
use super::word::{A0, A7, GP, RA, S0, SP, TP, ZERO};
use super::{RiscV, atomics, blocks, convention, data_flow, decode, features, vectors};
use crate::binary::elf::Executable;
use crate::cpu::{AtomicInstruction, Call, DataFlow, RegisterRoles, Touch};
use crate::qemu::{Ending, Engine, Guest, Instruction, Located, Placed, Places, Registers};
use crate::{Build, End, Relation};

impl Guest for RiscV {
    type Detail = Detail;

    const STACK_POINTER: usize = SP as usize;
    const FRAME_POINTER: usize = S0 as usize;
    const LINK_REGISTER: usize = RA as usize;
    const FIRST_ARGUMENT: usize = A0 as usize;
    const SYSTEM_CALL_NUMBER: usize = A7 as usize;
    const ROLES: RegisterRoles = data_flow::ROLES;
    const ALIGNS_PAIRS: bool = false;
    const VARIADIC_FLOATS: usize = 0;
    const FRAME_RECORD: i64 = -16;
    const THREAD_HEADER: u64 = 0;
    const VECTOR_BYTES: usize = vectors::STATE_BYTES;

    fn model(executable: &Executable) -> String {
        features::model(executable)
    }

    fn decode(executable: &Executable, address: u64) -> Instruction<Detail> {
        decode::decode(executable, address)
    }

    fn frame_top(executable: &Executable, function: u64) -> u64 {
        decode::frame_top(executable, function)
    }

    fn touches(it: &Instruction<Detail>, engine: &mut impl Engine, out: &mut Vec<Touch>) -> Result<(), End> {
        let registers = *engine.registers();
        vectors::touches(it.detail.word, it.detail.vector_bytes.into(), &registers, engine.vectors()?, out);
        Ok(())
    }

    fn comparisons(
        it: &Instruction<Detail>,
        engine: &mut impl Engine,
        note: impl FnMut(Relation, u8, u64, u64),
    ) -> Result<(), End> {
        it.detail.comparator.map_or(Ok(()), |comparator| comparator.evaluate(engine, note))
    }

    fn atomic(it: &Instruction<Detail>, registers: &Registers) -> AtomicInstruction {
        atomics::describe(it.detail.word, registers)
    }

    fn finish_atomic(it: &Instruction<Detail>, registers: &mut Registers, result: u128) {
        atomics::finish(it.detail.word, registers, result);
    }

    fn data_flow(it: &Instruction<Detail>) -> DataFlow {
        data_flow::data_flow(it.detail.word)
    }

    fn place(call: &Call) -> Placed {
        convention::place(call)
    }

    /// `fa0` has the same number as `a0`.
    fn float_argument(state: &mut [u8], earlier: usize) -> &mut [u8] {
        vectors::float_register(state, Self::FIRST_ARGUMENT + earlier)
    }

    fn set_fixed_registers(registers: &mut Registers, build: &Build, base: u64, thread_pointer: u64) {
        let global_pointer = build.executable.symbol("__global_pointer$").map_or(0, |symbol| base + symbol.start);
        for (number, value) in [(ZERO, 0), (GP, global_pointer), (TP, thread_pointer)] {
            registers.general[usize::from(number)] = value;
        }
    }

    fn copy_block(body: &[Located<Detail>], ending: Ending<Detail>, places: Places) -> Option<Vec<u8>> {
        blocks::copy_block(body, ending, places)
    }
}
