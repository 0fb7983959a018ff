//! Turns what a processor does into a trace, and plays the other thread meanwhile.

mod assembly;
mod atomic_instructions;
mod atomics;
mod calls;
mod clock;
mod confinement;
mod coverage;
mod dependencies;
mod frames;
mod heap;
mod journal;
mod kernel;
mod library;
mod lifetimes;
mod locks;
mod memory;
mod once;
mod other_thread;
mod ownership;
mod parameters;
mod publication;
mod published;
mod reached;
mod retractions;
mod rewrites;
mod schedule;
mod session;
mod spin;
mod strings;
mod text;
mod threads;
mod untraced;
mod volatility;
mod waits;

pub use session::Session;

use crate::blocks::{Blocks, Publications, Trigger};
use crate::cpu::{Cpu, Memory, Nature, Touch};
use crate::{Build, End, Job, Recording, Request, Run, Untraced};
use assembly::Assembly;
use atomic_instructions::{Exclusives, has_old_processor};
use atomics::WeakExchange;
use cmmfuzz_model::{Action, Address, Effect, Moment, NOWHERE, Op, Order};
use dependencies::Dependencies;
use frames::Frames;
use heap::Heap;
use locks::Locks;
use publication::Publisher;
use published::Published;
use retractions::{Offer, Retractions};
use schedule::Schedule;
use session::Pristine;
use spin::SpinDetector;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;
use threads::Threads;
use volatility::Announcement;
use waits::Sleeps;

/// The start of a run that never ends shows what it was doing; the rest would only be slow to pass on.
const KEPT_OF_ENDLESS_RUN: usize = 100_000;

/// How many instructions may run between two looks at the clock.
const CLOCK_INTERVAL: u64 = 4096;

/// What earlier attempts at a run have shown, which the next has to know from its start.
#[derive(Default)]
pub struct Hindsight {
    /// The changes that race.
    racy: Vec<u32>,
    retracted: BTreeSet<Offer>,
}

/// One run in progress.
struct Recorder<'a, C: Cpu> {
    session: &'a mut Session<C>,
    build: &'a Build,
    blocks: &'a mut Blocks,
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
    heap: Heap,
    published: Published,
    publisher: Publisher,
    retractions: Retractions,
    frames: Frames,
    /// What wide accesses count for against the limit on actions, besides themselves.
    surcharge: usize,
    locks: Locks,
    sleeps: Sleeps,
    threads: Threads,
    /// What the other thread's writes replaced, by cell.
    displaced: Vec<(Address, u64)>,
    /// Writes whose value can be read only once their instruction has run, each with what it overwrites.
    unsettled: Vec<(Touch, Nature, [u8; 16])>,
    announcements: Vec<Announcement>,
    assembly: Option<Assembly>,
    /// The atomic load just made by the instrumentation. clang follows it with the original load, which may be a
    /// move, a `cmpxchg16b` or a libatomic call, and is left out of the trace.
    echo: Option<(u64, u64)>,
    exclusives: Exclusives,
    weak_exchange: WeakExchange,
    /// Present while they are being recorded.
    dependencies: Option<Box<Dependencies>>,
    schedule: Schedule,
    spin: SpinDetector<C>,
    /// Set while the other thread is calling a function: the index of that change.
    acting: Option<u32>,
    bytes: Vec<u8>,
}

impl<C: Cpu> Session<C> {
    /// Runs again for as long as an attempt adds to `hindsight`. Ends in [`End::Racy`] or [`End::Again`]
    /// only if that takes a new session.
    pub fn record(
        &mut self,
        blocks: &mut Blocks,
        request: &Request,
        hindsight: &mut Hindsight,
        deadline: Option<Instant>,
    ) -> Recording {
        let build = Arc::clone(&self.build);
        if self.pristine.is_none() {
            let plain = Request::new(Job::new(request.job.function, request.job.limits));
            let pristine =
                Recorder::new(self, &build, &mut Blocks::empty(&build, None), &plain, hindsight, deadline).construct();
            // Constructors that were cut short cannot be run again.
            self.is_spent = matches!(pristine, Err(End::OutOfTime));
            self.pristine = Some(pristine);
        }
        let mut last_thread_operation = request.last_thread_operation;
        loop {
            let mut recorder = Recorder::new(self, &build, blocks, request, hindsight, deadline);
            recorder.threads.last_operation = last_thread_operation;
            let mut end = recorder.record().err().unwrap_or(End::Returned);
            if let End::Racy(change) = end {
                // Without it the run may take another path.
                hindsight.retracted.clear();
                hindsight.racy.push(change);
            } else if matches!(end, End::Returned | End::Spins) && !recorder.retractions.found.is_empty() {
                hindsight.retracted.extend(&recorder.retractions.found);
                end = End::Again;
            }
            if matches!(end, End::Racy(_) | End::Again) && !recorder.session.is_spent {
                continue;
            }
            // The program may have stopped for want of its threads' results, so only what came before counts.
            let is_own_run = build.is_reference && request.landings.is_none() && last_thread_operation.is_none();
            if is_own_run && !recorder.session.is_spent {
                last_thread_operation = recorder.thread_operation_before(&end);
                if last_thread_operation.is_some() {
                    continue;
                }
            }
            return recorder.finish(end);
        }
    }
}

impl<'a, C: Cpu> Recorder<'a, C> {
    fn new(
        session: &'a mut Session<C>,
        build: &'a Build,
        blocks: &'a mut Blocks,
        request: &'a Request,
        hindsight: &Hindsight,
        deadline: Option<Instant>,
    ) -> Self {
        let job = &request.job;
        session.ownership.begin_run();
        session.reached.begin_run();
        let dependencies = if request.records_dependencies { Dependencies::for_build::<C>(build) } else { None };
        session.cpu.begin_run(blocks.has_stack() || dependencies.is_some());
        Self {
            landings: request.landings.as_deref(),
            records_comparisons: request.records_comparisons,
            run: Run { applied: vec![false; job.environment.changes.len()], ..Run::default() },
            untraced: Untraced::default(),
            deadline,
            checkpoint: 0,
            time: clock::START,
            site: 0,
            surcharge: 0,
            heap: Heap::default(),
            published: Published::default(),
            publisher: Publisher::new(blocks, request),
            retractions: Retractions::new(&hindsight.retracted),
            frames: Frames::default(),
            locks: Locks::default(),
            sleeps: Sleeps::default(),
            threads: Threads::default(),
            displaced: Vec::new(),
            unsettled: Vec::new(),
            announcements: Vec::new(),
            assembly: None,
            echo: None,
            exclusives: Exclusives::default(),
            weak_exchange: WeakExchange::None,
            dependencies,
            schedule: Schedule::new(request, &hindsight.racy),
            spin: SpinDetector::new(),
            acting: None,
            bytes: Vec::new(),
            session,
            build,
            blocks,
            job,
        }
    }

    fn finish(mut self, end: End) -> Recording {
        if matches!(end, End::TooManyActions | End::TooManyInstructions | End::OutOfTime) {
            self.run.trace.truncate(KEPT_OF_ENDLESS_RUN);
        }
        self.run.trace.set_hardware(self.build.hardware());
        let chains = self.dependencies.map_or_else(Vec::new, |it| it.finish(&mut self.run.trace));
        let (sites, comparisons) = self.session.reached.lists();
        let (published, placed) = (Publications(self.publisher.made), self.published.all);
        let (run, untraced) = (Run { end, ..self.run }, self.untraced);
        Recording { run, sites, comparisons, untraced, chains, published, new_blocks: Vec::new(), placed }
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

    fn construct(mut self) -> Result<Pristine, End> {
        for slot in self.build.executable.constructors.clone().step_by(8) {
            let constructor = self.session.cpu.memory().read_word(self.session.base + slot)?;
            self.call(constructor, &[], None, self.session.arena.stack.clone())?;
        }
        self.session.journal.forget();
        let thread_storage = self.session.copy_of(self.session.thread_storage.clone())?;
        Ok(Pristine { thread_storage, roots: self.roots()?, heap: self.heap })
    }

    fn record(&mut self) -> Result<(), End> {
        let mut roots = Vec::new();
        if let Some(pristine) = &self.session.pristine {
            let pristine = pristine.as_ref().map_err(End::clone)?;
            (self.heap, roots) = (pristine.heap.clone(), pristine.roots.clone());
        }
        self.session.journal.undo(self.session.cpu.memory())?;
        self.session.set_errno(0)?;
        self.session.cpu.prefer_exclusives(has_old_processor(&self.job.environment))?;
        if let Some(byte) = self.job.garbage {
            let garbage = vec![byte; 256 << 10];
            self.session.write(self.session.arena.stack.end - garbage.len() as u64, &garbage)?;
        }
        self.make_parameters()?;
        self.publish_roots(roots)?;
        for &(cell, value) in &self.job.environment.initial {
            self.overwrite(cell, value)?;
        }
        self.act_at(Moment::Entry)?;
        let values = self.call_function(self.job.function, self.job.argument, self.session.arena.stack.clone())?;
        self.drop_needless_refusal()?;
        self.run.result = values.first().copied().unwrap_or(0);
        self.publish_all(Trigger::Handover)?;
        self.act_at(Moment::Return)
    }

    /// Runs until the function that was just called returns.
    fn execute(&mut self, stack: &Range<u64>) -> Result<(), End> {
        let (base, mut touches) = (self.session.base, Vec::new());
        let trap = base + self.build.trap;
        let follows_frames = self.blocks.has_stack() && self.landings.is_none() && self.acting.is_none();
        let mut last_stack_pointer = self.session.cpu.stack_pointer();
        let mut unfollowed = None;
        loop {
            if !self.unsettled.is_empty() {
                self.settle()?;
            }
            if let Some((first, count)) = unfollowed.take() {
                self.follow_rest(first, count)?;
            }
            self.land_due()?;
            let address = self.session.cpu.program_counter();
            if !(stack.start..=stack.end).contains(&self.session.cpu.stack_pointer()) {
                return Err(End::stack_overflow());
            } else if address == trap {
                self.abandon_exclusive()?;
                return if follows_frames { self.follow_frames() } else { Ok(()) };
            } else if self.run.instructions >= self.checkpoint {
                self.check_budget()?;
            }
            if self.job.garbage.is_some() {
                last_stack_pointer = self.poison_dead_frames(last_stack_pointer)?;
            }
            if let Some((routine, import)) = self.session.routine_at(address) {
                if follows_frames {
                    self.follow_frames()?;
                }
                self.abandon_exclusive()?;
                self.following_call(|this| this.library_call(routine, import))?;
                continue;
            }
            if follows_frames {
                self.note_entry(address.wrapping_sub(base))?;
            }
            let watched = self.session.cpu.inspect(&mut touches)?;
            let follows_values = self.dependencies.is_some() && self.acting.is_none();
            if follows_values {
                self.follow_values(address, if watched.is_some() { &touches } else { &[] })?;
            }
            if let Some(watched) = watched {
                if follows_frames {
                    self.follow_frames()?;
                }
                self.site = (address - base) as u32;
                if watched.is_site && self.acting.is_none() {
                    self.session.reached.note_site(watched.number, self.site);
                }
                if watched.nature == Nature::Atomic {
                    self.atomic_instruction(watched.number, touches.first().copied())?;
                    continue;
                }
                self.abandon_exclusive_for(watched.nature, &touches)?;
                if watched.nature == Nature::SystemCall {
                    self.system_call_instruction()?;
                    continue;
                }
                self.watch(watched.nature, &touches)?;
                if watched.compares && self.records_comparisons && self.acting.is_none() {
                    self.note_comparisons(watched.number, watched.nature)?;
                }
            }
            let count = self.session.cpu.advance()?;
            self.run.instructions += u64::from(count);
            if follows_values && count > 1 {
                unfollowed = Some((address, count));
            }
        }
    }

    /// Records what the instruction at `site` is about to do.
    fn watch(&mut self, nature: Nature, touches: &[Touch]) -> Result<(), End> {
        if nature == Nature::Pair && touches.len() > 1 {
            return match self.joined(touches) {
                Some(whole) => self.watch(Nature::Pair, &[whole]),
                None => self.watch(Nature::Ordinary, touches),
            };
        }
        self.follow_assembly()?;
        self.land_before_instruction(nature, touches)?;
        match nature {
            Nature::Marker(Some(statement)) => self.enter_assembly(statement)?,
            Nature::Trap => return Err(End::Crashed("a trap instruction".into())),
            Nature::Unaccountable => {
                return Err(End::Unsupported(format!("the instruction `{}`", self.build.instruction(self.site))));
            }
            Nature::Fence if self.build.is_reference && self.build.target().echoes_fences() => self.assembly_fence()?,
            Nature::PartialFence(_) if self.build.is_reference => {}
            Nature::PartialFence(pairs) => self.push(Action::barrier(pairs), &[])?,
            // In the reference a fence instruction can only be the source's own, which the optimised build has to keep.
            Nature::Fence if self.build.is_reference => self.push_bare(Op::Barrier, Order::SeqCst)?,
            Nature::Fence | Nature::Locked if touches.is_empty() => self.private_locked_instruction()?,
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
        self.publish_before(&action, bytes)?;
        let trace = &mut self.run.trace;
        let limit = self.job.limits.actions as usize;
        if trace.actions().len() + self.surcharge >= limit
            || trace.value_bytes() + bytes.len() > (64 * limit).min(1 << 31)
        {
            return Err(End::TooManyActions);
        }
        match self.acting {
            None => {
                if let Some(dependencies) = &mut self.dependencies {
                    dependencies.steps.note_action(trace.actions().len() as u32, action.op == Op::Load);
                }
                trace.push(action.at_site(self.site), bytes);
                self.schedule.count(&action);
            }
            // Of what the other thread does, only its writes concern this thread's trace.
            Some(_) if action.writes() || matches!(action.op, Op::Foreign | Op::Retire) => {
                let write = Action::new(Op::Foreign, Order::Plain, action.address, action.size);
                trace.push(write, &bytes[bytes.len() - action.size as usize..]);
            }
            Some(_) => {}
        }
        Ok(())
    }

    fn effect(&self, change: u32) -> &'a Effect {
        &self.job.environment.changes[change as usize].effect
    }
}
