//! Holds the native tracer to the ptrace stepper, and both to valgrind's lackey.

use super::{Workload, lackey};
use crate::check::{Options, Reference};
use crate::compiler::Compiler;
use anyhow::Result;
use cmmfuzz_model::print_trace;
use cmmfuzz_tracer::{Backend, Blocks, Request, Run, Tracer};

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

fn run_both(
    tracer: &mut Tracer,
    blocks: &mut Blocks,
    request: Request,
    name: &str,
    agreement: &mut Agreement,
) -> Result<()> {
    let requests = [request];
    let native = tracer.record_with(blocks, Backend::Native, &requests)?.remove(0).run;
    let stepped = tracer.record_with(blocks, Backend::Ptrace, &requests)?.remove(0).run;
    let text = |run: &Run| {
        let trace = print_trace(blocks.layout(), &run.trace, &|action| action.site.to_string());
        format!("{trace}{:?} after {} instructions {:?} {:?}", run.end, run.instructions, run.applied, run.observations)
    };
    let (fast, slow) = (text(&native), text(&stepped));
    agreement.runs += 1;
    agreement.actions += native.trace.actions().len() as u64;
    if let Some((fast, slow)) = fast.lines().zip(slow.lines()).find(|(fast, slow)| fast != slow) {
        agreement.differences.push(format!("{name}: native has `{fast}`, ptrace `{slow}`"));
    }
    Ok(())
}

/// Traces every function with both tracers, in one environment with another thread at work.
pub fn compare(compilers: &[Compiler], workload: Workload) -> Result<Agreement> {
    let mut agreement = Agreement::default();
    for (batch, compiler) in workload.batches().zip(compilers.iter().cycle()) {
        let source = batch.source()?;
        let mut reference = Reference::build(&source, &compiler.unoptimised())?;
        let mut subject = reference.subject(compiler)?;
        for (&seed, entry) in batch.seeds.iter().zip(reference.entries(&batch.entry_names())?) {
            let options = Options { seed, model: workload.model, ..Options::default() };
            let (mut blocks, mut requests) = reference.sample(&mut subject, entry, &options)?;
            requests.iter_mut().for_each(|it| it.records_dependencies |= workload.model.keeps_dependencies());
            let [of_reference, of_subject] = requests;
            let name = format!("seed {seed} with {}", compiler.info.command);
            if seed % REFERENCE_SHARE == 0 {
                let name = format!("{name} (reference)");
                run_both(&mut reference.tracer, &mut blocks, of_reference, &name, &mut agreement)?;
            }
            run_both(&mut subject.tracer, &mut blocks, of_subject, &name, &mut agreement)?;
        }
        agreement.fallbacks += reference.tracer.fallbacks() + subject.tracer.fallbacks();
    }
    Ok(agreement)
}

/// Compares the stepper's loads and stores with lackey's, on the same executable.
pub fn compare_with_lackey(compilers: &[Compiler], workload: Workload) -> Result<Agreement> {
    let mut agreement = Agreement::default();
    for (batch, compiler) in workload.batches().zip(compilers.iter().cycle()) {
        let observed = lackey::observe(compiler, &batch)?;
        agreement.runs += observed.functions;
        for (direction, ours, theirs) in [
            ("reads", &observed.ours.reads, &observed.theirs.reads),
            ("writes", &observed.ours.writes, &observed.theirs.writes),
        ] {
            agreement.actions += ours.len() as u64;
            if let Some(at) = (0..ours.len().max(theirs.len())).find(|&at| ours.get(at) != theirs.get(at)) {
                let (command, first) = (&compiler.info.command, batch.seeds[0]);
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
