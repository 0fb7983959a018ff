//! Calling a function of the traced program, by the System V convention.

use super::Recorder;
use crate::cpu::Cpu;
use crate::x86::{Registers, low_double_of};
use crate::{End, ValueType};
use std::ops::Range;

/// Each pointer parameter gets this many zeroed bytes.
const SCRATCH_PER_PARAMETER: usize = 4096;
/// Zeroes above the return address stand in for any arguments passed on the stack.
const STACK_ARGUMENTS: usize = 256;

fn narrowed(value: u64, size: u32, signed: bool) -> u64 {
    let unused = 64 - 8 * size.clamp(1, 8);
    if signed { ((value << unused) as i64 >> unused) as u64 } else { value << unused >> unused }
}

impl<C: Cpu> Recorder<'_, C> {
    /// Calls the code at `address`, with `fill` in the registers that carry no argument.
    pub(super) fn call(&mut self, address: u64, arguments: &[u64], fill: u8, stack: Range<u64>) -> Result<(), End> {
        let trap = self.session.cpu.base() + self.build.trap;
        let mut frame = [0; 8 + STACK_ARGUMENTS];
        frame[..8].copy_from_slice(&trap.to_le_bytes());
        let stack_pointer = stack.end - frame.len() as u64;
        self.session.cpu.write(stack_pointer, &frame)?;
        let mut general = [u64::from_le_bytes([fill; 8]); 16];
        Registers::ARGUMENTS.iter().zip(arguments).for_each(|(&register, &value)| general[register] = value);
        general[Registers::RSP] = stack_pointer;
        *self.registers() = Registers { general, flags: Registers::INITIAL_FLAGS, rip: address };
        self.execute(&stack)
    }

    /// Calls an exported function. Returns its result, if it is a scalar, and the integers that its parameters point to.
    pub(super) fn call_function(&mut self, index: usize, argument: i64, stack: Range<u64>) -> Result<Vec<u64>, End> {
        let function = &self.build.functions()[index];
        let address = self.build.function_address(index).map(|address| self.session.cpu.base() + address);
        let address =
            address.ok_or_else(|| End::Unsupported(format!("a build that has no function `{}`", function.name)))?;
        let scratch = self.session.arena.scratch + u64::from(self.acting.is_some()) * (512 << 10);
        let fresh_memory = |slot: usize| scratch + (slot * SCRATCH_PER_PARAMETER) as u64;
        let (mut arguments, mut outputs, mut floats) = (Vec::new(), Vec::new(), 0);
        // A large aggregate is returned through a hidden first parameter; for a small one this is harmless garbage.
        let hidden =
            (function.result == ValueType::Other && function.parameters.is_empty()).then_some(&ValueType::Other);
        for parameter in hidden.into_iter().chain(&function.parameters).take(Registers::ARGUMENTS.len()) {
            match *parameter {
                ValueType::Bool => arguments.push(argument as u64 & 1),
                ValueType::Integer { size, signed } => arguments.push(narrowed(argument as u64, size, signed)),
                ValueType::Float { size } => {
                    let small = argument as i16;
                    let bits = if size == 4 { f32::from(small).to_bits().into() } else { f64::from(small).to_bits() };
                    low_double_of(self.session.cpu.vectors()?, floats).copy_from_slice(&bits.to_le_bytes());
                    floats += 1;
                }
                ValueType::Pointer { .. } | ValueType::Void | ValueType::Other => {
                    let (pointer, mut memory) = (fresh_memory(arguments.len()), [0; SCRATCH_PER_PARAMETER]);
                    if let ValueType::Pointer { pointee: size @ 1.. } = *parameter {
                        memory[..8].copy_from_slice(&narrowed(argument as u64, size, false).to_le_bytes());
                        outputs.push((pointer, size));
                    }
                    self.session.cpu.write(pointer, &memory)?;
                    arguments.push(pointer);
                }
            }
        }
        self.call(address, &arguments, self.job.garbage.unwrap_or(0), stack)?;

        let rax = self.registers().general[Registers::RAX];
        let mut values = match function.result {
            ValueType::Bool => vec![rax & 1],
            ValueType::Integer { size, .. } => vec![narrowed(rax, size, false)],
            ValueType::Pointer { .. } => vec![rax],
            ValueType::Float { size } => {
                let bytes = low_double_of(self.session.cpu.vectors()?, 0);
                vec![narrowed(bytes.iter().rev().fold(0, |bits, byte| bits << 8 | u64::from(*byte)), size, false)]
            }
            ValueType::Void | ValueType::Other => Vec::new(),
        };
        for (pointer, size) in outputs {
            values.push(narrowed(self.session.cpu.read_word(pointer)?, size, false));
        }
        Ok(values)
    }
}
