//! The search for the cheapest cuts. It takes the segments in order, and tries each from a few of the places where the one
//! before it may end.
//!
//! Those are the cheapest, and the earliest. An earlier start only gives a segment more to choose from, unless the segment
//! runs into an access that cannot be its own; then the earliest start after that access is tried as well.

use super::segment::{Cost, FAULT, MISPLACED, Segment};
use super::starts_barrier;
use crate::pair::Pair;
use crate::roles::Cast;
use cmmfuzz_model::Op;

const CHEAPEST_STARTS: usize = 3;
const EARLIEST_STARTS: usize = 8;
/// A segment takes actions until they cost this much more than its best end does.
const MARGIN: Cost = 16;
/// The search may take each action this many times. After that, a segment takes only so many for each of its own.
const PASSES: usize = 32;
const BASE_BUDGET: usize = 400_000;
const GROWTH: usize = 16;

/// A cut is the index of the first optimised action after it.
#[derive(Clone, Copy, Debug)]
pub struct Barrier {
    /// The release half, and the acquire half.
    pub source: u32,
    last_source: u32,
    pub cut: u32,
    /// How far the cut might move with no rule broken before it.
    pub earliest: u32,
    pub latest: u32,
    /// An access is missing nearby, so that those which are left do not tell where it is.
    pub is_doubtful: bool,
}

impl Barrier {
    pub fn is_before_fence(&self, source: u32) -> bool {
        self.last_source < source
    }
}

/// A place where a segment may end.
#[derive(Clone, Copy)]
struct End {
    cut: u32,
    /// Of everything up to there.
    cost: Cost,
    lacks_access: bool,
    /// Where the segment starts, as an index into the ends that were gone on from.
    start: u32,
}

struct Search<'a> {
    pair: &'a Pair<'a>,
    cast: &'a Cast<'a>,
    segment: Segment<'a>,
    starts: Vec<End>,
    ends: Vec<End>,
    budget: usize,
}

/// What bounds the end of one segment.
#[derive(Clone, Copy)]
struct Room {
    from: u32,
    to: u32,
    sources: usize,
}

pub fn search(pair: &Pair, cast: &Cast) -> Vec<Barrier> {
    let (sources, length) = (pair.reference.actions(), pair.targets.len() as u32);
    let mut barriers = bounded_by_players(pair, cast);
    if barriers.is_empty() {
        return barriers;
    }
    let budget = BASE_BUDGET + PASSES * (sources.len() + pair.targets.len());
    let ends = vec![End { cut: 0, cost: 0, lacks_access: false, start: 0 }];
    let mut search = Search { pair, cast, segment: Segment::new(pair), starts: Vec::new(), ends, budget };
    let mut first = 0;
    for barrier in &mut barriers {
        let own = &sources[first..barrier.source as usize];
        search.segment.advance(own);
        search.extend(Room { from: barrier.earliest, to: barrier.latest, sources: own.len() });
        (barrier.earliest, barrier.latest) = (search.ends[0].cut, search.ends[search.ends.len() - 1].cut);
        first = barrier.source as usize;
    }
    search.segment.advance(&sources[first..]);
    search.extend(Room {
        from: if pair.is_unfinished { 0 } else { length },
        to: length,
        sources: sources.len() - first,
    });

    let mut end = *search.ends.iter().min_by_key(|end| end.cost).expect("every start has an end");
    for barrier in barriers.iter_mut().rev() {
        let start = search.starts[end.start as usize];
        (barrier.cut, barrier.is_doubtful) = (start.cut, start.lacks_access || end.lacks_access);
        end = start;
    }
    // Barriers that could change places with the same accesses share their doubts.
    for group in barriers.chunk_by_mut(|one, next| next.earliest <= one.latest) {
        if group.iter().any(|barrier| barrier.is_doubtful) {
            group.iter_mut().for_each(|barrier| barrier.is_doubtful = true);
        }
    }
    barriers
}

/// Each barrier, with the room that the players of the actions before and after it leave.
pub fn bounded_by_players(pair: &Pair, cast: &Cast) -> Vec<Barrier> {
    let (mut barriers, mut earliest) = (Vec::<Barrier>::new(), 0);
    for (at, role) in cast.roles.iter().enumerate() {
        if starts_barrier(pair.source(role.source)) {
            let next = cast.roles.get(at + 1).filter(|next| pair.source(next.source).op == Op::CompilerBarrier);
            let other_half = next.filter(|next| pair.source(next.source).acquires());
            let (source, last_source) = (role.source, other_half.unwrap_or(role).source);
            barriers.push(Barrier { source, last_source, cut: 0, earliest, latest: 0, is_doubtful: false });
        } else if let Some((_, last)) = cast.span(role) {
            earliest = earliest.max(last);
        }
    }
    let (mut later, mut latest) = (cast.roles.iter().rev().peekable(), pair.targets.len() as u32);
    for barrier in barriers.iter_mut().rev() {
        while let Some(role) = later.next_if(|role| role.source > barrier.source) {
            latest = cast.span(role).map_or(latest, |(first, _)| latest.min(first - 1));
        }
        barrier.latest = latest.max(barrier.earliest);
    }
    barriers
}

impl Search<'_> {
    /// Replaces the ends of the previous segment by those of this one, in order.
    fn extend(&mut self, room: Room) {
        let starts = std::mem::take(&mut self.ends);
        let (mut tried, mut next) = (Vec::new(), 0);
        while next < starts.len() && tried.len() < EARLIEST_STARTS {
            tried.push(next);
            let Some(obstacle) = self.scan(starts[next], room) else { break };
            next = starts.partition_point(|start| start.cut <= obstacle);
        }
        let mut cheapest: Vec<usize> = (0..starts.len()).collect();
        cheapest.sort_by_key(|&at| starts[at].cost);
        for at in cheapest.into_iter().take(CHEAPEST_STARTS).filter(|at| !tried.contains(at)) {
            self.scan(starts[at], room);
        }
        let least = self.ends.iter().map(|end| end.cost).min().unwrap_or(0);
        self.ends.retain(|end| end.cost - least < FAULT / 2);
        self.ends.iter_mut().for_each(|end| end.cost -= least);
        self.ends.sort_by_key(|end| (end.cut, end.cost));
        self.ends.dedup_by_key(|end| end.cut);
    }

    /// Adds the ends that the segment has from `start`. Returns the first action on the way that cannot be its own.
    fn scan(&mut self, start: End, room: Room) -> Option<u32> {
        let (number, mut cost, mut best, mut obstacle) = (self.starts.len() as u32, start.cost, Cost::MAX, None);
        self.starts.push(start);
        self.segment.restart();
        for cut in start.cut.. {
            if cut >= room.from {
                let total = cost.saturating_add(self.segment.debt);
                if total.saturating_sub(best) < FAULT / 2 {
                    self.ends.push(End { cut, cost: total, lacks_access: self.segment.debt > 0, start: number });
                }
                best = best.min(total);
                let is_spent = self.budget == 0 && (cut - start.cut) as usize > GROWTH * room.sources;
                if cut >= room.to || cost > best.saturating_add(MARGIN) || is_spent {
                    break;
                }
            }
            let price = self.segment.take(self.pair.target(cut), self.cast.claimed.has(cut));
            if price >= MISPLACED {
                obstacle.get_or_insert(cut);
            }
            (cost, self.budget) = (cost.saturating_add(price), self.budget.saturating_sub(1));
        }
        obstacle
    }
}
