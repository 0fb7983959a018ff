//! Plans in which the other thread calls the function too, which is the only way to a `static` of the function's own.
//!
//! Two calls cannot race if each uses what it writes only under one spin lock. The second is made while the first is
//! held up after it has given the lock back.

use super::moments::Landing;
use crate::witness::clues::Clues;
use crate::witness::flags::Flags;
use crate::witness::memory::{Memory, Spot, written};
use crate::witness::plan::{Plan, Scheme, Signal};
use crate::witness::stage::{Setup, Stage};
use cmmfuzz_model::{Change, Effect, Op, Trace, little_endian};
use cmmfuzz_tracer::{End, Target};

pub fn plan(stage: &mut Stage, clues: &Clues) -> Option<Plan> {
    if stage.build.target() != Target::X86_64 || !stage.build.functions()[stage.entry].parameters.is_empty() {
        return None;
    }
    clues.setups.iter().find_map(|setup| plan_from(stage, setup))
}

fn plan_from(stage: &mut Stage, setup: &Setup) -> Option<Plan> {
    let (flags, solo) = (stage.flags(), stage.solo(setup).filter(|run| run.end == End::Returned)?.trace.clone());
    let layout = &*flags.layout;
    let taking = solo.actions().iter().find(|it| it.op == Op::Rmw && it.acquires() && flags.is_number(it))?;
    let lock = (Spot::of(taking), little_endian(solo.value(taking)));
    let moment = Landing::after(&flags, &solo, first_unlock(&flags, &solo, lock)?).moment;

    let mut environment = stage.environment(setup)?;
    let function = stage.build.functions()[stage.entry].name.clone();
    environment.changes.push(Change { moment, effect: Effect::Call { function, argument: 0 } });
    let reference = stage.reference(&environment).filter(|run| run.end == End::Returned)?;
    let optimised = stage.optimised(&environment, &reference)?.trace;
    let start = Memory::at_start(layout, &solo);
    let [right, wrong] = [&reference.trace, &optimised].map(|trace| start.after(trace, trace.actions().len()));
    let mut visible = written(layout, &solo).filter(|it| it.is_exported(layout) && it.is_numeric(layout));
    let spot = visible.find(|&it| right.get(layout, it) != wrong.get(layout, it))?;
    Plan::new(stage, setup, &start, &[&solo], Scheme::Twice { lock, expected: (spot, right.get(layout, spot)?) })
}

/// Where the run first gives the lock back, if it ends without it and uses nothing else that it writes outside it.
/// `lock` has the word's value while it is free.
fn first_unlock(flags: &Flags, solo: &Trace, (word, free): Signal) -> Option<usize> {
    let changed: Vec<_> = written(&flags.layout, solo).collect();
    let (mut is_held, mut first) = (false, None);
    for (at, action) in solo.actions().iter().enumerate().filter(|(_, action)| action.is_access()) {
        if Spot::of(action) != word {
            if !is_held && changed.iter().any(|spot| spot.is_touched_by(&flags.layout, action)) {
                return None;
            }
        } else if action.writes() {
            let is_free = little_endian(solo.value_after(action)) == free;
            let is_sound =
                if is_free { is_held && action.releases() } else { action.op == Op::Rmw && action.acquires() };
            if !is_sound {
                return None;
            }
            (is_held, first) = (!is_free, first.or(is_free.then_some(at)));
        }
    }
    if is_held { None } else { first }
}
