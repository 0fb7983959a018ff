//! The matrix as JSON, which is also the format of a baseline.

use super::baseline::Change;
use super::{Case, Matrix, Spot};
use serde_json::{Value, json};

/// One result for each cell, with a `"format"` version. It holds no times, so equal runs give equal files.
pub fn matrix_json(matrix: &Matrix) -> String {
    let case = |case: &Case| json!({ "case": case.name, "path": case.path, "flags": case.flags, "known": case.is_known, "history": matrix.spans(case) });
    let baseline = matrix.changes.as_ref().map(|changes| {
        json!({
            "new": changes.count(Change::New),
            "fixed": changes.count(Change::Fixed),
            "unchanged": changes.count(Change::Unchanged),
            "unverified": changes.count(Change::Unverified),
            "still_failing": changes.still_failing,
            "absent": changes.absent,
        })
    });
    crate::json::versioned(&json!({
        "baseline": baseline,
        "compilers": matrix.columns,
        "cases": Value::from_iter(matrix.cases.iter().map(case)),
        "results": Value::from_iter(matrix.spots().map(result)),
    }))
}

fn result(spot: Spot) -> Value {
    let findings = spot.cell.findings().iter().map(|finding| {
        json!({
            "kind": finding.kind,
            "verdict": finding.verdict,
            "model": finding.model,
            "entry": finding.entry,
            "location": finding.location,
            "message": finding.message,
        })
    });
    json!({
        "case": spot.case.name,
        "path": spot.case.path,
        "flags": spot.case.flags,
        "compiler": spot.column.compiler.command,
        "family": spot.column.compiler.family,
        "version": spot.column.compiler.version,
        "target": spot.column.target,
        "verdict": spot.cell.outcome(),
        "reason": spot.cell.reason(),
        "change": spot.change.map(Change::name),
        "findings": Value::from_iter(findings),
    })
}
