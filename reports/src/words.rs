//! Numbers and findings in words, the same in every format.

use cmmfuzz_model::{Finding, Model};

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
