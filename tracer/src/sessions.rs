//! The sessions that record in the tracer's own process, whichever processor and engine they have.

use crate::aarch64::Aarch64;
use crate::cpu::Cpu;
use crate::qemu::{self, Guest};
use crate::recorder::{Hindsight, Session};
use crate::riscv::RiscV;
use crate::tracee::share_core;
use crate::{Backend, Blocks, Build, End, Error, Recording, Request, Target, x86};
use nix::unistd::Pid;
use std::sync::Arc;
use std::time::Instant;

/// A processor whose code runs in a child process.
trait Remote: Cpu {
    /// `None` once it has ended.
    fn child(&mut self) -> Option<Pid>;
}

impl Remote for x86::Processor<x86::Stepper> {
    fn child(&mut self) -> Option<Pid> {
        let tracee = &self.memory().tracee;
        tracee.is_alive.then_some(tracee.pid)
    }
}

impl<G: Guest, E: qemu::Engine> Remote for qemu::Processor<G, E> {
    fn child(&mut self) -> Option<Pid> {
        let emulator = self.engine().emulator();
        emulator.is_alive.then(|| emulator.pid())
    }
}

trait AnySession: Send + Sync {
    fn record(&mut self, _: &mut Blocks, _: &Request, _: &mut Hindsight, deadline: Option<Instant>) -> Recording;

    fn is_usable(&mut self) -> bool;
}

impl<C: Remote + Send + Sync> AnySession for Session<C> {
    fn record(
        &mut self,
        blocks: &mut Blocks,
        request: &Request,
        hindsight: &mut Hindsight,
        by: Option<Instant>,
    ) -> Recording {
        let _pinned = self.cpu.child().and_then(share_core);
        let mut recording = Session::record(self, blocks, request, hindsight, by);
        recording.locate(&self.addresses);
        recording
    }

    fn is_usable(&mut self) -> bool {
        self.cpu.child().is_some() && !self.is_spent
    }
}

/// `None` if the engine cannot run the build.
type Started = Result<Option<Box<dyn AnySession>>, Error>;

fn boxed(cpu: impl Remote + Send + Sync + 'static, build: &Arc<Build>, is_confined: bool) -> Box<dyn AnySession> {
    Box::new(Session::new(cpu, Arc::clone(build), is_confined))
}

fn start_guest<G: Guest>(build: &Arc<Build>, backend: Backend, is_confined: bool) -> Started {
    let shared = Arc::clone(build);
    if backend == Backend::Ptrace {
        let engine = qemu::Stepper::start::<G>(build)?;
        return Ok(Some(boxed(qemu::Processor::<G, _>::new(engine, shared), build, is_confined)));
    }
    let engine = qemu::Fast::start::<G>(build)?;
    Ok(engine.map(|engine| boxed(qemu::Processor::<G, _>::new(engine, shared), build, is_confined)))
}

fn start(build: &Arc<Build>, backend: Backend, is_confined: bool) -> Started {
    match build.target() {
        Target::X86_64 => {
            let cpu = x86::Processor::new(x86::Stepper::start(build)?, Arc::clone(build));
            Ok(Some(boxed(cpu, build, is_confined)))
        }
        Target::Aarch64 => start_guest::<Aarch64>(build, backend, is_confined),
        Target::Riscv64 => start_guest::<RiscV>(build, backend, is_confined),
    }
}

/// Keeps a session for as long as it is of use, and starts one whenever there is none.
#[derive(Default)]
pub struct Slot(Option<Box<dyn AnySession>>);

impl Slot {
    /// The host's native engine is not among these: it needs a process to itself, which `server` gives it.
    pub fn record(
        &mut self,
        (build, backend, is_confined): (&Arc<Build>, Backend, bool),
        blocks: &mut Blocks,
        request: &Request,
        deadline: Option<Instant>,
    ) -> Result<Recording, Error> {
        let mut hindsight = Hindsight::default();
        loop {
            if self.0.is_none() {
                self.0 = start(build, backend, is_confined)?;
            }
            let Some(session) = &mut self.0 else { return Ok(Recording::ended(End::NeedsStepper)) };
            let recording = session.record(blocks, request, &mut hindsight, deadline);
            if !session.is_usable() {
                self.0 = None;
            }
            if !matches!(recording.run.end, End::Racy(_) | End::Again) {
                return Ok(recording);
            }
        }
    }
}
