//! Cuts a user's file down to one entry point and what that reaches, which takes a reducer hours on a large file.
//!
//! It goes by names alone and keeps what it does not understand. Each result is checked, so it need not be exact.

use crate::source::bundle::{self, Part};
use crate::source::words;
use cmmfuzz_generator::Language;
use cmmfuzz_tracer::{Token, TokenKind, tokens};
use std::collections::{HashMap, HashSet};
use std::ops::Range;

/// Words that may stand where a declared name does.
const KEYWORDS: [&str; 16] = [
    "__attribute__",
    "__declspec",
    "__typeof__",
    "typeof",
    "decltype",
    "__asm__",
    "__asm",
    "asm",
    "_Alignas",
    "alignas",
    "_Atomic",
    "const",
    "noexcept",
    "throw",
    "struct",
    "union",
];

type Name<'a> = &'a [u8];

/// A declaration, a definition or a directive at file scope.
struct Item<'a> {
    file: usize,
    /// With the comments and blank lines before it.
    span: Range<usize>,
    /// An item that declares nothing is always kept.
    declares: Vec<Name<'a>>,
    mentions: HashSet<Name<'a>>,
    is_function: bool,
}

/// Smaller versions of `text`, smallest first. The first has what `roots` reach. The second also has the functions that
/// use the same variables, through which another thread reaches a `static`, and the third `main` too.
pub fn slices(text: &str, language: Language, roots: &[String]) -> Vec<String> {
    let parts = bundle::split(text, language);
    let items: Vec<_> = parts.iter().enumerate().flat_map(|(file, part)| items(file, part.text.as_bytes())).collect();
    let mut roots: Vec<Name> = roots.iter().flat_map(|root| words(root.as_bytes())).collect();
    let alone = reached(&items, &roots);
    let variables = items.iter().zip(&alone).filter(|(item, is_kept)| **is_kept && !item.is_function);
    let statics =
        variables.filter(|(item, _)| item.mentions.contains(&b"static"[..])).flat_map(|(item, _)| &item.declares);
    let statics: HashSet<Name> = statics.copied().collect();
    let neighbours = items.iter().filter(|item| item.is_function && !item.mentions.is_disjoint(&statics));
    roots.extend(neighbours.flat_map(|item| &item.declares));
    let with_neighbours = reached(&items, &roots);
    roots.push(b"main");
    let mut choices = vec![alone, with_neighbours, reached(&items, &roots)];
    choices.dedup();
    choices.retain(|kept| kept.contains(&false));
    let cut = |kept: &Vec<bool>| {
        let mut cut: Vec<_> = parts.iter().map(|part| Part { language: part.language, text: String::new() }).collect();
        for (item, _) in items.iter().zip(kept).filter(|(_, is_kept)| **is_kept) {
            cut[item.file].text += &parts[item.file].text[item.span.clone()];
        }
        cut.iter_mut().for_each(|part| part.text = format!("{}\n", part.text.trim()));
        bundle::join(&cut)
    };
    choices.iter().map(cut).collect()
}

/// For each item, whether it is needed.
fn reached(items: &[Item], roots: &[Name]) -> Vec<bool> {
    let mut by_name = HashMap::<Name, Vec<usize>>::new();
    for (index, item) in items.iter().enumerate() {
        item.declares.iter().for_each(|name| by_name.entry(name).or_default().push(index));
    }
    let mut waiting: Vec<usize> = (0..items.len()).filter(|&index| items[index].declares.is_empty()).collect();
    waiting.extend(roots.iter().filter_map(|root| by_name.remove(root)).flatten());
    let mut is_kept = vec![false; items.len()];
    while let Some(index) = waiting.pop() {
        is_kept[index] = true;
        waiting.extend(items[index].mentions.iter().filter_map(|name| by_name.remove(name)).flatten());
    }
    is_kept
}

fn items(file: usize, text: &[u8]) -> Vec<Item<'_>> {
    let (all, mut items) = (Vec::from_iter(tokens(text)), Vec::<Item>::new());
    let mut rest = &all[..];
    while !rest.is_empty() {
        let (length, is_function) = extent(rest);
        let (own, after) = rest.split_at(length);
        items.push(Item {
            file,
            span: items.last().map_or(0, |last| last.span.end)..own[length - 1].end(),
            declares: declared(own, is_function),
            mentions: own.iter().flat_map(|token| words(token.text)).collect(),
            is_function,
        });
        rest = after;
    }
    items
}

fn nesting(token: &Token) -> i32 {
    match token.text {
        b"(" | b"[" | b"{" => 1,
        b")" | b"]" | b"}" => -1,
        _ => 0,
    }
}

/// How many tokens the first item has, and whether it defines a function. The braces of a namespace are items too.
fn extent(tokens: &[Token]) -> (usize, bool) {
    if tokens[0].kind == TokenKind::Directive || tokens[0].is("}") {
        return (1, false);
    }
    let (mut depth, mut has_parameters, mut has_initialiser) = (0, false, false);
    for (at, token) in tokens.iter().enumerate() {
        if depth == 0 {
            let opens_scope = tokens[..at].iter().take(2).any(|it| it.is("namespace"))
                || (at == 2 && tokens[1].kind == TokenKind::Quoted);
            if token.is(";") || (token.is("{") && opens_scope) {
                return (at + 1, false);
            }
            has_parameters |= token.is("(") && at > 0 && !KEYWORDS.iter().any(|it| tokens[at - 1].is(it));
            has_initialiser |= token.is("=") && !has_parameters;
        }
        depth += nesting(token);
        let goes_on = tokens.get(at + 1).is_some_and(|next| next.is(";") || next.is(",") || next.is("{"));
        if depth <= 0 && token.is("}") && has_parameters && !has_initialiser && !goes_on {
            return (at + 1, true);
        }
    }
    (tokens.len(), false)
}

fn declared<'a>(item: &[Token<'a>], is_function: bool) -> Vec<Name<'a>> {
    if item[0].kind == TokenKind::Directive {
        let mut words = words(item[0].text);
        // A reserved name may configure a system header.
        let defined = words.next().filter(|first| *first == b"define").and(words.next());
        return Vec::from_iter(defined.filter(|name| !name.starts_with(b"_") && *name != b"NDEBUG"));
    }
    if item[item.len() - 1].is("{") || item.iter().any(|it| it.is("operator") || it.is("using") || it.is("constructor"))
    {
        return Vec::new();
    }
    let (mut names, mut depth, mut is_in_initialiser) = (Vec::new(), 0, false);
    let is_enum = item.iter().take_while(|it| !it.is("{")).any(|it| it.is("enum")) && !is_function;
    for (at, token) in item.iter().enumerate() {
        let is_before = |marks: &[&str]| item.get(at + 1).is_some_and(|next| marks.iter().any(|mark| next.is(mark)));
        let follows = |marks: &[&str]| at > 0 && marks.iter().any(|mark| item[at - 1].is(mark));
        let is_name = match depth {
            0 => is_before(&[";", ",", "=", "[", "(", "{", ":", "__attribute__", "__asm__"]),
            1 if is_enum => follows(&["{", ","]),
            1 => follows(&["*"]) && at > 1 && item[at - 2].is("(") && is_before(&[")", "["]) && !is_function,
            _ => false,
        };
        // In `int (*f)(void)` the word before the parenthesis is the type.
        let is_type = is_before(&["("]) && item.get(at + 2).is_some_and(|it| it.is("*"));
        if is_name
            && !is_type
            && !is_in_initialiser
            && token.kind == TokenKind::Word
            && !KEYWORDS.iter().any(|it| token.is(it))
        {
            names.push(token.text);
        }
        if depth == 0 && (token.is("=") || token.is(",")) {
            is_in_initialiser = token.is("=");
        }
        depth += nesting(token);
    }
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "#define _GNU_SOURCE\n#include <stdint.h>\n#define STEP (ONE + 1)\n#define UNUSED 2\n\
        enum { ZERO, ONE };\nenum colour { RED };\ntypedef struct __attribute__((packed)) { char c; } cell;\n\
        struct other { uint32_t u; };\nuint32_t spare = 1, more[2] = {1, 2};\nstatic cell note;\nvoid (*hook)(void);\n\
        void (*idle)(void);\nstatic uint32_t step(void) { return STEP; }\n/* reads it */\nint peek(void) { return note.c; }\n\
        void test(void) { note.c = step(); hook(); }\nvoid test_more(void) { spare++; }\nint main(void) { test(); }\n";

    #[test]
    fn only_what_the_entry_reaches_is_kept() {
        let slices = slices(FILE, Language::C, &["test".into()]);
        let alone = "#define _GNU_SOURCE\n#include <stdint.h>\n#define STEP (ONE + 1)\nenum { ZERO, ONE };\n\
            typedef struct __attribute__((packed)) { char c; } cell;\nstatic cell note;\nvoid (*hook)(void);\n\
            static uint32_t step(void) { return STEP; }\nvoid test(void) { note.c = step(); hook(); }\n";
        assert_eq!(slices[0], alone);
        assert_eq!(
            slices[1],
            alone.replace("void test", "/* reads it */\nint peek(void) { return note.c; }\nvoid test")
        );
        assert_eq!(slices[2], slices[1].clone() + "int main(void) { test(); }\n");
    }

    #[test]
    fn namespaces_are_looked_into() {
        let file = "namespace n {\nint a;\nint b;\n}\nextern \"C\" {\nvoid f() { n::a = 1; }\nvoid g() {}\n}\n";
        let kept = "namespace n {\nint a;\n}\nextern \"C\" {\nvoid f() { n::a = 1; }\n}\n";
        assert_eq!(slices(file, Language::Cpp, &["f".into()]), [kept]);
    }

    #[test]
    fn a_file_with_nothing_to_spare_or_no_sense_has_no_slice() {
        for file in ["int a;\nvoid test(void) { a = 1; }\n", "} ) ((( {", ""] {
            assert_eq!(slices(file, Language::C, &["test".into()]), [""; 0], "{file}");
        }
    }
}
