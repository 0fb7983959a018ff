//! A derivation, and where it puts another thread's actions in the optimised run.

use crate::roles::{Play, Role};
use crate::{Outcome, x86};
use cmmfuzz_model::{Op, Trace};

/// The most landings that one moment gets.
const MOST_LANDINGS: usize = 6;

#[non_exhaustive]
#[derive(Clone, Debug)]
pub struct Derivation {
    pub outcome: Outcome,
    pub(crate) roles: Vec<Role>,
}

impl Derivation {
    /// Where another thread that acts just before (or just after) the reference's synchronising action `source` acts in
    /// the optimised run: indices of optimised actions, each meaning "just before it" (or "just after it"), likeliest first.
    pub fn landings(&self, reference: &Trace, optimised: &Trace, source: u32, is_after: bool) -> Vec<u32> {
        let Ok(at) = self.roles.binary_search_by_key(&source, |role| role.source) else { return Vec::new() };
        let (role, action, targets) = (self.roles[at], &reference.actions()[source as usize], optimised.actions());
        let has_target = |role: &&Role| !matches!(role.play, Play::Fence | Play::Barrier);
        let from = self.roles[..at].iter().filter(has_target).map(|role| role.target + 1).max().unwrap_or(0);
        let to = self.roles[at + 1..].iter().filter(has_target).map(|role| role.target).min();
        let to = to.unwrap_or(targets.len() as u32);
        let is_barrier = |&target: &u32| x86::is_bare_barrier(&targets[target as usize]);
        if role.play == Play::Barrier {
            return (from..to).filter(is_barrier).take(MOST_LANDINGS).collect();
        }
        let is_clean = from <= role.target + u32::from(is_after) && role.target + u32::from(is_after) <= to;
        if !matches!(role.play, Play::Itself | Play::BarrierAndLoad) || !is_clean {
            return Vec::new();
        }
        if is_after {
            return vec![role.target];
        }
        if role.play == Play::BarrierAndLoad {
            let barriers: Vec<u32> = (from..role.target).rev().filter(is_barrier).take(MOST_LANDINGS).collect();
            return if barriers.is_empty() { vec![role.target] } else { barriers };
        }
        let is_loop = action.writes() && targets[role.target as usize].op == Op::Rmw;
        let earlier = (from..role.target).rev().filter(|&target| targets[target as usize].overlaps(action));
        let rounds = earlier.take_while(|&it| is_loop && matches!(targets[it as usize].op, Op::Load | Op::FailedCas));
        vec![rounds.last().unwrap_or(role.target)]
    }
}
