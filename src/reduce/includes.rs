//! A file that is to be reduced, or pasted into a report, must hold its own headers.

use crate::compiler::Compiler;
use std::path::{Path, PathBuf};

/// Bounds the text when headers include each other many times over.
const MOST_HEADERS: usize = 1000;

struct Inliner {
    search: Vec<PathBuf>,
    /// Headers that are being copied, or that say `#pragma once`.
    closed: Vec<PathBuf>,
    copied: usize,
}

/// `text`, which lies in `folder`, with each header that is found beside it or through `-I` copied in.
pub fn inline(text: &str, folder: &Path, compiler: &Compiler) -> String {
    let flags = compiler.arguments().list.iter();
    let search = flags.filter_map(|flag| flag.value_of("-I").or(flag.value_of("-iquote")).map(PathBuf::from));
    Inliner { search: search.collect(), closed: Vec::new(), copied: 0 }.expand(text, folder)
}

fn directive<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    Some(line.trim().strip_prefix('#')?.trim_start().strip_prefix(name)?.trim_start())
}

impl Inliner {
    fn expand(&mut self, text: &str, folder: &Path) -> String {
        let lines = text.lines().filter(|line| directive(line, "pragma") != Some("once"));
        lines.map(|line| self.included(line, folder).unwrap_or_else(|| format!("{line}\n"))).collect()
    }

    fn included(&mut self, line: &str, folder: &Path) -> Option<String> {
        let operand = directive(line, "include").filter(|_| self.copied < MOST_HEADERS)?;
        let (name, _) = operand.strip_prefix(['"', '<'])?.split_once(['"', '>'])?;
        let folders = operand.starts_with('"').then_some(folder).into_iter().chain(self.search.iter().map(|it| &**it));
        let path = folders.filter_map(|folder| folder.join(name).canonicalize().ok()).find(|path| path.is_file())?;
        if self.closed.contains(&path) {
            return Some(String::new());
        }
        let text = String::from_utf8_lossy(&std::fs::read(&path).ok()?).into_owned();
        self.copied += 1;
        self.closed.push(path.clone());
        let expanded = self.expand(&text, path.parent()?);
        if !text.lines().any(|line| directive(line, "pragma") == Some("once")) {
            self.closed.retain(|other| *other != path);
        }
        Some(expanded)
    }
}
