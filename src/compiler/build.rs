//! Compiles a source file and links it with the tracer's runtime.

use super::exemptions::without_exemptions;
use super::preprocess::Macros;
use super::{Argument, BuildError, Compiler};
use crate::process::Limits;
use crate::source::Source;
use anyhow::{Context, anyhow};
use cmmfuzz_generator::Language;
use cmmfuzz_tracer::Build;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The command's own code, with debug information.
    Subject,
    /// Atomics and volatile accesses announce themselves.
    Reference,
    /// A reference that traps on undefined behaviour.
    Sanitised,
}

/// How [`Compiler::rearrange`] lays objects out. Either way they have the subject's order and low 12 address bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spacing {
    /// At the subject's distances, where their sizes allow.
    AsSubject,
    /// With at least a page of nothing around each, so that an access past one reaches no other.
    PagesApart,
}

/// A linked program, removed when this is dropped.
pub struct Executable {
    pub path: PathBuf,
    folder: TempDir,
}

const AMPLE_MEMORY: u64 = 4 << 30;
const OBJECT_FILE: &str = "program.o";
/// The tracer looks for it under this name, beside the program.
const PREPROCESSED_FILE: &str = "program.i";
/// Each object has a section of its own, so that a linker script can place it.
const REFERENCE: [&str; 4] = ["-fsanitize=thread", "-U__SANITIZE_THREAD__", "-fdata-sections", "-fno-common"];
/// With the least alignment, an object can lie wherever the subject has it.
const GCC_REFERENCE: [&str; 4] = [
    "--param=tsan-distinguish-volatile=1",
    "--param=tsan-instrument-func-entry-exit=0",
    "-malign-data=abi",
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
const SANITISER: [&str; 2] = ["-fsanitize=undefined,float-cast-overflow", "-fsanitize-undefined-trap-on-error"];

fn write(folder: &TempDir, name: &str, bytes: &[u8]) -> anyhow::Result<PathBuf> {
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

impl Compiler {
    pub fn build(&self, source: &Source, purpose: Purpose) -> Result<Executable, BuildError> {
        log::debug!("building {} with `{}` as {purpose:?}", source.name, self.info.command);
        let folder = crate::scratch::folder()?;
        let built = self.compile(source, purpose, &folder).and_then(|object| self.link(source, &object, None, folder));
        // Code for another target never links with the runtime, so only a failure raises the question.
        if matches!(
            built,
            Err(BuildError::Rejected { .. } | BuildError::Unlinkable { .. } | BuildError::Crashed { .. })
        ) {
            self.target()?;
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

    /// Links the object code of `built`, a reference or a sanitised build, again so that its objects lie as the subject's do.
    pub fn rearrange(
        &self,
        source: &Source,
        built: &Executable,
        reference: &Build,
        subject: &Build,
        spacing: Spacing,
    ) -> Result<Executable, BuildError> {
        log::debug!("linking {} again, {spacing:?}", source.name);
        let object = built.folder.path().join(OBJECT_FILE);
        let code = std::fs::read(&object).with_context(|| format!("cannot read {}", object.display()))?;
        let margin = if spacing == Spacing::PagesApart { 4096 } else { 0 };
        let script = reference.second_reference(&built.path).and_then(|it| it.linker_script(&code, subject, margin));
        let (script, folder) = (script.map_err(anyhow::Error::from)?, crate::scratch::folder()?);
        // A script that inserts nothing would replace the linker's own.
        let script = if script.is_empty() { None } else { Some(write(&folder, "objects.ld", script.as_bytes())?) };
        self.link(source, &object, script.as_deref(), folder)
    }

    fn compile(&self, source: &Source, purpose: Purpose, folder: &TempDir) -> Result<PathBuf, BuildError> {
        let is_reference = purpose != Purpose::Subject;
        let input = if is_reference && !source.is_generated {
            self.reference_input(source, folder)?
        } else {
            source.as_arguments()
        };
        let object = folder.path().join(OBJECT_FILE);
        let compile = |flags: &[&str]| {
            let mut command = self.compile_command();
            command.args(["-g", "-w"]).args(flags);
            if is_reference {
                command.args(REFERENCE);
            }
            if purpose == Purpose::Sanitised {
                command.args(SANITISER);
            }
            self.run(command.arg("-c").args(&input).arg("-o").arg(&object), folder, source)
        };
        match (purpose, self.info.family.as_str()) {
            // Following variables through registers takes gcc a tenth of its time, and changes no code.
            (Purpose::Subject, "gcc") => compile(&["-fno-var-tracking"]),
            (Purpose::Subject, _) => compile(&[]),
            (_, "gcc") => compile(&GCC_REFERENCE),
            (_, "clang") => compile(&CLANG_REFERENCE),
            _ => compile(&GCC_REFERENCE).or_else(|error| compile(&CLANG_REFERENCE).map_err(|_| error)),
        }?;
        Ok(object)
    }

    /// A reference is preprocessed before any sanitizer is named, since libraries choose other code under one.
    fn reference_input(&self, source: &Source, folder: &TempDir) -> Result<Vec<OsString>, BuildError> {
        let preprocessed = self.preprocessed(source)?;
        let macros = Macros::predefined_in(&preprocessed);
        if macros.has("__OPTIMIZE__") && self.arguments.level().is_none_or(|level| level == "0") {
            let command = &self.info.command;
            let advice = "name a compiler that does not with --reference";
            return Err(anyhow!("the reference `{command}` optimises, perhaps through a wrapper; {advice}").into());
        }
        let edited = without_exemptions(&preprocessed);
        let path = write(folder, PREPROCESSED_FILE, &edited.text)?;
        if edited.prefers_original && self.info.family == "gcc" {
            return Ok(source.as_arguments());
        }
        let is_cpp = macros.has("__cplusplus") || (source.is_preprocessed() && source.language == Language::Cpp);
        // clang would define `linux` and `unix` again.
        Ok(vec!["-undef".into(), "-x".into(), if is_cpp { "c++-cpp-output" } else { "cpp-output" }.into(), path.into()])
    }

    fn link(
        &self,
        source: &Source,
        object: &Path,
        script: Option<&Path>,
        folder: TempDir,
    ) -> Result<Executable, BuildError> {
        let path = folder.path().join("program");
        let mut link = self.program();
        link.arg(object).arg(write(&folder, "runtime.o", cmmfuzz_tracer::RUNTIME_OBJECT)?);
        for argument in self.arguments_for_builds().filter_map(Argument::for_link) {
            link.args(argument.words());
        }
        link.arg("-w").arg("-o").arg(&path).args(cmmfuzz_tracer::LINK_FLAGS);
        if self.arguments.has(&["-fno-pie", "-fno-PIE", "-fno-pic", "-fno-PIC"]) {
            link.arg("-no-pie");
        }
        // Nothing calls the entry points, so they must be exported to survive.
        if self.arguments.has(&["-flto"]) {
            link.arg("-rdynamic");
        }
        if let Some(script) = script {
            link.args(["-fuse-ld=bfd", "-T"]).arg(script);
        }
        let mut linked = self.run(&mut link, &folder, source);
        // Reading a library's symbols is most of a link, so the ones that few programs need wait for a second try.
        if is_undefined(&linked, "") {
            if source.language == Language::Cpp || self.arguments.list.iter().any(|it| it.value_of("-x") == Some("c++"))
            {
                link.arg("-lstdc++");
            }
            linked = self.run(link.args(["-lm", "-pthread"]), &folder, source);
        }
        if is_undefined(&linked, "__muloti4") {
            link.arg("-g0").arg(write(&folder, "muloti4.c", include_bytes!("muloti4.c"))?);
            linked = self.run(&mut link, &folder, source);
        }
        match linked {
            Err(BuildError::Rejected { command, file, output }) => {
                Err(BuildError::Unlinkable { command, file, output })
            }
            Ok(()) if !path.exists() => {
                Err(anyhow!("`{}` wrote no program; is it a C compiler?", self.info.command).into())
            }
            linked => linked.map(|()| Executable { path, folder }),
        }
    }
}

fn is_undefined(linked: &Result<(), BuildError>, symbol: &str) -> bool {
    matches!(linked, Err(BuildError::Rejected { output, .. }) if output.contains("undefined") && output.contains(symbol))
}
