//! The names of `memcpy` and its kin.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StringRoutine {
    Memmove,
    Mempcpy,
    Bcopy,
    Memset,
    Bzero,
    Memcmp,
    Memchr,
    Strlen,
    Strnlen,
    Strchr,
    Strcmp,
    Strncmp,
    Strcpy,
    Stpcpy,
    Strncpy,
    Strcat,
}
use StringRoutine::*;

impl StringRoutine {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "memcpy" | "memmove" => Memmove,
            "mempcpy" => Mempcpy,
            "bcopy" => Bcopy,
            "memset" => Memset,
            "bzero" | "explicit_bzero" => Bzero,
            "memcmp" | "bcmp" => Memcmp,
            "memchr" => Memchr,
            "strlen" => Strlen,
            "strnlen" => Strnlen,
            "strchr" => Strchr,
            "strcmp" => Strcmp,
            "strncmp" => Strncmp,
            "strcpy" => Strcpy,
            "stpcpy" => Stpcpy,
            "strncpy" => Strncpy,
            "strcat" => Strcat,
            _ => return None,
        })
    }
}
