//! The benchmarks. Each ratio is measured side by side in one run, because machines are noisy.

use super::{Batch, lackey, synthetic};
use crate::check::Reference;
use crate::compiler::{Compiler, Purpose};
use crate::process;
use crate::source::Source;
use anyhow::{Context, Result, ensure};
use cmmfuzz_generator::{Language, Program};
use cmmfuzz_model::Model;
use cmmfuzz_tracer::{Backend, Job, Limits};
use std::ffi::OsStr;
use std::process::Command;
use std::time::{Duration, Instant};

const REPEATS: usize = 9;
const ENVIRONMENTS: usize = 16;

pub struct Measurement {
    pub what: String,
    pub result: String,
    /// The target in words, and whether it is met.
    pub target: Option<(&'static str, bool)>,
}

fn row(what: &str, result: String, target: Option<(&'static str, bool)>) -> Measurement {
    Measurement { what: what.into(), result, target }
}

fn seconds<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let start = Instant::now();
    work().map(|_| start.elapsed().as_secs_f64())
}

/// Takes turns among the pieces of work, and gives each one's median time.
fn medians<const N: usize>(mut works: [&mut dyn FnMut() -> Result<()>; N]) -> Result<[f64; N]> {
    let mut times = [const { Vec::new() }; N];
    for _ in 0..REPEATS {
        for (work, times) in works.iter_mut().zip(&mut times) {
            times.push(seconds(work)?);
        }
    }
    Ok(times.map(|mut times| *times.select_nth_unstable_by(REPEATS / 2, f64::total_cmp).1))
}

fn peak_megabytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let kilobytes =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    Ok(kilobytes.context("/proc/self/status has no VmHWM")? * 1024.0 / 1e6)
}

/// Goes first, so that the peak memory of the process is the matcher's.
pub fn matching() -> Result<Vec<Measurement>> {
    let mut rows = Vec::new();
    for (is_faulty, pairs) in [(false, "matching"), (true, "non-matching")] {
        let [mut small, mut medium, mut large] = [15_000, 100_000, 1_000_000].map(|actions| {
            let (layout, reference, optimised) = synthetic::pair(actions, is_faulty);
            move || {
                let outcome = cmmfuzz_matcher::compare(&layout, &reference, &optimised, Model::C11);
                ensure!(outcome.violations.is_empty() != is_faulty, "the matcher gave the wrong verdict");
                Ok(())
            }
        });
        let [small, medium, large] = medians([&mut small, &mut medium, &mut large])?;
        let (memory, growth) = (peak_megabytes()?, large / medium);
        rows.extend([
            row(
                &format!("15,000 actions, {pairs}"),
                format!("{:.2} ms", small * 1e3),
                Some(("under 20 ms", small < 0.02)),
            ),
            row(
                &format!("1,000,000 actions, {pairs}"),
                format!("{:.0} ms, {memory:.0} MB", large * 1e3),
                Some(("under 2 s and 300 MB", large < 2.0 && memory < 300.0)),
            ),
            row(
                &format!("1,000,000 against 100,000, {pairs}"),
                format!("{growth:.1} times"),
                Some(("at most 12", growth <= 12.0)),
            ),
        ]);
    }
    Ok(rows)
}

/// Both tracers do a campaign's work on a batch, from a cold start: every function of both builds, in sixteen runs.
pub fn tracing(compiler: &Compiler) -> Result<Vec<Measurement>> {
    let batch = Batch::first();
    let source = batch.source()?;
    let mut reference = Reference::build(&source, &compiler.unoptimised())?;
    let mut subject = reference.subject(compiler)?;
    let jobs = |entry| vec![Job::new(entry, Limits::for_actions(1_000_000)); ENVIRONMENTS];
    let jobs: Vec<_> = reference.entries(&batch.entry_names())?.into_iter().map(jobs).collect();
    let mut time = |backend| {
        let mut each = [0.0; 2];
        for (tracer, time) in [&mut reference.tracer, &mut subject.tracer].into_iter().zip(&mut each) {
            *time = seconds(|| jobs.iter().try_for_each(|jobs| Ok(tracer.run(backend, jobs).map(drop)?)))?;
        }
        anyhow::Ok(each)
    };
    let (native, ptrace) = (time(Backend::Native)?, time(Backend::Ptrace)?);
    let ratio = (ptrace[0] + ptrace[1]) / (native[0] + native[1]);
    let per_run = |seconds: f64| format!("{:.1} µs", seconds * 1e6 / (jobs.len() * ENVIRONMENTS) as f64);
    let lackey = match lackey::observe(compiler, &batch) {
        Ok(seen) => {
            let each = seen.time.as_secs_f64() * 1e6 / seen.functions as f64;
            format!(
                "{each:.0} µs, from {:.0} ms for {} functions, of which {:.0} ms to start",
                seen.time.as_secs_f64() * 1e3,
                seen.functions,
                seen.start_up.as_secs_f64() * 1e3
            )
        }
        Err(error) => format!("not measured: {error}"),
    };
    Ok(vec![
        row(
            "native against ptrace, same programs",
            format!("{ratio:.0} times as fast"),
            Some(("at least 100", ratio >= 100.0)),
        ),
        row(
            "one run of a reference function: native, ptrace",
            format!("{}, {}", per_run(native[0]), per_run(ptrace[0])),
            None,
        ),
        row(
            "one run of an optimised function: native, ptrace",
            format!("{}, {}", per_run(native[1]), per_run(ptrace[1])),
            None,
        ),
        row("one run of an optimised function: valgrind's lackey", lackey, None),
    ])
}

fn run_self(arguments: &[&dyn AsRef<OsStr>]) -> Result<String> {
    let limits = process::Limits { time: Duration::from_secs(3600), memory: None };
    let finished =
        process::run(Command::new(std::env::current_exe()?).args(arguments), crate::scratch::folder()?.path(), limits)?;
    ensure!(finished.status.is_some_and(|status| matches!(status.code(), Some(0 | 1))), "{}", finished.output);
    Ok(finished.output)
}

/// `check` against the two compilations and links that it needs, made one after the other with nothing else.
pub fn checking(compiler: &Compiler) -> Result<Vec<Measurement>> {
    let text = (0..).map(|seed| Program::generate(seed, Language::C).source()).find(|text| text.lines().count() == 20);
    let source = Source::generated("twenty.c", &text.unwrap_or_default(), Language::C)?;
    let [reference, subject, whole] = medians([
        &mut || Ok(compiler.unoptimised().build(&source, Purpose::Reference).map(drop)?),
        &mut || Ok(compiler.build(&source, Purpose::Subject).map(drop)?),
        &mut || run_self(&[&"check", &source.files[0].path, &"--cc", &compiler.info.command]).map(drop),
    ])?;
    let ratio = whole / (reference + subject);
    let result =
        format!("{ratio:.2} times: {:.0} ms, against {:.0} + {:.0} ms", whole * 1e3, reference * 1e3, subject * 1e3);
    Ok(vec![row(
        "`check` of a 20-line file against compiling and linking both builds",
        result,
        Some(("at most 2", ratio <= 2.0)),
    )])
}

/// The same number of functions with one job and with two, twice each.
pub fn campaigning(compiler: &Compiler, functions: u64) -> Result<Vec<Measurement>> {
    let (mut times, mut in_compilers, mut in_all) = ([0.0; 2], 0.0, 0.0);
    for jobs in [1, 2, 2, 1] {
        let folder = crate::scratch::folder()?;
        let (out, functions, count) = (folder.path().join("campaign"), functions.to_string(), jobs.to_string());
        let arguments: [&dyn AsRef<OsStr>; 13] = [
            &"fuzz",
            &"--cc",
            &compiler.info.command,
            &"--out",
            &out,
            &"--seed",
            &"1",
            &"--functions",
            &functions,
            &"--jobs",
            &count,
            &"--reduce-share",
            &"0",
        ];
        times[jobs - 1] += seconds(|| run_self(&arguments))?;
        let counters = cmmfuzz_corpus::load(&out)?.counters;
        in_compilers += counters.compiler_cpu.as_secs_f64();
        in_all += counters.total_cpu.as_secs_f64();
    }
    let (share, scaling) = (100.0 * in_compilers / in_all, times[0] / times[1]);
    let rates = times.map(|time| 2.0 * functions as f64 / time);
    Ok(vec![
        row(
            "share of a campaign's CPU time in compiler, assembler and linker",
            format!("{share:.1} %"),
            Some(("at least 80", share >= 80.0)),
        ),
        row(
            "two jobs against one",
            format!("{scaling:.2} times: {:.0} against {:.0} functions a second", rates[1], rates[0]),
            Some(("at least 1.8", scaling >= 1.8)),
        ),
    ])
}
