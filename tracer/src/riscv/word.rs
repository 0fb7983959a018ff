//! The fields of a 32-bit instruction, to read and to write.

pub const ZERO: u8 = 0;
pub const RA: u8 = 1;
pub const SP: u8 = 2;
pub const GP: u8 = 3;
pub const TP: u8 = 4;
pub const S0: u8 = 8;
pub const A0: u8 = 10;
pub const A7: u8 = 17;

/// The major opcodes, as the specification names them.
pub mod opcode {
    pub const LOAD: u32 = 0x03;
    pub const LOAD_FP: u32 = 0x07;
    pub const MISC_MEM: u32 = 0x0f;
    pub const OP_IMM: u32 = 0x13;
    pub const AUIPC: u32 = 0x17;
    pub const OP_IMM_32: u32 = 0x1b;
    pub const STORE: u32 = 0x23;
    pub const STORE_FP: u32 = 0x27;
    pub const AMO: u32 = 0x2f;
    pub const OP: u32 = 0x33;
    pub const LUI: u32 = 0x37;
    pub const OP_32: u32 = 0x3b;
    pub const MADD: u32 = 0x43;
    pub const MSUB: u32 = 0x47;
    pub const NMSUB: u32 = 0x4b;
    pub const NMADD: u32 = 0x4f;
    pub const OP_FP: u32 = 0x53;
    pub const OP_V: u32 = 0x57;
    pub const BRANCH: u32 = 0x63;
    pub const JALR: u32 = 0x67;
    pub const JAL: u32 = 0x6f;
    pub const SYSTEM: u32 = 0x73;
}

/// Values of `funct3`: for the integer operations, and for the width of a load or store.
pub mod funct3 {
    pub const ADD: u32 = 0;
    pub const SLL: u32 = 1;
    pub const SLT: u32 = 2;
    pub const SLTU: u32 = 3;
    pub const XOR: u32 = 4;
    pub const SRL: u32 = 5;
    pub const OR: u32 = 6;
    pub const AND: u32 = 7;

    pub const WORD: u32 = 2;
    pub const DOUBLE: u32 = 3;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word(pub u32);

/// `value` has `bits` bits, of which the highest is its sign.
pub fn sign_extended(value: u32, bits: u32) -> i32 {
    (value << (32 - bits)) as i32 >> (32 - bits)
}

/// The parts of an offset for `lui` or `auipc`, and for the instruction that follows it.
pub fn split(offset: i64) -> Option<(i32, i32)> {
    let low = sign_extended(offset as u32, 12);
    Some((i32::try_from(offset.checked_sub(low.into())?).ok()?, low))
}

impl Word {
    pub const ECALL: Self = Self(0x0000_0073);
    pub const EBREAK: Self = Self(0x0010_0073);
    pub const UNIMP: Self = Self(0xc000_1073);
    pub const NOP: Self = Self(opcode::OP_IMM);
    /// Has none of the opcodes.
    pub const UNKNOWN: Self = Self(u32::MAX);

    /// From bit `high` down to bit `low`.
    pub fn bits(self, high: u32, low: u32) -> u32 {
        self.0 << (31 - high) >> (31 - high + low)
    }

    pub fn has_bit(self, bit: u32) -> bool {
        self.bits(bit, bit) == 1
    }

    pub fn opcode(self) -> u32 {
        self.bits(6, 0)
    }

    pub fn funct3(self) -> u32 {
        self.bits(14, 12)
    }

    pub fn funct5(self) -> u32 {
        self.bits(31, 27)
    }

    pub fn funct7(self) -> u32 {
        self.bits(31, 25)
    }

    pub fn rd(self) -> u8 {
        self.bits(11, 7) as u8
    }

    pub fn rs1(self) -> u8 {
        self.bits(19, 15) as u8
    }

    pub fn rs2(self) -> u8 {
        self.bits(24, 20) as u8
    }

    pub fn is_addi(self) -> bool {
        (self.opcode(), self.funct3()) == (opcode::OP_IMM, funct3::ADD)
    }

    /// In whichever format its opcode has.
    pub fn immediate(self) -> i64 {
        let bits = |high, low| self.bits(high, low);
        i64::from(match self.opcode() {
            opcode::STORE | opcode::STORE_FP => sign_extended(bits(31, 25) << 5 | bits(11, 7), 12),
            opcode::BRANCH => {
                sign_extended(bits(31, 31) << 12 | bits(7, 7) << 11 | bits(30, 25) << 5 | bits(11, 8) << 1, 13)
            }
            opcode::JAL => {
                sign_extended(bits(31, 31) << 20 | bits(19, 12) << 12 | bits(20, 20) << 11 | bits(30, 21) << 1, 21)
            }
            opcode::LUI | opcode::AUIPC => (bits(31, 12) << 12) as i32,
            _ => sign_extended(bits(31, 20), 12),
        })
    }

    pub fn r_type(opcode: u32, funct3: u32, funct7: u32, rd: u8, rs1: u8, rs2: u8) -> Self {
        let [rd, rs1, rs2] = [rd, rs1, rs2].map(u32::from);
        Self(funct7 << 25 | rs2 << 20 | rs1 << 15 | funct3 << 12 | rd << 7 | opcode)
    }

    pub fn i_type(opcode: u32, funct3: u32, rd: u8, rs1: u8, immediate: i32) -> Self {
        Self(Self::r_type(opcode, funct3, 0, rd, rs1, 0).0 | (immediate as u32) << 20)
    }

    pub fn s_type(opcode: u32, funct3: u32, rs1: u8, rs2: u8, offset: i32) -> Self {
        let offset = Self(offset as u32);
        Self::r_type(opcode, funct3, offset.bits(11, 5), offset.bits(4, 0) as u8, rs1, rs2)
    }

    /// The low 12 bits of `upper` are 0.
    pub fn u_type(opcode: u32, rd: u8, upper: i32) -> Self {
        Self(upper as u32 | u32::from(rd) << 7 | opcode)
    }

    pub fn branch(funct3: u32, rs1: u8, rs2: u8, offset: i32) -> Self {
        let bits = |high, low| Self(offset as u32).bits(high, low);
        let (upper, lower) = (bits(12, 12) << 6 | bits(10, 5), bits(4, 1) << 1 | bits(11, 11));
        Self::r_type(opcode::BRANCH, funct3, upper, lower as u8, rs1, rs2)
    }

    pub fn jump(offset: i32) -> Self {
        let bits = |high, low| Self(offset as u32).bits(high, low);
        Self(bits(20, 20) << 31 | bits(10, 1) << 21 | bits(11, 11) << 20 | bits(19, 12) << 12 | opcode::JAL)
    }
}
