//! A loaded program, and all that lasts from one run to the next.

use super::heap::Heap;
use super::journal::Journal;
use super::ownership::Ownership;
use super::reached::Reached;
use crate::arena::Arena;
use crate::cpu::{Cpu, Memory};
use crate::routines::Routine;
use crate::{Build, End};
use cmmfuzz_model::{Address, AddressMap};
use std::ops::Range;
use std::sync::Arc;

/// Only clang's instrumentation has a function of this name.
const CLANG_CONSTRUCTOR: &str = "tsan.module_ctor";

pub struct Session<C> {
    pub cpu: C,
    pub addresses: Arc<AddressMap>,
    /// A run has changed state that cannot be put back: the C library's own.
    pub is_spent: bool,
    pub(super) has_signed_hooks: bool,
    pub(super) analyses: super::dependencies::Analyses,
    pub(super) is_confined: bool,
    pub(super) build: Arc<Build>,
    /// What was added to the executable's link-time addresses.
    pub(super) base: u64,
    pub(super) arena: Arena,
    pub(super) thread_storage: Range<u64>,
    pub(super) errno: Option<u64>,
    /// The state once constructors have run, or why they could not.
    pub(super) pristine: Option<Result<Pristine, End>>,
    pub(super) journal: Journal,
    pub(super) ownership: Ownership,
    pub(super) reached: Reached,
    /// What each import and each of the runtime's stubs stands for.
    imports: Vec<Routine>,
    stubs: Vec<Option<Routine>>,
}

pub(super) struct Pristine {
    pub thread_storage: Vec<u8>,
    pub heap: Heap,
    /// The words of the program's objects that lead to what constructors have allocated.
    pub roots: Vec<Address>,
}

impl<C: Cpu> Session<C> {
    pub fn new(mut cpu: C, build: Arc<Build>, is_confined: bool) -> Self {
        let (base, executable) = (cpu.memory().base(), &build.executable);
        let mut stubs = Vec::new();
        for symbol in executable.functions.iter().filter(|symbol| build.is_stub(symbol)) {
            stubs.resize((symbol.range.start - build.trap) as usize, None);
            stubs.push(Some(if build.is_undefined(symbol) {
                Routine::Undefined
            } else {
                Routine::named(&symbol.name)
            }));
        }
        let arena = Arena::new(&build.arena, base);
        Self {
            addresses: Arc::new(build.addresses(base)),
            is_spent: false,
            has_signed_hooks: build.executable.symbol(CLANG_CONSTRUCTOR).is_some(),
            analyses: Default::default(),
            is_confined,
            thread_storage: cpu.memory().thread_storage(),
            errno: cpu.memory().errno_address(),
            pristine: None,
            journal: Journal::new(base + executable.writable.start..base + executable.writable.end, arena.transient()),
            ownership: Ownership::default(),
            reached: Reached::default(),
            imports: executable.imports.iter().map(|name| Routine::named(name)).collect(),
            base,
            arena,
            stubs,
            cpu,
            build,
        }
    }

    /// The routine that starts at `address`, and which import it is, unless it is a stub of the runtime.
    #[inline]
    pub(super) fn routine_at(&mut self, address: u64) -> Option<(Routine, Option<usize>)> {
        let link_time = address.wrapping_sub(self.base);
        if self.build.executable.text.contains(&link_time) {
            return Some((self.stubs.get(link_time.wrapping_sub(self.build.trap) as usize).copied()??, None));
        }
        let import = self.cpu.memory().import_at(address)?;
        Some((self.imports[import], Some(import)))
    }

    /// Called before the program writes.
    #[inline]
    pub(super) fn prepare_write(&mut self, address: u64, size: u64) -> Result<(), End> {
        self.journal.save(self.cpu.memory(), address, size)
    }

    /// Writes as the program might.
    pub(super) fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        self.cpu.memory().permit(address, bytes.len() as u64, true)?;
        self.overwrite(address, bytes)
    }

    /// Writes even to read-only memory.
    pub(super) fn overwrite(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.prepare_write(address, bytes.len() as u64)?;
        self.cpu.memory().write(address, bytes)
    }

    pub(super) fn set_errno(&mut self, code: i32) -> Result<(), End> {
        self.errno.map_or(Ok(()), |errno| self.cpu.memory().write(errno, &code.to_le_bytes()))
    }

    /// The program's own writable data: everything but the arena.
    pub(super) fn data(&mut self) -> Result<Vec<(u64, Vec<u8>)>, End> {
        let (base, writable) = (self.base, &self.build.executable.writable);
        let parts = [base + writable.start..self.arena.whole.start, self.arena.whole.end..base + writable.end];
        parts.into_iter().map(|part| Ok((part.start, self.copy_of(part)?))).collect()
    }

    pub(super) fn copy_of(&mut self, range: Range<u64>) -> Result<Vec<u8>, End> {
        let mut bytes = vec![0; range.end.saturating_sub(range.start) as usize];
        if !bytes.is_empty() {
            self.cpu.memory().read(range.start, &mut bytes)?;
        }
        Ok(bytes)
    }
}
