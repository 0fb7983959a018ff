//! An executable that the tracer has loaded itself, without its libraries, into memory of this process.

use crate::arena::Arena;
use crate::binary::elf::{ENVIRON, Executable, Fixup, NEVER_SET};
use crate::{Build, End};
use std::ops::Range;

pub const PAGE: u64 = 4096;
/// Imports get addresses from here on, at which nothing is mapped.
const IMPORTS: u64 = 0x7fff_ffff_f000;

/// Addresses are those that the program sees.
pub struct Image {
    pub base: u64,
    /// What to add to one for this process to see the same memory.
    shift: u64,
    pub readable: Range<u64>,
    pub writable: Range<u64>,
    imports: Range<u64>,
    pub errno: u64,
}

/// The pages that an executable takes, at link-time addresses. `None` if it cannot be loaded this way.
pub fn pages_of(executable: &Executable) -> Option<Range<u64>> {
    let pages = executable.span.start / PAGE * PAGE..executable.span.end.next_multiple_of(PAGE);
    // Copied code must reach the data with 32-bit displacements.
    (!executable.needs_loader && pages.end - pages.start <= 1 << 30).then_some(pages)
}

impl Image {
    /// `thread_offset` leads from the thread pointer to the thread's variables.
    ///
    /// # Safety
    /// The executable's pages, moved by `base` and `shift`, must be mapped, zero and writable. They must stay mapped for
    /// as long as the image lives, and no Rust reference to them may exist.
    pub unsafe fn load(build: &Build, base: u64, shift: u64, thread_offset: u64) -> Result<Self, End> {
        let executable = &build.executable;
        let whole = base + executable.span.start..base + executable.span.end;
        let imports = IMPORTS..IMPORTS + executable.imports.len() as u64;
        // The thread area ends with what the C library would hold.
        let end = Arena::new(&build.arena, base).thread_area.end;
        let (environ, errno, never_set) = (end - 24, end - 16, end - 8);
        let mut image = Self { errno, base, shift, readable: whole.clone(), writable: whole, imports };
        for (address, bytes) in executable.segments() {
            image.write(base + address, bytes)?;
        }
        for (slot, fixup) in &executable.fixups {
            let name = |import: &usize| executable.imports[*import].as_str();
            let value = match fixup {
                Fixup::Relative(address) => base.wrapping_add(*address),
                Fixup::Import(import) | Fixup::Optional(import) if NEVER_SET.contains(&name(import)) => never_set,
                Fixup::Import(import) if ENVIRON.contains(&name(import)) => environ,
                Fixup::Import(import) => IMPORTS + *import as u64,
                Fixup::Optional(_) => 0,
                Fixup::ThreadOffset(offset) => thread_offset.wrapping_add(*offset),
            };
            image.write(base + slot, &value.to_le_bytes())?;
        }
        // There are no environment variables.
        let copies = executable.copies.iter().filter(|(_, name)| ENVIRON.contains(&&**name));
        for list in copies.map(|(address, _)| base + address).chain([environ]) {
            image.write(list, &never_set.to_le_bytes())?;
        }
        image.writable = base + executable.writable.start..base + executable.writable.end;
        Ok(image)
    }

    /// Gives the thread's variables, at `storage`, their initial values.
    pub fn set_up_thread(&mut self, executable: &Executable, storage: u64) -> Result<(), End> {
        // The loaded template has been relocated, unlike the file's.
        let template = &executable.thread_image.values;
        let mut values = vec![0; (template.end - template.start) as usize];
        if values.is_empty() {
            return Ok(());
        }
        self.read(self.base + template.start, &mut values)?;
        self.write(storage, &values)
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
        let from = address.wrapping_add(self.shift) as *const u8;
        // SAFETY: the range is inside the mapping, to which no Rust reference exists.
        unsafe { std::ptr::copy_nonoverlapping(from, bytes.as_mut_ptr(), bytes.len()) };
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        self.permit(address, bytes.len() as u64, false)?;
        let to = address.wrapping_add(self.shift) as *mut u8;
        // SAFETY: as for `read`.
        unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), to, bytes.len()) };
        Ok(())
    }
}
