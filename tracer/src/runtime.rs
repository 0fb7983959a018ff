//! The assembly that is linked with a program: the runtime, and stand-ins.

use crate::binary::stand_ins::{Kind, UNDEFINED_FUNCTIONS};
use crate::qemu::MONITOR_LAYOUT;
use crate::{StandIn, Target};
use std::fmt::Write;
use std::path::Path;

/// [`Target::stand_in_assembly`] for x86-64.
pub fn stand_in_assembly(stand_ins: &[StandIn]) -> String {
    Target::X86_64.stand_in_assembly(stand_ins)
}

impl Target {
    /// The source of the runtime, which every build is linked with.
    pub fn runtime_assembly(self) -> String {
        let common = include_str!("runtime.s");
        match self {
            Self::X86_64 => [include_str!("x86/runtime.s"), common].concat(),
            Self::Aarch64 => {
                [include_str!("aarch64/runtime.s"), common, MONITOR_LAYOUT, include_str!("aarch64/monitor.s")].concat()
            }
            Self::Riscv64 => {
                [include_str!("riscv/runtime.s"), common, MONITOR_LAYOUT, include_str!("riscv/monitor.s")].concat()
            }
        }
    }

    /// Rewrites an object file, if need be, so that an older linker can read it.
    pub fn prepare_for_link(self, object_file: &Path) -> std::io::Result<()> {
        // What the compiler has not written is for the link to complain of.
        if self == Self::Riscv64
            && let Ok(mut bytes) = std::fs::read(object_file)
            && crate::riscv::settle_distances(&mut bytes)
        {
            std::fs::write(object_file, bytes)?;
        }
        Ok(())
    }

    /// Assembly to link right after the runtime. Each object has a section of its own.
    pub fn stand_in_assembly(self, stand_ins: &[StandIn]) -> String {
        let illegal = match self {
            Self::X86_64 => "ud2",
            Self::Aarch64 => "udf #0",
            Self::Riscv64 => ".word 0xc0001073",
        };
        let (mut code, mut data) = (String::new(), String::new());
        for (number, StandIn { symbol, kind, size }) in stand_ins.iter().enumerate() {
            let define = |sort: &str, body: &str| {
                format!(
                    ".weak \"{symbol}\"\n.type \"{symbol}\", @{sort}\n\"{symbol}\": {body}\n.size \"{symbol}\", . - \"{symbol}\""
                )
            };
            // A type's alignment divides its size, and a declaration may ask for a cache line.
            let (alignment, zeros) = (1 << size.trailing_zeros().clamp(6, 12), format!(".skip {size}"));
            let section = if *kind == Kind::Data { "bss" } else { "tbss" };
            let _ = match kind {
                Kind::Function => writeln!(code, "{}", define("function", illegal)),
                _ => writeln!(
                    data,
                    ".section .{section}.undefined.{number}\n.balign {alignment}\n{}",
                    define("object", &zeros)
                ),
            };
        }
        let span = UNDEFINED_FUNCTIONS;
        format!(
            ".text\n.balign 4\n.globl {span}\n{span}:\n{code}.size {span}, . - {span}\n{data}.section .note.GNU-stack, \"\", @progbits\n"
        )
    }
}
