//! Variables, functions and line numbers from DWARF 4 and 5.

use super::elf::Executable;
use gimli::{AttributeValue, DwAt, LittleEndian, Operation, UnitOffset, constants as dw};
use std::path::PathBuf;

pub type Slice<'a> = gimli::EndianSlice<'a, LittleEndian>;
pub type Entry<'a> = gimli::DebuggingInformationEntry<Slice<'a>>;

/// The debug information of the one translation unit under test.
pub struct Info<'a> {
    dwarf: gimli::Dwarf<Slice<'a>>,
    unit: gimli::Unit<Slice<'a>>,
}

/// A variable that lies whole, and in its declared form, at one address.
pub struct Variable {
    pub name: String,
    /// The function that it is local to.
    pub scope: Option<String>,
    pub line: u64,
    pub address: u64,
    pub is_external: bool,
    pub type_offset: Option<UnitOffset>,
}

pub struct Subprogram {
    pub name: String,
    pub symbol: String,
    pub result: Option<UnitOffset>,
    pub parameters: Vec<Option<UnitOffset>>,
}

impl<'a> Info<'a> {
    pub fn load(executable: &'a Executable) -> gimli::Result<Option<Self>> {
        let section =
            |id: gimli::SectionId| Ok::<_, gimli::Error>(Slice::new(executable.section(id.name()), LittleEndian));
        let dwarf = gimli::Dwarf::load(section)?;
        let Some(header) = dwarf.units().next()? else { return Ok(None) };
        Ok(Some(Self { unit: dwarf.unit(header)?, dwarf }))
    }

    pub fn entry(&self, offset: UnitOffset) -> gimli::Result<Entry<'a>> {
        self.unit.entry(offset)
    }

    pub fn is_from_clang(&self) -> bool {
        let root = self.entry(self.unit.header.root_offset()).ok();
        root.and_then(|root| self.text(&root, dw::DW_AT_producer)).is_some_and(|producer| producer.contains("clang"))
    }

    pub fn children(&self, offset: UnitOffset) -> gimli::Result<Vec<Entry<'a>>> {
        let mut tree = self.unit.entries_tree(Some(offset))?;
        let mut children = tree.root()?.children();
        let mut entries = Vec::new();
        while let Some(child) = children.next()? {
            entries.push(child.entry().clone());
        }
        Ok(entries)
    }

    /// An attribute of the entry, or of the declaration that it completes.
    pub fn attribute(&self, entry: &Entry<'a>, name: DwAt) -> Option<AttributeValue<Slice<'a>>> {
        let origin = |entry: &Entry<'a>| match entry
            .attr_value(dw::DW_AT_specification)
            .or(entry.attr_value(dw::DW_AT_abstract_origin))?
        {
            AttributeValue::UnitRef(offset) => self.entry(offset).ok(),
            _ => None,
        };
        entry
            .attr_value(name)
            .or_else(|| std::iter::successors(origin(entry), origin).take(3).find_map(|e| e.attr_value(name)))
    }

    pub fn text(&self, entry: &Entry<'a>, name: DwAt) -> Option<String> {
        self.string(self.attribute(entry, name)?)
    }

    fn string(&self, value: AttributeValue<Slice<'a>>) -> Option<String> {
        Some(self.dwarf.attr_string(&self.unit, value).ok()?.to_string_lossy().into_owned())
    }

    pub fn number(&self, entry: &Entry<'a>, name: DwAt) -> Option<u64> {
        match self.attribute(entry, name)? {
            AttributeValue::Sdata(signed) => Some(signed as u64),
            AttributeValue::FileIndex(index) => Some(index),
            value => value.udata_value(),
        }
    }

    pub fn type_of(&self, entry: &Entry<'a>) -> Option<UnitOffset> {
        match self.attribute(entry, dw::DW_AT_type)? {
            AttributeValue::UnitRef(offset) => Some(offset),
            _ => None,
        }
    }

    /// The address, if that is all there is to the location. A variable that was split or shrunk has more.
    fn plain_address(&self, entry: &Entry<'a>) -> Option<u64> {
        let mut operations = entry.attr_value(dw::DW_AT_location)?.exprloc_value()?.operations(self.unit.encoding());
        let address = match operations.next().ok()?? {
            Operation::Address { address } => address,
            Operation::AddressIndex { index } => self.dwarf.address(&self.unit, index).ok()?,
            _ => return None,
        };
        operations.next().ok()?.is_none().then_some(address)
    }

    /// The variables with static storage, and the functions defined with external linkage.
    pub fn definitions(&self) -> gimli::Result<(Vec<Variable>, Vec<Subprogram>)> {
        let (mut variables, mut subprograms) = (Vec::new(), Vec::<Subprogram>::new());
        // The enclosing function: its depth, its entry, and whether it is the last of `subprograms`.
        let mut scope: Option<(isize, UnitOffset, bool)> = None;
        let mut cursor = self.unit.entries();
        while let Some(entry) = cursor.next_dfs()? {
            scope = scope.filter(|(depth, ..)| *depth < entry.depth());
            let is_external = || self.attribute(entry, dw::DW_AT_external).is_some();
            match entry.tag() {
                dw::DW_TAG_subprogram if scope.is_none() => {
                    let has_code = entry.has_attr(dw::DW_AT_low_pc) || entry.has_attr(dw::DW_AT_ranges);
                    let is_method = || self.attribute(entry, dw::DW_AT_object_pointer).is_some();
                    let name =
                        (has_code && is_external() && !is_method()).then(|| self.text(entry, dw::DW_AT_name)).flatten();
                    scope = Some((entry.depth(), entry.offset(), name.is_some()));
                    if let Some(name) = name {
                        let symbol = self.text(entry, dw::DW_AT_linkage_name).unwrap_or_else(|| name.clone());
                        subprograms.push(Subprogram {
                            name,
                            symbol,
                            result: self.type_of(entry),
                            parameters: Vec::new(),
                        });
                    }
                }
                dw::DW_TAG_formal_parameter
                    if scope.is_some_and(|(depth, _, listed)| listed && depth + 1 == entry.depth()) =>
                {
                    subprograms
                        .last_mut()
                        .into_iter()
                        .for_each(|function| function.parameters.push(self.type_of(entry)));
                }
                dw::DW_TAG_variable => {
                    if let Some(address) = self.plain_address(entry)
                        && let Some(name) = self.text(entry, dw::DW_AT_name)
                    {
                        let scope =
                            scope.and_then(|(_, offset, _)| self.text(&self.entry(offset).ok()?, dw::DW_AT_name));
                        let (line, type_offset) =
                            (self.number(entry, dw::DW_AT_decl_line).unwrap_or(0), self.type_of(entry));
                        variables.push(Variable {
                            name,
                            scope,
                            line,
                            address,
                            is_external: is_external(),
                            type_offset,
                        });
                    }
                }
                _ => {}
            }
        }
        Ok((variables, subprograms))
    }

    pub fn file_path(&self, index: u64) -> Option<PathBuf> {
        let header = self.unit.line_program.as_ref()?.header();
        let file = header.file(index)?;
        let mut path =
            PathBuf::from(self.unit.comp_dir.map(|dir| dir.to_string_lossy().into_owned()).unwrap_or_default());
        path.extend(file.directory(header).and_then(|directory| self.string(directory)));
        path.push(self.string(file.path_name())?);
        Some(path)
    }

    /// Addresses in order, each with the line of the main source file from there on, or 0 if there is none.
    pub fn lines(&self) -> gimli::Result<Vec<(u64, u32)>> {
        let Some(program) = self.unit.line_program.clone() else { return Ok(Vec::new()) };
        let main = PathBuf::from(self.unit.name.map(|name| name.to_string_lossy().into_owned()).unwrap_or_default());
        let files = 0..=program.header().file_names().len() as u64;
        let is_main: Vec<bool> =
            files.map(|i| self.file_path(i).is_some_and(|p| p.file_name() == main.file_name())).collect();
        let (mut rows, mut lines) = (program.rows(), Vec::new());
        while let Some((_, row)) = rows.next_row()? {
            if row.end_sequence() || is_main.get(row.file_index() as usize) == Some(&true) {
                let line = row.line().filter(|_| !row.end_sequence()).map_or(0, |line| line.get() as u32);
                lines.push((row.address(), line));
            }
        }
        lines.sort_by_key(|&(address, line)| (address, line != 0));
        Ok(lines)
    }
}
