//! Measures sensitivity: breaks correct builds by editing their assembly, and counts how many `check` catches.

mod assembly;
mod edits;
mod judge;
mod weak;

pub use edits::Sabotage;

use super::{Batch, Workload};
use crate::check::{Options, Reference, Subject, run_alone};
use crate::compiler::Compiler;
use anyhow::Result;
use assembly::Assembly;
use cmmfuzz_matcher::Outcome;
use cmmfuzz_model::{Environment, Hardware, Layout, Model, Trace, Verdict};
use cmmfuzz_tracer::{Backend, Blocks, Build, Job, Limits, Request, Tracer};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use std::collections::BTreeMap;
use std::sync::Arc;
use tempfile::TempDir;

/// Stands in for the compiler: it passes on its arguments, with the edited assembly in place of the C file.
const WRAPPER: &str = r#"assembly=$1; shift
case " $* " in *" -E "*) exec "$@" ;; esac
for argument; do shift; case $argument in *.c) argument=$assembly ;; esac; set -- "$@" "$argument"; done
exec "$@"
"#;

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub executed: u32,
    pub observable: u32,
    /// Of the observable ones, those that fail, or warn where the rules call for that; and of those, the
    /// ones that warn, and with an unexpected kind.
    pub caught: u32,
    pub warned: u32,
    pub misnamed: u32,
    /// Not known to be observable, but reported all the same.
    pub also_reported: u32,
}

#[derive(Default)]
pub struct Sensitivity {
    pub tallies: BTreeMap<Sabotage, Tally>,
    /// Of the observable sabotages of an access to the heap, a stack or a parameter's memory: how many were caught, and
    /// how many there were.
    pub on_blocks: (u32, u32),
    /// A line for each observable sabotage that was not caught.
    pub misses: Vec<String>,
}

/// A function that is compiled correctly, with its traces as the program is written.
struct Victim<'a> {
    seed: u64,
    entry: usize,
    name: String,
    blocks: Blocks,
    layout: Arc<Layout>,
    /// Its line numbers are those of the assembly.
    build: &'a Build,
    reference: Trace,
    optimised: Trace,
    outcome: Outcome,
}

/// The trace of a run, on exported objects and on blocks.
fn trace(blocks: &mut Blocks, reference: &mut Tracer, subject: Option<&mut Tracer>, job: Job) -> Result<Trace> {
    let mut request = Request::new(job);
    request.records_dependencies = subject.as_ref().is_some_and(|it| it.build().hardware() != Hardware::Tso);
    let mut trace = run_alone(blocks, reference, subject, Backend::Native, request)?.trace;
    trace.retain(|action| action.size == 0 || blocks.layout().object_at(action.address).exported);
    Ok(trace)
}

impl Victim<'_> {
    /// As [`trace`], less the blocks that the program as written does not have.
    fn trace(&self, reference: &mut Tracer, subject: Option<&mut Tracer>, environment: Environment) -> Result<Trace> {
        let mut trace = trace(&mut self.blocks.fork(), reference, subject, Job { environment, ..job(self.entry) })?;
        trace.retain(|action| action.size == 0 || action.address < self.layout.end());
        Ok(trace)
    }
}

fn job(entry: usize) -> Job {
    Job::new(entry, Limits::for_actions(1_000_000))
}

/// The folder holds the wrapper, which a check may call again.
fn wrapped(reference: &Reference, compiler: &Compiler, assembly: &Assembly) -> Result<(Subject, TempDir)> {
    let folder = crate::scratch::folder()?;
    let (script, file) = (folder.path().join("wrapper.sh"), folder.path().join("edited.s"));
    std::fs::write(&script, WRAPPER)?;
    std::fs::write(&file, assembly.text())?;
    let wrapper = ["sh".into(), script.display().to_string(), file.display().to_string()];
    Ok((reference.subject(&compiler.with_words([&wrapper, compiler.words()].concat()))?, folder))
}

fn measure_batch(compiler: &Compiler, batch: &Batch, model: Model, result: &mut Sensitivity) -> Result<()> {
    let (options, source, seeds) = (Options { model, ..Options::default() }, &batch.source()?, &batch.seeds);
    let mut reference = Reference::build(source, &compiler.unoptimised())?;
    let assembly = Assembly::compile(compiler, source)?;
    let (mut intact, _wrapper) = wrapped(&reference, compiler, &assembly)?;
    let (build, names) = (intact.tracer.build().clone(), batch.entry_names());
    let mut victims = Vec::new();
    for ((seed, entry), name) in seeds.iter().copied().zip(reference.entries(&names)?).zip(names) {
        if reference.examine(&mut intact, entry, &options)?.result.verdict == Verdict::Pass {
            let mut blocks = Blocks::new(&build, entry);
            let source = trace(&mut blocks, &mut reference.tracer, None, job(entry))?;
            let optimised = trace(&mut blocks, &mut reference.tracer, Some(&mut intact.tracer), job(entry))?;
            let outcome = cmmfuzz_matcher::compare(blocks.layout(), &source, &optimised, Model::C11);
            victims.push(Victim {
                seed,
                entry,
                name,
                layout: Arc::clone(blocks.layout()),
                blocks,
                build: &build,
                reference: source,
                optimised,
                outcome,
            });
        }
    }

    let mut rng = ChaCha8Rng::seed_from_u64(seeds[0]);
    for &sabotage in Sabotage::of(build.hardware()) {
        let mut edited = assembly.clone();
        let chosen: Vec<_> = victims
            .iter()
            .filter_map(|victim| Some((victim, sabotage.apply(victim, &mut edited, &mut rng)?)))
            .collect();
        if chosen.is_empty() {
            continue;
        }
        let (mut broken, _wrapper) = wrapped(&reference, compiler, &edited)?;
        for (victim, edit) in chosen {
            let sabotaged = victim.trace(&mut reference.tracer, Some(&mut broken.tracer), Environment::default())?;
            let is_observable = judge::is_observable(sabotage, victim, &edit, &sabotaged, &mut reference.tracer)?;
            let examination = reference.examine(&mut broken, victim.entry, &options)?;
            let tally = result.tallies.entry(sabotage).or_default();
            tally.executed += 1;
            tally.observable += u32::from(is_observable);
            tally.also_reported += u32::from(!is_observable && !examination.findings.is_empty());
            let is_caught = match examination.result.verdict {
                Verdict::Fail => true,
                Verdict::Warn => {
                    is_observable && judge::allows_warning(sabotage, victim, &edit, &sabotaged, &mut reference.tracer)?
                }
                Verdict::Pass | Verdict::Inconclusive => false,
            };
            if is_observable && victim.is_on_block(edit.target) {
                result.on_blocks = (result.on_blocks.0 + u32::from(is_caught), result.on_blocks.1 + 1);
            }
            if is_observable && !is_caught {
                let (seed, command, line) = (victim.seed, &compiler.info.command, assembly.line(edit.line));
                result.misses.push(format!(
                    "{}: seed {seed} with {command}, at `{line}`: {} {}",
                    sabotage.name(),
                    examination.result.verdict,
                    examination.result.cause.unwrap_or_default()
                ));
            } else if is_observable {
                tally.caught += 1;
                tally.warned += u32::from(examination.result.verdict != Verdict::Fail);
                tally.misnamed += u32::from(!examination.findings.iter().any(|it| sabotage.kinds().contains(&it.kind)));
            }
        }
    }
    Ok(())
}

pub fn measure(compilers: &[Compiler], workload: Workload) -> Result<Sensitivity> {
    let mut result = Sensitivity::default();
    for (batch, compiler) in workload.batches().zip(compilers.iter().cycle()) {
        measure_batch(compiler, &batch, workload.model, &mut result)?;
    }
    Ok(result)
}
