//! Runs a program's functions in both builds, to see what each does to its statics. One function's probes serve all
//! entry points.

use crate::check::options::OutOfTime;
use crate::check::surveys::Surveys;
use anyhow::Result;
use cmmfuzz_model::{Address, Class, Environment, Layout, Trace};
use cmmfuzz_tracer::{Backend, Build, End, Job, Limits, Run, Tracer, ValueType};
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

/// Enough to take both sides of most accessors' one branch, and to reach the first elements of an array.
const ARGUMENTS: [i64; 8] = [1, 0, 2, 3, 4, 5, 6, 7];
const ACTIONS: u32 = 20_000;
/// How many flags are set, from how far into each object.
const PRIMED_FLAGS: usize = 6;
const PRIMED_BYTES: u32 = 256;

/// An object, one of its cells, and whether that is written or read.
pub type Use = (usize, Address, bool);

/// A call that returned in both builds.
pub struct Probe {
    pub argument: i64,
    pub is_primed: bool,
    /// Of the reference.
    pub instructions: u64,
    pub reference: BTreeSet<Use>,
    pub optimised: BTreeSet<Use>,
    /// The object whose address the optimised build returned.
    pub returned: Option<Address>,
}

#[derive(Default)]
pub struct Probes {
    by_function: HashMap<usize, Rc<[Probe]>>,
    named: HashMap<usize, Rc<BTreeSet<usize>>>,
}

fn uses(layout: &Layout, trace: &Trace) -> BTreeSet<Use> {
    let mut uses = BTreeSet::new();
    for action in trace.actions().iter().filter(|action| action.is_access()) {
        let object = layout.object_index(action.address);
        if layout.objects()[object].exported {
            continue;
        }
        for cell in layout.cells_touched(action.address, action.size) {
            uses.extend(action.reads().then_some((object, cell.start, false)));
            uses.extend(action.writes().then_some((object, cell.start, true)));
        }
    }
    uses
}

/// The one object that the pointer can lead to. One that is also just past the end of an array proves nothing.
pub fn pointee(layout: &Layout, trace: &Trace, pointer: u64) -> Option<Address> {
    let is_past_scalar = |&(start, offset): &(Address, u32)| {
        offset == layout.object_at(start).size && layout.cells_of(start, offset).len() == 1
    };
    let mut readings = trace.addresses.readings(pointer).filter(|it| !is_past_scalar(it));
    let (start, _) = readings.next()?;
    readings.next().is_none().then_some(start)
}

/// Initial values under which a function takes the paths that wait for a flag: each flag that it names set alone, and
/// then all of them.
fn primings(build: &Build, named: &BTreeSet<usize>) -> Vec<Environment> {
    let layout = build.layout();
    let objects = named.iter().filter(|&&object| build.has_object(object)).map(|&object| &layout.objects()[object]);
    let cells = objects.flat_map(|object| layout.cells_touched(object.start, object.size.min(PRIMED_BYTES)));
    let flags = cells.filter(|cell| matches!(cell.class, Class::Integer | Class::Bool) && !cell.qualifiers.constant);
    let mut flags: Vec<_> = flags.collect();
    flags.sort_by_key(|cell| !(cell.qualifiers.atomic || cell.qualifiers.volatile));
    let flags: Vec<_> = flags.iter().take(PRIMED_FLAGS).map(|cell| (cell.start, 1)).collect();
    let mut sets: Vec<_> = flags.iter().map(|flag| vec![*flag]).collect();
    if flags.len() > 1 {
        sets.push(flags);
    }
    sets.into_iter().map(|initial| Environment { initial, ..Environment::default() }).collect()
}

impl Probes {
    /// The objects that the function's optimised code names.
    pub fn named(&mut self, subject: &Build, function: usize) -> Rc<BTreeSet<usize>> {
        Rc::clone(self.named.entry(function).or_insert_with(|| Rc::new(subject.survey(function).objects)))
    }

    pub fn of(
        &mut self,
        [reference, subject]: [&mut Tracer; 2],
        surveys: &Surveys,
        function: usize,
        backend: Backend,
    ) -> Result<Rc<[Probe]>> {
        if let Some(known) = self.by_function.get(&function) {
            return Ok(Rc::clone(known));
        }
        let (target, survey) = (subject.build().clone(), surveys.of(function));
        let (layout, described) = (target.layout(), &target.functions()[function]);
        let job = |&argument: &i64| Job {
            argument,
            is_probe: true,
            shared_statics: survey.objects.iter().copied().collect(),
            ..Job::new(function, Limits::for_actions(ACTIONS))
        };
        let mut jobs: Vec<Job> = ARGUMENTS.iter().map(job).collect();
        if described.parameters.iter().all(|it| matches!(it, ValueType::Pointer { pointee: 0 })) {
            jobs.truncate(1);
        }
        jobs.extend(primings(&target, &survey.objects).into_iter().map(|environment| Job { environment, ..job(&1) }));
        let (jobs, references) = returning(reference, backend, jobs)?;
        let mut probes = Vec::new();
        for ((job, before), after) in jobs.iter().zip(references).zip(subject.run(backend, &jobs)?) {
            match after.end {
                End::OutOfTime => return Err(OutOfTime.into()),
                End::Returned => probes.push(Probe {
                    argument: job.argument,
                    is_primed: !job.environment.is_empty(),
                    instructions: before.instructions,
                    reference: uses(layout, &before.trace),
                    optimised: uses(layout, &after.trace),
                    returned: pointee(layout, &after.trace, after.result)
                        .filter(|_| matches!(described.result, ValueType::Pointer { .. })),
                }),
                _ => {}
            }
        }
        Ok(Rc::clone(self.by_function.entry(function).or_insert(probes.into())))
    }
}

/// The jobs that return, with their runs.
fn returning(tracer: &mut Tracer, backend: Backend, jobs: Vec<Job>) -> Result<(Vec<Job>, Vec<Run>)> {
    let runs = tracer.run(backend, &jobs)?;
    if runs.iter().any(|run| run.end == End::OutOfTime) {
        return Err(OutOfTime.into());
    }
    Ok(jobs.into_iter().zip(runs).filter(|(_, run)| run.end == End::Returned).unzip())
}
