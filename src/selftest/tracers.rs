//! Holds the native tracer to the ptrace stepper, and both to valgrind's lackey.

use super::{batch_file, batches, entry_names, lackey};
use crate::check::{Options, Reference};
use crate::compiler::Compiler;
use anyhow::Result;
use cmmfuzz_model::{Environment, print_trace};
use cmmfuzz_tracer::{Backend, Job, Limits, Run, Tracer};

/// The reference build is stepped for only one function in this many: it runs ten times as long, on few instructions.
const REFERENCE_SHARE: u64 = 8;

#[derive(Default)]
pub struct Agreement {
    pub runs: u64,
    pub actions: u64,
    pub fallbacks: u64,
    /// A line for each run that differs.
    pub differences: Vec<String>,
}

/// Returns the native run.
fn run_both(tracer: &mut Tracer, job: &Job, name: &str, agreement: &mut Agreement) -> Result<Run> {
    let build = tracer.build().clone();
    let text = |run: &Run| {
        let trace = print_trace(build.layout(), &run.trace, &|action| action.site.to_string());
        format!("{trace}{:?} after {} instructions {:?} {:?}", run.end, run.instructions, run.applied, run.observations)
    };
    let native = tracer.run(Backend::Native, std::slice::from_ref(job))?.remove(0);
    let (fast, slow) = (text(&native), text(&tracer.run(Backend::Ptrace, std::slice::from_ref(job))?[0]));
    agreement.runs += 1;
    agreement.actions += native.trace.actions().len() as u64;
    if let Some((fast, slow)) = fast.lines().zip(slow.lines()).find(|(fast, slow)| fast != slow) {
        agreement.differences.push(format!("{name}: native has `{fast}`, ptrace `{slow}`"));
    }
    Ok(native)
}

/// Traces every function with both tracers, in one environment with another thread at work.
pub fn compare(compilers: &[Compiler], seed: u64, functions: u64) -> Result<Agreement> {
    let mut agreement = Agreement::default();
    for (seeds, compiler) in batches(seed, functions).zip(compilers.iter().cycle()) {
        let source = batch_file(seeds.clone())?;
        let mut reference = Reference::build(&source, &compiler.unoptimised())?;
        let mut subject = reference.subject(compiler)?;
        for (seed, entry) in seeds.clone().zip(reference.entries(&entry_names(&seeds))?) {
            let options = Options { seed, ..Options::default() };
            let environment: Environment = reference.sample_environment(&mut subject, entry, &options)?;
            let job = Job { environment, ..Job::new(entry, Limits::for_actions(options.max_actions)) };
            let name = format!("seed {seed} with {}", compiler.info.command);
            let run = if seed % REFERENCE_SHARE == 0 {
                run_both(&mut reference.tracer, &job, &format!("{name} (reference)"), &mut agreement)?
            } else {
                reference.tracer.run(Backend::Native, std::slice::from_ref(&job))?.remove(0)
            };
            run_both(&mut subject.tracer, &Job { script: Some(run.script), ..job }, &name, &mut agreement)?;
        }
        agreement.fallbacks += reference.tracer.fallbacks() + subject.tracer.fallbacks();
    }
    Ok(agreement)
}

/// Compares the stepper's loads and stores with lackey's, on the same executable.
pub fn compare_with_lackey(compilers: &[Compiler], seed: u64, functions: u64) -> Result<Agreement> {
    let mut agreement = Agreement::default();
    for (seeds, compiler) in batches(seed, functions).zip(compilers.iter().cycle()) {
        let observed = lackey::observe(compiler, seeds.clone())?;
        agreement.runs += observed.functions;
        for (direction, ours, theirs) in [
            ("reads", &observed.ours.reads, &observed.theirs.reads),
            ("writes", &observed.ours.writes, &observed.theirs.writes),
        ] {
            agreement.actions += ours.len() as u64;
            if let Some(at) = (0..ours.len().max(theirs.len())).find(|&at| ours.get(at) != theirs.get(at)) {
                let (command, first) = (&compiler.info.command, seeds.start);
                agreement.differences.push(format!(
                    "batch {first} with {command}: {direction} {:x?}, lackey {:x?}",
                    ours.get(at),
                    theirs.get(at)
                ));
            }
        }
    }
    Ok(agreement)
}
