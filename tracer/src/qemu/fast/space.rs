//! The memory that the tracer shares with qemu. Its file is also the executable that qemu starts.

use super::layout::{Entry, Plain};
use crate::Build;
use crate::image::PAGE;
use crate::qemu::code::ALIGNMENT;
use nix::libc;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;

/// How many blocks the monitor may run ahead. Those after a write of the recorder's are run in vain.
pub const LONGEST_STRETCH: usize = 256;
const VECTOR_AREA: u64 = 16 << 10;
/// For each of code, blocks and exits. Pages that are never touched cost nothing.
const CACHE_SIZE: u64 = 32 << 20;

/// The executable's pages come first, and then these. Addresses are the guest's.
pub struct Space {
    pub file: File,
    pub whole: Range<u64>,
    /// What to add to a guest's address for this process to see the same memory.
    pub shift: u64,
    pub monitor: u64,
    pub control: u64,
    pub vectors: [u64; 2],
    pub log: u64,
    pub code: Range<u64>,
    pub blocks: Range<u64>,
    pub exits: Range<u64>,
    /// Without the stack watched, and with it.
    pub tables: [u64; 2],
}

impl Space {
    pub fn new(build: &Build, pages: Range<u64>) -> io::Result<Self> {
        // A page to spare lets the monitor copy a little past the executable's end.
        let mut end = pages.end + PAGE;
        let mut take = |size: u64| {
            let start = end;
            end += size.next_multiple_of(PAGE);
            start..end
        };
        let (monitor, control) = (take(PAGE).start, take(PAGE).start);
        let vectors = [(); 2].map(|()| take(VECTOR_AREA).start);
        let log = take(((LONGEST_STRETCH + 1) * size_of::<Entry>()) as u64).start;
        let [code, blocks, exits] = [(); 3].map(|()| take(CACHE_SIZE));
        let slots = (build.executable.text.end - build.executable.text.start).div_ceil(ALIGNMENT);
        let tables = [(); 2].map(|()| take(slots * size_of::<u32>() as u64).start);
        let whole = pages.start..end;
        let length = whole.end - whole.start;

        // SAFETY: the name is terminated, and the descriptor is new.
        let file = unsafe {
            File::from_raw_fd(nix::Error::result(libc::memfd_create(c"cmmfuzz".as_ptr(), libc::MFD_CLOEXEC))?)
        };
        file.set_len(PAGE + length)?;
        let rights = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new mapping that replaces no other.
        let mapped = unsafe {
            libc::mmap(std::ptr::null_mut(), length as usize, rights, libc::MAP_SHARED, file.as_raw_fd(), PAGE as i64)
        };
        if mapped == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let shift = (mapped as u64).wrapping_sub(whole.start);
        let space = Self { file, whole, shift, monitor, control, vectors, log, code, blocks, exits, tables };
        space.file.write_all_at(&space.header(build), 0)?;
        Ok(space)
    }

    /// The file's first page: an ELF header for the program's processor, whose one segment is all the rest. qemu maps
    /// that privately, so the monitor starts by mapping it again.
    fn header(&self, build: &Build) -> Vec<u8> {
        use goblin::elf64::{header, program_header as segment};
        let (start, length) = (self.whole.start, self.whole.end - self.whole.start);
        let (own_size, segment_size) = (header::SIZEOF_EHDR as u64, segment::SIZEOF_PHDR as u64);
        let fields: [(u64, usize); _] = [
            (header::ET_EXEC.into(), 2),
            (build.target().machine().into(), 2),
            (header::EV_CURRENT.into(), 4),
            (self.monitor, 8),
            (own_size, 8),
            (0, 8), // No sections,
            (0, 4), // and no flags.
            (own_size, 2),
            (segment_size, 2),
            (1, 8),
            (segment::PT_LOAD.into(), 4),
            ((segment::PF_R | segment::PF_W | segment::PF_X).into(), 4),
            (PAGE, 8),
            (start, 8),
            (start, 8),
            (length, 8),
            (length, 8),
            (PAGE, 8),
        ];
        let mut bytes = [&header::ELFMAG[..], &[header::ELFCLASS64, header::ELFDATA2LSB, header::EV_CURRENT]].concat();
        bytes.resize(header::SIZEOF_IDENT, 0);
        fields.iter().for_each(|(value, size)| bytes.extend(&value.to_le_bytes()[..*size]));
        bytes
    }

    #[inline]
    fn pointer(&self, address: u64, size: usize) -> *mut u8 {
        assert!(address >= self.monitor && address + size as u64 <= self.whole.end, "{address:#x} is out of bounds");
        address.wrapping_add(self.shift) as *mut u8
    }

    /// The monitor runs only while the tracer waits for it, and holds no such reference.
    #[inline]
    pub fn at<T: Plain>(&mut self, address: u64) -> &mut T {
        let pointer = self.pointer(address, size_of::<T>()).cast::<T>();
        assert!(pointer.is_aligned());
        // SAFETY: it is within the mapping and outside the image, and any bytes make a `T`.
        unsafe { &mut *pointer }
    }

    #[inline]
    pub fn bytes(&mut self, address: u64, size: usize) -> &mut [u8] {
        // SAFETY: as for `at`.
        unsafe { std::slice::from_raw_parts_mut(self.pointer(address, size), size) }
    }

    #[inline]
    pub fn entry_address(&self, position: usize) -> u64 {
        self.log + (position * size_of::<Entry>()) as u64
    }

    #[inline]
    pub fn entry(&mut self, position: usize) -> &mut Entry {
        self.at(self.entry_address(position))
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        let (start, length) = (self.whole.start.wrapping_add(self.shift), self.whole.end - self.whole.start);
        // SAFETY: this is the mapping that `new` made.
        unsafe { libc::munmap(start as *mut _, length as usize) };
    }
}
