//! The child process that serves every job of one build, and the tracer's end of the line to it.

use super::engine::Engine;
use crate::recorder::Session;
use crate::{Build, End, Job, Run};
use cmmfuzz_model::AddressMap;
use nix::libc;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigHandler, Signal, kill, signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use serde::{Serialize, de::DeserializeOwned};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

/// Large enough that the answers to one function's jobs go in one write.
const BUFFER: usize = 128 << 10;

fn send(to: &mut impl Write, buffer: &mut Vec<u8>, message: &impl Serialize) -> io::Result<()> {
    buffer.clear();
    buffer.extend([0; 8]);
    *buffer = postcard::to_extend(message, std::mem::take(buffer)).map_err(io::Error::other)?;
    let length = buffer.len() as u64 - 8;
    buffer[..8].copy_from_slice(&length.to_le_bytes());
    to.write_all(buffer)
}

fn receive<T: DeserializeOwned>(from: &mut impl Read, buffer: &mut Vec<u8>) -> io::Result<T> {
    let mut length = [0; 8];
    from.read_exact(&mut length)?;
    buffer.clear();
    from.take(u64::from_le_bytes(length)).read_to_end(buffer)?;
    postcard::from_bytes(buffer).map_err(io::Error::other)
}

/// The child's whole life: it says where it put the executable, then answers jobs until the line closes.
fn serve(stream: &UnixStream, build: &Arc<Build>) -> io::Result<()> {
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    let own = stream.as_raw_fd() as u32;
    // SAFETY: this process never returns to the code that owns the other descriptors. Held open here, they would
    // keep other children's lines and the campaign's lock alive. Ctrl-C is for the parent to handle.
    unsafe {
        libc::syscall(libc::SYS_close_range, 3, own - 1, 0);
        libc::syscall(libc::SYS_close_range, own + 1, u32::MAX, 0);
        signal(Signal::SIGINT, SigHandler::SigIgn)?;
        signal(Signal::SIGTERM, SigHandler::SigIgn)?;
    }
    // SAFETY: a forked child has one thread, and the parent copes with its death.
    let mut session = unsafe { Engine::new(Arc::clone(build)) }.map(|engine| Session::new(engine, Arc::clone(build)));
    let (mut input, mut output, mut buffer) =
        (BufReader::with_capacity(BUFFER, stream), BufWriter::with_capacity(BUFFER, stream), Vec::new());
    send(&mut output, &mut buffer, &session.as_mut().map(|session| crate::cpu::Cpu::base(session.cpu())))?;
    loop {
        output.flush()?;
        for job in receive::<Vec<Job>>(&mut input, &mut buffer)? {
            super::switch::reset_x87();
            let run = session.as_mut().map_or_else(|| ended(End::NeedsStepper), |session| session.run(&job));
            send(&mut output, &mut buffer, &run)?;
        }
    }
}

fn ended(end: End) -> Run {
    Run { end, ..Run::default() }
}

pub struct Server {
    child: Pid,
    line: BufReader<UnixStream>,
    buffer: Vec<u8>,
    addresses: Arc<AddressMap>,
}

impl Server {
    fn start(build: &Arc<Build>) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        // The decoder builds its tables on first use, behind a lock that another thread might hold at the fork.
        let _ = crate::x86::decoder_at(&build.executable, build.trap, 0).decode();
        // SAFETY: the child takes no lock but the allocator's, which the C library makes safe across fork,
        // and leaves by `_exit` without running destructors.
        let child = match unsafe { fork() }? {
            ForkResult::Parent { child } => child,
            ForkResult::Child => {
                let _ = catch_unwind(AssertUnwindSafe(|| serve(&theirs, build)));
                // SAFETY: see above.
                unsafe { libc::_exit(0) }
            }
        };
        drop(theirs);
        let mut server =
            Self { child, line: BufReader::with_capacity(BUFFER, ours), buffer: Vec::new(), addresses: Arc::default() };
        let base: Option<u64> = receive(&mut server.line, &mut server.buffer)?;
        server.addresses = Arc::new(build.addresses(base.unwrap_or(0)));
        Ok(server)
    }

    /// Appends a run for each job, until the child dies.
    fn ask(&mut self, jobs: &[Job], runs: &mut Vec<Run>) -> io::Result<()> {
        send(self.line.get_mut(), &mut self.buffer, &jobs)?;
        for _ in jobs {
            let mut run: Run = receive(&mut self.line, &mut self.buffer)?;
            run.trace.addresses = Arc::clone(&self.addresses);
            runs.push(run);
        }
        Ok(())
    }

    /// Ends the child if it still lives, and says what its death means for the job that it was running.
    fn reap(&mut self) -> End {
        let child = std::mem::replace(&mut self.child, Pid::this());
        if child == self.child {
            return End::NeedsStepper;
        }
        let _ = kill(child, Signal::SIGKILL);
        match waitpid(child, None) {
            Ok(WaitStatus::Signaled(
                _,
                signal @ (Signal::SIGSEGV | Signal::SIGBUS | Signal::SIGFPE | Signal::SIGILL),
                _,
            )) => End::from_signal(signal),
            _ => End::NeedsStepper,
        }
    }

    /// Runs the jobs on the server in `slot`, starting one whenever there is none. A job that kills it costs only itself.
    pub fn run(slot: &mut Option<Self>, build: &Arc<Build>, jobs: &[Job]) -> io::Result<Vec<Run>> {
        let mut runs = Vec::with_capacity(jobs.len());
        let mut at_once = jobs.len();
        while runs.len() < jobs.len() {
            let mut server = slot.take().map_or_else(|| Self::start(build), Ok)?;
            if server.ask(&jobs[runs.len()..][..at_once], &mut runs).is_ok() {
                *slot = Some(server);
            } else if std::mem::replace(&mut at_once, 1) == 1 {
                runs.push(ended(server.reap()));
            }
        }
        Ok(runs)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.reap();
    }
}
