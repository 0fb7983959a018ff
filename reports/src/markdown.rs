//! Users' text in Markdown.

use crate::terminal::{printable, printable_lines};

/// `text` on one line, to stand in a paragraph, heading or table cell after some words of ours.
pub fn markdown_escape(text: &str) -> String {
    let chars: Vec<_> = printable(text).chars().collect();
    let in_word = |at: usize| chars.get(at).is_some_and(|c| c.is_alphanumeric());
    let mut out = String::new();
    for (at, &c) in chars.iter().enumerate() {
        if "\\`*[]<>|&#~$".contains(c) || c == '_' && !(in_word(at.wrapping_sub(1)) && in_word(at + 1)) {
            out.push('\\');
        }
        out.push(c);
    }
    out
}

/// `text` as a code block, behind a fence that nothing in it can close.
pub fn markdown_block(language: &str, text: &str) -> String {
    let longest = text.split(|c| c != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(longest.max(2) + 1);
    format!("{fence}{language}\n{}\n{fence}\n", printable_lines(text))
}

/// The first row is the header. Cells must be escaped already.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let mut lines: Vec<_> = rows.iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    if let Some(header) = rows.first() {
        lines.insert(1, "|---".repeat(header.len()) + "|\n");
    }
    lines.concat()
}
