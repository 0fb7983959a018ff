//! A qemu process, which never outlives the thread that started it.

use super::guest::Guest;
use crate::{Build, End, Error};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{Pid, getppid};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command};

/// Kills and reaps its process when dropped.
pub struct Emulator {
    child: Child,
    pub is_alive: bool,
    name: &'static str,
    errors: File,
}

impl Emulator {
    /// `complete` adds the program, and whatever else the engine needs.
    pub fn start<G: Guest>(build: &Build, complete: impl FnOnce(&mut Command)) -> Result<Self, Error> {
        let name = build.target().emulator().unwrap_or_default();
        let (mut command, errors, parent) = (Command::new(name), tempfile::tempfile()?, Pid::this());
        // These stand for qemu's options, and one of them would open a port.
        for (variable, _) in std::env::vars_os().filter(|(it, _)| it.as_encoded_bytes().starts_with(b"QEMU_")) {
            command.env_remove(variable);
        }
        command.args(["-cpu", &G::model(&build.executable)]).stderr(errors.try_clone()?).process_group(0);
        // SAFETY: between fork and exec the closure makes only system calls.
        unsafe {
            command.pre_exec(move || {
                nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
                if getppid() != parent {
                    return Err(nix::Error::ESRCH.into());
                }
                Ok(setrlimit(Resource::RLIMIT_CORE, 0, 0)?)
            });
        }
        complete(&mut command);
        log::debug!("starting {command:?}");
        match command.spawn() {
            Ok(child) => Ok(Self { child, is_alive: true, name, errors }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::NoEmulator(name)),
            Err(error) => Err(io::Error::other(format!("{name}: {error}")).into()),
        }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// Leaves it to be reaped, so that its process group can still be ended.
    pub fn has_ended(&self) -> bool {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.pid()), flags) != Ok(WaitStatus::StillAlive)
    }

    /// Ends it if it still lives. Returns what its own death, if it came first, means for the run.
    pub fn end(&mut self) -> End {
        if std::mem::take(&mut self.is_alive) {
            let _ = killpg(self.pid(), Signal::SIGKILL);
        }
        let signal = self.child.wait().ok().and_then(|status| Signal::try_from(status.signal()?).ok());
        match signal {
            None => End::Unsupported("a library call that ends the process".into()),
            Some(Signal::SIGKILL) => End::Unsupported(format!("a failure of {}", self.name)),
            // The stepper can say which instruction it was.
            Some(Signal::SIGILL) => End::NeedsStepper,
            Some(signal) => End::from_signal(signal),
        }
    }

    /// Ends it, and gives its last words as the reason why it never became ready.
    pub fn failure_to_start(&mut self) -> Error {
        self.end();
        let mut words = [0; 512];
        let length = self.errors.read_at(&mut words, 0).unwrap_or(0);
        Error::Emulator { name: self.name, output: String::from_utf8_lossy(&words[..length]).trim().into() }
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        self.end();
    }
}
