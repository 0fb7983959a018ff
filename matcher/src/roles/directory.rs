//! Numbers the reference's atomic objects and locks, and finds those that an action touches.

use crate::cell_map::CellMap;
use cmmfuzz_model::{Action, Address, Layout};
use std::collections::BTreeMap;

pub struct Directory<'a> {
    layout: &'a Layout,
    /// Each object's address and size. Atomic accesses of two sizes at one address make two objects.
    extents: Vec<(Address, u32)>,
    locks: BTreeMap<Address, u32>,
    /// For each cell, a list of the objects that cover it. A link is one more than an index into `links`.
    heads: CellMap<u32>,
    links: Vec<(u32, u32)>,
}

impl<'a> Directory<'a> {
    pub fn new(layout: &'a Layout) -> Self {
        let heads = CellMap::new(layout.cell_count());
        Self { layout, extents: Vec::new(), locks: BTreeMap::new(), heads, links: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.extents.len()
    }

    pub fn extent(&self, object: u32) -> (Address, u32) {
        self.extents[object as usize]
    }

    /// The number of the object that a synchronising action is on.
    pub fn enter(&mut self, action: &Action) -> u32 {
        if let Some(object) = self.find(action) {
            return object;
        }
        let object = self.extents.len() as u32;
        self.extents.push((action.address, action.size));
        if action.is_lock_operation() {
            self.locks.insert(action.address, object);
        }
        for cell in self.layout.cells_of(action.address, action.size) {
            let head = self.heads.entry(cell);
            self.links.push((object, *head));
            *head = self.links.len() as u32;
        }
        object
    }

    fn covering(&self, cell: usize) -> impl Iterator<Item = u32> {
        let link = |link: u32| link.checked_sub(1).map(|at| self.links[at as usize]);
        std::iter::successors(link(self.heads.get(cell)), move |&(_, next)| link(next)).map(|(object, _)| object)
    }

    /// The object with exactly the address and size of an access or lock operation.
    #[inline]
    pub fn find(&self, action: &Action) -> Option<u32> {
        if action.is_lock_operation() {
            return self.locks.get(&action.address).copied();
        }
        if action.size == 0 {
            return None;
        }
        let mut objects = self.covering(self.layout.cell_index(action.address));
        objects.find(|&object| self.extent(object) == (action.address, action.size))
    }

    /// Visits each object that shares a byte with an access, once.
    #[inline]
    pub fn overlapping(&self, action: &Action, mut visit: impl FnMut(u32)) {
        for cell in self.layout.cells_of(action.address, action.size) {
            for object in self.covering(cell) {
                let (address, size) = self.extent(object);
                let first = address.max(action.address);
                if first < (address + size).min(action.address + action.size) && self.layout.cell_index(first) == cell {
                    visit(object);
                }
            }
        }
    }
}
