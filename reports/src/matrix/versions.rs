//! The order of compilers, and the versions between which a case fails.

use super::{Case, Column, HOST, Matrix};
use serde::Serialize;

/// `12.2.0-14` as `[12, 2, 0, 14]`, so that 9 comes before 10.
pub(super) fn numbers(version: &str) -> Vec<u64> {
    version.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect()
}

/// The command from its first option on, less the target. Only compilers of one target and family with the same options
/// form a series: a fault of `gcc-12 -O3` that `gcc-11 -O2` lacks was not thereby introduced in 12.
pub(super) fn options(command: &str) -> String {
    // An option with `=` in it is quoted.
    let start = [" -", " '-"].iter().filter_map(|sign| command.find(sign)).min();
    let words = start.map_or("", |start| command[start..].trim()).split(' ');
    Vec::from_iter(words.filter(|word| !word.starts_with("--target="))).join(" ")
}

impl Column {
    fn series(&self) -> (&str, &str, String) {
        (&self.target, &self.compiler.family, options(&self.compiler.command))
    }
}

pub(super) fn order(column: &Column) -> impl Ord {
    (column.target != HOST, column.series(), numbers(&column.compiler.version), &column.compiler.command)
}

/// Consecutive versions of one series in which a case fails. Versions that gave no answer are passed over.
#[derive(Serialize)]
pub(super) struct Span<'a> {
    target: &'a str,
    family: &'a str,
    options: String,
    first_failing: &'a str,
    /// Absent if no older version is known to get the case right.
    introduced: Option<&'a str>,
    fixed: Option<&'a str>,
}

impl Matrix {
    pub(super) fn spans(&self, case: &Case) -> Vec<Span<'_>> {
        let mut spans = Vec::<Span>::new();
        let mut previous = None;
        for (column, cell) in self.columns.iter().zip(&case.cells) {
            let Some(fails) = cell.fails() else { continue };
            let ((target, family, options), version) = (column.series(), &*column.compiler.version);
            let failed = previous.filter(|(series, _)| *series == column.series()).map(|(_, failed)| failed);
            match (failed, fails, spans.last_mut()) {
                (Some(true), false, Some(span)) => span.fixed = Some(version),
                (None | Some(false), true, _) => {
                    let introduced = failed.map(|_| version);
                    spans.push(Span { target, family, options, first_failing: version, introduced, fixed: None });
                }
                _ => {}
            }
            previous = Some((column.series(), fails));
        }
        spans
    }

    /// A phrase for each span.
    pub(super) fn history(&self, case: &Case) -> Vec<String> {
        let phrase = |span: &Span| {
            let start = if span.introduced.is_some() { "introduced in" } else { "already in" };
            let end = span.fixed.map_or("not fixed".into(), |version| format!("fixed in {version}"));
            let series = self.with_target(self.with_options(span.family, &span.options), span.target);
            format!("{series}: {start} {}, {end}", span.first_failing)
        };
        self.spans(case).iter().map(phrase).collect()
    }

    /// What to call each column among those of its target: family and version, and more only where that is needed to
    /// tell two apart.
    pub(super) fn short_labels(&self) -> Vec<String> {
        let short = |Column { compiler, .. }: &Column| {
            self.with_options(&format!("{} {}", compiler.family, compiler.version), &options(&compiler.command))
        };
        let label = |column: &Column| {
            let is_alike = |other: &&Column| other.target == column.target && short(other) == short(column);
            if self.columns.iter().filter(is_alike).count() == 1 {
                short(column)
            } else {
                column.compiler.command.clone()
            }
        };
        self.columns.iter().map(label).collect()
    }

    /// What to call each column among all.
    pub(super) fn labels(&self) -> Vec<String> {
        self.short_labels()
            .into_iter()
            .zip(&self.columns)
            .map(|(label, it)| self.with_target(label, &it.target))
            .collect()
    }

    fn with_target(&self, name: String, target: &str) -> String {
        if self.is_all_for_host() { name } else { format!("{name} for {target}") }
    }

    fn with_options(&self, name: &str, own: &str) -> String {
        let all_alike = self.columns.iter().all(|column| options(&column.compiler.command) == own);
        if all_alike || own.is_empty() { name.into() } else { format!("{name} {own}") }
    }
}
