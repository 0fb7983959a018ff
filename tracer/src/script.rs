//! Gives an optimised run the interleaving of a reference run. The matcher says where each change lands; the changes
//! may alter the run, so running and matching are repeated until the landings stand still.

use crate::job::Delivery;
use crate::recording::is_counted;
use crate::{Error, Job, Recording, Request, Run, Script, landing_at};
use cmmfuzz_matcher::{Rules, derive};
use cmmfuzz_model::{Address, Layout, Model, Moment, Trace};
use std::collections::HashMap;

/// Rounds beyond one for each change.
const SPARE_ROUNDS: usize = 2;

fn written(job: &Job, run: &Run) -> Script {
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
    Script { reference, deliveries: deliveries.into_iter().map(|(_, delivery)| delivery).collect() }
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
    let environment = cmmfuzz_model::Environment { initial: job.environment.initial.clone(), changes };
    let job = Job { environment, script: None, shared_statics: job.shared_statics.clone(), ..*job };
    Request { landings: Some(landings), ..Request::new(job) }
}

/// What a change leads to may leave the matcher without a cast. The runs up to the change can still bear its landing out.
fn landings_in_prefix(layout: &Layout, reference: &Trace, optimised: &Trace, source: u32, tried: Moment) -> Vec<u32> {
    let (Moment::Before { object, nth } | Moment::After { object, nth }) = tried else { return Vec::new() };
    let mut on_object = optimised.actions().iter().enumerate().filter(|(_, it)| it.address == object && is_counted(it));
    let Some((last, _)) = on_object.nth(nth as usize) else { return Vec::new() };
    let (mut reference, mut optimised) = (reference.clone(), optimised.clone());
    reference.truncate(source as usize + 1);
    optimised.truncate(last + 1);
    derive(layout, &reference, &optimised, Rules::new(Model::C11)).landings(
        &reference,
        &optimised,
        source,
        is_after(tried),
    )
}

/// The landings that the matcher finds in `optimised`, which was run with `tried`, up to the first change that has none.
fn cast(layout: &Layout, job: &Job, script: &Script, optimised: &Trace, tried: &[Moment]) -> Vec<Moment> {
    let derivation = derive(layout, &script.reference, optimised, Rules::new(Model::C11));
    let mut landings = Vec::new();
    for (delivery, moment) in deliveries(job, script) {
        let Some(action) = delivery.action else {
            landings.push(moment);
            continue;
        };
        let mut indices = derivation.landings(&script.reference, optimised, action, is_after(moment));
        if indices.is_empty()
            && let Some(&tried) = tried.get(landings.len())
        {
            indices = landings_in_prefix(layout, &script.reference, optimised, action, tried);
        }
        let candidates: Vec<_> = indices.iter().map(|&index| landing_at(optimised, index, is_after(moment))).collect();
        let standing = tried.get(landings.len()).filter(|tried| candidates.contains(tried));
        let Some(&landing) = standing.or(candidates.first()) else { break };
        landings.push(landing);
    }
    landings
}

/// `run` was made with each change at the moment that it has in the reference, which is right for most code.
fn follow(
    layout: &Layout,
    job: &Job,
    script: &Script,
    mut run: Run,
    record: &mut impl FnMut(&[Request]) -> Result<Vec<Recording>, Error>,
) -> Result<Run, Error> {
    let mut landings: Vec<Moment> = deliveries(job, script).map(|(_, moment)| moment).collect();
    let count = landings.len();
    let mut is_settled = script.reference.actions().is_empty();
    for _ in 0..count + SPARE_ROUNDS {
        if is_settled {
            break;
        }
        let found = cast(layout, job, script, &run.trace, &landings);
        is_settled = found == landings;
        if !is_settled {
            log::debug!("the landings move from {landings:?} to {found:?}");
            landings = found;
            run = record(&[request(job, script, landings.clone())])?.remove(0).run;
        }
    }
    run.out_of_step = !is_settled || landings.len() < count;
    let changes: Vec<u32> = deliveries(job, script).map(|(delivery, _)| delivery.change).collect();
    let applied = std::mem::replace(&mut run.applied, vec![false; job.environment.changes.len()]);
    for (&change, applied) in changes.iter().zip(applied) {
        run.applied[change as usize] = applied;
    }
    for observation in &mut run.observations {
        observation.change = changes[observation.change as usize];
    }
    Ok(run)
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
    let finish = |(job, Recording { run, .. }): (&Job, Recording)| match &job.script {
        Some(script) => follow(layout, job, script, run, &mut record),
        None => Ok(Run { script: written(job, &run), ..run }),
    };
    jobs.iter().zip(recordings).map(finish).collect()
}
