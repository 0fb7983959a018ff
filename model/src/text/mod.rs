//! The trace text format. docs/formats.md describes it.

mod parse;
mod print;

pub use parse::{ParseError, TraceText, parse_pair};
pub use print::{describe_action, print_trace};

use crate::{Class, Op};

const HEADER: &str = "cmmfuzz-trace";
/// Version 2 adds words. A trace that has none of them is written as version 1, which more releases read.
const VERSIONS: [&str; 2] = ["1", "2"];

const OPS: [(Op, &str); 16] = [
    (Op::Load, "load"),
    (Op::Store, "store"),
    (Op::Rmw, "rmw"),
    (Op::FailedCas, "failed-cas"),
    (Op::Fence, "fence"),
    (Op::Lock, "lock"),
    (Op::Unlock, "unlock"),
    (Op::Barrier, "barrier"),
    (Op::Call, "call"),
    (Op::Foreign, "other-thread"),
    (Op::FailedLock, "failed-lock"),
    (Op::StoreBarrier, "store-barrier"),
    (Op::CompilerBarrier, "compiler-barrier"),
    (Op::Publish, "publish"),
    (Op::Unset, "unset"),
    (Op::Retire, "retire"),
];

const CLASSES: [(Class, &str); 7] = [
    (Class::Integer, "integer"),
    (Class::Bool, "bool"),
    (Class::Float, "float"),
    (Class::Pointer, "pointer"),
    (Class::BitFields, "bit-fields"),
    (Class::Opaque, "opaque"),
    (Class::Padding, "padding"),
];

fn word_for<T: PartialEq>(table: &[(T, &'static str)], value: T) -> &'static str {
    table.iter().find(|(entry, _)| *entry == value).map_or("", |(_, word)| word)
}

fn value_for<T: Copy>(table: &[(T, &str)], word: &str) -> Option<T> {
    table.iter().find(|(_, entry)| entry.eq_ignore_ascii_case(word)).map(|(value, _)| *value)
}
