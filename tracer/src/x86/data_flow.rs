//! Which registers an instruction's results come from. x86-64 keeps its order without dependencies, so this is asked only
//! of the reference, and names no input that is in doubt.

use super::registers::Registers;
use crate::cpu::{DataFlow, Movement, RegisterRoles, RegisterSet};
use iced_x86::{ConditionCode, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

/// The general registers have the bits of their numbers.
const FIRST_VECTOR: usize = 16;
const FLAGS: RegisterSet = 1 << 48;

pub const ROLES: RegisterRoles = RegisterRoles {
    arguments: &Registers::ARGUMENTS,
    results: &[Registers::RAX, Registers::RDX, FIRST_VECTOR],
    frame: 1 << Registers::RSP | 1 << Registers::RBP,
};

/// Values are not followed through the x87 stack.
fn set_of(register: Register) -> RegisterSet {
    match register {
        _ if register.is_gpr() => 1 << register.full_register().number(),
        _ if register.is_vector_register() => 1 << (FIRST_VECTOR + register.number()),
        _ => 0,
    }
}

fn reads(access: OpAccess) -> bool {
    matches!(access, OpAccess::Read | OpAccess::CondRead | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}

fn writes(access: OpAccess) -> bool {
    matches!(access, OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}

/// It makes a scalar from its last operand, and keeps the rest of a vector, which nothing reads.
fn has_one_source(it: &Instruction) -> bool {
    use Mnemonic::*;
    let mnemonic = it.mnemonic();
    matches!(mnemonic, Cvtsi2sd | Cvtsi2ss | Cvtsd2ss | Cvtss2sd | Vcvtsi2sd | Vcvtsi2ss | Vcvtsd2ss | Vcvtss2sd)
        || matches!(mnemonic, Vcvtusi2sd | Vcvtusi2ss | Sqrtsd | Sqrtss | Vsqrtsd | Vsqrtss)
        || matches!(mnemonic, Movss | Movsd | Vmovss | Vmovsd | Movlpd | Movlps)
}

fn movement(it: &Instruction) -> Option<Movement> {
    use Mnemonic::*;
    let registers = (0..it.op_count()).filter(|&at| it.op_kind(at) == OpKind::Register).map(|at| it.op_register(at));
    let width = registers.clone().map(|register| register.size() as u64).min().unwrap_or(8);
    let count = it.try_immediate(1).ok().map(|count| count as i32);
    match it.mnemonic() {
        // A high byte is not followed.
        Mov | Movzx | Movsx if registers.clone().any(|it| (Register::AH..=Register::BH).contains(&it)) => {
            Some(Movement { taken: 0, shift: 0, kept: 0 })
        }
        Mov | Movzx | Movsx | Movsxd | Movd | Movq | And | Or => Movement::shifting(width, 0),
        Cwde => Movement::shifting(2, 0),
        Cdqe => Movement::shifting(4, 0),
        Shl | Sal => Movement::shifting(width, count?),
        Shr | Sar => Movement::shifting(width, -count?),
        _ => None,
    }
}

pub fn of(it: &Instruction) -> DataFlow {
    let mut factory = InstructionInfoFactory::new();
    let (info, mut flow) = (factory.info(it), DataFlow::default());
    let memory = || info.used_memory().iter().filter(|memory| memory.access() != OpAccess::NoMemAccess);
    flow.address = memory().fold(0, |all, memory| all | set_of(memory.base()) | set_of(memory.index()));
    let used = |is_wanted: fn(OpAccess) -> bool| {
        let registers = info.used_registers().iter().filter(|used| is_wanted(used.access()));
        registers.fold(0, |all, used| all | set_of(used.register()))
    };
    let named = |operand| if it.op_kind(operand) == OpKind::Register { set_of(it.op_register(operand)) } else { 0 };
    let operands =
        (0..it.op_count()).filter(|&operand| reads(info.op_access(operand))).fold(0, |all, at| all | named(at));
    let mut inputs = used(reads) & (operands | !flow.address);
    if has_one_source(it) {
        inputs &= named(it.op_count() - 1);
    } else if it.mnemonic() == Mnemonic::Sbb && named(0) == named(1) {
        inputs = 0;
    }
    let mut outputs = used(writes) | if it.rflags_modified() == 0 { 0 } else { FLAGS };
    if it.is_string_instruction() || it.is_stack_instruction() {
        outputs &= !flow.address;
    }
    match it.flow_control() {
        FlowControl::ConditionalBranch => return DataFlow { decides: FLAGS, ..DataFlow::default() },
        _ if it.condition_code() != ConditionCode::None => flow.selectors = FLAGS,
        _ if matches!(it.mnemonic(), Mnemonic::Adc | Mnemonic::Sbb) => inputs |= FLAGS,
        _ => {}
    }
    if memory().any(|memory| writes(memory.access())) {
        flow.stored = inputs | flow.selectors;
    }
    if memory().any(|memory| reads(memory.access())) {
        flow.loaded = outputs;
        // What only moves a value has computed nothing.
        outputs = if inputs | flow.selectors == 0 { 0 } else { outputs };
    }
    DataFlow { inputs, outputs, movement: movement(it).filter(|_| inputs != 0 && outputs != 0), ..flow }
}

#[cfg(test)]
mod tests {
    use super::*;
    use iced_x86::{Decoder, DecoderOptions};

    #[test]
    fn values_are_followed_through_each_kind_of_instruction() {
        let (none, [rax, rcx, rdx, rbp, xmm0]) = (DataFlow::default(), [0, 1, 2, 5, FIRST_VECTOR].map(|bit| 1 << bit));
        let sum = rax | FLAGS;
        let rows: [(&[u8], _, _); 9] = [
            (&[0x01, 0xc8], "add %ecx, %eax", DataFlow { inputs: rax | rcx, outputs: sum, ..none }),
            (&[0x31, 0xc0], "xor %eax, %eax", DataFlow { outputs: sum, ..none }),
            (&[0x8b, 0x00], "mov (%rax), %eax", DataFlow { address: rax, loaded: rax, ..none }),
            (
                &[0x03, 0x02],
                "add (%rdx), %eax",
                DataFlow { address: rdx, inputs: rax, outputs: sum, loaded: sum, ..none },
            ),
            (&[0x89, 0x45, 0xfc], "mov %eax, -4(%rbp)", DataFlow { address: rbp, inputs: rax, stored: rax, ..none }),
            (&[0x8d, 0x04, 0x0a], "lea (%rdx,%rcx), %eax", DataFlow { inputs: rdx | rcx, outputs: rax, ..none }),
            (&[0x0f, 0x94, 0xc0], "sete %al", DataFlow { selectors: FLAGS, outputs: rax, ..none }),
            (&[0xf2, 0x0f, 0x2a, 0xc0], "cvtsi2sd %eax, %xmm0", DataFlow { inputs: rax, outputs: xmm0, ..none }),
            (&[0x74, 0x00], "je", DataFlow { decides: FLAGS, ..none }),
        ];
        for (bytes, text, expected) in rows {
            assert_eq!(of(&Decoder::new(64, bytes, DecoderOptions::NONE).decode()), expected, "{text}");
        }
    }
}
