//! A complete cast, as the other rules see it.

use super::moves::Moves;
use super::objects::SyncObjects;
use super::role::{Play, Role};
use crate::marks::Marks;
use crate::ordering::{Bounds, Position, position};
use crate::pair::Pair;
use cmmfuzz_model::Op;
use std::collections::BTreeMap;

pub struct Cast<'a> {
    /// One for each fence, atomic access and lock operation, in reference order.
    pub roles: &'a [Role],
    /// The optimised actions that play one of them.
    pub players: Marks,
    /// Those, and the other pieces of torn and weakened atomics.
    pub claimed: Marks,
    /// The first and last position of each action that has several pieces, by source.
    spans: Vec<(u32, Position, Position)>,
    /// Each floor that a displaced action breaks, with the source of the first that does.
    broken_floors: BTreeMap<Position, u32>,
    /// The sources of the displaced actions that only break a floor again.
    followers: Vec<u32>,
}

impl<'a> Cast<'a> {
    pub fn new(pair: &Pair, sync: &SyncObjects, roles: &'a [Role]) -> Self {
        let own_targets = || roles.iter().filter(|role| role.play.owns_target()).map(|role| role.target);
        let players = Marks::new(pair.targets.len(), own_targets());
        let (mut spans, mut pieces) = (Vec::new(), Vec::new());
        for (role, &number) in roles.iter().zip(&sync.agenda) {
            if !role.is_chosen || !matches!(role.play, Play::Torn | Play::Weakened) {
                continue;
            }
            let object = &sync.objects[number as usize];
            let at = object.targets.partition_point(|&target| target < role.target);
            let is_spare_load = |target: u32| pair.target(target).op == Op::Load && !players.has(target);
            let own = if role.play == Play::Torn {
                &object.targets[at..at + Moves { pair, object }.torn(pair.source(role.source), at)]
            } else if at > 0 && pair.target(role.target).writes() && is_spare_load(object.targets[at - 1]) {
                &object.targets[at - 1..=at]
            } else {
                continue;
            };
            spans.push((role.source, position(own[0]), position(own[own.len() - 1])));
            pieces.extend(own);
        }

        let (mut broken_floors, mut followers, mut bounds) = (BTreeMap::new(), Vec::new(), Bounds::default());
        if roles.iter().any(|role| role.is_displaced) {
            for role in roles {
                let action = pair.source(role.source);
                if role.is_displaced && *broken_floors.entry(bounds.floor(action)).or_insert(role.source) != role.source
                {
                    followers.push(role.source);
                }
                role.pass(action, &mut bounds);
            }
        }
        let claimed = Marks::new(pair.targets.len(), own_targets().chain(pieces));
        Self { roles, players, claimed, spans, broken_floors, followers }
    }

    /// The first and last position of what plays a role. Of two actions that have changed places, nothing says which
    /// has moved, so neither has a position to hold its neighbours to.
    #[inline]
    pub fn span(&self, role: &Role) -> Option<(Position, Position)> {
        if !role.play.has_place() || role.is_displaced || self.broken_floors.contains_key(&role.position()) {
            return None;
        }
        if role.play.is_damage()
            && let Ok(at) = self.spans.binary_search_by_key(&role.source, |span| span.0)
        {
            return Some((self.spans[at].1, self.spans[at].2));
        }
        Some((role.position(), role.position()))
    }

    /// Whether the role is displaced only because an action that was blamed before has sunk past it too.
    pub fn is_follower(&self, role: &Role) -> bool {
        self.followers.binary_search(&role.source).is_ok()
    }

    /// The index after the last optimised action that has a part in the cast.
    pub fn end(&self) -> u32 {
        let placed = self.roles.iter().filter(|role| role.play.has_place() || role.play == Play::Barrier);
        placed.map(Role::position).chain(self.spans.iter().map(|span| span.2)).max().unwrap_or(0)
    }
}
