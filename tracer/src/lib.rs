//! A binary and an environment in, a trace out.
//!
//! One [`recorder`] decides what every instruction and library call means. It sees a processor only through [`cpu`],
//! and an executable's code only through [`instruction_set`]. [`x86`] provides both for the host, and [`qemu`] for each
//! other target. Either has two engines: a stepper single-steps the real executable, and a fast one runs copies of its
//! instructions. Neither knows what a trace is, which is why their traces are the same.

mod aarch64;
mod arena;
mod binary;
mod blocks;
mod cpu;
mod image;
mod instruction_set;
mod job;
mod line;
mod markers;
mod process_memory;
mod qemu;
mod recorder;
mod recording;
mod riscv;
mod routines;
mod runtime;
mod script;
mod server;
mod sessions;
mod spawn;
mod target;
mod tokens;
mod tracee;
mod x86;

pub use binary::{Build, Function, StandIn, Survey, ValueType};
pub use blocks::{Blocks, Publications, Storage};
pub use job::{End, Job, Limits, Observation, Run, Script};
pub use markers::Statement;
pub use recording::{Chain, Comparison, Recording, Relation, Request, ThreadStart, Untraced, landing_at, landing_for};
pub use runtime::stand_in_assembly;
pub use spawn::spawn_limited;
pub use target::Target;
pub use tokens::{Token, TokenKind, tokens};

use server::Server;
use sessions::Slot;
use std::sync::Arc;
use std::time::Instant;

/// An object file to link into every build for x86-64: [`Target::runtime_assembly`], assembled.
pub const RUNTIME_OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/runtime.o"));

/// Link flags that go with [`RUNTIME_OBJECT`]: the tracer calls constructors and entry points itself.
pub const LINK_FLAGS: [&str; 2] = ["-nostartfiles", "-Wl,-e,cmmfuzz_return"];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the compiled program: {0}")]
    Malformed(String),
    #[error("the reference build has no debug information; remove whatever strips it from the compiler command")]
    NoDebugInfo,
    #[error("too much data: the program's objects take more than {} MiB", cmmfuzz_model::Layout::MAX_BYTES >> 20)]
    TooMuchData,
    #[error(
        "this system forbids ptrace ({0}). In a container add `--cap-add=SYS_PTRACE`; on a host set \
         `kernel.yama.ptrace_scope` to 0 or 1; and do not run cmmfuzz under `strace -f` or a debugger"
    )]
    PtraceForbidden(std::io::Error),
    #[error("cannot run the compiled program: {0}")]
    Process(#[from] std::io::Error),
    #[error("`{0}` is not on PATH; install the package qemu-user")]
    NoEmulator(&'static str),
    #[error("`{name}` did not start the compiled program: {output}")]
    Emulator { name: &'static str, output: String },
    #[error("a request has {landings} landings for {changes} changes")]
    UnevenLandings { landings: usize, changes: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// The fast engine. Falls back on the stepper for whatever it cannot run.
    Native,
    /// The stepper, which under qemu uses the GDB protocol in place of ptrace.
    Ptrace,
}

/// Runs jobs on one build. Its child processes end with it, or with the thread that uses it.
pub struct Tracer {
    build: Arc<Build>,
    server: Option<Server>,
    /// The fast engine of any target but the host.
    emulated: Slot,
    stepper: Slot,
    fallbacks: u64,
    deadline: Option<Instant>,
    is_confined: bool,
}

impl Tracer {
    pub fn new(build: Arc<Build>) -> Self {
        let (emulated, stepper) = Default::default();
        Self { build, server: None, emulated, stepper, fallbacks: 0, deadline: None, is_confined: false }
    }

    pub fn build(&self) -> &Arc<Build> {
        &self.build
    }

    /// How many jobs the native tracer has handed to ptrace.
    pub fn fallbacks(&self) -> u64 {
        self.fallbacks
    }

    /// Past the deadline every run ends at once, with [`End::OutOfTime`].
    pub fn set_deadline(&mut self, deadline: Option<Instant>) {
        self.deadline = deadline;
    }

    /// Keeps the program from leaving a mark on the system: calls for files and the like fail, and a run ends at any
    /// other that is not known to be harmless.
    pub fn set_confined(&mut self, is_confined: bool) {
        if std::mem::replace(&mut self.is_confined, is_confined) != is_confined {
            (self.server, self.emulated, self.stepper) = Default::default();
        }
    }

    /// One run for each job. Memory is reset between them.
    pub fn run(&mut self, backend: Backend, jobs: &[Job]) -> Result<Vec<Run>, Error> {
        self.run_with(&mut Blocks::empty(&self.build, None), backend, jobs)
    }

    /// As [`Self::run`], for the entry point of `blocks`, with the memory that it publishes traced too.
    pub fn run_with(&mut self, blocks: &mut Blocks, backend: Backend, jobs: &[Job]) -> Result<Vec<Run>, Error> {
        // Only runs with a script are matched, and their blocks are known by now.
        let layout = Arc::clone(blocks.layout());
        script::run(&layout, jobs, |requests| self.record_with(blocks, backend, requests))
    }

    /// One recording for each request. Each run starts from the state that the program's constructors leave.
    pub fn record(&mut self, backend: Backend, requests: &[Request]) -> Result<Vec<Recording>, Error> {
        self.record_with(&mut Blocks::empty(&self.build, None), backend, requests)
    }

    /// As [`Self::record`], for the entry point of `blocks`, with the memory that it publishes traced too.
    pub fn record_with(
        &mut self,
        blocks: &mut Blocks,
        backend: Backend,
        requests: &[Request],
    ) -> Result<Vec<Recording>, Error> {
        requests.iter().try_for_each(Request::validate)?;
        if backend == Backend::Ptrace {
            return requests.iter().map(|request| self.step(blocks, request)).collect();
        }
        let mut recordings = if self.build.target() == Target::HOST {
            Server::record(&mut self.server, &self.build, self.is_confined, blocks, requests, self.deadline)?
        } else {
            let setting = (&self.build, backend, self.is_confined);
            let record = |request| self.emulated.record(setting, blocks, request, self.deadline);
            requests.iter().map(record).collect::<Result<_, _>>()?
        };
        for (request, recording) in requests.iter().zip(&mut recordings) {
            if needs_stepper(&request.job, &recording.run.end) {
                log::debug!("the native engine ended with {:?}; running again under ptrace", recording.run.end);
                self.fallbacks += 1;
                *recording = self.step(blocks, request)?;
            }
        }
        Ok(recordings)
    }

    fn step(&mut self, blocks: &mut Blocks, request: &Request) -> Result<Recording, Error> {
        let mut request = request.clone();
        request.job.limits = request.job.limits.for_stepping();
        self.stepper.record((&self.build, Backend::Ptrace, self.is_confined), blocks, &request, self.deadline)
    }
}

fn needs_stepper(job: &Job, end: &End) -> bool {
    match end {
        End::NeedsStepper => true,
        // A program that crashes just as it was written gets a second opinion, unless the recorder itself saw why.
        End::Crashed(_) => job.environment.is_empty() && !job.is_probe && *end != End::stack_overflow(),
        _ => false,
    }
}
