//! An executable mapped into this process, followed by room for copies of its code.

use super::switch;
use crate::arena::Arena;
use crate::image::{Image, PAGE, pages_of};
use crate::x86::registers::thread_storage;
use crate::{Build, End};
use nix::libc;
use std::ops::Range;

/// Copies are at most a few times the size of the original; pages that are never touched cost nothing.
const CACHE_SIZE: u64 = 64 << 20;

pub struct Mapping {
    pub image: Image,
    /// A page for the copied code's own variables, apart from the code so that writing them does not flush it.
    pub variables: u64,
    pub cache: Range<u64>,
    /// 0 if thread-local storage could not be set up.
    pub thread_pointer: u64,
}

impl Mapping {
    /// It is never undone: it lives as long as the child process.
    pub fn new(build: &Build) -> Option<Self> {
        let executable = &build.executable;
        let Range { start, end } = pages_of(executable)?;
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
        // The last page of the thread area starts with the thread's own address.
        let (area, alignment) = (Arena::new(&build.arena, base).thread_area, executable.thread_image.alignment);
        let pointer = (area.end - PAGE) / alignment * alignment;
        let storage = thread_storage(executable, pointer);
        // SAFETY: the mapping is new, and stays.
        let mut image = unsafe { Image::load(build, base, 0, storage.start.wrapping_sub(pointer)) }.ok()?;
        let has_thread = storage.start >= area.start && switch::set_thread_pointer(pointer);
        if has_thread {
            image.set_up_thread(executable, storage.start).ok()?;
            image.write(pointer, &pointer.to_le_bytes()).ok()?;
        }
        let thread_pointer = if has_thread { pointer } else { 0 };
        Some(Self { image, variables: base + end, cache: cache..cache + CACHE_SIZE, thread_pointer })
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
