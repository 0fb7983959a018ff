//! Decodes each instruction once, and says whether the recorder has to see it.

use super::{decoder_at, instructions_of};
use crate::{Build, End};
use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, InstructionInfoOptions, Mnemonic, OpAccess, OpKind, Register,
    UsedMemory,
};
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nature {
    Ordinary,
    /// Has a `lock` prefix, or is an `xchg` with memory.
    Locked,
    Fence,
    /// `ud2` and the like: the program stops itself.
    Trap,
    Unaccountable,
}

pub struct Decoded {
    pub instruction: Instruction,
    pub nature: Nature,
    /// The memory operands, implicit ones included, that may be shared. Reads come first.
    pub operands: [Option<UsedMemory>; 2],
}

impl Decoded {
    pub fn is_watched(&self) -> bool {
        self.nature != Nature::Ordinary || self.operands[0].is_some()
    }
}

/// The code of one loaded executable. Addresses are run-time addresses.
pub struct Code {
    build: Arc<Build>,
    base: u64,
    /// For each byte of text, one more than its index in `decoded`, or 0.
    index: Vec<u32>,
    decoded: Vec<Decoded>,
    factory: InstructionInfoFactory,
    /// The function last asked about, and whether rbp is its frame pointer.
    frame: (Range<u64>, bool),
}

fn nature_of(instruction: &Instruction, has_memory: bool) -> Nature {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Mfence => Nature::Fence,
        Ud0 | Ud1 | Ud2 | Int3 | Hlt => Nature::Trap,
        Xchg if has_memory => Nature::Locked,
        _ if instruction.has_lock_prefix() => Nature::Locked,
        INVALID | Syscall | Sysenter | Int | Xbegin | Loop | Loope | Loopne | Jrcxz | Jecxz | Retf => {
            Nature::Unaccountable
        }
        _ if instruction.is_privileged() || instruction.flow_control() == FlowControl::Interrupt => {
            Nature::Unaccountable
        }
        _ => Nature::Ordinary,
    }
}

impl Code {
    pub fn new(build: Arc<Build>, base: u64) -> Self {
        let text = &build.executable.text;
        let index = vec![0; (text.end - text.start) as usize];
        Self { build, base, index, decoded: Vec::new(), factory: InstructionInfoFactory::new(), frame: (0..0, false) }
    }

    /// The offset of an address into the text.
    pub fn offset(&self, address: u64) -> Option<usize> {
        let offset = address.wrapping_sub(self.base + self.build.executable.text.start) as usize;
        (offset < self.index.len()).then_some(offset)
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn at(&mut self, address: u64) -> Result<&Decoded, End> {
        let offset = self.offset(address).ok_or_else(End::segfault)?;
        if self.index[offset] == 0 {
            let decoded = self.decode(address - self.base);
            self.decoded.push(decoded);
            self.index[offset] = self.decoded.len() as u32;
        }
        Ok(&self.decoded[self.index[offset] as usize - 1])
    }

    /// Whether rbp points into the stack throughout the function: it is set from rsp, and by nothing else.
    fn has_frame_pointer(&mut self, address: u64) -> bool {
        if !self.frame.0.contains(&address) {
            let executable = &self.build.executable;
            let Some(function) = executable.function_at(address) else { return false };
            let names_rbp = |it: &Instruction, operand| {
                it.op_kind(operand) == OpKind::Register && it.op_register(operand).full_register() == Register::RBP
            };
            let mut uses = instructions_of(executable, function.range.start)
                .filter(|it| (0..it.op_count()).any(|operand| names_rbp(it, operand)))
                .filter(|it| !matches!(it.mnemonic(), Mnemonic::Push | Mnemonic::Pop))
                .filter(|it| names_rbp(it, 0) || it.mnemonic() != Mnemonic::Mov);
            let is_set_up =
                uses.next().is_some_and(|it| it.mnemonic() == Mnemonic::Mov && it.op1_register() == Register::RSP);
            self.frame = (function.range.clone(), is_set_up && uses.next().is_none());
        }
        self.frame.1
    }

    /// Stack, thread-local and constant data are not shared. An index register could lead anywhere.
    fn is_private(&mut self, at: u64, segment: Register, base: Register, index: Register, displacement: u64) -> bool {
        match (base, index) {
            _ if matches!(segment, Register::FS | Register::GS) => true,
            (Register::RSP, Register::None) => true,
            (Register::RBP, Register::None) => self.has_frame_pointer(at),
            (Register::None | Register::RIP, Register::None) => {
                let (executable, address) = (&self.build.executable, displacement.wrapping_sub(self.base));
                (executable.span.start..executable.writable.start).contains(&address)
            }
            _ => false,
        }
    }

    fn decode(&mut self, at: u64) -> Decoded {
        let it = decoder_at(&self.build.executable, at, self.base).decode();
        let has_explicit = (0..it.op_count()).any(|operand| it.op_kind(operand) == OpKind::Memory);
        let has_implicit = it.is_string_instruction() || it.op0_kind() == OpKind::MemorySegRDI;
        let mut decoded = Decoded { instruction: it, nature: nature_of(&it, has_explicit), operands: [None; 2] };
        let explicit = (it.memory_segment(), it.memory_base(), it.memory_index(), it.memory_displacement64());
        if !has_implicit && (!has_explicit || self.is_private(at, explicit.0, explicit.1, explicit.2, explicit.3)) {
            return decoded;
        }
        let used = self.factory.info_options(&it, InstructionInfoOptions::NO_REGISTER_USAGE).used_memory();
        let is_stack = |memory: &UsedMemory| (memory.base(), memory.index()) == (Register::RSP, Register::None);
        let mut shared =
            used.iter().filter(|memory| memory.access() != OpAccess::NoMemAccess && !is_stack(memory)).copied();
        decoded.operands = [shared.next(), shared.next()];
        if decoded.operands[1].is_some_and(|second| matches!(second.access(), OpAccess::Read | OpAccess::CondRead)) {
            decoded.operands.swap(0, 1);
        }
        let is_sizeless = |memory: &UsedMemory| memory.memory_size().size() == 0 && !it.is_string_instruction();
        if shared.next().is_some() || decoded.operands.iter().flatten().any(is_sizeless) {
            decoded.nature = Nature::Unaccountable;
        }
        decoded
    }
}
