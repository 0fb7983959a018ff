//! Runs a compiler, and tells its ways of failing apart.

use super::Compiler;
use crate::process::{self, Finished};
use crate::source::{File, Source};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use tempfile::TempDir;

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

/// All that clang says of any crash by a signal, apart from its stack.
const CLANG_PLEA: &str = "PLEASE submit a bug report";
const CRASH_SIGNS: [&str; 5] =
    ["internal compiler error", "fatal error: error in backend", "Assertion `", CLANG_PLEA, "failed due to signal"];
/// With very little, the compiler cannot even be loaded.
const MEMORY_SIGNS: [&str; 7] = [
    "failed to map segment",
    "cannot allocate",
    "out of memory",
    "memory exhausted",
    "'std::bad_alloc'",
    "Cannot allocate memory",
    "Killed signal",
];
const LINES_SHOWN: usize = 20;

impl BuildError {
    /// With no more of the compiler's output than a message should have.
    pub(super) fn shortened(mut self) -> Self {
        if let Self::Rejected { output, .. } = &mut self {
            *output = output.lines().take(LINES_SHOWN).collect::<Vec<_>>().join("\n");
        }
        self
    }

    /// The error as that of a link.
    pub(super) fn in_link(self) -> Self {
        match self.shortened() {
            Self::Rejected { command, file, output } => Self::Unlinkable { command, file, output },
            other => other,
        }
    }
}

impl Compiler {
    /// Runs a command made by [`Self::command`], and sorts out how it failed.
    pub fn run(&self, command: &mut Command, folder: &TempDir, source: &Source) -> Result<(), BuildError> {
        self.run_for_all_output(command, folder, source).map_err(BuildError::shortened)
    }

    pub(super) fn run_for_all_output(
        &self,
        command: &mut Command,
        folder: &TempDir,
        source: &Source,
    ) -> Result<(), BuildError> {
        let name = self.info.command.clone();
        if self.limits().time.is_zero() {
            return Err(BuildError::TimedOut(name));
        }
        let finished = process::run(command, folder.path(), self.limits())
            .map_err(|error| anyhow::anyhow!("cannot run `{name}`: {error}"))?;
        if finished.succeeded() {
            return Ok(());
        }
        let Finished { status: Some(status), output } = finished else { return Err(BuildError::TimedOut(name)) };
        let name_of = |file: &File| if source.files.len() == 1 { source.name.clone() } else { file.name.clone() };
        let output =
            source.files.iter().fold(output, |text, file| text.replace(&*file.path.to_string_lossy(), &name_of(file)));
        // Quoted source lines are indented, and may say anything.
        let messages = || output.lines().filter(|line| !line.starts_with(' '));
        let line_with = |signs: &[&str]| signs.iter().find_map(|sign| messages().find(|line| line.contains(sign)));
        if line_with(&["No space left on device"]).is_some() {
            Err(anyhow::anyhow!("no space left in {}; set TMPDIR to a place with room", std::env::temp_dir().display())
                .into())
        } else if line_with(&["relocation truncated to fit"]).is_some() {
            Err(anyhow::Error::from(cmmfuzz_tracer::Error::TooMuchData).into())
        } else if line_with(&MEMORY_SIGNS).is_some() || status.signal() == Some(signal_hook::consts::SIGKILL) {
            Err(BuildError::OutOfMemory(name))
        } else if let Some(summary) = line_with(&CRASH_SIGNS)
            .map(|line| crashed_pass(messages()).filter(|_| line.contains(CLANG_PLEA)).unwrap_or_else(|| line.into()))
            .or(crash_signal(status).map(|n| format!("signal {n}")))
        {
            Err(BuildError::Crashed { command: name, summary })
        } else {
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
