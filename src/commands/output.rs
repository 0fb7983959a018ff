//! Results go to standard output or to a file.

use anyhow::{Context, Result};
use cmmfuzz_model::CheckResult;
use std::io::{ErrorKind, IsTerminal, Write};
use std::path::Path;

pub fn wants_colour() -> bool {
    std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn deliver(text: &str, file: Option<&Path>) -> Result<()> {
    match file {
        Some(path) => std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display())),
        None => print(text),
    }
}

/// Prints a result, and returns its exit status.
pub fn conclude(result: &CheckResult, json: bool) -> Result<u8> {
    print(&if json {
        cmmfuzz_reports::check_json(result)
    } else {
        cmmfuzz_reports::check_text(result, wants_colour())
    })?;
    Ok(super::exit_status(result.verdict))
}
