//! Results go to standard output or to a file.

use crate::check::Checked;
use anyhow::{Context, Result};
use cmmfuzz_reports::CheckReport;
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
pub fn conclude(checked: &Checked, json: bool, is_detailed: bool) -> Result<u8> {
    let report = CheckReport::new(&checked.result, &checked.scope);
    print(&if json { report.json() } else { report.text(is_detailed, wants_colour()) })?;
    Ok(super::exit_status(checked.result.verdict))
}
