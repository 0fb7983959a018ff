//! Decoders over the text of an executable.

use crate::binary::elf::Executable;
use iced_x86::{Decoder, DecoderOptions, Instruction};

/// Decodes from the link-time `address` on, as if the executable were loaded at `base`.
pub fn decoder_at(executable: &Executable, address: u64, base: u64) -> Decoder<'_> {
    Decoder::with_ip(64, executable.bytes_from(address), base + address, DecoderOptions::NONE)
}

/// The instructions from `address` to the end of its function.
pub fn instructions_of(executable: &Executable, address: u64) -> impl Iterator<Item = Instruction> {
    let end = executable.function_at(address).map_or(address, |symbol| symbol.range.end);
    decoder_at(executable, address, 0).into_iter().take_while(move |instruction| instruction.ip() < end)
}
