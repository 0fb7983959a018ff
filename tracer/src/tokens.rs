//! The tokens of C or C++ text, without its comments. Any text has some reading.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TokenKind {
    /// An identifier or a keyword.
    Word,
    Number,
    /// A string or a character, with its quotes.
    Quoted,
    /// A whole line that starts with `#`.
    Directive,
    /// One byte of punctuation.
    Mark,
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a [u8],
    /// Its offset in the text.
    pub start: usize,
}

impl<'a> Token<'a> {
    pub fn is(&self, text: &str) -> bool {
        self.text == text.as_bytes()
    }

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// For a line marker (`# 12 "file.c" 1`): the number of the next line, its file, and whether that is a system header.
    pub fn line_marker(&self) -> Option<(u64, &'a [u8], bool)> {
        let mut parts = tokens(self.text.strip_prefix(b"#")?);
        let line = str::from_utf8(parts.next()?.text).ok()?.parse().ok()?;
        let file = parts.next()?.text.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
        Some((line, file, parts.any(|flag| flag.is("3"))))
    }
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'$' || !byte.is_ascii()
}

/// The length of `text` up to the end of the first `close` from `from` on.
fn through(text: &[u8], from: usize, close: &[u8]) -> usize {
    let found = text[from..].windows(close.len()).position(|window| window == close);
    found.map_or(text.len(), |at| from + at + close.len())
}

/// The length up to the first unescaped `close` or newline.
fn until(text: &[u8], close: u8) -> usize {
    let mut at = 1;
    while at < text.len() && text[at] != close && text[at] != b'\n' {
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
    at.min(text.len())
}

fn word_or_raw_string(text: &[u8]) -> (TokenKind, usize) {
    let length = text.iter().take_while(|&&byte| is_word(byte)).count();
    if matches!(&text[..length], b"R" | b"LR" | b"uR" | b"UR" | b"u8R")
        && let Some(rest) = text[length..].strip_prefix(b"\"")
        && let Some(open) = rest.iter().take(17).position(|&byte| byte == b'(')
    {
        return (TokenKind::Quoted, through(text, length + open + 2, &[b")", &rest[..open], b"\""].concat()));
    }
    (TokenKind::Word, length)
}

fn number_length(text: &[u8]) -> usize {
    let is_separator = |at: usize| text[at] == b'\'' && text.get(at + 1).is_some_and(u8::is_ascii_alphanumeric);
    (0..text.len()).take_while(|&at| is_word(text[at]) || text[at] == b'.' || is_separator(at)).count()
}

pub fn tokens(text: &[u8]) -> impl Iterator<Item = Token<'_>> {
    let (mut at, mut starts_line) = (0, true);
    std::iter::from_fn(move || {
        loop {
            let rest = &text[at..];
            let (kind, length) = match *rest {
                [] => return None,
                [b'/', b'*', ..] => (None, through(rest, 2, b"*/")),
                [b'/', b'/', ..] => (None, until(rest, b'\n')),
                [b'#', ..] if starts_line => (Some(TokenKind::Directive), until(rest, b'\n')),
                [quote @ (b'"' | b'\''), ..] => {
                    let length = until(rest, quote);
                    (Some(TokenKind::Quoted), length + usize::from(rest.get(length) == Some(&quote)))
                }
                [b'0'..=b'9', ..] => (Some(TokenKind::Number), number_length(rest)),
                [first, ..] if first.is_ascii_whitespace() => (None, 1),
                [first, ..] if is_word(first) => {
                    let (kind, length) = word_or_raw_string(rest);
                    (Some(kind), length)
                }
                _ => (Some(TokenKind::Mark), 1),
            };
            at += length;
            starts_line = kind.is_none() && (starts_line || rest[0] == b'\n');
            if let Some(kind) = kind {
                return Some(Token { kind, text: &rest[..length], start: at - length });
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_strings_hide_what_they_hold() {
        let text = b"a /* b */ \"c\\\" d\" 1'000 '\"' // e\n # 3 \"f.h\" 3\nR\"x(\n#g )\" )x\" h#";
        let words: Vec<_> = tokens(text).filter(|it| it.kind == TokenKind::Word).map(|it| it.text).collect();
        assert_eq!(words, [b"a", b"h"]);
        assert_eq!(Vec::from_iter(tokens(text).filter_map(|it| it.line_marker())), [(3, &b"f.h"[..], true)]);
    }
}
