//! Replays one trace's accesses to a cell, to learn what the cell holds around each.

use super::lifetimes::Publishers;
use crate::marks::Marks;
use crate::ordering::{Position, position};
use crate::windows::{Window, Windows};
use cmmfuzz_model::{Cell, Op, Trace};

/// This many accesses to a cell are kept whole. Millions would take gigabytes, so the rest are replayed when asked for.
const KEPT_WHOLE: usize = 1 << 16;
/// How far apart the points lie from which they are replayed.
const STRIDE: usize = 16;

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
    /// How many of the other thread's writes to the cell come before it.
    pub foreign_writes: u32,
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

/// One trace, with what the cast says of it.
pub struct Side<'a> {
    pub trace: &'a Trace,
    pub has_role: &'a Marks,
    /// The actions that end a segment.
    pub synchronises: &'a Marks,
    /// For the reference.
    pub windows: Option<(&'a Windows, &'a Publishers)>,
}

/// A point between two accesses.
#[derive(Clone, Copy, Default)]
struct Progress {
    entry: u32,
    ordinal: u32,
    foreign_writes: u32,
    memory: Value,
}

/// Allocations that serve one cell after another.
#[derive(Default)]
pub struct Scratch {
    whole: Vec<Access>,
    checkpoints: Vec<Progress>,
    /// The ordinals of the accesses that write.
    stores: Vec<u32>,
}

pub struct Accesses<'a> {
    side: &'a Side<'a>,
    cell: &'a Cell,
    entries: &'a [u32],
    kept: &'a Scratch,
    length: usize,
    /// Where the last replay stopped, since most go on from there.
    latest: std::cell::Cell<Progress>,
}

impl Side<'_> {
    #[inline]
    fn next(&self, cell: &Cell, entries: &[u32], at: &mut Progress) -> Option<Access> {
        loop {
            let index = *entries.get(at.entry as usize)?;
            at.entry += 1;
            let action = &self.trace.actions()[index as usize];
            let (bits, covered) = cell.slice(action.address, self.trace.value(action));
            let before = if action.reads() { at.memory.overlaid((bits, covered)) } else { at.memory };
            at.memory = match action.op {
                Op::Rmw => at.memory.overlaid(cell.slice(action.address, self.trace.value_after(action))),
                Op::Unset | Op::Retire if covered != 0 => Value::default(),
                _ => at.memory.overlaid((bits, covered)),
            };
            if action.op == Op::Foreign {
                at.foreign_writes += u32::from(covered != 0);
                continue;
            }
            at.ordinal += 1;
            return Some(Access {
                index,
                ordinal: at.ordinal - 1,
                window: match self.windows {
                    None => Window::at(position(index)),
                    Some((windows, publishers)) if action.is_about_lifetime() => {
                        publishers.window(action, windows.of(index))
                    }
                    Some((windows, _)) => windows.of(index),
                },
                segment: self.synchronises.count_before(index),
                foreign_writes: at.foreign_writes,
                reads: action.reads(),
                // A locked instruction that changes nothing cannot undo another thread's write.
                writes: (action.writes() && !self.trace.is_idle_rmw(action)) || action.is_about_lifetime(),
                has_role: self.has_role.has(index),
                touches: covered != 0,
                before,
                after: at.memory,
            });
        }
    }
}

impl<'a> Accesses<'a> {
    pub fn new(side: &'a Side, cell: &'a Cell, entries: &'a [u32], memory: Value, scratch: &'a mut Scratch) -> Self {
        scratch.whole.clear();
        scratch.checkpoints.clear();
        scratch.stores.clear();
        let mut at = Progress { memory, ..Progress::default() };
        loop {
            let ordinal = at.ordinal as usize;
            if ordinal >= KEPT_WHOLE && ordinal.is_multiple_of(STRIDE) {
                scratch.checkpoints.push(at);
            }
            let Some(access) = side.next(cell, entries, &mut at) else { break };
            if ordinal < KEPT_WHOLE {
                scratch.whole.push(access);
            }
            if access.writes {
                scratch.stores.push(access.ordinal);
            }
        }
        Self { side, cell, entries, kept: scratch, length: at.ordinal as usize, latest: std::cell::Cell::default() }
    }

    pub fn all(&'a self) -> Run<'a> {
        Run { accesses: self, is_stores: false, from: 0, to: self.length }
    }

    pub fn stores(&'a self) -> Run<'a> {
        Run { accesses: self, is_stores: true, from: 0, to: self.kept.stores.len() }
    }

    #[cold]
    fn replay(&self, ordinal: usize) -> Access {
        let (checkpoint, latest) = (self.kept.checkpoints[(ordinal - KEPT_WHOLE) / STRIDE], self.latest.get());
        let mut at = if (checkpoint.ordinal..=ordinal as u32).contains(&latest.ordinal) { latest } else { checkpoint };
        loop {
            let access = self.side.next(self.cell, self.entries, &mut at).expect("the ordinal is below the length");
            if access.ordinal as usize == ordinal {
                self.latest.set(at);
                return access;
            }
        }
    }
}

/// Consecutive accesses to a cell, or consecutive stores. It stands in for a slice.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    accesses: &'a Accesses<'a>,
    is_stores: bool,
    from: usize,
    to: usize,
}

impl<'a> Run<'a> {
    pub fn len(self) -> usize {
        self.to - self.from
    }

    pub fn is_empty(self) -> bool {
        self.from == self.to
    }

    #[inline(always)]
    pub fn at(self, at: usize) -> Access {
        let kept = self.accesses.kept;
        let ordinal = if self.is_stores { kept.stores[self.from + at] as usize } else { self.from + at };
        match kept.whole.get(ordinal) {
            Some(access) => *access,
            None => self.accesses.replay(ordinal),
        }
    }

    #[inline]
    pub fn get(self, at: usize) -> Option<Access> {
        (at < self.len()).then(|| self.at(at))
    }

    #[inline]
    pub fn last(self) -> Option<Access> {
        self.get(self.len().wrapping_sub(1))
    }

    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Access> + ExactSizeIterator + use<'a> {
        (0..self.len()).map(move |at| self.at(at))
    }

    pub fn split_at(self, at: usize) -> (Self, Self) {
        (Self { to: self.from + at, ..self }, Self { from: self.from + at, ..self })
    }

    /// The accesses before the first that does not fit, and the rest.
    #[inline]
    pub fn split_while(self, fits: impl FnMut(&Access) -> bool) -> (Self, Self) {
        self.split_at(self.iter().take_while(fits).count())
    }

    /// As the slice method.
    pub fn partition_point(self, is_before: impl Fn(Access) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if is_before(self.at(middle)) { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    /// Splits it into the longest chains whose windows meet. Nobody else can have the cell during a chain.
    pub fn chains(mut self) -> impl Iterator<Item = Run<'a>> {
        std::iter::from_fn(move || {
            let mut previous = self.get(0)?.window;
            let meets = |access: &Access| std::mem::replace(&mut previous, access.window).meets(access.window);
            let chain;
            (chain, self) = self.split_at(1 + self.split_at(1).1.split_while(meets).0.len());
            Some(chain)
        })
    }
}
