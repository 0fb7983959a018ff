//! Turns results into text for people and for programs. Values go in and strings come out: nothing here runs
//! a command or reads a file. Source text, names and compiler output are escaped in every format.

mod check;
mod json;
mod terminal;
mod traces;
mod words;

pub use check::{assembly_text, check_json, check_text, finding_text};
pub use terminal::printable;
pub use traces::comparison_text;
