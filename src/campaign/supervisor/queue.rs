//! What to do next: a task whose worker died, triage, a reduction, a user's file, or a new batch.

use super::Request;
use super::backlog::Backlog;
use crate::campaign::protocol::Task;
use crate::campaign::{Programs, tuning};
use cmmfuzz_corpus::{Campaign, Counters, Snapshot, Triage};
use std::collections::HashSet;
use std::time::{Duration, Instant};

pub struct Job {
    pub task: Task,
    /// How many workers it has outlived.
    pub failures: u32,
}

pub struct Queue {
    pub backlog: Backlog,
    /// From when no hit waits.
    closing: Option<Instant>,
    again: Vec<Job>,
    files: Vec<Task>,
    batch_size: Option<u64>,
    largest_batch: u64,
    /// How many more functions may be handed out.
    functions_left: u64,
    reducing_share: f64,
    reduced: HashSet<String>,
}

impl Queue {
    pub fn new(request: &Request, campaign: &Campaign, backlog: Backlog) -> Self {
        let (counters, shard) = (campaign.counters(), request.plan.shard);
        let is_due =
            |batch: u64| batch % u64::from(shard.count) == u64::from(shard.index) && !campaign.is_finished(batch);
        let files = request.files.iter().filter(|(batch, _)| is_due(*batch));
        let largest = if matches!(request.plan.programs, Programs::Csmith(_)) { tuning::CSMITH_BATCH_SIZE } else { !0 };
        let done = counters.functions.saturating_add(counters.skip_total());
        let closing = request.deadline.map(|deadline| {
            let time = deadline.saturating_duration_since(Instant::now());
            deadline - time.mul_f64(tuning::CLOSING_SHARE).min(tuning::LONGEST_CLOSING)
        });
        Self {
            backlog,
            closing,
            again: Vec::new(),
            files: files.map(|(batch, path)| Task::File { batch: *batch, path: path.into() }).collect(),
            batch_size: request.batch_size,
            largest_batch: largest,
            functions_left: request.functions.unwrap_or(u64::MAX).saturating_sub(done),
            reducing_share: f64::from(request.reducing_percent) / 100.0,
            reduced: HashSet::new(),
        }
    }

    pub fn is_empty(&self, campaign: &Campaign) -> bool {
        self.again.is_empty() && self.functions_left == 0 && self.backlog.is_empty(campaign)
    }

    pub fn retry(&mut self, job: Job) {
        self.again.push(job);
    }

    /// `running` are the tasks that workers have now.
    pub fn next(&mut self, campaign: &mut Campaign, found: (&Snapshot, &Triage), running: &[&Task]) -> Option<Job> {
        if let Some(job) = self.again.pop() {
            return Some(job);
        }
        if let Some(task) = self.triage(campaign, running) {
            return Some(Job { task, failures: 0 });
        }
        if self.functions_left == 0 {
            return None;
        }
        let is_reducing = running.iter().any(|task| matches!(task, Task::Reduce { .. }));
        let reduction = if is_reducing { None } else { self.reduction(campaign.counters(), found) };
        let task = reduction.or_else(|| self.files.pop()).unwrap_or_else(|| {
            let batch = campaign.next_batch();
            let size = self.batch_size.unwrap_or_else(|| growing_size(batch));
            Task::Generate { batch, size: size.min(self.largest_batch).min(self.functions_left) }
        });
        self.functions_left -= task.batch().map_or(0, |(_, size)| size);
        Some(Job { task, failures: 0 })
    }

    fn triage(&mut self, campaign: &Campaign, running: &[&Task]) -> Option<Task> {
        if let Some(task) = self.backlog.next_identification() {
            return Some(task);
        }
        // Until an old finding has its cause, a hit of that cause would be announced as new, whatever the finding's mark.
        if running.iter().any(|task| matches!(task, Task::Identify { .. })) {
            return None;
        }
        let is_closing = self.functions_left == 0 || self.closing.is_some_and(|closing| Instant::now() >= closing);
        self.backlog.next(campaign, is_closing)
    }

    /// The most pressing failure that has no reduction, if there is time for it.
    fn reduction(&mut self, counters: &Counters, (snapshot, triage): (&Snapshot, &Triage)) -> Option<Task> {
        let mut waiting = snapshot.findings.iter().filter(|group| group.is_open_failure() && group.reduction.is_none());
        let group = waiting.find(|group| !self.reduced.contains(&group.id))?;
        // A known bug leaves enough over for a new one to be reduced at once.
        let wanted = tuning::USUAL_REDUCTION * if triage.known_bug_of(group).is_some() { 2 } else { 1 };
        if saved_for_reducing(counters, self.reducing_share) < wanted {
            return None;
        }
        self.reduced.insert(group.id.clone());
        let source = std::path::absolute(snapshot.dir.join(group.samples[0].source_path())).ok()?;
        Some(Task::Reduce { source: source.into() })
    }
}

fn growing_size(batch: u64) -> u64 {
    batch.saturating_mul(tuning::BATCH_GROWTH).clamp(*tuning::BATCH_SIZES.start(), *tuning::BATCH_SIZES.end())
}

fn saved_for_reducing(counters: &Counters, share: f64) -> Duration {
    let earned = Duration::try_from_secs_f64(counters.total_cpu.as_secs_f64() * share / (1.0 - share));
    earned.unwrap_or(Duration::MAX).saturating_sub(counters.reducing_cpu)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reducing_keeps_within_its_share() {
        let can = |fuzzing, reducing, share| {
            let (total_cpu, reducing_cpu) = (Duration::from_secs(fuzzing), Duration::from_secs(reducing));
            saved_for_reducing(&Counters { total_cpu, reducing_cpu, ..Counters::default() }, share)
                >= tuning::USUAL_REDUCTION
        };
        assert_eq!([can(50, 0, 0.1), can(900, 95, 0.1), can(900, 200, 0.1), can(900, 0, 0.0)], [false; 4]);
        assert!(can(100, 0, 0.1) && can(900, 80, 0.1));
    }
}
