//! The matrix as a table with notes under it, for a terminal or in Markdown.

use super::{Case, Cell, Matrix, Spot};
use crate::markdown::{self, markdown_escape};
use crate::terminal::{self, Style, printable};
use crate::words::count;
use std::collections::BTreeMap;

/// The columns of one target, and the cases that belong in them.
struct Table<'a> {
    /// `None` if the whole matrix is for x86-64.
    target: Option<&'a str>,
    labels: Vec<String>,
    rows: Vec<(String, Vec<Spot<'a>>)>,
}

fn tables(matrix: &Matrix) -> Vec<Table<'_>> {
    let (labels, titles) = (matrix.short_labels(), matrix.titles());
    let mut tables = Vec::new();
    for (target, columns) in matrix.groups() {
        let spots = |row| Vec::from_iter(columns.clone().map(|column| matrix.spot(row, column)));
        let mut rows: Vec<_> = titles.iter().enumerate().map(|(row, title)| (title.clone(), spots(row))).collect();
        rows.retain(|(_, spots)| spots.iter().any(|spot| spot.cell.applies()));
        tables.push(Table {
            target: (!matrix.is_all_for_host()).then_some(target),
            labels: labels[columns].into(),
            rows,
        });
    }
    tables
}

fn table_text(table: Table, colour: bool) -> String {
    // A heading takes two lines, so that seven versions fit a terminal.
    let mut rows =
        vec![vec![(table.target.unwrap_or_default().into(), Style::Bold)], vec![("case".into(), Style::Bold)]];
    for label in table.labels {
        let (family, version) = label.split_once(' ').unwrap_or(("", &label));
        rows[0].push((family.into(), Style::Bold));
        rows[1].push((version.into(), Style::Bold));
    }
    for (title, spots) in table.rows {
        let cells = spots.into_iter().map(|spot| (cell_text(spot), spot.cell.verdict().map_or(Style::Dim, Style::of)));
        rows.push([(title, Style::Plain)].into_iter().chain(cells).collect());
    }
    terminal::table(&rows, colour)
}

fn table_markdown(table: Table) -> String {
    let header = ["case".into()].into_iter().chain(table.labels);
    let mut rows = vec![Vec::from_iter(header.map(|label| markdown_escape(&label)))];
    for (title, spots) in table.rows {
        let cell = |spot: Spot| {
            if spot.cell.fails() == Some(true) { format!("**{}**", cell_text(spot)) } else { cell_text(spot) }
        };
        rows.push([markdown_escape(&title)].into_iter().chain(spots.into_iter().map(cell)).collect());
    }
    let heading = table.target.map(|target| format!("## {}\n\n", markdown_escape(target)));
    heading.unwrap_or_default() + &markdown::table(&rows)
}

/// A table for each target, the history of each failing case, the reasons for missing verdicts, the changes, and the totals.
pub fn matrix_text(matrix: &Matrix, colour: bool) -> String {
    let mut out = Vec::from_iter(tables(matrix).into_iter().map(|table| table_text(table, colour))).join("\n");
    for (heading, notes) in notes(matrix) {
        out += &format!("\n{}\n", Style::Bold.paint(heading, colour));
        out.extend(notes.iter().map(|(subject, text)| format!("  {}: {}\n", printable(subject), printable(text))));
    }
    format!("{out}\n{}\n", matrix.summary().join("\n"))
}

/// What [`matrix_text`] says, with the totals first.
pub fn matrix_markdown(matrix: &Matrix) -> String {
    let tables = Vec::from_iter(tables(matrix).into_iter().map(table_markdown)).join("\n");
    let mut out = format!("# Regression report\n\n{}.\n\n{tables}", matrix.summary().join("; "));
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
    let has_column = |case: &Case| case.cells.iter().any(Cell::applies);
    let mut notes = vec![
        ("Failing versions", histories.filter(|(_, history)| !history.is_empty()).collect::<Vec<_>>()),
        ("Not run", about(&|spot| spot.cell.outcome() == "not-run" && (spot.cell.applies() || !has_column(spot.case)))),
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
