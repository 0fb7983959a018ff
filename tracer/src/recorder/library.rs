//! Does a library function's work in its place, so that its insides are never traced.

use super::Recorder;
use super::atomics::order_from;
use super::memory::Announcement;
use super::routines::Routine;
use crate::End;
use crate::cpu::Cpu;
use crate::x86::Registers;
use cmmfuzz_model::{Op, Order};

/// Heap blocks are aligned to this, and preceded by as many bytes that start with their size.
const HEAP_HEADER: u64 = 16;
/// A call counts as this many instructions, so that a loop of nothing but calls also runs out of budget.
const CALL_COST: u64 = 1;

impl<C: Cpu> Recorder<'_, C> {
    /// The processor is at the first instruction of `routine`, which is a stub of the runtime or the import given.
    pub(super) fn library_call(&mut self, routine: Routine, import: Option<usize>) -> Result<(), End> {
        let registers = *self.registers();
        let arguments = Registers::ARGUMENTS.map(|register| registers.general[register]);
        let caller = self.session.cpu.read_word(registers.stack_pointer())?;
        let trap = self.session.cpu.base() + self.build.trap;
        self.site = self.build.call_site(caller.wrapping_sub(self.session.cpu.base()), self.job.function);
        self.run.instructions += CALL_COST;
        let echo = self.echo.take();
        let [first, second, ..] = arguments;
        let result: u128 = match routine {
            Routine::Returns(value) => value.into(),
            Routine::Skipped => self.note_call(import).map(|()| 0)?,
            Routine::AnnounceVolatile { size, writes } => {
                // One that is still here was for an access that the compiler did not make as announced.
                self.announcements.retain(|stale| stale.writes != writes);
                self.announcements.extend(self.first_part(first, first.saturating_add(size)).map(|_| Announcement {
                    address: first,
                    size,
                    writes,
                }));
                0
            }
            Routine::Fence if order_from(first) == Order::Relaxed => 0,
            Routine::Fence => self.fence(order_from(first)).map(|()| 0)?,
            Routine::Atomic(atomic) => self.atomic(atomic, arguments, echo)?,
            Routine::String(string) => self.string(string, arguments)?.into(),
            Routine::Lock(routine) => self.lock_routine(routine, arguments)?.into(),
            Routine::Clock(routine) => {
                self.note_call(import)?;
                self.read_clock(routine, arguments)?.into()
            }
            Routine::ErrnoLocation => self.session.arena.errno.into(),
            Routine::Allocate => self.allocate(first)?.into(),
            Routine::AllocateZeroed => self.allocate_zeroed(first.saturating_mul(second))?.into(),
            Routine::Reallocate => self.reallocate(first, second)?.into(),
            Routine::GuardAcquire => (self.session.cpu.read_word(first)? as u8 == 0).into(),
            Routine::GuardRelease => self.session.cpu.write(first, &[1]).map(|()| 0)?,
            Routine::Exit => {
                self.registers().rip = trap;
                return Ok(());
            }
            Routine::Abort => return Err(End::Crashed("SIGABRT".into())),
            Routine::Mathematical | Routine::Unknown => return self.run_untraced(routine, import, first, trap),
        };
        let registers = self.registers();
        // A stale first argument would look like a pointer to shared memory at the next unknown call.
        registers.general[Registers::RDI] = 0;
        (registers.general[Registers::RAX], registers.general[Registers::RDX]) = (result as u64, (result >> 64) as u64);
        registers.general[Registers::RSP] += 8;
        registers.rip = caller;
        Ok(())
    }

    /// Lets unknown code run, as long as it keeps off the program's objects: nothing could say how it accesses them.
    fn run_untraced(
        &mut self,
        routine: Routine,
        import: Option<usize>,
        first_argument: u64,
        trap: u64,
    ) -> Result<(), End> {
        let name = import.map_or("", |import| &self.build.executable.imports[import]);
        let refusal = |what: &str| End::Unsupported(format!("a call to `{name}`{what}"));
        self.run.inexact = true;
        // What constructors do is not traced, and no other thread exists yet.
        if matches!(routine, Routine::Mathematical) || self.session.pristine.is_none() {
            self.name_untraced(import);
            return self.session.cpu.run_library(trap, self.deadline);
        }
        let leaves_frame = name.contains("longjmp")
            || name.contains("setjmp")
            || name.starts_with("__cxa_")
            || name.contains("__throw_");
        if self.job.is_probe || self.acting.is_some() || leaves_frame {
            return Err(refusal(""));
        }
        if self.first_part(first_argument, first_argument.saturating_add(1)).is_some() {
            return Err(refusal(" on shared memory"));
        }
        self.note_call(import)?;
        let before = self.session.data()?;
        self.session.cpu.run_library(trap, self.deadline)?;
        self.session.is_spent = true;
        for ((start, old), (_, new)) in before.iter().zip(self.session.data()?) {
            let mut changed = (*start..).zip(old.iter().zip(&new)).filter(|(_, (old, new))| old != new);
            if changed.any(|(pointer, _)| self.first_part(pointer, pointer + 1).is_some()) {
                return Err(refusal(" that writes shared memory"));
            }
        }
        Ok(())
    }

    /// Records a call to code that is not traced.
    fn note_call(&mut self, import: Option<usize>) -> Result<(), End> {
        self.name_untraced(import);
        self.push_bare(Op::Call, Order::Plain)
    }

    fn name_untraced(&mut self, import: Option<usize>) {
        let Some(name) = import.map(|import| &self.build.executable.imports[import]) else { return };
        if self.acting.is_none() && !self.untraced.calls.contains(name) {
            self.untraced.calls.push(name.clone());
        }
    }

    fn allocate(&mut self, size: u64) -> Result<u64, End> {
        let block = self.heap_top + HEAP_HEADER;
        if size > self.session.arena.heap.end.saturating_sub(block + HEAP_HEADER) {
            return Err(End::Unsupported("more than 40 MiB of heap allocation".into()));
        }
        self.session.cpu.write(self.heap_top, &size.to_le_bytes())?;
        self.heap_top = (block + size).next_multiple_of(HEAP_HEADER);
        Ok(block)
    }

    fn allocate_zeroed(&mut self, size: u64) -> Result<u64, End> {
        let block = self.allocate(size)?;
        self.store(block, &vec![0; size as usize])?;
        Ok(block)
    }

    fn reallocate(&mut self, old: u64, size: u64) -> Result<u64, End> {
        if old != 0 && !self.session.arena.heap.contains(&old) {
            return Err(End::Unsupported("a call to `realloc` on memory that a library allocated".into()));
        }
        let block = self.allocate(size)?;
        if old != 0 {
            let length = self.session.cpu.read_word(old - HEAP_HEADER)?.min(size);
            let (_, bytes) = self.session.copy_of(old..old + length)?;
            self.store(block, &bytes)?;
        }
        Ok(block)
    }
}
