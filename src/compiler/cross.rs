//! What building for another processor takes, and which Debian package has each part.

use super::{BuildError, Compiler};
use crate::source::Source;
use anyhow::{Context, Result, ensure};
use cmmfuzz_generator::Language;
use cmmfuzz_tracer::Target;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

/// What is the same in every link of one compiler.
pub(super) struct CrossToolchain {
    /// The tracer's runtime, as an object file.
    pub runtime: Vec<u8>,
    pub loader_flags: Vec<String>,
    /// Whether it may assume Armv8.4 when no flag names an architecture.
    pub has_atomic_pairs: bool,
}

/// By [`super::Arguments::toolchain`].
static TOOLCHAINS: Mutex<BTreeMap<Vec<String>, Arc<CrossToolchain>>> = Mutex::new(BTreeMap::new());

/// The name of the dynamic loader, and the package of the C library. `None` for the host.
fn c_library(target: Target) -> Option<(&'static str, &'static str)> {
    match target {
        Target::Aarch64 => Some(("ld-linux-aarch64.so.1", "libc6-dev-arm64-cross")),
        Target::Riscv64 => Some(("ld-linux-riscv64-lp64d.so.1", "libc6-dev-riscv64-cross")),
        _ => None,
    }
}

/// The package of a cross compiler such as `riscv64-linux-gnu-g++-12`.
pub(super) fn package_of(program: &str) -> Option<String> {
    let triple = Target::of_triple(program).filter(|target| *target != Target::HOST)?.triple();
    let driver = program.strip_prefix(triple)?.strip_prefix('-')?;
    (driver.starts_with("gcc") || driver.starts_with("g++")).then(|| format!("{driver}-{triple}"))
}

pub(super) fn is_on_path(program: &str) -> bool {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).any(|folder| folder.join(program).is_file())
}

impl Compiler {
    fn library_file(&self, name: &str, package: &str) -> Result<PathBuf> {
        let answer = self.answer(&["-w", &format!("-print-file-name={name}")]).unwrap_or_default();
        let path = Path::new(answer.lines().last().unwrap_or_default());
        let (command, target) = (&self.info.command, self.target().name());
        ensure!(path.is_absolute(), "`{command}` finds no {name} for {target}; install the package {package}");
        path.canonicalize().with_context(|| format!("cannot find {}", path.display()))
    }

    /// The error names the package that a cross compiler lacks. clang links with gcc's libraries and linker.
    pub(super) fn require_libraries(&self, language: Language) -> Result<()> {
        let Some((_, package)) = c_library(self.target()) else { return Ok(()) };
        let triple = self.target().triple();
        if !self.arguments.has(&["-rtlib", "--rtlib"]) {
            self.library_file("libgcc.a", &format!("gcc-{triple}"))?;
        }
        self.library_file("libc.so", package)?;
        if language == Language::Cpp && !self.arguments.has(&["-stdlib", "--stdlib"]) {
            self.library_file("libstdc++.so", &format!("g++-{triple}"))?;
        }
        Ok(())
    }

    /// The error names the package to install before this compiler's code can be built and run.
    pub fn require_cross_tools(&self) -> Result<()> {
        let Some(emulator) = self.target().emulator() else { return Ok(()) };
        self.require_libraries(Language::C)?;
        let target = self.target().name();
        ensure!(
            is_on_path(emulator),
            "code for {target} runs under `{emulator}`, which was not found; install the package qemu-user"
        );
        Ok(())
    }

    /// Link flags with which the emulator finds a program's loader and libraries by itself. None for the host.
    pub fn loader_flags(&self) -> Result<Vec<String>> {
        let Some((name, package)) = c_library(self.target()) else { return Ok(Vec::new()) };
        let loader = self.library_file(name, package)?;
        let mut folders = vec![loader.clone()];
        // A compiler that was built from source has libraries of its own.
        folders.extend(self.library_file("libgcc_s.so.1", package));
        folders.iter_mut().for_each(|file| _ = file.pop());
        folders.dedup();
        // An old-style run path serves the libraries' own needs too.
        let mut options = vec![format!("--dynamic-linker={}", loader.display()), "--disable-new-dtags".into()];
        options.extend(folders.iter().rev().map(|folder| format!("-rpath={}", folder.display())));
        Ok(options.into_iter().flat_map(|option| ["-Xlinker".into(), option]).collect())
    }

    /// Whether the flags allow a processor with LSE2, on which an aligned `ldp` or `stp` is one access. Any processor or
    /// feature that is named may have it. `None` if they name no architecture.
    pub(super) fn names_atomic_pairs(&self) -> Option<bool> {
        let words = || self.arguments.list.iter().flat_map(|argument| argument.words());
        if words().any(|it| it.contains("lse2") || it.starts_with("-mcpu=") || it == "-target-feature") {
            return Some(true);
        }
        let level = words().filter_map(|it| it.strip_prefix("-march=")).next_back()?.split('+').next()?;
        Some(!matches!(level, "armv8-a" | "armv8.1-a" | "armv8.2-a" | "armv8.3-a"))
    }

    /// `None` for the host, whose runtime is assembled with cmmfuzz.
    pub(super) fn cross_toolchain(&self, source: &Source) -> Result<Option<Arc<CrossToolchain>>, BuildError> {
        if self.target() == Target::HOST {
            return Ok(None);
        }
        let (mut toolchains, key) =
            (TOOLCHAINS.lock().unwrap_or_else(PoisonError::into_inner), self.arguments.toolchain());
        if let Some(known) = toolchains.get(&key) {
            return Ok(Some(Arc::clone(known)));
        }
        let folder = crate::scratch::folder()?;
        let object = self.assemble(source, &self.target().runtime_assembly(), &folder, "runtime.o")?;
        let runtime = std::fs::read(object).map_err(|_| self.wrote_nothing())?;
        let tools = self.require_cross_tools().and_then(|()| self.loader_flags());
        // Past the deadline the compiler answers no question, which says nothing of what is installed.
        if tools.is_err() && self.limits().time.is_zero() {
            return Err(BuildError::TimedOut(self.info.command.clone()));
        }
        // No macro tells of Armv8.4, so one of the level before stands for it.
        let by_default = || self.without(|it| it.name().starts_with("-march=") || it.name().starts_with("-mcpu="));
        let has_atomic_pairs = self.target() == Target::Aarch64
            && by_default().predefined_macros().is_none_or(|macros| macros.has("__ARM_FEATURE_JCVT"));
        let toolchain = Arc::new(CrossToolchain { runtime, loader_flags: tools?, has_atomic_pairs });
        toolchains.insert(key, Arc::clone(&toolchain));
        Ok(Some(toolchain))
    }
}

#[cfg(test)]
mod tests {
    use super::package_of;

    #[test]
    fn only_cross_compilers_have_a_package_named() {
        assert_eq!(package_of("aarch64-linux-gnu-gcc").as_deref(), Some("gcc-aarch64-linux-gnu"));
        assert_eq!(package_of("riscv64-linux-gnu-g++-12").as_deref(), Some("g++-12-riscv64-linux-gnu"));
        for other in ["gcc-99", "x86_64-linux-gnu-gcc", "riscv64-unknown-elf-gcc", "aarch64-linux-gnu-ld"] {
            assert_eq!(package_of(other), None, "{other}");
        }
    }
}
