//! The allocators of C and C++.

#[derive(Clone, Copy)]
pub enum HeapRoutine {
    /// The positions of the arguments that give the size, and the alignment if there is one.
    Allocate {
        size: usize,
        alignment: Option<usize>,
    },
    AllocateZeroed,
    /// `posix_memalign`, which stores the pointer.
    AllocateInto,
    Reallocate,
    ReallocateArray,
    Free,
    UsableSize,
    /// `mmap`, and the calls on what it has mapped.
    Map,
    Unmap,
    Advise,
}

impl HeapRoutine {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "malloc" => Self::Allocate { size: 0, alignment: None },
            "aligned_alloc" | "memalign" => Self::Allocate { size: 1, alignment: Some(0) },
            "calloc" => Self::AllocateZeroed,
            "posix_memalign" => Self::AllocateInto,
            "realloc" => Self::Reallocate,
            "reallocarray" => Self::ReallocateArray,
            "mmap" | "mmap64" => Self::Map,
            "munmap" => Self::Unmap,
            "mprotect" | "madvise" => Self::Advise,
            "free" => Self::Free,
            "malloc_usable_size" => Self::UsableSize,
            _ => match name.split_at_checked(5)? {
                ("_Znwm" | "_Znam", "" | "RKSt9nothrow_t") => Self::Allocate { size: 0, alignment: None },
                ("_Znwm" | "_Znam", rest) if rest.starts_with("St11align_val_t") => {
                    Self::Allocate { size: 0, alignment: Some(1) }
                }
                // The placement form, which takes two pointers, frees nothing.
                ("_ZdlP" | "_ZdaP", rest) if rest != "vS_" => Self::Free,
                _ => return None,
            },
        })
    }
}
