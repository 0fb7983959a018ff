//! An engine as the recorder sees it, by way of a guest's decoder and calling convention.

use super::code::Code;
use super::engine::{Engine, Registers};
use super::guest::Guest;
use super::instruction::{Access, Instruction};
use crate::cpu::{
    AtomicInstruction, Call, Cpu, DataFlow, Frame, LIKELY_STACK_ARGUMENTS, Memory, Nature, RegisterRoles,
    SPARE_ARGUMENTS, SystemCall, Touch, UNWRITTEN, Watched,
};
use crate::{Build, End, Relation};
use std::sync::Arc;
use std::time::Instant;

const ARGUMENT_REGISTERS: usize = 8;

pub struct Processor<G: Guest, E> {
    engine: E,
    code: Code<G>,
    base: u64,
}

impl<G: Guest, E: Engine> Processor<G, E> {
    pub fn new(mut engine: E, build: Arc<Build>) -> Self {
        let base = engine.memory().base();
        Self { code: Code::new(build, base), engine, base }
    }

    pub fn engine(&self) -> &E {
        &self.engine
    }

    #[inline]
    fn general(&self, number: usize) -> u64 {
        self.engine.registers().general[number]
    }

    #[inline]
    fn argument_registers(&mut self) -> &mut [u64] {
        &mut self.engine.registers_mut().general[G::FIRST_ARGUMENT..][..ARGUMENT_REGISTERS]
    }

    #[inline]
    fn next(&mut self) -> Result<Instruction<G::Detail>, End> {
        Ok(self.code.at(self.engine.registers().program_counter)?.instruction)
    }

    fn skip(&mut self, it: &Instruction<G::Detail>) {
        self.engine.registers_mut().program_counter += u64::from(it.length);
    }

    fn float(&mut self, earlier: usize) -> Result<u64, End> {
        Ok(cmmfuzz_model::little_endian(&G::float_argument(self.engine.vectors()?, earlier)[..8]))
    }

    fn frame_at(&self, instruction: u64, stack_pointer: u64, frame_pointer: u64) -> Frame {
        let executable = &self.code.build().executable;
        let function = executable.function_at(instruction.wrapping_sub(self.base));
        let height = function.map_or(0, |function| G::frame_top(executable, function.range.start));
        Frame { instruction, stack_pointer, frame_pointer, top: frame_pointer.wrapping_add(height) }
    }
}

impl<G: Guest, E: Engine> Cpu for Processor<G, E> {
    type Memory = E::Memory;
    type Registers = Registers;
    type Context = (Registers, Vec<u8>);

    const RED_ZONE: u64 = 0;
    const ALIGNS_PAIRS: bool = G::ALIGNS_PAIRS;
    const PASSES_VARIADIC_FLOATS_AS_INTEGERS: bool = G::VARIADIC_FLOATS == 0;
    const ROLES: RegisterRoles = G::ROLES;

    #[inline]
    fn memory(&mut self) -> &mut E::Memory {
        self.engine.memory()
    }

    #[inline]
    fn program_counter(&self) -> u64 {
        self.engine.registers().program_counter
    }

    #[inline]
    fn stack_pointer(&self) -> u64 {
        self.general(G::STACK_POINTER)
    }

    fn registers(&self) -> Registers {
        *self.engine.registers()
    }

    fn save(&mut self) -> Result<Self::Context, End> {
        Ok((self.registers(), self.engine.vectors()?.to_vec()))
    }

    fn restore(&mut self, (registers, vectors): &Self::Context) -> Result<(), End> {
        self.engine.vectors()?.copy_from_slice(vectors);
        *self.engine.registers_mut() = *registers;
        Ok(())
    }

    fn begin_run(&mut self, watches_stack: bool) {
        self.engine.begin_run();
        self.code.watch_stack(watches_stack);
    }

    fn prefer_exclusives(&mut self, prefers: bool) -> Result<(), End> {
        G::choose_atomics(&mut self.engine, self.code.build(), prefers)
    }

    fn frame(&mut self, is_at_call: bool) -> Result<Frame, End> {
        let instruction = if is_at_call { self.return_address()?.wrapping_sub(1) } else { self.program_counter() };
        Ok(self.frame_at(instruction, self.stack_pointer(), self.general(G::FRAME_POINTER)))
    }

    fn caller_of(&mut self, frame: &Frame) -> Result<Frame, End> {
        let record = frame.frame_pointer.wrapping_add_signed(G::FRAME_RECORD);
        let (frame_pointer, return_address) =
            (self.memory().read_word(record)?, self.memory().read_word(record.wrapping_add(8))?);
        Ok(self.frame_at(return_address.wrapping_sub(1), frame.top, frame_pointer))
    }

    /// DWARF numbers the general registers as instructions do.
    fn frame_register(frame: &Frame, register: u16) -> Option<u64> {
        match usize::from(register) {
            number if number == G::FRAME_POINTER => Some(frame.frame_pointer),
            number if number == G::STACK_POINTER => Some(frame.stack_pointer),
            _ => None,
        }
    }

    #[inline]
    fn inspect(&mut self, out: &mut Vec<Touch>) -> Result<Option<Watched>, End> {
        let decoded = self.code.at(self.engine.registers().program_counter)?;
        if !decoded.is_watched {
            return Ok(None);
        }
        out.clear();
        let it = &decoded.instruction;
        match it.access {
            Access::Fixed(operand) if decoded.may_share => {
                let (address, writes) = (operand.address(self.engine.registers(), self.base), operand.writes);
                let parts = if it.nature == Nature::Pair { 2 } else { 1 };
                let size = u64::from(operand.size) / parts;
                let part = |at| Touch::plain(address.wrapping_add(at * size), size, writes);
                out.extend((0..parts).map(part));
            }
            Access::Varying | Access::Performed => G::touches(it, &mut self.engine, out)?,
            _ => {}
        }
        Ok(Some(Watched { number: decoded.number, nature: it.nature, is_site: decoded.is_site, compares: it.compares }))
    }

    #[inline]
    fn comparisons(&mut self, note: impl FnMut(Relation, u8, u64, u64)) -> Result<(), End> {
        G::comparisons(&self.next()?, &mut self.engine, note)
    }

    #[inline]
    fn advance(&mut self) -> Result<u32, End> {
        if self.code.at(self.engine.registers().program_counter)?.instruction.access != Access::Performed {
            return self.engine.advance(&mut self.code);
        }
        let it = self.next()?;
        G::perform(&it, &mut self.engine)?;
        self.skip(&it);
        Ok(1)
    }

    fn atomic(&mut self) -> Result<AtomicInstruction, End> {
        Ok(G::atomic(&self.next()?, self.engine.registers()))
    }

    fn finish_atomic(&mut self, result: u128) -> Result<(), End> {
        let it = self.next()?;
        G::finish_atomic(&it, self.engine.registers_mut(), result);
        self.skip(&it);
        Ok(())
    }

    fn data_flow(&mut self, address: u64) -> Result<(DataFlow, u8), End> {
        let it = &self.code.at(address)?.instruction;
        Ok((G::data_flow(it), it.length))
    }

    fn jump(&mut self, address: u64) {
        self.engine.registers_mut().program_counter = address;
    }

    fn enter(&mut self, call: &Call) -> Result<(), End> {
        let placed = G::place(call);
        let mut frame = placed.stack;
        frame.resize((frame.len() + SPARE_ARGUMENTS).next_multiple_of(16), 0);
        frame.extend(placed.copies);
        let stack_pointer = call.stack_top - frame.len() as u64;
        self.memory().write(stack_pointer, &frame)?;
        for (earlier, bytes) in placed.floats.iter().enumerate() {
            G::float_argument(self.engine.vectors()?, earlier)[..bytes.len()].copy_from_slice(bytes);
        }
        let general = [u64::from_le_bytes([call.garbage.unwrap_or(0); 8]); 32];
        *self.engine.registers_mut() = Registers { general, program_counter: call.address, flags: 0 };
        if call.garbage.is_none() {
            self.argument_registers().fill(UNWRITTEN);
        }
        let (base, thread_pointer) = (self.base, self.engine.thread_pointer());
        let registers = self.engine.registers_mut();
        G::set_fixed_registers(registers, self.code.build(), base, thread_pointer);
        let own = [(G::STACK_POINTER, stack_pointer), (G::LINK_REGISTER, call.return_address)];
        placed.general.into_iter().chain(own).for_each(|(number, value)| registers.general[number] = value);
        Ok(())
    }

    fn integer_result(&self) -> u64 {
        self.general(G::FIRST_ARGUMENT)
    }

    fn set_integer_result(&mut self, value: u64) {
        self.argument_registers()[0] = value;
    }

    fn float_result(&mut self) -> Result<u64, End> {
        self.float(0)
    }

    /// All of Linux's newer processors have these numbers.
    fn system_call_numbered(number: u32) -> Option<SystemCall> {
        Some(match number {
            98 => SystemCall::Futex,
            101 => SystemCall::Clock("nanosleep"),
            113 => SystemCall::Clock("clock_gettime"),
            115 => SystemCall::Clock("clock_nanosleep"),
            124 => SystemCall::Yield,
            169 => SystemCall::Clock("gettimeofday"),
            172 => SystemCall::ProcessId,
            178 => SystemCall::ThreadId,
            283 => SystemCall::MemoryBarrier,
            _ => return None,
        })
    }

    fn system_call(&self) -> (u64, [u64; 6]) {
        (self.general(G::SYSTEM_CALL_NUMBER), std::array::from_fn(|at| self.general(G::FIRST_ARGUMENT + at)))
    }

    fn finish_system_call(&mut self, result: u64) -> Result<(), End> {
        let it = self.next()?;
        self.argument_registers()[0] = result;
        self.skip(&it);
        Ok(())
    }

    #[inline]
    fn return_address(&mut self) -> Result<u64, End> {
        Ok(self.general(G::LINK_REGISTER))
    }

    #[inline]
    fn argument(&mut self, position: usize) -> Result<u64, End> {
        match position.checked_sub(ARGUMENT_REGISTERS) {
            None => Ok(self.general(G::FIRST_ARGUMENT + position)),
            Some(on_stack) => {
                let address = self.stack_pointer() + 8 * on_stack as u64;
                self.memory().read_word(address)
            }
        }
    }

    fn float_argument(&mut self, earlier: usize) -> Result<Option<u64>, End> {
        if earlier < G::VARIADIC_FLOATS { self.float(earlier).map(Some) } else { Ok(None) }
    }

    fn redirect(&mut self, address: u64, arguments: [u64; 3]) {
        self.argument_registers()[..arguments.len()].copy_from_slice(&arguments);
        self.jump(address);
    }

    /// Arguments fill the registers in order, so the first that has not been written ends them.
    fn most_arguments(&self) -> usize {
        let unwritten = (0..ARGUMENT_REGISTERS).find(|at| self.general(G::FIRST_ARGUMENT + at) == UNWRITTEN);
        unwritten.unwrap_or(ARGUMENT_REGISTERS + LIKELY_STACK_ARGUMENTS)
    }

    /// A callee may leave anything in the other argument registers.
    #[inline]
    fn return_with(&mut self, low: u64, high: Option<u64>) -> Result<(), End> {
        let registers = self.argument_registers();
        registers.fill(UNWRITTEN);
        (registers[0], registers[1]) = (low, high.unwrap_or(UNWRITTEN));
        self.jump(self.general(G::LINK_REGISTER));
        Ok(())
    }

    fn run_library(&mut self, _: &str, trap: u64, deadline: Option<Instant>) -> Result<(), End> {
        let caller = std::mem::replace(&mut self.engine.registers_mut().general[G::LINK_REGISTER], trap);
        self.engine.run_to(trap, deadline)?;
        self.engine.registers_mut().general[G::LINK_REGISTER] = caller;
        self.return_with(self.integer_result(), Some(self.general(G::FIRST_ARGUMENT + 1)))
    }
}
