//! What only the holder of a folder's lock changes: states, samples and kept programs.

use crate::cause::Cause;
use crate::disk::{Lock, Writer};
use crate::encoding::is_digest;
use crate::error::{Damage, Error, Result};
use crate::folder::{self, Reader};
use crate::marks::DatedMark;
use crate::origin::Origin;
use crate::programs::Programs;
use crate::reduction::StoredReduction;
use crate::sample::{FINDINGS, StoredSample, finding_folder};
use cmmfuzz_model::Hardware;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) struct Contents {
    pub(crate) dir: PathBuf,
    /// The campaigns that were merged in, by id.
    pub(crate) merged: BTreeMap<String, Origin>,
    /// By finding id, oldest first; never empty.
    pub(crate) samples: BTreeMap<String, Vec<Arc<StoredSample>>>,
    /// By finding id.
    pub(crate) causes: BTreeMap<String, Cause>,
    pub(crate) programs: Programs,
    pub(crate) damaged: Vec<Damage>,
}

impl Contents {
    /// Also gives the state of the campaign that runs in this folder, if one ever did. Changes nothing.
    pub(crate) fn read(dir: &Path) -> Result<(Self, Option<Origin>)> {
        let mut reader = Reader::new(dir);
        reader.damaged.extend(folder::recognise(dir)?);
        // States first: a running campaign stores a sample before it counts a hit on it.
        let own = Origin::read_own(&mut reader);
        let merged = Origin::read_merged(&mut reader);
        let (mut samples, mut causes) = (BTreeMap::new(), BTreeMap::new());
        for id in reader.list(Path::new(FINDINGS), is_digest) {
            let found = StoredSample::read_all(&mut reader, &id);
            if !found.is_empty() {
                DatedMark::read(&mut reader, &id);
                StoredReduction::read_all(&mut reader, &id);
                causes.extend(Cause::read(&mut reader, &id).map(|cause| (id.clone(), cause)));
                samples.insert(id, found);
            }
        }
        let programs = Programs::read(&mut reader);
        Ok((Self { dir: dir.into(), merged, samples, causes, programs, damaged: reader.damaged }, own))
    }

    /// Claims the folder, clears up after a writer that died, and sets damaged entries aside.
    pub(crate) fn claim(dir: &Path) -> Result<(Self, Option<Origin>, Lock)> {
        let lock = folder::claim(dir)?;
        let writer = Writer::wait(dir)?;
        let (mut contents, own) = Self::read(dir)?;
        contents.damaged.iter_mut().for_each(|damage| writer.set_aside(damage));
        folder::ensure_marker(dir, &writer)?;
        for id in Reader::new(dir).list(Path::new(FINDINGS), is_digest) {
            // This fails, as it should, unless the folder is empty.
            let _ = std::fs::remove_dir(dir.join(finding_folder(&id)));
        }
        Ok((contents, own, lock))
    }
}

/// A finding's id does not say under which model or processor model it was found, so one folder holds one of each.
pub(crate) fn require_one_model<'a>(dir: &Path, mut origins: impl Iterator<Item = &'a Origin>) -> Result<()> {
    let Some(one) = origins.next() else { return Ok(()) };
    origins.try_for_each(|other| match (one.settings.model, other.settings.model) {
        (first, second) if first != second => Err(Error::ModelsDiffer { dir: dir.into(), first, second }),
        _ => require_same_hardware(dir, one.hardware, other.hardware),
    })
}

pub(crate) fn require_same_hardware(dir: &Path, first: Option<Hardware>, second: Option<Hardware>) -> Result<()> {
    let name = |hardware: Option<Hardware>| hardware.map_or("the target's own", Hardware::name);
    if first == second {
        Ok(())
    } else {
        Err(Error::HardwareDiffers { dir: dir.into(), first: name(first), second: name(second) })
    }
}
