//! Colour, and users' text made safe for a terminal.

use cmmfuzz_model::Verdict;

/// Whether `c` steers a terminal or the direction of text instead of showing as itself.
pub(crate) fn is_hidden(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
}

/// `text` on one line, with tabs as spaces and every other control character spelt out (`\u{1b}`).
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\t' => out.push_str("    "),
            c if is_hidden(c) => out.extend(c.escape_default()),
            c => out.push(c),
        }
    }
    out
}

/// Like [`printable`], but keeps the line breaks.
pub(crate) fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

#[derive(Clone, Copy)]
pub(crate) enum Style {
    Plain,
    Bold,
    Dim,
    Red,
    Green,
    Yellow,
    Blue,
}

impl Style {
    pub(crate) fn of(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Pass => Self::Green,
            Verdict::Warn => Self::Yellow,
            Verdict::Inconclusive => Self::Blue,
            Verdict::Fail => Self::Red,
        }
    }

    pub(crate) fn paint(self, text: &str, colour: bool) -> String {
        let code = match self {
            Self::Plain => "",
            Self::Bold => "1",
            Self::Dim => "2",
            Self::Red => "1;31",
            Self::Green => "1;32",
            Self::Yellow => "1;33",
            Self::Blue => "1;34",
        };
        if colour && !code.is_empty() && !text.is_empty() { format!("\x1b[{code}m{text}\x1b[0m") } else { text.into() }
    }
}

/// Rows in aligned columns, a line each.
pub(crate) fn table(rows: &[Vec<(String, Style)>], colour: bool) -> String {
    let width = |row: &Vec<(String, Style)>, column: usize| printable(&row[column].0).chars().count();
    let columns = 0..rows.iter().map(Vec::len).min().unwrap_or(0);
    let widths: Vec<_> = columns.map(|column| rows.iter().map(|row| width(row, column)).max().unwrap_or(0)).collect();
    let mut out = String::new();
    for row in rows {
        let mut line = String::new();
        for (column, ((text, style), widest)) in row.iter().zip(&widths).enumerate() {
            line += &style.paint(&printable(text), colour);
            line += &" ".repeat(widest - width(row, column) + 2);
        }
        out += line.trim_end();
        out.push('\n');
    }
    out
}
