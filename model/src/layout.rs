//! A program's objects in one address space that does not depend on how a build was linked.

use crate::cells::{Address, Cell, Cells};
use crate::shape::Shape;
use std::ops::Range;
use std::sync::Arc;

/// The address of fences, barriers, and locks that are not in any object.
pub const NOWHERE: Address = Address::MAX;

#[derive(Clone, Debug)]
pub struct Object {
    pub name: String,
    pub start: Address,
    pub size: u32,
    pub exported: bool,
    shape: Arc<Shape>,
}

impl Object {
    pub fn span(&self) -> Range<Address> {
        self.start..self.start + self.size
    }
}

#[derive(Clone, Debug, Default)]
pub struct Layout {
    objects: Vec<Object>,
    cells: Cells,
}

impl Layout {
    pub const MAX_BYTES: u32 = 64 << 20;

    /// Adds an object after the others and returns its index, or `None` if that would pass [`Self::MAX_BYTES`].
    pub fn add(&mut self, name: String, size: u64, shape: Arc<Shape>, exported: bool) -> Option<usize> {
        let start = self.cells.end();
        if size.max(shape.size()) > u64::from(Self::MAX_BYTES - start) {
            return None;
        }
        self.cells.add(size as u32, Arc::clone(&shape));
        self.objects.push(Object { name, start, size: size as u32, exported, shape });
        Some(self.objects.len() - 1)
    }

    /// The same layout, in which the chosen objects, by index, are not exported.
    #[must_use]
    pub fn with_statics(&self, is_static: impl Fn(usize) -> bool) -> Self {
        let mut layout = self.clone();
        layout.objects.iter_mut().enumerate().for_each(|(index, object)| object.exported &= !is_static(index));
        layout
    }

    pub fn objects(&self) -> &[Object] {
        &self.objects
    }

    /// The address after the last object.
    pub fn end(&self) -> Address {
        self.cells.end()
    }

    /// Every cell. For megabytes of data that takes much memory, which [`Self::cell`] and [`Self::cells_in`] do not.
    #[inline]
    pub fn cells(&self) -> &[Cell] {
        self.cells_in(0..self.cell_count())
    }

    #[inline]
    pub fn cell_count(&self) -> usize {
        self.cells.count()
    }

    #[inline]
    pub fn cell(&self, index: usize) -> &Cell {
        &self.cells_in(index..index + 1)[0]
    }

    #[inline]
    fn cells_in(&self, indices: Range<usize>) -> &[Cell] {
        self.cells.get(indices)
    }

    pub fn object_index(&self, address: Address) -> usize {
        self.objects.partition_point(|object| object.start <= address) - 1
    }

    pub fn object_at(&self, address: Address) -> &Object {
        &self.objects[self.object_index(address)]
    }

    #[inline]
    pub fn cell_index(&self, address: Address) -> usize {
        self.cells.index_at(address)
    }

    #[inline]
    pub fn cell_at(&self, address: Address) -> &Cell {
        self.cell(self.cell_index(address))
    }

    #[inline]
    pub fn cells_touched(&self, address: Address, size: u32) -> &[Cell] {
        self.cells_in(self.cells_of(address, size))
    }

    /// The cells that an access touches, by index.
    #[inline]
    pub fn cells_of(&self, address: Address, size: u32) -> Range<usize> {
        if size == 0 { 0..0 } else { self.cell_index(address)..self.cell_index(address + size - 1) + 1 }
    }

    /// The cells of every memory location that an access touches.
    #[inline]
    pub fn locations_of(&self, address: Address, size: u32) -> Range<usize> {
        let mut cells = self.cells_of(address, size);
        if !cells.is_empty() {
            while self.cell(cells.start).qualifiers.joined {
                cells.start -= 1;
            }
            while cells.end < self.cell_count() && self.cell(cells.end).qualifiers.joined {
                cells.end += 1;
            }
        }
        cells
    }

    /// The source name of the location at `address` (`s.items[3].count`), and the offset into it.
    pub fn locate(&self, address: Address, size: u32) -> (String, u32) {
        if address == NOWHERE {
            return ("(private)".into(), 0);
        }
        let object = self.object_at(address);
        let mut name = object.name.clone();
        let (leaf, offset) = object.shape.descend(address - object.start, size, &mut name);
        // As in C, an element of what `p` leads to is `p[1]`.
        if name.starts_with('*') && name[object.name.len()..].starts_with('[') {
            name.remove(0);
        }
        if let Shape::Run { fields, .. } = leaf {
            let names: Vec<&str> = fields.iter().map(|field| field.name.as_str()).collect();
            name += &if let [only] = names[..] { format!(".{only}") } else { format!(".{{{}}}", names.join(",")) };
        }
        (name, offset)
    }

    /// Whether these bytes are a whole struct or union, and so neither a scalar nor a vector.
    pub fn is_record(&self, address: Address, size: u32) -> bool {
        let object = self.object_at(address);
        object.shape.has_record_at(address - object.start, size)
    }

    /// As [`Self::locate`], with the offset spelled `+N`.
    pub fn name(&self, address: Address, size: u32) -> String {
        match self.locate(address, size) {
            (name, 0) => name,
            (name, offset) => format!("{name}+{offset}"),
        }
    }

    /// The C lvalues that make up a cell, each with its share of `value`. `None` if the cell holds only part of one.
    pub fn assignments(&self, cell: &Cell, value: u64) -> Option<Vec<(String, u64)>> {
        let object = self.object_at(cell.start);
        let mut name = object.name.clone();
        match object.shape.descend(cell.start - object.start, cell.size.into(), &mut name) {
            (leaf, offset) if offset != 0 || leaf.size() != u64::from(cell.size) => None,
            (Shape::Run { fields, .. }, _) => {
                let share = |first: u32, width: u32| value >> first & u64::MAX >> (64 - width);
                Some(fields.iter().map(|f| (format!("{name}.{}", f.name), share(f.first_bit, f.width))).collect())
            }
            _ => Some(vec![(name, value)]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BitField, Class, Member};

    fn member(path: &str, offset: u32, shape: Shape) -> Member {
        Member { path: path.into(), offset, shape: Arc::new(shape) }
    }

    fn layout_of(shape: Shape) -> Layout {
        let mut layout = Layout::default();
        layout.add("s".into(), shape.size(), Arc::new(shape), true).unwrap();
        layout
    }

    #[test]
    fn a_long_run_is_one_location_with_padding_bits() {
        let field = |name: &str, first_bit, width| BitField { name: name.into(), first_bit, width };
        let run = Shape::Run { size: 9, fields: vec![field("a", 0, 60), field("b", 64, 3)] };
        let members = vec![member("", 0, run), member(".c", 12, Shape::scalar(Class::Integer, 4))];
        let layout = layout_of(Shape::Record { size: 16, union: false, members });
        assert_eq!(layout.locations_of(8, 1), 0..2);
        assert_eq!([layout.cell(0).mask, layout.cell(1).mask], [(1 << 60) - 1, 7]);
        assert_eq!(layout.cell_at(10).class, Class::Padding);
        assert_eq!([layout.name(8, 1), layout.name(12, 4)], ["s.{a,b}+8", "s.c"]);
    }

    #[test]
    fn union_members_overlap_by_byte() {
        let members =
            vec![member(".c", 0, Shape::scalar(Class::Integer, 1)), member(".i", 0, Shape::scalar(Class::Integer, 4))];
        let layout = layout_of(Shape::Record { size: 4, union: true, members });
        let cells: Vec<_> = layout.cells().iter().map(|cell| (cell.size, cell.qualifiers.slack)).collect();
        assert_eq!(cells, [(1, false), (3, true)]);
        assert_eq!([layout.name(0, 1), layout.name(0, 4)], ["s.c", "s.i"]);
    }

    #[test]
    fn unknown_data_has_a_cell_for_each_aligned_word() {
        let members = vec![member(".u", 6, Shape::Unknown { size: 19 })];
        let layout = layout_of(Shape::Record { size: 25, union: false, members });
        let data = layout.cells().iter().filter(|cell| cell.class == Class::Opaque);
        assert_eq!(
            Vec::from_iter(data.map(|cell| (cell.start, cell.size))),
            [(6, 1), (7, 1), (8, 8), (16, 8), (24, 1)]
        );
        assert_eq!((layout.name(16, 8).as_str(), layout.locations_of(16, 8).len()), ("s.u+10", 1));
    }

    #[test]
    fn too_much_data_is_refused() {
        let huge = Shape::Array { element: Arc::new(Shape::scalar(Class::Integer, 8)), count: 1 << 30 };
        assert_eq!(Layout::default().add("a".into(), huge.size(), Arc::new(huge), true), None);
    }
}
