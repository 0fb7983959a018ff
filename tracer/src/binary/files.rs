//! The source files of a program, and what the debug information calls them.

use super::dwarf::Info;
use super::elf::parse_elf;
use crate::Error;
use std::path::{Path, PathBuf};

/// What is known of one source file before the executable is read.
pub struct Compiled {
    /// A file that defines nothing has no compilation unit.
    pub has_unit: bool,
    pub preprocessed: PathBuf,
}

impl Compiled {
    pub fn read(object_file: &Path) -> Result<Self, Error> {
        let bytes = std::fs::read(object_file)?;
        let elf = parse_elf(&bytes)?;
        let has_unit = elf.section_headers.iter().any(|it| elf.shdr_strtab.get_at(it.sh_name) == Some(".debug_info"));
        Ok(Self { has_unit, preprocessed: object_file.with_extension("i") })
    }
}

/// The paths of the source files, in the order of the link.
pub struct Files(Vec<Option<PathBuf>>);

impl Files {
    /// The program's own units come first, in the order of `compiled`.
    pub fn new(info: &Info, compiled: &[Compiled]) -> Self {
        let mut paths = (0..info.units.len()).map(|unit| info.unit_path(unit));
        Self(compiled.iter().map(|file| if file.has_unit { paths.next() } else { None }).collect())
    }

    pub fn unit_count(&self) -> usize {
        self.0.iter().flatten().count()
    }

    /// Compilers may spell the folder differently, so the name decides if the whole path does not.
    pub fn index_of(&self, path: &Path) -> Option<usize> {
        let same_path = self.0.iter().position(|own| own.as_deref() == Some(path));
        same_path
            .or_else(|| self.0.iter().position(|own| own.as_ref().is_some_and(|it| it.file_name() == path.file_name())))
    }
}
