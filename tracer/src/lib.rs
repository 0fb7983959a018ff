//! A binary and an environment in, a trace out.
//!
//! One [`recorder`] decides what every instruction and library call means. It drives either of two
//! processors: [`stepper`] single-steps the real executable under ptrace, and [`native`] runs copies of
//! its instructions in a child process, hundreds of times faster. Neither knows what a trace is, which is
//! why their traces are the same.

mod binary;
mod cpu;
mod job;
mod native;
mod recorder;
mod stepper;
mod tokens;
mod x86;

pub use binary::{Build, Function, Survey, ValueType};
pub use job::{End, Job, Limits, Observation, Run, Script};
pub use tokens::{Token, TokenKind, tokens};

use native::Server;
use std::sync::Arc;
use stepper::Stepper;

/// An object file to link into every build.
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// Falls back on ptrace for whatever it cannot run.
    Native,
    Ptrace,
}

/// Runs jobs on one build. Its child processes end with it, or with the thread that uses it.
pub struct Tracer {
    build: Arc<Build>,
    server: Option<Server>,
    stepper: Option<recorder::Session<Stepper>>,
    fallbacks: u64,
}

impl Tracer {
    pub fn new(build: Arc<Build>) -> Self {
        Self { build, server: None, stepper: None, fallbacks: 0 }
    }

    pub fn build(&self) -> &Arc<Build> {
        &self.build
    }

    /// How many jobs the native tracer has handed to ptrace.
    pub fn fallbacks(&self) -> u64 {
        self.fallbacks
    }

    /// One run for each job. Memory is reset between them.
    pub fn run(&mut self, backend: Backend, jobs: &[Job]) -> Result<Vec<Run>, Error> {
        if backend == Backend::Ptrace {
            return jobs.iter().map(|job| self.step(job)).collect();
        }
        let mut runs = Vec::with_capacity(jobs.len());
        for (job, run) in jobs.iter().zip(Server::run(&mut self.server, &self.build, jobs)?) {
            // A program that crashes just as it was written gets a second opinion.
            let is_suspect = matches!(run.end, End::Crashed(_)) && job.environment.is_empty() && !job.is_probe;
            if run.end == End::NeedsStepper || is_suspect {
                self.fallbacks += 1;
                runs.push(self.step(job)?);
            } else {
                runs.push(run);
            }
        }
        Ok(runs)
    }

    fn step(&mut self, job: &Job) -> Result<Run, Error> {
        let mut session = match self.stepper.take() {
            Some(session) => session,
            None => recorder::Session::new(Stepper::start(&self.build)?, Arc::clone(&self.build)),
        };
        let pinned = session.cpu().share_core();
        let mut run = session.run(&Job { limits: job.limits.for_stepping(), ..job.clone() });
        drop(pinned);
        run.trace.addresses = session.addresses();
        self.stepper = session.cpu().is_alive().then_some(session);
        Ok(run)
    }
}
