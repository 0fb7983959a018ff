//! Recognising a campaign folder, claiming it, and reading its entries.

use crate::disk::{self, Lock, STAGING, WRITE_LOCK, Writer};
use crate::encoding::{FORMAT, encode};
use crate::error::{Damage, Error, Result, cannot};
use serde::{Deserialize, Serialize};
use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::time::Duration;

const MARKER: &str = "campaign.json";
const RUN_LOCK: &str = ".cmmfuzz-lock";
const TOOL: &str = "cmmfuzz";

/// A campaign that was just killed, or a reader that asks whether one runs, holds the lock for a moment.
const LOCK_TRIES: u32 = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(25);

#[derive(Serialize, Deserialize)]
struct Marker {
    tool: String,
    #[serde(skip_serializing)]
    format: u32,
}

fn read_marker(dir: &Path) -> Option<Marker> {
    let marker: Marker = serde_json::from_slice(&fs::read(dir.join(MARKER)).ok()?).ok()?;
    (marker.tool == TOOL).then_some(marker)
}

/// Whether `dir` is a campaign folder, of whatever format.
pub fn is_campaign(dir: &Path) -> bool {
    // The lock is the first thing made, and still tells when the marker is damaged.
    read_marker(dir).is_some() || dir.join(RUN_LOCK).is_file()
}

/// Fails unless `dir` is a campaign that this release can read. Gives the damage to its marker, if any.
pub(crate) fn recognise(dir: &Path) -> Result<Option<Damage>> {
    fs::read_dir(dir).map_err(cannot("read", dir))?;
    // Asked first, because the marker of a campaign that is starting may appear at any moment.
    let marked = dir.join(MARKER).exists();
    match read_marker(dir) {
        Some(Marker { format, .. }) if format > FORMAT => Err(Error::NewerFormat { path: dir.into(), format }),
        Some(_) => Ok(None),
        None if is_campaign(dir) => Ok(marked.then(|| Damage::new(&dir.join(MARKER), "it names no format"))),
        None => Err(Error::NotACampaign(dir.into())),
    }
}

/// Makes `dir` a campaign folder if it is new or empty, and keeps other campaigns and merges out of it.
pub(crate) fn claim(dir: &Path) -> Result<Lock> {
    disk::create_synced(dir).map_err(cannot("create", dir))?;
    let mut entries = fs::read_dir(dir).map_err(cannot("read", dir))?.flatten();
    if entries.any(|entry| ![STAGING, WRITE_LOCK, "lost+found"].iter().any(|name| entry.file_name() == *name)) {
        if !is_campaign(dir) {
            return Err(Error::NotEmpty(dir.into()));
        }
        recognise(dir)?;
    }
    let path = dir.join(RUN_LOCK);
    let mut file = disk::open_lock_file(&path)?;
    for _ in 0..LOCK_TRIES {
        match file.try_lock() {
            Ok(()) => {
                // Only for the refusal's wording, so a full disk is no obstacle.
                let _ = file.set_len(0).and_then(|()| write!(file, "{}", std::process::id()));
                return Ok(Lock(file));
            }
            Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_PAUSE),
            Err(TryLockError::Error(cause)) => return Err(cannot("lock", &path)(cause)),
        }
    }
    let process = fs::read_to_string(&path).ok().and_then(|text| text.parse::<u32>().ok());
    let holder = process.map_or("another cmmfuzz".into(), |id| format!("another cmmfuzz (process {id})"));
    Err(Error::InUse { dir: dir.into(), holder })
}

pub(crate) fn ensure_marker(dir: &Path, writer: &Writer) -> Result<()> {
    match read_marker(dir) {
        Some(_) => Ok(()),
        None => writer.put_file(MARKER, &encode(&Marker { tool: TOOL.into(), format: FORMAT })),
    }
}

pub(crate) fn is_claimed(dir: &Path) -> bool {
    let lock = File::open(dir.join(RUN_LOCK)).map(Lock);
    lock.is_ok_and(|lock| matches!(lock.0.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Reads entries, noting the damaged ones. An entry that a writer removes meanwhile is simply absent.
pub(crate) struct Reader<'a> {
    pub(crate) dir: &'a Path,
    pub(crate) damaged: Vec<Damage>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(dir: &'a Path) -> Self {
        Self { dir, damaged: Vec::new() }
    }

    /// The sorted names in `folder` that `wanted` accepts. Other files are the user's, and are left alone.
    pub(crate) fn list(&mut self, folder: &Path, wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let names = self.entry(folder, |path| {
            let entries = fs::read_dir(path).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
            entries.map_err(|error| error.to_string())
        });
        let names = names.into_iter().flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let mut names: Vec<_> = names.filter(|name| wanted(name)).collect();
        names.sort();
        names
    }

    pub(crate) fn entry<T>(&mut self, path: &Path, read: impl Fn(&Path) -> Readable<T>) -> Option<T> {
        let path = self.dir.join(path);
        let absent = |error: std::io::Error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory);
        let exists = || !path.symlink_metadata().is_err_and(absent);
        if !exists() {
            return None;
        }
        read(&path).map_err(|reason| self.damaged.extend(exists().then(|| Damage::new(&path, reason)))).ok()
    }
}

/// An entry, or why it is damaged.
pub(crate) type Readable<T> = std::result::Result<T, String>;

pub(crate) fn read_bytes(path: &Path) -> Readable<Vec<u8>> {
    fs::read(path).map_err(|error| format!("{}: {error}", path.file_name().unwrap_or_default().display()))
}

pub(crate) fn read_text(path: &Path) -> Readable<String> {
    String::from_utf8(read_bytes(path)?).map_err(|error| error.to_string())
}

pub(crate) fn read_json<T: serde::de::DeserializeOwned>(path: &Path) -> Readable<T> {
    crate::encoding::decode(&read_bytes(path)?)
}
