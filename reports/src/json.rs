//! The envelope of every JSON report.

use serde::Serialize;

/// Rises when a field changes its meaning or goes away. Adding a field leaves it alone.
pub(crate) const FORMAT: u32 = 1;

/// `body`, which must be a struct or a map, with a `"format"` field in front.
pub(crate) fn versioned(body: &impl Serialize) -> String {
    #[derive(Serialize)]
    struct Versioned<T> {
        format: u32,
        #[serde(flatten)]
        body: T,
    }
    let json = serde_json::to_string_pretty(&Versioned { format: FORMAT, body });
    // JSON leaves DEL, the C1 controls and the direction marks raw, and a terminal would obey them.
    let mut out = String::new();
    for c in json.expect("reports have only string keys").chars() {
        if c != '\n' && crate::terminal::is_hidden(c) {
            out += &format!("\\u{:04x}", u32::from(c));
        } else {
            out.push(c);
        }
    }
    out + "\n"
}
