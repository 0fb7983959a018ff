//! Decodes each instruction once, and says whether the recorder has to see it.

use super::comparisons::Comparator;
use super::reader::{decoder_at, instructions_of};
use crate::cpu::Nature;
use crate::markers::marker_at;
use crate::routines::Routine;
use crate::{Build, End};
use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, InstructionInfoOptions, Mnemonic, OpAccess, OpKind, Register,
    UsedMemory,
};
use std::ops::Range;
use std::sync::Arc;

pub struct Decoded {
    pub instruction: Instruction,
    /// Counts the instructions in the order in which they were first met.
    pub number: u32,
    pub nature: Nature,
    /// It may touch shared memory, or calls a routine that may.
    pub is_site: bool,
    pub comparator: Option<Comparator>,
    /// The memory operands, implicit ones included, that may be shared. Reads come first.
    pub operands: [Option<UsedMemory>; 2],
}

impl Decoded {
    pub fn is_watched(&self) -> bool {
        self.nature != Nature::Ordinary || self.operands[0].is_some() || self.is_site || self.comparator.is_some()
    }
}

/// The code of one loaded executable. Addresses are run-time addresses.
pub struct Code {
    build: Arc<Build>,
    base: u64,
    /// For each byte of text, one more than its index in `decoded`, or 0; without the stack watched, and with it.
    index: [Vec<u32>; 2],
    decoded: Vec<Decoded>,
    classifier: Classifier,
}

/// Works out what an instruction does, as far as that does not depend on registers.
pub struct Classifier {
    base: u64,
    factory: InstructionInfoFactory,
    /// The function last asked about, and whether rbp is its frame pointer.
    frame: (Range<u64>, bool),
    watches_stack: bool,
}

fn nature_of(instruction: &Instruction, has_memory: bool) -> Nature {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Mfence => Nature::Fence,
        Sfence => Nature::StoreFence,
        Movnti | Movntq | Movntdq | Movntps | Movntpd | Movntss | Movntsd | Vmovntdq | Vmovntps | Vmovntpd
        | Maskmovq | Maskmovdqu | Vmaskmovdqu | Movdiri | Movdir64b => Nature::Streaming,
        Ud0 | Ud1 | Ud2 | Int3 | Hlt => Nature::Trap,
        Syscall => Nature::SystemCall,
        Xchg if has_memory => Nature::Locked,
        _ if instruction.has_lock_prefix() => Nature::Locked,
        INVALID | Wrfsbase | Wrgsbase | Sysenter | Int | Xbegin | Loop | Loope | Loopne | Jrcxz | Jecxz | Retf => {
            Nature::Unaccountable
        }
        _ if instruction.is_privileged() || instruction.flow_control() == FlowControl::Interrupt => {
            Nature::Unaccountable
        }
        _ => Nature::Ordinary,
    }
}

fn is_idle(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Or | Mnemonic::Add)
        && instruction.try_immediate(1).is_ok_and(|it| it == 0)
}

impl Code {
    pub fn new(build: Arc<Build>, base: u64) -> Self {
        let text = &build.executable.text;
        let index = [(); 2].map(|()| vec![0; (text.end - text.start) as usize]);
        Self { build, base, index, decoded: Vec::new(), classifier: Classifier::new(base) }
    }

    /// The offset of an address into the text.
    pub fn offset(&self, address: u64) -> Option<usize> {
        let offset = address.wrapping_sub(self.base + self.build.executable.text.start) as usize;
        (offset < self.len()).then_some(offset)
    }

    pub fn len(&self) -> usize {
        self.index[0].len()
    }

    pub fn watches_stack(&self) -> bool {
        self.classifier.watches_stack
    }

    pub fn watch_stack(&mut self, watches: bool) {
        self.classifier.watches_stack = watches;
    }

    #[inline]
    pub fn at(&mut self, address: u64) -> Result<&Decoded, End> {
        let offset = self.offset(address).ok_or_else(End::segfault)?;
        let index = &mut self.index[usize::from(self.classifier.watches_stack)][offset];
        if *index == 0 {
            let (executable, number) = (&self.build.executable, self.decoded.len() as u32);
            let it = decoder_at(executable, address - self.base, self.base).decode();
            let comparator = Comparator::of(executable, &it, self.base);
            self.decoded.push(Decoded { number, comparator, ..self.classifier.classify(&self.build, it) });
            *index = self.decoded.len() as u32;
        }
        Ok(&self.decoded[*index as usize - 1])
    }
}

impl Classifier {
    pub fn new(base: u64) -> Self {
        Self { base, factory: InstructionInfoFactory::new(), frame: (0..0, false), watches_stack: false }
    }

    /// Whether rbp points into the stack throughout the function: it is set from rsp, and by nothing else.
    fn has_frame_pointer(&mut self, build: &Build, address: u64) -> bool {
        if !self.frame.0.contains(&address) {
            let executable = &build.executable;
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

    /// Whether the operand is plainly on the stack, a constant, or the loader's. An index register could lead anywhere.
    fn is_private(&mut self, build: &Build, at: u64, it: &Instruction) -> bool {
        match (it.memory_base(), it.memory_index()) {
            // The thread's own address and the stack protector's canary lie above its variables.
            (Register::None, Register::None) if it.memory_segment() == Register::FS => {
                it.memory_displacement64() as i64 >= 0
            }
            _ if it.memory_segment() == Register::FS => false,
            // Compilers make a barrier with a locked instruction on whatever lies at the top of the stack.
            (Register::RSP, Register::None) => !self.watches_stack || (it.has_lock_prefix() && is_idle(it)),
            (Register::RBP, Register::None) => !self.watches_stack && self.has_frame_pointer(build, at),
            (Register::None | Register::RIP, Register::None) => {
                build.is_constant(it.memory_displacement64().wrapping_sub(self.base))
            }
            _ => false,
        }
    }

    /// The name of the library function or stub that the instruction calls or jumps to.
    fn routine<'a>(&self, build: &'a Build, it: &Instruction) -> Option<&'a str> {
        if it.op0_kind() == OpKind::NearBranch64 {
            return build.routine_at(it.near_branch_target().wrapping_sub(self.base));
        }
        let is_indirect = it.is_call_near_indirect() || it.is_jmp_near_indirect();
        // The jump of a PLT entry is in no function, and stands for the call that led there.
        if !is_indirect || !it.is_ip_rel_memory_operand() || build.executable.function_at(it.ip() - self.base).is_none()
        {
            return None;
        }
        build.executable.import_in(it.ip_rel_memory_address().wrapping_sub(self.base))
    }

    /// Leaves the number and the comparator open.
    pub fn classify(&mut self, build: &Build, it: Instruction) -> Decoded {
        let at = it.ip() - self.base;
        let has_explicit = (0..it.op_count()).any(|operand| it.op_kind(operand) == OpKind::Memory);
        let has_implicit = it.is_string_instruction() || it.op0_kind() == OpKind::MemorySegRDI;
        let mut decoded = Decoded {
            instruction: it,
            number: 0,
            nature: nature_of(&it, has_explicit),
            is_site: self.routine(build, &it).is_some_and(|name| Routine::named(name).may_share()),
            comparator: None,
            operands: [None; 2],
        };
        if it.mnemonic() == Mnemonic::Nop
            && let Some(marker) = marker_at(build.target(), build.executable.bytes_from(at))
        {
            return Decoded { nature: Nature::Marker(marker), ..decoded };
        }
        if !has_implicit && (!has_explicit || self.is_private(build, at, &it)) {
            return decoded;
        }
        let is_in_frame = it.memory_base() == Register::RBP && self.has_frame_pointer(build, at);
        let is_elsewhere = it.memory_base() == Register::RSP || is_in_frame || it.memory_segment() == Register::FS;
        let used = self.factory.info_options(&it, InstructionInfoOptions::NO_REGISTER_USAGE).used_memory();
        // What a push, pop or call does to the top of the stack is no access to a variable.
        let is_stack = |memory: &UsedMemory| {
            let is_implicit = (memory.access() == OpAccess::Write) == (it.stack_pointer_increment() < 0);
            (memory.base(), memory.index()) == (Register::RSP, Register::None)
                && it.is_stack_instruction()
                && is_implicit
        };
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
        decoded.is_site |= decoded.operands[0].is_some() && !is_elsewhere;
        decoded
    }
}
