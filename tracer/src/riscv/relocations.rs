//! Relocations that clang writes and GNU ld before 2.41 crashes on.

use goblin::elf::{Elf, section_header::SHT_RELA};

/// `R_RISCV_SET_ULEB128` and `R_RISCV_SUB_ULEB128`, which together give the distance between two labels.
const DISTANCES: [u32; 2] = [60, 61];
const RELOCATION_SIZE: usize = 24;
const TYPE_OFFSET: usize = 8;

/// Makes them relocations that do nothing, and returns whether there were any. The assembler has written each distance
/// already, and a link without relaxation changes none.
pub fn settle_distances(object_file: &mut [u8]) -> bool {
    let Ok(elf) = Elf::parse_with_opts(object_file, &goblin::options::ParseOptions::permissive()) else { return false };
    let tables = elf.section_headers.iter().filter(|header| elf.is_64 && header.sh_type == SHT_RELA);
    let mut has_any = false;
    for table in Vec::from_iter(tables.filter_map(|header| header.file_range())) {
        for relocation in object_file.get_mut(table).unwrap_or_default().as_chunks_mut::<RELOCATION_SIZE>().0 {
            let kind = &mut relocation[TYPE_OFFSET..][..size_of::<u32>()];
            if DISTANCES.iter().any(|it| it.to_le_bytes() == *kind) {
                kind.fill(0);
                has_any = true;
            }
        }
    }
    has_any
}
