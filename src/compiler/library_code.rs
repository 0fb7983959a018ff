//! The parts of libstdc++ that work on the program's own data, and so must be traced as the program's code is.
//!
//! The rest stays in the shared library, where the tracer knows allocation, guards, clocks and exceptions by name.

use super::Compiler;
use crate::process;
use cmmfuzz_tracer::{Token, TokenKind, tokens};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Members of `libstdc++.a` whose state, if they have any, the shared library has no use for.
const MEMBERS: [&str; 15] = [
    "allocator-inst.o",
    "condition_variable.o",
    "futex.o",
    "future.o",
    "hash_bytes.o",
    "hash_c++0x.o",
    "hashtable_c++0x.o",
    "list.o",
    "mutex.o",
    "shared_ptr.o",
    "string-inst.o",
    "lt4-string-inst.o",
    "thread.o",
    "tree.o",
    "wstring-inst.o",
];
/// The templates that those members hold ready-made.
const TEMPLATES: [&str; 2] = ["basic_string", "allocator"];

/// Blanks the declarations that keep a reference from making its own, unoptimised instances of [`TEMPLATES`].
pub fn instantiate_templates(text: &mut [u8]) {
    let code: Vec<Token> = tokens(text).filter(|token| token.kind != TokenKind::Directive).collect();
    let mut blanked = Vec::new();
    for at in 0..code.len() {
        if let [first, second, third, name, ..] = &code[at..]
            && (first.is("extern") && second.is("template") && third.is("class"))
            && TEMPLATES.iter().any(|it| name.is(it))
        {
            blanked.extend(code[at..].iter().take_while(|it| !it.is(";")).map(|it| it.start..it.end()));
        }
    }
    blanked.into_iter().for_each(|range| text[range].fill(b' '));
}

impl Compiler {
    /// An archive of [`MEMBERS`] in `folder`. Without it their functions are library calls like any other.
    pub(super) fn library_code(&self, folder: &Path) -> Option<PathBuf> {
        if self.arguments.has(&["-stdlib=libc++", "--stdlib=libc++", "-nostdlib", "-nodefaultlibs"]) {
            return None;
        }
        let whole = PathBuf::from(self.answer(&["-w", "-print-file-name=libstdc++.a"])?.lines().last()?);
        let archiver = |arguments: &[&Path]| {
            let finished = process::run(Command::new("ar").args(arguments).current_dir(folder), folder, self.limits());
            finished.is_ok_and(|it| it.succeeded())
        };
        if !whole.is_absolute() {
            log::debug!("`{}` has no libstdc++.a", self.info.command);
            return None;
        }
        // Not every version has every member, which `ar` may count as a failure.
        let mut members: Vec<&Path> = MEMBERS.iter().map(Path::new).collect();
        archiver(&[&[Path::new("x"), &whole], &members[..]].concat());
        members.retain(|member| folder.join(member).exists());
        let part = folder.join("library-code.a");
        if members.is_empty() || !archiver(&[&[Path::new("rcs"), &part], &members[..]].concat()) {
            log::debug!("cannot take members out of {}", whole.display());
            return None;
        }
        Some(part)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn streams_stay_in_the_library() {
        let mut text =
            b"extern template class\nbasic_string<char>; extern template class basic_ostream<char>;".to_vec();
        super::instantiate_templates(&mut text);
        let lines: Vec<_> = str::from_utf8(&text).unwrap().lines().map(str::trim).collect();
        assert_eq!(lines, ["", "; extern template class basic_ostream<char>;"]);
    }
}
