//! A worker process.
//!
//! | step | module |
//! |---|---|
//! | generating a batch, and halving one that does not build | [`batch`] |
//! | compiling and examining one file | [`builds`] |
//! | counting verdicts and keeping hits | [`ledger`] |
//! | giving hits their causes | [`triage`] |
//! | confirming a hit | [`sampler`] |

mod batch;
mod builds;
mod ledger;
mod sampler;
mod triage;

use super::protocol::{self, Knowledge, Order, Outcome, Reply, Task};
use super::target::{Target, owner_of};
use super::{Csmith, Plan, Programs, files, tuning};
use crate::cause::Catalogue;
use crate::process::{self, Limits, cpu_time_in_all, cpu_time_of_programs};
use anyhow::{Context, Result};
use ledger::Ledger;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::ffi::OsStr;
use std::process::Command;
use std::time::Duration;
use triage::Triage;

struct Worker {
    plan: Plan,
    targets: Vec<Target>,
    /// By target.
    catalogues: Vec<Catalogue>,
}

/// Carries out the orders on standard input until there are no more.
pub fn serve() -> Result<()> {
    // SIGTERM takes compilers and temporary files along. A supervisor that died before this has closed the pipes.
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM))?;
    let (mut orders, mut replies) = (std::io::stdin().lock(), std::io::stdout().lock());
    let mut work = || {
        let Some(plan) = protocol::receive::<Plan>(&mut orders)? else { return Ok(()) };
        crate::heartbeat::start();
        let mut targets = plan.targets()?;
        plan.lend_references(&mut targets);
        let catalogues = targets.iter().map(|it| Catalogue::new(&it.compiler)).collect();
        let mut worker = Worker { targets, catalogues, plan };
        let mut counted = Duration::ZERO;
        while let Some(order) = protocol::receive(&mut orders)? {
            let mut outcome = worker.carry_out(order)?;
            let (now, counters) = (cpu_time_in_all(), &mut outcome.counters);
            counters.total_cpu = (now - counted).saturating_sub(counters.reducing_cpu);
            counted = now;
            protocol::send(&mut replies, &Reply::Ok(outcome))?;
        }
        anyhow::Ok(())
    };
    if let Err(error) = work() {
        // If this fails too, nobody is left to tell.
        let _ = protocol::send(&mut replies, &Reply::Err(format!("{error:#}")));
    }
    Ok(())
}

impl Worker {
    fn carry_out(&mut self, Order { task, knowledge }: Order) -> Result<Outcome> {
        match &task {
            Task::Triage { files, .. } => self.triage(&task, knowledge)?.run(files),
            Task::Identify { sample, .. } => self.triage(&task, knowledge)?.identify(sample),
            Task::Reduce { source } => reduce(source, &self.plan),
            Task::File { batch, path } => {
                let (mut ledger, _) = self.open(*batch);
                match files::self_contained(path.as_ref()) {
                    Ok(text) => builds::examine_file(&path.to_string_lossy(), &text, &mut ledger)?,
                    Err(error) => ledger.skip(format!("the file cannot be read: {error:#}")),
                }
                Ok(ledger.close())
            }
            &Task::Generate { batch, size } => {
                let (mut ledger, mut rng) = self.open(batch);
                match &self.plan.programs {
                    Programs::Csmith(csmith) => {
                        (0..size).try_for_each(|_| examine_csmith(csmith, rng.next_u32(), &mut ledger))?
                    }
                    _ => batch::examine_batch(&self.plan, size as usize, &mut rng, &mut ledger)?,
                }
                Ok(ledger.close())
            }
        }
    }

    /// The ledger of a batch, and the source of its programs. Both depend on nothing but the seed and its number.
    fn open(&self, batch: u64) -> (Ledger, ChaCha8Rng) {
        let mut rng = ChaCha8Rng::seed_from_u64(self.plan.seed);
        rng.set_stream(self.plan.shard.global_batch(batch));
        (Ledger::new(&self.plan, &self.targets, batch, &mut rng), rng)
    }

    fn triage(&mut self, task: &Task, knowledge: Knowledge) -> Result<Triage<'_>> {
        let command = task.triaged_command().unwrap_or_default();
        let at =
            owner_of(&self.targets, command).context("the hits are of a command that the campaign does not have")?;
        Ok(Triage::new(&self.plan, (at, &self.targets[at]), &mut self.catalogues[at], knowledge))
    }
}

fn examine_csmith(csmith: &Csmith, seed: u32, ledger: &mut Ledger) -> Result<()> {
    ledger.options.max_actions = ledger.options.max_actions.min(tuning::CSMITH_ACTIONS);
    match ledger.apart_from_compilers(|| csmith.generate(seed))? {
        Some(text) => builds::examine_file(&format!("the Csmith program of seed {seed}"), &text, ledger)?,
        None => ledger.skip(format!("Csmith failed: seed {seed}")),
    }
    Ok(())
}

/// Runs `cmmfuzz reduce`, which attaches its result to the finding.
fn reduce(source: &OsStr, plan: &Plan) -> Result<Outcome> {
    let (folder, before) = (crate::scratch::folder()?, cpu_time_of_programs());
    let mut command = Command::new(super::supervisor::THIS_PROGRAM);
    command.arg("reduce").arg(source).args(["--jobs", "1", "--attach", "--quiet"]);
    command.arg(format!("--time={}s", tuning::LONGEST_REDUCTION.as_secs()));
    command.arg(format!("--compile-timeout={}", plan.limits.compile_timeout));
    command.arg(format!("--compile-memory={}", plan.limits.compile_memory));
    let limits = Limits { time: tuning::OVERRUN_REDUCTION, memory: None };
    process::run(&mut command, folder.path(), limits).context("cannot run the reducer")?;
    let mut outcome = Outcome::default();
    outcome.counters.reducing_cpu = cpu_time_of_programs() - before;
    Ok(outcome)
}
