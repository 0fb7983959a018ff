//! The order of compilers, and the versions between which a case fails.

use super::{Case, Matrix};
use cmmfuzz_model::CompilerInfo;
use serde::Serialize;

/// `12.2.0-14` as `[12, 2, 0, 14]`, so that 9 comes before 10.
pub(super) fn numbers(version: &str) -> Vec<u64> {
    version.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect()
}

/// The command from its first option on. Only compilers of one family with the same options form a series:
/// a fault of `gcc-12 -O3` that `gcc-11 -O2` lacks was not thereby introduced in 12.
pub(super) fn options(command: &str) -> &str {
    // An option with `=` in it is quoted.
    let start = [" -", " '-"].iter().filter_map(|sign| command.find(sign)).min();
    start.map_or("", |start| command[start..].trim())
}

pub(super) fn order(compiler: &CompilerInfo) -> impl Ord {
    (&compiler.family, options(&compiler.command), numbers(&compiler.version), &compiler.command)
}

/// Consecutive versions of one series in which a case fails. Versions that gave no answer are passed over.
#[derive(Serialize)]
pub(super) struct Span<'a> {
    family: &'a str,
    options: &'a str,
    first_failing: &'a str,
    /// Absent if no older version is known to get the case right.
    introduced: Option<&'a str>,
    fixed: Option<&'a str>,
}

impl Matrix {
    pub(super) fn spans(&self, case: &Case) -> Vec<Span<'_>> {
        let mut spans = Vec::<Span>::new();
        let mut previous = None;
        for (compiler, cell) in self.compilers.iter().zip(&case.cells) {
            let Some(fails) = cell.fails() else { continue };
            let (family, options, version) = (&*compiler.family, options(&compiler.command), &*compiler.version);
            let failed = previous.filter(|&(series, _)| series == (family, options)).map(|(_, failed)| failed);
            match (failed, fails, spans.last_mut()) {
                (Some(true), false, Some(span)) => span.fixed = Some(version),
                (None | Some(false), true, _) => {
                    let introduced = failed.map(|_| version);
                    spans.push(Span { family, options, first_failing: version, introduced, fixed: None });
                }
                _ => {}
            }
            previous = Some(((family, options), fails));
        }
        spans
    }

    /// A phrase for each span.
    pub(super) fn history(&self, case: &Case) -> Vec<String> {
        let phrase = |span: &Span| {
            let start = if span.introduced.is_some() { "introduced in" } else { "already in" };
            let end = span.fixed.map_or("not fixed".into(), |version| format!("fixed in {version}"));
            format!("{}: {start} {}, {end}", self.with_options(span.family, span.options), span.first_failing)
        };
        self.spans(case).iter().map(phrase).collect()
    }

    /// What to call each column: family and version, and more only where that is needed to tell two apart.
    pub(super) fn labels(&self) -> Vec<String> {
        let short = |info: &CompilerInfo| {
            self.with_options(&format!("{} {}", info.family, info.version), options(&info.command))
        };
        let label =
            |info: &CompilerInfo| match self.compilers.iter().filter(|other| short(other) == short(info)).count() {
                1 => short(info),
                _ => info.command.clone(),
            };
        self.compilers.iter().map(label).collect()
    }

    fn with_options(&self, name: &str, own: &str) -> String {
        let all_alike = self.compilers.iter().all(|compiler| options(&compiler.command) == own);
        if all_alike || own.is_empty() { name.into() } else { format!("{name} {own}") }
    }
}
