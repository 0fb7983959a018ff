//! The volatile accesses through which a signal fence orders others: the last read before it, and the first write after it.

use crate::ordering::{ENTRY, Position, RETURN, position};
use crate::pair::Pair;
use cmmfuzz_model::{Action, Volatility};

#[derive(Clone, Copy, Debug)]
pub struct Carried {
    pub source: u32,
    /// The earliest that the read can stand, and the latest that the write can.
    pub read: Position,
    pub write: Position,
}

pub fn is_volatile(action: &Action) -> bool {
    action.volatility == Volatility::Exact && !action.is_sync()
}

pub fn is_same_access(source: &Action, target: &Action) -> bool {
    target.is_access()
        && (source.address, source.size, source.writes()) == (target.address, target.size, target.writes())
}

pub fn find(pair: &Pair) -> Vec<Carried> {
    let (sources, mut fences) = (pair.reference.actions(), Vec::new());
    if !sources.iter().any(Action::is_signal_fence) {
        return fences;
    }
    let (mut targets, mut read) = (pair.targets.iter().enumerate(), ENTRY);
    for (source, action) in (0..).zip(sources) {
        if action.is_signal_fence() {
            fences.push(Carried { source, read, write: RETURN });
        } else if is_volatile(action)
            && let Some((target, _)) = targets.find(|(_, it)| is_same_access(action, it))
            && action.reads()
        {
            read = position(target as u32);
        }
    }
    let (mut targets, mut write, mut later) = (pair.targets.iter().enumerate(), RETURN, fences.iter_mut());
    for action in sources.iter().rev() {
        if action.is_signal_fence() {
            later.next_back().into_iter().for_each(|fence| fence.write = write);
        } else if is_volatile(action)
            && let Some((target, _)) = targets.rfind(|(_, it)| is_same_access(action, it))
            && action.writes()
        {
            write = position(target as u32);
        }
    }
    fences
}
