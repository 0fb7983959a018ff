//! The regression matrix: cases by compiler versions.

mod baseline;
mod html;
mod json;
mod junit;
mod text;
mod versions;

pub use baseline::{Baseline, BaselineError};
pub use html::matrix_html;
pub use json::matrix_json;
pub use junit::matrix_junit;
pub use text::{matrix_markdown, matrix_text};

use crate::words::{count, number};
use baseline::{Change, Changes};
use cmmfuzz_model::{CheckResult, CompilerInfo, Finding, Verdict};
use serde::Serialize;
use std::ops::Range;

/// One program with its own arguments: a row of the matrix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Case {
    /// The file's name, without folders. With `flags` it identifies the case in a baseline, so name a campaign's
    /// finding after its id.
    pub name: String,
    /// Where the file is. It tells apart cases that have the same name and flags.
    pub path: String,
    /// What the case adds to every compiler's command or to the check, such as `-mavx512f` or `--reference gcc`.
    pub flags: String,
    pub source: String,
    /// A finding that is marked known. Its failures are shown, and are never new.
    pub is_known: bool,
    /// One for each compiler, in the order in which they are given to [`Matrix::new`].
    pub cells: Vec<Cell>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cell {
    /// The page shows its findings or, if it has none, its derivations.
    Checked(CheckResult),
    /// With the reason, such as a rejected flag or a CPU feature that the machine lacks.
    NotRun(String),
    /// Not run either, with the reason, but nothing is amiss: the case belongs in other columns.
    ForOtherTarget(String),
}

#[derive(Clone, Debug)]
pub struct Matrix {
    columns: Vec<Column>,
    cases: Vec<Case>,
    changes: Option<Changes>,
}

/// A compiler, and the processor that it compiles for.
#[derive(Clone, Debug, Serialize)]
struct Column {
    #[serde(flatten)]
    compiler: CompilerInfo,
    target: String,
}

/// The target of a column, or of a baseline's result, that names none.
const HOST: &str = "x86-64";

/// Every word that a cell can show, the gravest first.
const OUTCOMES: [&str; 5] = ["fail", "warn", "inconclusive", "not-run", "pass"];

impl Cell {
    fn verdict(&self) -> Option<Verdict> {
        match self {
            Self::Checked(result) => Some(result.verdict),
            Self::NotRun(_) | Self::ForOtherTarget(_) => None,
        }
    }

    fn applies(&self) -> bool {
        !matches!(self, Self::ForOtherTarget(_))
    }

    fn outcome(&self) -> &'static str {
        self.verdict().map_or("not-run", Verdict::name)
    }

    /// `None` if the cell does not say.
    fn fails(&self) -> Option<bool> {
        self.verdict().filter(|&verdict| verdict != Verdict::Inconclusive).map(|verdict| verdict == Verdict::Fail)
    }

    fn findings(&self) -> &[Finding] {
        match self {
            Self::Checked(result) => &result.findings,
            Self::NotRun(_) | Self::ForOtherTarget(_) => &[],
        }
    }

    /// Why it was not run, or why an entry is inconclusive.
    fn reason(&self) -> Option<&str> {
        match self {
            Self::Checked(result) => result.entries.iter().find_map(|entry| entry.cause.as_deref()),
            Self::NotRun(reason) | Self::ForOtherTarget(reason) => Some(reason),
        }
    }

    /// The kinds of its findings, or else its reason.
    fn explanation(&self) -> String {
        let kinds = std::collections::BTreeSet::from_iter(self.findings().iter().map(|finding| finding.kind.name()));
        match self.reason() {
            Some(reason) if self.fails().is_none() => reason.into(),
            _ => Vec::from_iter(kinds).join(", "),
        }
    }
}

impl Matrix {
    /// [`Self::with_targets`], for compilers that are all for x86-64.
    pub fn new(compilers: Vec<CompilerInfo>, cases: Vec<Case>) -> Self {
        Self::with_targets(compilers.into_iter().map(|compiler| (compiler, HOST.into())).collect(), cases)
    }

    /// Takes each compiler with the name of its target, and orders the columns by target, family and version. The cases
    /// keep their order; a cell that is missing was not run.
    pub fn with_targets(compilers: Vec<(CompilerInfo, String)>, mut cases: Vec<Case>) -> Self {
        fn in_order<T>(items: Vec<T>, columns: &[Column]) -> Vec<T> {
            let mut pairs: Vec<_> = items.into_iter().zip(columns).collect();
            pairs.sort_by_cached_key(|(_, column)| versions::order(column));
            pairs.into_iter().map(|(item, _)| item).collect()
        }
        let columns: Vec<_> = compilers.into_iter().map(|(compiler, target)| Column { compiler, target }).collect();
        for case in &mut cases {
            case.cells.resize(columns.len(), Cell::NotRun("the run ended before this case".into()));
            case.cells = in_order(std::mem::take(&mut case.cells), &columns);
        }
        Self { columns: in_order(columns.clone(), &columns), cases, changes: None }
    }

    /// Makes every format say what is new, fixed and unchanged.
    pub fn compare_with(&mut self, baseline: &Baseline) {
        self.changes = Some(baseline.compare(self));
    }

    /// Whether the exit status should be 1: some cell of a case not marked known fails, and did not in the baseline if there is one.
    pub fn has_new_failure(&self) -> bool {
        self.spots().any(|spot| spot.is_new_failure())
    }

    /// Whether no cell has a verdict of `pass`, `warn` or `fail`, so that the run shows nothing.
    pub fn is_undecided(&self) -> bool {
        self.spots().all(|spot| spot.cell.fails().is_none())
    }

    /// The columns of each target, by index.
    fn groups(&self) -> impl Iterator<Item = (&str, Range<usize>)> {
        self.columns.chunk_by(|one, other| one.target == other.target).scan(0, |end, group| {
            *end += group.len();
            Some((group[0].target.as_str(), *end - group.len()..*end))
        })
    }

    fn is_all_for_host(&self) -> bool {
        self.columns.iter().all(|column| column.target == HOST)
    }

    fn spot(&self, row: usize, column: usize) -> Spot<'_> {
        let (case, change) = (&self.cases[row], self.changes.as_ref().map(|changes| changes.cells[row][column]));
        Spot { row, case, column: &self.columns[column], cell: &case.cells[column], change }
    }

    fn row(&self, row: usize) -> impl Iterator<Item = Spot<'_>> {
        (0..self.columns.len()).map(move |column| self.spot(row, column))
    }

    fn column(&self, column: usize) -> impl Iterator<Item = Spot<'_>> {
        (0..self.cases.len()).map(move |row| self.spot(row, column))
    }

    fn spots(&self) -> impl Iterator<Item = Spot<'_>> {
        (0..self.cases.len()).flat_map(|row| self.row(row))
    }

    /// Whether each case shares its name and flags with another.
    fn namesakes(&self) -> Vec<bool> {
        let mut uses = std::collections::HashMap::<_, usize>::new();
        self.cases.iter().for_each(|case| *uses.entry((&case.name, &case.flags)).or_default() += 1);
        self.cases.iter().map(|case| uses[&(&case.name, &case.flags)] > 1).collect()
    }

    /// What to call each row.
    fn titles(&self) -> Vec<String> {
        let title =
            |(case, shared): (&Case, bool)| format!("{} {}", if shared { &case.path } else { &case.name }, case.flags);
        self.cases.iter().zip(self.namesakes()).map(|pair| title(pair).trim_end().into()).collect()
    }

    /// The totals, and the comparison with the baseline if there is one: a sentence each.
    fn summary(&self) -> Vec<String> {
        let counted = || self.spots().filter(|spot| spot.cell.applies());
        let totals = OUTCOMES.map(|outcome| (counted().filter(|spot| spot.cell.outcome() == outcome).count(), outcome));
        let totals =
            totals.iter().filter(|(n, _)| *n > 0).map(|(n, outcome)| format!("{} {outcome}", number(*n as u64)));
        let size =
            format!("{} by {}", count(self.cases.len() as u64, "case"), count(self.columns.len() as u64, "compiler"));
        let sentence = format!("{size}: {}", Vec::from_iter(totals).join(", "));
        [sentence.trim_end_matches(": ").into()]
            .into_iter()
            .chain(self.changes.as_ref().map(Changes::summary))
            .collect()
    }
}

/// A cell with its surroundings.
#[derive(Clone, Copy)]
struct Spot<'a> {
    row: usize,
    case: &'a Case,
    column: &'a Column,
    cell: &'a Cell,
    change: Option<Change>,
}

impl Spot<'_> {
    fn is_new_failure(&self) -> bool {
        self.cell.fails() == Some(true) && self.change != Some(Change::Unchanged) && !self.case.is_known
    }

    /// The change, unless there is none to speak of, or that a failure is known.
    fn news(&self) -> Option<&'static str> {
        if self.case.is_known && self.cell.fails() == Some(true) {
            return Some("known");
        }
        self.change.filter(|&change| change != Change::Unchanged).map(Change::name)
    }
}
