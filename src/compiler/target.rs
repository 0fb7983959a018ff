//! The processor and data model that a command compiles for.

use super::Compiler;
use super::preprocess::Macros;
use anyhow::{Result, bail};
use cmmfuzz_tracer::Target;

/// What a compiler predefines if the tracer can run its code.
fn is_described(target: Target, macros: &Macros) -> bool {
    let processor = match target {
        Target::X86_64 => "__x86_64__",
        Target::Aarch64 => "__AARCH64EL__",
        Target::Riscv64 => "__riscv_float_abi_double",
        _ => return false,
    };
    [processor, "__LP64__", "__linux__"].iter().all(|name| macros.has(name))
}

impl Compiler {
    /// By the compiler's triple. One that names no known processor is taken to be for the host, until a build fails and
    /// [`Self::require_supported_target`] says why.
    pub fn target(&self) -> Target {
        if let Some(target) = self.target.get() {
            return *target;
        }
        // No answer, as after a deadline, is not remembered.
        let Some(triple) = self.triple() else { return Target::HOST };
        *self.target.get_or_init(|| Target::of_triple(&triple).unwrap_or(Target::HOST))
    }

    fn triple(&self) -> Option<String> {
        Some(self.answer(&["-dumpmachine"])?.lines().last()?.into())
    }

    /// What every step of a build needs, and changes no instruction that the compiler chooses.
    pub(super) fn target_flags(&self) -> &'static [&'static str] {
        // Code that the linker may not shorten needs no global pointer, and keeps the distances that debug information has.
        if self.target() == Target::Riscv64 { &["-mno-relax"] } else { &[] }
    }

    /// The error names the target. A compiler that does not say what it is gets none.
    pub fn require_supported_target(&self) -> Result<()> {
        let Some(macros) = self.predefined_macros() else { return Ok(()) };
        if !Target::ALL.iter().any(|&target| is_described(target, &macros)) {
            bail!(
                "`{}` compiles for the target {}, which is not supported; cmmfuzz traces code for 64-bit Linux on {}",
                self.info.command,
                self.target_name(&macros),
                Vec::from_iter(Target::ALL.iter().map(|target| target.name())).join(", ")
            );
        }
        Ok(())
    }

    pub fn require_target_of(&self, reference: &Self) -> Result<()> {
        if self.arguments.toolchain() != reference.arguments.toolchain() && self.target() != reference.target() {
            let [own, other] = [self, reference].map(|it| it.target().name());
            bail!(
                "`{}` compiles for {own}, but the reference `{}` for {other}",
                self.info.command,
                reference.info.command
            );
        }
        Ok(())
    }

    fn target_name(&self, macros: &Macros) -> String {
        // gcc gives the same triple whatever its flags.
        if macros.has("__i386__") {
            return "i386 (32-bit x86)".into();
        }
        if macros.has("__x86_64__") && macros.has("__ILP32__") {
            return "x32 (x86-64 with 32-bit pointers)".into();
        }
        let triple = self.triple().unwrap_or("of another processor".into());
        let variants = [
            ("__AARCH64EB__", "big-endian"),
            ("_ILP32", "32-bit pointers"),
            ("__riscv_float_abi_soft", "floats in integer registers"),
            ("__riscv_float_abi_single", "doubles in integer registers"),
        ];
        match variants.iter().find(|(name, _)| macros.has(name)) {
            Some((_, variant)) => format!("{triple} ({variant})"),
            None => triple,
        }
    }
}
