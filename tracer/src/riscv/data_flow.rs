//! Which registers an instruction reads and writes. RVWMO's dependencies are syntactic, so that is all they need.
//!
//! The whole vector unit counts as one register that is only ever written in part. That names too many inputs, so
//! it is always in doubt.

use super::word::opcode::*;
use super::word::{S0, SP, Word, ZERO};
use super::{atomics, vectors};
use crate::cpu::{AtomicOperation, DataFlow, Movement, RegisterRoles, RegisterSet};

const VECTORS: RegisterSet = 1 << 64;

pub const ROLES: RegisterRoles = RegisterRoles {
    arguments: &[10, 11, 12, 13, 14, 15, 16, 17],
    results: &[10, 11, 32 + 10],
    frame: 1 << SP | 1 << S0,
};

pub fn general(number: u8) -> RegisterSet {
    if number == ZERO { 0 } else { 1 << number }
}

fn float(number: u8) -> RegisterSet {
    1 << (32 + number)
}

fn computes(outputs: RegisterSet, inputs: RegisterSet) -> DataFlow {
    DataFlow { inputs, outputs, ..DataFlow::default() }
}

fn movement(word: Word) -> Option<Movement> {
    const ARITHMETIC_SHIFT: u32 = 0x10;
    let (kind, count) = (word.bits(31, 26), word.bits(25, 20) as i32);
    let bits = match (matches!(word.opcode(), OP_IMM | OP_IMM_32), word.funct3()) {
        (true, 0) if word.bits(31, 20) == 0 => 0,
        (true, 1) if kind == 0 => count,
        (true, 5) if kind & !ARITHMETIC_SHIFT == 0 => -count,
        (true, 7) if word.bits(31, 28) == 0 => return Movement::shifting(1, 0),
        (true, 6 | 7) => 0,
        (false, 0) if word.funct7() == 0 && word.rs1() == ZERO => 0,
        (false, 6 | 7) if word.funct7() == 0 => 0,
        _ => return None,
    };
    Movement::shifting(if matches!(word.opcode(), OP_32 | OP_IMM_32) { 4 } else { 8 }, bits)
}

fn of_atomic(word: Word) -> DataFlow {
    let value = |first| atomics::holders(word, first).map(|number| general(number as u8)).sum::<RegisterSet>();
    let compares = matches!(atomics::operation(word, 0), Some(AtomicOperation::CompareExchange { .. }));
    let stored = value(word.rs2()) | if compares { value(word.rd()) } else { 0 };
    DataFlow { address: general(word.rs1()), stored, loaded: value(word.rd()), ..DataFlow::default() }
}

fn of_float_operation(word: Word) -> DataFlow {
    let (rd, rs1, rs2) = (word.rd(), word.rs1(), word.rs2());
    match word.funct5() {
        // Comparisons; conversions and moves to a general register, and from one; other operations with one operand.
        0x14 => computes(general(rd), float(rs1) | float(rs2)),
        0x18 | 0x1c => computes(general(rd), float(rs1)),
        0x1a | 0x1e => computes(float(rd), general(rs1)),
        0x08 | 0x0b => computes(float(rd), float(rs1)),
        _ => computes(float(rd), float(rs1) | float(rs2)),
    }
}

fn of_vector_operation(word: Word) -> DataFlow {
    const TO_SCALAR: u32 = 0x10;
    let (rd, rs1) = (word.rd(), word.rs1());
    match (word.funct3(), word.bits(31, 26)) {
        (1, TO_SCALAR) => computes(float(rd), VECTORS),
        (2, TO_SCALAR) => computes(general(rd), VECTORS),
        (4 | 6, _) => computes(VECTORS, VECTORS | general(rs1)),
        (5, _) => computes(VECTORS, VECTORS | float(rs1)),
        // Those that set the vector length. `vsetivli` has a constant in the register's place.
        (7, _) => computes(VECTORS | general(rd), VECTORS | if word.bits(31, 30) == 3 { 0 } else { general(rs1) }),
        _ => computes(VECTORS, VECTORS),
    }
}

fn of_vector_access(word: Word) -> DataFlow {
    let (base, stride) = (general(word.rs1()), if word.bits(27, 26) == 2 { general(word.rs2()) } else { 0 });
    // Even a contiguous access depends on the length and the mask.
    let flow = DataFlow { address: base | stride | VECTORS, ..DataFlow::default() };
    if word.opcode() == STORE_FP {
        return DataFlow { stored: VECTORS, ..flow };
    }
    DataFlow { loaded: VECTORS, inputs: VECTORS, outputs: VECTORS, ..flow }
}

pub fn data_flow(word: Word) -> DataFlow {
    let [rd, rs1, rs2] = [word.rd(), word.rs1(), word.rs2()].map(general);
    let access = DataFlow { address: rs1, ..DataFlow::default() };
    match word.opcode() {
        _ if vectors::is_access(word) => DataFlow { doubtful: VECTORS, ..of_vector_access(word) },
        LOAD => DataFlow { loaded: rd, ..access },
        LOAD_FP => DataFlow { loaded: float(word.rd()), ..access },
        STORE => DataFlow { stored: rs2, ..access },
        STORE_FP => DataFlow { stored: float(word.rs2()), ..access },
        AMO => of_atomic(word),
        OP | OP_32 => DataFlow { movement: movement(word), ..computes(rd, rs1 | rs2) },
        OP_IMM | OP_IMM_32 => DataFlow { movement: movement(word), ..computes(rd, rs1) },
        LUI | AUIPC | JAL => computes(rd, 0),
        JALR => DataFlow { decides: rs1, ..computes(rd, 0) },
        BRANCH => DataFlow { decides: rs1 | rs2, ..DataFlow::default() },
        MADD | MSUB | NMSUB | NMADD => {
            computes(float(word.rd()), float(word.rs1()) | float(word.rs2()) | float(word.funct5() as u8))
        }
        OP_FP => of_float_operation(word),
        OP_V => DataFlow { doubtful: VECTORS, ..of_vector_operation(word) },
        SYSTEM => computes(rd, 0),
        _ => DataFlow::default(),
    }
}
