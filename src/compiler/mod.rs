//! A compiler command, and the builds that it makes.

mod build;
mod installed;

pub use build::{BuildError, Executable, Purpose};
pub use installed::{Installed, installed};

use crate::process::{self, Limits};
use anyhow::{Context, Result, bail};
use cmmfuzz_model::CompilerInfo;
use std::process::Command;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Compiler {
    /// The program, then its flags.
    words: Vec<String>,
    pub info: CompilerInfo,
    limits: Limits,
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

fn is_level(word: &str) -> bool {
    word.starts_with("-O")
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

    /// With `-O2` unless it names a level.
    #[must_use]
    pub fn with_level(self) -> Self {
        if self.words.iter().any(|word| is_level(word)) { self } else { self.with_flags(["-O2"]) }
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
                bail!("the compiler `{program}` was not found; install it, or name another with --cc")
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
        Ok(Self { words, info, limits })
    }

    /// The program, then its flags.
    pub fn words(&self) -> &[String] {
        &self.words
    }

    /// The same compiler with other words, of which the first must still be the program.
    #[must_use]
    pub fn with_words(&self, words: Vec<String>) -> Self {
        Self { info: CompilerInfo { command: spelled(&words), ..self.info.clone() }, words, limits: self.limits }
    }

    #[must_use]
    pub fn with_flags(&self, flags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.with_words(self.words.iter().cloned().chain(flags.into_iter().map(Into::into)).collect())
    }

    /// The default reference: the same command at `-O0`, less what would hide or break its instrumentation.
    #[must_use]
    pub fn unoptimised(&self) -> Self {
        let is_in_the_way = |word: &str| {
            let is_debug_format =
                ["-gsplit", "-gz", "-gline", "-fdebug-types"].iter().any(|prefix| word.starts_with(prefix));
            is_level(word) || is_debug_format || word.starts_with("-flto") || word.starts_with("-fsanitize")
        };
        let kept = self.words.iter().enumerate().filter(|(at, word)| *at == 0 || !is_in_the_way(word));
        self.with_words(kept.map(|(_, word)| word.clone()).chain(["-O0".into()]).collect())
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
