//! An executable mapped into this process, followed by room for copies of its code.

use super::switch;
use crate::arena::Arena;
use crate::binary::elf::{ENVIRON, Executable, Fixup, SINGLE_THREADED};
use crate::x86::registers::thread_storage;
use crate::{Build, End};
use nix::libc;
use std::ops::Range;

const PAGE: u64 = 4096;
/// Copies are at most a few times the size of the original; pages that are never touched cost nothing.
const CACHE_SIZE: u64 = 64 << 20;
/// Imports get addresses from here on, at which nothing is mapped.
const IMPORTS: u64 = 0x7fff_ffff_f000;

pub struct Image {
    pub base: u64,
    readable: Range<u64>,
    writable: Range<u64>,
    imports: Range<u64>,
    /// A page for the copied code's own variables, apart from the code so that writing them does not flush it.
    pub variables: u64,
    pub cache: Range<u64>,
    /// 0 if thread-local storage could not be set up.
    pub thread_pointer: u64,
    pub errno: u64,
}

impl Image {
    /// The mapping is never undone: it lives as long as the child process.
    pub fn load(build: &Build) -> Option<Self> {
        let executable = &build.executable;
        let (start, end) = (executable.span.start / PAGE * PAGE, executable.span.end.next_multiple_of(PAGE));
        // The copies must reach the data with 32-bit displacements.
        if executable.needs_loader || end - start > 1 << 30 {
            return None;
        }
        let (hint, placement) = if executable.is_relocatable { (0, 0) } else { (start, libc::MAP_FIXED_NOREPLACE) };
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | placement;
        let (length, rights) = ((end - start + PAGE + CACHE_SIZE) as usize, libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new anonymous mapping that replaces no other.
        let mapped = unsafe { libc::mmap(hint as *mut _, length, rights, flags, -1, 0) };
        let base = (mapped as u64).wrapping_sub(start);
        let cache = base.wrapping_add(end + PAGE);
        if mapped == libc::MAP_FAILED
            || (!executable.is_relocatable && base != 0)
            // SAFETY: the range is the tail of the mapping just made.
            || unsafe { libc::mprotect(cache as *mut _, CACHE_SIZE as usize, rights | libc::PROT_EXEC) } != 0
        {
            return None;
        }
        let whole = base + executable.span.start..base + executable.span.end;
        let imports = IMPORTS..IMPORTS + executable.imports.len() as u64;
        // The last page of the thread area has the thread's own address, and then what the C library would hold.
        let area = Arena::new(&build.arena, base).thread_area;
        let (environ, errno, never_set) = (area.end - 24, area.end - 16, area.end - 8);
        let mut image = Self {
            thread_pointer: 0,
            errno,
            base,
            readable: whole.clone(),
            writable: whole,
            imports,
            variables: base + end,
            cache: cache..cache + CACHE_SIZE,
        };
        for (address, bytes) in executable.segments() {
            image.write(base + address, bytes).ok()?;
        }
        for (slot, fixup) in &executable.fixups {
            let value = match fixup {
                Fixup::Relative(address) => base.wrapping_add(*address),
                Fixup::Import(import) | Fixup::Optional(import) if executable.imports[*import] == SINGLE_THREADED => {
                    never_set
                }
                Fixup::Import(import) if ENVIRON.contains(&&*executable.imports[*import]) => environ,
                Fixup::Import(import) => IMPORTS + *import as u64,
                Fixup::Optional(_) => 0,
                Fixup::ThreadOffset(offset) => {
                    (thread_storage(executable, area.end).start + offset).wrapping_sub(area.end)
                }
            };
            image.write(base + slot, &value.to_le_bytes()).ok()?;
        }
        // There are no environment variables.
        let copies = executable.copies.iter().filter(|(_, name)| ENVIRON.contains(&&**name));
        for list in copies.map(|(address, _)| base + address).chain([environ]) {
            image.write(list, &never_set.to_le_bytes()).ok()?;
        }
        image.writable = base + executable.writable.start..base + executable.writable.end;
        image.set_up_thread(executable, area).ok()?;
        Some(image)
    }

    fn set_up_thread(&mut self, executable: &Executable, area: Range<u64>) -> Result<(), End> {
        let template = &executable.thread_image;
        let pointer = (area.end - PAGE) / template.alignment * template.alignment;
        let storage = thread_storage(executable, pointer);
        if storage.start < area.start || !switch::set_thread_pointer(pointer) {
            return Ok(());
        }
        // The loaded template has been relocated, unlike the file's.
        let mut values = vec![0; (template.values.end - template.values.start) as usize];
        if !values.is_empty() {
            self.read(self.base + template.values.start, &mut values)?;
            self.write(storage.start, &values)?;
        }
        self.thread_pointer = pointer;
        self.write(pointer, &pointer.to_le_bytes())
    }

    pub fn import_at(&self, address: u64) -> Option<usize> {
        self.imports.contains(&address).then(|| (address - IMPORTS) as usize)
    }

    #[inline]
    pub fn permit(&self, address: u64, size: u64, writes: bool) -> Result<(), End> {
        let allowed = if writes { &self.writable } else { &self.readable };
        if allowed.start <= address && address <= allowed.end && size <= allowed.end - address {
            Ok(())
        } else if (IMPORTS..IMPORTS + (1 << 20)).contains(&address) {
            Err(End::NeedsStepper)
        } else {
            Err(End::segfault())
        }
    }

    #[inline]
    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Result<(), End> {
        self.permit(address, bytes.len() as u64, false)?;
        // SAFETY: the range is inside the mapping, to which no Rust reference exists.
        unsafe { std::ptr::copy_nonoverlapping(address as *const u8, bytes.as_mut_ptr(), bytes.len()) };
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        self.permit(address, bytes.len() as u64, false)?;
        // SAFETY: as for `read`.
        unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), address as *mut u8, bytes.len()) };
        Ok(())
    }

    /// Appends code at `cache.start`, and moves that on.
    pub fn emit(&mut self, code: &[u8]) -> Result<(), End> {
        if code.len() as u64 > self.cache.end - self.cache.start {
            return Err(End::NeedsStepper);
        }
        // SAFETY: the range is the unused part of the cache.
        unsafe { std::ptr::copy_nonoverlapping(code.as_ptr(), self.cache.start as *mut u8, code.len()) };
        self.cache.start += code.len() as u64;
        Ok(())
    }
}
