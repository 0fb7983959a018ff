//! Users' own files, from `--corpus`.

use super::plan::language_name;
use crate::source::{Source, language_of};
use anyhow::{Context, Result, ensure};
use cmmfuzz_generator::Language;
use std::collections::HashSet;
use std::path::{Path, PathBuf};

/// Generated batches count up from 0, and never get this far.
pub const FIRST_FILE_BATCH: u64 = 1 << 62;

/// The files of `language` in and below `dir`, each with its batch number. That comes from the contents, so a resume
/// checks just the files that are new or have changed.
pub fn list_files(dir: &Path, language: Language) -> Result<Vec<(u64, PathBuf)>> {
    let (mut folders, mut files) = (vec![dir.to_owned()], Vec::new());
    while let Some(folder) = folders.pop() {
        let entries = folder.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
        for entry in entries.with_context(|| format!("cannot read the folder {}", folder.display()))? {
            let path = entry.path();
            if entry.file_type()?.is_dir() {
                folders.push(path);
            } else if language_of(&path) == Some(language) && path.is_file() {
                // One that cannot be read is counted and named when its turn comes.
                let text = self_contained(&path).unwrap_or_else(|_| path.display().to_string());
                files.push((FIRST_FILE_BATCH | fnv(&text) >> 2, path));
            }
        }
    }
    ensure!(!files.is_empty(), "{} holds no {} file", dir.display(), language_name(language).to_uppercase());
    files.sort();
    files.dedup_by_key(|(batch, _)| *batch);
    Ok(files)
}

fn fnv(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// A file's text with the headers that lie beside it written in, so that a finding needs nothing else.
pub fn self_contained(path: &Path) -> Result<String> {
    let mut text = String::new();
    expand(path, &mut HashSet::new(), &mut text)?;
    Ok(text)
}

/// `closed` holds the files that are being expanded, and those that asked to be included only once.
fn expand(path: &Path, closed: &mut HashSet<PathBuf>, out: &mut String) -> Result<()> {
    let (source, identity) = (Source::open(path)?, path.canonicalize()?);
    if !closed.insert(identity.clone()) {
        return Ok(());
    }
    let mut is_once = false;
    for line in source.text.lines() {
        let directive = line.trim().strip_prefix('#').map_or("", str::trim_start);
        let quoted = directive.strip_prefix("include").and_then(|rest| rest.trim_start().strip_prefix('"'));
        let header = quoted.and_then(|rest| Some(path.parent()?.join(rest.split_once('"')?.0)));
        match header.filter(|header| header.is_file()) {
            Some(header) => expand(&header, closed, out)?,
            None if directive.split_whitespace().eq(["pragma", "once"]) => is_once = true,
            None => out.extend([line, "\n"]),
        }
        ensure!(out.len() <= 16 << 20, "{} is larger than 16 MiB with its headers", path.display());
    }
    if !is_once {
        closed.remove(&identity);
    }
    Ok(())
}
