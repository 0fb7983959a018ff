//! Runs blocks, and carries out the transfers between them.

use super::blocks::{self, Block, Exit, Transfer};
use super::mapping::Mapping;
use super::switch::{self, Context};
use crate::cpu::Memory;
use crate::x86::decode::Code;
use crate::x86::engine::Engine;
use crate::x86::reader::decoder_at;
use crate::x86::registers::{Registers, reset_mxcsr, thread_storage};
use crate::{Build, End};
use iced_x86::OpKind;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

pub struct Native {
    build: Arc<Build>,
    mapping: Mapping,
    context: Box<Context>,
    /// For each byte of text, one more than the index of the block that starts there, or 0; without the stack
    /// watched, and with it.
    index: [Vec<u32>; 2],
    blocks: Vec<Block>,
    exits: Vec<Exit>,
}

impl Native {
    /// To be called before a fork. The decoder builds its tables on first use, behind a lock that another thread might hold.
    pub fn prepare(build: &Build) {
        let _ = decoder_at(&build.executable, build.trap, 0).decode();
    }

    /// # Safety
    /// The process must have one thread, and nothing to lose: the program may kill it.
    pub unsafe fn new(build: Arc<Build>) -> Option<Self> {
        let mapping = Mapping::new(&build).filter(|_| std::arch::is_x86_feature_detected!("xsave"))?;
        // SAFETY: the page of variables is mapped, and aligned.
        unsafe { ((mapping.variables + blocks::LEAVE) as *mut unsafe extern "sysv64" fn()).write(switch::leave) };
        let mut context = Context::new();
        context.registers.thread_pointer = mapping.thread_pointer;
        Some(Self { build, mapping, context, index: Default::default(), blocks: Vec::new(), exits: Vec::new() })
    }

    #[cold]
    fn translate(&mut self, code: &mut Code, offset: usize) -> Result<Block, End> {
        let block =
            blocks::translate(&self.build, code, &mut self.mapping, &mut self.exits, self.context.registers.rip)?;
        self.blocks.push(block);
        let index = &mut self.index[usize::from(code.watches_stack())];
        if index.is_empty() {
            *index = vec![0; code.len()];
        }
        index[offset] = self.blocks.len() as u32;
        Ok(block)
    }

    fn push(&mut self, value: u64) -> Result<(), End> {
        let stack_pointer = &mut self.context.registers.general[Registers::RSP];
        *stack_pointer = stack_pointer.wrapping_sub(8);
        self.mapping.image.write(*stack_pointer, &value.to_le_bytes())
    }

    fn indirect(&mut self, code: &mut Code, address: u64) -> Result<u64, End> {
        let (it, registers) = (code.at(address)?.instruction, self.context.registers);
        let target = match it.op0_kind() {
            OpKind::Register => registers.whole(it.op0_register()),
            _ => {
                self.read_word(it.virtual_address(0, 0, |register, _, _| Some(registers.whole(register))).unwrap_or(0))?
            }
        };
        if it.is_call_near_indirect() {
            self.push(it.next_ip())?;
        }
        Ok(target)
    }
}

impl Memory for Native {
    fn base(&self) -> u64 {
        self.mapping.image.base
    }

    fn import_at(&self, address: u64) -> Option<usize> {
        self.mapping.image.import_at(address)
    }

    fn thread_storage(&self) -> Range<u64> {
        thread_storage(&self.build.executable, self.mapping.thread_pointer)
    }

    fn errno_address(&self) -> Option<u64> {
        Some(self.mapping.image.errno)
    }

    #[inline]
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), End> {
        self.mapping.image.read(address, bytes)
    }

    #[inline]
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        self.mapping.image.write(address, bytes)
    }

    #[inline]
    fn permit(&self, address: u64, size: u64, writes: bool) -> Result<(), End> {
        self.mapping.image.permit(address, size, writes)
    }
}

impl Engine for Native {
    #[inline]
    fn registers(&self) -> &Registers {
        &self.context.registers
    }

    #[inline]
    fn registers_mut(&mut self) -> &mut Registers {
        &mut self.context.registers
    }

    fn vectors(&mut self) -> Result<&mut [u8], End> {
        Ok(&mut self.context.vectors)
    }

    fn reset_floating_point(&mut self) {
        switch::reset_x87();
        reset_mxcsr(&mut self.context.vectors);
    }

    #[inline]
    fn advance(&mut self, code: &mut Code) -> Result<u32, End> {
        let offset = code.offset(self.context.registers.rip).ok_or_else(End::segfault)?;
        let block = match self.index[usize::from(code.watches_stack())].get(offset) {
            None | Some(0) => self.translate(code, offset)?,
            Some(&number) => self.blocks[number as usize - 1],
        };
        // SAFETY: every block ends in an exit, which sets the exit number. Its one access that may not be to
        // the stack has been permitted. A stray access through the stack pointer costs this process alone,
        // which `new`'s caller accepts, and what it reports is confirmed under ptrace.
        let exit = unsafe {
            self.context.run(block.address, block.uses_vectors);
            self.exits[((self.mapping.variables + blocks::EXIT_NUMBER) as *const u32).read() as usize]
        };
        self.context.registers.rip = match exit.transfer {
            Transfer::Jump(target) => target,
            Transfer::Call { target, next } => self.push(next).map(|()| target)?,
            Transfer::Return => {
                self.context.registers.general[Registers::RSP] += 8;
                self.read_word(self.context.registers.stack_pointer() - 8)?
            }
            Transfer::Indirect(address) => self.indirect(code, address)?,
        };
        Ok(exit.instructions)
    }

    fn run_library(&mut self, _: u64, _: Option<Instant>) -> Result<(), End> {
        Err(End::NeedsStepper)
    }
}
