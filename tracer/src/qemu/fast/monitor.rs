//! Starts qemu on the monitor, and has it run stretches of blocks.

use super::layout::{Control, Entry};
use super::space::{LONGEST_STRETCH, Space};
use crate::qemu::emulator::Emulator;
use crate::qemu::guest::Guest;
use crate::{Build, End, Error};
use nix::libc;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;

pub struct Monitor {
    pub emulator: Emulator,
    requests: PipeWriter,
    /// Kept open so that a request to a monitor that has died raises no signal.
    _unread: PipeReader,
    answers: PipeReader,
}

impl Monitor {
    /// The monitor's code and the variables that are set once must be in place.
    pub fn start<G: Guest>(build: &Build, space: &mut Space) -> Result<Self, Error> {
        let ((unread, requests), (answers, output)) = (io::pipe()?, io::pipe()?);
        let (input, file) = (unread.try_clone()?, space.file.as_raw_fd());
        space.at::<Control>(space.control).map_file = file as u64;
        let emulator = Emulator::start::<G>(build, |command| {
            command.arg(format!("/proc/self/fd/{file}")).stdin(input).stdout(output);
            // SAFETY: between fork and exec the closure makes one system call, which keeps the file open.
            unsafe { command.pre_exec(move || Ok(nix::Error::result(libc::fcntl(file, libc::F_SETFD, 0)).map(drop)?)) };
        })?;
        let mut monitor = Self { emulator, requests, _unread: unread, answers };
        monitor.answers.read_exact(&mut [0]).map_err(|_| monitor.emulator.failure_to_start())?;
        Ok(monitor)
    }

    /// Runs from the log's first entry, for at most `limit` blocks. Returns the position of the entry that it stopped at.
    pub fn run(&mut self, space: &mut Space, limit: usize) -> Result<usize, End> {
        let (first, last) = (space.entry_address(0), space.entry_address(limit));
        let control = space.at::<Control>(space.control);
        (control.entry, control.last_entry) = (first, last);
        let answered = self.requests.write_all(&[0]).and_then(|()| self.answers.read_exact(&mut [0]));
        answered.map_err(|_| self.emulator.end())?;
        let position = space.at::<Control>(space.control).entry.wrapping_sub(first) as usize / size_of::<Entry>();
        if (1..=LONGEST_STRETCH).contains(&position) { Ok(position) } else { Err(End::NeedsStepper) }
    }
}
