use super::model_parser;
use super::output::print;
use crate::compiler::{Compiler, CompilerLimits};
use crate::selftest::{Workload, sabotage, speed, tracers};
use anyhow::Result;
use cmmfuzz_model::Model;

/// The share of observable sabotages that must be caught.
const SENSITIVITY_TARGET_ON_BLOCKS: f64 = 99.0;
const SENSITIVITY_TARGET: f64 = 99.5;

/// Measure cmmfuzz itself. Exits 1 if a target is missed
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz selftest sensitivity --cc 'gcc -O2' --cc 'clang -O3' --functions 400")]
pub struct Args {
    /// What to measure
    subject: Subject,
    /// A compiler and its flags; batches take turns among several, and `speed` uses the first
    #[arg(long, value_name = "CMD", default_value = "gcc -O2")]
    cc: Vec<String>,
    /// How many generated functions to use
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = clap::value_parser!(u64).range(1..))]
    functions: u64,
    /// The seed of the first
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Use only programs with the heap, the stack or parameters; not for `speed`
    #[arg(long)]
    pointers: bool,
    /// Generate, trace and check as this model needs; not for `speed`
    #[arg(long, value_name = "M", default_value = "c11", value_parser = model_parser())]
    model: Model,
    #[command(flatten)]
    limits: CompilerLimits,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Subject {
    /// Break correct builds by editing their assembly, and count how many are caught
    Sensitivity,
    /// Hold the native tracer to the ptrace stepper
    Tracers,
    /// Hold the stepper to valgrind's lackey
    Lackey,
    /// Run the benchmarks
    Speed,
}

fn agreement(found: &tracers::Agreement, unit: &str) -> Result<bool> {
    let tracers::Agreement { runs, actions, fallbacks, differences } = found;
    let lines: String = differences.iter().map(|line| format!("{line}\n")).collect();
    print(&format!(
        "{lines}{runs} runs, {actions} {unit}, {fallbacks} handed to ptrace, {} differences\n",
        differences.len()
    ))?;
    Ok(differences.is_empty() && *actions > 0)
}

fn sensitivity(found: &sabotage::Sensitivity) -> Result<bool> {
    let mut text = "| sabotage | executed | observable | caught | rightly as `warn` | as another kind | others reported |\n|---|--:|--:|--:|--:|--:|--:|\n".to_string();
    for (sabotage, sabotage::Tally { executed, observable, caught, warned, misnamed, also_reported }) in &found.tallies
    {
        text += &format!(
            "| {} | {executed} | {observable} | {caught} | {warned} | {misnamed} | {also_reported} |\n",
            sabotage.name()
        );
    }
    let (caught, observable) =
        found.tallies.values().fold((0, 0), |(c, o), tally| (c + tally.caught, o + tally.observable));
    let share = 100.0 * f64::from(caught) / f64::from(observable.max(1));
    text.extend(found.misses.iter().map(|miss| format!("missed: {miss}\n")));
    let (caught_there, there) = found.on_blocks;
    let share_there = if there == 0 { 100.0 } else { 100.0 * f64::from(caught_there) / f64::from(there) };
    text += &format!("on the heap, the stack and parameters: {caught_there} of {there} ({share_there:.2} %)\n");
    print(&format!("{text}caught {caught} of {observable} observable sabotages ({share:.2} %)\n"))?;
    Ok(share >= SENSITIVITY_TARGET && share_there >= SENSITIVITY_TARGET_ON_BLOCKS)
}

fn benchmarks(compiler: &Compiler, functions: u64) -> Result<bool> {
    print("| what | measured | target |\n|---|---|---|\n")?;
    let parts: [&dyn Fn() -> Result<Vec<speed::Measurement>>; 4] =
        [&speed::matching, &|| speed::tracing(compiler), &|| speed::checking(compiler), &|| {
            speed::campaigning(compiler, functions)
        }];
    let mut all_met = true;
    for part in parts {
        for speed::Measurement { what, result, target } in part()? {
            all_met &= target.is_none_or(|(_, is_met)| is_met);
            let target = target.map(|(target, is_met)| format!("{target}{}", if is_met { "" } else { " (missed)" }));
            print(&format!("| {what} | {result} | {} |\n", target.unwrap_or_default()))?;
        }
    }
    Ok(all_met)
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let compilers =
            self.cc.iter().map(|command| Compiler::subject(command, &self.limits)).collect::<Result<Vec<_>>>()?;
        let workload = Workload {
            first_seed: self.seed,
            functions: self.functions,
            needs_pointers: self.pointers,
            model: self.model,
        };
        let is_met = match self.subject {
            Subject::Sensitivity => sensitivity(&sabotage::measure(&compilers, workload)?),
            Subject::Tracers => agreement(&tracers::compare(&compilers, workload)?, "actions"),
            Subject::Lackey => agreement(&tracers::compare_with_lackey(&compilers, workload)?, "bytes accessed"),
            Subject::Speed => benchmarks(&compilers[0], self.functions),
        };
        Ok(u8::from(!is_met?))
    }
}
