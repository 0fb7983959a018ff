//! How long a step may go on, and the progress that it shows meanwhile.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

#[derive(Clone, Copy)]
pub struct Budget {
    start: Instant,
    time: Duration,
    pub jobs: usize,
    is_quiet: bool,
}

impl Budget {
    pub fn new(time: Duration, jobs: usize, is_quiet: bool) -> Self {
        Self { start: Instant::now(), time, jobs, is_quiet }
    }

    /// A budget that ends when this share of the whole time has passed.
    #[must_use]
    pub fn until(&self, share: f64) -> Self {
        Self { time: self.time.mul_f64(share), ..*self }
    }

    pub fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    /// Nothing is left after Ctrl-C.
    pub fn left(&self) -> Duration {
        if crate::signals::stop_requested() { Duration::ZERO } else { self.time.saturating_sub(self.elapsed()) }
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
