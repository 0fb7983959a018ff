//! The names of `memcpy` and its kin.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Memmove,
    Mempcpy,
    Memccpy,
    Bcopy,
    Memset,
    Bzero,
    Memcmp,
    Memchr,
    Memrchr,
    Rawmemchr,
    Memmem,
    Strlen,
    Strnlen,
    Strchr,
    Strchrnul,
    Strrchr,
    Strstr,
    Strspn,
    Strcspn,
    Strpbrk,
    Strcmp,
    Strncmp,
    Strcasecmp,
    Strncasecmp,
    Strcpy,
    Stpcpy,
    Strncpy,
    Stpncpy,
    Strcat,
    Strncat,
    Strdup,
    Strndup,
    /// Exchanges two ranges, for the runtime's `qsort`.
    Swap,
}
use Operation::*;

const WIDE_CHARACTER: u64 = 4;

#[derive(Clone, Copy)]
pub struct StringRoutine {
    pub operation: Operation,
    /// The size of a character. Lengths count characters.
    pub width: u64,
}

/// Programs run in the C locale, where collating is comparing.
fn operation_named(name: &str) -> Option<Operation> {
    Some(match name {
        "memcpy" | "memmove" => Memmove,
        "mempcpy" | "__mempcpy" => Mempcpy,
        "memccpy" => Memccpy,
        "bcopy" => Bcopy,
        "memset" => Memset,
        "bzero" | "explicit_bzero" => Bzero,
        "memcmp" | "bcmp" | "__memcmpeq" => Memcmp,
        "memchr" => Memchr,
        "memrchr" => Memrchr,
        "rawmemchr" | "__rawmemchr" => Rawmemchr,
        "memmem" => Memmem,
        "strlen" => Strlen,
        "strnlen" => Strnlen,
        "strchr" | "index" => Strchr,
        "strchrnul" => Strchrnul,
        "strrchr" | "rindex" => Strrchr,
        "strstr" => Strstr,
        "strspn" => Strspn,
        "strcspn" => Strcspn,
        "strpbrk" => Strpbrk,
        "strcmp" | "strcoll" => Strcmp,
        "strncmp" => Strncmp,
        "strcasecmp" => Strcasecmp,
        "strncasecmp" => Strncasecmp,
        "strcpy" => Strcpy,
        "stpcpy" | "__stpcpy" => Stpcpy,
        "strncpy" => Strncpy,
        "stpncpy" => Stpncpy,
        "strcat" => Strcat,
        "strncat" => Strncat,
        "strdup" | "__strdup" => Strdup,
        "strndup" | "__strndup" => Strndup,
        _ => return None,
    })
}

impl StringRoutine {
    pub fn named(name: &str) -> Option<Self> {
        let counterpart = |(wide, narrow)| operation_named(&format!("{narrow}{}", name.strip_prefix(wide)?));
        match [("wmem", "mem"), ("wcs", "str"), ("wcp", "stp")].into_iter().find_map(counterpart) {
            Some(operation) => Some(Self { operation, width: WIDE_CHARACTER }),
            None => Some(Self { operation: operation_named(name)?, width: 1 }),
        }
    }
}
