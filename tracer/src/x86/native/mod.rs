//! The engine that runs the compiler's instructions at native speed.
//!
//! A forked child maps the executable into its own address space. It copies the instructions, byte for
//! byte but for displacements and segment prefixes, into blocks that end before each watched instruction and at each taken branch, and runs one block
//! at a time on the real processor. Branches, calls and returns are resolved between blocks, so the stack and
//! all pointers hold the original addresses. Every access that is not to the stack is checked against the
//! executable's own memory before it happens, and no library code ever runs.

mod blocks;
mod engine;
mod mapping;
mod switch;

pub use engine::Native;
