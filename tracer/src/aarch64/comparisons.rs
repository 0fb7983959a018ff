//! Which instructions test something that a branch or a selection depends on, and what they compare.

use super::sve::lane;
use super::word::{Group, LENGTH, LINK_REGISTER, Word, value_of};
use crate::binary::elf::Executable;
use crate::qemu::{Destination, Engine, Registers, Transfer};
use crate::{End, Relation};

/// How many instructions are searched for those that read the flags, and for the jump behind a bounds check.
const FLAGS_REACH: usize = 32;
const TABLE_REACH: u64 = 8;

/// A condition's code without its last bit, which gives the opposite.
const ZERO: u32 = 0;
const CARRY: u32 = 1;
const SIGN: u32 = 2;
const HIGHER: u32 = 4;
const LESS: u32 = 5;
const GREATER: u32 = 6;
/// No code: `HIGHER` as the bounds check of a jump table.
const IN_TABLE: u32 = 8;

pub fn is_of_floats(word: Word) -> bool {
    word.is(0xff20_fc07, 0x1e20_2000) || is_conditional_float_compare(word)
}

fn is_conditional_float_compare(word: Word) -> bool {
    word.is(0xff20_0c00, 0x1e20_0400)
}

/// `ccmp` or `ccmn`.
fn is_conditional_compare(word: Word) -> bool {
    word.is(0x3fe0_0000, 0x3a40_0000)
}

/// `adds` or `subs`, which `cmn` and `cmp` are.
fn is_arithmetic(word: Word) -> bool {
    word.is(0x3f80_0000, 0x3100_0000) || word.is(0x3f00_0000, 0x2b00_0000) || is_conditional_compare(word)
}

/// `ands` or `bics`.
fn is_logical(word: Word) -> bool {
    word.is(0x7f80_0000, 0x7200_0000) || word.is(0x7f00_0000, 0x6a00_0000)
}

/// `adc` or `sbc`.
pub fn uses_carry(word: Word) -> bool {
    word.is(0x1fe0_fc00, 0x1a00_0000)
}

/// SVE's instructions apart.
pub fn sets_flags(word: Word) -> bool {
    is_arithmetic(word) || is_logical(word) || is_of_floats(word) || (uses_carry(word) && word.bit(29))
}

/// SVE's instructions that set the flags are among these, which make or test a predicate.
pub fn is_of_predicates(word: Word) -> bool {
    word.is(0xfe00_0000, 0x2400_0000)
}

pub fn condition_read(word: Word) -> Option<u32> {
    let selects = word.is(0x3fe0_0800, 0x1a80_0000) || word.is(0xff20_0c00, 0x1e20_0c00);
    if word.is_conditional_branch() {
        Some(word.bits(3, 1))
    } else if selects || is_conditional_compare(word) || is_conditional_float_compare(word) {
        Some(word.bits(15, 13))
    } else {
        uses_carry(word).then_some(CARRY)
    }
}

/// Whether the branch at `address`, which tests `compare` for "higher", guards a jump through a table.
fn guards_table(executable: &Executable, compare: Word, branch: Word, address: u64) -> bool {
    let (Transfer::Branch(target), Some(-62..=0)) = (branch.transfer(address), compare.addend()) else { return false };
    let in_range = if branch.bit(0) { target } else { address + LENGTH };
    let path = (0..TABLE_REACH).map(|step| in_range.wrapping_add(step * LENGTH));
    let transfer = path.map(|at| Word::at(executable, at).transfer(at)).find(|it| *it != Transfer::Next);
    matches!(transfer, Some(Transfer::Jump { to: Destination::Register { number, .. }, link: None }) if number != LINK_REGISTER)
}

/// A bit for each condition that is tested while the flags are still those that `setter` set.
pub fn conditions_tested(executable: &Executable, address: u64, setter: Word) -> u16 {
    if setter.is_branch_on_zero() || setter.is_branch_on_bit() {
        return 1 << ZERO;
    } else if !sets_flags(setter) || uses_carry(setter) {
        return 0;
    }
    let (mut conditions, mut paths) = (0, vec![address + LENGTH]);
    for _ in 0..FLAGS_REACH {
        let Some(address) = paths.pop() else { break };
        let word = Word::at(executable, address);
        match condition_read(word) {
            Some(HIGHER) if guards_table(executable, setter, word, address) => conditions |= 1 << IN_TABLE,
            Some(condition) => conditions |= 1 << condition,
            None => {}
        }
        match word.transfer(address) {
            _ if sets_flags(word) || is_of_predicates(word) => {}
            Transfer::Next => paths.insert(0, address + LENGTH),
            Transfer::Branch(target) => drop(paths.splice(..0, [target, address + LENGTH])),
            Transfer::Jump { to: Destination::Direct(target), link: None } => paths.insert(0, target),
            Transfer::Jump { .. } => {}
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

/// The second operand of an arithmetic or logical instruction.
fn second_operand(word: Word, registers: &Registers) -> u64 {
    let size = word.width();
    let (value, amount) = (truncated(value_of(registers, word.rm()), size), word.bits(15, 10));
    if word.group() == Group::Immediate {
        return word.addend().map(i64::unsigned_abs).or(word.mask()).unwrap_or(0);
    } else if is_conditional_compare(word) {
        return if word.bit(11) { word.rm().into() } else { value };
    } else if is_arithmetic(word) && word.bit(21) {
        let from = 1 << word.bits(14, 13);
        return if word.bit(15) { signed(value, from) as u64 } else { truncated(value, from) } << word.bits(12, 10);
    }
    let shifted = match word.bits(23, 22) {
        0b00 => value << amount,
        0b01 => value >> amount,
        0b10 => (signed(value, size) >> amount) as u64,
        _ if size == 4 => (value as u32).rotate_right(amount).into(),
        _ => value.rotate_right(amount),
    };
    if word.bit(21) { !shifted } else { shifted }
}

/// What the flags, or a branch of its own, compare. To add is to compare with the negation.
fn integer_operands(word: Word, registers: &Registers) -> (u64, u64) {
    if word.is_branch_on_zero() {
        return (value_of(registers, word.rt()), 0);
    } else if word.is_branch_on_bit() {
        return (value_of(registers, word.rt()) & 1 << (word.bits(31, 31) << 5 | word.bits(23, 19)), 0);
    }
    let (first, second) = (value_of(registers, word.rn()), second_operand(word, registers));
    if is_logical(word) {
        (first & second, 0)
    } else {
        (first, if word.bit(30) { second } else { second.wrapping_neg() })
    }
}

fn float_relation(condition: u32, left: u64, right: u64) -> Option<(Relation, u64, u64)> {
    Some(match condition {
        ZERO => (Relation::FloatEqual, left, right),
        LESS => (Relation::FloatLess, left, right),
        GREATER => (Relation::FloatLessOrEqual, left, right),
        // These put a NaN on the other side.
        SIGN | CARRY => (Relation::FloatLessOrEqual, right, left),
        HIGHER => (Relation::FloatLess, right, left),
        _ => return None,
    })
}

fn integer_relation(condition: u32, left: u64, right: u64, size: u8) -> Option<(Relation, u64, u64)> {
    Some(match condition {
        ZERO => (Relation::Equal, left, right),
        CARRY => (Relation::Below, left, right),
        HIGHER => (Relation::BelowOrEqual, left, right),
        SIGN => (Relation::Less, truncated(left.wrapping_sub(right), size), 0),
        LESS => (Relation::Less, left, right),
        GREATER => (Relation::LessOrEqual, left, right),
        IN_TABLE => (Relation::Index, left, right),
        _ => return None,
    })
}

/// Gives `note` each relation that is tested, with the size and the operands. The instruction has yet to run.
pub fn evaluate(
    word: Word,
    conditions: u16,
    engine: &mut impl Engine,
    mut note: impl FnMut(Relation, u8, u64, u64),
) -> Result<(), End> {
    let (size, left, right) = if is_of_floats(word) {
        let size = match word.bits(23, 22) {
            0b00 => 4,
            0b01 => 8,
            _ => return Ok(()),
        };
        let saved = engine.vectors()?;
        let double = |vector| match lane(saved, vector, size.into(), 0) {
            bits if size == 4 => f64::from(f32::from_bits(bits as u32)).to_bits(),
            bits => bits,
        };
        let is_with_zero = !is_conditional_float_compare(word) && word.bit(3);
        (size, double(word.rn()), if is_with_zero { 0 } else { double(word.rm()) })
    } else {
        let (size, (left, right)) = (word.width(), integer_operands(word, engine.registers()));
        (size, truncated(left, size), truncated(right, size))
    };
    let mut noted = 0_u32;
    for condition in (0..=IN_TABLE).filter(|condition| conditions >> condition & 1 == 1) {
        let tested = if is_of_floats(word) {
            float_relation(condition, left, right)
        } else {
            integer_relation(condition, left, right, size)
        };
        if let Some((relation, left, right)) = tested.filter(|(relation, ..)| noted >> *relation as u32 & 1 == 0) {
            noted |= 1 << relation as u32;
            note(relation, size, left, right);
        }
    }
    Ok(())
}
