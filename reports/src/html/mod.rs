//! The parts that the pages share. All markup comes from `templates/`, which escape every value.
//!
//! What a click opens is stored as markup inside `<script type="text/html">`, which a browser skips without
//! building it, so a large report loads quickly. Users' text cannot end such an element: its `<` is escaped.

mod chart;
mod evidence;

pub(crate) use chart::Chart;
pub(crate) use evidence::{Evidence, Listing, Traces};

use crate::terminal::is_hidden;

/// Renders a whole document. Control characters are spelt out, since XML has no escape for most of them.
pub(crate) fn finish(document: &impl askama::Template) -> String {
    let text = document.render().expect("templates only write to a string");
    let mut out = String::with_capacity(text.len() + 1);
    for c in text.chars() {
        if is_hidden(c) && c != '\n' && c != '\t' { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out + "\n"
}
