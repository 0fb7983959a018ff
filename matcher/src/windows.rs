//! Where in the optimised trace each reference access may stand.

use crate::marks::Marks;
use crate::ordering::{Bounds, Position, RETURN};
use crate::pair::Pair;
use crate::roles::{Cast, Play};

/// From the last acquire before an access to the first release after it. Both ends only ever move
/// forward from one reference action to the next.
#[derive(Clone, Copy)]
pub struct Window {
    pub start: Position,
    pub end: Position,
}

impl Window {
    pub fn contains(self, position: Position) -> bool {
        self.start <= position && position <= self.end
    }

    /// Whether no release-acquire pair lies between this access and a later one.
    ///
    /// The windows touch when one RMW both closes the first and opens the second. An RMW reads before it
    /// writes, so no thread can take the location over after the release and hand it back before the acquire.
    pub fn meets(self, later: Self) -> bool {
        later.start <= self.end
    }
}

pub struct Windows {
    /// The reference actions that have a role.
    roles: Marks,
    /// The window of the accesses before each role, and after the last.
    between: Vec<Window>,
}

impl Windows {
    pub fn new(pair: &Pair, cast: &Cast) -> Self {
        let mut between = Vec::with_capacity(cast.roles.len() + 1);
        let mut bounds = Bounds::default();
        for role in cast.roles {
            between.push(Window { start: bounds.window_start(), end: RETURN });
            let action = pair.source(role.source);
            match cast.span(role) {
                _ if role.play == Play::ReadAfterWrite => {}
                Some((first, _)) => bounds.pass_access(action, first),
                None => bounds.pass_fence(action.order),
            }
        }
        between.push(Window { start: bounds.window_start(), end: RETURN });

        let (mut end, mut next_write) = (RETURN, RETURN);
        for (role, window) in cast.roles.iter().zip(&mut between).rev() {
            let (action, last) = (pair.source(role.source), cast.span(role).map(|(_, last)| last));
            if action.writes() {
                next_write = next_write.min(last.unwrap_or(RETURN));
            }
            if action.releases() {
                end = end.min(last.unwrap_or(next_write));
            }
            window.end = end;
        }
        let roles = Marks::new(pair.reference.actions().len(), cast.roles.iter().map(|role| role.source));
        Self { roles, between }
    }

    /// An action's own order does not bound its window.
    #[inline]
    pub fn of(&self, source: u32) -> Window {
        let before = self.roles.count_before(source) as usize;
        Window {
            start: self.between[before].start,
            end: self.between[before + usize::from(self.roles.has(source))].end,
        }
    }

    /// The window of an access after the reference's last action.
    pub fn last(&self) -> Window {
        self.between[self.between.len() - 1]
    }
}
