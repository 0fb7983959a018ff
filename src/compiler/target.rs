//! The processor and data model that a command compiles for.

use super::Compiler;
use super::preprocess::Macros;
use anyhow::{Result, bail};

/// A target whose code can be traced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    X86_64,
}

impl Target {
    const ALL: [Self; 1] = [Self::X86_64];

    fn name(self) -> &'static str {
        match self {
            Self::X86_64 => "x86-64 Linux",
        }
    }

    /// What a compiler for it predefines.
    fn macros(self) -> &'static [&'static str] {
        match self {
            Self::X86_64 => &["__x86_64__", "__LP64__", "__linux__"],
        }
    }
}

impl Compiler {
    /// An error names the target if it is not supported. `None` if the compiler does not say what it is.
    pub fn target(&self) -> Result<Option<Target>> {
        let Some(macros) = self.predefined_macros() else { return Ok(None) };
        let target = Target::ALL.into_iter().find(|target| target.macros().iter().all(|name| macros.has(name)));
        if target.is_none() {
            bail!(
                "`{}` compiles for the target {}, which is not supported; cmmfuzz traces code for {}",
                self.info.command,
                self.target_name(&macros),
                Target::ALL.map(Target::name).join(", ")
            );
        }
        Ok(target)
    }

    fn target_name(&self, macros: &Macros) -> String {
        // gcc gives the same triple whatever its flags.
        if macros.has("__i386__") {
            return "i386 (32-bit x86)".into();
        }
        if macros.has("__x86_64__") && macros.has("__ILP32__") {
            return "x32 (x86-64 with 32-bit pointers)".into();
        }
        let answer = self.answer(&["-dumpmachine"]).unwrap_or_default();
        answer.lines().last().unwrap_or("of another processor").into()
    }
}
