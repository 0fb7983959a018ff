//! Runs another program under limits on time and memory.

use nix::sys::resource::{Resource, UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{
    Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, WaitOptions, kill_process_group, pidfd_open, waitid, waitpid,
};
use std::io::{self, Read, Seek};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// How much of a program's output is kept, and how large a file it may write.
const OUTPUT_KEPT: u64 = 64 << 10;
const LARGEST_FILE: u64 = 1 << 30;

static RUNNING: Mutex<Vec<Pid>> = Mutex::new(Vec::new());
static CPU_MICROSECONDS: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub time: Duration,
    /// Bytes of address space for each process. Sanitizers need `None`.
    pub memory: Option<u64>,
}

pub struct Finished {
    /// `None` if the time ran out.
    pub status: Option<ExitStatus>,
    /// Standard output and standard error together.
    pub output: String,
}

impl Finished {
    pub fn succeeded(&self) -> bool {
        self.status.is_some_and(|status| status.success())
    }
}

fn running() -> MutexGuard<'static, Vec<Pid>> {
    RUNNING.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

/// Kills every program that is running. No other starts or returns while the guard lives.
pub fn kill_all() -> MutexGuard<'static, Vec<Pid>> {
    let running = running();
    running.iter().for_each(|&group| _ = kill_process_group(group, Signal::KILL));
    running
}

/// The processor time of every program that [`run`] has run, with its children.
pub fn cpu_time_of_programs() -> Duration {
    Duration::from_micros(CPU_MICROSECONDS.load(Relaxed))
}

/// The processor time of this process, and of all the children that it has waited for.
pub fn cpu_time_in_all() -> Duration {
    Duration::from_micros(microseconds(UsageWho::RUSAGE_SELF) + microseconds(UsageWho::RUSAGE_CHILDREN))
}

fn microseconds(who: UsageWho) -> u64 {
    getrusage(who).map_or(0, |usage| (usage.user_time() + usage.system_time()).num_microseconds() as u64)
}

/// Waits until the process has ended, and leaves it unreaped so that its group's id stays taken.
fn ends_within(pid: Pid, time: Duration) -> bool {
    let (start, handle) = (Instant::now(), pidfd_open(pid, PidfdFlags::empty()));
    while matches!(
        waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT),
        Ok(None)
    ) {
        let Some(left) = time.checked_sub(start.elapsed()) else { return false };
        match &handle {
            Ok(handle) => _ = poll(&mut [PollFd::new(handle, PollFlags::IN)], Timespec::try_from(left).ok().as_ref()),
            Err(_) => std::thread::sleep(Duration::from_millis(1)),
        }
    }
    true
}

/// Runs `command` in a process group of its own, with `folder` for its temporary files. Nothing of the group survives.
pub fn run(command: &mut Command, folder: &Path, limits: Limits) -> io::Result<Finished> {
    let mut log = tempfile::tempfile_in(folder)?;
    command.env("TMPDIR", folder).env("LC_ALL", "C");
    // The limit on processor time ends a program that outlives this process.
    let seconds = limits.time.as_secs().saturating_mul(2).saturating_add(2);
    let mut bounds =
        vec![(Resource::RLIMIT_CPU, seconds), (Resource::RLIMIT_CORE, 0), (Resource::RLIMIT_FSIZE, LARGEST_FILE)];
    bounds.extend(limits.memory.map(|bytes| (Resource::RLIMIT_AS, bytes)));
    log::debug!("running {command:?}");
    let pid = {
        let mut running = running();
        let pid = Pid::from_raw(cmmfuzz_tracer::spawn_limited(command, &log, &bounds)?).ok_or(io::ErrorKind::Other)?;
        running.push(pid);
        pid
    };
    let in_time = ends_within(pid, limits.time);
    let _ = kill_process_group(pid, Signal::KILL);
    let status = {
        let mut running = running();
        running.retain(|&other| other != pid);
        let before = microseconds(UsageWho::RUSAGE_CHILDREN);
        let ended = rustix::io::retry_on_intr(|| waitpid(Some(pid), WaitOptions::empty()))?;
        CPU_MICROSECONDS.fetch_add(microseconds(UsageWho::RUSAGE_CHILDREN) - before, Relaxed);
        ExitStatus::from_raw(ended.ok_or(io::ErrorKind::Other)?.1.as_raw())
    };
    crate::heartbeat::beat();
    let mut output = Vec::new();
    log.rewind()?;
    log.take(OUTPUT_KEPT).read_to_end(&mut output)?;
    Ok(Finished { status: in_time.then_some(status), output: String::from_utf8_lossy(&output).into_owned() })
}
