//! Uniting folders. For each sort of entry the result is the best of the union by a fixed order, so neither the
//! order of merges nor their repetition matters, and a merge that was interrupted can simply be run again.

use crate::contents::{Contents, require_one_model};
use crate::disk::Writer;
use crate::error::{Damage, Result};
use crate::folder::{Reader, recognise};
use crate::marks::DatedMark;
use crate::origin::Origin;
use crate::reduction::StoredReduction;
use crate::sample::{SAMPLES_PER_COMPILER, StoredSample};
use std::path::Path;
use std::sync::Arc;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Merged {
    /// How many findings the target did not have.
    pub new_findings: usize,
    /// Entries of any of the folders that were left out.
    pub damaged: Vec<Damage>,
}

/// Adds the `sources` to `target`, which may be new, empty, or a campaign that is not running. The sources are
/// only read, and may be running.
pub fn merge(target: &Path, sources: &[impl AsRef<Path>]) -> Result<Merged> {
    let mut origins = Vec::new();
    for dir in sources.iter().map(AsRef::as_ref) {
        recognise(dir)?;
        let mut reader = Reader::new(dir);
        origins.extend(Origin::read_own(&mut reader).into_iter().chain(Origin::read_merged(&mut reader).into_values()));
    }
    require_one_model(target, origins.iter())?;
    let (mut contents, mut own, _lock) = Contents::claim(target)?;
    require_one_model(target, own.iter().chain(contents.merged.values()).chain(&origins))?;

    let findings_before = contents.samples.len();
    let writer = Writer::wait(target)?;
    for dir in sources.iter().map(AsRef::as_ref) {
        let (source, _) = Contents::read(dir)?;
        for (id, samples) in &source.samples {
            if let Some(cause) = source.causes.get(id)
                && contents.causes.get(id).is_none_or(|present| cause < present)
            {
                cause.write(&writer, id)?;
                contents.causes.insert(id.clone(), cause.clone());
            }
            merge_samples(&writer, contents.samples.entry(id.clone()).or_default(), samples)?;
            let mut reader = Reader::new(dir);
            let present = DatedMark::read(&mut Reader::new(target), id);
            if let Some(mark) = DatedMark::read(&mut reader, id).filter(|mark| Some(mark) > present.as_ref()) {
                mark.write(&writer, id)?;
            }
            if let Some(best) = StoredReduction::read_all(&mut reader, id).first() {
                best.offer(target, &writer)?;
            }
        }
        contents.programs.absorb(&writer, &source.programs, dir)?;
        contents.damaged.extend(source.damaged);
    }
    // States go last, so that no batch counts as finished while its findings are missing.
    for origin in origins {
        if let Some(own) = own.as_mut().filter(|own| own.id == origin.id) {
            if origin.is_ahead_of(own) {
                origin.write_own(&writer)?;
                *own = origin;
            }
        } else if contents.merged.get(&origin.id).is_none_or(|present| origin.is_ahead_of(present)) {
            origin.write_merged(&writer)?;
            contents.merged.insert(origin.id.clone(), origin);
        }
    }
    Ok(Merged { new_findings: contents.samples.len() - findings_before, damaged: contents.damaged })
}

/// Keeps the oldest distinct samples of each compiler.
fn merge_samples(writer: &Writer, present: &mut Vec<Arc<StoredSample>>, offered: &[Arc<StoredSample>]) -> Result<()> {
    let mut candidates: Vec<_> = present.iter().chain(offered).collect();
    candidates.sort_by_cached_key(|stored| (stored.found, stored.sample.name(), stored.found_after));
    let mut kept = Vec::<Arc<StoredSample>>::new();
    for candidate in candidates {
        let peers = kept.iter().filter(|peer| peer.sample.compiler == candidate.sample.compiler);
        if peers.count() < SAMPLES_PER_COMPILER && kept.iter().all(|peer| peer.folder() != candidate.folder()) {
            kept.push(candidate.clone());
        }
    }
    for stored in kept.iter().filter(|stored| !present.contains(stored)) {
        if present.iter().any(|twin| twin.folder() == stored.folder()) {
            stored.rewrite(writer)?;
        } else {
            stored.write(writer)?;
        }
    }
    for stored in present.iter().filter(|stored| kept.iter().all(|other| other.folder() != stored.folder())) {
        writer.remove(&stored.folder())?;
    }
    *present = kept;
    Ok(())
}
