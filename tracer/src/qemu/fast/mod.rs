//! The engine that runs copies of the program's instructions in qemu, ahead of the recorder.
//!
//! A round trip to another process costs as much as a hundred blocks. So a *monitor* in the guest runs a *stretch* of
//! blocks on its own, until it meets something that only the recorder can do. It logs the registers before each block,
//! and what each watched store overwrites. The engine undoes those stores, and then replays the log: each step takes the
//! next entry's registers and redoes one store, so the recorder sees what it would see between real steps.
//!
//! Two things are not in the log: the vector registers, and unwatched stores to the stack. If the recorder asks for
//! either within a stretch, or changes anything, the stretch is *cut*: it is run again from its start up to that point.

mod blocks;
mod layout;
mod monitor;
mod space;

pub use layout::{ENTRY, MONITOR_LAYOUT, SPARE, THREAD_POINTER};

use super::code::Code;
use super::emulator::Emulator;
use super::engine::{Engine, Registers};
use super::guest::Guest;
use crate::arena::Arena;
use crate::cpu::Memory;
use crate::image::{Image, PAGE, pages_of};
use crate::{Build, End, Error};
use blocks::{Blocks, Passage};
use layout::{Control, UNDONE};
use monitor::Monitor;
use space::{LONGEST_STRETCH, Space};
use std::ops::Range;
use std::time::Instant;

/// Where a position-independent executable is put. Nothing of qemu's own lies near.
const BASE: u64 = 0x55_0000_0000;
/// With more stack in use, saving it costs more than running ahead gains.
const DEEPEST_SAVED: u64 = 256 << 10;
/// So much below the stack pointer is saved too, so that a stretch that is run again finds the same leftovers there.
const SAVED_BELOW: u64 = 2 << 10;

pub struct Fast {
    monitor: Monitor,
    image: Image,
    space: Space,
    blocks: Blocks,
    arena: Arena,
    thread_pointer: u64,
    thread_storage: Range<u64>,
    vector_bytes: usize,
    registers: Registers,
    /// The entry of the log that the recorder has come to, and the last one. Memory is as it was at the first.
    position: usize,
    end: usize,
    /// The stack as the stretch found it, from this address on.
    saved_stack: (u64, Vec<u8>),
    /// Whether the stretch's stores to the stack are all in the log.
    logs_stack: bool,
}

impl Fast {
    /// `None` if only the stepper can run the build.
    pub fn start<G: Guest>(build: &Build) -> Result<Option<Self>, Error> {
        let executable = &build.executable;
        let base = if executable.is_relocatable { BASE } else { 0 };
        let arena = Arena::new(&build.arena, base);
        let thread_pointer = arena.thread_area.start.next_multiple_of(executable.thread_image.alignment);
        let thread_storage = G::thread_storage(executable, thread_pointer);
        let Some(pages) = pages_of(executable) else { return Ok(None) };
        if thread_storage.end > arena.thread_area.end - PAGE {
            return Ok(None);
        }
        let mut space = Space::new(build, base + pages.start..base + pages.end)?;
        // SAFETY: the space starts with those pages, hands out no reference to them, and lives as long as the image.
        let image = unsafe { Image::load(build, base, space.shift, thread_storage.start - thread_pointer) };
        let Ok(mut image) = image else { return Ok(None) };

        let code = build.runtime_symbol("cmmfuzz_monitor")?;
        let moved = |name| build.runtime_symbol(name).map(|symbol| space.monitor + symbol.start - code.start);
        let (exit, hook) = (moved("cmmfuzz_monitor_exit")?, moved("cmmfuzz_monitor_hook")?);
        *space.at(space.control) = Control {
            map: space.whole.clone().into(),
            thread_pointer,
            text: (base + executable.text.start..base + executable.text.end).into(),
            readable: image.readable.clone().into(),
            writable: image.writable.clone().into(),
            exits: space.exits.start,
            vectors_in: space.vectors[0],
            vectors_out: space.vectors[1],
            ..Control::default()
        };
        let prepared = image
            .read(base + code.start, space.bytes(space.monitor, (code.end - code.start) as usize))
            .and_then(|()| image.set_up_thread(executable, thread_storage.start))
            .and_then(|()| Blocks::new::<G>(&mut space, base, exit, hook));
        let Ok(blocks) = prepared else { return Ok(None) };
        Ok(Some(Self {
            monitor: Monitor::start::<G>(build, &mut space)?,
            image,
            space,
            blocks,
            arena,
            thread_pointer,
            thread_storage,
            vector_bytes: G::VECTOR_BYTES,
            registers: Registers::default(),
            position: 0,
            end: 0,
            saved_stack: (0, Vec::new()),
            logs_stack: false,
        }))
    }

    fn control(&mut self) -> &mut Control {
        self.space.at(self.space.control)
    }

    /// What the block at this position of the log did.
    #[inline]
    fn passage(&mut self, position: usize) -> Result<Passage, End> {
        self.blocks.passages.get(self.space.entry(position + 1).exit_taken as usize).copied().ok_or(End::NeedsStepper)
    }

    /// Undoes the store of the block at this position, or redoes it: memory and the log trade their bytes. The first
    /// block needs neither, since the recorder has seen it before it ran, and to run it again does no harm.
    #[inline]
    fn toggle_store(&mut self, position: usize) -> Result<(), End> {
        let Some(store) = self.passage(position)?.store else { return Ok(()) };
        let (entry, mut held) = (self.space.entry(position), [0; UNDONE]);
        let (address, size) = (store.address(&entry.registers, self.image.base), store.size as usize);
        self.image.read(address, &mut held[..size])?;
        self.image.write(address, &entry.overwritten[..size])?;
        entry.overwritten = held;
        Ok(())
    }

    fn undo_stores_before(&mut self, position: usize) -> Result<(), End> {
        (1..position).rev().try_for_each(|position| self.toggle_store(position))
    }

    /// Makes the stretch end where the recorder is, so that all of the guest's state is as it was there.
    #[inline]
    fn cut(&mut self) -> Result<(), End> {
        if self.position == self.end { Ok(()) } else { self.run_again() }
    }

    #[cold]
    fn run_again(&mut self) -> Result<(), End> {
        self.end = self.position;
        let expected = self.space.entry(self.end).registers.program_counter;
        self.undo_stores_before(self.end)?;
        self.image.write(self.saved_stack.0, &self.saved_stack.1)?;
        let reached = self.monitor.run(&mut self.space, self.end)?;
        // Only a program that reads uninitialised memory can go another way.
        let is_same = reached == self.end && self.space.entry(reached).registers.program_counter == expected;
        if is_same { Ok(()) } else { Err(End::NeedsStepper) }
    }

    /// Runs a new stretch from the recorder's registers, and leaves the recorder after its first block.
    fn run_ahead<G: Guest>(&mut self, code: &mut Code<G>) -> Result<u32, End> {
        self.cut()?;
        let first_code = self.blocks.code_for(&mut self.space, code, self.registers.program_counter)?;
        let stack_pointer = self.registers.general[G::STACK_POINTER];
        let stack = if stack_pointer <= self.arena.stack.end { &self.arena.stack } else { &self.arena.other_stack };
        let (stack, table) = (stack.clone(), self.space.tables[usize::from(code.watches_stack())]);
        let depth = stack.end.wrapping_sub(stack_pointer);
        let limit = if depth <= DEEPEST_SAVED { LONGEST_STRETCH } else { 1 };
        if limit > 1 {
            let (start, bytes) = &mut self.saved_stack;
            *start = stack_pointer - SAVED_BELOW;
            bytes.resize((depth + SAVED_BELOW) as usize, 0);
            self.image.read(*start, bytes)?;
        }
        self.logs_stack = code.watches_stack();
        self.space.entry(0).registers = self.registers;
        let control = self.control();
        (control.table, control.stack, control.first_code) = (table, stack.into(), first_code);
        std::mem::swap(&mut control.vectors_in, &mut control.vectors_out);
        (self.end, self.position) = (self.monitor.run(&mut self.space, limit)?, 1);
        self.undo_stores_before(self.end)?;
        self.registers = self.space.entry(1).registers;
        Ok(self.passage(0)?.instructions)
    }

    /// Whether the log goes on from the recorder's registers. It passes over stubs that the recorder has returned from
    /// just as the monitor did.
    #[inline]
    fn is_on_course(&mut self) -> Result<bool, End> {
        while self.position < self.end {
            if self.passage(self.position)?.instructions > 0 {
                return Ok(self.space.entry(self.position).registers == self.registers);
            }
            self.position += 1;
        }
        Ok(false)
    }

    #[inline]
    fn is_out_of_date(&self, address: u64) -> bool {
        !self.logs_stack && (self.arena.whole.start..self.arena.other_stack.end).contains(&address)
    }
}

impl Memory for Fast {
    fn base(&self) -> u64 {
        self.image.base
    }

    fn import_at(&self, address: u64) -> Option<usize> {
        self.image.import_at(address)
    }

    fn thread_storage(&self) -> Range<u64> {
        self.thread_storage.clone()
    }

    fn errno_address(&self) -> Option<u64> {
        Some(self.image.errno)
    }

    #[inline]
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), End> {
        if self.is_out_of_date(address) {
            self.cut()?;
        }
        self.image.read(address, bytes)
    }

    #[inline]
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        self.cut()?;
        self.image.write(address, bytes)
    }

    #[inline]
    fn permit(&self, address: u64, size: u64, writes: bool) -> Result<(), End> {
        self.image.permit(address, size, writes)
    }
}

impl Engine for Fast {
    type Memory = Self;

    #[inline]
    fn memory(&mut self) -> &mut Self {
        self
    }

    fn emulator(&self) -> &Emulator {
        &self.monitor.emulator
    }

    #[inline]
    fn registers(&self) -> &Registers {
        &self.registers
    }

    #[inline]
    fn registers_mut(&mut self) -> &mut Registers {
        &mut self.registers
    }

    fn thread_pointer(&self) -> u64 {
        self.thread_pointer
    }

    fn vectors(&mut self) -> Result<&mut [u8], End> {
        self.cut()?;
        let area = self.control().vectors_out;
        Ok(self.space.bytes(area, self.vector_bytes))
    }

    fn begin_run(&mut self) {
        self.end = self.position;
        let area = self.control().vectors_out;
        self.space.bytes(area, self.vector_bytes).fill(0);
    }

    #[inline]
    fn advance<G: Guest>(&mut self, code: &mut Code<G>) -> Result<u32, End> {
        if !self.is_on_course()? {
            return self.run_ahead(code);
        }
        let instructions = self.passage(self.position)?.instructions;
        self.toggle_store(self.position)?;
        self.position += 1;
        self.registers = self.space.entry(self.position).registers;
        Ok(instructions)
    }

    fn run_to(&mut self, _: u64, _: Option<Instant>) -> Result<(), End> {
        Err(End::NeedsStepper)
    }
}
