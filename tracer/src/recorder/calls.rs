//! Calling a function of the traced program.

use super::Recorder;
use crate::cpu::{Call, Cpu, Memory};
use crate::{End, ValueType};
use cmmfuzz_model::Shape;
use std::ops::Range;

/// Each pointer parameter gets this many zeroed bytes.
const SCRATCH_PER_PARAMETER: usize = 4096;
const SCRATCH_SLOTS: usize = 16;

fn narrowed(value: u64, size: u32, signed: bool) -> u64 {
    let unused = 64 - 8 * size.clamp(1, 8);
    if signed { ((value << unused) as i64 >> unused) as u64 } else { value << unused >> unused }
}

/// A number as an argument of this type.
pub(super) fn word_for(parameter: ValueType, number: i64) -> u64 {
    match parameter {
        ValueType::Bool => number as u64 & 1,
        ValueType::Integer { size, signed } => narrowed(number as u64, size, signed),
        ValueType::Float { size: 4 } => f32::from(number as i16).to_bits().into(),
        ValueType::Float { .. } => f64::from(number as i16).to_bits(),
        ValueType::Pointer { .. } | ValueType::Void | ValueType::Other => 0,
    }
}

impl<C: Cpu> Recorder<'_, C> {
    pub(super) fn call(
        &mut self,
        address: u64,
        arguments: &[(&Shape, Vec<u8>)],
        result: Option<(&Shape, u64)>,
        stack: Range<u64>,
    ) -> Result<(), End> {
        let (return_address, garbage) = (self.session.base + self.build.trap, self.job.garbage);
        self.session.cpu.enter(&Call { address, return_address, stack_top: stack.end, arguments, result, garbage })?;
        self.execute(&stack)
    }

    /// Calls an exported function. Returns its result, if it is a scalar, and the integers that its parameters point to.
    pub(super) fn call_function(&mut self, index: usize, argument: i64, stack: Range<u64>) -> Result<Vec<u64>, End> {
        let function = &self.build.functions()[index];
        let address = self.build.function_address(index).map(|address| self.session.base + address);
        let address =
            address.ok_or_else(|| End::Unsupported(format!("a build that has no function `{}`", function.name)))?;
        let scratch = self.session.arena.scratch + u64::from(self.acting.is_some()) * (64 << 10);
        let (mut arguments, mut outputs) = (Vec::new(), Vec::new());
        if self.acting.is_none() && self.blocks.entry == Some(index) {
            arguments.extend(function.declared.iter().map(|it| &*it.shape).zip(self.entry_arguments()?));
        }
        for (position, (parameter, declared)) in
            function.parameters.iter().zip(&function.declared).enumerate().skip(arguments.len())
        {
            let word = match *parameter {
                ValueType::Pointer { pointee } => {
                    let pointer = scratch + (position % SCRATCH_SLOTS * SCRATCH_PER_PARAMETER) as u64;
                    let mut memory = [0; SCRATCH_PER_PARAMETER];
                    if pointee > 0 {
                        memory[..8].copy_from_slice(&narrowed(argument as u64, pointee, false).to_le_bytes());
                        outputs.push((pointer, pointee));
                    }
                    self.session.write(pointer, &memory)?;
                    pointer
                }
                other => word_for(other, argument),
            };
            arguments.push((&*declared.shape, word.to_le_bytes().to_vec()));
        }
        // The result lies in the caller's frame.
        let result_size = function.result_shape.size().next_multiple_of(64);
        let stack = stack.start..stack.end.saturating_sub(result_size).max(stack.start);
        let result = (function.result == ValueType::Other).then_some((&*function.result_shape, stack.end));
        self.call(address, &arguments, result, stack)?;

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
