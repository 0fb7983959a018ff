//! What a running campaign shows: a status that redraws itself on a terminal, and otherwise a line now and then.
//! A terminal or a pipe that has gone is no reason to stop, so errors in writing are ignored.

use cmmfuzz_corpus::Group;
use cmmfuzz_reports::{CampaignReport, printable};
use std::collections::HashMap;
use std::io::{IsTerminal, Write, stderr, stdout};
use std::time::{Duration, Instant};

/// The pause between lines doubles from the first to the second, so that the log of a week stays short.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const EXAMPLES_PER_CAUSE: u32 = 5;

pub struct Display {
    is_live: bool,
    allows_colour: bool,
    lines_drawn: usize,
    last_line: Instant,
    pause: Duration,
    examples: HashMap<String, u32>,
}

impl Display {
    pub fn new() -> Self {
        Self {
            is_live: stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb"),
            allows_colour: std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            lines_drawn: 0,
            last_line: Instant::now(),
            pause: FIRST_PAUSE,
            examples: HashMap::new(),
        }
    }

    pub fn status(&mut self, report: CampaignReport, time_left: Option<Duration>) {
        if self.is_live {
            let columns = rustix::termios::tcgetwinsize(stderr()).map_or(0, |size| usize::from(size.ws_col));
            let block = report.status_block(time_left, if columns == 0 { 80 } else { columns }, self.allows_colour);
            self.replace_status(&block);
            self.lines_drawn = block.lines().count();
        } else if self.last_line.elapsed() >= self.pause {
            self.note(&report.status_line(time_left));
            (self.last_line, self.pause) = (Instant::now(), LONGEST_PAUSE.min(2 * self.pause));
        }
    }

    fn replace_status(&mut self, text: &str) {
        let erase = match std::mem::take(&mut self.lines_drawn) {
            0 => String::new(),
            lines => format!("\r\x1b[{lines}A\x1b[J"),
        };
        let _ = stderr().write_all((erase + text).as_bytes());
    }

    pub fn note(&mut self, text: &str) {
        self.replace_status(&(printable(text) + "\n"));
    }

    /// The counters keep only a cause's phrase, so the first few of each are shown with their details.
    pub fn example(&mut self, label: &str, cause: &str) {
        let shown = self.examples.entry(cause.split(": ").next().unwrap_or(cause).into()).or_default();
        if *shown < EXAMPLES_PER_CAUSE {
            *shown += 1;
            self.note(&format!("{label}: {cause}"));
        }
    }

    pub fn announce(&mut self, report: CampaignReport, group: &Group) {
        self.replace_status("");
        let line = report.finding_line(group, self.allows_colour && stdout().is_terminal()) + "\n";
        let _ = stdout().write_all(line.as_bytes());
    }
}
