//! Environments made to settle one doubt: if a load that vanished, moved or appeared can matter, then the two
//! builds differ once another thread writes its location at the moment in question.

use super::planner::{overwriting, readers_at};
use super::points::{Point, points, with};
use super::runner::Runner;
use super::sharing::Sharing;
use super::trial::Trial;
use super::values::encode;
use crate::check::decide::Reach;
use cmmfuzz_matcher::{Doubt, Suspicion};
use cmmfuzz_model::{Change, Effect, Environment, Moment};
use std::collections::HashSet;

/// How many of the operations nearest to a doubted access are tried.
const MOMENTS: usize = 2;
/// The same source access is tested this often: once may have been on a path where its value is not used.
const TRIES_PER_SITE: u8 = 3;
const OBSERVED_ACQUIRES: usize = 16;

#[derive(Default)]
pub struct Experiments {
    seen: HashSet<(u32, Suspicion)>,
    tried: HashSet<(u32, Suspicion, u8)>,
    /// The lengths of the runs that were watched through accessors; equal lengths mostly mean equal paths.
    observed: HashSet<usize>,
    /// The first doubt of each sort at each source access.
    pub doubts: Vec<Doubt>,
}

fn moments(doubt: &Doubt, points: &[Point]) -> Vec<Moment> {
    let (earlier, later) = points.split_at(points.partition_point(|point| point.index < doubt.reference as usize));
    match doubt.suspicion {
        Suspicion::Sunk | Suspicion::Reloaded => {
            later.iter().filter(|point| point.releases).take(MOMENTS).map(Point::after).collect()
        }
        Suspicion::Repeated => later.first().map(Point::after).into_iter().collect(),
        Suspicion::Unstored if !earlier.iter().any(|point| point.acquires) => vec![Moment::Entry],
        // With no acquire before a load, other initial values are the experiment.
        _ => earlier.iter().rev().filter(|point| point.acquires).take(MOMENTS).map(Point::before).collect(),
    }
}

impl Experiments {
    pub fn design(&mut self, runner: &Runner, likely: &[i64], trial: &Trial) -> Vec<Environment> {
        let (layout, sharing) = (runner.layout(), &runner.sharing);
        let doubts = trial.outcome().map_or(&[][..], |outcome| &outcome.doubts);
        if doubts.is_empty() && sharing.accessors.is_empty() {
            return Vec::new();
        }
        let (points, mut environments, mut in_this_run) = (points(trial.actions()), Vec::new(), HashSet::new());
        for doubt in doubts {
            let (action, cell) = (&trial.actions()[doubt.reference as usize], layout.cell_at(doubt.address));
            let reach = sharing.reach(layout, doubt.address);
            let is_speculated = doubt.suspicion == Suspicion::Repeated && !runner.is_only_atomic(doubt.address);
            let moments = if is_speculated || reach == Reach::Private { Vec::new() } else { moments(doubt, &points) };
            if self.seen.insert((action.site, doubt.suspicion)) {
                self.doubts.push(*doubt);
            }
            if moments.is_empty() || !in_this_run.insert((action.site, doubt.suspicion)) {
                continue;
            }
            let Some(round) =
                (0..TRIES_PER_SITE).find(|&round| self.tried.insert((action.site, doubt.suspicion, round)))
            else {
                continue;
            };
            let seen = cell.slice(action.address, trial.reference.run.trace.value_after(action)).0 as i64;
            if encode(cell, 0).is_none() && !cell.qualifiers.constant && reach == Reach::Direct {
                environments.extend(
                    moments.into_iter().map(|moment| spoiling(trial, &points, doubt, moment, u64::from(seen == 0))),
                );
                continue;
            }
            // Every bit flipped, zero and not zero swapped, and a value that the code compares with.
            let numbers = [!seen, i64::from(seen == 0), likely[(3 + usize::from(round)) % likely.len()]];
            for (moment, number) in moments.into_iter().flat_map(|moment| numbers.map(|number| (moment, number))) {
                let changes = overwriting(layout, sharing, moment, doubt.address, number);
                environments.extend(changes.into_iter().map(|change| with(&trial.environment, change)));
            }
        }
        if !sharing.accessors.is_empty() && self.observed.insert(trial.actions().len()) {
            environments.extend(watching(sharing, &points, &trial.environment));
        }
        environments
    }
}

/// For a pointer or an enum no other value is known to be valid. So it holds `junk` only while it is the other thread's,
/// which the reference never sees, and has its own value again by the acquire.
fn spoiling(trial: &Trial, points: &[Point], doubt: &Doubt, moment: Moment, junk: u64) -> Environment {
    let spoil = |moment| Change { moment, effect: Effect::Write { cell: doubt.address, value: junk } };
    let Some(acquire) = points.iter().position(|point| point.before() == moment) else {
        return with(&trial.environment, spoil(moment));
    };
    let release = points[..acquire].iter().rfind(|point| point.releases && doubt.suspicion != Suspicion::Hoisted);
    let spoilt = with(&trial.environment, spoil(release.map_or(Moment::Entry, Point::after)));
    with(&spoilt, Change { moment, effect: Effect::Restore { cell: doubt.address } })
}

/// Environments in which the other thread looks at the statics wherever it may.
fn watching(sharing: &Sharing, points: &[Point], base: &Environment) -> Vec<Environment> {
    let acquires = points.iter().filter(|point| point.acquires).take(OBSERVED_ACQUIRES).map(Point::before);
    let moments: Vec<Moment> = acquires.chain([Moment::Return]).collect();
    let mut only_looking = base.clone();
    only_looking.changes.extend(moments.iter().flat_map(|&moment| readers_at(sharing, moment)));
    let exchangers =
        sharing.accessors.iter().filter(|accessor| !accessor.reads.is_empty() && !accessor.writes.is_empty());
    let exchanging = exchangers.flat_map(|accessor| moments.iter().map(|&moment| with(base, accessor.call(moment, 1))));
    (only_looking != *base).then_some(only_looking).into_iter().chain(exchanging).collect()
}
