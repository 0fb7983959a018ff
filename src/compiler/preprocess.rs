//! What the preprocessor says of a command and of a source file.

use super::{BuildError, Compiler};
use crate::process;
use crate::source::{File, Source};
use anyhow::Context;
use cmmfuzz_generator::Language;
use cmmfuzz_tracer::{TokenKind, tokens};
use std::collections::HashSet;
use std::sync::Arc;

/// The names of the macros that a compiler defines by itself.
pub struct Macros(HashSet<Vec<u8>>);

impl Macros {
    /// From the output of `-dM` or `-dD`. Those of the command line and the source are left out.
    pub fn predefined_in(text: &[u8]) -> Self {
        let (mut names, mut is_built_in) = (HashSet::new(), true);
        for directive in tokens(text).take_while(|token| token.kind == TokenKind::Directive) {
            if let Some((_, file, _)) = directive.line_marker() {
                is_built_in = file == b"<built-in>";
            } else if is_built_in && let Some(definition) = directive.text.strip_prefix(b"#define ") {
                names.extend(tokens(definition).next().map(|name| name.text.to_vec()));
            }
        }
        Self(names)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains(name.as_bytes())
    }
}

impl Compiler {
    /// What the compiler prints when it is given these flags as well, if it succeeds.
    pub fn answer(&self, flags: &[&str]) -> Option<String> {
        let folder = crate::scratch::folder().ok()?;
        let finished = process::run(self.compile_command().args(flags), folder.path(), self.limits()).ok()?;
        finished.succeeded().then_some(finished.output)
    }

    /// These show what a wrapper adds to the command's words.
    pub(super) fn predefined_macros(&self) -> Option<Macros> {
        // A standard for one language may be an error in the other.
        let ask = |language| self.answer(&["-w", "-E", "-dM", "-x", language, "/dev/null"]);
        let answer = ask("c").or_else(|| ask("c++"))?;
        let macros = Macros::predefined_in(&answer.as_bytes()[answer.find("#define ")?..]);
        macros.has("__CHAR_BIT__").then_some(macros)
    }

    /// A file with its line markers and macro definitions, as the command itself preprocesses it.
    pub(super) fn preprocessed(&self, source: &Source, file: &File) -> Result<Arc<[u8]>, BuildError> {
        file.preprocessed_by(&self.info.command, || {
            let folder = crate::scratch::folder()?;
            let mut path = file.path.clone();
            // From release 21 on, clang expands no macro in a preprocessed file, so this one has to come first.
            let header = self.weak_exchange_header(&folder)?;
            if !file.is_preprocessed() || header.is_some() {
                path = folder.path().join("preprocessed");
                let mut command = self.for_file(source, file).compile_command();
                command.args(["-w", "-E", "-dD"]).arg("-o").arg(&path);
                if let Some(header) = header {
                    command.arg("-include").arg(header);
                }
                if file.is_preprocessed() {
                    command
                        .args(["-undef", "-x", if file.language == Language::Cpp { "c++" } else { "c" }])
                        .arg(&file.path);
                } else {
                    command.args(file.as_arguments());
                }
                self.run(&mut command, &folder, source)?;
            }
            let text = std::fs::read(path);
            Ok(text.with_context(|| self.wrote_nothing())?)
        })
    }

    /// The identifiers among `words` that the preprocessed source uses outside comments, strings and prototypes.
    pub fn words_used(&self, source: &Source, words: &[&'static str]) -> Result<Vec<&'static str>, BuildError> {
        let texts = source.files.iter().map(|file| self.preprocessed(source, file)).collect::<Result<Vec<_>, _>>()?;
        let (mut used, mut in_parameters, mut depth) = (HashSet::new(), Vec::new(), 0);
        for token in texts.iter().flat_map(|text| tokens(text)) {
            match token.text {
                b"(" => depth += 1,
                b")" => depth -= 1,
                b"{" | b"=" => used.extend(in_parameters.drain(..)),
                b";" if depth == 0 => in_parameters.clear(),
                text if token.kind == TokenKind::Word && words.iter().any(|word| token.is(word)) => {
                    let is_builtin =
                        ["__builtin", "__sync_", "__atomic_"].iter().any(|it| text.starts_with(it.as_bytes()));
                    if depth > 0 && !is_builtin { in_parameters.push(text) } else { _ = used.insert(text) }
                }
                _ => {}
            }
        }
        Ok(words.iter().copied().filter(|word| used.contains(word.as_bytes())).collect())
    }
}
