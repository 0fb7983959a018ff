//! Programs kept for mutation. Campaigns keep none, but older folders have them, and merging carries them along. A file's
//! name is the time it was kept and the digest of its contents, so the names alone say which are oldest and which are the same.

use crate::disk::Writer;
use crate::encoding::{decode, digest, encode, is_digest, is_too_deep};
use crate::error::Result;
use crate::folder::{Reader, read_bytes};
use crate::time::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

const FOLDER: &str = "corpus";
pub const MOST_PROGRAMS: usize = 2000;
const LARGEST_PROGRAM: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
struct Kept<T> {
    program: T,
}

/// The names of the files, oldest first.
#[derive(Debug, Default)]
pub(crate) struct Programs(BTreeSet<String>);

fn path_of(name: &str) -> PathBuf {
    Path::new(FOLDER).join(name)
}

fn digest_in(name: &str) -> Option<&str> {
    name.strip_suffix(".json")?.split_once('-').map(|(_, digest)| digest).filter(|digest| is_digest(digest))
}

fn read(reader: &mut Reader, name: &str) -> Option<Vec<u8>> {
    reader.entry(&path_of(name), |path| {
        let bytes = read_bytes(path)?;
        if digest_in(name) == Some(&digest(&[&bytes])) { Ok(bytes) } else { Err("it does not fit its name".into()) }
    })
}

/// The corpus of the folder `dir`, oldest first, read one program at a time. A campaign may be running there.
pub fn kept_programs(dir: &Path) -> impl Iterator<Item = Value> {
    let names = Reader::new(dir).list(Path::new(FOLDER), |name| digest_in(name).is_some());
    let value = move |name: String| decode::<Kept<Value>>(&read(&mut Reader::new(dir), &name)?).ok();
    names.into_iter().filter_map(value).map(|kept| kept.program)
}

impl Programs {
    pub(crate) fn read(reader: &mut Reader) -> Self {
        let names = reader.list(Path::new(FOLDER), |name| digest_in(name).is_some());
        Self(names.into_iter().filter(|name| read(reader, name).is_some()).collect())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn keep(&mut self, dir: &Path, program: &Value) -> Result<bool> {
        let bytes = encode(&Kept { program });
        let digest = digest(&[&bytes]);
        let known = self.0.iter().any(|name| name.contains(&digest));
        if known || bytes.len() > LARGEST_PROGRAM || is_too_deep(&bytes) {
            return Ok(false);
        }
        let (writer, name) = (Writer::wait(dir)?, format!("{:016}-{digest}.json", Timestamp::now().0));
        writer.put_file(path_of(&name), &bytes)?;
        self.0.insert(name);
        self.retain(&writer, &newest(&self.0))?;
        Ok(true)
    }

    /// Leaves the newest of these and of `others`, which are in the folder `from`.
    pub(crate) fn absorb(&mut self, writer: &Writer, others: &Self, from: &Path) -> Result<()> {
        for name in &newest(&(&self.0 | &others.0)) - &self.0 {
            if let Some(bytes) = read(&mut Reader::new(from), &name) {
                writer.put_file(path_of(&name), &bytes)?;
                self.0.insert(name);
            }
        }
        self.retain(writer, &newest(&self.0))
    }

    fn retain(&mut self, writer: &Writer, wanted: &BTreeSet<String>) -> Result<()> {
        for name in &self.0 - wanted {
            writer.remove(&path_of(&name))?;
            self.0.remove(&name);
        }
        Ok(())
    }
}

fn newest(names: &BTreeSet<String>) -> BTreeSet<String> {
    let mut seen = HashSet::new();
    names.iter().rev().filter(|name| seen.insert(digest_in(name))).take(MOST_PROGRAMS).cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_distinct_programs_stay() {
        let name = |time: usize, digest: usize| format!("{time:016}-{digest:012x}.json");
        let mut names: BTreeSet<_> = (0..MOST_PROGRAMS + 5).map(|number| name(number, number)).collect();
        names.insert(name(9999, 7));
        let kept = newest(&names);
        assert_eq!((kept.len(), kept.first()), (MOST_PROGRAMS, Some(&name(5, 5))));
        assert!(kept.contains(&name(9999, 7)) && !kept.contains(&name(7, 7)));
    }
}
