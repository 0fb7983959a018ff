//! The one writer of a folder.

use crate::cause::Cause;
use crate::contents::{Contents, require_one_model, require_same_hardware};
use crate::counters::Counters;
use crate::disk::{Lock, Writer};
use crate::encoding::is_digest;
use crate::error::{Damage, Error, Result};
use crate::folder::Reader;
use crate::history::{self, Point};
use crate::marks::{DatedMark, Status};
use crate::origin::{Hits, Origin};
use crate::sample::{SAMPLES_PER_COMPILER, Sample, StoredSample};
use crate::settings::{CompilerChange, Settings};
use crate::snapshot::Snapshot;
use crate::time::Timestamp;
use crate::triage::Triage;
use crate::untriaged::Untriaged;
use cmmfuzz_model::{Hardware, Reasons};
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Far more than anyone reads. Stopping there bounds the disk without dropping a finding in silence.
const MOST_FINDINGS: usize = 5000;

/// A folder that this process has locked. Dropping it frees the lock and does not checkpoint.
pub struct Campaign {
    contents: Contents,
    state: Origin,
    untriaged: BTreeMap<String, Arc<Untriaged>>,
    changed_compilers: Vec<CompilerChange>,
    next_batch: u64,
    opened: Instant,
    elapsed_before: Duration,
    _lock: Lock,
}

/// What [`Campaign::record`] made of a fault.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recorded {
    pub id: String,
    /// The folder had no such finding.
    pub is_new: bool,
    /// This is the first hit since the finding was marked fixed.
    pub has_returned: bool,
}

/// The settings of the campaign that ran in `dir`, if one did: a resume without `--seed` takes its seed from here.
pub fn stored_settings(dir: &Path) -> Option<Settings> {
    Origin::read_own(&mut Reader::new(dir)).map(|origin| origin.settings)
}

/// The processor model that the campaigns in `dir` were told to use. Its findings may show under no other.
pub fn stored_hardware(dir: &Path) -> Option<Hardware> {
    let mut reader = Reader::new(dir);
    Origin::read_own(&mut reader).or_else(|| Origin::read_merged(&mut reader).into_values().next())?.hardware
}

impl Campaign {
    /// Starts a campaign in a new or empty folder, or resumes the one that is there.
    /// Afterwards tell the user of [`Self::damaged`] and [`Self::changed_compilers`].
    pub fn open(dir: &Path, settings: Settings) -> Result<Self> {
        Self::open_for(dir, settings, None)
    }

    /// As [`Self::open`], for a campaign that holds code to another processor model than its target's.
    pub fn open_for(dir: &Path, settings: Settings, hardware: Option<Hardware>) -> Result<Self> {
        let (contents, own, lock) = Contents::claim(dir)?;
        let mut state = own.unwrap_or_else(|| Origin::new(settings.clone(), hardware));
        require_same_hardware(dir, state.hardware, hardware)?;
        let changed_compilers = state.settings.changes_on_resume(&settings, dir)?;
        require_one_model(dir, contents.merged.values().chain([&state]))?;
        state.settings = settings;
        for change in &changed_compilers {
            // A requeued job may go back and forth between two nodes' compilers.
            state.compiler_changes.retain(|earlier| earlier != change);
            state.compiler_changes.push(change.clone());
        }
        let (opened, elapsed_before) = (Instant::now(), state.elapsed);
        let untriaged = BTreeMap::new();
        let mut campaign =
            Self { contents, state, untriaged, changed_compilers, next_batch: 0, opened, elapsed_before, _lock: lock };
        campaign.take_up_untriaged()?;
        // Otherwise opening needs no space, so it works on a full disk.
        if campaign.state.revision == 0 || !campaign.changed_compilers.is_empty() {
            campaign.checkpoint()?;
        }
        Ok(campaign)
    }

    /// After `kill -9` there may be hits that are counted already, or whose batch will run again.
    fn take_up_untriaged(&mut self) -> Result<()> {
        let (writer, mut reader) = (Writer::wait(&self.contents.dir)?, Reader::new(&self.contents.dir));
        for (name, untriaged) in Untriaged::read_all(&mut reader) {
            if self.is_finished(untriaged.batch) && !self.state.triage.finished.contains(&name) {
                self.untriaged.insert(name, untriaged);
            } else {
                writer.remove(&Untriaged::path(&name))?;
            }
        }
        let mut damaged = reader.damaged;
        damaged.iter_mut().for_each(|damage| writer.set_aside(damage));
        self.contents.damaged.extend(damaged);
        self.state.triage.finished.clear();
        self.count_waiting();
        Ok(())
    }

    /// What was set aside on opening.
    pub fn damaged(&self) -> &[Damage] {
        &self.contents.damaged
    }

    /// The compilers that differ from those of the last run.
    pub fn changed_compilers(&self) -> &[CompilerChange] {
        &self.changed_compilers
    }

    /// The totals of this campaign over all its runs, without those of campaigns merged in.
    pub fn counters(&self) -> &Counters {
        &self.state.counters
    }

    /// The running time over all runs.
    pub fn elapsed(&self) -> Duration {
        self.elapsed_before.saturating_add(self.opened.elapsed())
    }

    /// The lowest batch, from 0, that is neither finished nor handed out in this run. One that is never finished
    /// comes again after a resume. [`crate::Shard::global_batch`] keeps shards apart.
    pub fn next_batch(&mut self) -> u64 {
        let batch = self.state.finished.first_absent_from(self.next_batch);
        self.next_batch = batch.saturating_add(1);
        batch
    }

    pub fn is_finished(&self, batch: u64) -> bool {
        self.state.finished.range_with(batch).is_some()
    }

    /// Counts a batch's work, once. Record its faults first, with no checkpoint in between, and a resume
    /// neither loses nor repeats a hit.
    pub fn finish_batch(&mut self, batch: u64, work: &Counters) {
        if self.state.finished.insert(batch) {
            self.state.counters.add(work);
        }
    }

    /// Counts why a batch's differences were no fault. It goes with [`Self::finish_batch`], before any checkpoint.
    pub fn count_reasons(&mut self, reasons: &Reasons) {
        self.state.reasons.add(reasons);
    }

    /// Counts work that belongs to no batch, such as the CPU time of reducing.
    pub fn count(&mut self, work: &Counters) {
        self.state.counters.add(work);
    }

    /// Keeps hits until they are triaged. It goes with [`Self::finish_batch`], before any checkpoint.
    pub fn postpone(&mut self, untriaged: Untriaged) -> Result<()> {
        untriaged.write(&Writer::wait(&self.contents.dir)?)?;
        self.untriaged.insert(untriaged.name(), Arc::new(untriaged));
        self.count_waiting();
        Ok(())
    }

    /// The hits that wait, of this run and of earlier ones, by a name for [`Self::finish_triage`].
    pub fn untriaged(&self) -> &BTreeMap<String, Arc<Untriaged>> {
        &self.untriaged
    }

    /// Lets go of hits that have been recorded, with no checkpoint in between, and notes the CPU time that they took.
    pub fn finish_triage(&mut self, names: &[String], cpu: Duration) {
        let finished = names.iter().filter(|name| self.untriaged.remove(*name).is_some());
        self.state.triage.finished.extend(finished.cloned());
        self.state.triage.cpu = self.state.triage.cpu.saturating_add(cpu);
        self.count_waiting();
    }

    /// The part of [`Self::counters`]' CPU time that went into triage.
    pub fn triage_cpu(&self) -> Duration {
        self.state.triage.cpu
    }

    fn count_waiting(&mut self) {
        let waiting = &mut self.state.triage.waiting;
        waiting.clear();
        for hit in self.untriaged.values().flat_map(|untriaged| &untriaged.hits) {
            *waiting.entry(format!("{} {}", hit.finding.verdict, hit.finding.kind)).or_default() += 1;
        }
    }

    /// Gives the finding `id` its cause, unless it has one. That joins it to the others of that cause.
    pub fn set_cause(&mut self, id: &str, cause: &Cause) -> Result<()> {
        if !is_digest(id) {
            return Err(Error::NoSuchFinding { dir: self.contents.dir.clone(), id: id.into() });
        }
        if !self.contents.causes.contains_key(id) {
            cause.write(&Writer::wait(&self.contents.dir)?, id)?;
            self.contents.causes.insert(id.into(), cause.clone());
        }
        Ok(())
    }

    /// As [`Self::record`], under the id that [`Cause::finding_id`] gives.
    pub fn record_caused(&mut self, mut sample: Sample, cause: &Cause) -> Result<Recorded> {
        sample.finding = cause.claim(sample.finding);
        self.set_cause(&sample.id(), cause)?;
        self.record(sample)
    }

    /// Counts a hit, and stores the sample if its finding has few. When this returns, the finding is on disk and
    /// may be announced; the count is on disk after the next checkpoint.
    pub fn record(&mut self, sample: Sample) -> Result<Recorded> {
        let (id, now, command) = (sample.id(), Timestamp::now(), sample.compiler.command.clone());
        let is_new = !self.contents.samples.contains_key(&id);
        if is_new && self.contents.samples.len() >= MOST_FINDINGS {
            return Err(Error::TooManyFindings { dir: self.contents.dir.clone(), limit: MOST_FINDINGS });
        }
        self.store_if_wanted(&id, sample, now)?;

        let has_returned = self.would_return(&id, now);
        self.add_hit(&id, command, now);
        if has_returned {
            self.checkpoint()?;
        }
        Ok(Recorded { id, is_new, has_returned })
    }

    /// Counts a hit that comes without evidence. That is not enough to make a finding or to bring a fixed one back,
    /// so such hits are dropped.
    pub fn record_repeat(&mut self, id: &str, command: String) {
        let now = Timestamp::now();
        if self.contents.samples.contains_key(id) && !self.would_return(id, now) {
            self.add_hit(id, command, now);
        }
    }

    fn would_return(&self, id: &str, now: Timestamp) -> bool {
        let mark = DatedMark::read(&mut Reader::new(&self.contents.dir), id);
        let is_back = |seen| Status::of(mark.as_ref(), seen) == Status::Returned;
        is_back(now) && !self.state.hits.get(id).is_some_and(|hits| is_back(hits.last_seen))
    }

    fn add_hit(&mut self, id: &str, command: String, now: Timestamp) {
        let hits = self.state.hits.entry(id.into()).or_insert(Hits { by_compiler: Default::default(), last_seen: now });
        let count = hits.by_compiler.entry(command).or_default();
        (*count, hits.last_seen) = (count.saturating_add(1), now);
    }

    fn store_if_wanted(&mut self, id: &str, sample: Sample, now: Timestamp) -> Result<()> {
        let stored = self.contents.samples.get(id).into_iter().flatten();
        let peers: Vec<_> =
            stored.map(|stored| &stored.sample).filter(|peer| peer.compiler == sample.compiler).collect();
        if peers.len() < SAMPLES_PER_COMPILER && peers.iter().all(|peer| peer.name() != sample.name()) {
            let stored = StoredSample::new(sample, now, self.elapsed());
            stored.write(&Writer::wait(&self.contents.dir)?)?;
            self.contents.samples.entry(id.into()).or_default().push(Arc::new(stored));
        }
        Ok(())
    }

    /// Adds a program to the corpus, where the oldest makes room. Gives `false` if it is there already or too large.
    pub fn keep(&mut self, program: &serde_json::Value) -> Result<bool> {
        self.contents.programs.keep(&self.contents.dir, program)
    }

    /// Writes progress, counters and hits, and adds a point to the history. If it fails, the last checkpoint
    /// stands and it may be tried again.
    pub fn checkpoint(&mut self) -> Result<()> {
        let elapsed = self.elapsed();
        let state = &mut self.state;
        (state.elapsed, state.revision) = (elapsed, state.revision.saturating_add(1));
        let (functions, coverage) = (state.counters.functions, state.counters.coverage.len() as u64);
        history::push(&mut state.history, Point { milliseconds: elapsed.as_millis() as u64, functions, coverage });
        let writer = Writer::wait(&self.contents.dir)?;
        state.write_own(&writer)?;
        state.triage.finished.iter().try_for_each(|name| writer.remove(&Untriaged::path(name)))?;
        state.triage.finished.clear();
        Ok(())
    }

    /// The campaign as it is now, with marks and reductions read afresh. Cheap enough for once a second.
    pub fn snapshot(&self) -> Snapshot {
        self.snapshot_with_triage().0
    }

    pub fn snapshot_with_triage(&self) -> (Snapshot, Triage) {
        let (mut snapshot, triage) = Snapshot::new(&self.contents, Some(&self.state), false);
        snapshot.elapsed = snapshot.elapsed.max(self.elapsed());
        (snapshot, triage)
    }
}
