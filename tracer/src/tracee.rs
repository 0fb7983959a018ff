//! A child process under ptrace.

use crate::{Build, End, Error};
use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::ptrace;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal::{self, SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};
use nix::sys::signal::kill;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

const THIS_THREAD: Pid = Pid::from_raw(0);
/// The signals that do not end a process.
const HARMLESS: [Signal; 8] = [SIGCHLD, SIGCONT, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH];

pub type Resume = fn(Pid, Option<Signal>) -> nix::Result<()>;

/// Kills and reaps its process when dropped.
pub struct Tracee {
    pub pid: Pid,
    pub is_alive: bool,
}

impl Tracee {
    fn end(&mut self) {
        if std::mem::take(&mut self.is_alive) {
            let _ = kill(self.pid, Signal::SIGKILL);
            while matches!(
                waitpid(self.pid, Some(WaitPidFlag::__WALL)),
                Ok(WaitStatus::Stopped(..) | WaitStatus::PtraceEvent(..))
            ) {}
        }
    }

    /// Waits for the next trap, after the process was resumed by `request`. Anything else ends the run.
    pub fn wait(&mut self, request: Resume, deadline: Option<Instant>) -> Result<(), End> {
        let mut pause = Duration::from_micros(20);
        let end = loop {
            match waitpid(self.pid, deadline.map(|_| WaitPidFlag::WNOHANG)) {
                Ok(WaitStatus::Stopped(_, Signal::SIGTRAP)) => return Ok(()),
                // The signal is dropped. It came before the instruction ran, or the trap would have come first.
                Ok(WaitStatus::Stopped(_, signal)) if HARMLESS.contains(&signal) => {
                    request(self.pid, None).map_err(lost)?
                }
                Ok(WaitStatus::Stopped(_, signal)) => break End::from_signal(signal),
                Ok(WaitStatus::StillAlive) if deadline.is_some_and(|deadline| Instant::now() < deadline) => {
                    std::thread::sleep(pause);
                    pause = (pause * 2).min(Duration::from_millis(5));
                }
                Ok(WaitStatus::StillAlive) => break End::Unsupported("a library call that does not return".into()),
                Ok(WaitStatus::PtraceEvent(_, _, event)) => {
                    if let (true, Ok(child)) = (event != libc::PTRACE_EVENT_EXEC, ptrace::getevent(self.pid)) {
                        drop(Self { pid: Pid::from_raw(child as i32), is_alive: true });
                    }
                    break End::Unsupported("a call that starts a process or thread".into());
                }
                Err(nix::Error::EINTR) => {}
                _ => {
                    self.is_alive = false;
                    break End::Unsupported("a library call that ends the process".into());
                }
            }
        };
        self.end();
        Err(end)
    }
}

impl Drop for Tracee {
    fn drop(&mut self) {
        self.end();
    }
}

/// Keeps this thread and a child on one core, where a step costs less than half as much.
pub fn share_core(child: Pid) -> Option<Pinned> {
    let (before, mut one) = (sched_getaffinity(THIS_THREAD).ok()?, CpuSet::new());
    one.set(sched_getcpu().ok()?).ok()?;
    sched_setaffinity(child, &one).and(sched_setaffinity(THIS_THREAD, &one)).ok()?;
    Some(Pinned(before))
}

/// Gives this thread its cores back when dropped.
pub struct Pinned(CpuSet);

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(THIS_THREAD, &self.0);
    }
}

pub fn lost(error: impl std::fmt::Display) -> End {
    End::Unsupported(format!("a failure of ptrace ({error})"))
}

pub fn spawn(build: &Build) -> Result<Tracee, Error> {
    let mut command = Command::new(&build.path);
    command.env("LD_BIND_NOW", "1").stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    // SAFETY: between fork and exec the closure makes only system calls.
    unsafe {
        command.pre_exec(|| {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
            // No exec fails with this number, so it tells a refusal of ptrace from one to run the file.
            ptrace::traceme().map_err(|_| io::Error::from_raw_os_error(libc::ENOTRECOVERABLE))
        });
    }
    match command.spawn() {
        Ok(child) => Ok(Tracee { pid: Pid::from_raw(child.id() as i32), is_alive: true }),
        Err(error) if error.raw_os_error() == Some(libc::ENOTRECOVERABLE) => {
            Err(Error::PtraceForbidden(io::Error::other("PTRACE_TRACEME was refused")))
        }
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            Err(io::Error::other(format!("{error}; set TMPDIR to a folder that allows programs to run")).into())
        }
        Err(error) => Err(error.into()),
    }
}
