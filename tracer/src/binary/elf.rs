//! The parts of an executable that tracing needs. Addresses here are link-time addresses.

use crate::instruction_set::{self, InstructionSet, Outline, Relocation};
use crate::{Error, Target};
use cmmfuzz_model::Hardware;
use goblin::elf::{Elf, header, program_header as ph, section_header as sh, sym};
use std::collections::{HashMap, HashSet};
use std::ops::Range;

/// The C library's flag that lets programs leave out their atomic operations.
pub const SINGLE_THREADED: &str = "__libc_single_threaded";

/// The library's variables that may as well be 0: that flag, and the stack protector's canary.
pub const NEVER_SET: [&str; 2] = [SINGLE_THREADED, "__stack_chk_guard"];

/// The byte by which libgcc's outline atomics for AArch64 choose between LSE and exclusives.
pub const HAS_LSE: &str = "__aarch64_have_lse_atomics";

/// The names of the C library's list of environment variables.
pub const ENVIRON: [&str; 3] = ["environ", "__environ", "_environ"];

pub struct Symbol {
    pub name: String,
    pub range: Range<u64>,
    pub is_global: bool,
    pub is_weak: bool,
    /// How many local symbols of its name come before it in the link.
    pub ordinal: usize,
}

pub enum Fixup {
    /// The load base plus this.
    Relative(u64),
    /// The address of this import.
    Import(usize),
    /// A weak symbol that the program tests before it uses it.
    Optional(usize),
    /// Where the executable's thread-local variable with this offset lies, from the thread pointer.
    ThreadOffset(u64),
}

/// What each thread's variables start as.
pub struct ThreadImage {
    /// Where the initial values lie. The rest is zero.
    pub values: Range<u64>,
    pub size: u64,
    pub alignment: u64,
    /// Each variable's symbol and offset.
    pub variables: Vec<(String, u64)>,
}

pub struct Executable {
    pub target: Target,
    pub hardware: Hardware,
    pub instruction_set: &'static dyn InstructionSet,
    pub thread_image: ThreadImage,
    file: Vec<u8>,
    sections: HashMap<String, Range<usize>>,
    /// Each loaded segment's address, and its bytes in the file.
    segments: Vec<(u64, Range<usize>)>,
    pub is_relocatable: bool,
    pub entry: u64,
    pub span: Range<u64>,
    pub text: Range<u64>,
    /// What stays writable once the program has been loaded.
    pub writable: Range<u64>,
    /// Functions and data objects, each in address order.
    pub functions: Vec<Symbol>,
    pub objects: Vec<Symbol>,
    by_name: HashMap<String, Range<u64>>,
    /// The symbols that are global and not hidden.
    visible: HashSet<String>,
    pub imports: Vec<String>,
    pub fixups: Vec<(u64, Fixup)>,
    /// The library's variables that the loader copies into the executable, and that are easy to do without.
    pub copies: Vec<(u64, String)>,
    pub constructors: Range<u64>,
    /// It needs something that only the system's loader provides.
    pub needs_loader: bool,
}

/// The name of the source file is among the symbols, and need not be UTF-8.
pub(super) fn parse_elf(file: &[u8]) -> Result<Elf<'_>, Error> {
    let options = goblin::options::ParseOptions::permissive();
    Elf::parse_with_opts(file, &options).map_err(|error| Error::Malformed(error.to_string()))
}

/// The code relies on total store order.
const EF_RISCV_TSO: u32 = 0x10;

fn hull(ranges: impl Iterator<Item = Range<u64>>) -> Range<u64> {
    ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or(0..0)
}

impl Executable {
    pub fn parse(file: Vec<u8>) -> Result<Self, Error> {
        let elf = parse_elf(&file)?;
        let machine = elf.header.e_machine;
        let (Some(target), Some(instruction_set), true) =
            (Target::of_machine(machine), instruction_set::for_machine(machine), elf.is_64)
        else {
            let (bits, machine) = (if elf.is_64 { 64 } else { 32 }, header::machine_to_str(machine));
            return Err(Error::Malformed(format!("it is for {bits}-bit {machine}, which is not a supported target")));
        };
        let headers = |kind| elf.program_headers.iter().filter(move |header| header.p_type == kind);
        let memory = |header: &ph::ProgramHeader| header.p_vaddr..header.p_vaddr + header.p_memsz;
        let mut writable = hull(headers(ph::PT_LOAD).filter(|header| header.is_write()).map(memory));
        writable.start = writable.start.max(hull(headers(ph::PT_GNU_RELRO).map(memory)).end);

        let (mut functions, mut objects, mut by_name) = (Vec::new(), Vec::new(), HashMap::new());
        let (mut visible, mut local_counts) = (HashSet::new(), HashMap::<_, usize>::new());
        let mut thread_variables = Vec::new();
        for symbol in elf.syms.iter().filter(|symbol| symbol.st_shndx != 0) {
            let name = elf.strtab.get_at(symbol.st_name).unwrap_or("").to_string();
            let (range, is_global) =
                (symbol.st_value..symbol.st_value + symbol.st_size, symbol.st_bind() != sym::STB_LOCAL);
            let is_weak = matches!(symbol.st_bind(), sym::STB_WEAK | sym::STB_GNU_UNIQUE);
            by_name.insert(name.clone(), range.clone());
            if is_global && symbol.st_visibility() == sym::STV_DEFAULT {
                visible.insert(name.clone());
            }
            let count = local_counts.entry(name.clone()).or_default();
            let ordinal = *count;
            *count += usize::from(!is_global && symbol.st_type() == sym::STT_OBJECT);
            match symbol.st_type() {
                sym::STT_FUNC => functions.push(Symbol { name, range, is_global, is_weak, ordinal }),
                sym::STT_OBJECT => objects.push(Symbol { name, range, is_global, is_weak, ordinal }),
                sym::STT_TLS => thread_variables.push((name, range.start)),
                _ => {}
            }
        }
        functions.sort_by_key(|symbol| symbol.range.start);
        objects.sort_by_key(|symbol| (symbol.range.start, symbol.range.end));

        let (mut imports, mut fixups, mut needs_loader) = (Vec::new(), Vec::new(), false);
        let mut copies = Vec::new();
        // The linker leaves type 0, which does nothing, in the place of one that it found no need for.
        for relocation in elf.dynrelas.iter().chain(elf.pltrelocs.iter()).filter(|it| it.r_type != 0) {
            let symbol = elf.dynsyms.get(relocation.r_sym).unwrap_or_default();
            let name = elf.dynstrtab.get_at(symbol.st_name).unwrap_or("");
            let addend = relocation.r_addend.unwrap_or(0) as u64;
            let fixup = match instruction_set.relocation(relocation.r_type) {
                Relocation::Relative => Fixup::Relative(addend),
                Relocation::Symbol => {
                    if symbol.st_shndx != 0 {
                        Fixup::Relative(symbol.st_value.wrapping_add(addend))
                    } else {
                        imports.push(name.to_string());
                        let is_optional = symbol.st_bind() == sym::STB_WEAK && symbol.st_type() != sym::STT_FUNC;
                        if is_optional { Fixup::Optional(imports.len() - 1) } else { Fixup::Import(imports.len() - 1) }
                    }
                }
                Relocation::ThreadOffset if symbol.st_shndx != 0 || relocation.r_sym == 0 => {
                    Fixup::ThreadOffset(symbol.st_value.wrapping_add(addend))
                }
                // The streams are only ever passed to output functions, which the recorder skips, and `std::nothrow`
                // has no value.
                Relocation::Copy
                    if matches!(name, "stdin" | "stdout" | "stderr" | "_ZSt7nothrow")
                        || NEVER_SET.contains(&name)
                        || ENVIRON.contains(&name) =>
                {
                    copies.push((relocation.r_offset, name.to_string()));
                    continue;
                }
                _ => {
                    needs_loader = true;
                    continue;
                }
            };
            fixups.push((relocation.r_offset, fixup));
        }

        fixups.sort_by_key(|(slot, _)| *slot);

        let section_name = |header: &sh::SectionHeader| elf.shdr_strtab.get_at(header.sh_name).unwrap_or("");
        let in_file = |range: &Range<usize>| range.end <= file.len();
        let sections =
            elf.section_headers.iter().filter_map(|h| Some((section_name(h).into(), h.file_range().filter(in_file)?)));
        let init_array = elf.section_headers.iter().filter(|header| header.sh_type == sh::SHT_INIT_ARRAY);
        let thread = headers(ph::PT_TLS).next();
        Ok(Self {
            target,
            hardware: match target.hardware() {
                Hardware::Rvwmo if elf.header.e_flags & EF_RISCV_TSO != 0 => Hardware::Ztso,
                hardware => hardware,
            },
            instruction_set,
            thread_image: ThreadImage {
                values: thread.map_or(0..0, |header| header.p_vaddr..header.p_vaddr + header.p_filesz),
                size: thread.map_or(0, |header| header.p_memsz),
                alignment: thread.map_or(1, |header| header.p_align.max(1)),
                variables: thread_variables,
            },
            sections: sections.collect(),
            segments: headers(ph::PT_LOAD).map(|h| (h.p_vaddr, h.file_range())).filter(|(_, r)| in_file(r)).collect(),
            is_relocatable: elf.header.e_type == header::ET_DYN,
            entry: elf.entry,
            span: hull(headers(ph::PT_LOAD).map(memory)),
            text: hull(headers(ph::PT_LOAD).filter(|header| header.is_executable()).map(memory)),
            constructors: hull(init_array.map(|header| header.sh_addr..header.sh_addr + header.sh_size)),
            needs_loader: needs_loader || elf.section_headers.iter().any(|header| section_name(header) == ".relr.dyn"),
            writable,
            functions,
            objects,
            by_name,
            visible,
            imports,
            fixups,
            copies,
            file,
        })
    }

    pub fn section(&self, name: &str) -> &[u8] {
        self.sections.get(name).map_or(&[], |range| &self.file[range.clone()])
    }

    pub fn segments(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.segments.iter().map(|(address, range)| (*address, &self.file[range.clone()]))
    }

    /// The file's bytes from `address` to the end of its segment.
    pub fn bytes_from(&self, address: u64) -> &[u8] {
        let within = |(start, bytes): (u64, &'_ [u8])| (start..start + bytes.len() as u64).contains(&address);
        self.segments()
            .find(|&segment| within(segment))
            .map_or(&[], |(start, bytes)| &bytes[(address - start) as usize..])
    }

    /// The instructions from `address` to the end of its function.
    pub fn outlines(&self, address: u64) -> Vec<Outline> {
        self.instruction_set.outlines(self, address)
    }

    /// The import that the PLT entry at `address` jumps to.
    pub fn import_behind(&self, address: u64) -> Option<&str> {
        self.import_in(self.instruction_set.plt_slot(self, address)?)
    }

    /// The import whose address the loader puts in `slot`.
    pub fn import_in(&self, slot: u64) -> Option<&str> {
        match self.fixup_at(slot)? {
            Fixup::Import(import) => Some(&self.imports[*import]),
            _ => None,
        }
    }

    pub fn fixup_at(&self, slot: u64) -> Option<&Fixup> {
        self.fixups.binary_search_by_key(&slot, |(at, _)| *at).ok().map(|at| &self.fixups[at].1)
    }

    pub fn symbol(&self, name: &str) -> Option<Range<u64>> {
        self.by_name.get(name).cloned()
    }

    pub fn is_visible(&self, name: &str) -> bool {
        self.visible.contains(name)
    }

    pub fn function_at(&self, address: u64) -> Option<&Symbol> {
        containing(&self.functions, address)
    }

    pub fn object_at(&self, address: u64) -> Option<&Symbol> {
        containing(&self.objects, address)
    }
}

fn containing(symbols: &[Symbol], address: u64) -> Option<&Symbol> {
    symbols[..symbols.partition_point(|symbol| symbol.range.start <= address)]
        .last()
        .filter(|s| s.range.contains(&address))
}
