//! Random C and C++ programs that terminate and are defined whatever shared memory holds.
//!
//! Two things keep that promise. `print` guards each operation that the ranges of its operands do not prove
//! safe, and `check` refuses the trees that printing cannot rescue. `generate`, `mutate` and `shrink` only
//! propose trees, and keep those that pass the check. `tuning` holds every range and ratio.

mod check;
mod dice;
mod generate;
mod initial;
mod mutate;
mod print;
mod relocate;
mod result_type;
mod shrink;
mod tidy;
mod tree;
mod tuning;
mod types;
mod walk;

pub use print::{batch_source, numbered_source};
pub use tree::{Language, Program};

/// Starts a comment that names an entry point. A function with parameters is taken for one only if it is named.
pub const ENTRY_MARK: &str = "// cmmfuzz-entry ";
