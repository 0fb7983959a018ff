//! The reference's variables on the stack and in thread-local storage: which one a pointer leads to, and when its life ends.

use super::Recorder;
use crate::End;
use crate::binary::{Anchor, Local, TypeIndex};
use crate::blocks::Storage;
use crate::cpu::{Cpu, Frame, Memory};
use std::ops::Range;

/// How many frames are searched for a variable.
const DEEPEST: usize = 256;
/// Covers what a function pushes before it makes room for its variables, and their alignment.
const FRAME_SLACK: u64 = 128;
const LARGEST_POISONED_FRAME: u64 = 1 << 20;
/// A result narrower than `int` leaves the rest of its register stale. These bits hold it, and alone make no valid address.
const NARROW_RESULT: u64 = 0xffff;

pub struct Variable {
    pub name: String,
    pub storage: Storage,
    pub type_index: TypeIndex,
    life: Option<Life>,
}

/// Of a variable on the stack.
struct Life {
    frame_top: u64,
    /// Where its function starts, and the code of that in which it lives.
    function: u64,
    scope: Vec<Range<u64>>,
}

/// The published variables that are alive, each with where it lies.
#[derive(Default)]
pub struct Frames(Vec<(u64, Life)>);

impl Frames {
    pub fn watch(&mut self, variable: Option<Variable>, start: u64) {
        self.0.extend(variable.and_then(|it| it.life).map(|life| (start, life)));
    }
}

impl<C: Cpu> Recorder<'_, C> {
    fn innermost_frame(&mut self) -> Result<Frame, End> {
        let next = self.session.cpu.program_counter().wrapping_sub(self.session.base);
        let is_at_call = self.build.executable.function_at(next).is_none_or(|function| function.range.start == next);
        self.session.cpu.frame(is_at_call)
    }

    fn extent(&self, local: &Local, frame: Option<&Frame>) -> Option<Range<u64>> {
        let anchor = match local.anchor {
            Anchor::ThreadStorage => self.session.thread_storage.start,
            Anchor::FrameTop => frame?.top,
            Anchor::Register(register) => C::frame_register(frame?, register)?,
        };
        let start = anchor.wrapping_add_signed(local.offset);
        Some(start..start.checked_add(self.build.types().shape(local.type_index).size())?)
    }

    /// `None` for memory that has no name, as from `alloca`, and for a variable that is dead.
    pub(super) fn variable_at(&mut self, pointer: u64) -> Result<Option<(Range<u64>, Variable)>, End> {
        let found = |this: &Self, local: &Local, frame: Option<&Frame>| {
            let range = this.extent(local, frame).filter(|range| range.contains(&pointer))?;
            let storage = if frame.is_some() { Storage::Stack } else { Storage::ThreadLocal };
            let life =
                frame.map(|frame| Life { frame_top: frame.top, function: local.function, scope: local.scope.clone() });
            Some((range, Variable { name: local.name.clone(), storage, type_index: local.type_index, life }))
        };
        if self.session.thread_storage.contains(&pointer) && self.acting.is_none() {
            return Ok(self.build.locals_of(0).iter().find_map(|local| found(self, local, None)));
        }
        let stack = self.session.arena.stack.clone();
        if !stack.contains(&pointer) || self.has_returned() {
            return Ok(None);
        }
        let mut frame = self.innermost_frame()?;
        for _ in 0..DEEPEST {
            let instruction = frame.instruction.wrapping_sub(self.session.base);
            let Some(function) = self.build.executable.function_at(instruction) else { break };
            let locals = self.build.locals_of(function.range.start).iter();
            let mut alive = locals.filter(|local| local.scope.iter().any(|range| range.contains(&instruction)));
            if let Some(variable) = alive.find_map(|local| found(self, local, Some(&frame))) {
                return Ok(Some(variable));
            }
            if !stack.contains(&frame.top) {
                break;
            }
            frame = self.session.cpu.caller_of(&frame)?;
        }
        Ok(None)
    }

    fn has_returned(&self) -> bool {
        self.session.cpu.program_counter() == self.session.base + self.build.trap
    }

    /// Called in a reference run that may publish from the stack, before each watched instruction, call and return.
    pub(super) fn follow_frames(&mut self) -> Result<(), End> {
        if !self.frames.0.is_empty() {
            let frame = if self.has_returned() { None } else { Some(self.innermost_frame()?) };
            let (base, stack_pointer) = (self.session.base, self.session.cpu.stack_pointer());
            // Library code has no variables that are known here, and keeps no frame pointer.
            let function = frame.and_then(|it| self.build.executable.function_at(it.instruction.wrapping_sub(base)));
            let has_frame = function.is_some_and(|it| !self.build.locals_of(it.range.start).is_empty());
            let is_dead = |(_, life): &mut (u64, Life)| {
                let Some(frame) = frame else { return true };
                // Until a callee has set up its own frame, the frame pointer is still its caller's.
                let is_in_own_frame =
                    frame.top == life.frame_top && function.is_some_and(|it| it.range.start == life.function);
                let is_in_scope = life.scope.iter().any(|it| it.contains(&frame.instruction.wrapping_sub(base)));
                frame.stack_pointer >= life.frame_top
                    || (has_frame && frame.top > life.frame_top)
                    || (is_in_own_frame && !is_in_scope)
            };
            for (start, _) in self.frames.0.extract_if(.., is_dead).collect::<Vec<_>>() {
                let size = self.published.first_part(start, u64::MAX).map_or(0, |whole| whole.size);
                self.retire(start)?;
                // A loop may bring it back to life, with no value.
                if start >= stack_pointer {
                    self.poison(start..start + u64::from(size))?;
                }
            }
        }
        Ok(())
    }

    /// Called in such a run wherever it stops. A new frame is poisoned, so that what is never written can be told.
    pub(super) fn note_entry(&mut self, function: u64) -> Result<(), End> {
        if self.build.executable.function_at(function).is_none_or(|it| it.range.start != function) {
            return Ok(());
        }
        self.follow_frames()?;
        let reach = |local: &Local| {
            local.offset.unsigned_abs()
                + if local.offset < 0 { 0 } else { self.build.types().shape(local.type_index).size() }
        };
        let Some(depth) = self.build.locals_of(function).iter().map(reach).max() else { return Ok(()) };
        let top = self.session.cpu.stack_pointer();
        self.poison(top - (depth + FRAME_SLACK).min(LARGEST_POISONED_FRAME)..top)
    }

    /// Called in a run with garbage wherever it stops, so that what is read through a pointer to a dead variable varies.
    /// Returns the lowest stack pointer since the last poisoning, for the next call.
    pub(super) fn poison_dead_frames(&mut self, last_stack_pointer: u64) -> Result<u64, End> {
        let stack_pointer = self.session.cpu.stack_pointer();
        if stack_pointer > last_stack_pointer {
            if self.may_use_red_zone()? {
                return Ok(last_stack_pointer);
            }
            let start = (last_stack_pointer - C::RED_ZONE).max(stack_pointer - LARGEST_POISONED_FRAME);
            self.poison(start..stack_pointer)?;
            // The next call would bring a variable to life there, so a result that leads to a dead one must lead nowhere.
            let result = self.session.cpu.integer_result();
            if (self.session.arena.stack.start..stack_pointer).contains(&result) {
                self.session.cpu.set_integer_result(result & NARROW_RESULT);
            }
        }
        Ok(stack_pointer)
    }

    /// A function that calls none keeps its variables below the stack pointer. At a call or a return, nothing lives there.
    fn may_use_red_zone(&mut self) -> Result<bool, End> {
        let (address, stack_pointer) = (self.session.cpu.program_counter(), self.session.cpu.stack_pointer());
        Ok(C::RED_ZONE > 0
            && self.session.routine_at(address).is_none()
            && self.session.cpu.memory().read_word(stack_pointer - 8)? != address)
    }
}
