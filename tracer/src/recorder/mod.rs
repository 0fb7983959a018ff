//! Turns what a processor does into a trace, and plays the other thread meanwhile.

mod atomics;
mod calls;
mod clock;
mod coverage;
mod library;
mod locks;
mod memory;
mod other_thread;
mod ownership;
pub mod routines;
mod schedule;
mod spin;
mod strings;

use crate::cpu::Cpu;
use crate::x86::{self, Code, Nature, Registers, Touch};
use crate::{Build, End, Job, Recording, Request, Run, Untraced};
use cmmfuzz_model::{Action, Address, AddressMap, Effect, Moment, NOWHERE, Op, Order};
use coverage::Coverage;
use locks::Locks;
use memory::Announcement;
use ownership::Ownership;
use routines::Routine;
use schedule::Schedule;
use spin::SpinDetector;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

/// The start of a run that never ends shows what it was doing; the rest would only be slow to pass on.
const KEPT_OF_ENDLESS_RUN: usize = 100_000;

/// How many instructions may run between two looks at the clock.
const CLOCK_INTERVAL: u64 = 4096;

/// The runtime's memory, at run-time addresses.
struct Arena {
    whole: Range<u64>,
    stack: Range<u64>,
    other_stack: Range<u64>,
    /// What pointer parameters point to.
    scratch: u64,
    errno: u64,
    heap: Range<u64>,
}

impl Arena {
    fn new(whole: Range<u64>) -> Self {
        let at = |mebibytes: u64| whole.start + (mebibytes << 20);
        // Each stack has room below it for one huge frame to overshoot before the next look at the stack pointer.
        Self {
            stack: at(8)..at(16),
            other_stack: at(20)..at(22),
            scratch: at(22),
            errno: at(23) - 8,
            heap: at(23)..whole.end,
            whole,
        }
    }
}

/// A loaded program, and all that lasts from one run to the next.
pub struct Session<C> {
    cpu: C,
    build: Arc<Build>,
    code: Code,
    addresses: Arc<AddressMap>,
    arena: Arena,
    /// What each import and each of the runtime's stubs stands for.
    imports: Vec<Routine>,
    stubs: Vec<Option<Routine>>,
    /// The writable data and the top of the heap once constructors have run, or why they could not.
    pristine: Option<Result<Snapshot, End>>,
    ownership: Ownership,
    coverage: Coverage,
    compared: Vec<crate::Comparison>,
    /// A run has changed state that cannot be put back: the C library's own.
    is_spent: bool,
}

struct Snapshot {
    parts: Vec<(u64, Vec<u8>)>,
    heap_top: u64,
}

/// One run in progress.
struct Recorder<'a, C> {
    session: &'a mut Session<C>,
    build: &'a Build,
    job: &'a Job,
    /// Where each change is to be made, in a run that does not find the moments itself.
    landings: Option<&'a [Moment]>,
    records_comparisons: bool,
    run: Run,
    untraced: Untraced,
    deadline: Option<Instant>,
    /// The instruction count at which the budget and the deadline are next looked at.
    checkpoint: u64,
    /// What the program's clocks show, in nanoseconds.
    time: u64,
    /// The link-time address of the instruction that is running, or that made the current call.
    site: u32,
    heap_top: u64,
    locks: Locks,
    /// What the other thread's writes replaced, by cell.
    displaced: Vec<(Address, u64)>,
    /// Writes whose value can be read only once their instruction has run, each with what it overwrites.
    unsettled: Vec<(Touch, Nature, [u8; 16])>,
    announcements: Vec<Announcement>,
    /// The atomic load just made by the instrumentation. clang follows it with the original load, which may be a
    /// move, a `cmpxchg16b` or a libatomic call, and is left out of the trace.
    echo: Option<(u64, u64)>,
    schedule: Schedule,
    spin: SpinDetector,
    /// Set while the other thread is calling a function: the index of that change.
    acting: Option<u32>,
    bytes: Vec<u8>,
}

impl<C: Cpu> Session<C> {
    pub fn new(cpu: C, build: Arc<Build>) -> Self {
        let (base, executable) = (cpu.base(), &build.executable);
        let mut stubs = Vec::new();
        for symbol in executable.functions.iter().filter(|symbol| symbol.range.start > build.trap) {
            if symbol.name.starts_with("__tsan_") || symbol.name.starts_with("__atomic_") {
                stubs.resize((symbol.range.start - build.trap) as usize, None);
                stubs.push(Some(Routine::named(&symbol.name)));
            }
        }
        Self {
            code: Code::new(Arc::clone(&build), base),
            addresses: Arc::new(build.addresses(base)),
            arena: Arena::new(base + build.arena.start..base + build.arena.end),
            imports: executable.imports.iter().map(|name| Routine::named(name)).collect(),
            ownership: Ownership::new(build.layout().cells().len()),
            coverage: Coverage::default(),
            compared: Vec::new(),
            is_spent: false,
            pristine: None,
            stubs,
            cpu,
            build,
        }
    }

    pub fn cpu(&mut self) -> &mut C {
        &mut self.cpu
    }

    pub fn addresses(&self) -> Arc<AddressMap> {
        Arc::clone(&self.addresses)
    }

    pub fn is_reusable(&self) -> bool {
        !self.is_spent
    }

    /// Runs again without each change that turns out to race, and adds it to `racy`. Ends in [`End::Racy`] only if
    /// that takes a new session.
    pub fn record(&mut self, request: &Request, racy: &mut Vec<u32>, deadline: Option<Instant>) -> Recording {
        let build = Arc::clone(&self.build);
        if self.pristine.is_none() {
            let plain = Request::new(Job::new(request.job.function, request.job.limits));
            match Recorder::new(self, &build, &plain, &[], deadline).construct() {
                Err(End::OutOfTime) => {
                    self.is_spent = true;
                    return Recording::ended(End::OutOfTime);
                }
                pristine => self.pristine = Some(pristine),
            }
        }
        loop {
            let mut recorder = Recorder::new(self, &build, request, racy, deadline);
            let end = recorder.record().err().unwrap_or(End::Returned);
            if let End::Racy(change) = end {
                racy.push(change);
                if recorder.session.is_reusable() {
                    continue;
                }
            }
            return recorder.finish(end);
        }
    }

    /// The program's own writable data: everything but the arena.
    fn data(&mut self) -> Result<Vec<(u64, Vec<u8>)>, End> {
        let (base, writable) = (self.cpu.base(), &self.build.executable.writable);
        let parts = [base + writable.start..self.arena.whole.start, self.arena.whole.end..base + writable.end];
        parts.into_iter().map(|part| self.copy_of(part)).collect()
    }

    fn copy_of(&mut self, range: Range<u64>) -> Result<(u64, Vec<u8>), End> {
        let mut bytes = vec![0; range.end.saturating_sub(range.start) as usize];
        if !bytes.is_empty() {
            self.cpu.read(range.start, &mut bytes)?;
        }
        Ok((range.start, bytes))
    }
}

impl<'a, C: Cpu> Recorder<'a, C> {
    fn new(
        session: &'a mut Session<C>,
        build: &'a Build,
        request: &'a Request,
        racy: &[u32],
        deadline: Option<Instant>,
    ) -> Self {
        let job = &request.job;
        session.ownership.begin_run();
        session.coverage.begin_run();
        Self {
            landings: request.landings.as_deref(),
            records_comparisons: request.records_comparisons,
            run: Run { applied: vec![false; job.environment.changes.len()], ..Run::default() },
            untraced: Untraced::default(),
            deadline,
            checkpoint: 0,
            time: clock::START,
            site: 0,
            heap_top: session.arena.heap.start,
            locks: Locks::default(),
            displaced: Vec::new(),
            unsettled: Vec::new(),
            announcements: Vec::new(),
            echo: None,
            schedule: Schedule::new(request, racy),
            spin: SpinDetector::default(),
            acting: None,
            bytes: Vec::new(),
            session,
            build,
            job,
        }
    }

    fn finish(mut self, end: End) -> Recording {
        if matches!(end, End::TooManyActions | End::TooManyInstructions | End::OutOfTime) {
            self.run.trace.truncate(KEPT_OF_ENDLESS_RUN);
        }
        let (sites, comparisons) = self.session.coverage.take();
        Recording { run: Run { end, ..self.run }, sites, comparisons, untraced: self.untraced }
    }

    #[cold]
    fn check_budget(&mut self) -> Result<(), End> {
        if self.run.instructions > self.job.limits.instructions {
            return Err(End::TooManyInstructions);
        }
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return Err(End::OutOfTime);
        }
        self.checkpoint = self.job.limits.instructions.min(self.run.instructions + CLOCK_INTERVAL) + 1;
        Ok(())
    }

    fn construct(mut self) -> Result<Snapshot, End> {
        let base = self.session.cpu.base();
        for slot in self.build.executable.constructors.clone().step_by(8) {
            let constructor = self.session.cpu.read_word(base + slot)?;
            self.call(constructor, &[], 0, self.session.arena.stack.clone())?;
        }
        let mut parts = self.session.data()?;
        parts.push(self.session.copy_of(self.session.arena.heap.start..self.heap_top)?);
        Ok(Snapshot { parts, heap_top: self.heap_top })
    }

    fn record(&mut self) -> Result<(), End> {
        if let Some(pristine) = &self.session.pristine {
            let pristine = pristine.as_ref().map_err(End::clone)?;
            pristine
                .parts
                .iter()
                .filter(|(_, bytes)| !bytes.is_empty())
                .try_for_each(|(at, bytes)| self.session.cpu.write(*at, bytes))?;
            self.heap_top = pristine.heap_top;
        }
        self.session.cpu.write(self.session.arena.errno, &[0; 4])?;
        if let Some(byte) = self.job.garbage {
            let garbage = vec![byte; 256 << 10];
            self.session.cpu.write(self.session.arena.stack.end - garbage.len() as u64, &garbage)?;
            self.session.cpu.write(self.heap_top, &garbage)?;
        }
        for &(cell, value) in &self.job.environment.initial {
            self.overwrite(cell, value)?;
        }
        self.act_at(Moment::Entry)?;
        let values = self.call_function(self.job.function, self.job.argument, self.session.arena.stack.clone())?;
        self.run.result = values.first().copied().unwrap_or(0);
        self.act_at(Moment::Return)
    }

    /// Runs until the function that was just called returns.
    fn execute(&mut self, stack: &Range<u64>) -> Result<(), End> {
        let (base, mut touches) = (self.session.cpu.base(), Vec::new());
        let trap = base + self.build.trap;
        loop {
            if !self.unsettled.is_empty() {
                self.settle()?;
            }
            self.land_due()?;
            let registers = self.session.cpu.registers();
            let rip = registers.rip;
            if !(stack.start..=stack.end).contains(&registers.stack_pointer()) {
                return Err(End::stack_overflow());
            } else if rip == trap {
                return Ok(());
            } else if self.run.instructions >= self.checkpoint {
                self.check_budget()?;
            }
            let Session { cpu, code, stubs, imports, .. } = &mut *self.session;
            let stub = stubs.get(rip.wrapping_sub(trap) as usize).copied().flatten();
            let import = || code.offset(rip).is_none().then(|| cpu.import_at(rip)).flatten();
            if let Some((routine, import)) =
                stub.map(|routine| (routine, None)).or_else(|| import().map(|at| (imports[at], Some(at))))
            {
                self.library_call(routine, import)?;
                continue;
            }
            let decoded = code.at(rip)?;
            if decoded.is_watched() {
                let (nature, number, is_site) = (decoded.nature, decoded.number, decoded.is_site);
                let compares = decoded.comparator.is_some();
                touches.clear();
                if nature != Nature::Unaccountable {
                    x86::touches(decoded, cpu, &mut touches)?;
                }
                self.site = (rip - base) as u32;
                if is_site && self.acting.is_none() {
                    self.session.coverage.note_site(number, self.site);
                }
                self.watch(nature, &touches)?;
                if compares && self.records_comparisons && self.acting.is_none() {
                    self.note_comparisons(rip, number, nature)?;
                }
            }
            self.run.instructions += u64::from(self.session.cpu.advance(&mut self.session.code)?);
        }
    }

    /// Records what the instruction at `site` is about to do.
    fn watch(&mut self, nature: Nature, touches: &[Touch]) -> Result<(), End> {
        self.land_before_instruction(nature, touches)?;
        match nature {
            Nature::Trap => return Err(End::Crashed("a trap instruction".into())),
            Nature::Unaccountable => {
                return Err(End::Unsupported(format!("the instruction `{}`", self.build.instruction(self.site))));
            }
            // In the reference an `mfence` can only be the source's own, which the optimised build has to keep.
            Nature::Fence if self.build.is_reference => self.push_bare(Op::Barrier, Order::SeqCst)?,
            Nature::Fence | Nature::Locked if touches.is_empty() => self.push_bare(Op::Barrier, Order::Plain)?,
            Nature::StoreFence => self.push_bare(Op::StoreBarrier, Order::Plain)?,
            _ => {}
        }
        touches.iter().try_for_each(|touch| self.begin_access(*touch, nature))
    }

    /// Records an action that has no location.
    fn push_bare(&mut self, op: Op, order: Order) -> Result<(), End> {
        self.push(Action::new(op, order, NOWHERE, 0), &[])
    }

    fn push(&mut self, action: Action, bytes: &[u8]) -> Result<(), End> {
        let trace = &mut self.run.trace;
        let limit = self.job.limits.actions as usize;
        if trace.actions().len() >= limit || trace.value_bytes() + bytes.len() > (64 * limit).min(1 << 31) {
            return Err(End::TooManyActions);
        }
        match self.acting {
            None => {
                trace.push(action.at_site(self.site), bytes);
                self.schedule.count(&action);
            }
            // Of what the other thread does, only its writes concern this thread's trace.
            Some(_) if action.writes() || action.op == Op::Foreign => {
                let write = Action::new(Op::Foreign, Order::Plain, action.address, action.size);
                trace.push(write, &bytes[bytes.len() - action.size as usize..]);
            }
            Some(_) => {}
        }
        Ok(())
    }

    fn registers(&mut self) -> &mut Registers {
        self.session.cpu.registers()
    }

    fn effect(&self, change: u32) -> &'a Effect {
        &self.job.environment.changes[change as usize].effect
    }
}
