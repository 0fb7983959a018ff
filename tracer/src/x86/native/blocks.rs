//! Copies a straight stretch of instructions into the code cache.

use super::mapping::Mapping;
use crate::x86::decode::Code;
use crate::x86::reader::decoder_at;
use crate::{Build, End};
use iced_x86::{EncodingKind, FlowControl, Instruction, Mnemonic, OpKind, Register};

/// Offsets in the mapping's page of variables: the number of the exit taken, and the address of `leave`.
pub const EXIT_NUMBER: u64 = 0;
pub const LEAVE: u64 = 8;
const EXIT_LENGTH: u8 = 16;
/// Where the stack protector's canary lies in the thread block. Reading the tracer's own does as well.
const CANARY: u64 = 0x28;

#[derive(Clone, Copy, Default)]
pub struct Block {
    /// 0 if there is none yet.
    pub address: u64,
    pub uses_vectors: bool,
}

#[derive(Clone, Copy)]
pub enum Transfer {
    Jump(u64),
    Call {
        target: u64,
        next: u64,
    },
    Return,
    /// Through a register or memory, by the instruction at this address.
    Indirect(u64),
}

#[derive(Clone, Copy)]
pub struct Exit {
    pub transfer: Transfer,
    /// How many instructions have run when the block leaves this way.
    pub instructions: u32,
}

fn uses_vectors(it: &Instruction) -> bool {
    let is_vector = |operand| it.op_kind(operand) == OpKind::Register && !it.op_register(operand).is_gpr();
    it.encoding() != EncodingKind::Legacy
        || (0..it.op_count()).any(is_vector)
        || matches!(it.mnemonic(), Mnemonic::Cvttsd2si | Mnemonic::Cvttss2si | Mnemonic::Ldmxcsr | Mnemonic::Stmxcsr)
}

fn uses_thread_storage(it: &Instruction) -> bool {
    let is_canary =
        (it.memory_base(), it.memory_index(), it.memory_displacement64()) == (Register::None, Register::None, CANARY);
    it.segment_prefix() == Register::FS && !is_canary
}

/// `fs` is the tracer's own, so the program's becomes `gs`. The program's `gs` has base 0, as `ds` does.
fn replace_segment(it: &Instruction, bytes: &mut [u8]) {
    const DS: u8 = 0x3e;
    const FS: u8 = 0x64;
    const GS: u8 = 0x65;
    let is_prefix = |byte: u8| matches!(byte, 0x26 | 0x2e | 0x36 | DS | FS..=0x67 | 0xf0 | 0xf2 | 0xf3);
    for byte in bytes.iter_mut().take_while(|byte| is_prefix(**byte)) {
        match *byte {
            FS if uses_thread_storage(it) => *byte = GS,
            GS => *byte = DS,
            _ => {}
        }
    }
}

struct Writer<'a> {
    mapping: &'a Mapping,
    exits: &'a mut Vec<Exit>,
    bytes: Vec<u8>,
    instructions: u32,
}

impl Writer<'_> {
    /// Appends a displacement to `target` from the end of an instruction that has `rest` more bytes.
    fn displacement(&mut self, target: u64, rest: usize) {
        let next = self.mapping.cache.start + (self.bytes.len() + 4 + rest) as u64;
        self.bytes.extend((target.wrapping_sub(next) as u32).to_le_bytes());
    }

    /// `movl $number, EXIT_NUMBER(%rip); jmp *LEAVE(%rip)`, which changes no register or flag.
    fn exit(&mut self, transfer: Transfer) {
        self.bytes.extend([0xc7, 0x05]);
        self.displacement(self.mapping.variables + EXIT_NUMBER, 4);
        self.bytes.extend((self.exits.len() as u32).to_le_bytes());
        self.bytes.extend([0xff, 0x25]);
        self.displacement(self.mapping.variables + LEAVE, 0);
        self.exits.push(Exit { transfer, instructions: self.instructions });
    }

    fn copy(&mut self, build: &Build, it: &Instruction) {
        let address = it.ip() - self.mapping.image.base;
        let mut original = build.executable.bytes_from(address)[..it.len()].to_vec();
        replace_segment(it, &mut original);
        if !it.is_ip_rel_memory_operand() {
            return self.bytes.extend(original);
        }
        let mut decoder = decoder_at(&build.executable, address, self.mapping.image.base);
        let again = decoder.decode();
        let (head, tail) = original.split_at(decoder.get_constant_offsets(&again).displacement_offset());
        self.bytes.extend(head);
        self.displacement(it.ip_rel_memory_address(), tail.len() - 4);
        self.bytes.extend(&tail[4..]);
    }
}

/// Only the block's first instruction may be watched: the recorder has seen that one.
pub fn translate(
    build: &Build,
    code: &mut Code,
    mapping: &mut Mapping,
    exits: &mut Vec<Exit>,
    start: u64,
) -> Result<Block, End> {
    let mut block = Block { address: mapping.cache.start, uses_vectors: false };
    let mut writer = Writer { mapping, exits, bytes: Vec::with_capacity(128), instructions: 0 };
    let mut at = start;
    let last = loop {
        let decoded = code.at(at)?;
        let it = &decoded.instruction;
        let needs_stepper = (uses_thread_storage(it) && writer.mapping.thread_pointer == 0)
            || matches!(it.mnemonic(), Mnemonic::Rdfsbase | Mnemonic::Rdgsbase);
        if at != start && (decoded.is_watched() || needs_stepper) {
            break Transfer::Jump(at);
        }
        if needs_stepper {
            return Err(End::NeedsStepper);
        }
        writer.instructions += 1;
        match it.flow_control() {
            FlowControl::Next => {
                block.uses_vectors |= uses_vectors(it);
                writer.copy(build, it);
            }
            FlowControl::ConditionalBranch => {
                // The opposite condition jumps over the exit. Conditions come in pairs that differ in bit 0.
                writer.bytes.extend([0x70 | (it.condition_code() as u8 - 1) ^ 1, EXIT_LENGTH]);
                writer.exit(Transfer::Jump(it.near_branch_target()));
            }
            FlowControl::UnconditionalBranch => break Transfer::Jump(it.near_branch_target()),
            FlowControl::Call => break Transfer::Call { target: it.near_branch_target(), next: it.next_ip() },
            FlowControl::Return if it.op_count() == 0 => break Transfer::Return,
            FlowControl::IndirectBranch | FlowControl::IndirectCall => break Transfer::Indirect(at),
            _ => return Err(End::NeedsStepper),
        }
        at = it.next_ip();
    };
    writer.exit(last);
    let bytes = writer.bytes;
    mapping.emit(&bytes)?;
    Ok(block)
}
