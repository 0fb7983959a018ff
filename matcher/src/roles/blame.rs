//! Writes a cast into the outcome: a rule for each sound role, and one violation for each fault.

use super::cast::Cast;
use super::objects::{SyncObject, SyncObjects};
use super::role::{Play, Role};
use crate::outcome::{Doubt, Fault, Outcome, Rule, Suspicion, Violation};
use crate::pair::Pair;
use cmmfuzz_model::{Address, Op};
use std::collections::{BTreeMap, BTreeSet, HashSet};

/// The objects that damage has put out of step, so that what else differs on them follows from it.
#[derive(Default)]
pub struct Damage {
    /// By address: the object's size, and the source from which its value or state differs.
    diverged: BTreeMap<Address, (u32, u32)>,
    damaged: BTreeSet<Address>,
}

impl Damage {
    /// Whether another rule's violation only repeats a damaged write.
    pub fn explains(&self, violation: &Violation) -> bool {
        let Some((&address, &(size, since))) = self.diverged.range(..=violation.address).next_back() else {
            return false;
        };
        matches!(violation.fault, Fault::LostStore | Fault::WrongValue)
            && violation.address - address < size
            && violation.reference.is_some_and(|source| source >= since)
    }
}

pub fn record(pair: &Pair, sync: &SyncObjects, cast: &Cast, outcome: &mut Outcome) -> Damage {
    let (mut damage, mut blamed, mut torn) = (Damage::default(), HashSet::new(), HashSet::new());
    for role in cast.roles {
        if !role.is_damaged() {
            name_rule(role, outcome);
            continue;
        }
        let action = pair.source(role.source);
        let (fault, target) = match role.play {
            Play::Lost | Play::Underordered => (Fault::LostAtomic, None),
            Play::Weakened => (Fault::WeakenedRmw, Some(role.target)),
            Play::Torn => (Fault::TornAtomic, Some(role.target)),
            Play::WrongValue => (Fault::WrongValue, Some(role.target)),
            _ => (Fault::ReorderedSync, Some(role.target)),
        };
        let is_echo = match role.play {
            Play::Lost | Play::WrongValue => damage.diverged.contains_key(&action.address),
            // One wide store tears every object that it covers.
            Play::Torn => pair.target(role.target).size > action.size && !torn.insert(role.target),
            _ => fault == Fault::ReorderedSync && cast.is_follower(role),
        };
        // A loop repeats the fault of one instruction.
        if !is_echo && blamed.insert((fault, action.address, action.site)) {
            outcome.violations.push(Violation::new(fault, action.address, Some(role.source), target));
        }
        damage.damaged.insert(action.address);
        let changes_state = action.is_lock_operation() || (action.writes() && !pair.reference.is_idle_rmw(action));
        if role.play == Play::WrongValue || (role.play == Play::Lost && changes_state) {
            damage.diverged.entry(action.address).or_insert((action.size, role.source));
        }
    }

    let mut locks = BTreeSet::new();
    for &target in sync.stray_locks.iter().take_while(|&&target| (target as usize) < pair.targets.len()) {
        let address = pair.target(target).address;
        if locks.insert(address) {
            outcome.violations.push(Violation::new(Fault::InventedSync, address, None, Some(target)));
        }
    }
    for object in sync.objects.iter().filter(|object| !object.is_mixed) {
        record_spare_targets(pair, object, cast, &damage, outcome);
    }
    damage
}

fn name_rule(role: &Role, outcome: &mut Outcome) {
    outcome.reference[role.source as usize].rule = match role.play {
        Play::Itself => return outcome.join(role.source, role.target, Rule::Kept),
        Play::BarrierAndLoad => return outcome.join(role.source, role.target, Rule::IdleRmw),
        Play::Barrier => Rule::IdleRmw,
        Play::ReadAfterRead => Rule::ReadAfterRead,
        Play::ReadAfterWrite => Rule::ReadAfterWrite,
        Play::Overwritten => Rule::OverwrittenWrite,
        _ => return,
    };
}

/// The loads and lock operations that play nothing. A spare store is for the plain rules to find.
fn record_spare_targets(pair: &Pair, object: &SyncObject, cast: &Cast, damage: &Damage, outcome: &mut Outcome) {
    let (mut original, mut is_blamed) = (object.sources[0], damage.diverged.contains_key(&object.address));
    for (at, &target) in object.targets.iter().enumerate().take_while(|(_, it)| (**it as usize) < pair.targets.len()) {
        let (action, step) = (pair.target(target), outcome.optimised[target as usize]);
        let is_repeatable = action.op == Op::Load && !object.is_piece(action) && !object.leads_into_loop(pair, at);
        if cast.claimed.has(target) {
            original = if is_repeatable { step.partner.unwrap_or(original) } else { original };
        } else if is_repeatable && !damage.damaged.contains(&object.address) {
            let (suspicion, address) = (Suspicion::Repeated, pair.layout.cell_at(action.address).start);
            outcome.doubts.push(Doubt {
                suspicion,
                address,
                reference: original,
                optimised: Some(target),
                exposed_from: 0,
            });
        } else if !is_blamed && (action.is_lock_operation() || pair.optimised.is_idle_rmw(action)) {
            // An exchange that changes nothing in this run would undo another thread's write in the next.
            let fault = if action.is_lock_operation() { Fault::InventedSync } else { Fault::InventedStore };
            outcome.violations.push(Violation::new(fault, object.address, None, Some(target)));
            is_blamed = true;
        }
    }
}
