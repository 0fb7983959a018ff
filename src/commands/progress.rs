//! Says what a check is doing, once it has taken long enough for the user to wonder.

use crate::check::Status;
use indicatif::ProgressBar;
use std::io::Write;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

const SILENCE: Duration = Duration::from_secs(2);
const BETWEEN_FRAMES: Duration = Duration::from_millis(100);
/// When standard error is no terminal.
const BETWEEN_LINES: Duration = Duration::from_secs(10);

pub fn show_during<T>(status: &Status, work: impl FnOnce() -> T) -> T {
    let (start, (working, done)) = (Instant::now(), channel::<()>());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let (spinner, mut pause) = (ProgressBar::new_spinner(), SILENCE);
            while done.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let line = format!("[{} s] {}", start.elapsed().as_secs(), cmmfuzz_reports::printable(&status.get()));
                if spinner.is_hidden() {
                    let _ = writeln!(std::io::stderr(), "{line}");
                    pause = BETWEEN_LINES;
                } else {
                    spinner.set_message(line);
                    spinner.tick();
                    pause = BETWEEN_FRAMES;
                }
            }
            spinner.finish_and_clear();
        });
        let _ends_the_display = working;
        work()
    })
}
