//! Numbers and findings in words, the same in every format.

use cmmfuzz_model::{Finding, Model};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

/// `1234567` as `1,234,567`.
pub(crate) fn number(n: u64) -> String {
    let digits = n.to_string();
    let mut out = String::new();
    for (position, digit) in digits.chars().enumerate() {
        if position > 0 && (digits.len() - position).is_multiple_of(3) {
            out.push(',');
        }
        out.push(digit);
    }
    out
}

/// `1 function`, `2 functions`.
pub(crate) fn count(n: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(n), if n == 1 { "" } else { "s" })
}

/// `a (3), b (1)`, the commonest first.
pub(crate) fn counted(table: &BTreeMap<String, u64>) -> String {
    let mut causes = Vec::from_iter(table);
    causes.sort_by_key(|&(_, n)| Reverse(n));
    causes.iter().map(|&(cause, &n)| format!("{cause} ({})", number(n))).collect::<Vec<_>>().join(", ")
}

/// The two largest units: `42s`, `3m 07s`, `2h 05m`, `9d 01h`.
pub(crate) fn duration(time: Duration) -> String {
    match time.as_secs() {
        s @ ..60 => format!("{s}s"),
        s @ ..3600 => format!("{}m {:02}s", s / 60, s % 60),
        s @ ..86_400 => format!("{}h {:02}m", s / 3600, s / 60 % 60),
        s => format!("{}d {:02}h", s / 86_400, s / 3600 % 24),
    }
}

/// A part that is not nothing never reads as `0.0%`.
pub(crate) fn share(part: f64, whole: f64) -> String {
    match if whole > 0.0 { 100.0 * part / whole } else { 0.0 } {
        percent if percent > 0.0 && percent < 0.1 => "<0.1%".into(),
        percent => format!("{percent:.1}%"),
    }
}

/// Where the fault is: "`g` in `test`". Under a model other than `c11` it says that this is no bug.
pub(crate) fn headline(finding: &Finding) -> String {
    let place = match (finding.location.as_str(), finding.entry.as_str()) {
        ("", "") => "in the file".to_owned(),
        ("", entry) => format!("in `{entry}`"),
        (location, entry) => format!("`{location}` in `{entry}`"),
    };
    match finding.model {
        Model::C11 => place,
        model => format!("{place}: incompatible with model {model}"),
    }
}

/// `word` as a shell reads it back.
pub(crate) fn shell_word(word: &str) -> String {
    let plain = |c: char| c.is_ascii_alphanumeric() || "_-+./=:,@%".contains(c);
    if !word.is_empty() && word.chars().all(plain) { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// `path` as an argument that is not taken for an option.
pub(crate) fn shell_path(path: impl AsRef<Path>) -> String {
    let path = path.as_ref().to_string_lossy();
    shell_word(&if path.starts_with('-') { format!("./{path}") } else { path.into() })
}
