//! Calling a function of the traced program.

use super::Recorder;
use crate::cpu::{Call, Cpu, Memory};
use crate::{End, ValueType};
use std::ops::Range;

/// Each pointer parameter gets this many zeroed bytes.
const SCRATCH_PER_PARAMETER: usize = 4096;

fn narrowed(value: u64, size: u32, signed: bool) -> u64 {
    let unused = 64 - 8 * size.clamp(1, 8);
    if signed { ((value << unused) as i64 >> unused) as u64 } else { value << unused >> unused }
}

impl<C: Cpu> Recorder<'_, C> {
    pub(super) fn call(
        &mut self,
        address: u64,
        integers: &[u64],
        floats: &[u64],
        stack: Range<u64>,
    ) -> Result<(), End> {
        let (return_address, garbage) = (self.session.base + self.build.trap, self.job.garbage);
        self.session.cpu.enter(&Call { address, return_address, stack_top: stack.end, integers, floats, garbage })?;
        self.execute(&stack)
    }

    /// Calls an exported function. Returns its result, if it is a scalar, and the integers that its parameters point to.
    pub(super) fn call_function(&mut self, index: usize, argument: i64, stack: Range<u64>) -> Result<Vec<u64>, End> {
        let function = &self.build.functions()[index];
        let address = self.build.function_address(index).map(|address| self.session.base + address);
        let address =
            address.ok_or_else(|| End::Unsupported(format!("a build that has no function `{}`", function.name)))?;
        let scratch = self.session.arena.scratch + u64::from(self.acting.is_some()) * (64 << 10);
        let fresh_memory = |slot: usize| scratch + (slot * SCRATCH_PER_PARAMETER) as u64;
        let (mut arguments, mut outputs, mut floats) = (Vec::new(), Vec::new(), Vec::new());
        // A large aggregate is returned through a hidden first parameter; for a small one this is harmless garbage.
        let hidden =
            (function.result == ValueType::Other && function.parameters.is_empty()).then_some(&ValueType::Other);
        for parameter in hidden.into_iter().chain(&function.parameters).take(C::ARGUMENT_REGISTERS) {
            match *parameter {
                ValueType::Bool => arguments.push(argument as u64 & 1),
                ValueType::Integer { size, signed } => arguments.push(narrowed(argument as u64, size, signed)),
                ValueType::Float { size } => {
                    let small = argument as i16;
                    let bits = if size == 4 { f32::from(small).to_bits().into() } else { f64::from(small).to_bits() };
                    floats.push(bits);
                }
                ValueType::Pointer { .. } | ValueType::Void | ValueType::Other => {
                    let (pointer, mut memory) = (fresh_memory(arguments.len()), [0; SCRATCH_PER_PARAMETER]);
                    if let ValueType::Pointer { pointee: size @ 1.. } = *parameter {
                        memory[..8].copy_from_slice(&narrowed(argument as u64, size, false).to_le_bytes());
                        outputs.push((pointer, size));
                    }
                    self.session.write(pointer, &memory)?;
                    arguments.push(pointer);
                }
            }
        }
        self.call(address, &arguments, &floats, stack)?;

        let integer = self.session.cpu.integer_result();
        let mut values = match function.result {
            ValueType::Bool => vec![integer & 1],
            ValueType::Integer { size, .. } => vec![narrowed(integer, size, false)],
            ValueType::Pointer { .. } => vec![integer],
            ValueType::Float { size } => vec![narrowed(self.session.cpu.float_result()?, size, false)],
            ValueType::Void | ValueType::Other => Vec::new(),
        };
        for (pointer, size) in outputs {
            values.push(narrowed(self.session.cpu.memory().read_word(pointer)?, size, false));
        }
        Ok(values)
    }
}
