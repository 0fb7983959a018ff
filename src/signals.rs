//! Ctrl-C and SIGTERM. By default they end the process, after its compilers and temporary files.

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

static IS_DEFERRED: AtomicBool = AtomicBool::new(false);
static STOP_REQUESTED: AtomicBool = AtomicBool::new(false);

/// `nohup` has a program ignore SIGHUP, and a handler would undo that.
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask >> (SIGHUP - 1) & 1 == 1)
}

pub fn install() -> std::io::Result<()> {
    let handled = [SIGINT, SIGTERM].into_iter().chain((!ignores_hangup()).then_some(SIGHUP));
    let mut signals = signal_hook::iterator::Signals::new(handled)?;
    std::thread::spawn(move || {
        for signal in &mut signals {
            if STOP_REQUESTED.swap(true, SeqCst) || !IS_DEFERRED.load(SeqCst) {
                exit_now(128 + signal);
            }
        }
    });
    Ok(())
}

/// Ends the process from any thread, leaving nothing behind.
pub fn exit_now(status: i32) -> ! {
    let _no_more_children = crate::process::kill_all();
    crate::scratch::remove_all();
    std::process::exit(status)
}

/// From now on the first signal only sets [`stop_requested`], so that the command can wind down. A second ends it.
pub fn defer() {
    IS_DEFERRED.store(true, SeqCst);
}

pub fn stop_requested() -> bool {
    STOP_REQUESTED.load(SeqCst)
}
