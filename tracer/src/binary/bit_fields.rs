//! What DWARF leaves out about bit-fields, read from their declarations.
//!
//! It has no entry for a zero-width field, which ends a memory location; and some compilers describe a field
//! as wide as its type as a plain member, though it is part of a run.

use super::constants::Constants;
use crate::{Token, TokenKind, tokens};
use std::cell::LazyCell;
use std::collections::HashMap;

/// A member's line and name.
pub type Key<'a> = (u64, &'a str);

/// The bodies of a text's structures, unions and classes.
#[derive(Default)]
pub struct Declarations {
    bodies: Vec<Body>,
    /// The bodies that have a word on each line.
    by_line: HashMap<u64, Vec<usize>>,
}

#[derive(Default)]
pub struct Body {
    /// The words around it: its tag, and what is declared with it.
    labels: Vec<String>,
    /// The words directly inside it, with their lines.
    words: Vec<(u64, String)>,
    widths: Vec<Width>,
}

struct Width {
    /// The word before the colon, by index: the field's name, or the type of a field without one.
    word: Option<usize>,
    bits: Option<i64>,
}

fn is_any(token: &Token, texts: &[&str]) -> bool {
    texts.iter().any(|text| token.is(text))
}

/// The positions from `at` on that are outside brackets, up to one that closes what was open before.
/// An opening bracket stands for all that it holds.
fn same_level<'a>(code: &'a [Token], at: usize) -> impl Iterator<Item = usize> + 'a {
    let mut depth = 0;
    let levels = (at..code.len()).map(move |at| {
        let before = depth;
        depth += i32::from(matches!(code[at].text, b"(" | b"[" | b"{"))
            - i32::from(matches!(code[at].text, b")" | b"]" | b"}"));
        (at, before, depth)
    });
    levels.take_while(|&(.., after)| after >= 0).filter(|&(_, before, _)| before == 0).map(|(at, ..)| at)
}

/// The tokens outside directives, and the line of each. What `#if` guards is left out, since it may not be compiled.
pub fn code_of(text: &[u8]) -> (Vec<Token<'_>>, Vec<u64>) {
    let (mut code, mut lines, mut line, mut counted, mut conditions) = (Vec::new(), Vec::new(), 1u64, 0, 0u32);
    for token in tokens(text) {
        line = line.wrapping_add(text[counted..token.start].iter().filter(|&&byte| byte == b'\n').count() as u64);
        counted = token.start;
        if token.kind != TokenKind::Directive {
            if conditions == 0 {
                code.push(token);
                lines.push(line);
            }
        } else if let Some((next, ..)) = token.line_marker() {
            line = next.wrapping_sub(1);
        } else if token.text[1..].trim_ascii_start().starts_with(b"if") {
            conditions += 1;
        } else if token.text[1..].trim_ascii_start().starts_with(b"endif") {
            conditions = conditions.saturating_sub(1);
        }
    }
    (code, lines)
}

fn word(token: &Token) -> Option<String> {
    (token.kind == TokenKind::Word).then(|| String::from_utf8_lossy(token.text).into_owned())
}

impl Declarations {
    pub fn new(text: &[u8]) -> Self {
        let (code, lines) = code_of(text);
        let constants = LazyCell::new(|| Constants::declared_in(&code));
        let evaluate = |width: &[Token]| Constants::default().evaluate(width).or_else(|| constants.evaluate(width));
        let (mut found, mut last_open) = (Self::default(), 0);
        for keyword in (0..code.len()).filter(|&at| is_any(&code[at], &["struct", "union", "class"])) {
            let Some(open) = same_level(&code, keyword).find(|&at| is_any(&code[at], &["{", ";"])) else { continue };
            if open == last_open || !code[open].is("{") {
                continue;
            }
            last_open = open;
            let mut body = Body::read(&code, &lines, open, &evaluate);
            let around = same_level(&code, keyword).take_while(|&at| !code[at].is(";"));
            body.labels = around.filter_map(|at| word(&code[at])).collect();
            for same_line in body.words.chunk_by(|a, b| a.0 == b.0) {
                found.by_line.entry(same_line[0].0).or_default().push(found.bodies.len());
            }
            found.bodies.push(body);
        }
        found
    }

    /// The body that declares these members, of which some are known to be bit-fields. Among several, the one that
    /// goes by the earliest of `names`.
    pub fn body(&self, members: &[(Key, bool)], names: &[&str]) -> Option<&Body> {
        let fits = |body: &&Body| {
            members.iter().all(|&(key, is_bit_field)| body.declares(key) && (!is_bit_field || body.is_bit_field(key)))
        };
        let candidates = self.by_line.get(&members.first()?.0.0)?.iter().map(|&at| &self.bodies[at]).filter(fits);
        let rank = |body: &Body| names.iter().position(|name| body.labels.iter().any(|label| label == name));
        candidates.min_by_key(|body| (rank(body).unwrap_or(usize::MAX), body.words.len()))
    }
}

impl Body {
    fn read(code: &[Token], lines: &[u64], open: usize, evaluate: &dyn Fn(&[Token]) -> Option<i64>) -> Self {
        let (mut body, mut last_word, mut questions) = (Self::default(), None, 0);
        for at in same_level(code, open + 1) {
            let is_colon = |at: usize| code.get(at).is_some_and(|token| token.is(":"));
            if let Some(word) = word(&code[at]) {
                last_word = Some(body.words.len());
                body.words.push((lines[at], word));
            } else if is_any(&code[at], &[",", ";"]) {
                (last_word, questions) = (None, 0);
            } else if code[at].is("?") {
                questions += 1;
            } else if !is_colon(at) || is_colon(at - 1) || is_colon(at + 1) {
                continue;
            } else if questions > 0 {
                questions -= 1;
            } else if !is_any(&code[at - 1], &["public", "protected", "private", "noexcept", ")"])
                && let Some(end) = same_level(code, at).find(|&at| ends_width(code, at))
            {
                // A brace after a width that is not known is that of a nested class or enumeration.
                let bits = evaluate(&code[at + 1..end]);
                if bits.is_some() || !code[end].is("{") {
                    body.widths.push(Width { word: last_word, bits });
                }
            }
        }
        body
    }

    fn is_word(&self, at: usize, (line, name): Key) -> bool {
        self.words[at].0 == line && self.words[at].1 == name
    }

    fn declares(&self, member: Key) -> bool {
        (0..self.words.len()).any(|at| self.is_word(at, member))
    }

    fn position(&self, member: Key) -> Option<usize> {
        self.widths.iter().position(|width| width.word.is_some_and(|at| self.is_word(at, member)))
    }

    pub fn is_bit_field(&self, member: Key) -> bool {
        self.position(member).is_some()
    }

    /// Whether a zero-width field stands between two named ones. If those touch, any field between them is one.
    pub fn has_break_between(&self, earlier: Key, later: Key, do_touch: bool) -> bool {
        let (Some(from), Some(to)) = (self.position(earlier), self.position(later)) else { return false };
        self.widths.get(from + 1..to).unwrap_or_default().iter().any(|width| do_touch || width.bits == Some(0))
    }
}

fn ends_width(code: &[Token], at: usize) -> bool {
    let is_operator =
        || is_any(&code[at - 1], &["=", "!", "<", ">"]) || code.get(at + 1).is_some_and(|next| next.is("="));
    is_any(&code[at], &[",", ";", "{", "__attribute__"]) || (code[at].is("=") && !is_operator())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_zero_width_field_breaks_a_run() {
        let source = b"# 7 \"f.c\"\nstruct s {\n int a : 3; /* was: 0; */ int : 5; int x = y ? a : 0;\n int b:3, :1-1,\n c : 32; int plain;\n};";
        let (declarations, [a, b, c]) = (Declarations::new(source), [(8, "a"), (9, "b"), (10, "c")]);
        let body = declarations.body(&[(a, true), (c, false)], &[]).unwrap();
        assert!(!body.has_break_between(a, b, false) && body.has_break_between(b, c, false));
        assert!(body.is_bit_field(c) && !body.is_bit_field((10, "plain")));
    }

    #[test]
    fn structures_on_one_line_are_told_apart() {
        let declarations =
            Declarations::new(b"struct { int a : 32; } s; struct { int a; } t; struct U { int a : 32; };");
        let is_bit_field = |name| declarations.body(&[((1, "a"), false)], &[name]).unwrap().is_bit_field((1, "a"));
        assert_eq!(["s", "t", "U"].map(is_bit_field), [true, false, true]);
    }
}
