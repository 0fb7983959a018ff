//! Sorts both traces by cell, and replays a cell's accesses to learn what it holds around each.

use crate::ordering::{Position, position};
use crate::windows::{Window, Windows};
use crate::{Outcome, Pair, Rule};
use cmmfuzz_model::{Action, Cell, Layout, Op, Trace};
use std::ops::Range;

/// What a cell holds. A trace written by hand may leave bits unknown.
#[derive(Clone, Copy, Default)]
pub struct Value {
    pub bits: u64,
    pub known: u64,
}

impl Value {
    fn overlaid(self, (bits, covered): (u64, u64)) -> Self {
        Self { bits: self.bits & !covered | bits, known: self.known | covered }
    }

    /// Whether `other`, from the same trace, is known to be the same.
    pub fn is(self, other: Self, cell: &Cell) -> bool {
        ((self.bits ^ other.bits) | (self.known ^ other.known)) & cell.mask == 0
    }
}

#[derive(Clone, Copy)]
pub struct Access {
    pub index: u32,
    /// Its place among the trace's accesses to the cell.
    pub ordinal: u32,
    /// For an optimised access, both ends are its position.
    pub window: Window,
    /// How many atomic accesses and lock operations come before it.
    pub segment: u32,
    pub reads: bool,
    pub writes: bool,
    /// It is atomic, or plays an atomic access, and so is already accounted for.
    pub has_role: bool,
    /// False when it only touches another cell of the same memory location.
    pub touches: bool,
    pub before: Value,
    pub after: Value,
}

impl Access {
    pub fn position(&self) -> Position {
        self.window.start
    }

    /// Whether it is this module's business to name its rule.
    pub fn is_plain(&self) -> bool {
        self.touches && !self.has_role
    }
}

/// One trace, sorted by cell.
struct Side<'a> {
    trace: &'a Trace,
    /// Where each cell's entries end.
    ends: Vec<u32>,
    /// An action's index, and its segment doubled, plus one if it has a role.
    entries: Vec<(u32, u32)>,
    initial: Vec<Value>,
}

fn cells_of(layout: &Layout, action: &Action) -> Range<usize> {
    layout.locations_of(action.address, action.size)
}

impl<'a> Side<'a> {
    fn new(layout: &Layout, trace: &'a Trace, cells: &Range<usize>, has_role: impl Fn(usize, &Action) -> bool) -> Self {
        let mut ends = vec![0; cells.len()];
        trace
            .actions()
            .iter()
            .flat_map(|action| cells_of(layout, action))
            .for_each(|cell| ends[cell - cells.start] += 1);
        let mut total = 0;
        for end in &mut ends {
            total += std::mem::replace(end, total);
        }
        let (mut entries, mut segment) = (vec![(0, 0); total as usize], 0);
        for (index, action) in trace.actions().iter().enumerate() {
            let has_role = u32::from(has_role(index, action));
            for cell in cells_of(layout, action) {
                let end = &mut ends[cell - cells.start];
                entries[*end as usize] = (index as u32, 2 * segment + has_role);
                *end += 1;
            }
            segment += has_role;
        }
        let mut initial = vec![Value::default(); cells.len()];
        for &(address, bits) in &trace.initial {
            if let Some(value) = initial.get_mut(layout.cell_index(address).wrapping_sub(cells.start)) {
                *value = Value { bits, known: u64::MAX };
            }
        }
        Self { trace, ends, entries, initial }
    }

    fn entries(&self, slot: usize) -> &[(u32, u32)] {
        &self.entries[if slot == 0 { 0 } else { self.ends[slot - 1] as usize }..self.ends[slot] as usize]
    }

    fn replay(
        &self,
        slot: usize,
        cell: &Cell,
        mut memory: Value,
        window: impl Fn(u32) -> Window,
        out: &mut Vec<Access>,
    ) {
        out.clear();
        for &(index, tag) in self.entries(slot) {
            let action = &self.trace.actions()[index as usize];
            let (bits, covered) = cell.slice(action.address, self.trace.value(action));
            let before = if action.reads() { memory.overlaid((bits, covered)) } else { memory };
            memory = match action.op {
                Op::Rmw => memory.overlaid(cell.slice(action.address, self.trace.value_after(action))),
                _ => memory.overlaid((bits, covered)),
            };
            if action.op != Op::Foreign {
                // A locked instruction that changes nothing cannot undo another thread's write.
                let writes = action.writes() && !self.trace.is_idle_rmw(action);
                let (window, segment, has_role, touches) = (window(index), tag / 2, tag % 2 == 1, covered != 0);
                let (ordinal, reads) = (out.len() as u32, action.reads());
                out.push(Access {
                    index,
                    ordinal,
                    window,
                    segment,
                    reads,
                    writes,
                    has_role,
                    touches,
                    before,
                    after: memory,
                });
            }
        }
    }
}

pub struct Buckets<'a> {
    layout: &'a Layout,
    cells: Range<usize>,
    reference: Side<'a>,
    optimised: Side<'a>,
}

impl<'a> Buckets<'a> {
    pub fn new(pair: &Pair<'a>, outcome: &Outcome) -> Self {
        let layout = pair.layout;
        let actions = pair.reference.actions().iter().chain(pair.optimised.actions()).filter(|action| action.size > 0);
        let (from, to) = actions.fold((u32::MAX, 0), |(from, to), a| (from.min(a.address), to.max(a.address + a.size)));
        let cells = layout.locations_of(from, to.saturating_sub(from));
        let plays_role = |index: usize, _: &Action| matches!(outcome.optimised[index].rule, Rule::Kept | Rule::IdleRmw);
        Self {
            reference: Side::new(layout, pair.reference, &cells, |_, action| action.is_sync()),
            optimised: Side::new(layout, pair.optimised, &cells, plays_role),
            layout,
            cells,
        }
    }

    pub fn cells(&self) -> Range<usize> {
        self.cells.clone()
    }

    /// Fills in both lists, or returns false if the cell has no plain access.
    pub fn replay(
        &self,
        index: usize,
        windows: &Windows,
        sources: &mut Vec<Access>,
        targets: &mut Vec<Access>,
    ) -> bool {
        let (slot, cell) = (index - self.cells.start, self.layout.cell(index));
        if self.reference.entries(slot).iter().chain(self.optimised.entries(slot)).all(|(_, tag)| tag % 2 == 1) {
            return false;
        }
        // Both runs start from the same memory, so what only one trace tells holds for the other too.
        let (source, target) = (self.reference.initial[slot], self.optimised.initial[slot]);
        let either = |own: Value, other: Value| if own.known == 0 { other } else { own };
        self.reference.replay(slot, cell, either(source, target), |index| windows.of(index), sources);
        let start = either(target, sources.first().map_or(source, |first| first.before));
        self.optimised.replay(
            slot,
            cell,
            start,
            |index| Window { start: position(index), end: position(index) },
            targets,
        );
        true
    }
}
