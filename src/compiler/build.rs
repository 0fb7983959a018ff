//! Compiles the files of a program, and tells why a build failed.

use super::assembly::marked;
use super::exemptions::without_exemptions;
use super::library_code::instantiate_templates;
use super::objects::{Objects, Purpose, write};
use super::preprocess::Macros;
use super::{BuildError, Compiler, Executable};
use crate::process::Limits;
use crate::source::{File, Source, extension_for};
use anyhow::{Context, anyhow};
use cmmfuzz_generator::Language;
use cmmfuzz_tracer::Target;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tempfile::TempDir;

const AMPLE_MEMORY: u64 = 4 << 30;
/// Each object has a section of its own, so that a linker script can place it.
const REFERENCE: [&str; 3] = ["-U__SANITIZE_THREAD__", "-fdata-sections", "-fno-common"];
const GCC_REFERENCE: [&str; 4] = [
    "-fsanitize=thread",
    "--param=tsan-distinguish-volatile=1",
    "--param=tsan-instrument-func-entry-exit=0",
    "-femit-class-debug-always",
];
/// Before version 5, DWARF cannot say that a type is atomic, and so that clang has padded it.
const CLANG_REFERENCE: [&str; 6] = [
    "-gdwarf-5",
    "-fstandalone-debug",
    "-mllvm",
    "-tsan-distinguish-volatile",
    "-mllvm",
    "-tsan-instrument-func-entry-exit=0",
];
/// Small objects would share a section.
const NO_SMALL_DATA: &str = "-msmall-data-limit=0";
const SANITISER: [&str; 2] = ["-fsanitize=undefined,float-cast-overflow", "-fsanitize-undefined-trap-on-error"];

fn gcc_reference(target: Target) -> Vec<&'static str> {
    // With the least alignment, an object can lie wherever the subject has it.
    let own: &[&str] = match target {
        Target::X86_64 => &["-malign-data=abi"],
        Target::Riscv64 => &["-malign-data=natural", NO_SMALL_DATA],
        _ => &[],
    };
    [&GCC_REFERENCE, own].concat()
}

fn clang_reference(target: Target) -> Vec<&'static str> {
    let own: &[&str] = match target {
        // The instrumentation is older than the driver's leave to ask for it.
        Target::Riscv64 => &["-Xclang", "-fsanitize=thread", NO_SMALL_DATA],
        _ => &["-fsanitize=thread"],
    };
    [&CLANG_REFERENCE, own].concat()
}

impl Compiler {
    pub fn build(&self, source: &Source, purpose: Purpose) -> Result<Executable, BuildError> {
        self.link(source, &self.compile(source, purpose)?)
    }

    pub fn compile(&self, source: &Source, purpose: Purpose) -> Result<Objects, BuildError> {
        log::debug!("building {} with `{}` as {purpose:?}", source.name, self.info.command);
        let folder = Arc::new(crate::scratch::folder()?);
        let paths = (1..=source.files.len()).map(|number| folder.path().join(format!("program-{number}.o"))).collect();
        let uses_library = source.language == Language::Cpp && !source.is_generated;
        let library_code = if uses_library { self.library_code(folder.path()) } else { None };
        let objects = Objects { paths, purpose, library_code, folder };
        let compiled = (0..source.files.len()).try_for_each(|index| self.compile_file(source, &objects, index, ""));
        self.diagnosed(compiled.map_err(BuildError::shortened), source, purpose)?;
        Ok(objects)
    }

    pub fn link(&self, source: &Source, objects: &Objects) -> Result<Executable, BuildError> {
        let linked = self.with_entries_in_reach().link_with_stand_ins(source, objects);
        self.diagnosed(linked.map_err(BuildError::in_link), source, objects.purpose)
    }

    /// With `-fwhole-program` alone, gcc drops the entry points before the link can ask for them. In one partition,
    /// link-time optimisation does the same work after that.
    fn with_entries_in_reach(&self) -> Self {
        if self.assumes_whole_program() && !self.arguments.has(&["-flto"]) {
            return Self { info: self.info.clone(), ..self.with_flags(["-flto", "-flto-partition=none"]) };
        }
        self.clone()
    }

    /// Looks for a cause of failure that the compiler does not name.
    fn diagnosed<T>(&self, built: Result<T, BuildError>, source: &Source, purpose: Purpose) -> Result<T, BuildError> {
        // Code for an unknown target never links with the runtime, so only a failure raises the question.
        if matches!(
            built,
            Err(BuildError::Rejected { .. } | BuildError::Unlinkable { .. } | BuildError::Crashed { .. })
        ) {
            self.require_supported_target()?;
            self.require_libraries(source.language)?;
        }
        // A compiler that is short of memory may crash without a word about it.
        if matches!(built, Err(BuildError::Crashed { .. }))
            && self.limits.memory.is_some_and(|bytes| bytes < AMPLE_MEMORY)
        {
            let roomy = Self { limits: Limits { memory: Some(AMPLE_MEMORY), ..self.limits }, ..self.clone() };
            roomy.build(source, purpose)?;
            return Err(BuildError::OutOfMemory(self.info.command.clone()));
        }
        built
    }

    /// Where C and C++ are mixed, a standard applies to the files of its own language.
    #[must_use]
    pub fn for_file(&self, source: &Source, file: &File) -> Self {
        let is_all_cpp = self.arguments.program.iter().any(|word| word.contains("++"));
        if is_all_cpp || source.files.iter().all(|other| other.language == file.language) {
            return self.clone();
        }
        let is_cpp = file.language == Language::Cpp;
        self.without(|it| it.names_standard() && it.words().concat().contains("++") != is_cpp)
    }

    /// Writes the object file with this index. A reference gets `appended` after its preprocessed text.
    pub(super) fn compile_file(
        &self,
        source: &Source,
        objects: &Objects,
        index: usize,
        appended: &str,
    ) -> Result<(), BuildError> {
        let (file, object, purpose) = (&source.files[index], &objects.paths[index], objects.purpose);
        let is_reference = purpose != Purpose::Subject;
        let input = if is_reference && !source.is_generated {
            self.reference_input(source, file, appended, &object.with_extension("i"))?
        } else if is_reference && let Some(text) = marked(self.target(), source.text.as_bytes()) {
            vec![write(&objects.folder, &format!("program.{}", extension_for(file.language)), &text)?.into()]
        } else {
            file.as_arguments()
        };
        let compile = |flags: &[&str]| {
            let mut command = self.with_entries_in_reach().for_file(source, file).compile_command();
            command.args(["-g", "-w"]).args(self.target_flags()).args(flags);
            if is_reference {
                command.args(REFERENCE);
            }
            if matches!(purpose, Purpose::Sanitised | Purpose::SanitisedButForAddresses) {
                command.args(SANITISER);
            }
            if purpose == Purpose::SanitisedButForAddresses {
                command.arg("-fno-sanitize=alignment,pointer-overflow");
            }
            self.run_for_all_output(command.arg("-c").args(&input).arg("-o").arg(object), &objects.folder, source)?;
            Ok(self.target().prepare_for_link(object).with_context(|| format!("cannot write {}", object.display()))?)
        };
        match (purpose, self.info.family.as_str()) {
            // Following variables through registers takes gcc a tenth of its time, and changes no code.
            (Purpose::Subject, "gcc") => compile(&["-fno-var-tracking"]),
            // Code that is made during the link cannot be prepared for it. DWARF 4 needs none of the new relocations.
            (Purpose::Subject, "clang") if self.target() == Target::Riscv64 && self.optimises_at_link_time() => {
                compile(&["-gdwarf-4"])
            }
            (Purpose::Subject, _) => compile(&[]),
            (_, "gcc") => compile(&gcc_reference(self.target())),
            // A user's file has had the header when it was preprocessed.
            (_, "clang")
                if source.is_generated
                    && let Some(header) = self.weak_exchange_header(&objects.folder)? =>
            {
                compile(&[&clang_reference(self.target())[..], &["-include", &header.to_string_lossy()]].concat())
            }
            (_, "clang") => compile(&clang_reference(self.target())),
            _ => compile(&gcc_reference(self.target()))
                .or_else(|error| compile(&clang_reference(self.target())).map_err(|_| error)),
        }
    }

    /// Writes the header that marks weak compare-exchanges, if this compiler's reference needs one.
    pub(super) fn weak_exchange_header(&self, folder: &TempDir) -> Result<Option<PathBuf>, BuildError> {
        if self.info.family != "clang" || self.target() == Target::X86_64 {
            return Ok(None);
        }
        Ok(Some(write(folder, "weak_exchanges.h", include_bytes!("weak_exchanges.h"))?))
    }

    /// A reference is preprocessed before any sanitizer is named, since libraries choose other code under one.
    fn reference_input(
        &self,
        source: &Source,
        file: &File,
        appended: &str,
        path: &Path,
    ) -> Result<Vec<OsString>, BuildError> {
        let preprocessed = self.preprocessed(source, file)?;
        let macros = Macros::predefined_in(&preprocessed);
        if macros.has("__OPTIMIZE__") && self.arguments.level().is_none_or(|level| level == "0") {
            let command = &self.info.command;
            let advice = "name a compiler that does not with --reference";
            return Err(anyhow!("the reference `{command}` optimises, perhaps through a wrapper; {advice}").into());
        }
        let is_cpp = macros.has("__cplusplus") || (file.is_preprocessed() && file.language == Language::Cpp);
        let mut edited = without_exemptions(&preprocessed);
        if is_cpp {
            instantiate_templates(&mut edited.text);
        }
        edited.text = marked(self.target(), &edited.text).unwrap_or(edited.text);
        edited.text.extend(appended.as_bytes());
        std::fs::write(path, &edited.text).with_context(|| format!("cannot write {}", path.display()))?;
        if edited.prefers_original && self.info.family == "gcc" && appended.is_empty() {
            return Ok(file.as_arguments());
        }
        // clang would define `linux` and `unix` again.
        Ok(vec!["-undef".into(), "-x".into(), if is_cpp { "c++-cpp-output" } else { "cpp-output" }.into(), path.into()])
    }
}
