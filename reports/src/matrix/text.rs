//! The matrix as a table with notes under it, for a terminal or in Markdown.

use super::{Matrix, Spot};
use crate::markdown::{self, markdown_escape};
use crate::terminal::{self, Style, printable};
use crate::words::count;
use std::collections::BTreeMap;

/// The table, the history of each failing case, the reasons for missing verdicts, the changes, and the totals.
pub fn matrix_text(matrix: &Matrix, colour: bool) -> String {
    // A heading takes two lines, so that seven versions fit a terminal.
    let mut rows = vec![vec![(String::new(), Style::Bold)], vec![("case".into(), Style::Bold)]];
    for label in matrix.labels() {
        let (family, version) = label.split_once(' ').unwrap_or(("", &label));
        rows[0].push((family.into(), Style::Bold));
        rows[1].push((version.into(), Style::Bold));
    }
    for (row, title) in matrix.titles().into_iter().enumerate() {
        let cells = matrix.row(row).map(|spot| (cell_text(spot), spot.cell.verdict().map_or(Style::Dim, Style::of)));
        rows.push([(title, Style::Plain)].into_iter().chain(cells).collect());
    }
    let mut out = terminal::table(&rows, colour);
    for (heading, notes) in notes(matrix) {
        out += &format!("\n{}\n", Style::Bold.paint(heading, colour));
        out.extend(notes.iter().map(|(subject, text)| format!("  {}: {}\n", printable(subject), printable(text))));
    }
    format!("{out}\n{}\n", matrix.summary().join("\n"))
}

/// What [`matrix_text`] says, with the totals first.
pub fn matrix_markdown(matrix: &Matrix) -> String {
    let header = ["case".into()].into_iter().chain(matrix.labels());
    let mut rows = vec![Vec::from_iter(header.map(|label| markdown_escape(&label)))];
    for (row, title) in matrix.titles().iter().enumerate() {
        let cell = |spot: Spot| {
            if spot.cell.fails() == Some(true) { format!("**{}**", cell_text(spot)) } else { cell_text(spot) }
        };
        rows.push([markdown_escape(title)].into_iter().chain(matrix.row(row).map(cell)).collect());
    }
    let mut out = format!("# Regression report\n\n{}.\n\n{}", matrix.summary().join("; "), markdown::table(&rows));
    for (heading, notes) in notes(matrix) {
        out += &format!("\n## {heading}\n\n");
        out.extend(
            notes.iter().map(|(subject, text)| {
                format!("- **{}**: {}\n", markdown_escape(subject.trim()), markdown_escape(text))
            }),
        );
    }
    out
}

fn cell_text(spot: Spot) -> String {
    let outcome = if spot.cell.fails() == Some(true) { "FAIL" } else { spot.cell.outcome() };
    spot.news().map_or(outcome.into(), |news| format!("{outcome} ({news})"))
}

/// Headings, each with its subjects and what there is to say of them. None is empty.
fn notes(matrix: &Matrix) -> Vec<(&'static str, Vec<(String, String)>)> {
    let (titles, labels) = (matrix.titles(), matrix.labels());
    let histories =
        matrix.cases.iter().zip(&titles).map(|(case, title)| (title.clone(), matrix.history(case).join("; ")));

    // The cells of one case that have the same to say share a line.
    let about = |wanted: &dyn Fn(&Spot) -> bool| {
        let mut lines = BTreeMap::<_, Vec<&str>>::new();
        for (spot, label) in matrix.spots().zip(labels.iter().cycle()).filter(|(spot, _)| wanted(spot)) {
            lines.entry((spot.row, first_line(&spot.cell.explanation()))).or_default().push(label);
        }
        let line = |((row, explanation), labels): ((usize, String), Vec<&str>)| {
            (titles[row].clone(), format!("{}: {explanation}", labels.join(", ")).trim_end_matches(": ").to_owned())
        };
        lines.into_iter().map(line).collect()
    };
    let mut notes = vec![
        ("Failing versions", histories.filter(|(_, history)| !history.is_empty()).collect::<Vec<_>>()),
        ("Not run", about(&|spot| spot.cell.outcome() == "not-run")),
        ("Inconclusive", about(&|spot| spot.cell.outcome() == "inconclusive")),
        ("Fixed since the baseline", about(&|spot| spot.news() == Some("fixed"))),
        ("New since the baseline", about(&|spot| spot.news() == Some("new"))),
    ];
    notes.retain(|(_, lines)| !lines.is_empty());
    notes
}

/// A compiler's complaint can run to pages. The other formats have all of it.
fn first_line(text: &str) -> String {
    let mut lines = text.trim().lines();
    let mut first = lines.next().unwrap_or_default().to_owned();
    // A line that only introduces the complaint says too little.
    if first.ends_with(':')
        && let Some(cause) = lines.clone().find(|line| line.contains("error")).or(lines.next())
    {
        first = format!("{first} {cause}");
    }
    match lines.count() {
        0 => first,
        more => format!("{first} (and {})", count(more as u64, "more line")),
    }
}
