//! What stands for the load that a dependency starts at.
//!
//! An atomic or volatile load has its player. Any other may be any optimised load of its bytes, since machine code does not
//! say whose value is used. If this thread has stored there, it may also be none: its dependents then go to whatever
//! that store depends on, as they would on a processor that forwards the store.

use super::{Breach, Check};
use crate::barriers::Unordered;
use crate::hardware::{Half, Point};
use crate::ordering::{Position, position};
use crate::pair::Pair;
use cmmfuzz_model::{Class, Dependency, Link, Op};
use std::collections::HashMap;

/// A value is followed back through so many stores that the optimised code does not load again.
const MOST_FORWARDS: usize = 8;

pub struct Loads {
    /// By the first cell of each location: the optimised reads, and the reference's writes by either thread.
    reads: HashMap<usize, Vec<Position>>,
    writes: HashMap<usize, Vec<u32>>,
    /// By reference load: the optimised read that has kept its last pair in order.
    chosen: HashMap<u32, Position>,
}

impl Loads {
    pub fn new(pair: &Pair) -> Self {
        let (mut reads, mut writes) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
        for (target, action) in (0..).zip(pair.targets).filter(|(_, it)| it.reads()) {
            let cells = pair.layout.locations_of(action.address, action.size);
            cells.for_each(|cell| reads.entry(cell).or_default().push(position(target)));
        }
        for (source, action) in (0..).zip(pair.reference.actions()) {
            if action.writes() || matches!(action.op, Op::Foreign | Op::Publish) {
                let cells = pair.layout.locations_of(action.address, action.size);
                cells.for_each(|cell| writes.entry(cell).or_default().push(source));
            }
        }
        Self { reads, writes, chosen: HashMap::new() }
    }
}

fn read_at(position: Position) -> Point {
    Point { position, half: Half::Read }
}

impl Check<'_> {
    /// Whether the load is known to come before every write from `from` on.
    pub(super) fn precedes_writes_from(&self, load: u32, from: Position) -> bool {
        self.loads.chosen.get(&load).is_some_and(|&read| self.judge.precedes_writes_from(read_at(read), from))
    }

    /// `None` if the start of `edge` stays before `second`. Otherwise the edges from a load that does not.
    pub(super) fn breach(&mut self, edge: Dependency, second: Point) -> Option<(Vec<Dependency>, Breach)> {
        self.breach_within(edge, second, MOST_FORWARDS)
    }

    fn breach_within(&mut self, edge: Dependency, second: Point, forwards: usize) -> Option<(Vec<Dependency>, Breach)> {
        let load = edge.from;
        if self.loads.chosen.get(&load).is_some_and(|&read| self.judge.orders(read_at(read), second)) {
            return None;
        }
        let is_unplayed = self.players[load as usize].is_none();
        // A barrier has played an RMW whose value is not used.
        if is_unplayed && self.pair.source(load).op != Op::Load {
            return None;
        }
        let mut forwarded = None;
        if is_unplayed && let Some(earlier) = self.forwarded_edges(load) {
            let mut earlier = earlier.into_iter().filter(|_| forwards > 0);
            forwarded = Some(earlier.find_map(|it| self.breach_within(it, second, forwards - 1))?);
        }
        let reads = self.reads_for(load);
        let before = &reads[..reads.partition_point(|&read| read < second.position)];
        if let Some(&read) = before.iter().rev().find(|&&read| self.judge.orders(read_at(read), second)) {
            self.loads.chosen.insert(load, read);
            return None;
        }
        let partner = self.outcome.reference[load as usize].partner.map(position).filter(|it| before.contains(it));
        let breach = match (partner.or(before.last().copied()), reads.first()) {
            (Some(read), _) => Breach::Unordered(Unordered::new(self.pair, read_at(read), second, false)),
            (None, Some(later)) => Breach::LoadIsLater(later - 1),
            (None, None) => Breach::LoadIsGone,
        };
        Some(match forwarded.filter(|_| partner.is_none()) {
            Some((path, breach)) => ([path, vec![edge]].concat(), breach),
            None => (vec![edge], breach),
        })
    }

    /// In order.
    fn reads_for(&mut self, load: u32) -> Vec<Position> {
        if let Some(player) = self.players[load as usize] {
            return vec![player];
        }
        let action = self.pair.source(load);
        let cells = self.pair.layout.locations_of(action.address, action.size);
        let mut reads: Vec<Position> =
            cells.filter_map(|cell| self.loads.reads.get(&cell)).flatten().copied().collect();
        self.judge.charge(reads.len() / 16);
        reads.sort_unstable();
        reads.dedup();
        reads
    }

    /// If the load may get its value from this thread's own store: the edges to that value, as far as they are certain.
    fn forwarded_edges(&mut self, load: u32) -> Option<Vec<Dependency>> {
        let (Pair { layout, .. }, action) = (*self.pair, self.pair.source(load));
        let last_write = |cell| {
            let writes = self.loads.writes.get(&cell)?;
            writes[..writes.partition_point(|&write| write < load)].last().copied()
        };
        let writes = layout.locations_of(action.address, action.size).filter_map(last_write);
        let store = writes.filter(|&write| self.pair.source(write).op != Op::Foreign).max()?;
        let is_scalar =
            matches!(layout.cells_touched(action.address, action.size), [only] if only.class != Class::BitFields);
        let stored = self.pair.source(store);
        let is_same = is_scalar && (stored.op, stored.address, stored.size) == (Op::Store, action.address, action.size);
        let is_of_value = |edge: &&Dependency| is_same && matches!(edge.link, Link::Data | Link::Choice);
        let edges: Vec<Dependency> = self.direct_edges_to(store).iter().filter(is_of_value).copied().collect();
        self.judge.charge(edges.len());
        Some(if self.judge.has_budget() { edges } else { Vec::new() })
    }
}
