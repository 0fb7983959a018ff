//! 64-bit RISC-V: decoding, the calling convention and the runtime, for the engines of [`crate::qemu`].

mod atomics;
mod blocks;
mod comparisons;
mod compressed;
mod convention;
mod data_flow;
mod decode;
mod features;
mod guest;
mod outline;
mod relocations;
mod vectors;
mod word;

pub use relocations::settle_distances;

pub struct RiscV;
