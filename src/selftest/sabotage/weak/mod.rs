//! Sabotage of the order and the atomicity of code for AArch64 and RISC-V.

mod edits;
mod judge;

pub use edits::edited;
pub use judge::is_observable;
