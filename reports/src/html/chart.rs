//! A line chart of some quantity over running time.

use crate::words::{duration, number};
use askama::Template;
use std::time::Duration;

/// The plotting area, in the units of the template's `viewBox`.
const WIDTH: f64 = 300.0;
const HEIGHT: f64 = 120.0;

#[derive(Template)]
#[template(path = "chart.html")]
pub(crate) struct Chart {
    title: &'static str,
    points: String,
    /// Position and label.
    x_ticks: [(f64, String); 3],
    y_ticks: [(f64, String); 3],
    last: String,
}

impl askama::filters::HtmlSafe for Chart {}

impl Chart {
    /// `line` has seconds and values, in order of time.
    pub(crate) fn new(title: &'static str, line: &[(f64, f64)]) -> Self {
        let end = line.iter().map(|&(time, _)| time).fold(2.0, f64::max);
        let top = 2.0 * round_up(line.iter().map(|&(_, value)| value / 2.0).fold(1.0, f64::max));
        let point =
            |&(time, value): &(f64, f64)| format!("{:.1},{:.1} ", WIDTH * time / end, HEIGHT * (1.0 - value / top));
        let parts = [0.0, 0.5, 1.0];
        Self {
            title,
            points: line.iter().map(point).collect(),
            x_ticks: parts.map(|part| (WIDTH * part, duration(Duration::from_secs((end * part) as u64)))),
            y_ticks: parts.map(|part| (HEIGHT * (1.0 - part), number((top * part) as u64))),
            last: number(line.last().map_or(0, |&(_, value)| value.round() as u64)),
        }
    }
}

/// The next number with one significant digit.
fn round_up(value: f64) -> f64 {
    let unit = 10_f64.powf(value.log10().floor());
    (value / unit).ceil() * unit
}
