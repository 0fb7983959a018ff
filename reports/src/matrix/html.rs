//! The matrix as one page.

use super::{Cell, Matrix, OUTCOMES, Spot};
use crate::html::{Evidence, Listing, Traces, finish};
use askama::Template;
use cmmfuzz_model::{CompilerInfo, EntryResult};
use std::collections::BTreeSet;

#[derive(Template)]
#[template(path = "matrix.html")]
struct Page<'a> {
    summary: Vec<String>,
    has_baseline: bool,
    outcomes: [&'static str; 5],
    kinds: BTreeSet<&'static str>,
    columns: Vec<Column<'a>>,
    /// The length of the longest bar of the chart, in cases.
    scale: usize,
    rows: Vec<Row<'a>>,
}

struct Column<'a> {
    label: String,
    compiler: &'a CompilerInfo,
    /// Outcome and count, for every outcome but `pass` that occurs.
    bars: Vec<(&'static str, usize)>,
}

struct Row<'a> {
    title: String,
    history: Vec<String>,
    source: Listing<'a>,
    cells: Vec<Detail<'a>>,
}

struct Detail<'a> {
    outcome: &'static str,
    news: Option<&'static str>,
    kinds: String,
    reason: Option<&'a str>,
    entries: &'a [EntryResult],
    findings: Vec<Evidence<'a>>,
    derivations: Vec<(&'a str, Traces<'a>)>,
}

/// One file that works offline: a chart of faults by version, and the matrix with filters. A cell opens its evidence.
pub fn matrix_html(matrix: &Matrix) -> String {
    let column = |(position, (label, compiler))| {
        let bar = |outcome| {
            (
                outcome,
                matrix.column(position).filter(|spot| spot.cell.applies() && spot.cell.outcome() == outcome).count(),
            )
        };
        let bars = OUTCOMES.map(bar).into_iter().filter(|&(outcome, cases)| outcome != "pass" && cases > 0);
        Column { label, compiler, bars: bars.collect() }
    };
    let columns: Vec<_> =
        matrix.labels().into_iter().zip(matrix.columns.iter().map(|it| &it.compiler)).enumerate().map(column).collect();
    let rows = matrix.titles().into_iter().zip(&matrix.cases).enumerate().map(|(position, (title, case))| Row {
        title,
        history: matrix.history(case),
        source: Listing(&case.source),
        cells: matrix.row(position).map(detail).collect(),
    });
    finish(&Page {
        summary: matrix.summary(),
        has_baseline: matrix.changes.is_some(),
        outcomes: OUTCOMES,
        kinds: matrix.spots().flat_map(|spot| spot.cell.findings()).map(|finding| finding.kind.name()).collect(),
        scale: columns.iter().map(|column| column.bars.iter().map(|(_, cases)| cases).sum()).fold(1, usize::max),
        columns,
        rows: rows.collect(),
    })
}

fn detail(spot: Spot) -> Detail {
    let (entries, reason) = match spot.cell {
        Cell::Checked(result) => (&result.entries[..], None),
        Cell::NotRun(reason) | Cell::ForOtherTarget(reason) => (&[][..], Some(reason.as_str())),
    };
    let findings = spot.cell.findings();
    let explained = entries.iter().filter(|_| findings.is_empty());
    Detail {
        outcome: spot.cell.outcome(),
        news: spot.news(),
        kinds: Vec::from_iter(findings.iter().map(|finding| finding.kind.name())).join(" "),
        reason,
        entries,
        findings: findings.iter().map(Evidence::new).collect(),
        derivations: explained
            .filter_map(|entry| Some((&*entry.entry, Traces::new(entry.derivation.as_ref()?))))
            .collect(),
    }
}
