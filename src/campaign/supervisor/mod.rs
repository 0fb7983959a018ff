//! The process that owns the folder: it hands out work, stores what comes back, and decides when to stop.

mod backlog;
mod crew;
mod display;
mod orphans;
mod queue;

use super::protocol::{Knowledge, Outcome, Sighting, Task};
use super::target::Target;
use super::{Plan, Tolerance, tuning};
use crate::signals;
use anyhow::{Result, bail, ensure};
use backlog::Backlog;
use cmmfuzz_corpus::{Campaign, Cause, Counters, SAMPLES_PER_COMPILER, Sample, Snapshot, Status, Triage, finding_id};
use cmmfuzz_model::{CompilerInfo, Reasons};
use cmmfuzz_reports::CampaignReport;
use crew::{Crew, Event};
use display::Display;
use queue::{Job, Queue};
use rustix::time::{ClockId, clock_gettime};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Still this very program after its file has been replaced by an upgrade.
pub(super) const THIS_PROGRAM: &str = "/proc/self/exe";

pub struct Request {
    pub plan: Plan,
    pub dir: PathBuf,
    /// From [`super::list_files`].
    pub files: Vec<(u64, PathBuf)>,
    pub jobs: usize,
    /// `None` lets batches grow.
    pub batch_size: Option<u64>,
    pub deadline: Option<Instant>,
    /// Over all runs, skipped ones included.
    pub functions: Option<u64>,
    pub stops_on_first: bool,
    pub reducing_percent: u8,
    pub tolerance: Tolerance,
}

struct Supervisor<'a> {
    request: &'a Request,
    targets: Vec<Target>,
    campaign: Campaign,
    queue: Queue,
    display: Display,
    snapshot: Snapshot,
    triage: Triage,
    settled: BTreeSet<Sighting>,
    has_new_failure: bool,
    abandoned_in_a_row: u32,
    own_cpu_counted: Duration,
}

/// Runs a campaign until it is told to stop. Once it has started there is a snapshot, even if an error ends it.
pub fn run(request: &Request) -> Result<(Snapshot, Triage, Result<()>)> {
    let targets = request.plan.targets()?;
    request.plan.rehearse()?;
    signals::defer();
    let campaign = Campaign::open_for(&request.dir, request.plan.settings(&targets), request.plan.hardware)?;
    let (snapshot, triage) = campaign.snapshot_with_triage();
    let mut backlog = Backlog::new(&targets, &snapshot, &triage);
    backlog.refresh(&snapshot, &triage);
    let mut supervisor = Supervisor {
        request,
        targets,
        queue: Queue::new(request, &campaign, backlog),
        campaign,
        display: Display::new(),
        snapshot,
        triage,
        settled: BTreeSet::new(),
        has_new_failure: false,
        abandoned_in_a_row: 0,
        own_cpu_counted: Duration::ZERO,
    };
    supervisor.introduce();
    let ended = supervisor.supervise();
    supervisor.display.note(&format!("stopped: {}", ended.as_deref().unwrap_or("an error")));
    let saved = supervisor.checkpoint();
    supervisor.refresh();
    Ok((supervisor.snapshot, supervisor.triage, ended.and(saved)))
}

impl Supervisor<'_> {
    fn introduce(&mut self) {
        let Request { plan, dir, jobs, .. } = self.request;
        let start = match self.campaign.counters().functions {
            0 => "starting".into(),
            functions => format!("resuming after {functions} functions"),
        };
        let shard = if plan.shard.count > 1 { format!(", shard {}", plan.shard) } else { String::new() };
        self.display.note(&format!("{start} in {} (seed {}{shard}, jobs {jobs})", dir.display(), plan.seed));
        for target in &self.targets {
            self.display.note(&format!("testing {} ({})", target.compiler.info.command, target.compiler.info.banner));
        }
        self.campaign.damaged().iter().for_each(|damage| self.display.note(&format!("warning: {damage}")));
        self.campaign.changed_compilers().iter().for_each(|change| self.display.note(&format!("warning: {change}")));
    }

    /// Gives the reason for stopping.
    fn supervise(&mut self) -> Result<&'static str> {
        let mut crew = Crew::new(&self.request.plan, &self.request.dir, self.request.jobs);
        let (mut refreshed, mut saved) = (Instant::now(), Instant::now());
        self.refresh();
        loop {
            if let Some(reason) = self.reason_to_stop(&crew) {
                return Ok(reason);
            }
            self.hand_out(&mut crew)?;
            match crew.wait(tuning::TICK) {
                Some(Event::Done(job, outcome)) => self.take_in(&job, *outcome)?,
                Some(Event::Failed(job, error)) if job.failures + 1 == tuning::TRIES_PER_BATCH => bail!(error),
                Some(Event::Failed(job, cause) | Event::Died(job, cause)) => self.recover(job, &cause)?,
                None => {}
            }
            if saved.elapsed() >= tuning::CHECKPOINT_PERIOD {
                self.checkpoint()?;
                crew.reap();
                saved = Instant::now();
            }
            if refreshed.elapsed() >= tuning::REFRESH_PERIOD {
                self.refresh();
                let (time_left, reasons) = (self.time_left(), Reasons::default());
                self.display.status(CampaignReport::new(&self.snapshot, &reasons).with_triage(&self.triage), time_left);
                refreshed = Instant::now();
            }
        }
    }

    fn time_left(&self) -> Option<Duration> {
        self.request.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    fn reason_to_stop(&self, crew: &Crew) -> Option<&'static str> {
        let is_done =
            self.queue.is_empty(&self.campaign) && crew.jobs().all(|job| matches!(job.task, Task::Reduce { .. }));
        let reasons = [
            (signals::stop_requested(), "a signal came; the same command carries on"),
            (self.request.stops_on_first && self.has_new_failure, "a failure was found"),
            (is_done, "the campaign has all its functions; raise --functions to carry on"),
            (self.time_left() == Some(Duration::ZERO), "the time is up"),
        ];
        reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }

    fn hand_out(&mut self, crew: &mut Crew) -> Result<()> {
        while crew.has_room() {
            let running = Vec::from_iter(crew.jobs().map(|job| &job.task));
            let Some(job) = self.queue.next(&mut self.campaign, (&self.snapshot, &self.triage), &running) else {
                break;
            };
            let causes = job.task.triaged_command().map(|it| self.queue.backlog.causes_for(it)).unwrap_or_default();
            crew.assign(job, Knowledge { settled: self.settled.clone(), causes })?;
        }
        Ok(())
    }

    fn take_in(&mut self, job: &Job, outcome: Outcome) -> Result<()> {
        let Outcome { counters, reasons, untriaged, samples, identified, repeats } = outcome;
        self.store(samples)?;
        repeats.into_iter().for_each(|(id, command)| self.campaign.record_repeat(&id, command));
        let Some((batch, _)) = job.task.batch() else {
            if let (Task::Identify { id, .. }, Some(cause)) = (&job.task, identified) {
                self.campaign.set_cause(id, &cause)?;
            }
            self.finish_side_task(&job.task, &counters);
            return Ok(());
        };
        for file in untriaged {
            self.campaign.postpone(file)?;
        }
        self.campaign.count_reasons(&reasons);
        self.campaign.finish_batch(batch, &counters);
        self.abandoned_in_a_row = 0;
        counters.skips.keys().for_each(|cause| self.display.example("skipped", cause));
        Ok(())
    }

    /// Counts a task that is no batch.
    fn finish_side_task(&mut self, task: &Task, counters: &Counters) {
        self.campaign.count(counters);
        if task.triaged_command().is_some() {
            let names = if let Task::Triage { names, .. } = task { &names[..] } else { &[] };
            self.campaign.finish_triage(names, counters.total_cpu);
            self.queue.backlog.finish(names);
            self.refresh();
        }
    }

    /// A finding is announced only once it is on disk. Another shape of its cause is no news, unless it is graver.
    fn store(&mut self, samples: Vec<(Sample, Option<Cause>)>) -> Result<()> {
        for (sample, cause) in samples {
            let recorded = match &cause {
                Some(cause) => self.campaign.record_caused(sample, cause)?,
                None => self.campaign.record(sample)?,
            };
            if !recorded.is_new && !recorded.has_returned {
                continue;
            }
            let before = std::mem::take(&mut self.snapshot);
            self.refresh();
            let group = self.snapshot.find(&recorded.id)?;
            let earlier = before.findings.iter().find(|earlier| earlier.id == group.id);
            let has_returned = group.status == Status::Returned && earlier.is_some_and(|it| it.status != group.status);
            if has_returned || earlier.is_none_or(|earlier| earlier.verdict < group.verdict) {
                self.has_new_failure |= group.is_open_failure();
                let reasons = Reasons::default();
                self.display.announce(CampaignReport::new(&self.snapshot, &reasons).with_triage(&self.triage), group);
            }
        }
        Ok(())
    }

    fn recover(&mut self, mut job: Job, cause: &str) -> Result<()> {
        if matches!(job.task, Task::Reduce { .. }) || signals::stop_requested() {
            return Ok(());
        }
        self.display.example("warning", &format!("a worker ended and is replaced: {cause}"));
        job.failures += 1;
        if job.failures < tuning::TRIES_PER_BATCH {
            self.queue.retry(job);
            return Ok(());
        }
        let Some((batch, size)) = job.task.batch() else {
            let mut counters = Counters::default();
            if let Task::Triage { files, .. } = &job.task {
                let hits = files.iter().map(|file| file.hits.len() as u64).sum();
                counters.inconclusive.insert("the triage of its hit kept ending workers".into(), hits);
            }
            self.finish_side_task(&job.task, &counters);
            return Ok(());
        };
        let skips = [("its batch kept ending workers".into(), size)].into();
        self.campaign.finish_batch(batch, &Counters { skips, ..Counters::default() });
        self.abandoned_in_a_row += 1;
        ensure!(self.abandoned_in_a_row < tuning::MOST_ABANDONED_IN_A_ROW, "workers keep dying ({cause})");
        Ok(())
    }

    fn checkpoint(&mut self) -> Result<()> {
        let own_cpu = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime))?;
        let total_cpu = own_cpu - std::mem::replace(&mut self.own_cpu_counted, own_cpu);
        self.campaign.count(&Counters { total_cpu, ..Counters::default() });
        Ok(self.campaign.checkpoint()?)
    }

    /// Picks up marks and reductions, which other processes write.
    fn refresh(&mut self) {
        (self.snapshot, self.triage) = self.campaign.snapshot_with_triage();
        self.request.tolerance.apply(&mut self.snapshot, &self.triage);
        self.queue.backlog.refresh(&self.snapshot, &self.triage);
        self.settled.clear();
        // It takes a confirmed hit to bring back a finding that is marked fixed.
        for group in self.snapshot.findings.iter().filter(|group| group.status != Status::Fixed) {
            for (at, target) in self.targets.iter().enumerate() {
                let samples = group.samples.iter().map(|stored| &stored.sample);
                let is_own =
                    |it: &CompilerInfo| target.base_of(&it.command).is_some_and(|base| base.info.banner == it.banner);
                let own = Vec::from_iter(samples.filter(|it| is_own(&it.compiler)));
                if own.len() >= SAMPLES_PER_COMPILER {
                    self.settled.extend(own.iter().map(|it| (finding_id(&it.finding, &it.compiler.family), at)));
                }
            }
        }
    }
}
