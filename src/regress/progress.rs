//! Progress on standard error: a bar on a terminal, and a line now and then in a log.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::io::Write;
use std::sync::Mutex;
use std::time::{Duration, Instant};

const BETWEEN_LINES: Duration = Duration::from_secs(10);

pub struct Progress {
    bar: ProgressBar,
    total: usize,
    last_line: Mutex<Instant>,
}

impl Progress {
    pub fn new(total: usize) -> Self {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} checks, {eta} left  {wide_msg}");
        let bar = ProgressBar::new(total as u64).with_style(style.expect("the template is well formed"));
        bar.tick();
        Self { bar: bar.with_finish(ProgressFinish::AndClear), total, last_line: Mutex::new(Instant::now()) }
    }

    pub fn finish_one(&self, name: &str) {
        self.bar.set_message(cmmfuzz_reports::printable(name));
        self.bar.inc(1);
        if self.bar.is_hidden()
            && let Ok(mut last_line) = self.last_line.lock()
            && (last_line.elapsed() >= BETWEEN_LINES || self.bar.position() == self.total as u64)
        {
            *last_line = Instant::now();
            let (done, seconds) = (self.bar.position(), self.bar.elapsed().as_secs());
            let _ = writeln!(std::io::stderr(), "{done} of {} checks done in {seconds} s", self.total);
        }
    }
}
