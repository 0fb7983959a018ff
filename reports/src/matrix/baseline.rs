//! Comparing a matrix with an earlier one.

use super::versions::{numbers, options};
use super::{Cell, Column, HOST, Matrix, OUTCOMES};
use crate::json::FORMAT;
use crate::terminal::printable;
use serde::Deserialize;
use std::collections::HashMap;

/// The results of an earlier [`crate::matrix_json`].
///
/// A case is found again by name and flags, and by path too if those are not unique. A cell is compared with
/// that of the same command, even if the compiler behind it was upgraded; failing that, with the newest version
/// of its target, family and options that is no newer. So a new release is held to what its predecessor got right.
///
/// A failure is new unless that cell failed too, with the same kinds of fault in the same functions.
#[derive(Clone, Debug, Deserialize)]
pub struct Baseline {
    results: Vec<Earlier>,
}

#[derive(Debug, thiserror::Error)]
#[error("not a baseline ({}): write one with `cmmfuzz regress --format json`", printable(.0))]
pub struct BaselineError(String);

#[derive(Clone, Debug, Deserialize)]
struct Earlier {
    case: String,
    compiler: String,
    verdict: String,
    #[serde(default)]
    flags: String,
    #[serde(default)]
    path: String,
    #[serde(default)]
    family: String,
    #[serde(default)]
    version: String,
    target: Option<String>,
    #[serde(default)]
    findings: Vec<EarlierFinding>,
}

#[derive(Clone, Debug, Deserialize)]
struct EarlierFinding {
    kind: String,
    entry: String,
    verdict: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    New,
    Fixed,
    /// It failed, and now gives no answer.
    Unverified,
    Unchanged,
}

impl Change {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::New => "new",
            Self::Fixed => "fixed",
            Self::Unverified => "unverified",
            Self::Unchanged => "unchanged",
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Changes {
    /// By row and column.
    pub(super) cells: Vec<Vec<Change>>,
    /// How many failures of the baseline no cell was compared with.
    pub(super) absent: usize,
    pub(super) still_failing: usize,
}

impl Changes {
    pub(super) fn count(&self, change: Change) -> usize {
        self.cells.iter().flatten().filter(|&&cell| cell == change).count()
    }

    pub(super) fn summary(&self) -> String {
        let [new, fixed, unchanged] = [Change::New, Change::Fixed, Change::Unchanged].map(|change| self.count(change));
        let mut text = format!("against the baseline: {new} new, {fixed} fixed, {unchanged} unchanged");
        text += &format!(" ({} still failing)", self.still_failing);
        match self.count(Change::Unverified) + self.absent {
            0 => text,
            open => format!("{text}; {open} of its failures got no verdict in this run"),
        }
    }
}

impl Baseline {
    pub fn parse(json: &str) -> Result<Self, BaselineError> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        let json = json.trim_start_matches('\u{feff}');
        let malformed = |error: serde_json::Error| BaselineError(error.to_string());
        let Header { format } = serde_json::from_str(json).map_err(malformed)?;
        if format != FORMAT {
            return Err(BaselineError(format!("it has format {format}, and this cmmfuzz reads format {FORMAT}")));
        }
        let baseline: Self = serde_json::from_str(json).map_err(malformed)?;
        match baseline.results.iter().find(|result| !OUTCOMES.contains(&result.verdict.as_str())) {
            Some(result) => Err(BaselineError(format!("{:?} is no verdict", result.verdict))),
            None => Ok(baseline),
        }
    }

    pub(super) fn compare(&self, matrix: &Matrix) -> Changes {
        let mut by_case = HashMap::<_, Vec<_>>::new();
        for (position, result) in self.results.iter().enumerate() {
            by_case.entry((&result.case, &result.flags)).or_default().push((position, result));
        }
        let mut compared = vec![false; self.results.len()];
        let mut changes = Changes { cells: Vec::new(), absent: 0, still_failing: 0 };
        for (case, has_namesake) in matrix.cases.iter().zip(matrix.namesakes()) {
            let mut row = by_case.get(&(&case.name, &case.flags)).cloned().unwrap_or_default();
            if has_namesake || row.windows(2).any(|pair| pair[0].1.path != pair[1].1.path) {
                row.retain(|(_, result)| result.path == case.path);
            }
            let compare = |(column, cell): (&Column, &Cell)| {
                let earlier = counterpart(&row, column).inspect(|&(position, _)| compared[position] = true);
                let change = match change(earlier.map(|(_, result)| result), cell) {
                    Change::New if case.is_known => Change::Unchanged,
                    change => change,
                };
                changes.still_failing += usize::from(change == Change::Unchanged && cell.fails() == Some(true));
                change
            };
            let cells = matrix.columns.iter().zip(&case.cells).map(compare).collect();
            changes.cells.push(cells);
        }
        changes.absent =
            self.results.iter().zip(compared).filter(|(result, seen)| result.verdict == "fail" && !seen).count();
        changes
    }
}

fn counterpart<'a>(row: &[(usize, &'a Earlier)], Column { compiler, target }: &Column) -> Option<(usize, &'a Earlier)> {
    let same_command = row.iter().find(|(_, result)| result.compiler == compiler.command);
    let predecessors = row.iter().filter(|(_, result)| {
        (&result.family, options(&result.compiler)) == (&compiler.family, options(&compiler.command))
            && result.target.as_deref().unwrap_or(HOST) == target
            && numbers(&result.version) <= numbers(&compiler.version)
    });
    same_command.or_else(|| predecessors.max_by_key(|(_, result)| numbers(&result.version))).copied()
}

fn change(earlier: Option<&Earlier>, cell: &Cell) -> Change {
    let earlier_failure = earlier.filter(|result| result.verdict == "fail");
    match (earlier_failure, cell.fails()) {
        (None, Some(true)) => Change::New,
        (None, _) => Change::Unchanged,
        (Some(earlier), Some(true)) if has_other_fault(earlier, cell) => Change::New,
        (Some(_), Some(true)) => Change::Unchanged,
        (Some(_), Some(false)) => Change::Fixed,
        (Some(_), None) => Change::Unverified,
    }
}

/// A baseline that lists no findings, as one written by hand may, accepts every fault of the cell.
fn has_other_fault(earlier: &Earlier, cell: &Cell) -> bool {
    let mut failures = cell.findings().iter().filter(|finding| finding.verdict == cmmfuzz_model::Verdict::Fail);
    let known = |kind, entry| {
        earlier.findings.iter().any(|old| old.verdict == "fail" && old.kind == kind && old.entry == entry)
    };
    !earlier.findings.is_empty() && failures.any(|finding| !known(finding.kind.name(), finding.entry.as_str()))
}
