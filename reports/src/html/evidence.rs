//! A finding as markup: its sentence, the two traces with joining lines, the assembly and the source.

use crate::traces::{Slot, align, gap_text, label, partners};
use crate::words::{count, headline};
use askama::Template;
use askama::filters::HtmlSafe;
use cmmfuzz_model::{Comparison, Finding, Kind, RowStatus};

#[derive(Template)]
#[template(path = "evidence.html")]
pub(crate) struct Evidence<'a> {
    finding: &'a Finding,
    headline: String,
    traces: Traces<'a>,
}

impl<'a> Evidence<'a> {
    pub(crate) fn new(finding: &'a Finding) -> Self {
        Self { finding, headline: headline(finding), traces: Traces::new(&finding.traces) }
    }
}

/// Source text with numbered lines.
#[derive(Template)]
#[template(
    ext = "html",
    source = r#"<ol class="source" tabindex="0">{% for line in self.0.lines() %}<li>{{ line }}</li>{% endfor %}</ol>"#
)]
pub(crate) struct Listing<'a>(pub(crate) &'a str);

#[derive(Template)]
#[template(path = "traces.html")]
pub(crate) struct Traces<'a> {
    sides: [Side<'a>; 2],
    /// The lines, from 0, on which two partners stand. All lines are equally high.
    joins: Vec<(usize, usize)>,
}

struct Side<'a> {
    title: String,
    lines: Vec<Line<'a>>,
}

#[derive(Default)]
struct Line<'a> {
    class: &'static str,
    index: Option<usize>,
    text: &'a str,
    source_line: Option<u32>,
    label: String,
}

impl<'a> Traces<'a> {
    pub(crate) fn new(traces: &'a Comparison) -> Self {
        let (left, right): (Vec<_>, Vec<_>) = align(traces).into_iter().map(|[left, right]| (left, right)).unzip();
        let side = |name, length, slots: &[Slot<'a>], others: &[Slot]| Side {
            title: format!("{name} ({})", count(length as u64, "action")),
            lines: slots.iter().zip(others).map(|(&slot, &beside)| line(slot, beside)).collect(),
        };
        Self {
            sides: [
                side("Reference", traces.reference_length, &left, &right),
                side("Optimised", traces.optimised_length, &right, &left),
            ],
            joins: partners(&left, &right),
        }
    }
}

fn line<'a>(slot: Slot<'a>, beside: Slot) -> Line<'a> {
    match slot {
        Slot::Empty => Line::default(),
        Slot::Gap(actions) => Line { class: "gap", label: gap_text(actions), ..Line::default() },
        Slot::Action(row) => {
            let class = match row.status {
                RowStatus::Matched => "matched",
                RowStatus::Eliminated => "eliminated",
                RowStatus::Introduced => "introduced",
                RowStatus::Context => "context",
                RowStatus::Violation => "violation",
            };
            Line { class, index: Some(row.index), text: &row.text, source_line: row.line, label: label(row, beside) }
        }
    }
}

impl HtmlSafe for Evidence<'_> {}
impl HtmlSafe for Listing<'_> {}
impl HtmlSafe for Traces<'_> {}
