//! The table of a layout's cells. A cell takes 24 bytes and may describe one, so only the first are stored. The others
//! are worked out again from their objects' shapes, a window at a time, when they are first asked for.

use crate::shape::{Class, Leaf, Qualifiers, Shape};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

/// An offset into the objects of a [`Layout`](crate::Layout), laid end to end.
pub type Address = u32;

/// Up to eight bytes of one memory location, or of padding. Cells tile the address space.
#[derive(Clone, Copy, Debug)]
pub struct Cell {
    pub start: Address,
    pub size: u8,
    pub class: Class,
    pub qualifiers: Qualifiers,
    /// The bits that hold a value.
    pub mask: u64,
}

impl Cell {
    pub fn end(&self) -> Address {
        self.start + u32::from(self.size)
    }

    /// The part of `bytes`, which lie at `address`, that falls in this cell, and the bits that it covers.
    #[inline]
    pub fn slice(&self, address: Address, bytes: &[u8]) -> (u64, u64) {
        let (from, to) = (self.start.max(address), self.end().min(address + bytes.len() as u32));
        if from >= to {
            return (0, 0);
        }
        let part = &bytes[(from - address) as usize..(to - address) as usize];
        let value = match *part {
            [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
            [a, b, c, d, e, f, g, h] => u64::from_le_bytes([a, b, c, d, e, f, g, h]),
            _ => crate::little_endian(part),
        };
        let shift = (from - self.start) * 8;
        (value << shift, crate::shape::byte_mask(to - from) << shift)
    }
}

/// Windows start at multiples of this many cells.
const BLOCK: usize = 1 << 12;
const STORED: usize = 64 * BLOCK;

/// At level `n`, a window starts every `BLOCK << n` cells and is twice as long, so one holds any range of that length.
type Windows = Vec<Vec<OnceLock<Vec<Cell>>>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Cells {
    objects: Vec<(Range<Address>, Arc<Shape>)>,
    count: usize,
    stored: Vec<Cell>,
    /// For the stored cells.
    cell_of_byte: Vec<u32>,
    block_starts: Vec<Address>,
    windows: OnceLock<Windows>,
}

/// Gives, in order, the cells of an object that start within `wanted`. That must itself start where a cell does.
fn tile(span: &Range<Address>, shape: &Shape, wanted: Range<Address>, mut emit: impl FnMut(Cell)) {
    let size = span.end - span.start;
    let wanted = wanted.start.saturating_sub(span.start)..wanted.end.min(span.end) - span.start;
    let mut put = |Leaf { offset, size, mask, class, mut qualifiers }: Leaf| {
        qualifiers.joined &= span.start + offset > 0;
        emit(Cell { start: span.start + offset, size: size as u8, class, qualifiers, mask });
    };
    let padding = |offset| Leaf { offset, size: 1, mask: 0, class: Class::Padding, qualifiers: Qualifiers::default() };
    let mut next = wanted.start;
    let mut place = |leaf: Leaf| {
        if leaf.offset >= next && leaf.offset + leaf.size <= size {
            (next..leaf.offset.min(wanted.end)).for_each(|offset| put(padding(offset)));
            if leaf.offset < wanted.end {
                put(leaf);
            }
            next = leaf.offset + leaf.size;
        }
    };
    shape.flatten(0, Qualifiers::default(), &wanted, &mut place);
    let typed = (shape.size() as u32).min(size);
    Shape::Unknown { size: size - typed }.flatten(typed, Qualifiers::default(), &wanted, &mut place);
    (next..wanted.end).for_each(|offset| put(padding(offset)));
}

impl Cells {
    /// The address after the last object.
    pub fn end(&self) -> Address {
        self.objects.last().map_or(0, |(span, _)| span.end)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn add(&mut self, size: u32, shape: Arc<Shape>) {
        let span = self.end()..self.end() + size;
        tile(&span, &shape, span.clone(), |cell| {
            if self.count.is_multiple_of(BLOCK) {
                self.block_starts.push(cell.start);
            }
            if self.count < STORED {
                self.cell_of_byte.extend(std::iter::repeat_n(self.count as u32, cell.size.into()));
                self.stored.push(cell);
            }
            self.count += 1;
        });
        self.objects.push((span, shape));
        self.windows.take();
    }

    #[inline]
    pub fn get(&self, range: Range<usize>) -> &[Cell] {
        self.stored.get(range.clone()).unwrap_or_else(|| self.in_window(range))
    }

    #[inline]
    pub fn index_at(&self, address: Address) -> usize {
        self.cell_of_byte.get(address as usize).map_or_else(|| self.search(address), |&index| index as usize)
    }

    #[cold]
    fn search(&self, address: Address) -> usize {
        assert!(address < self.end(), "the address {address} is in no object");
        let first = (self.block_starts.partition_point(|&start| start <= address) - 1) * BLOCK;
        first + self.in_window(first..self.count.min(first + BLOCK)).partition_point(|cell| cell.start <= address) - 1
    }

    #[cold]
    fn in_window(&self, range: Range<usize>) -> &[Cell] {
        let level_for = |length: usize| length.div_ceil(BLOCK).next_power_of_two().ilog2() as usize;
        let empty_level = |level: usize| vec![OnceLock::new(); self.count / (BLOCK << level) + 1];
        let windows = self.windows.get_or_init(|| (0..=level_for(self.count)).map(empty_level).collect());
        let level = level_for(range.len());
        let (number, first) = (range.start / (BLOCK << level), range.start - range.start % (BLOCK << level));
        let window = windows[level][number].get_or_init(|| self.blocks(first / BLOCK..first / BLOCK + (2 << level)));
        &window[range.start - first..range.end - first]
    }

    fn blocks(&self, blocks: Range<usize>) -> Vec<Cell> {
        let start_of = |block: usize| self.block_starts.get(block).copied().unwrap_or(self.end());
        let wanted = start_of(blocks.start)..start_of(blocks.end);
        let mut cells = Vec::with_capacity(self.count.min(blocks.len() * BLOCK));
        let objects = &self.objects[self.objects.partition_point(|(span, _)| span.end <= wanted.start)..];
        for (span, shape) in objects.iter().take_while(|(span, _)| span.start < wanted.end) {
            tile(span, shape, wanted.clone(), |cell| cells.push(cell));
        }
        cells
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Member;

    #[test]
    fn windows_agree_with_one_pass_over_the_objects() {
        let member = |offset, shape| Member { path: String::new(), offset, shape: Arc::new(shape) };
        let bytes = |count| Shape::Array { element: Arc::new(Shape::scalar(Class::Integer, 1)), count };
        let members = vec![
            member(0, bytes(3)),
            member(8, Shape::scalar(Class::Pointer, 8)),
            member(17, Shape::Unknown { size: 20 }),
        ];
        let small = Shape::Array { element: Arc::new(Shape::Record { size: 40, union: false, members }), count: 9000 };
        let members = vec![member(0, bytes(70_001)), member(70_008, small)];
        let large = Arc::new(Shape::Array {
            element: Arc::new(Shape::Record { size: 430_016, union: false, members }),
            count: 2,
        });

        let (mut cells, mut expected) = (Cells::default(), Vec::new());
        for (size, shape) in [(5, Arc::new(bytes(5))), (large.size() as u32 + 70_003, large), (9, Arc::new(bytes(9)))] {
            let span = cells.end()..cells.end() + size;
            tile(&span, &shape, span.clone(), |cell| expected.push(cell));
            cells.add(size, shape);
        }
        assert!(cells.count() == expected.len() && cells.count() > 2 * STORED);
        assert!(expected.windows(2).all(|pair| pair[0].end() == pair[1].start));
        let essence = |cell: &Cell| (cell.start, cell.size, cell.class, cell.mask);
        for (index, cell) in expected.iter().enumerate() {
            assert_eq!(essence(&cells.get(index..index + 1)[0]), essence(cell));
            assert_eq!(cells.index_at(cell.end() - 1), index);
        }
        for range in [STORED - 1..STORED + 1, STORED + 5..STORED + 5 * BLOCK, 0..expected.len()] {
            assert!(cells.get(range.clone()).iter().map(essence).eq(expected[range].iter().map(essence)));
        }
    }
}
