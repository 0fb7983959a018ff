//! How long a step may go on, and the progress that it shows meanwhile.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub struct Budget {
    start: Instant,
    time: Duration,
    /// Counted from `start`.
    end: Duration,
    pub jobs: usize,
    is_quiet: bool,
}

impl Budget {
    pub fn new(time: Duration, jobs: usize, is_quiet: bool) -> Self {
        Self { start: Instant::now(), time, end: time, jobs, is_quiet }
    }

    /// As much time again, from now.
    #[must_use]
    pub fn renewed(&self) -> Self {
        Self { end: self.elapsed().saturating_add(self.time), ..*self }
    }

    pub fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    /// Nothing is left after Ctrl-C.
    pub fn left(&self) -> Duration {
        if crate::signals::stop_requested() { Duration::ZERO } else { self.end.saturating_sub(self.elapsed()) }
    }

    pub fn is_spent(&self) -> bool {
        self.left().is_zero()
    }

    pub fn say(&self, text: &str) {
        if !self.is_quiet {
            let clear = if std::io::stderr().is_terminal() { "\r\x1b[K" } else { "" };
            eprintln!("{clear}[{:5.1} s] {}", self.elapsed().as_secs_f64(), cmmfuzz_reports::printable(text));
        }
    }

    /// As [`Self::say`], but on a terminal the next line takes its place.
    pub fn status(&self, text: &str) {
        if self.is_quiet || !std::io::stderr().is_terminal() {
            self.say(text);
        } else {
            eprint!("\r\x1b[K[{:5.1} s] {text}\r", self.elapsed().as_secs_f64());
        }
    }
}
