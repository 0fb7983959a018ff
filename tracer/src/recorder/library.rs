//! Does a library function's work in its place, so that its insides are never traced.

use super::Recorder;
use super::volatility::Announcement;
use crate::End;
use crate::cpu::Cpu;
use crate::routines::atomics::order_from;
use crate::routines::{PAGE_SIZE, PROCESSORS, Routine};
use cmmfuzz_model::Order;
use nix::libc;

/// A call counts as this many instructions, so that a loop of nothing but calls also runs out of budget.
const CALL_COST: u64 = 1;

impl<C: Cpu> Recorder<'_, C> {
    /// The processor is at the first instruction of `routine`, which is a stub of the runtime or the import given.
    pub(super) fn library_call(&mut self, routine: Routine, import: Option<usize>) -> Result<(), End> {
        let caller = self.session.cpu.return_address()?;
        let mut arguments = [0; 6];
        for (position, argument) in arguments.iter_mut().enumerate() {
            *argument = self.session.cpu.argument(position)?;
        }
        self.site = self.build.call_site(caller.wrapping_sub(self.session.base), self.job.function);
        self.run.instructions += CALL_COST;
        self.follow_assembly()?;
        let echo = self.echo.take();
        let [first, ..] = arguments;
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
            Routine::SignalFence => self.signal_fence(order_from(first)).map(|()| 0)?,
            Routine::Atomic(atomic) => self.atomic(atomic, arguments, echo)?,
            Routine::WeakResult => {
                self.follow_argument_to_result()?;
                let is_refused = arguments[1] as u32 != 0 && self.note_weak_exchange();
                (first as u32 != 0 && !is_refused).into()
            }
            Routine::String(string) => self.string(string, arguments)?.into(),
            Routine::Lock(routine) => self.lock_routine(routine, arguments)?.into(),
            Routine::Clock(routine) => {
                self.note_call(import)?;
                self.clock(routine, arguments)?.into()
            }
            Routine::Text(text) => match self.text(text, import, arguments)? {
                Some(result) => result.into(),
                None => return self.run_untraced(routine, import),
            },
            Routine::Thread(routine) => match self.thread_routine(routine, arguments)? {
                Some(result) => result.into(),
                None => return Ok(()),
            },
            Routine::Once(routine) => match self.once(routine, arguments)? {
                Some(result) => result.into(),
                None => return Ok(()),
            },
            Routine::SystemCall => {
                self.note_call(import)?;
                self.system_call_routine(arguments)?.into()
            }
            Routine::Configuration => match first as i32 {
                libc::_SC_NPROCESSORS_CONF | libc::_SC_NPROCESSORS_ONLN => PROCESSORS.into(),
                libc::_SC_PAGESIZE => PAGE_SIZE.into(),
                _ => return self.run_untraced(routine, import),
            },
            Routine::Replaced(name) => return self.runtime_address(name).map(|address| self.session.cpu.jump(address)),
            Routine::ErrnoLocation => self.session.errno.unwrap_or(0).into(),
            Routine::Heap(heap) if !self.is_for_own_heap(heap, arguments) => return self.run_untraced(routine, import),
            Routine::Heap(routine) => self.heap_routine(routine, arguments)?.into(),
            Routine::Exit => return self.exit(first),
            Routine::EndThread => return self.exit(0),
            Routine::Undefined => return Err(self.undefined_call()),
            Routine::Abort => return Err(End::Crashed("SIGABRT".into())),
            Routine::Mathematical | Routine::Unknown => return self.run_untraced(routine, import),
        };
        let (size, is_hook) =
            if let Routine::Atomic(it) = routine { (it.size, it.is_instrumentation) } else { (None, false) };
        // RISC-V extends any result of 32 bits by its highest bit, and no other processor minds. A shorter one goes by
        // its type, which for the hooks is signed in clang and unsigned in gcc.
        let low = match size {
            Some(1) if is_hook && self.session.has_signed_hooks => result as i8 as u64,
            Some(2) if is_hook && self.session.has_signed_hooks => result as i16 as u64,
            Some(4) => result as i32 as u64,
            _ => result as u64,
        };
        self.session.cpu.return_with(low, (size == Some(16)).then_some((result >> 64) as u64))
    }

    /// Ends the run from within a library function, as if the entry point had returned `result`.
    pub(super) fn exit(&mut self, result: u64) -> Result<(), End> {
        self.session.cpu.return_with(result, None)?;
        self.session.cpu.jump(self.session.base + self.build.trap);
        Ok(())
    }

    pub(super) fn runtime_address(&self, name: &str) -> Result<u64, End> {
        let symbol = self.build.executable.symbol(name);
        symbol
            .map(|it| self.session.base + it.start)
            .ok_or_else(|| End::Unsupported(format!("a build without `{name}`")))
    }

    /// In place of the library function, calls `function` and then the runtime's stub `next`, each with `argument`.
    pub(super) fn call_then(&mut self, function: u64, argument: u64, next: &str) -> Result<(), End> {
        let (address, next) = (self.runtime_address("cmmfuzz_call_then")?, self.runtime_address(next)?);
        self.session.cpu.redirect(address, [function, argument, next]);
        Ok(())
    }
}
