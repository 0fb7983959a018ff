//! What to do next: a batch whose worker died, a reduction, a user's file, or a new batch.

use super::Request;
use crate::campaign::protocol::Task;
use crate::campaign::{Programs, tuning};
use cmmfuzz_corpus::{Campaign, Counters, Snapshot};
use std::collections::HashSet;

pub struct Job {
    pub task: Task,
    /// How many workers it has outlived.
    pub failures: u32,
}

pub struct Queue {
    again: Vec<Job>,
    files: Vec<Task>,
    batch_size: u64,
    /// How many more functions may be handed out.
    functions_left: u64,
    reducing_share: f64,
    reduced: HashSet<String>,
}

impl Queue {
    pub fn new(request: &Request, campaign: &Campaign) -> Self {
        let (counters, shard) = (campaign.counters(), request.plan.shard);
        let is_due =
            |batch: u64| batch % u64::from(shard.count) == u64::from(shard.index) && !campaign.is_finished(batch);
        let files = request.files.iter().filter(|(batch, _)| is_due(*batch));
        let largest = if matches!(request.plan.programs, Programs::Csmith(_)) { tuning::CSMITH_BATCH_SIZE } else { !0 };
        let done = counters.functions.saturating_add(counters.skip_total());
        Self {
            again: Vec::new(),
            files: files.map(|(batch, path)| Task::File { batch: *batch, path: path.into() }).collect(),
            batch_size: request.batch_size.min(largest),
            functions_left: request.functions.unwrap_or(u64::MAX).saturating_sub(done),
            reducing_share: f64::from(request.reducing_percent) / 100.0,
            reduced: HashSet::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.again.is_empty() && self.functions_left == 0
    }

    pub fn retry(&mut self, job: Job) {
        self.again.push(job);
    }

    pub fn next(&mut self, campaign: &mut Campaign, snapshot: &Snapshot, is_reducing: bool) -> Option<Job> {
        if self.functions_left == 0 || !self.again.is_empty() {
            return self.again.pop();
        }
        let may_reduce = !is_reducing && can_afford_reducing(campaign.counters(), self.reducing_share);
        let reduction = if may_reduce { self.reduction(snapshot) } else { None };
        let task = reduction.or_else(|| self.files.pop()).unwrap_or_else(|| Task::Generate {
            batch: campaign.next_batch(),
            size: self.batch_size.min(self.functions_left),
        });
        self.functions_left -= task.batch().map_or(0, |(_, size)| size);
        Some(Job { task, failures: 0 })
    }

    /// The most pressing failure that has no reduction.
    fn reduction(&mut self, snapshot: &Snapshot) -> Option<Task> {
        let mut waiting = snapshot.findings.iter().filter(|group| group.is_open_failure() && group.reduction.is_none());
        let group = waiting.find(|group| self.reduced.insert(group.id.clone()))?;
        let source = std::path::absolute(snapshot.dir.join(group.samples[0].source_path())).ok()?;
        Some(Task::Reduce { source: source.into() })
    }
}

fn can_afford_reducing(counters: &Counters, share: f64) -> bool {
    let (fuzzing, reducing) = (counters.total_cpu.as_secs_f64(), counters.reducing_cpu.as_secs_f64());
    fuzzing * share / (1.0 - share) - reducing >= tuning::USUAL_REDUCTION.as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn reducing_keeps_within_its_share() {
        let can = |fuzzing, reducing, share| {
            let (total_cpu, reducing_cpu) = (Duration::from_secs(fuzzing), Duration::from_secs(reducing));
            can_afford_reducing(&Counters { total_cpu, reducing_cpu, ..Counters::default() }, share)
        };
        assert_eq!([can(50, 0, 0.1), can(900, 95, 0.1), can(900, 200, 0.1), can(900, 0, 0.0)], [false; 4]);
        assert!(can(100, 0, 0.1) && can(900, 80, 0.1));
    }
}
