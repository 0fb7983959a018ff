//! The register file.

use crate::binary::elf::{Executable, ThreadImage};
use iced_x86::Register;
use std::ops::Range;
use std::sync::LazyLock;

/// Room for every state component up to AMX.
pub const XSAVE_SIZE: usize = 12 << 10;
const XMM_OFFSET: usize = 160;

/// Offsets in the `xsave` area of the upper halves of ymm0-15, k0-7, the upper halves of zmm0-15, and zmm16-31.
static OFFSETS: LazyLock<[usize; 4]> =
    LazyLock::new(|| [2, 5, 6, 7].map(|component| std::arch::x86_64::__cpuid_count(0xd, component).ebx as usize));

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Registers {
    /// In encoding order: rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8 to r15.
    pub general: [u64; 16],
    pub flags: u64,
    pub rip: u64,
    /// The base of `fs`.
    pub thread_pointer: u64,
}

impl Registers {
    pub const RAX: usize = 0;
    pub const RCX: usize = 1;
    pub const RDX: usize = 2;
    pub const RSP: usize = 4;
    pub const RBP: usize = 5;
    pub const RSI: usize = 6;
    pub const RDI: usize = 7;
    pub const ARGUMENTS: [usize; 6] = [7, 6, 2, 1, 8, 9];
    /// Interrupts enabled, and the bit that is always set.
    pub const INITIAL_FLAGS: u64 = 0x202;

    pub fn stack_pointer(&self) -> u64 {
        self.general[Self::RSP]
    }

    pub fn runs_backwards(&self) -> bool {
        self.flags & 0x400 != 0
    }

    /// The whole register that `register` is part of. For a segment it is the base, which is 0 for all but `fs`.
    pub fn whole(&self, register: Register) -> u64 {
        match register {
            Register::FS => self.thread_pointer,
            _ if register.is_gpr() => self.general[register.full_register().number()],
            _ => 0,
        }
    }
}

/// Where the executable's thread-local variables lie: just below the thread pointer.
pub fn thread_storage(executable: &Executable, thread_pointer: u64) -> Range<u64> {
    let ThreadImage { size, alignment, .. } = executable.thread_image;
    thread_pointer.saturating_sub(size.next_multiple_of(alignment))..thread_pointer
}

/// Gives an `xsave` area the default MXCSR: all exceptions masked, rounding to nearest.
pub fn reset_mxcsr(state: &mut [u8]) {
    state[24..28].copy_from_slice(&0x1f80_u32.to_le_bytes());
}

/// Byte `at` of a vector register.
fn vector_byte(state: &[u8], number: usize, at: usize) -> u8 {
    let [upper_ymm, _, upper_zmm, high_zmm] = *OFFSETS;
    state[match at {
        _ if number >= 16 => high_zmm + 64 * (number - 16) + at,
        0..16 => XMM_OFFSET + 16 * number + at,
        16..32 => upper_ymm + 16 * number + at - 16,
        _ => upper_zmm + 32 * number + at - 32,
    }]
}

pub fn lane(state: &[u8], register: Register, index: usize, size: usize) -> u64 {
    let bytes = (index * size..(index + 1) * size).map(|at| vector_byte(state, register.number(), at));
    bytes.rev().fold(0, |value, byte| value << 8 | u64::from(byte))
}

pub fn mask(state: &[u8], register: Register) -> u64 {
    cmmfuzz_model::little_endian(&state[OFFSETS[1] + 8 * register.number()..][..8])
}

/// The bytes of xmm`number` that carry a floating argument or result, ready to be written.
pub fn low_double_of(state: &mut [u8], number: usize) -> &mut [u8] {
    // Bit 1 of the header says that the xmm registers are to be loaded, not reset.
    state[512] |= 2;
    &mut state[XMM_OFFSET + 16 * number..][..8]
}
