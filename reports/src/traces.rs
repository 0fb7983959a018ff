//! Two traces side by side: which rows share a line, and how they read as text.

use crate::terminal::{Style, printable};
use crate::words::count;
use cmmfuzz_model::{Comparison, Row, RowStatus};
use std::collections::HashMap;

/// A longer left-hand cell takes a line of its own, so that one long name does not push every row aside.
const WIDEST_COLUMN: usize = 64;

#[derive(Clone, Copy)]
pub(crate) enum Slot<'a> {
    Empty,
    /// So many actions are left out.
    Gap(usize),
    Action(&'a Row),
}

/// The lines of the display, reference first. As many partners as possible share a line.
pub(crate) fn align(traces: &Comparison) -> Vec<[Slot<'_>; 2]> {
    let left = with_gaps(&traces.reference, traces.reference_length);
    let right = with_gaps(&traces.optimised, traces.optimised_length);
    let mut lines = Vec::new();
    let (mut l, mut r) = (0, 0);
    for (next_l, next_r) in longest_chain(&partners(&left, &right)) {
        push_unpaired(&mut lines, &left[l..next_l], &right[r..next_r]);
        lines.push([left[next_l], right[next_r]]);
        (l, r) = (next_l + 1, next_r + 1);
    }
    push_unpaired(&mut lines, &left[l..], &right[r..]);
    lines
}

fn with_gaps(rows: &[Row], length: usize) -> Vec<Slot<'_>> {
    let mut slots = Vec::new();
    let mut next = 0;
    for row in rows {
        if row.index > next {
            slots.push(Slot::Gap(row.index - next));
        }
        slots.push(Slot::Action(row));
        next = row.index.saturating_add(1);
    }
    if length > next {
        slots.push(Slot::Gap(length - next));
    }
    slots
}

/// The positions of every two rows of which one names the other.
pub(crate) fn partners(left: &[Slot], right: &[Slot]) -> Vec<(usize, usize)> {
    fn named(from: &[Slot], to: &[Slot]) -> Vec<(usize, usize)> {
        let positions: HashMap<_, _> = actions(to).map(|(position, row)| (row.index, position)).collect();
        actions(from).filter_map(|(position, row)| Some((position, *positions.get(&row.partner?)?))).collect()
    }
    let mut pairs = named(left, right);
    pairs.extend(named(right, left).into_iter().map(|(r, l)| (l, r)));
    // Falling right-hand positions keep a rising chain from using one left-hand row twice.
    pairs.sort_by_key(|&(l, r)| (l, std::cmp::Reverse(r)));
    pairs.dedup();
    pairs
}

fn actions<'a>(slots: &[Slot<'a>]) -> impl Iterator<Item = (usize, &'a Row)> {
    slots.iter().enumerate().filter_map(|(position, slot)| match slot {
        Slot::Action(row) => Some((position, *row)),
        _ => None,
    })
}

/// The longest subsequence whose right-hand positions rise, by patience sorting.
fn longest_chain(pairs: &[(usize, usize)]) -> Vec<(usize, usize)> {
    let mut tails: Vec<usize> = Vec::new();
    let mut previous = Vec::with_capacity(pairs.len());
    for (position, &(_, right)) in pairs.iter().enumerate() {
        let length = tails.partition_point(|&tail| pairs[tail].1 < right);
        previous.push(length.checked_sub(1).map(|shorter| tails[shorter]));
        match tails.get_mut(length) {
            Some(tail) if pairs[*tail].1 == right => {}
            Some(tail) => *tail = position,
            None => tails.push(position),
        }
    }
    let mut chain: Vec<_> =
        std::iter::successors(tails.last().copied(), |&at| previous[at]).map(|at| pairs[at]).collect();
    chain.reverse();
    chain
}

/// Rows that are no partners stand on lines of their own, since one line would suggest that they are.
fn push_unpaired<'a>(lines: &mut Vec<[Slot<'a>; 2]>, mut left: &[Slot<'a>], mut right: &[Slot<'a>]) {
    let belong_together = |l: &Slot, r: &Slot| match (l, r) {
        (Slot::Gap(_), Slot::Gap(_)) => true,
        (Slot::Action(l), Slot::Action(r)) => {
            l.status == r.status
                && (l.status == RowStatus::Violation || l.status == RowStatus::Context && l.text == r.text)
        }
        _ => false,
    };
    loop {
        match (left, right) {
            ([], []) => return,
            ([l, ls @ ..], [r, rs @ ..]) if belong_together(l, r) => {
                lines.push([*l, *r]);
                (left, right) = (ls, rs);
            }
            ([l, ls @ ..], _) if !right.iter().any(|r| belong_together(l, r)) => {
                lines.push([*l, Slot::Empty]);
                left = ls;
            }
            (_, [r, rs @ ..]) => {
                lines.push([Slot::Empty, *r]);
                right = rs;
            }
            ([_, ..], []) => unreachable!("nothing belongs together with a row of an empty side"),
        }
    }
}

/// What accounts for `row`, in words. Its partner is named unless it stands `beside` it.
pub(crate) fn label(row: &Row, beside: Slot) -> String {
    let status = match row.status {
        RowStatus::Matched | RowStatus::Context => "",
        RowStatus::Eliminated => "eliminated",
        RowStatus::Introduced => "introduced",
        RowStatus::Violation => "VIOLATION",
    };
    let rule = if row.rule.eq_ignore_ascii_case(status) { "" } else { &row.rule };
    let elsewhere = row.partner.filter(|&partner| !matches!(beside, Slot::Action(other) if other.index == partner));
    let partner = elsewhere.map(|partner| format!("see #{partner}")).unwrap_or_default();
    let details = [rule, &partner].into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(", ");
    if status.is_empty() || details.is_empty() { format!("{status}{details}") } else { format!("{status}: {details}") }
}

pub(crate) fn gap_text(actions: usize) -> String {
    format!("... {} left out", count(actions as u64, "action"))
}

fn cell(slot: Slot, beside: Slot, digits: usize) -> (String, Style) {
    let row = match slot {
        Slot::Empty => return (String::new(), Style::Plain),
        Slot::Gap(actions) => return (format!("   {}", gap_text(actions)), Style::Dim),
        Slot::Action(row) => row,
    };
    let (mark, style) = match row.status {
        RowStatus::Matched => (" =", Style::Plain),
        RowStatus::Eliminated => (" -", Style::Dim),
        RowStatus::Introduced => (" +", Style::Blue),
        RowStatus::Context => ("  ", Style::Plain),
        RowStatus::Violation => (">>", Style::Red),
    };
    let mut text = format!("{mark} #{:<digits$} {}", row.index, row.text);
    if let Some(line) = row.line {
        text += &format!(" (line {line})");
    }
    let label = label(row, beside);
    if !label.is_empty() {
        text += &format!(" [{label}]");
    }
    (printable(&text), style)
}

/// The two traces in two columns, each line ended by a newline. `=` marks a matched action, `-` an eliminated
/// one, `+` an introduced one and `>>` the violation.
pub fn comparison_text(traces: &Comparison, colour: bool) -> String {
    let digits = traces.reference_length.max(traces.optimised_length).saturating_sub(1).to_string().len();
    let title = |name, length| (format!("{name} ({})", count(length as u64, "action")), Style::Bold);
    let mut lines = vec![[title("reference", traces.reference_length), title("optimised", traces.optimised_length)]];
    lines.extend(align(traces).into_iter().map(|[l, r]| [cell(l, r, digits), cell(r, l, digits)]));
    let widths = lines.iter().map(|[(left, _), _]| left.chars().count());
    let width = widths.filter(|&width| width <= WIDEST_COLUMN).max().unwrap_or(0);

    let mut out = String::new();
    for [(left, left_style), (right, right_style)] in &lines {
        let mut line = left_style.paint(left, colour);
        match width.checked_sub(left.chars().count()) {
            Some(padding) => line += &format!("{:padding$} | ", ""),
            None if right.is_empty() => {}
            None => line += &format!("\n{:width$} | ", ""),
        }
        line += &right_style.paint(right, colour);
        out += line.trim_end();
        out.push('\n');
    }
    out
}
