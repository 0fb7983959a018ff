//! The trace text format. docs/formats.md describes it.

mod parse;
mod print;

pub use parse::{ParseError, TraceText, parse_pair};
pub use print::{describe_action, print_trace};

use crate::{Annotations, Class, Link, Op, Pairs};

const HEADER: &str = "cmmfuzz-trace";
/// Each version adds words. A trace is written in the first that has all of its own, which most releases read.
const VERSIONS: [&str; 4] = ["1", "2", "3", "4"];

const OPS: [(Op, &str); 17] = [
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
    (Op::PartialBarrier, "partial-barrier"),
];

const ANNOTATIONS: [(Annotations, &str); 9] = [
    (Annotations::EXCLUSIVE, "exclusive"),
    (Annotations::ACQUIRE, "aq"),
    (Annotations::ACQUIRE_PC, "aq-pc"),
    (Annotations::RELEASE, "rl"),
    (Annotations::READ_RELEASES, "read-rl"),
    (Annotations::WRITE_ACQUIRES, "write-aq"),
    (Annotations::NO_RETURN, "no-return"),
    (Annotations::WHOLE, "whole"),
    (Annotations::CONTINUED, "continued"),
];

const PAIRS: [(Pairs, &str); 4] =
    [(Pairs::READ_READ, "rr"), (Pairs::READ_WRITE, "rw"), (Pairs::WRITE_READ, "wr"), (Pairs::WRITE_WRITE, "ww")];

const MACHINE_LINKS: [Link; 3] = [Link::Address, Link::Data, Link::Control];

const LINKS: [(Link, &str); 7] = [
    (Link::Address, "address"),
    (Link::Data, "data"),
    (Link::Control, "control"),
    (Link::Branch, "branch"),
    (Link::Choice, "choice"),
    (Link::UntakenStore, "untaken-store"),
    (Link::StoreAddress, "store-address"),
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
