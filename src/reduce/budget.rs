//! How long a step may go on, and the progress that it shows meanwhile.

use crate::compiler::Compiler;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

/// The share of the time that is kept for the report, and the most that this comes to.
const RESERVE: (f64, Duration) = (0.4, Duration::from_secs(60));
/// Without the fault itself and its witness there is no report, so those get this long however little was asked for.
const LEAST_FOR_ESSENTIALS: Duration = Duration::from_secs(10);
/// No command can end within the first, so to ask for that is to ask for the essentials alone. They get the second.
const ESSENTIALS_ALONE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));

#[derive(Clone, Copy)]
pub struct Budget {
    start: Instant,
    /// Counted from `start`.
    end: Duration,
    pub jobs: usize,
    is_quiet: bool,
}

impl Budget {
    pub fn new(time: Duration, jobs: usize, is_quiet: bool) -> Self {
        Self { start: Instant::now(), end: time, jobs, is_quiet }
    }

    /// What shrinking may use. Its result has to be checked, which takes as long as all that has been done so far.
    #[must_use]
    pub fn for_shrinking(&self) -> Self {
        let reserve = self.end.mul_f64(RESERVE.0).min(RESERVE.1) + self.elapsed();
        Self { end: self.end.saturating_sub(reserve), ..*self }
    }

    /// This share of what is left.
    #[must_use]
    pub fn share(&self, share: f64) -> Self {
        Self { end: self.elapsed() + self.left().mul_f64(share), ..*self }
    }

    #[must_use]
    pub fn for_essentials(&self) -> Self {
        let end = if self.end < ESSENTIALS_ALONE.0 { ESSENTIALS_ALONE.1 } else { self.end.max(LEAST_FOR_ESSENTIALS) };
        Self { end, ..*self }
    }

    /// `None` if it is too far off for a clock to hold.
    pub fn deadline(&self) -> Option<Instant> {
        self.start.checked_add(self.end)
    }

    /// The same compiler, stopped at the deadline.
    pub fn bound(&self, compiler: &Compiler) -> Compiler {
        self.deadline().map_or_else(|| compiler.clone(), |deadline| compiler.with_deadline(deadline))
    }

    /// Does two tasks, at once if there are cores for that.
    pub fn both<A: Send, B>(&self, first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B) -> (A, B) {
        if self.jobs < 2 {
            return (first(), second());
        }
        std::thread::scope(|scope| {
            let (first, second) = (scope.spawn(first), second());
            (first.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), second)
        })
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

    /// Why a search has ended early, if the budget is to blame.
    pub fn excuse(&self) -> Option<String> {
        if crate::signals::stop_requested() {
            return Some("the search was interrupted".into());
        }
        self.is_spent().then(|| "the time ran out; give it more with --time".into())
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
