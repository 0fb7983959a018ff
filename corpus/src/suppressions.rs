//! A file of regular expressions that name findings to tolerate.

use crate::error::{Error, Result, cannot};
use regex::Regex;
use std::path::Path;

/// One expression a line, matched anywhere in one of [`crate::Group::descriptions`]. Blank lines, lines that
/// start with `#`, and space around an expression do not count. The default suppresses nothing.
#[derive(Clone, Debug, Default)]
pub struct Suppressions(Vec<Regex>);

impl Suppressions {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).map_err(cannot("read", path))?;
        let mut patterns = Vec::new();
        for (line, number) in bytes.split(|&byte| byte == b'\n').zip(1..) {
            let bad = |reason: &str| Error::BadSuppression { path: path.into(), line: number, reason: reason.into() };
            let line = str::from_utf8(line).map_err(|_| bad("it is not UTF-8"))?.trim_start_matches('\u{feff}').trim();
            if !line.is_empty() && !line.starts_with('#') {
                // The last line of the parser's message has the cause; the others repeat the expression.
                let explain = |error: regex::Error| {
                    let message = error.to_string();
                    let cause = message.lines().last().unwrap_or_default().trim_start_matches("error: ");
                    bad(&format!("{line:?} is no regular expression: {cause}"))
                };
                patterns.push(Regex::new(line).map_err(explain)?);
            }
        }
        Ok(Self(patterns))
    }

    pub(crate) fn matches(&self, description: &str) -> bool {
        self.0.iter().any(|pattern| pattern.is_match(description))
    }
}
