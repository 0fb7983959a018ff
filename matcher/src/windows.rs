//! Where in the optimised trace each reference access may stand.

use crate::Pair;
use crate::ordering::{Bounds, Position, RETURN};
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

pub struct Windows(Vec<Window>);

impl Windows {
    pub fn new(pair: &Pair, cast: &Cast) -> Self {
        let mut windows = Vec::with_capacity(pair.reference.actions().len());
        let mut bounds = Bounds::default();
        for role in &cast.roles {
            windows.resize(role.source as usize + 1, Window { start: bounds.window_start(), end: RETURN });
            role.pass(pair.source(role.source), &mut bounds);
        }
        windows.resize(pair.reference.actions().len(), Window { start: bounds.window_start(), end: RETURN });

        let (mut end, mut next_write, mut filled) = (RETURN, RETURN, windows.len());
        for role in cast.roles.iter().rev() {
            windows[role.source as usize..filled].iter_mut().for_each(|window| window.end = end);
            filled = role.source as usize;
            let action = pair.source(role.source);
            let visible = !matches!(role.play, Play::Fence | Play::Barrier);
            if visible && action.writes() {
                next_write = next_write.min(role.position());
            }
            if action.releases() {
                end = end.min(if visible { role.position() } else { next_write });
            }
        }
        windows[..filled].iter_mut().for_each(|window| window.end = end);
        Self(windows)
    }

    pub fn of(&self, source: u32) -> Window {
        self.0[source as usize]
    }
}
