//! The instructions that compare, and what they compare. With no flags, each does so by itself.

use super::compressed::fetch;
use super::vectors::number_at;
use super::word::opcode::*;
use super::word::{RA, Word, ZERO, funct3};
use crate::binary::elf::Executable;
use crate::qemu::Engine;
use crate::{End, Relation};

/// How many instructions are searched for the jump behind a bounds check.
const TABLE_REACH: usize = 10;

#[derive(Clone, Copy)]
enum Operand {
    General(u8),
    Constant(i16),
    Single(u8),
    Double(u8),
}

#[derive(Clone, Copy)]
pub struct Comparator {
    relation: Relation,
    operands: [Operand; 2],
}

/// Whether the code at `address` runs straight into a jump through a register that it has loaded.
fn jumps_through_table(executable: &Executable, address: u64) -> bool {
    let (mut code, mut has_loaded) = (executable.bytes_from(address), false);
    for _ in 0..TABLE_REACH {
        let (word, length) = fetch(code);
        match word.opcode() {
            JALR => return has_loaded && word.rd() == ZERO && word.rs1() != RA,
            JAL | BRANCH => return false,
            opcode => has_loaded |= opcode == LOAD,
        }
        code = code.get(length.into()..).unwrap_or_default();
    }
    false
}

fn of_branch(executable: &Executable, address: u64, word: Word, length: u8) -> Comparator {
    let [first, second] = [word.rs1(), word.rs2()].map(Operand::General);
    // `bltu last, index` falls through to the table, and `bgeu last, index` branches to it.
    let in_range = address.wrapping_add_signed(if word.has_bit(12) { word.immediate() } else { length.into() });
    let (relation, operands) = match word.funct3() {
        0 | 1 => (Relation::Equal, [first, second]),
        4 | 5 => (Relation::Less, [first, second]),
        _ if jumps_through_table(executable, in_range) => (Relation::Index, [second, first]),
        _ => (Relation::Below, [first, second]),
    };
    Comparator { relation, operands }
}

impl Comparator {
    pub fn of(executable: &Executable, address: u64, word: Word, length: u8) -> Option<Self> {
        const MIN_OR_MAX: u32 = 0x05;
        const COMPARE_SINGLES: u32 = 0x50;
        const COMPARE_DOUBLES: u32 = 0x51;
        let (registers, zero) = ([word.rs1(), word.rs2()], Operand::General(ZERO));
        let ([first, second], constant) = (registers.map(Operand::General), Operand::Constant(word.immediate() as i16));
        let (relation, operands) = match (word.opcode(), word.funct3(), word.funct7()) {
            (BRANCH, ..) => return Some(of_branch(executable, address, word, length)),
            // Hints, such as the markers.
            _ if word.rd() == ZERO => return None,
            // `seqz` and `snez`.
            (OP_IMM, funct3::SLTU, _) if word.immediate() == 1 => (Relation::Equal, [first, zero]),
            (OP, funct3::SLTU, 0) if word.rs1() == ZERO => (Relation::Equal, [second, zero]),
            (OP_IMM, funct3::SLT, _) => (Relation::Less, [first, constant]),
            (OP_IMM, funct3::SLTU, _) => (Relation::Below, [first, constant]),
            (OP, funct3::SLT, 0) | (OP, 4 | 6, MIN_OR_MAX) => (Relation::Less, [first, second]),
            (OP, funct3::SLTU, 0) | (OP, 5 | 7, MIN_OR_MAX) => (Relation::Below, [first, second]),
            (OP_FP, condition, funct7 @ (COMPARE_SINGLES | COMPARE_DOUBLES)) => {
                let relations = [Relation::FloatLessOrEqual, Relation::FloatLess, Relation::FloatEqual];
                let operand = if funct7 == COMPARE_SINGLES { Operand::Single } else { Operand::Double };
                (*relations.get(condition as usize & 3)?, registers.map(operand))
            }
            _ => return None,
        };
        Some(Self { relation, operands })
    }

    /// Gives `note` the relation, with the size and the operands. The instruction has yet to run.
    pub fn evaluate(self, engine: &mut impl Engine, mut note: impl FnMut(Relation, u8, u64, u64)) -> Result<(), End> {
        let mut value = |operand| -> Result<u64, End> {
            Ok(match operand {
                Operand::General(number) => engine.registers().general[usize::from(number)],
                Operand::Constant(constant) => constant as u64,
                Operand::Double(number) => number_at(engine.vectors()?, 8 * usize::from(number), 8),
                Operand::Single(number) => {
                    f64::from(f32::from_bits(number_at(engine.vectors()?, 8 * usize::from(number), 4) as u32)).to_bits()
                }
            })
        };
        let (left, right) = (value(self.operands[0])?, value(self.operands[1])?);
        let relation =
            if self.relation == Relation::Index && right >= 63 { Relation::BelowOrEqual } else { self.relation };
        note(relation, if matches!(self.operands[0], Operand::Single(_)) { 4 } else { 8 }, left, right);
        Ok(())
    }
}
