//! Where in the optimised trace each reference access may stand.

use crate::compiler_barriers::CompilerBarriers;
use crate::marks::Marks;
use crate::ordering::{Bounds, ENTRY, Position, RETURN, position};
use crate::pair::Pair;
use crate::roles::{Cast, Play};

/// From the last acquire before an access to the first release after it. Both ends only ever move
/// forward from one reference action to the next.
#[derive(Clone, Copy)]
pub struct Window {
    pub start: Position,
    pub end: Position,
    /// How many compiler barriers come before the access. Between two of them a window may be empty.
    pub barriers: u32,
}

impl Window {
    /// Of an optimised action.
    pub fn at(position: Position) -> Self {
        Self { start: position, end: position, barriers: 0 }
    }

    pub fn contains(self, position: Position) -> bool {
        self.start <= position && position <= self.end
    }

    /// Whether no release-acquire pair lies between this access and a later one.
    ///
    /// The windows touch when one RMW both closes the first and opens the second. An RMW reads before it
    /// writes, so no thread can take the location over after the release and hand it back before the acquire.
    pub fn meets(self, later: Self) -> bool {
        self.barriers == later.barriers && (later.start <= self.end || later.start == self.start)
    }
}

pub struct Windows {
    /// The reference actions that have a role.
    roles: Marks,
    /// The window of the accesses before each role, and after the last.
    between: Vec<Window>,
    /// Those of the compiler barriers.
    cuts: Vec<u32>,
}

impl Windows {
    pub fn new(pair: &Pair, cast: &Cast, compiler_barriers: &CompilerBarriers) -> Self {
        let mut between = Vec::with_capacity(cast.roles.len() + 1);
        let (mut bounds, mut floor) = (Bounds::default(), ENTRY);
        let (placed, mut barriers) = (compiler_barriers.within(pair), 0);
        for role in cast.roles {
            between.push(Window { start: bounds.window_start().max(floor), end: RETURN, barriers });
            let action = pair.source(role.source);
            if let Some(barrier) = placed.get(barriers as usize).filter(|barrier| barrier.source == role.source) {
                (floor, barriers) = (floor.max(position(barrier.cut)), barriers + 1);
            } else if let Some((read, _)) = compiler_barriers.carriers_of(role.source).filter(|_| action.acquires()) {
                floor = floor.max(read);
            }
            match cast.span(role) {
                _ if role.play == Play::ReadAfterWrite => {}
                Some((first, _)) => bounds.pass_access(action, first),
                None => bounds.pass_fence(action.order),
            }
        }
        between.push(Window { start: bounds.window_start().max(floor), end: RETURN, barriers });

        let (mut end, mut next_write) = (RETURN, RETURN);
        for (role, window) in cast.roles.iter().zip(&mut between).rev() {
            let (action, last) = (pair.source(role.source), cast.span(role).map(|(_, last)| last));
            if action.writes() {
                next_write = next_write.min(last.unwrap_or(RETURN));
            }
            if action.releases() {
                end = end.min(last.unwrap_or(next_write));
                end = compiler_barriers.carriers_of(role.source).map_or(end, |(_, write)| end.min(write));
            }
            end = placed.get(window.barriers as usize).map_or(end, |barrier| end.min(barrier.cut));
            window.end = end;
        }
        let roles = Marks::new(pair.reference.actions().len(), cast.roles.iter().map(|role| role.source));
        Self { roles, between, cuts: placed.iter().map(|barrier| barrier.cut).collect() }
    }

    /// An action's own order does not bound its window.
    #[inline]
    pub fn of(&self, source: u32) -> Window {
        let before = self.roles.count_before(source) as usize;
        Window { end: self.between[before + usize::from(self.roles.has(source))].end, ..self.between[before] }
    }

    /// Whether the target stands between the same two compiler barriers as the source.
    pub fn crosses_no_barrier(&self, source: u32, target: u32) -> bool {
        self.cuts.partition_point(|&cut| cut <= target) == self.of(source).barriers as usize
    }

    /// The window of an access after the reference's last action.
    pub fn last(&self) -> Window {
        self.between[self.between.len() - 1]
    }
}
