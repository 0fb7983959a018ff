//! A compiler command, and the builds that it makes.

mod arguments;
mod assembly;
mod build;
mod cross;
mod exemptions;
mod installed;
mod library_code;
mod link;
mod objects;
mod preprocess;
mod processors;
mod run;
mod target;
mod undefined;

pub use arguments::{Argument, Arguments};
pub use installed::{Installed, gcc_for, installed, installed_for, installed_for_all_targets};
pub use link::{ALL_ENTRIES, Executable, Spacing};
pub use objects::{Objects, Purpose};
pub use run::BuildError;

use crate::process::{self, Limits};
use anyhow::{Context, Result, bail};
use cmmfuzz_model::CompilerInfo;
use cmmfuzz_tracer::Target;
use link::Linking;
use std::process::Command;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

#[derive(Clone, Debug)]
pub struct Compiler {
    /// The program, then its flags.
    words: Vec<String>,
    arguments: Arguments,
    pub info: CompilerInfo,
    pub linking: Linking,
    /// Asked for when it is first needed, and shared by the commands that cannot differ in it.
    target: Arc<OnceLock<Target>>,
    limits: Limits,
    deadline: Option<Instant>,
}

/// The flags that every command with compilers takes.
#[derive(clap::Args, Clone, Debug, serde::Serialize, serde::Deserialize)]
#[command(next_help_heading = "Limits")]
pub struct CompilerLimits {
    /// Stop a compiler after this many seconds
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    pub compile_timeout: u64,
    /// Let a compiler use this many MiB of address space
    #[arg(long, value_name = "MIB", default_value_t = 4096, value_parser = clap::value_parser!(u64).range(1..=1 << 30))]
    pub compile_memory: u64,
}

impl CompilerLimits {
    pub fn for_process(&self) -> Limits {
        Limits { time: Duration::from_secs(self.compile_timeout), memory: Some(self.compile_memory << 20) }
    }
}

/// The words as one would type them: `-march=native` needs no quotes.
pub fn spelled(words: &[String]) -> String {
    let is_plain =
        |word: &str| !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_=+,./:@%".contains(c));
    words
        .iter()
        .map(|word| if is_plain(word) { word.into() } else { shell_words::quote(word) })
        .collect::<Vec<_>>()
        .join(" ")
}

/// The version in a banner: after the word `version` if there is one, else after the vendor's parentheses.
fn version_in(banner: &str) -> String {
    let rest = banner.split_once("version ").or_else(|| banner.split_once(") ")).map_or(banner, |(_, rest)| rest);
    let mut numbers = rest.split(|c: char| !c.is_ascii_digit() && c != '.');
    numbers.find(|number| number.contains('.') && number.len() > 2).unwrap_or("unknown").into()
}

impl Compiler {
    /// A compiler to test: `command` split as a shell would, with `-O2` unless it names a level.
    pub fn subject(command: &str, limits: &CompilerLimits) -> Result<Self> {
        Self::whole(command, limits).map(Self::with_level)
    }

    /// With `-O2` unless it names a level, or is a wrapper that adds one.
    #[must_use]
    pub fn with_level(self) -> Self {
        if self.arguments.level().is_some() || self.optimises() { self } else { self.with_flags(["-O2"]) }
    }

    /// Whether it optimises, by its own account if it gives one.
    pub fn optimises(&self) -> bool {
        match self.predefined_macros() {
            Some(macros) => macros.has("__OPTIMIZE__"),
            None => self.arguments.level().is_some_and(|level| level != "0"),
        }
    }

    /// `command` just as it is given.
    pub fn whole(command: &str, limits: &CompilerLimits) -> Result<Self> {
        let words =
            shell_words::split(command).with_context(|| format!("cannot split the compiler command `{command}`"))?;
        let Some(program) = words.first() else {
            bail!("the compiler command is empty; give one such as --cc 'gcc -O2'")
        };
        let limits = limits.for_process();
        let answer = match process::run(
            Command::new(program).args(&words[1..]).arg("--version"),
            crate::scratch::folder()?.path(),
            limits,
        ) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                let package = cross::package_of(program).map_or("it".into(), |name| format!("the package {name}"));
                bail!("the compiler `{program}` was not found; install {package}, or name another with --cc")
            }
            answer => answer.with_context(|| format!("cannot run the compiler `{program}`"))?.output,
        };
        let is_clang = |line: &&str| line.contains("clang version") || line.contains("LLVM version");
        let is_gcc = answer.contains("Free Software Foundation");
        // A compiler complains about a flag that it does not know before it says who it is.
        let banner =
            answer.lines().find(is_clang).or_else(|| answer.lines().find(|line| !line.contains(": "))).unwrap_or("");
        let family = if is_clang(&banner) {
            "clang"
        } else if is_gcc {
            "gcc"
        } else {
            "unknown"
        };
        let info = CompilerInfo {
            command: spelled(&words),
            family: family.into(),
            version: version_in(banner),
            banner: banner.into(),
        };
        Ok(Self {
            arguments: Arguments::parse(&words),
            words,
            info,
            linking: Linking::default(),
            target: Arc::default(),
            limits,
            deadline: None,
        })
    }

    /// The program, then its flags.
    pub fn words(&self) -> &[String] {
        &self.words
    }

    /// The same compiler with other words, of which the first must still be the program.
    #[must_use]
    pub fn with_words(&self, words: Vec<String>) -> Self {
        let info = CompilerInfo { command: spelled(&words), ..self.info.clone() };
        let (arguments, linking) = (Arguments::parse(&words), self.linking.clone());
        let is_same_toolchain = arguments.toolchain() == self.arguments.toolchain();
        let target = if is_same_toolchain { Arc::clone(&self.target) } else { Arc::default() };
        Self { arguments, words, info, linking, target, limits: self.limits, deadline: self.deadline }
    }

    pub fn arguments(&self) -> &Arguments {
        &self.arguments
    }

    /// The same compiler, less some of its arguments.
    #[must_use]
    pub fn without(&self, is_dropped: impl Fn(&Argument) -> bool) -> Self {
        self.with_words([self.arguments.program.clone(), self.arguments.select(|it| !is_dropped(it))].concat())
    }

    /// The same compiler, whose every process is stopped at the deadline with [`BuildError::TimedOut`].
    #[must_use]
    pub fn with_deadline(&self, deadline: Instant) -> Self {
        Self { deadline: Some(deadline), ..self.clone() }
    }

    /// For a process that starts now.
    fn limits(&self) -> Limits {
        let left = self.deadline.map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(Instant::now()));
        Limits { time: self.limits.time.min(left), ..self.limits }
    }

    #[must_use]
    pub fn with_flags(&self, flags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.with_words(self.words.iter().cloned().chain(flags.into_iter().map(Into::into)).collect())
    }

    /// The default reference: the same command at `-O0`, less what would hide or break its instrumentation.
    #[must_use]
    pub fn unoptimised(&self) -> Self {
        self.without(|it| it.level().is_some() || it.starts_with_any(&["-flto", "-fwhole-program", "-fsanitize"]))
            .with_flags(["-O0"])
    }

    /// The `--reference` command if there is one, else [`Self::unoptimised`].
    pub fn reference(&self, named: Option<&str>, limits: &CompilerLimits) -> Result<Self> {
        named.map_or_else(|| Ok(self.unoptimised()), |command| Self::whole(command, limits))
    }

    /// The command with nothing added.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]);
        command
    }

    fn program(&self) -> Command {
        let mut command = Command::new(&self.arguments.program[0]);
        command.args(&self.arguments.program[1..]);
        command
    }

    fn arguments_for_builds(&self) -> impl Iterator<Item = &Argument> {
        self.arguments.list.iter().filter(|it| !it.chooses_output() && !it.hides_debug_info())
    }

    /// The command for a step before the link, still to be told what to read and write.
    fn compile_command(&self) -> Command {
        let mut command = self.program();
        command.args(self.arguments_for_builds().filter(|it| !it.is_linker_input()).flat_map(Argument::words));
        command
    }
}

#[cfg(test)]
mod tests {
    use super::version_in;

    #[test]
    fn versions_are_read_past_the_vendors_own_numbers() {
        assert_eq!(version_in("gcc-12 (Debian 12.2.0-14+deb12u1) 12.2.0"), "12.2.0");
        assert_eq!(version_in("Debian clang version 19.1.7 (3~deb12u1)"), "19.1.7");
        assert_eq!(version_in("xgcc (GCC) 16.0.0 20250801 (experimental)"), "16.0.0");
        assert_eq!(version_in("a wrapper"), "unknown");
    }
}
