//! Switching the real processor between the tracer's registers and the traced program's.

use crate::x86::registers::{Registers, XSAVE_SIZE, reset_mxcsr};
use std::mem::offset_of;

/// SSE, AVX and AVX-512 state. The x87 registers stay in the processor, since the tracer never uses them.
const VECTOR_COMPONENTS: u32 = 0xe6;

#[repr(C, align(64))]
pub struct Context {
    pub vectors: [u8; XSAVE_SIZE],
    pub registers: Registers,
    block: u64,
    host_stack: u64,
    uses_vectors: u64,
}

/// The context of the block that is running. The process that runs blocks has one thread.
static mut CURRENT: *mut Context = std::ptr::null_mut();

impl Context {
    pub fn new() -> Box<Self> {
        let mut vectors = [0; XSAVE_SIZE];
        reset_mxcsr(&mut vectors);
        Box::new(Self { vectors, registers: Registers::default(), block: 0, host_stack: 0, uses_vectors: 0 })
    }

    /// Runs the code at `block` with these registers, until it jumps to [`leave`].
    ///
    /// # Safety
    /// The code must do so, touch only the traced program's memory, and leave vector registers alone unless
    /// `uses_vectors` is set. No other thread may be running a block.
    #[inline]
    pub unsafe fn run(&mut self, block: u64, uses_vectors: bool) {
        (self.block, self.uses_vectors) = (block, uses_vectors.into());
        // SAFETY: `enter` and `leave` together behave as a function that keeps the calling convention.
        unsafe {
            CURRENT = self;
            enter(self);
        }
    }
}

pub fn reset_x87() {
    // SAFETY: Rust keeps nothing in the x87 registers.
    unsafe { std::arch::asm!("fninit", options(nomem, nostack)) };
}

/// Sets the base of `gs`, which the copied code uses in place of `fs`. Says whether the system allows that.
pub fn set_thread_pointer(address: u64) -> bool {
    const ARCH_SET_GS: u64 = 0x1001;
    // SAFETY: neither Rust nor the C library uses `gs`.
    unsafe { nix::libc::syscall(nix::libc::SYS_arch_prctl, ARCH_SET_GS, address) == 0 }
}

#[unsafe(naked)]
unsafe extern "sysv64" fn enter(context: *mut Context) {
    std::arch::naked_asm!(
        ".irp reg, rbx, rbp, r12, r13, r14, r15", "push \\reg", ".endr",
        "mov [rdi + {host_stack}], rsp",
        "cmp qword ptr [rdi + {uses_vectors}], 0",
        "je 2f",
        "mov eax, {components}",
        "xor edx, edx",
        "xrstor64 [rdi]",
        "2:",
        "mov rax, [rdi + {block}]",
        "mov [rip + {target}], rax",
        "push qword ptr [rdi + {registers} + 128]",
        "popfq",
        ".set cmmfuzz_slot, {registers}",
        ".irp reg, rax, rcx, rdx, rbx, rsp, rbp, rsi, r8, r8, r9, r10, r11, r12, r13, r14, r15",
        "mov \\reg, [rdi + cmmfuzz_slot]",
        ".set cmmfuzz_slot, cmmfuzz_slot + 8",
        ".endr",
        "mov rdi, [rdi + {registers} + 56]",
        "jmp [rip + {target}]",
        host_stack = const offset_of!(Context, host_stack),
        uses_vectors = const offset_of!(Context, uses_vectors),
        block = const offset_of!(Context, block),
        registers = const offset_of!(Context, registers),
        components = const VECTOR_COMPONENTS,
        target = sym SPILL,
    )
}

/// Holds one value while every register is the traced program's.
static mut SPILL: u64 = 0;

/// Where a block jumps when it is done. Returns from [`enter`].
#[unsafe(naked)]
pub unsafe extern "sysv64" fn leave() {
    std::arch::naked_asm!(
        "mov [rip + {spill}], rdi",
        "mov rdi, [rip + {current}]",
        ".set cmmfuzz_slot, {registers}",
        ".irp reg, rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15",
        "mov [rdi + cmmfuzz_slot], \\reg",
        ".set cmmfuzz_slot, cmmfuzz_slot + 8",
        ".endr",
        "mov rax, [rip + {spill}]",
        "mov [rdi + {registers} + 56], rax",
        "mov rsp, [rdi + {host_stack}]",
        "pushfq",
        "pop qword ptr [rdi + {registers} + 128]",
        "cld",
        "cmp qword ptr [rdi + {uses_vectors}], 0",
        "je 2f",
        "mov eax, {components}",
        "xor edx, edx",
        "xsave64 [rdi]",
        "2:",
        ".irp reg, r15, r14, r13, r12, rbp, rbx", "pop \\reg", ".endr",
        "ret",
        host_stack = const offset_of!(Context, host_stack),
        uses_vectors = const offset_of!(Context, uses_vectors),
        registers = const offset_of!(Context, registers),
        components = const VECTOR_COMPONENTS,
        spill = sym SPILL,
        current = sym CURRENT,
    )
}
