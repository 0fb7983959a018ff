//! The memory of a child process that the system's loader has set up, as a stepper sees it.

use crate::binary::elf::{Fixup, SINGLE_THREADED};
use crate::cpu::Memory;
use crate::{Build, End, Error};
use nix::unistd::Pid;
use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

/// How long the loader or one library call may take.
pub const PATIENCE: Duration = Duration::from_secs(10);

pub struct ProcessMemory {
    file: File,
    /// What to add to an address of the program's to get the process's.
    shift: u64,
    base: u64,
    image: Range<u64>,
    writable: Range<u64>,
    imports: HashMap<u64, usize>,
    pub thread_storage: Range<u64>,
    pub errno: Option<u64>,
}

impl ProcessMemory {
    pub fn open(pid: Pid, build: &Build, base: u64, shift: u64) -> Result<Self, Error> {
        let file = File::options().read(true).write(true).open(format!("/proc/{pid}/mem"));
        let executable = &build.executable;
        Ok(Self {
            file: file.map_err(Error::PtraceForbidden)?,
            shift,
            base,
            image: base + executable.span.start..base + executable.span.end,
            writable: base + executable.writable.start..base + executable.writable.end,
            imports: HashMap::new(),
            thread_storage: 0..0,
            errno: None,
        })
    }

    /// Finds the library's functions, and tells the library that the process has other threads. Returns the address of
    /// `__errno_location`, if the program uses it.
    pub fn meet_library(&mut self, build: &Build) -> Result<Option<u64>, End> {
        let (executable, mut errno_location) = (&build.executable, None);
        for (slot, fixup) in &executable.fixups {
            let (Fixup::Import(import) | Fixup::Optional(import)) = fixup else { continue };
            let address = self.read_word(self.base + slot)?;
            match executable.imports[*import].as_str() {
                _ if address == 0 => continue,
                SINGLE_THREADED => self.write(address, &[0])?,
                "__errno_location" => errno_location = Some(address),
                _ => {}
            }
            self.imports.insert(address, *import);
        }
        let mut flags = executable.copies.iter().filter(|(_, name)| name == SINGLE_THREADED);
        flags.try_for_each(|(address, _)| self.write(self.base + address, &[0]))?;
        Ok(errno_location)
    }
}

impl Memory for ProcessMemory {
    fn base(&self) -> u64 {
        self.base
    }

    fn import_at(&self, address: u64) -> Option<usize> {
        self.imports.get(&address).copied()
    }

    fn thread_storage(&self) -> Range<u64> {
        self.thread_storage.clone()
    }

    fn errno_address(&self) -> Option<u64> {
        self.errno
    }

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), End> {
        self.file.read_exact_at(bytes, address.saturating_add(self.shift)).map_err(|_| End::segfault())
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        self.file.write_all_at(bytes, address.saturating_add(self.shift)).map_err(|_| End::segfault())
    }

    fn permit(&self, address: u64, _: u64, writes: bool) -> Result<(), End> {
        if writes && self.image.contains(&address) && !self.writable.contains(&address) {
            return Err(End::segfault());
        }
        Ok(())
    }
}
