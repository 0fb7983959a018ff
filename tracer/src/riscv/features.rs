//! The extensions that an executable was compiled for, where they change what its instructions mean.

use super::word::Word;
use crate::binary::elf::Executable;
use disc_v::Decoder;
use std::sync::LazyLock;

/// The lengths of vector that qemu has, in bits.
const SHORTEST_VECTOR: u32 = 128;
pub const LONGEST_VECTOR: u32 = 1024;

/// The names in its architecture string, each followed by its version.
fn extensions(executable: &Executable) -> impl Iterator<Item = &str> {
    let attributes = executable.section(".riscv.attributes");
    attributes.split(|byte| matches!(byte, 0 | b'_')).filter_map(|name| str::from_utf8(name).ok())
}

pub fn has_extension(executable: &Executable, name: &str) -> bool {
    extensions(executable).any(|it| it.starts_with(name))
}

/// The least length that it allows, which is the only one for code that was compiled for a fixed length.
pub fn vector_bits(executable: &Executable) -> u32 {
    let least = extensions(executable).filter_map(|it| it.strip_prefix("zvl")?.split_once('b')?.0.parse().ok());
    least.fold(SHORTEST_VECTOR, u32::max)
}

/// Whether the processor of [`model`] has an instruction that only computes.
pub fn is_available(word: Word) -> bool {
    static DECODER: LazyLock<Decoder> =
        LazyLock::new(|| Decoder::from_march("rv64gcv_zba_zbb_zbc_zbs_zfh").expect("these extensions go together"));
    !DECODER.decode(0, word.0.into()).is_illegal()
}

/// For qemu's option `-cpu`.
pub fn model(executable: &Executable) -> String {
    let half_floats = if has_extension(executable, "zfh") { ",Zfh=true" } else { "" };
    format!("rv64,v=true,vext_spec=v1.0,vlen={}{half_floats}", vector_bits(executable).min(LONGEST_VECTOR))
}
