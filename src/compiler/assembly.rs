//! Marks the inline assembly of a reference, which would otherwise leave no trace of what it promises.
//!
//! The markers go inside the template, so no syntax changes. Only what every compiler must keep is marked: an `asm` with
//! no operand lists clobbers memory in gcc but not in clang, and one that only computes values may be dropped or repeated.

use cmmfuzz_tracer::{Statement, Target, Token, TokenKind, tokens};

/// The constraint letters that allow memory, and the characters that allow nothing by themselves.
const MEMORY: &[u8] = b"moV<>gX";
const MODIFIERS: &[u8] = b"\"=+&%,?!*#^$ ";

fn is_keyword(token: &Token, word: &str) -> bool {
    let bare = token.text.strip_prefix(b"__").map(|rest| rest.strip_suffix(b"__").unwrap_or(rest));
    bare.unwrap_or(token.text) == word.as_bytes()
}

/// The strings of each part of a statement, from its opening bracket: template, outputs, inputs, clobbers and labels.
fn parts<'a>(code: &[Token<'a>]) -> Option<Vec<Vec<Token<'a>>>> {
    let (mut parts, mut depth) = (vec![Vec::new()], 0);
    for token in code {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        match depth {
            0 => return Some(parts),
            1 if token.is(":") => parts.push(Vec::new()),
            1 if token.kind == TokenKind::Quoted => parts.last_mut()?.push(*token),
            _ => {}
        }
    }
    None
}

/// Whether a constraint allows memory, and whether it allows anything else.
fn allows(constraint: &Token) -> (bool, bool) {
    // A flag output names a condition.
    let letters = constraint.text.iter().take_while(|&&letter| letter != b'@').filter(|it| !MODIFIERS.contains(it));
    (
        letters.clone().any(|it| MEMORY.contains(it)),
        letters.clone().any(|it| !MEMORY.contains(it) || b"gX".contains(it)),
    )
}

/// The statement that `code` starts with, after its keyword, and where its template starts and ends.
fn statement(code: &[Token]) -> Option<(Statement, [usize; 2])> {
    let is_qualifier = |token: &&Token| ["volatile", "inline", "goto"].iter().any(|word| is_keyword(token, word));
    let (qualifiers, rest) = code.split_at(code.iter().take_while(is_qualifier).count());
    if !rest.first()?.is("(") {
        return None;
    }
    let parts = parts(rest)?;
    let [template, outputs, others @ ..] = &parts[..] else { return None };
    let clobbers_memory = others.get(1).is_some_and(|clobbers| clobbers.iter().any(|it| it.is("\"memory\"")));
    let is_kept = outputs.is_empty()
        || qualifiers.iter().any(|token| !is_keyword(token, "inline"))
        || (clobbers_memory && outputs.iter().any(|output| allows(output) == (true, false)));
    if !is_kept {
        return None;
    }
    let has_open_operand = outputs.iter().chain(others.iter().take(1).flatten()).any(|it| allows(it) == (true, true));
    // One build loads such an operand before the statement and stores it after, and another changes it in place.
    let is_tied = others.iter().take(1).flatten().any(|it| it.text.iter().any(|it| it.is_ascii_digit() || *it == b'['));
    let is_spanned = outputs.iter().any(|it| allows(it) == (true, true) && (is_tied || it.text.contains(&b'+')));
    Some((
        Statement::new(clobbers_memory && !is_spanned, has_open_operand),
        [template.first()?.start, template.last()?.end()],
    ))
}

/// Adds what is to be inserted, by offset, for `text`, which lies at `offset`.
fn insertions(target: Target, text: &[u8], offset: usize, found: &mut Vec<(usize, String)>) {
    let (directives, code): (Vec<_>, Vec<_>) = tokens(text).partition(|token| token.kind == TokenKind::Directive);
    for definition in directives.iter().filter(|directive| directive.text.starts_with(b"#define ")) {
        insertions(target, &definition.text[1..], offset + definition.start + 1, found);
    }
    for at in (0..code.len()).filter(|&at| is_keyword(&code[at], "asm")) {
        let Some((statement, [start, end])) = statement(&code[at + 1..]) else { continue };
        let [before, after] = statement.markers_for(target);
        found.push((offset + start, format!("\"{before}\\n\\t\" ")));
        found.push((offset + end, format!(" \"\\n\\t{after}\"")));
    }
}

/// `text` with markers, on the same lines; `None` if it has nothing to mark.
pub fn marked(target: Target, text: &[u8]) -> Option<Vec<u8>> {
    let mut found = Vec::new();
    if text.windows(3).any(|word| word == b"asm") {
        insertions(target, text, 0, &mut found);
    }
    if found.is_empty() {
        return None;
    }
    found.sort();
    let (mut edited, mut copied) = (Vec::with_capacity(text.len()), 0);
    for (at, insertion) in found {
        edited.extend_from_slice(&text[copied..at]);
        edited.extend_from_slice(insertion.as_bytes());
        copied = at;
    }
    edited.extend_from_slice(&text[copied..]);
    Some(edited)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_every_compiler_keeps_is_marked() {
        let rows = [
            (r#"__asm__ __volatile__("" ::: "memory");"#, Some((true, false))),
            (r#"#define barrier() asm("" : : : "cc", "memory")"#, Some((true, false))),
            (r#"asm goto("jc %l0" :: [a] "m"(c ? x : y) : "memory" : out);"#, Some((true, false))),
            (r#"asm volatile("a" "b" : "=@cco"(c), "+m"(n::x));"#, Some((false, false))),
            (r#"asm("xchg %0, %1" : "+r"(v), "+m"(x) :: "memory");"#, Some((true, false))),
            (r#"asm volatile("" :: "r,m"(x) : "memory");"#, Some((true, true))),
            (r#"asm volatile("" : "+rm"(x) :: "memory");"#, Some((false, true))),
            (r#"asm volatile("" : "=g"(x));"#, Some((false, true))),
            (r#"asm("" : "=r"(v) :: "memory");"#, None),
            (r#"asm volatile("mfence"); int x asm("y"); asm volatile("" ::"#, None),
        ];
        for (text, expected) in rows {
            let marked = marked(Target::X86_64, text.as_bytes()).map(|it| String::from_utf8(it).unwrap());
            assert_eq!(marked.is_some(), expected.is_some(), "{text}");
            if let (Some(marked), Some((clobbers_memory, has_open_operand))) = (marked, expected) {
                let markers = Statement::new(clobbers_memory, has_open_operand).markers();
                assert!(markers.iter().all(|marker| marked.contains(marker)), "{marked}");
            }
        }
    }
}
