//! The matrix as JUnit XML.

use super::{Matrix, Spot};
use crate::check::finding_text;
use crate::html::finish;
use askama::Template;

#[derive(Template)]
#[template(path = "junit.xml")]
struct Document {
    suites: Vec<Suite>,
}

struct Suite {
    name: String,
    tests: Vec<Test>,
}

struct Test {
    name: String,
    /// `failure` or `skipped`; a test that passes has neither.
    element: Option<&'static str>,
    message: String,
    evidence: String,
}

impl Suite {
    fn count(&self, element: &str) -> usize {
        self.tests.iter().filter(|test| test.element == Some(element)).count()
    }
}

/// A suite for each compiler and a test for each case. A test fails exactly when its cell makes the run fail;
/// one without a verdict, or whose failure is known or in the baseline, is skipped, and never passes.
pub fn matrix_junit(matrix: &Matrix) -> String {
    let titles = matrix.titles();
    let suite = |(column, name)| Suite { name, tests: matrix.column(column).zip(&titles).map(test).collect() };
    finish(&Document { suites: matrix.labels().into_iter().enumerate().map(suite).collect() })
}

fn test((spot, title): (Spot, &String)) -> Test {
    let (element, state) = match spot.cell.fails() {
        Some(false) => (None, spot.cell.outcome()),
        Some(true) if spot.is_new_failure() => (Some("failure"), "fail"),
        Some(true) if spot.case.is_known => (Some("skipped"), "fails, and is marked known"),
        Some(true) => (Some("skipped"), "fails as in the baseline"),
        None => (Some("skipped"), spot.cell.outcome()),
    };
    let evidence = spot.cell.findings().iter().map(|finding| finding_text(finding, &spot.case.path, false)).collect();
    Test { name: title.clone(), element, message: format!("{state}: {}", spot.cell.explanation()), evidence }
}
