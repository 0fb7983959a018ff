//! An engine as the recorder sees it, by way of the decoder and the System V calling convention.

use super::accesses::touches;
use super::convention::{VECTOR_REGISTERS, place};
use super::decode::Code;
use super::engine::Engine;
use super::registers::{Registers, low_double_of};
use super::{data_flow, system_calls};
use crate::cpu::{
    Call, Cpu, DataFlow, Frame, LIKELY_STACK_ARGUMENTS, Nature, RegisterRoles, SPARE_ARGUMENTS, SystemCall, Touch,
    UNWRITTEN, Watched,
};
use crate::{Build, End, Relation};
use std::sync::Arc;
use std::time::Instant;

/// Profiling hooks, which are called before a function has saved its arguments.
const KEEP_ARGUMENTS: [&str; 3] = ["mcount", "_mcount", "__fentry__"];

pub struct Processor<E> {
    engine: E,
    code: Code,
}

/// The frame pointer leads to the caller's, which has the return address above it.
fn frame_at(instruction: u64, stack_pointer: u64, frame_pointer: u64) -> Frame {
    Frame { instruction, stack_pointer, frame_pointer, top: frame_pointer.wrapping_add(16) }
}

impl<E: Engine> Processor<E> {
    pub fn new(engine: E, build: Arc<Build>) -> Self {
        Self { code: Code::new(build, engine.base()), engine }
    }

    fn low_double(&mut self, register: usize) -> Result<u64, End> {
        Ok(cmmfuzz_model::little_endian(low_double_of(self.engine.vectors()?, register)))
    }

    /// A callee may leave anything in these registers.
    fn forget_arguments(&mut self) {
        let general = &mut self.engine.registers_mut().general;
        Registers::ARGUMENTS.iter().for_each(|&register| general[register] = UNWRITTEN);
    }
}

impl<E: Engine> Cpu for Processor<E> {
    type Memory = E;
    type Registers = Registers;
    type Context = (Registers, Vec<u8>);

    const RED_ZONE: u64 = 128;
    const ROLES: RegisterRoles = data_flow::ROLES;

    #[inline]
    fn memory(&mut self) -> &mut E {
        &mut self.engine
    }

    #[inline]
    fn program_counter(&self) -> u64 {
        self.engine.registers().rip
    }

    #[inline]
    fn stack_pointer(&self) -> u64 {
        self.engine.registers().stack_pointer()
    }

    fn registers(&self) -> Registers {
        *self.engine.registers()
    }

    fn save(&mut self) -> Result<Self::Context, End> {
        Ok((self.registers(), self.engine.vectors()?.to_vec()))
    }

    fn restore(&mut self, (registers, vectors): &Self::Context) -> Result<(), End> {
        *self.engine.registers_mut() = *registers;
        self.engine.vectors()?.copy_from_slice(vectors);
        Ok(())
    }

    fn begin_run(&mut self, watches_stack: bool) {
        self.engine.reset_floating_point();
        self.code.watch_stack(watches_stack);
    }

    fn frame(&mut self, is_at_call: bool) -> Result<Frame, End> {
        let (frame_pointer, stack_pointer) = (self.engine.registers().general[Registers::RBP], self.stack_pointer());
        Ok(if is_at_call {
            frame_at(self.return_address()?.wrapping_sub(1), stack_pointer + 8, frame_pointer)
        } else {
            frame_at(self.program_counter(), stack_pointer, frame_pointer)
        })
    }

    fn caller_of(&mut self, frame: &Frame) -> Result<Frame, End> {
        let return_address = self.engine.read_word(frame.frame_pointer.wrapping_add(8))?;
        Ok(frame_at(return_address.wrapping_sub(1), frame.top, self.engine.read_word(frame.frame_pointer)?))
    }

    fn frame_register(frame: &Frame, register: u16) -> Option<u64> {
        match gimli::Register(register) {
            gimli::X86_64::RBP => Some(frame.frame_pointer),
            gimli::X86_64::RSP => Some(frame.stack_pointer),
            _ => None,
        }
    }

    #[inline]
    fn inspect(&mut self, out: &mut Vec<Touch>) -> Result<Option<Watched>, End> {
        let decoded = self.code.at(self.engine.registers().rip)?;
        if !decoded.is_watched() {
            return Ok(None);
        }
        out.clear();
        if decoded.nature != Nature::Unaccountable && decoded.operands[0].is_some() {
            touches(decoded, &mut self.engine, out)?;
        }
        let compares = decoded.comparator.is_some();
        Ok(Some(Watched { number: decoded.number, nature: decoded.nature, is_site: decoded.is_site, compares }))
    }

    #[inline]
    fn comparisons(&mut self, note: impl FnMut(Relation, u8, u64, u64)) -> Result<(), End> {
        let decoded = self.code.at(self.engine.registers().rip)?;
        decoded.comparator.map_or(Ok(()), |it| it.evaluate(&decoded.instruction, &mut self.engine, note))
    }

    #[inline]
    fn advance(&mut self) -> Result<u32, End> {
        self.engine.advance(&mut self.code)
    }

    fn data_flow(&mut self, address: u64) -> Result<(DataFlow, u8), End> {
        let it = &self.code.at(address)?.instruction;
        Ok((data_flow::of(it), it.len() as u8))
    }

    fn jump(&mut self, address: u64) {
        self.engine.registers_mut().rip = address;
    }

    fn enter(&mut self, call: &Call) -> Result<(), End> {
        let placed = place(call);
        let mut frame = [&call.return_address.to_le_bytes()[..], &placed.stack].concat();
        frame.resize(8 + (placed.stack.len() + SPARE_ARGUMENTS).next_multiple_of(16), 0);
        let stack_pointer = call.stack_top - frame.len() as u64;
        self.engine.write(stack_pointer, &frame)?;
        for (number, bits) in placed.vectors.iter().enumerate() {
            low_double_of(self.engine.vectors()?, number).copy_from_slice(&bits.to_le_bytes());
        }
        let registers = self.engine.registers_mut();
        registers.general = [u64::from_le_bytes([call.garbage.unwrap_or(0); 8]); 16];
        registers.general[Registers::RSP] = stack_pointer;
        (registers.flags, registers.rip) = (Registers::INITIAL_FLAGS, call.address);
        if call.garbage.is_none() {
            self.forget_arguments();
        }
        let general = &mut self.engine.registers_mut().general;
        Registers::ARGUMENTS.iter().zip(&placed.integers).for_each(|(&register, &value)| general[register] = value);
        Ok(())
    }

    fn integer_result(&self) -> u64 {
        self.engine.registers().general[Registers::RAX]
    }

    fn set_integer_result(&mut self, value: u64) {
        self.engine.registers_mut().general[Registers::RAX] = value;
    }

    fn float_result(&mut self) -> Result<u64, End> {
        self.low_double(0)
    }

    fn system_call_numbered(number: u32) -> Option<SystemCall> {
        system_calls::numbered(number)
    }

    fn system_call(&self) -> (u64, [u64; 6]) {
        let general = &self.engine.registers().general;
        (general[Registers::RAX], system_calls::ARGUMENTS.map(|register| general[register]))
    }

    fn finish_system_call(&mut self, result: u64) -> Result<(), End> {
        let next = self.code.at(self.engine.registers().rip)?.instruction.next_ip();
        let registers = self.engine.registers_mut();
        (registers.general[Registers::RAX], registers.general[Registers::RCX], registers.rip) = (result, next, next);
        Ok(())
    }

    #[inline]
    fn return_address(&mut self) -> Result<u64, End> {
        self.engine.read_word(self.stack_pointer())
    }

    #[inline]
    fn argument(&mut self, position: usize) -> Result<u64, End> {
        match Registers::ARGUMENTS.get(position) {
            Some(&register) => Ok(self.engine.registers().general[register]),
            None => {
                self.engine.read_word(self.stack_pointer() + 8 * (1 + position - Registers::ARGUMENTS.len()) as u64)
            }
        }
    }

    fn float_argument(&mut self, earlier: usize) -> Result<Option<u64>, End> {
        if earlier < VECTOR_REGISTERS { self.low_double(earlier).map(Some) } else { Ok(None) }
    }

    fn redirect(&mut self, address: u64, arguments: [u64; 3]) {
        let registers = self.engine.registers_mut();
        Registers::ARGUMENTS.iter().zip(arguments).for_each(|(&register, value)| registers.general[register] = value);
        registers.rip = address;
    }

    /// Arguments fill the registers in order, so the first that has not been written ends them.
    fn most_arguments(&self) -> usize {
        let general = &self.engine.registers().general;
        let unwritten = Registers::ARGUMENTS.iter().position(|&register| general[register] == UNWRITTEN);
        unwritten.unwrap_or(Registers::ARGUMENTS.len() + LIKELY_STACK_ARGUMENTS)
    }

    #[inline]
    fn return_with(&mut self, low: u64, high: Option<u64>) -> Result<(), End> {
        let caller = self.return_address()?;
        self.forget_arguments();
        let registers = self.engine.registers_mut();
        (registers.general[Registers::RAX], registers.general[Registers::RDX]) = (low, high.unwrap_or(UNWRITTEN));
        registers.general[Registers::RSP] += 8;
        registers.rip = caller;
        Ok(())
    }

    fn run_library(&mut self, name: &str, trap: u64, deadline: Option<Instant>) -> Result<(), End> {
        self.engine.run_library(trap, deadline)?;
        if !KEEP_ARGUMENTS.contains(&name) {
            let high = self.engine.registers().general[Registers::RDX];
            self.forget_arguments();
            self.engine.registers_mut().general[Registers::RDX] = high;
        }
        Ok(())
    }
}
