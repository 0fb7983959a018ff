//! The worker processes.

use super::THIS_PROGRAM;
use super::orphans::Orphans;
use super::queue::Job;
use crate::campaign::protocol::{self, Knowledge, Order, Outcome, Reply, Task};
use crate::campaign::{Plan, tuning};
use anyhow::{Context, Result};
use rustix::process::Pid;
use std::collections::BTreeMap;
use std::io::BufReader;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// Never used twice.
type WorkerId = u64;

struct Worker {
    process: Child,
    job: Option<Job>,
    /// When it was last given a job, or gave a sign of life.
    heard: Instant,
    /// Its `TMPDIR`, which goes however the worker ends.
    _folder: TempDir,
}

enum Heard {
    Beat,
    Reply(Box<Reply>),
    End,
}

pub enum Event {
    Done(Job, Box<Outcome>),
    /// A worker ended with an error, or else died in the way that is described.
    Failed(Job, String),
    Died(Job, String),
}

/// Dropping it ends every worker, with whatever that was running.
pub struct Crew<'a> {
    plan: &'a Plan,
    dir: &'a Path,
    size: usize,
    workers: BTreeMap<WorkerId, Worker>,
    hired: WorkerId,
    orphans: Orphans,
    sender: Sender<(WorkerId, Heard)>,
    replies: Receiver<(WorkerId, Heard)>,
}

impl<'a> Crew<'a> {
    pub fn new(plan: &'a Plan, dir: &'a Path, size: usize) -> Self {
        let (sender, replies) = channel();
        Self { plan, dir, size, workers: BTreeMap::new(), hired: 0, orphans: Orphans::adopt(), sender, replies }
    }

    pub fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.workers.values().filter_map(|worker| worker.job.as_ref())
    }

    pub fn has_room(&self) -> bool {
        self.jobs().count() < self.size
    }

    /// Gives `job` to an idle worker, or to a new one.
    pub fn assign(&mut self, job: Job, knowledge: Knowledge) -> Result<()> {
        let worker = match self.workers.values_mut().find(|worker| worker.job.is_none()) {
            Some(idle) => idle,
            None => self.hire().context("cannot start a worker")?,
        };
        let order = Order { task: job.task.clone(), knowledge };
        (worker.job, worker.heard) = (Some(job), Instant::now());
        worker.tell(&order);
        Ok(())
    }

    fn hire(&mut self) -> Result<&mut Worker> {
        let folder = crate::scratch::folder()?;
        let mut command = Command::new(THIS_PROGRAM);
        command.arg0("cmmfuzz").args(["worker", "--"]).arg(self.dir).env("TMPDIR", folder.path());
        // In a group of its own, it is not sent the terminal's Ctrl-C.
        let mut process = command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut output = BufReader::new(process.stdout.take().context("it has no pipe")?);
        self.hired += 1;
        let (id, sender) = (self.hired, self.sender.clone());
        std::thread::Builder::new().spawn(move || {
            loop {
                let heard = if protocol::skip_heartbeat(&mut output) {
                    Heard::Beat
                } else if let Ok(Some(reply)) = protocol::receive(&mut output) {
                    Heard::Reply(reply)
                } else {
                    break;
                };
                let _ = sender.send((id, heard));
            }
            let _ = sender.send((id, Heard::End));
        })?;
        let worker =
            self.workers.entry(id).or_insert(Worker { process, job: None, heard: Instant::now(), _folder: folder });
        worker.tell(self.plan);
        Ok(worker)
    }

    pub fn wait(&mut self, time: Duration) -> Option<Event> {
        // What has come in counts first, in case it is the supervisor that was held up.
        let next = match self.replies.try_recv() {
            Ok(next) => next,
            Err(_) if let Some(hung) = self.end_hung_worker() => return Some(hung),
            Err(_) => self.replies.recv_timeout(time).ok()?,
        };
        let (id, heard) = next;
        let worker = self.workers.get_mut(&id)?;
        worker.heard = Instant::now();
        let reply = match heard {
            Heard::Beat => return None,
            Heard::Reply(reply) => Some(*reply),
            Heard::End => None,
        };
        let job = worker.job.take();
        match reply {
            Some(Ok(outcome)) => Some(Event::Done(job?, Box::new(outcome))),
            Some(Err(error)) => self.dismiss(id).and(job).map(|job| Event::Failed(job, error)),
            None => self.dismiss(id).zip(job).map(|(end, job)| Event::Died(job, end)),
        }
    }

    fn end_hung_worker(&mut self) -> Option<Event> {
        let patience = tuning::LEAST_SILENCE + tuning::SILENT_COMPILES * self.plan.limits.for_process().time;
        let (&id, worker) = self.workers.iter_mut().find(|(_, worker)| {
            // A reduction is one program, with a limit of its own.
            let is_reducing = |job: &Job| matches!(job.task, Task::Reduce { .. });
            let allowed = |job| patience + if is_reducing(job) { tuning::OVERRUN_REDUCTION } else { Duration::ZERO };
            worker.job.as_ref().is_some_and(|job| worker.heard.elapsed() > allowed(job))
        })?;
        let job = worker.job.take()?;
        self.dismiss(id).map(|_| Event::Died(job, format!("it hung for {} s", patience.as_secs())))
    }

    /// Ends a worker if it still lives, and says how it ended.
    fn dismiss(&mut self, id: WorkerId) -> Option<String> {
        let mut worker = self.workers.remove(&id)?;
        let _ = worker.process.kill();
        let end = worker.process.wait().map_or_else(|error| error.to_string(), |status| status.to_string());
        self.orphans.kill(&self.processes());
        Some(end)
    }

    pub fn reap(&self) {
        self.orphans.reap(&self.processes());
    }

    fn processes(&self) -> Vec<Pid> {
        self.workers.values().map(|worker| Pid::from_child(&worker.process)).collect()
    }
}

impl Worker {
    /// If it has died, the end of its output says so.
    fn tell(&mut self, message: &impl serde::Serialize) {
        let _ = self.process.stdin.as_mut().map(|pipe| protocol::send(pipe, message));
    }
}

impl Drop for Crew<'_> {
    fn drop(&mut self) {
        self.workers.values_mut().for_each(|worker| _ = worker.process.kill());
        while let Some(&id) = self.workers.keys().next() {
            self.dismiss(id);
        }
    }
}
