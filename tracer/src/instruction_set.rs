//! What reading an executable needs from a processor. Addresses are link-time addresses.

use crate::Build;
use crate::binary::elf::Executable;

pub enum Relocation {
    /// Where a thread-local variable lies, from the thread pointer.
    ThreadOffset,
    /// The load base plus the addend.
    Relative,
    /// The address of the symbol.
    Symbol,
    /// A copy of a library's variable.
    Copy,
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Next,
    Call,
    /// To its target, or on to the next instruction.
    Branch,
    Return,
    /// Any other transfer of control.
    Jump,
}

/// What can be said of an instruction without running it.
pub struct Outline {
    pub address: u64,
    pub flow: Flow,
    /// Of a direct call or jump.
    pub target: Option<u64>,
    /// The constant part of its memory operand's address.
    pub displacement: Option<u64>,
    /// That is the whole address, wherever the executable is loaded.
    pub is_pc_relative: bool,
    pub immediate: Option<u64>,
    /// The immediate as a signed number, if the instruction compares with it, masks with it or loads it.
    pub constant: Option<i64>,
    /// Its result is the address or immediate that it names, not what lies there.
    pub takes_address: bool,
    pub has_memory_destination: bool,
    pub is_float_arithmetic: bool,
    pub is_padding: bool,
}

impl Outline {
    /// One that names nothing but its target.
    pub fn bare(address: u64, (flow, target): (Flow, Option<u64>)) -> Self {
        Self {
            address,
            flow,
            target,
            displacement: None,
            is_pc_relative: false,
            immediate: None,
            constant: None,
            takes_address: false,
            has_memory_destination: false,
            is_float_arithmetic: false,
            is_padding: false,
        }
    }
}

pub trait InstructionSet: Sync {
    fn relocation(&self, kind: u32) -> Relocation;

    /// Whether a relocation of an object file is that of a call or jump.
    fn is_call_relocation(&self, kind: u32) -> bool;

    fn outline(&self, executable: &Executable, address: u64) -> Outline;

    /// The instructions from `address` to the end of its function.
    fn outlines(&self, executable: &Executable, address: u64) -> Vec<Outline>;

    /// Those of them that may touch shared memory, or call a routine that may.
    fn sites(&self, build: &Build, address: u64) -> Vec<u32>;

    /// The slot that the PLT entry at `address` jumps through.
    fn plt_slot(&self, executable: &Executable, address: u64) -> Option<u64>;

    /// The instruction in the syntax that compilers print, with a name for one address that it mentions.
    fn text(&self, executable: &Executable, address: u64, name: Option<(u64, String)>) -> String;

    /// A number for the instruction's opcode, operand kinds and masking.
    fn form(&self, executable: &Executable, address: u64) -> u32;
}

/// The processor that an ELF header names, if it is supported.
pub fn for_machine(machine: u16) -> Option<&'static dyn InstructionSet> {
    match machine {
        goblin::elf::header::EM_X86_64 => Some(&crate::x86::X86),
        goblin::elf::header::EM_AARCH64 => Some(&crate::aarch64::Aarch64),
        goblin::elf::header::EM_RISCV => Some(&crate::riscv::RiscV),
        _ => None,
    }
}
