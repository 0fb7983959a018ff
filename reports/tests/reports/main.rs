mod browser;
mod bug_report;
mod campaign;
mod check;
mod matrix;
mod samples;
