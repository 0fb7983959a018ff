//! The points of a reference run at which another thread may act.

use cmmfuzz_model::{Action, Change, Environment, Moment, Op};
use std::collections::HashMap;

/// Only this many of a run's synchronising operations are considered, so that long runs cost no more.
const POINTS_CONSIDERED: usize = 4096;

/// An atomic access or lock operation of a reference run.
#[derive(Clone, Copy)]
pub struct Point {
    pub index: usize,
    pub action: Action,
    pub nth: u32,
    /// It is an acquire, or the last read before an acquire fence.
    pub acquires: bool,
    /// It is a release, or the first write after a release fence.
    pub releases: bool,
}

impl Point {
    pub fn before(&self) -> Moment {
        Moment::Before { object: self.action.address, nth: self.nth }
    }

    pub fn after(&self) -> Moment {
        Moment::After { object: self.action.address, nth: self.nth }
    }
}

pub fn points(actions: &[Action]) -> Vec<Point> {
    let (mut points, mut counts, mut is_fenced) = (Vec::<Point>::new(), HashMap::new(), false);
    for (index, action) in actions.iter().enumerate() {
        if action.op == Op::Fence {
            points
                .iter_mut()
                .rfind(|point| point.action.reads())
                .into_iter()
                .for_each(|point| point.acquires |= action.acquires());
            is_fenced |= action.releases();
        } else if action.is_sync() && points.len() < POINTS_CONSIDERED {
            let count: &mut u32 = counts.entry(action.address).or_default();
            let releases = action.releases() | (action.writes() && std::mem::take(&mut is_fenced));
            points.push(Point { index, action: *action, nth: *count, acquires: action.acquires(), releases });
            *count += 1;
        }
    }
    points
}

/// The index of the reference's operation that `moment` is tied to, if the run has it.
pub fn operation_at(moment: Moment, actions: &[Action]) -> Option<usize> {
    let (Moment::Before { object, nth } | Moment::After { object, nth }) = moment else { return None };
    let mut on_object = actions.iter().enumerate().filter(|(_, it)| it.is_sync() && it.address == object);
    on_object.nth(nth as usize).map(|(index, _)| index)
}

/// As [`operation_at`], or else where the run starts or ends.
pub fn index_of(moment: Moment, actions: &[Action]) -> usize {
    if moment == Moment::Entry { 0 } else { operation_at(moment, actions).unwrap_or(actions.len()) }
}

/// Whether the change is made while the function runs.
pub fn interferes(change: &Change) -> bool {
    !matches!(change.moment, Moment::Entry | Moment::Return)
}

pub fn with(environment: &Environment, change: Change) -> Environment {
    let mut environment = environment.clone();
    environment.changes.push(change);
    environment
}
