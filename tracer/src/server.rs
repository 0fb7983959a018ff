//! The child process that serves every job of one build, and the tracer's end of the line to it.

use crate::blocks::{Block, Blocks};
use crate::cpu::Memory;
use crate::line::{receive, receive_recording, send, send_recording};
use crate::recorder::Session;
use crate::x86::{Native, Processor};
use crate::{Build, End, Recording, Request};
use cmmfuzz_model::AddressMap;
use nix::libc;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigHandler, Signal, kill, signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use std::io::{self, BufReader, BufWriter, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Large enough that the answers to one function's jobs go in one write.
const BUFFER: usize = 128 << 10;

/// The blocks that the child has yet to hear of. With an entry point, or none, they start a new list.
type News = (Option<Option<usize>>, Vec<Block>);

/// The child's whole life: it says where it put the executable, then answers jobs until the line closes.
fn serve(stream: &UnixStream, build: &Arc<Build>, is_confined: bool) -> io::Result<()> {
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
    let engine = unsafe { Native::new(Arc::clone(build)) };
    let base = engine.as_ref().map(Memory::base);
    let mut session =
        engine.map(|engine| Session::new(Processor::new(engine, Arc::clone(build)), Arc::clone(build), is_confined));
    let (mut input, mut output, mut buffer) =
        (BufReader::with_capacity(BUFFER, stream), BufWriter::with_capacity(BUFFER, stream), Vec::new());
    send(&mut output, &mut buffer, &base)?;
    let mut blocks = Blocks::empty(build, None);
    loop {
        output.flush()?;
        let ((start, added), requests, time_left): (News, Vec<Request>, Option<Duration>) =
            receive(&mut input, &mut buffer)?;
        if let Some(entry) = start {
            blocks = Blocks::empty(build, entry);
        }
        blocks.extend(added);
        let deadline = time_left.and_then(|left| Instant::now().checked_add(left));
        for request in requests {
            let known = blocks.list.len();
            let mut recording = match &mut session {
                Some(session) => session.record(&mut blocks, &request, &mut Default::default(), deadline),
                None => Recording::ended(End::NeedsStepper),
            };
            recording.new_blocks = blocks.list[known..].to_vec();
            send_recording(&mut output, &mut buffer, recording)?;
        }
    }
}

pub struct Server {
    child: Pid,
    line: BufReader<UnixStream>,
    buffer: Vec<u8>,
    addresses: Arc<AddressMap>,
    /// Which list of blocks the child has, and how many of them.
    known: Option<(u64, usize)>,
}

impl Server {
    fn start(build: &Arc<Build>, is_confined: bool) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        Native::prepare(build);
        // SAFETY: the child takes no lock but the allocator's, which the C library makes safe across fork,
        // and leaves by `_exit` without running destructors.
        let child = match unsafe { fork() }? {
            ForkResult::Parent { child } => child,
            ForkResult::Child => {
                let _ = catch_unwind(AssertUnwindSafe(|| serve(&theirs, build, is_confined)));
                // SAFETY: see above.
                unsafe { libc::_exit(0) }
            }
        };
        drop(theirs);
        let mut server = Self {
            child,
            line: BufReader::with_capacity(BUFFER, ours),
            buffer: Vec::new(),
            addresses: Arc::default(),
            known: None,
        };
        let base: Option<u64> = receive(&mut server.line, &mut server.buffer)?;
        server.addresses = Arc::new(build.addresses(base.unwrap_or(0)));
        Ok(server)
    }

    /// Appends a recording for each request, until the child dies.
    fn ask(
        &mut self,
        blocks: &mut Blocks,
        requests: &[Request],
        deadline: Option<Instant>,
        answers: &mut Vec<Recording>,
    ) -> io::Result<()> {
        let time_left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let news = match self.known {
            Some((id, count)) if id == blocks.id => (None, &blocks.list[count..]),
            _ => (Some(blocks.entry), &blocks.list[..]),
        };
        send(self.line.get_mut(), &mut self.buffer, &(news, requests, time_left))?;
        for _ in requests {
            let mut recording = receive_recording(&mut self.line, &mut self.buffer)?;
            recording.locate(&self.addresses);
            blocks.extend(recording.new_blocks.drain(..));
            answers.push(recording);
        }
        self.known = Some((blocks.id, blocks.list.len()));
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

    /// Asks the server in `slot`, starting one whenever there is none. A request that kills it costs only itself.
    pub fn record(
        slot: &mut Option<Self>,
        build: &Arc<Build>,
        is_confined: bool,
        blocks: &mut Blocks,
        requests: &[Request],
        deadline: Option<Instant>,
    ) -> io::Result<Vec<Recording>> {
        let mut answers = Vec::with_capacity(requests.len());
        let mut at_once = requests.len();
        while answers.len() < requests.len() {
            let mut server = slot.take().map_or_else(|| Self::start(build, is_confined), Ok)?;
            if server.ask(blocks, &requests[answers.len()..][..at_once], deadline, &mut answers).is_ok() {
                // The deadline may have cut the constructors short, and they cannot be run twice.
                let is_spent = answers.last().is_some_and(|last| last.run.end == End::OutOfTime);
                *slot = if is_spent { None } else { Some(server) };
            } else if std::mem::replace(&mut at_once, 1) == 1 {
                answers.push(Recording::ended(server.reap()));
            }
        }
        Ok(answers)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.reap();
    }
}
