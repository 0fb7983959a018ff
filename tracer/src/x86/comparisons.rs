//! Which instructions set flags that a later one acts on, and what they compare.

use super::engine::Engine;
use super::reader::decoder_at;
use super::registers::lane;
use crate::binary::elf::Executable;
use crate::{End, Relation};
use iced_x86::{ConditionCode, FlowControl, Instruction, Mnemonic, OpKind, Register, RflagsBits};

/// How many instructions are searched for those that read the flags, and for the jump behind a bounds check.
const FLAGS_REACH: usize = 48;
const TABLE_REACH: usize = 8;

/// A condition or its opposite.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Zero,
    Sign,
    Less,
    LessOrEqual,
    Carry,
    CarryOrZero,
    InTable,
}
use Condition::*;

const CONDITIONS: [Condition; 7] = [Zero, Sign, Less, LessOrEqual, Carry, CarryOrZero, InTable];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// The flags compare the two operands.
    Difference,
    /// They compare the accumulator with the first.
    Exchange,
    /// They describe the result.
    Result,
    /// The carry is one bit of the first operand.
    Bit,
    Float(u8),
}

#[derive(Clone, Copy)]
pub struct Comparator {
    form: Form,
    /// A bit for each condition that is tested.
    conditions: u8,
}

fn form_of(it: &Instruction) -> Option<Form> {
    use Mnemonic::*;
    Some(match it.mnemonic() {
        Cmp | Sub => Form::Difference,
        Cmpxchg => Form::Exchange,
        Test | And | Andn | Or | Xor | Add | Xadd | Inc | Dec | Neg | Shl | Sal | Shr | Sar | Blsr => Form::Result,
        Bt | Bts | Btr | Btc => Form::Bit,
        Ucomiss | Comiss | Vucomiss | Vcomiss => Form::Float(4),
        Ucomisd | Comisd | Vucomisd | Vcomisd => Form::Float(8),
        _ => return None,
    })
}

fn condition_of(it: &Instruction) -> Option<Condition> {
    use ConditionCode::*;
    Some(match it.condition_code() {
        e | ne => Zero,
        s | ns => Sign,
        l | ge => Less,
        le | g => LessOrEqual,
        b | ae => Carry,
        be | a => CarryOrZero,
        _ if matches!(it.mnemonic(), Mnemonic::Adc | Mnemonic::Sbb) => Carry,
        _ => return Option::None,
    })
}

/// Whether `branch`, which tests `compare` for "above", guards a jump through a table.
fn guards_table(executable: &Executable, compare: &Instruction, branch: &Instruction, base: u64) -> bool {
    if compare.mnemonic() != Mnemonic::Cmp || !compare.try_immediate(1).is_ok_and(|last| last < 63) {
        return false;
    }
    let in_range = match branch.mnemonic() {
        Mnemonic::Ja => branch.next_ip(),
        Mnemonic::Jbe => branch.near_branch_target(),
        _ => return false,
    };
    let mut path = decoder_at(executable, in_range.wrapping_sub(base), base).into_iter().take(TABLE_REACH);
    let transfer = path.find(|it| it.flow_control() != FlowControl::Next);
    transfer.is_some_and(|it| it.is_jmp_near_indirect() && !it.is_ip_rel_memory_operand())
}

/// A bit for each condition that is tested while the flags are still those of `setter`.
fn conditions_tested(executable: &Executable, setter: &Instruction, base: u64) -> u8 {
    let (mut conditions, mut paths) = (0, vec![(setter.next_ip(), setter.rflags_modified())]);
    for _ in 0..FLAGS_REACH {
        let Some((address, live)) = paths.pop() else { break };
        let it = decoder_at(executable, address.wrapping_sub(base), base).decode();
        if let Some(condition) = condition_of(&it).filter(|_| it.rflags_read() & !live == 0) {
            let condition = if guards_table(executable, setter, &it, base) { InTable } else { condition };
            conditions |= 1 << condition as u8;
        }
        let live = live & !it.rflags_modified();
        if live & (RflagsBits::ZF | RflagsBits::SF | RflagsBits::CF) == 0 {
            continue;
        }
        if matches!(it.flow_control(), FlowControl::ConditionalBranch | FlowControl::UnconditionalBranch) {
            paths.insert(0, (it.near_branch_target(), live));
        }
        if matches!(it.flow_control(), FlowControl::ConditionalBranch | FlowControl::Next) {
            paths.insert(0, (it.next_ip(), live));
        }
    }
    conditions
}

fn truncated(value: u64, size: u8) -> u64 {
    value & u64::MAX >> (64 - 8 * size)
}

fn signed(value: u64, size: u8) -> i64 {
    (value << (64 - 8 * size)) as i64 >> (64 - 8 * size)
}

/// The value of an operand; 0 if there is none. A memory operand lies `offset` bytes further on.
fn operand(it: &Instruction, index: u32, size: u8, offset: i64, cpu: &mut impl Engine) -> Result<u64, End> {
    if index >= it.op_count() {
        return Ok(0);
    }
    let value = match (it.op_kind(index), it.op_register(index)) {
        (OpKind::Register, register) if register.is_xmm() => lane(cpu.vectors()?, register, 0, size.into()),
        (OpKind::Register, register @ (Register::AH | Register::BH | Register::CH | Register::DH)) => {
            cpu.registers().whole(register) >> 8
        }
        (OpKind::Register, register) => cpu.registers().whole(register),
        (OpKind::Memory, _) => {
            let (registers, mut bytes) = (cpu.registers(), [0; 8]);
            let address = it.virtual_address(index, 0, |register, _, _| Some(registers.whole(register)));
            cpu.read(address.unwrap_or(0).wrapping_add_signed(offset), &mut bytes[..size.into()])?;
            u64::from_le_bytes(bytes)
        }
        _ => it.immediate(index),
    };
    Ok(truncated(value, size))
}

fn result_of(it: &Instruction, left: u64, right: u64, size: u8, cpu: &mut impl Engine) -> Result<u64, End> {
    use Mnemonic::*;
    let count = right & if size == 8 { 63 } else { 31 };
    let result = match it.mnemonic() {
        Or => left | right,
        Xor => left ^ right,
        Add | Xadd => left.wrapping_add(right),
        Inc => left.wrapping_add(1),
        Dec => left.wrapping_sub(1),
        Neg => left.wrapping_neg(),
        Shl | Sal => left << count,
        Shr => left >> count,
        Sar => (signed(left, size) >> count) as u64,
        Andn => !right & operand(it, 2, size, 0, cpu)?,
        Blsr => right & right.wrapping_sub(1),
        _ => left & right,
    };
    Ok(truncated(result, size))
}

impl Comparator {
    pub fn of(executable: &Executable, it: &Instruction, base: u64) -> Option<Self> {
        let form = form_of(it)?;
        let conditions = conditions_tested(executable, it, base);
        (conditions != 0).then_some(Self { form, conditions })
    }

    /// Gives `note` each relation that is tested, with the size and the operands. The instruction has yet to run.
    pub fn evaluate(
        self,
        it: &Instruction,
        cpu: &mut impl Engine,
        mut note: impl FnMut(Relation, u8, u64, u64),
    ) -> Result<(), End> {
        let size = match (self.form, it.op0_kind()) {
            (Form::Float(size), _) => size,
            (_, OpKind::Register) => it.op0_register().size() as u8,
            _ => it.memory_size().size() as u8,
        };
        let (bits, second) = (8 * u64::from(size), operand(it, 1, size, 0, cpu)?);
        let is_bit_string = self.form == Form::Bit && it.op1_kind() == OpKind::Register;
        let offset = if is_bit_string { signed(second, size).div_euclid(bits as i64) * i64::from(size) } else { 0 };
        let first = operand(it, 0, size, offset, cpu)?;
        let double = |bits: u64| if size == 4 { f64::from(f32::from_bits(bits as u32)).to_bits() } else { bits };
        let (left, right) = match self.form {
            Form::Difference => (first, second),
            Form::Exchange => (truncated(cpu.registers().whole(Register::RAX), size), first),
            Form::Result => (result_of(it, first, second, size, cpu)?, 0),
            Form::Bit => (first & 1 << (second % bits), 0),
            Form::Float(_) => (double(first), double(second)),
        };
        let mut noted = 0_u32;
        for condition in CONDITIONS.into_iter().filter(|condition| self.conditions >> *condition as u8 & 1 == 1) {
            let (relation, left, right) = match (self.form, condition, it.mnemonic()) {
                (Form::Float(_), Zero, _) => (Relation::FloatEqual, left, right),
                (Form::Float(_), Carry, _) => (Relation::FloatLess, left, right),
                (Form::Float(_), CarryOrZero, _) => (Relation::FloatLessOrEqual, left, right),
                (Form::Bit, Carry, _) => (Relation::Equal, left, right),
                (Form::Float(_) | Form::Bit, ..) => continue,
                (Form::Result, Carry, Mnemonic::Add | Mnemonic::Xadd) => (Relation::Below, left, first),
                (Form::Result, Carry, Mnemonic::Neg) | (Form::Result, CarryOrZero, _) => (Relation::Equal, left, right),
                (Form::Result, Carry, _) => continue,
                (_, Zero, _) => (Relation::Equal, left, right),
                (_, Sign, _) => (Relation::Less, truncated(left.wrapping_sub(right), size), 0),
                (_, Less, _) => (Relation::Less, left, right),
                (_, LessOrEqual, _) => (Relation::LessOrEqual, left, right),
                (_, Carry, _) => (Relation::Below, left, right),
                (_, CarryOrZero, _) => (Relation::BelowOrEqual, left, right),
                (_, InTable, _) => (Relation::Index, left, right),
            };
            if noted >> relation as u32 & 1 == 0 {
                noted |= 1 << relation as u32;
                note(relation, size, left, right);
            }
        }
        Ok(())
    }
}
