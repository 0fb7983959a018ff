use super::options::Tracing;
use crate::check::{Reference, run_alone, unfinished};
use crate::compiler::{Compiler, CompilerLimits};
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_model::{Action, Hardware, Model, Verdict, print_trace};
use cmmfuzz_tracer::{Blocks, End, Job, Limits, Request};
use std::collections::HashMap;
use std::path::PathBuf;

/// Print the accesses to shared memory that one function makes
///
/// A command at -O0 gives the reference trace, with memory orders. Any other gives the machine code's.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cmmfuzz trace queue.c --cc 'gcc -O0' > ref.trace\n  cmmfuzz trace queue.c --cc 'gcc -O2' > opt.trace"
)]
pub struct Args {
    /// The C and C++ files of the program
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// The compiler and its flags; -O2 is added if they name no level
    #[arg(long, value_name = "CMD", default_value = "cc")]
    cc: String,
    /// The function to run [default: the first `void test…(void)`, else `main`]
    #[arg(long, value_name = "NAME")]
    entry: Option<String>,
    /// The model that it is to be matched under; on x86-64 only `dependencies` and `kernel` get the source's dependencies
    #[arg(long, value_name = "M", default_value = "c11", value_parser = super::options::model_parser())]
    model: Model,
    /// Write to this file instead of standard output
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    #[command(flatten)]
    tracing: Tracing,
    #[command(flatten)]
    limits: CompilerLimits,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let source = Source::open_all(&self.files)?;
        let compiler = Compiler::subject(&self.cc, &self.limits)?.for_entries(self.entry.as_slice());
        let mut reference = Reference::build(&source, &compiler.unoptimised())?;
        let entry = reference.entries(self.entry.as_slice())?[0];
        let exported: Vec<bool> = reference.tracer.build().layout().objects().iter().map(|it| it.exported).collect();
        let mut subject = compiler.optimises().then(|| reference.subject(&compiler)).transpose()?;
        let build = subject.as_ref().map_or(&reference.tracer, |subject| &subject.tracer).build().clone();

        // Which statics are shared depends on both builds, so a single trace shows only those that plainly are.
        let mut published = build.published_objects();
        // The reference's trace has those that link-time optimisation made static.
        published.extend((0..exported.len()).filter(|&object| exported[object]));
        let job = Job {
            shared_statics: published.iter().copied().collect(),
            ..Job::new(entry, Limits::for_actions(self.tracing.max_actions))
        };
        let subject = subject.as_mut().map(|subject| &mut subject.tracer);
        let mut blocks = Blocks::new(reference.tracer.build(), entry);
        let mut request = Request::new(job);
        request.records_dependencies = self.model.keeps_dependencies() || build.hardware() != Hardware::Tso;
        let mut run = run_alone(&mut blocks, &mut reference.tracer, subject, self.tracing.tracer, request)?;
        let layout = blocks.layout();
        if run.end != End::Returned {
            eprintln!("inconclusive: {}", unfinished("program", &run.end));
            return Ok(super::exit_status(Verdict::Inconclusive));
        }
        run.trace.retain(|it| {
            it.size == 0
                || layout.object_at(it.address).exported
                || published.contains(&layout.object_index(it.address))
        });
        let mut remarks = HashMap::new();
        for Action { site, .. } in run.trace.actions() {
            remarks.entry(*site).or_insert_with(|| {
                let place = match build.file(*site).zip(build.line(*site)) {
                    Some((file, line)) if source.files.len() > 1 => format!("{}:{line}: ", source.files[file].name),
                    Some((_, line)) => format!("line {line}: "),
                    None => String::new(),
                };
                place + &build.instruction(*site)
            });
        }
        super::output::deliver(
            &print_trace(layout, &run.trace, &|action| remarks[&action.site].clone()),
            self.out.as_deref(),
        )
        .map(|()| 0)
    }
}
