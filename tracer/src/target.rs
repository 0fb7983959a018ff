//! The processors whose code can be traced, each under 64-bit, little-endian Linux.

use cmmfuzz_model::Hardware;
use goblin::elf::header;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Target {
    X86_64,
    Aarch64,
    Riscv64,
}

impl Target {
    pub const ALL: &[Self] = &[Self::X86_64, Self::Aarch64, Self::Riscv64];
    /// The one that cmmfuzz itself runs on.
    pub const HOST: Self = Self::X86_64;

    pub fn name(self) -> &'static str {
        match self {
            Self::X86_64 => "x86-64",
            Self::Aarch64 => "AArch64",
            Self::Riscv64 => "RISC-V",
        }
    }

    /// As in clang's `--target`, and before the names of GNU cross tools.
    pub fn triple(self) -> &'static str {
        match self {
            Self::X86_64 => "x86_64-linux-gnu",
            Self::Aarch64 => "aarch64-linux-gnu",
            Self::Riscv64 => "riscv64-linux-gnu",
        }
    }

    /// The one whose processor `triple` starts with.
    pub fn of_triple(triple: &str) -> Option<Self> {
        match triple.split('-').next()? {
            "x86_64" | "amd64" => Some(Self::X86_64),
            "aarch64" | "arm64" => Some(Self::Aarch64),
            "riscv64" => Some(Self::Riscv64),
            _ => None,
        }
    }

    /// The program that runs its code, unless the host does.
    pub fn emulator(self) -> Option<&'static str> {
        match self {
            Self::X86_64 => None,
            Self::Aarch64 => Some("qemu-aarch64"),
            Self::Riscv64 => Some("qemu-riscv64"),
        }
    }

    /// Its number in an ELF header.
    pub(crate) fn machine(self) -> u16 {
        match self {
            Self::X86_64 => header::EM_X86_64,
            Self::Aarch64 => header::EM_AARCH64,
            Self::Riscv64 => header::EM_RISCV,
        }
    }

    /// Its memory model, without any extension.
    pub fn hardware(self) -> Hardware {
        match self {
            Self::X86_64 => Hardware::Tso,
            Self::Aarch64 => Hardware::Armv8,
            Self::Riscv64 => Hardware::Rvwmo,
        }
    }

    pub(crate) fn of_machine(machine: u16) -> Option<Self> {
        Self::ALL.iter().copied().find(|target| target.machine() == machine)
    }

    /// Whether compilers address neighbouring objects from one base, and so may cover several with one access.
    pub(crate) fn pairs_objects(self) -> bool {
        self != Self::X86_64
    }

    /// Whether gcc loads a short object along with the ones that it has put beside it.
    pub(crate) fn widens_loads(self) -> bool {
        self == Self::Riscv64
    }

    /// Whether a reference's barriers come with the instrumentation's echo, and with what that does not know.
    pub(crate) fn echoes_fences(self) -> bool {
        self != Self::X86_64
    }

    /// Of the instruction that sets the return address.
    pub(crate) fn direct_call_length(self) -> u64 {
        match self {
            Self::X86_64 => 5,
            Self::Aarch64 | Self::Riscv64 => 4,
        }
    }
}
