//! How the reference uses each cell that it accesses as volatile, or that is declared so.

use crate::cell_map::CellMap;
use crate::pair::Pair;
use cmmfuzz_model::{Action, Layout, Volatility};
use std::collections::HashMap;
use std::ops::Range;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    volatile: bool,
    pub atomic: bool,
    pub loose: bool,
    /// Whether it has plain loads, and plain stores.
    pub plain: [bool; 2],
}

pub struct Usages<'a> {
    layout: &'a Layout,
    cells: CellMap<Usage>,
    /// By cell and by whether they write.
    plain_accesses: HashMap<(usize, bool), Vec<u32>>,
}

pub fn cells_of(layout: &Layout, action: &Action) -> Range<usize> {
    layout.cells_of(action.address, if action.is_access() { action.size } else { 0 })
}

impl<'a> Usages<'a> {
    /// `None` if neither trace touches such a cell.
    pub fn new(pair: &Pair<'a>) -> Option<Self> {
        let (layout, sources) = (pair.layout, pair.reference.actions());
        let is_volatile = |action: &Action| action.volatility != Volatility::None;
        let is_declared = |action: &Action| cells_of(layout, action).any(|cell| layout.cell(cell).qualifiers.volatile);
        if !sources.iter().any(is_volatile) && !pair.targets.iter().any(is_declared) {
            return None;
        }
        let mut usages = Self { layout, cells: CellMap::new(layout.cell_count()), plain_accesses: HashMap::new() };
        for cell in sources.iter().filter(|action| is_volatile(action)).flat_map(|action| cells_of(layout, action)) {
            usages.cells.entry(cell).volatile = true;
        }
        for (source, action) in (0..).zip(sources) {
            for cell in cells_of(layout, action) {
                if usages.of(cell).is_none() {
                    continue;
                }
                let usage = usages.cells.entry(cell);
                usage.atomic |= action.is_atomic_access();
                usage.loose |= action.volatility == Volatility::Loose && !action.is_atomic_access();
                if !is_volatile(action) && !action.is_atomic_access() {
                    usage.plain[usize::from(action.writes())] = true;
                    usages.plain_accesses.entry((cell, action.writes())).or_default().push(source);
                }
            }
        }
        for (source, action) in pair.unseen_ends() {
            for cell in layout.cells_of(action.address, action.size) {
                if usages.of(cell).is_some() {
                    usages.cells.entry(cell).plain = [true; 2];
                    for writes in [false, true] {
                        usages.plain_accesses.entry((cell, writes)).or_default().push(source);
                    }
                }
            }
        }
        Some(usages)
    }

    /// `None` for a cell that is not volatile in any way.
    #[inline]
    pub fn of(&self, cell: usize) -> Option<Usage> {
        let usage = self.cells.get(cell);
        (usage.volatile || self.layout.cell(cell).qualifiers.volatile).then_some(usage)
    }

    /// The reference's plain stores, or loads, of a volatile cell.
    pub fn plain_accesses(&self, cell: usize, writes: bool) -> &[u32] {
        if self.cells.get(cell).plain[usize::from(writes)] { &self.plain_accesses[&(cell, writes)] } else { &[] }
    }
}
