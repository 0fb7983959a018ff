//! Ctrl-C and SIGTERM. By default they end the process, after its compilers and temporary files.

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

static IS_DEFERRED: AtomicBool = AtomicBool::new(false);
static STOP_REQUESTED: AtomicBool = AtomicBool::new(false);

pub fn install() -> std::io::Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP])?;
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
