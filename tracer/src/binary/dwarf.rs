//! Entries of DWARF 4 and 5, and the references between them.

use super::elf::Executable;
use gimli::{AttributeValue, DwAt, LittleEndian, UnitOffset, UnitType, constants as dw};
use std::ffi::OsStr;
use std::ops::{Deref, Range};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub type Slice<'a> = gimli::EndianSlice<'a, LittleEndian>;
type Die<'a> = gimli::DebuggingInformationEntry<Slice<'a>>;

/// Where an entry lies: its unit, by index, and its offset in that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Id(usize, UnitOffset);

#[derive(Clone)]
pub struct Entry<'a> {
    pub unit: usize,
    die: Die<'a>,
}

impl<'a> Deref for Entry<'a> {
    type Target = Die<'a>;

    fn deref(&self) -> &Die<'a> {
        &self.die
    }
}

impl Entry<'_> {
    pub fn id(&self) -> Id {
        Id(self.unit, self.offset())
    }
}

pub struct Info<'a> {
    dwarf: gimli::Dwarf<Slice<'a>>,
    /// Compilation units come first, in the order of the link. The first are the source files under test.
    pub units: Vec<gimli::Unit<Slice<'a>>>,
}

fn signature_of(unit: &gimli::Unit<Slice>) -> Option<(gimli::DebugTypeSignature, UnitOffset)> {
    match unit.header.type_() {
        UnitType::Type { type_signature, type_offset } => Some((type_signature, type_offset)),
        _ => None,
    }
}

impl<'a> Info<'a> {
    pub fn load(executable: &'a Executable) -> gimli::Result<Option<Self>> {
        let section =
            |id: gimli::SectionId| Ok::<_, gimli::Error>(Slice::new(executable.section(id.name()), LittleEndian));
        let dwarf = gimli::Dwarf::load(section)?;
        let (mut headers, mut type_headers, mut units) = (dwarf.units(), dwarf.type_units(), Vec::new());
        while let Some(header) = headers.next()? {
            units.push(dwarf.unit(header)?);
        }
        while let Some(header) = type_headers.next()? {
            units.push(dwarf.unit(header)?);
        }
        units.sort_by_key(|unit| signature_of(unit).is_some());
        Ok((!units.is_empty()).then_some(Self { dwarf, units }))
    }

    pub fn entry(&self, Id(unit, offset): Id) -> gimli::Result<Entry<'a>> {
        Ok(Entry { unit, die: self.units[unit].entry(offset)? })
    }

    /// Visits a unit's entries, each before its children.
    pub fn walk(&self, unit: usize, mut visit: impl FnMut(&Entry<'a>), tags: &[gimli::DwTag]) -> gimli::Result<()> {
        let mut cursor = self.units[unit].entries();
        while let Some(die) = cursor.next_dfs()? {
            if tags.contains(&die.tag()) {
                visit(&Entry { unit, die: die.clone() });
            }
        }
        Ok(())
    }

    pub fn is_from_clang(&self) -> bool {
        let root = self.entry(Id(0, self.units[0].header.root_offset())).ok();
        root.and_then(|root| self.text(&root, dw::DW_AT_producer)).is_some_and(|producer| producer.contains("clang"))
    }

    pub fn children(&self, parent: &Entry) -> gimli::Result<Vec<Entry<'a>>> {
        let mut tree = self.units[parent.unit].entries_tree(Some(parent.offset()))?;
        let mut children = tree.root()?.children();
        let mut entries = Vec::new();
        while let Some(child) = children.next()? {
            entries.push(Entry { unit: parent.unit, die: child.entry().clone() });
        }
        Ok(entries)
    }

    fn target(&self, unit: usize, reference: AttributeValue<Slice<'a>>) -> Option<Id> {
        let mut units = self.units.iter().enumerate();
        match reference {
            AttributeValue::UnitRef(offset) => Some(Id(unit, offset)),
            AttributeValue::DebugInfoRef(offset) => {
                units.find_map(|(at, it)| Some(Id(at, offset.to_unit_offset(&it.header)?)))
            }
            AttributeValue::DebugTypesRef(wanted) => {
                units.find_map(|(at, it)| signature_of(it).filter(|own| own.0 == wanted).map(|own| Id(at, own.1)))
            }
            _ => None,
        }
    }

    /// An attribute of the entry, or of the declaration that it completes, with the unit that holds it.
    fn inherited(&self, entry: &Entry<'a>, name: DwAt) -> Option<(usize, AttributeValue<Slice<'a>>)> {
        let origin = |entry: &Entry<'a>| {
            let reference = entry.attr_value(dw::DW_AT_specification).or(entry.attr_value(dw::DW_AT_abstract_origin))?;
            self.entry(self.target(entry.unit, reference)?).ok()
        };
        let own = |entry: &Entry<'a>| Some((entry.unit, entry.attr_value(name)?));
        own(entry).or_else(|| std::iter::successors(origin(entry), origin).take(3).find_map(|it| own(&it)))
    }

    pub fn has(&self, entry: &Entry<'a>, name: DwAt) -> bool {
        self.inherited(entry, name).is_some()
    }

    pub fn text(&self, entry: &Entry<'a>, name: DwAt) -> Option<String> {
        let (unit, value) = self.inherited(entry, name)?;
        Some(self.dwarf.attr_string(&self.units[unit], value).ok()?.to_string_lossy().into_owned())
    }

    pub fn number(&self, entry: &Entry<'a>, name: DwAt) -> Option<u64> {
        match self.inherited(entry, name)?.1 {
            AttributeValue::Sdata(signed) => Some(signed as u64),
            AttributeValue::FileIndex(index) => Some(index),
            value => value.udata_value(),
        }
    }

    /// A type that a type unit defines is given by that definition.
    pub fn type_of(&self, entry: &Entry<'a>) -> Option<Id> {
        let (unit, reference) = self.inherited(entry, dw::DW_AT_type)?;
        let id = self.target(unit, reference)?;
        let definition = || self.target(id.0, self.entry(id).ok()?.attr_value(dw::DW_AT_signature)?);
        if self.units.len() == 1 { Some(id) } else { definition().or(Some(id)) }
    }

    /// The operations of an attribute that is an expression.
    pub fn expression(&self, entry: &Entry<'a>, name: DwAt) -> Option<Vec<gimli::Operation<Slice<'a>>>> {
        let mut operations = entry.attr_value(name)?.exprloc_value()?.operations(self.units[entry.unit].encoding());
        std::iter::from_fn(|| operations.next().transpose()).collect::<Result<_, _>>().ok()
    }

    /// The address, if that is all there is to the location. A variable that was split or shrunk has more.
    pub fn plain_address(&self, entry: &Entry<'a>) -> Option<u64> {
        let (start, offset) = match self.expression(entry, dw::DW_AT_location)?[..] {
            [start] => (start, 0),
            // One of several that the compiler has merged into a block.
            [start, gimli::Operation::PlusConstant { value }] => (start, value),
            _ => return None,
        };
        let start = match start {
            gimli::Operation::Address { address } => address,
            gimli::Operation::AddressIndex { index } => self.dwarf.address(&self.units[entry.unit], index).ok()?,
            _ => return None,
        };
        start.checked_add(offset)
    }

    /// The addresses of an entry's code.
    pub fn ranges(&self, entry: &Entry<'a>) -> Vec<Range<u64>> {
        let Ok(mut ranges) = self.dwarf.die_ranges(&self.units[entry.unit], entry) else { return Vec::new() };
        std::iter::from_fn(|| ranges.next().ok()?).map(|range| range.begin..range.end).collect()
    }

    /// The source file that a unit was compiled from.
    pub fn unit_path(&self, unit: usize) -> PathBuf {
        let parts = [self.units[unit].comp_dir, self.units[unit].name];
        parts.into_iter().flatten().map(|part| OsStr::from_bytes(part.slice())).collect()
    }

    /// The unit that declares an entry. Link-time optimisation puts the definition in another.
    pub fn declaring_unit(&self, entry: &Entry<'a>) -> usize {
        self.inherited(entry, dw::DW_AT_name).map_or(entry.unit, |(unit, _)| unit)
    }

    pub fn file_path(&self, unit: usize, index: u64) -> Option<PathBuf> {
        let unit = &self.units[unit];
        let header = unit.line_program.as_ref()?.header();
        let file = header.file(index)?;
        let text = |value| self.dwarf.attr_string(unit, value).ok();
        let parts = [unit.comp_dir, file.directory(header).and_then(text), Some(text(file.path_name())?)];
        Some(parts.into_iter().flatten().map(|part| OsStr::from_bytes(part.slice())).collect())
    }
}
