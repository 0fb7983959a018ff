//! Gives an optimised run the interleaving of a reference run. The matcher says where each change lands; the changes
//! may alter the run, so running and matching are repeated until the landings stand still.

use crate::job::Delivery;
use crate::recording::is_counted;
use crate::{Error, Job, Publications, Recording, Request, Run, Script, landing_for};
use cmmfuzz_matcher::{Rules, derive};
use cmmfuzz_model::{Action, Address, Environment, Layout, Model, Moment, Op, Trace};
use std::collections::HashMap;

/// Rounds beyond one for each change.
const SPARE_ROUNDS: usize = 2;

fn written(job: &Job, run: &Run, published: Publications) -> Script {
    let changes = &job.environment.changes;
    let mut syncs: HashMap<Address, Vec<u32>> = HashMap::new();
    let applied = || (0..).zip(changes).zip(&run.applied).filter(|(_, applied)| **applied).map(|(change, _)| change);
    for (_, change) in applied() {
        if let Moment::Before { object, .. } | Moment::After { object, .. } = change.moment {
            syncs.entry(object).or_default();
        }
    }
    let reference = if syncs.is_empty() { Trace::default() } else { run.trace.clone() };
    for (index, action) in (0..).zip(reference.actions()).filter(|(_, action)| action.is_sync()) {
        syncs.entry(action.address).and_modify(|indices| indices.push(index));
    }
    let mut deliveries = Vec::new();
    for (index, change) in applied() {
        let (action, time) = match change.moment {
            Moment::Entry => (None, 0),
            Moment::Return => (None, u64::MAX),
            Moment::Before { object, nth } | Moment::After { object, nth } => {
                let Some(&action) = syncs[&object].get(nth as usize) else { continue };
                (Some(action), 1 + 2 * u64::from(action) + u64::from(is_after(change.moment)))
            }
        };
        deliveries.push((time, Delivery { change: index, action }));
    }
    deliveries.sort_by_key(|(time, _)| *time);
    Script { reference, published, deliveries: deliveries.into_iter().map(|(_, delivery)| delivery).collect() }
}

fn is_after(moment: Moment) -> bool {
    matches!(moment, Moment::After { .. })
}

/// The script's changes that the job has, with their moments.
fn deliveries<'a>(job: &'a Job, script: &'a Script) -> impl Iterator<Item = (Delivery, Moment)> + 'a {
    let changes = &job.environment.changes;
    script.deliveries.iter().filter_map(|it| Some((*it, changes.get(it.change as usize)?.moment)))
}

/// Asks for the first of the script's changes, as many as there are landings.
fn request(job: &Job, script: &Script, landings: Vec<Moment>) -> Request {
    let changes = deliveries(job, script).take(landings.len());
    let changes = changes.map(|(delivery, _)| job.environment.changes[delivery.change as usize].clone()).collect();
    let environment = Environment { initial: job.environment.initial.clone(), changes };
    let job = Job { environment, script: None, shared_statics: job.shared_statics.clone(), ..*job };
    Request { landings: Some(landings), awaited: script.published.clone(), ..Request::new(job) }
}

fn prefix(trace: &Trace, length: usize) -> Trace {
    let mut prefix = trace.clone();
    prefix.truncate(length);
    prefix
}

struct Follower<'a, R> {
    layout: &'a Layout,
    job: &'a Job,
    script: &'a Script,
    record: &'a mut R,
}

impl<R: FnMut(&[Request]) -> Result<Vec<Recording>, Error>> Follower<'_, R> {
    fn run(&mut self, landings: &[Moment]) -> Result<Run, Error> {
        Ok((self.record)(&[request(self.job, self.script, landings.to_vec())])?.remove(0).run)
    }

    /// The landings at the reference's action `source`, by a cast of the reference up to there alone.
    fn landings_in_prefix(&self, optimised: &Trace, source: u32, is_after: bool) -> Vec<u32> {
        let (reference, mut rules) = (prefix(&self.script.reference, source as usize + 1), Rules::new(Model::C11));
        rules.is_unfinished = true;
        derive(self.layout, &reference, optimised, rules).landings(&reference, optimised, source, is_after)
    }

    /// The landings in `optimised`, which was run with `tried`, up to the first change that has none; and whether the
    /// matcher has no objection to that run.
    fn cast(&self, optimised: &Trace, tried: &[Moment]) -> (Vec<Moment>, bool) {
        let reference = &self.script.reference;
        let derivation = derive(self.layout, reference, optimised, Rules::new(Model::C11));
        let mut landings = Vec::new();
        for (delivery, moment) in deliveries(self.job, self.script) {
            let Some(source) = delivery.action else {
                landings.push(moment);
                continue;
            };
            let mut indices = derivation.landings(reference, optimised, source, is_after(moment));
            // What a change leads to may spoil the cast of the whole run.
            if indices.is_empty() {
                indices = self.landings_in_prefix(optimised, source, is_after(moment));
            }
            let action = &reference.actions()[source as usize];
            let candidates: Vec<_> =
                indices.iter().map(|&it| landing_for(action, optimised, it, is_after(moment))).collect();
            let standing = tried.get(landings.len()).filter(|tried| candidates.contains(tried));
            let Some(&landing) = standing.or(candidates.first()) else { break };
            landings.push(landing);
        }
        (landings, derivation.outcome.violations.is_empty())
    }

    /// Where a change at the reference's action `source` is likeliest to land in a run that it has not disturbed.
    fn likeliest(&self, optimised: &Trace, source: u32, is_after: bool) -> Option<u32> {
        if is_after || self.script.reference.actions()[source as usize].op == Op::CompilerBarrier {
            return self.landings_in_prefix(optimised, source, true).first().copied();
        }
        // The action itself has seen the change in the reference, so the search starts from the one before it.
        let (earlier, rest) = self.script.reference.actions().split_at(source as usize);
        let from = match earlier.iter().rposition(Action::is_sync) {
            Some(previous) if earlier[previous].op == Op::CompilerBarrier => {
                self.likeliest(optimised, previous as u32, true)?
            }
            Some(previous) => *self.landings_in_prefix(optimised, previous as u32, true).first()? + 1,
            None => 0,
        };
        let is_alike = |action: &Action| action.address == rest[0].address && is_counted(action);
        Some(from + optimised.actions()[from as usize..].iter().position(is_alike)? as u32)
    }

    /// A change that comes too early can cut a loop short, and the cast of that run then bears the mistake out. So this
    /// takes each landing from a run with only the changes before it.
    fn place_one_by_one(&mut self) -> Result<Vec<Moment>, Error> {
        let (mut landings, mut previous) = (Vec::new(), None);
        for (delivery, moment) in deliveries(self.job, self.script) {
            let landing = match (delivery.action, previous) {
                (None, _) => moment,
                (_, Some((same, landing))) if same == moment => landing,
                (Some(source), _) => {
                    let trace = self.run(&landings)?.trace;
                    let index = self.likeliest(&trace, source, is_after(moment));
                    let action = &self.script.reference.actions()[source as usize];
                    index.map_or(moment, |index| landing_for(action, &trace, index, is_after(moment)))
                }
            };
            previous = Some((moment, landing));
            landings.push(landing);
        }
        Ok(landings)
    }

    /// `run` was made with each change at the moment that it has in the reference, which is right for most code.
    fn settle(&mut self, run: Run) -> Result<Run, Error> {
        let moments: Vec<Moment> = deliveries(self.job, self.script).map(|(_, moment)| moment).collect();
        if self.script.reference.actions().is_empty() || self.cast(&run.trace, &moments) == (moments.clone(), true) {
            return Ok(run);
        }
        let (mut landings, mut rounds) = (self.place_one_by_one()?, 0);
        loop {
            let run = self.run(&landings)?;
            let (found, _) = self.cast(&run.trace, &landings);
            if found == landings || rounds == moments.len() + SPARE_ROUNDS {
                return Ok(Run { out_of_step: found != landings || found.len() < moments.len(), ..run });
            }
            log::debug!("the landings move from {landings:?} to {found:?}");
            (landings, rounds) = (found, rounds + 1);
        }
    }

    /// Settles the landings, and numbers the changes as the job does.
    fn follow(&mut self, run: Run) -> Result<Run, Error> {
        let mut run = self.settle(run)?;
        let changes: Vec<u32> = deliveries(self.job, self.script).map(|(delivery, _)| delivery.change).collect();
        let applied = std::mem::replace(&mut run.applied, vec![false; self.job.environment.changes.len()]);
        for (&change, applied) in changes.iter().zip(applied) {
            run.applied[change as usize] = applied;
        }
        for observation in &mut run.observations {
            observation.change = changes[observation.change as usize];
        }
        Ok(run)
    }
}

pub fn run(
    layout: &Layout,
    jobs: &[Job],
    mut record: impl FnMut(&[Request]) -> Result<Vec<Recording>, Error>,
) -> Result<Vec<Run>, Error> {
    let first_request = |job: &Job| match &job.script {
        Some(script) => request(job, script, deliveries(job, script).map(|(_, moment)| moment).collect()),
        None => Request::new(job.clone()),
    };
    let recordings = record(&jobs.iter().map(first_request).collect::<Vec<_>>())?;
    let finish = |(job, Recording { run, published, .. }): (&Job, Recording)| match &job.script {
        Some(script) => Follower { layout, job, script, record: &mut record }.follow(run),
        None => Ok(Run { script: written(job, &run, published), ..run }),
    };
    jobs.iter().zip(recordings).map(finish).collect()
}
