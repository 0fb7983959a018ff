//! Links object files with the tracer's runtime.

use super::objects::{Objects, write};
use super::{Argument, BuildError, Compiler};
use crate::source::Source;
use anyhow::{Context, anyhow};
use cmmfuzz_generator::Language;
use cmmfuzz_tracer::{Build, StandIn};
use std::path::PathBuf;
use tempfile::TempDir;

/// For `--entry`: every exported function.
pub const ALL_ENTRIES: &str = "all";
const STAND_IN_FILE: &str = "stand-ins.o";
/// Imports are bound before anything is traced, pages are the emulator's, and the linker leaves the code as it is.
const CROSS_LINK_FLAGS: &str = "-Wl,-z,now,-z,max-page-size=4096,--no-relax";

/// What a link depends on besides the command.
#[derive(Clone, Debug, Default)]
pub struct Linking {
    /// As `--entry` names them.
    pub entries: Vec<String>,
    /// Whether a symbol that nothing defines gets a stand-in, or is an error.
    pub allows_undefined: bool,
    /// Those that an earlier build of the program needed. All builds must agree on them.
    pub stand_ins: Vec<StandIn>,
    /// The symbols that link-time optimisation must keep though nothing uses them.
    pub kept: Vec<String>,
    /// Whether it may make static all that is not kept.
    pub is_whole_program: bool,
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
    pub objects: Objects,
    pub stand_ins: Vec<StandIn>,
    folder: TempDir,
}

impl Executable {
    /// The names and contents of the object files that hold the program's data.
    fn object_files(&self) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
        let mut paths = self.objects.paths.clone();
        if !self.stand_ins.is_empty() {
            paths.push(self.folder.path().join(STAND_IN_FILE));
        }
        let read = |path: &PathBuf| {
            let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            Ok((path.file_name().unwrap_or_default().to_string_lossy().into_owned(), bytes))
        };
        paths.iter().map(read).collect()
    }
}

impl Compiler {
    /// The same compiler, for checking the functions that `--entry` names. A file whose every function is checked is
    /// part of a library, and need not define all that it uses.
    #[must_use]
    pub fn for_entries(&self, names: &[String]) -> Self {
        let mut compiler = self.clone();
        compiler.linking.entries = names.to_vec();
        compiler.linking.allows_undefined |= names.iter().any(|name| name == ALL_ENTRIES);
        compiler
    }

    /// The same compiler, for the entry points that `other` is for.
    #[must_use]
    pub fn linking_as(&self, other: &Self) -> Self {
        Self { linking: other.linking.clone(), ..self.clone() }
    }

    /// Whether the command makes code at link time.
    pub fn optimises_at_link_time(&self) -> bool {
        self.has_last(|it| it == "-flto" || it.starts_with("-flto="), "-fno-lto") || self.assumes_whole_program()
    }

    /// With these flags, in force for the code that clang makes at link time too.
    #[must_use]
    pub fn with_cure(&self, flags: &[String]) -> Self {
        let options = flags.windows(2).filter(|pair| pair[0] == "-mllvm" && self.optimises_at_link_time());
        self.with_flags(flags).with_flags(options.map(|pair| format!("-Wl,-plugin-opt={}", pair[1])))
    }

    /// Whether the command itself promises that nothing outside the program uses its symbols.
    pub fn assumes_whole_program(&self) -> bool {
        self.info.family == "gcc" && self.has_last(|it| it == "-fwhole-program", "-fno-whole-program")
    }

    /// Whether the command itself exports every symbol.
    pub fn exports_all(&self) -> bool {
        let mut options = self.arguments.list.iter().flat_map(Argument::words).flat_map(|word| word.split(','));
        options.any(|it| matches!(it, "-rdynamic" | "--export-dynamic" | "-export-dynamic"))
            || self.arguments.has(&["-Wl,-E"])
    }

    /// Flags with which a user's own link-time optimisation keeps what this link kept.
    pub fn link_flags(&self, source: &Source) -> Vec<String> {
        let Linking { kept, is_whole_program, allows_undefined, .. } = &self.linking;
        let mut flags: Vec<_> =
            kept.iter().filter(|it| *it != "main").map(|symbol| format!("-Wl,-u,{symbol}")).collect();
        let wanted = [
            (!is_whole_program, "-rdynamic"),
            (kept.iter().all(|it| it != "main"), "-nostartfiles"),
            (*allows_undefined, "-Wl,--unresolved-symbols=ignore-all"),
            (source.language == Language::Cpp, "-lstdc++"),
        ];
        flags.extend(wanted.into_iter().filter(|(is_wanted, _)| *is_wanted).map(|(_, flag)| flag.into()));
        flags
    }

    fn has_last(&self, is_wanted: impl Fn(&str) -> bool, negation: &str) -> bool {
        let mut names = self.arguments.list.iter().map(Argument::name);
        names.rfind(|it| is_wanted(it) || *it == negation).is_some_and(|it| it != negation)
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
        let margin = if spacing == Spacing::PagesApart { 4096 } else { 0 };
        let script = reference.linker_script(&built.object_files()?, subject, margin).map_err(anyhow::Error::from)?;
        // A script that inserts nothing would replace the linker's own.
        let script = if script.is_empty() { None } else { Some(&*script) };
        self.link_with(source, &built.objects, &built.stand_ins, script).map_err(BuildError::in_link)
    }

    /// An error of the linker is [`BuildError::Rejected`], with all its output.
    pub(super) fn link_with(
        &self,
        source: &Source,
        objects: &Objects,
        stand_ins: &[StandIn],
        script: Option<&str>,
    ) -> Result<Executable, BuildError> {
        let folder = crate::scratch::folder()?;
        let path = folder.path().join("program");
        let (mut link, cross) = (self.program(), self.cross_toolchain(source)?);
        let runtime = cross.as_ref().map_or(cmmfuzz_tracer::RUNTIME_OBJECT, |cross| &cross.runtime);
        link.args(&objects.paths).arg(write(&folder, "runtime.o", runtime)?);
        if !stand_ins.is_empty() {
            let assembly = self.target().stand_in_assembly(stand_ins);
            link.arg(self.assemble(source, &assembly, &folder, STAND_IN_FILE)?);
        }
        link.args(&objects.library_code);
        for argument in self.arguments_for_builds().filter_map(Argument::for_link) {
            link.args(argument.words());
        }
        link.arg("-w").arg("-o").arg(&path).args(cmmfuzz_tracer::LINK_FLAGS);
        if let Some(cross) = &cross {
            link.args(self.target_flags()).args(&cross.loader_flags).arg(CROSS_LINK_FLAGS);
            if self.names_atomic_pairs().unwrap_or(cross.has_atomic_pairs) {
                link.arg("-Wl,--defsym,cmmfuzz_atomic_pairs=1");
            }
        }
        if self.arguments.has(&["-fno-pie", "-fno-PIE", "-fno-pic", "-fno-PIC"]) {
            link.arg("-no-pie");
        }
        if self.optimises_at_link_time() {
            let names: String = self.linking.kept.iter().map(|symbol| format!("-u {symbol}\n")).collect();
            if !names.is_empty() {
                let mut option = std::ffi::OsString::from("@");
                option.push(write(&folder, "kept", names.as_bytes())?);
                link.arg(option);
            }
            if !self.linking.is_whole_program {
                link.arg("-rdynamic");
            }
        }
        if let Some(script) = script {
            link.args(["-fuse-ld=bfd", "-T"]).arg(write(&folder, "objects.ld", script.as_bytes())?);
        }
        if self.linking.allows_undefined {
            link.arg("-Wl,--no-demangle");
        }
        let mut libraries = vec!["-lm", "-pthread"];
        if source.language == Language::Cpp || self.arguments.list.iter().any(|it| it.value_of("-x") == Some("c++")) {
            libraries.insert(0, "-lstdc++");
        }
        // Reading a library's symbols is most of a link, so the ones that few programs need wait for a second try.
        let needs_libraries = self.linking.allows_undefined || objects.library_code.is_some();
        if needs_libraries {
            link.args(&libraries);
        }
        let mut linked = self.run_for_all_output(&mut link, &folder, source);
        if !needs_libraries && is_undefined(&linked, "") {
            linked = self.run_for_all_output(link.args(&libraries), &folder, source);
        }
        if is_undefined(&linked, "__muloti4") {
            link.arg("-g0").arg(write(&folder, "muloti4.c", include_bytes!("muloti4.c"))?);
            linked = self.run_for_all_output(&mut link, &folder, source);
        }
        linked?;
        if !path.exists() {
            return Err(self.wrote_nothing().into());
        }
        Ok(Executable { path, objects: objects.clone(), stand_ins: stand_ins.to_vec(), folder })
    }

    pub(super) fn wrote_nothing(&self) -> anyhow::Error {
        anyhow!("`{}` wrote no program; is it a C compiler?", self.info.command)
    }

    /// Writes the object file `name` in `folder`.
    pub(super) fn assemble(
        &self,
        source: &Source,
        assembly: &str,
        folder: &TempDir,
        name: &str,
    ) -> Result<PathBuf, BuildError> {
        let (text, object) = (write(folder, &format!("{name}.s"), assembly.as_bytes())?, folder.path().join(name));
        let mut command = self.program();
        command.args(self.arguments.select(Argument::names_toolchain)).args(self.target_flags());
        self.run(command.args(["-w", "-c"]).arg(text).arg("-o").arg(&object), folder, source)?;
        Ok(object)
    }
}

fn is_undefined(linked: &Result<(), BuildError>, symbol: &str) -> bool {
    matches!(linked, Err(BuildError::Rejected { output, .. }) if output.contains("undefined") && output.contains(symbol))
}
