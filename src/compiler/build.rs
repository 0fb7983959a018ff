//! Compiles a source file and links it with the tracer's runtime.

use super::Compiler;
use crate::process::{self, Finished};
use crate::source::Source;
use cmmfuzz_generator::Language;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Command;
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The command's own code, with debug information.
    Subject,
    /// Atomics and volatile accesses announce themselves.
    Reference,
    /// A reference that traps on undefined behaviour, with its objects a page apart.
    Sanitised,
    /// A reference whose objects start this many bytes into a page, which changes the low bits of their addresses.
    Shifted(u32),
}

#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error("`{command}` rejects {file}:\n{output}")]
    Rejected { command: String, file: String, output: String },
    #[error(
        "`{command}` cannot link {file}; the file must define all that it uses, or --cc must name the library:\n{output}"
    )]
    Unlinkable { command: String, file: String, output: String },
    /// `summary` is the compiler's own line on what went wrong.
    #[error("`{command}` crashes: {summary}")]
    Crashed { command: String, summary: String },
    #[error("the compiler ran out of time: `{0}`")]
    TimedOut(String),
    #[error("the compiler ran out of memory: `{0}`")]
    OutOfMemory(String),
    #[error(transparent)]
    System(#[from] anyhow::Error),
}

/// A linked program, removed when this is dropped.
pub struct Executable {
    pub path: PathBuf,
    _folder: TempDir,
}

const GCC_INSTRUMENTATION: [&str; 2] =
    ["--param=tsan-distinguish-volatile=1", "--param=tsan-instrument-func-entry-exit=0"];
/// Before version 5, DWARF cannot say that a type is atomic, and so that clang has padded it.
const CLANG_INSTRUMENTATION: [&str; 5] =
    ["-gdwarf-5", "-mllvm", "-tsan-distinguish-volatile", "-mllvm", "-tsan-instrument-func-entry-exit=0"];
const SANITISER: [&str; 2] = ["-fsanitize=undefined,float-cast-overflow", "-fsanitize-undefined-trap-on-error"];
/// All that clang says of any crash by a signal, apart from its stack.
const CLANG_PLEA: &str = "PLEASE submit a bug report";
const CRASH_SIGNS: [&str; 5] =
    ["internal compiler error", "fatal error: error in backend", "Assertion `", CLANG_PLEA, "failed due to signal"];
const MEMORY_SIGNS: [&str; 5] =
    ["out of memory", "memory exhausted", "'std::bad_alloc'", "Cannot allocate memory", "Killed signal"];
const LINES_SHOWN: usize = 20;

impl Purpose {
    /// Where the linker is to put the program's objects, if not where it would.
    fn linker_script(self) -> Option<String> {
        let placement = match self {
            Self::Subject | Self::Reference => return None,
            // An access past one object then reaches no other.
            Self::Sanitised => "SUBALIGN(4096) {".into(),
            Self::Shifted(bytes) => format!("ALIGN(4096) {{ . += {bytes};"),
        };
        Some(format!(
            "SECTIONS {{ .objects : {placement} *(.data.[!r]* .data.rel.[!r]* .bss.*) }} }} INSERT AFTER .data;\n"
        ))
    }
}

impl Compiler {
    pub fn build(&self, source: &Source, purpose: Purpose) -> Result<Executable, BuildError> {
        let folder = crate::scratch::folder()?;
        let home = folder.path().to_path_buf();
        let file = |name: &str| home.join(name);
        let write = |name: &str, bytes: &[u8]| {
            std::fs::write(file(name), bytes)
                .map_err(|error| anyhow::anyhow!("cannot write {}: {error}", file(name).display()))
        };
        let compile = |instrumentation: &[&str]| {
            let mut command = self.command();
            command.args(["-g", "-w"]).args(instrumentation);
            command.args((purpose != Purpose::Subject).then_some("-fsanitize=thread"));
            command.args(if purpose == Purpose::Sanitised { &SANITISER[..] } else { &[] });
            command.args(purpose.linker_script().map(|_| "-fdata-sections"));
            command.args(source.home.iter().flat_map(|home| ["-iquote".as_ref(), home.as_os_str()]));
            self.run(command.arg("-c").arg(&source.path).arg("-o").arg(file("program.o")), &folder, source)
        };
        match (purpose, self.info.family.as_str()) {
            // Following variables through registers takes gcc a tenth of its time, and changes no code.
            (Purpose::Subject, "gcc") => compile(&["-fno-var-tracking"]),
            (Purpose::Subject, _) => compile(&[]),
            (_, "gcc") => compile(&GCC_INSTRUMENTATION),
            (_, "clang") => compile(&CLANG_INSTRUMENTATION),
            _ => compile(&GCC_INSTRUMENTATION).or_else(|error| compile(&CLANG_INSTRUMENTATION).map_err(|_| error)),
        }?;

        write("runtime.o", cmmfuzz_tracer::RUNTIME_OBJECT)?;
        let has = |flags: &[&str]| self.words.iter().any(|word| flags.iter().any(|flag| word.starts_with(flag)));
        let (libraries, others): (Vec<_>, Vec<_>) = self.words[1..].iter().partition(|word| word.starts_with("-l"));
        let mut link = Command::new(&self.words[0]);
        link.args(
            others
                .into_iter()
                .filter(|word| !matches!(word.as_str(), "-s" | "-static" | "-static-pie" | "-shared" | "-c")),
        );
        link.args(if has(&["-x"]) { &["-x", "none"][..] } else { &[] });
        link.args([file("program.o"), file("runtime.o")])
            .arg("-o")
            .arg(file("program"))
            .args(cmmfuzz_tracer::LINK_FLAGS);
        link.args(has(&["-fno-pie", "-fno-PIE", "-fno-pic", "-fno-PIC"]).then_some("-no-pie"));
        // Nothing calls the entry points, so they must be exported to survive these.
        link.args(has(&["-flto", "-Wl,--gc-sections"]).then_some("-rdynamic"));
        if let Some(script) = purpose.linker_script() {
            write("objects.ld", script.as_bytes())?;
            link.args(["-fuse-ld=bfd", "-T"]).arg(file("objects.ld"));
        }
        link.arg("-w").args(libraries);
        // Reading a library's symbols is most of a link, so the ones that few programs need wait for a second try.
        let needs_more =
            |error: &BuildError| matches!(error, BuildError::Rejected { output, .. } if output.contains("undefined"));
        let linked = match self.run(&mut link, &folder, source) {
            Err(error) if needs_more(&error) => {
                link.args((source.language == Language::Cpp).then_some("-lstdc++")).args(["-lm", "-pthread"]);
                self.run(&mut link, &folder, source)
            }
            linked => linked,
        };
        match linked {
            Err(BuildError::Rejected { command, file, output }) => {
                Err(BuildError::Unlinkable { command, file, output })
            }
            Ok(()) if !file("program").exists() => {
                Err(anyhow::anyhow!("`{}` wrote no program; is it a C compiler?", self.info.command).into())
            }
            linked => linked.map(|()| Executable { path: file("program"), _folder: folder }),
        }
    }

    /// Runs a command made by [`Self::command`], and sorts out how it failed.
    pub fn run(&self, command: &mut Command, folder: &TempDir, source: &Source) -> Result<(), BuildError> {
        let name = self.info.command.clone();
        let finished = process::run(command, folder.path(), self.limits)
            .map_err(|error| anyhow::anyhow!("cannot run `{name}`: {error}"))?;
        if finished.succeeded() {
            return Ok(());
        }
        let Finished { status: Some(status), output } = finished else { return Err(BuildError::TimedOut(name)) };
        let output = output.replace(&*source.path.to_string_lossy(), &source.name);
        // Quoted source lines are indented, and may say anything.
        let messages = || output.lines().filter(|line| !line.starts_with(' '));
        let line_with = |signs: &[&str]| signs.iter().find_map(|sign| messages().find(|line| line.contains(sign)));
        if line_with(&["No space left on device"]).is_some() {
            Err(anyhow::anyhow!("no space left in {}; set TMPDIR to a place with room", std::env::temp_dir().display())
                .into())
        } else if line_with(&MEMORY_SIGNS).is_some() || status.signal() == Some(signal_hook::consts::SIGKILL) {
            Err(BuildError::OutOfMemory(name))
        } else if let Some(summary) = line_with(&CRASH_SIGNS)
            .map(|line| crashed_pass(messages()).filter(|_| line.contains(CLANG_PLEA)).unwrap_or_else(|| line.into()))
            .or(crash_signal(status).map(|n| format!("signal {n}")))
        {
            Err(BuildError::Crashed { command: name, summary })
        } else {
            let output = output.lines().take(LINES_SHOWN).collect::<Vec<_>>().join("\n");
            Err(BuildError::Rejected { command: name, file: source.name.clone(), output })
        }
    }
}

/// The innermost pass in clang's stack dump, which tells one crash from another.
fn crashed_pass<'a>(messages: impl Iterator<Item = &'a str>) -> Option<String> {
    let passes = messages.filter_map(|line| line.split_once("\tRunning pass ")?.1.split(" on ").next());
    passes.last().map(|pass| format!("in the pass {pass}"))
}

/// The signal of a crash, whether it hit the program itself or, for a wrapper script, the shell's child.
fn crash_signal(status: std::process::ExitStatus) -> Option<i32> {
    use signal_hook::consts::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGTRAP};
    status
        .signal()
        .or(status.code().map(|code| code - 128))
        .filter(|signal| [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGTRAP].contains(signal))
}
