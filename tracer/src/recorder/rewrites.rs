//! Tells the write that publishes a block from earlier writes to the same word, which an optimised run makes too.

use cmmfuzz_model::{Action, Address, Op, Trace, Volatility};

const LONGEST_COUNTED: usize = 4096;

fn is_at(action: &Action, address: Address) -> bool {
    action.is_access() && (action.address..action.address + action.size).contains(&address)
}

/// How many writes to the same place every correct build makes before `next`, which is to follow `reference`.
pub fn least_writes(reference: &Trace, next: &Action) -> u32 {
    if reference.actions().len() > LONGEST_COUNTED {
        return 0;
    }
    // Since the last write that must stay: what a first load found, and what the last store left.
    let (mut count, mut found, mut left) = (0, None, None);
    for (index, action) in reference.actions().iter().chain([next]).enumerate() {
        let is_own = is_at(action, next.address);
        // Stores may merge or vanish, but a barrier or an RMW gets to see the last.
        if action.op == Op::CompilerBarrier && action.releases() || is_own && action.op == Op::Rmw {
            count += u32::from(left.is_some() && left != found);
            (found, left) = (None, None);
        }
        if !is_own || index == reference.actions().len() {
            continue;
        }
        match action.op {
            Op::Rmw => count += u32::from(!reference.is_idle_rmw(action)),
            Op::Store if action.volatility == Volatility::Exact => (count, left) = (count + 1, None),
            Op::Store => left = Some(reference.value(action)),
            _ => {}
        }
        if left.is_none() {
            found = Some(reference.value_after(action));
        }
    }
    count
}

/// How many writes to `address` an optimised run has made. A long one is taken to have made enough.
pub fn count_writes(optimised: &Trace, address: Address) -> u32 {
    if optimised.actions().len() > LONGEST_COUNTED {
        return u32::MAX;
    }
    optimised.actions().iter().filter(|action| action.writes() && is_at(action, address)).count() as u32
}
