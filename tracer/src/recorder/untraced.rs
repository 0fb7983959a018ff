//! Calls to code that is not traced.

use super::Recorder;
use super::strings::UNBOUNDED;
use crate::End;
use crate::cpu::Cpu;
use crate::routines::Routine;
use crate::routines::untraced::{
    Arity, Effects, describe, format_arguments, only_reads_first_string, reason_to_refuse,
};
use cmmfuzz_model::{Op, Order};

const LONGEST_FORMAT: u64 = 4096;

impl<C: Cpu> Recorder<'_, C> {
    /// Records a call that is skipped or runs untraced.
    pub(super) fn note_call(&mut self, import: Option<usize>) -> Result<(), End> {
        self.name_untraced(import);
        self.push_bare(Op::Call, Order::Plain)
    }

    /// The processor is at the function that stands in for it.
    pub(super) fn undefined_call(&mut self) -> End {
        let name = self.build.routine_at(self.session.cpu.program_counter() - self.session.base).unwrap_or_default();
        End::Unsupported(format!("a call to `{name}`, which the program does not define"))
    }

    fn name_untraced(&mut self, import: Option<usize>) {
        let Some(name) = import.map(|import| &self.build.executable.imports[import]) else { return };
        if self.acting.is_none() && !self.untraced.calls.contains(name) {
            self.untraced.calls.push(name.clone());
        }
    }

    /// Lets unknown code run, as long as it keeps off the program's objects: nothing could say how it accesses them.
    pub(super) fn run_untraced(&mut self, routine: Routine, import: Option<usize>) -> Result<(), End> {
        let name = import.map_or("", |import| &self.build.executable.imports[import]);
        let refusal = |what: &str| End::Unsupported(format!("a call to `{name}`{what}"));
        if self.deny(name, import)? {
            return Ok(());
        }
        let is_free = self.session.pristine.is_none() && !self.session.is_confined;
        if let Some(reason) = reason_to_refuse(name).filter(|_| !is_free) {
            return Err(refusal(&format!(", which {reason}")));
        }
        self.run.inexact = true;
        // What constructors do is not traced, and no other thread exists yet.
        if matches!(routine, Routine::Mathematical) || is_free {
            self.name_untraced(import);
            return self.run_library(name);
        }
        let leaves_frame = name.contains("longjmp")
            || name.contains("setjmp")
            || name.starts_with("__cxa_")
            || name.contains("__throw_");
        // Nobody asked for a probe or the other thread's function to run, so they must leave no mark on the system.
        let (effects, arity) = describe(name);
        if leaves_frame
            || (effects == Effects::Any && (self.job.is_probe || self.session.is_confined || self.acting.is_some()))
        {
            return Err(refusal(""));
        }
        let is_reader = only_reads_first_string(name);
        if is_reader {
            let string = self.session.cpu.argument(0)?;
            self.load_string(string, 1, UNBOUNDED)?;
        }
        for position in usize::from(is_reader)..self.argument_count(arity)? {
            let argument = self.session.cpu.argument(position)?;
            if self.first_part(argument, argument.saturating_add(1)).is_some() {
                return Err(refusal(" on shared memory"));
            }
        }
        self.note_call(import)?;
        self.forget_values(0..u64::MAX);
        if effects == Effects::None {
            return self.run_library(name);
        }
        let before = self.session.data()?;
        self.run_library(name)?;
        self.session.is_spent = true;
        for ((start, old), (_, new)) in before.iter().zip(self.session.data()?) {
            let mut changed = (*start..).zip(old.iter().zip(&new)).filter(|(_, (old, new))| old != new);
            if *old != new && changed.any(|(pointer, _)| self.first_part(pointer, pointer + 1).is_some()) {
                return Err(refusal(" that writes shared memory"));
            }
        }
        Ok(())
    }

    fn run_library(&mut self, name: &str) -> Result<(), End> {
        match self.session.cpu.run_library(name, self.session.base + self.build.trap, self.deadline) {
            Err(End::Unsupported(what)) => Err(End::Unsupported(format!("{what} (`{name}`)"))),
            outcome => outcome,
        }
    }

    fn argument_count(&mut self, arity: Arity) -> Result<usize, End> {
        let position = match arity {
            Arity::Fixed(count) => return Ok(count),
            Arity::Unknown => return Ok(self.session.cpu.most_arguments()),
            Arity::Print(position) | Arity::Scan(position) => position,
        };
        let start = self.session.cpu.argument(position)?;
        let format = self.peek_until(start, 1, LONGEST_FORMAT, |it| it == 0)?;
        Ok(position + 1 + format_arguments(&format, matches!(arity, Arity::Scan(_))))
    }
}
