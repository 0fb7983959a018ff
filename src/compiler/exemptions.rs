//! Takes out of preprocessed text whatever would leave a function of the reference optimised or not instrumented.

use cmmfuzz_tracer::{Token, TokenKind, tokens};
use std::ops::Range;

/// Is allowed wherever the attributes that it replaces are, and has no effect on any build made here.
const IDLE_ATTRIBUTE: &str = "no_sanitize_address";

pub struct ReferenceText {
    /// Has the lines of the original, and no macro definitions.
    pub text: Vec<u8>,
    /// Whether the file itself is the better input. It is when it has no exemption and sets a target by pragma, since
    /// gcc may define that target's macros only when it compiles.
    pub prefers_original: bool,
}

/// How many tokens the group that `code` opens with takes, through its closing bracket.
fn group_length(code: &[Token]) -> usize {
    let mut depth = 0;
    let closes = |token: &Token| {
        depth += i32::from(token.is("(") || token.is("[")) - i32::from(token.is(")") || token.is("]"));
        depth <= 0
    };
    code.iter().position(closes).map_or(code.len(), |last| last + 1)
}

/// Where the exemptions stand among the attributes between a pair of brackets.
fn exemptions_among(mut list: &[Token], found: &mut Vec<Range<usize>>) {
    while let [name, rest @ ..] = list {
        let length = if rest.first().is_some_and(|next| next.is("(")) { group_length(rest) } else { 0 };
        let says = |word: &[u8]| rest[..length].iter().any(|it| it.text.windows(word.len()).any(|part| part == word));
        let is_exemption = match str::from_utf8(name.text).unwrap_or_default().trim_matches('_') {
            "optimize" | "no_sanitize_thread" | "disable_sanitizer_instrumentation" => true,
            "no_sanitize" => says(b"thread") || says(b"all"),
            _ => false,
        };
        if is_exemption {
            found.push(name.start..list[length].end());
        }
        list = &rest[length..];
    }
}

fn exemptions_in(code: &[Token]) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    for at in 0..code.len() {
        let list = match &code[at..] {
            [word, _, open, ..] if (word.is("__attribute__") || word.is("__attribute")) && open.is("(") => {
                &code[at + 2..]
            }
            [first, second, ..] if first.is("[") && second.is("[") => &code[at + 1..],
            _ => continue,
        };
        exemptions_among(&list[1..group_length(list)], &mut found);
    }
    found
}

pub fn without_exemptions(text: &[u8]) -> ReferenceText {
    let (mut code, mut edits) = (Vec::new(), Vec::new());
    let (mut is_in_system_header, mut sets_target, mut has_exemption) = (false, false, false);
    for token in tokens(text) {
        if token.kind != TokenKind::Directive {
            code.push(token);
        } else if token.text.starts_with(b"#define ") || token.text.starts_with(b"#undef ") {
            edits.push((token.start..token.end(), ""));
        } else if let Some((_, _, is_system_header)) = token.line_marker() {
            is_in_system_header = is_system_header;
        } else {
            let words: Vec<_> = tokens(&token.text[1..]).collect();
            let is_pragma = |name| matches!(&words[..], [_, space, word, ..] if space.is("GCC") && word.is(name));
            sets_target |= is_pragma("target") && !is_in_system_header;
            let before = edits.len();
            if is_pragma("optimize") {
                edits.push((token.start..token.end(), ""));
            } else {
                let in_text = |range: Range<usize>| token.start + 1 + range.start..token.start + 1 + range.end;
                edits.extend(exemptions_in(&words).into_iter().map(|range| (in_text(range), IDLE_ATTRIBUTE)));
            }
            has_exemption |= edits.len() > before;
        }
    }
    let attributes = exemptions_in(&code);
    has_exemption |= !attributes.is_empty();
    edits.extend(attributes.into_iter().map(|range| (range, IDLE_ATTRIBUTE)));
    edits.sort_by_key(|(range, _)| range.start);

    let (mut edited, mut copied) = (Vec::with_capacity(text.len()), 0);
    for (range, replacement) in edits {
        if range.start < copied {
            continue;
        }
        edited.extend_from_slice(&text[copied..range.start]);
        edited.extend_from_slice(replacement.as_bytes());
        // Line breaks and line markers inside an attribute stay, so that the lines after it keep their numbers.
        for line in text[range.clone()].split(|&byte| byte == b'\n').skip(1) {
            edited.push(b'\n');
            edited.extend_from_slice(if line.starts_with(b"# ") { line } else { b"" });
        }
        copied = range.end;
    }
    edited.extend_from_slice(&text[copied..]);
    ReferenceText { text: edited, prefers_original: sets_target && !has_exemption }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_attributes_and_pragmas_change_and_lines_stay() {
        let text = "#pragma GCC optimize(\"O3\")\n__attribute__((cleanup(optimize), __optimize__(\n2))) int optimize(int);\n\
                    [[clang::no_sanitize(\"thread\")]] [[gnu::no_sanitize(\"shift\")]] void f();";
        let expected = "\n__attribute__((cleanup(optimize), no_sanitize_address\n)) int optimize(int);\n\
                        [[clang::no_sanitize_address]] [[gnu::no_sanitize(\"shift\")]] void f();";
        assert_eq!(String::from_utf8(without_exemptions(text.as_bytes()).text).unwrap(), expected);
    }
}
