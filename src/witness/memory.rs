//! Locations, and the values that a run gives them.

use cmmfuzz_model::{Action, Address, Class, Layout, Op, Trace, little_endian};
use std::collections::BTreeMap;

/// Up to eight bytes of one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Spot {
    pub address: Address,
    pub size: u32,
}

impl Spot {
    pub fn of(action: &Action) -> Self {
        Self { address: action.address, size: action.size }
    }

    pub fn cell_at(layout: &Layout, address: Address) -> Self {
        let cell = layout.cell_at(address);
        Self { address: cell.start, size: cell.size.into() }
    }

    /// The cells that an access touches.
    pub fn cells_of(layout: &Layout, action: &Action) -> impl Iterator<Item = Self> {
        let cells = layout.cells_touched(action.address, action.size).iter();
        cells.filter(|cell| cell.mask != 0).map(|cell| Self { address: cell.start, size: cell.size.into() })
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.address.max(other.address) < self.end().min(other.end())
    }

    pub fn covers(self, other: Self) -> bool {
        self.address <= other.address && other.end() <= self.end()
    }

    pub fn end(self) -> Address {
        self.address + self.size
    }

    pub fn is_exported(self, layout: &Layout) -> bool {
        self.address != cmmfuzz_model::NOWHERE && layout.object_at(self.address).exported
    }

    /// Whether `action` accesses a memory location that this lies in.
    pub fn is_touched_by(self, layout: &Layout, action: &Action) -> bool {
        let own = layout.locations_of(self.address, self.size);
        let other = if action.is_access() { layout.locations_of(action.address, action.size) } else { 0..0 };
        own.start < other.end && other.start < own.end
    }

    /// The bits that hold a value.
    pub fn mask(self, layout: &Layout) -> u64 {
        let byte = |at: Address| layout.cell_at(at).mask >> (8 * (at - layout.cell_at(at).start)) & 0xff;
        (0..self.size).fold(0, |mask, offset| mask | byte(self.address + offset) << (8 * offset))
    }

    /// Whether it holds numbers, which mean the same in every build and may be replaced by others.
    pub fn is_numeric(self, layout: &Layout) -> bool {
        let cells = layout.cells_touched(self.address, self.size);
        cells.iter().all(|cell| !matches!(cell.class, Class::Pointer | Class::Opaque) && !cell.qualifiers.constant)
    }

    /// The bits of `number` in its type.
    pub fn encode(self, layout: &Layout, number: i64) -> u64 {
        match (layout.cell_at(self.address).class, self.size) {
            (Class::Float, 4) => (number as f32).to_bits().into(),
            (Class::Float, _) => (number as f64).to_bits(),
            (Class::Bool, _) => number as u64 & 1,
            _ => number as u64 & self.mask(layout),
        }
    }

    /// The argument that makes a setter store `bits`.
    pub fn decode(self, layout: &Layout, bits: u64) -> Option<i64> {
        let number = match (layout.cell_at(self.address).class, self.size) {
            (Class::Float, 4) => f32::from_bits(bits as u32) as i16 as i64,
            (Class::Float, _) => f64::from_bits(bits) as i16 as i64,
            (_, size) => (bits << (64 - 8 * size)) as i64 >> (64 - 8 * size),
        };
        (self.encode(layout, number) == bits).then_some(number)
    }
}

/// The bytes that a run has touched.
#[derive(Clone, Default)]
pub struct Memory(BTreeMap<Address, u8>);

impl Memory {
    /// As the function finds it, in a run in which the other thread does nothing later.
    pub fn at_start(layout: &Layout, solo: &Trace) -> Self {
        let mut memory = Self::default();
        memory.learn(layout, solo);
        memory.after(solo, solo.actions().iter().take_while(|action| action.op == Op::Foreign).count())
    }

    /// Adds the cells that only this run touches.
    pub fn learn(&mut self, layout: &Layout, trace: &Trace) {
        for &(start, value) in &trace.initial {
            for (address, byte) in (start..layout.cell_at(start).end()).zip(value.to_le_bytes()) {
                self.0.entry(address).or_insert(byte);
            }
        }
    }

    /// Once the first `count` actions are done.
    #[must_use]
    pub fn after(&self, trace: &Trace, count: usize) -> Self {
        let writes = trace.actions()[..count].iter().filter(|action| gives_value(action));
        let mut memory = self.clone();
        memory.0.extend(writes.flat_map(|action| (action.address..).zip(trace.value_after(action).iter().copied())));
        memory
    }

    /// Each action that gives `spot` a value, by index, with that value.
    pub fn history(&self, layout: &Layout, trace: &Trace, spot: Spot) -> Vec<(usize, u64)> {
        let mut bytes = self.get(layout, spot).unwrap_or(0).to_le_bytes();
        let mut history = Vec::new();
        for (at, action) in trace.actions().iter().enumerate() {
            if gives_value(action) && spot.overlaps(Spot::of(action)) {
                for address in spot.address.max(action.address)..spot.end().min(Spot::of(action).end()) {
                    let byte = trace.value_after(action)[(address - action.address) as usize];
                    bytes[(address - spot.address) as usize] = byte;
                }
                history.push((at, little_endian(&bytes) & spot.mask(layout)));
            }
        }
        history
    }

    pub fn get(&self, layout: &Layout, spot: Spot) -> Option<u64> {
        let bytes = (spot.address..spot.end()).map(|address| self.0.get(&address).copied());
        Some(little_endian(&bytes.collect::<Option<Vec<_>>>()?) & spot.mask(layout))
    }
}

fn gives_value(action: &Action) -> bool {
    action.writes() || matches!(action.op, Op::Foreign | Op::Publish)
}

/// The cells that change in a run, once it has started.
pub fn written(layout: &Layout, trace: &Trace) -> impl Iterator<Item = Spot> {
    let writes = trace.actions().iter().filter(|action| action.writes() || action.op == Op::Foreign);
    writes.flat_map(|action| Spot::cells_of(layout, action))
}
