//! Turns results into text for people and for programs. Values go in and strings come out: nothing here runs
//! a command or reads a file. Source text, names and compiler output are escaped in every format.
//!
//! | of | functions |
//! |---|---|
//! | a check | [`CheckReport`], or without its scope [`check_text`], [`check_json`] |
//! | a running campaign | [`status_line`], [`status_block`], [`finding_line`], [`campaign_summary`] |
//! | a campaign folder | [`CampaignReport`], or without its reasons [`campaign_text`], [`campaign_json`], [`campaign_markdown`], [`campaign_html`] |
//! | a [`Matrix`] | [`matrix_text`], [`matrix_json`], [`matrix_markdown`], [`matrix_junit`], [`matrix_html`] |
//! | a reduced fault | [`BugReport::markdown`], [`BugReport::markdown_with`] |
//! | parts of a bug report | [`finding_text`], [`comparison_text`], [`assembly_text`], [`markdown_escape`], [`markdown_block`] |
//!
//! A string ends in a newline unless its function says otherwise.

mod bug_report;
mod campaign;
mod check;
mod html;
mod json;
mod markdown;
mod matrix;
mod scope;
mod terminal;
mod traces;
mod words;

pub use bug_report::{BugDetails, BugReport, Culprit, PassDump, Version, Witness, WitnessRun};
pub use campaign::{
    CampaignReport, campaign_html, campaign_json, campaign_markdown, campaign_summary, campaign_text, finding_line,
    status_block, status_line,
};
pub use check::{CheckReport, assembly_text, check_json, check_text, finding_text};
pub use markdown::{markdown_block, markdown_escape};
pub use matrix::{
    Baseline, BaselineError, Case, Cell, Matrix, matrix_html, matrix_json, matrix_junit, matrix_markdown, matrix_text,
};
pub use terminal::printable;
pub use traces::comparison_text;
