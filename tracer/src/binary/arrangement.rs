//! A linker script that puts one build's objects where another build has them.

use super::Build;
use super::elf::parse_elf;
use crate::Error;
use goblin::elf::{section_header as sh, sym};
use std::collections::{HashMap, HashSet};
use std::fmt::Write;

const PAGE: u64 = 4096;
/// A longer gap between two objects is cut by whole pages. The runtime's arena may lie in one.
const LONGEST_GAP: u64 = 16 * PAGE;
/// A zeroed object past this size loses its place in the order sooner than take room in the file.
const LARGEST_STORED_ZEROS: u64 = 1 << 20;

/// A section of the object file. It holds one object, unless the source names the section.
struct Piece<'a> {
    /// The end of the object file's path.
    file: &'a str,
    name: &'a str,
    size: u64,
    alignment: u64,
    is_writable: bool,
    is_zeroed: bool,
    /// Where it would start in the other build, if that has the object.
    wanted: Option<u64>,
}

/// Each piece's offset from a page boundary, with at least `margin` bytes before it.
fn offsets(pieces: &[Piece], margin: u64) -> Vec<u64> {
    let (mut offsets, mut end, mut shift) = (Vec::new(), 0, 0u64);
    for piece in pieces {
        let earliest = end + margin;
        let mut offset = earliest;
        if let Some(wanted) = piece.wanted {
            offset = wanted.wrapping_add(shift);
            if !(earliest..earliest + LONGEST_GAP).contains(&offset) {
                offset = earliest + wanted.wrapping_sub(earliest) % PAGE;
            }
            shift = offset.wrapping_sub(wanted);
        }
        // The code may rely on the alignment that its own compiler chose.
        offset = offset.next_multiple_of(piece.alignment);
        offsets.push(offset);
        end = offset + piece.size;
    }
    offsets
}

/// Output sections for the pieces, in their order: one up to the last with contents, and one that takes no room in the file.
fn sections(label: &str, mut pieces: Vec<Piece>, margin: u64, position: &str) -> String {
    let Some(alignment) = pieces.iter().map(|piece| piece.alignment.max(PAGE)).max() else { return String::new() };
    let stored = |pieces: &[Piece]| pieces.iter().rposition(|piece| !piece.is_zeroed).map_or(0, |last| last + 1);
    pieces.sort_by_key(|piece| (piece.wanted.is_none(), piece.wanted));
    let with_contents = stored(&pieces);
    pieces[..with_contents].sort_by_key(|piece| piece.is_zeroed && piece.size > LARGEST_STORED_ZEROS);
    let (offsets, split) = (offsets(&pieces, margin), stored(&pieces));

    let mut script = format!("SECTIONS {{\n. = ALIGN({alignment});\ncmmfuzz_{label} = .;\n");
    for (number, part) in [0..split, split..pieces.len()].into_iter().filter(|part| !part.is_empty()).enumerate() {
        let start = if number == 0 { 0 } else { offsets[part.start] };
        let _ = writeln!(script, ".{label}{number} cmmfuzz_{label} + {start} : SUBALIGN(1) {{");
        for at in part {
            let _ = writeln!(script, ". = {}; *{}(\"{}\")", offsets[at] - start, pieces[at].file, pieces[at].name);
        }
        let _ = writeln!(script, ". += {margin}; }}");
    }
    script + &format!("}} INSERT {position};\n")
}

impl Build {
    /// A script for GNU ld that links `object_files` (names and contents), which this build was made from with
    /// `-fdata-sections`, so that
    /// objects have the order and the low 12 address bits that they have in `other`. They have at least `margin`
    /// unused bytes around them, and the same distances where that and their sizes allow.
    pub fn linker_script(
        &self,
        object_files: &[(String, Vec<u8>)],
        other: &Self,
        margin: u64,
    ) -> Result<String, Error> {
        let parsed = object_files.iter().map(|(_, bytes)| parse_elf(bytes)).collect::<Result<Vec<_>, _>>()?;
        let mut symbols = HashMap::<_, Vec<_>>::new();
        for (elf, (file, _)) in parsed.iter().zip(object_files) {
            for symbol in elf.syms.iter().filter(|it| it.st_shndx != 0 && it.st_type() == sym::STT_OBJECT) {
                let key = (elf.strtab.get_at(symbol.st_name), symbol.st_bind() == sym::STB_LOCAL);
                symbols.entry(key).or_default().push((file.as_str(), elf, symbol));
            }
        }
        let (mut pieces, mut seen) = (Vec::new(), HashSet::new());
        for object in 0..self.placement.len() {
            let Some(linked) = self.object_address(object).and_then(|address| self.executable.object_at(address))
            else {
                continue;
            };
            let named = |is_local| symbols.get(&(Some(linked.name.as_str()), is_local)).map_or(&[][..], Vec::as_slice);
            // The link makes a hidden symbol local, and takes a strong definition before a weak one.
            let local = named(true).get(linked.ordinal).filter(|_| !linked.is_global);
            let global = || named(false).iter().min_by_key(|(.., it)| it.st_bind() == sym::STB_WEAK);
            let Some(&(file, elf, symbol)) = local.or_else(global) else { continue };
            let Some(header) = elf.section_headers.get(symbol.st_shndx) else { continue };
            let name = elf.shdr_strtab.get_at(header.sh_name).unwrap_or_default();
            // A section with no dot in its name must keep that name, for `__start_NAME` and `__stop_NAME`.
            if name.contains('.') && !name.contains('"') && seen.insert((file, name)) {
                pieces.push(Piece {
                    file,
                    name,
                    size: header.sh_size,
                    alignment: header.sh_addralign.max(1),
                    is_writable: header.is_writable(),
                    is_zeroed: header.sh_type == sh::SHT_NOBITS,
                    wanted: other.object_address(object).map(|address| address.wrapping_sub(symbol.st_value)),
                });
            }
        }
        let (variables, constants) = pieces.into_iter().partition(|piece| piece.is_writable);
        Ok(sections("constants", constants, margin, "AFTER .rodata")
            + &sections("objects", variables, margin, "BEFORE .bss"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn low_bits_survive_overlaps_margins_and_long_gaps() {
        let piece = |(wanted, size)| Piece {
            file: "",
            name: "",
            size,
            alignment: 4,
            is_writable: true,
            is_zeroed: true,
            wanted,
        };
        let pieces =
            [(Some(0x40_4010), 8), (Some(0x40_4020), 12), (Some(0x40_4028), 4), (Some(0x440_4100), 4), (None, 4)];
        assert_eq!(offsets(&pieces.map(piece), 0), [0x10, 0x20, 0x1028, 0x1100, 0x1104]);
        assert_eq!(offsets(&pieces.map(piece), PAGE), [0x1010, 0x2020, 0x4028, 0x5100, 0x6104]);
    }
}
