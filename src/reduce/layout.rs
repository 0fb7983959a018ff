//! Lays out what a reducer leaves, which has lost its indentation and is full of blank lines.

use super::Budget;
use crate::process::{self, Limits};
use crate::source::bundle::{self, Part};
use crate::source::extension_for;
use cmmfuzz_generator::Language;
use std::process::Command;

const STYLE: &str = "--style={BasedOnStyle: LLVM, IndentWidth: 4, ColumnLimit: 100, SortIncludes: false}";

/// `clang-format`, with or without a version. C-Vise depends on it.
fn formatter() -> Option<std::path::PathBuf> {
    let is_formatter = |name: &str| {
        name.strip_prefix("clang-format").is_some_and(|rest| rest.chars().all(|c| c == '-' || c.is_ascii_digit()))
    };
    let folders = Vec::from_iter(std::env::split_paths(&std::env::var_os("PATH")?));
    let mut files = folders.iter().flat_map(|folder| folder.read_dir()).flatten().flatten();
    Some(files.find(|file| file.file_name().to_str().is_some_and(is_formatter))?.path())
}

fn formatted(part: &Part, budget: &Budget) -> Option<String> {
    let folder = crate::scratch::folder().ok()?;
    let file = folder.path().join("program").with_extension(extension_for(part.language));
    std::fs::write(&file, &part.text).ok()?;
    let limits = Limits { time: budget.left(), memory: None };
    let finished =
        process::run(Command::new(formatter()?).args([STYLE, "-i"]).arg(&file), folder.path(), limits).ok()?;
    finished.succeeded().then(|| std::fs::read_to_string(file).ok())?
}

pub fn neat(text: &str, language: Language, budget: &Budget) -> String {
    let lay_out = |part: Part| {
        let lines = part.text.lines().map(str::trim_end).filter(|line| !line.is_empty());
        let part = Part { text: lines.map(|line| format!("{line}\n")).collect(), ..part };
        Part { text: formatted(&part, budget).unwrap_or(part.text), ..part }
    };
    bundle::join(&bundle::split(text, language).into_iter().map(lay_out).collect::<Vec<_>>())
}
