//! Runs a batch under valgrind's lackey, which knows nothing of our decoder, and under the stepper.

use super::Batch;
use crate::check::Reference;
use crate::compiler::{Compiler, Purpose};
use crate::process;
use crate::source::Source;
use anyhow::{Context, Result, ensure};
use cmmfuzz_generator::Language;
use cmmfuzz_model::{Address, AddressMap, Op};
use cmmfuzz_tracer::{Backend, Job, Limits};
use std::process::Command;
use std::time::{Duration, Instant};

/// Every byte accessed, in order, each with its instruction.
#[derive(Default)]
pub struct Bytes {
    pub reads: Vec<(u32, Address)>,
    pub writes: Vec<(u32, Address)>,
}

pub struct Observed {
    pub ours: Bytes,
    pub theirs: Bytes,
    pub functions: u64,
    /// How long lackey took, and how much of that it takes to start.
    pub time: Duration,
    pub start_up: Duration,
}

/// With arguments, the loader runs the functions that they name and exits; without, the program is as usual.
fn with_driver(text: &str, names: &[String]) -> String {
    let table = names.join(", ");
    format!(
        "{text}\nvoid _exit(int);\nstatic void (*const cmmfuzz_entries[])(void) = {{{table}}};\n\
         static void cmmfuzz_drive(int count, char **arguments) {{\n\
             if (count < 2) return;\n\
             for (char *next = arguments[1]; *next; next++) cmmfuzz_entries[*next - '0']();\n\
             _exit(0);\n\
         }}\n\
         __attribute__((section(\".preinit_array\"), used)) static void (*cmmfuzz_hook)(int, char **) = cmmfuzz_drive;\n"
    )
}

fn parse(log: &str, addresses: &AddressMap) -> Bytes {
    let data = addresses.objects_from(0).first().map_or(0, |(range, _)| range.start);
    let (mut bytes, mut instruction, mut first_read) = (Bytes::default(), 0, 0);
    for line in log.lines() {
        let Some((kind, (address, size))) =
            line.trim_start().split_once(' ').and_then(|(kind, rest)| Some((kind, rest.trim().split_once(',')?)))
        else {
            continue;
        };
        let (Ok(address), Ok(size)) = (u64::from_str_radix(address, 16), size.parse::<u64>()) else { continue };
        if kind == "I" {
            (instruction, first_read) = (address, bytes.reads.len());
        } else if instruction < data {
            let shared = (address..address + size).filter_map(|pointer| {
                let (range, start) =
                    addresses.objects_from(pointer).first().filter(|(range, _)| range.contains(&pointer))?;
                Some((instruction as u32, start + (pointer - range.start) as u32))
            });
            for byte in shared {
                // valgrind makes a locked instruction a load and then a compare-exchange, which reads again.
                if kind != "S" && !bytes.reads[first_read..].contains(&byte) {
                    bytes.reads.push(byte);
                }
                bytes.writes.extend((kind != "L").then_some(byte));
            }
        }
    }
    bytes
}

pub(super) fn observe(compiler: &Compiler, batch: &Batch) -> Result<Observed> {
    let (compiler, names) = (compiler.with_flags(["-fno-pie", "-fno-optimize-sibling-calls"]), batch.entry_names());
    let source = Source::generated("batch.c", &with_driver(&batch.text, &names), Language::C)?;
    let reference = Reference::build(&source, &compiler.unoptimised())?;
    let executable = compiler.build(&source, Purpose::Subject)?;
    let path = executable.path.clone();
    let mut subject = reference.adopt(&compiler, executable)?;
    let build = subject.tracer.build().clone();
    let every_object: Vec<usize> = (0..build.layout().objects().len()).collect();

    let (mut ours, mut chosen, mut addresses) = (Bytes::default(), String::new(), Default::default());
    for (letter, entry) in ('0'..).zip(reference.entries(&names)?) {
        // The driver passes no arguments.
        if !build.functions()[entry].parameters.is_empty() {
            continue;
        }
        let job = Job { shared_statics: every_object.clone(), ..Job::new(entry, Limits::for_actions(1_000_000)) };
        let trace = subject.tracer.run(Backend::Ptrace, &[job])?.remove(0).trace;
        // The runtime's libatomic is only names, so those functions cannot run without the tracer.
        if build.listing(entry, None).iter().any(|line| line.text.contains("__atomic_"))
            || trace.actions().iter().any(|it| it.is_atomic_access())
        {
            continue;
        }
        chosen.push(letter);
        // What library functions do is modelled, not traced, so lackey's view of their insides is left out too.
        let is_instruction = |site| !build.instruction(site).starts_with("call");
        for action in trace.actions().iter().filter(|action| action.is_access() && is_instruction(action.site)) {
            let bytes = (action.address..action.address + action.size).map(|address| (action.site, address));
            ours.reads.extend(bytes.clone().filter(|_| action.reads()));
            ours.writes.extend(bytes.filter(|_| action.writes() || action.op == Op::FailedCas));
        }
        addresses = trace.addresses;
    }

    let folder = crate::scratch::folder()?;
    let log = folder.path().join("log");
    let run = |functions: &str| {
        let (mut command, start) = (Command::new("valgrind"), Instant::now());
        // With its optimiser on, valgrind drops loads whose value is not used.
        command
            .args(["--tool=lackey", "--trace-mem=yes", "--vex-iropt-level=0"])
            .arg(format!("--log-file={}", log.display()))
            .arg(&path)
            .arg(functions);
        let limits = process::Limits { time: Duration::from_secs(300), memory: None };
        let finished = process::run(&mut command, folder.path(), limits).context("cannot run valgrind; install it")?;
        ensure!(
            finished.succeeded(),
            "valgrind cannot run what `{}` compiles: {}",
            compiler.info.command,
            finished.output
        );
        Ok(start.elapsed())
    };
    let (start_up, time) = (run("")?, run(&chosen)?);
    let theirs = parse(&std::fs::read_to_string(&log)?, &addresses);
    Ok(Observed { ours, theirs, functions: chosen.len() as u64, time, start_up })
}
