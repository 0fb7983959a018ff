//! Tells a campaign's supervisor that this worker is getting on with its task: an empty line, at most once a second.

use std::sync::Mutex;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(1);

/// `None` in any process but a worker.
static LAST_BEAT: Mutex<Option<Instant>> = Mutex::new(None);

pub fn start() {
    *LAST_BEAT.lock().unwrap_or_else(|poisoned| poisoned.into_inner()) = Some(Instant::now());
}

/// Called after each step of bounded length: a program that has ended, or a pair of runs.
pub fn beat() {
    let mut last = LAST_BEAT.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    if let Some(last) = last.as_mut().filter(|last| last.elapsed() >= PERIOD) {
        *last = Instant::now();
        // The main thread holds the lock on standard output. No reply is under way while a task is.
        let _ = rustix::io::write(std::io::stdout(), b"\n");
    }
}
