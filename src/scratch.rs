//! Temporary folders. All lie under one root for each process, so that one call removes them, and so that
//! the next process can remove what a killed one left behind.

use anyhow::{Context, Result};
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use tempfile::TempDir;

const PREFIX: &str = "cmmfuzz-scratch-";
/// Locked for as long as the root's process lives.
const OWNER: &str = "owner";

static ROOT: Mutex<Option<(PathBuf, File)>> = Mutex::new(None);

fn remove_abandoned(parent: &Path) {
    let is_ours = |entry: &std::fs::DirEntry| {
        entry.file_name().to_string_lossy().starts_with(PREFIX)
            && entry.metadata().is_ok_and(|it| it.is_dir() && it.uid() == rustix::process::getuid().as_raw())
    };
    for entry in parent.read_dir().into_iter().flatten().flatten().filter(is_ours) {
        let is_old = || {
            entry
                .metadata()
                .and_then(|it| it.modified())
                .is_ok_and(|time| time.elapsed().is_ok_and(|age| age.as_secs() > 60))
        };
        if File::open(entry.path().join(OWNER)).map_or_else(|_| is_old(), |owner| owner.try_lock().is_ok()) {
            let _ = std::fs::remove_dir_all(entry.path());
        }
    }
}

fn create_root() -> std::io::Result<(PathBuf, File)> {
    let parent = std::path::absolute(std::env::temp_dir())?;
    remove_abandoned(&parent);
    let root = tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent)?;
    // It is locked before it gets its name, so that nobody takes a new root for an abandoned one.
    let owner = File::create(root.path().join("new"))?;
    owner.lock()?;
    std::fs::rename(root.path().join("new"), root.path().join(OWNER))?;
    Ok((root.keep(), owner))
}

/// A new folder, removed when it is dropped.
pub fn folder() -> Result<TempDir> {
    let mut root = ROOT.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    let made = root.take().map_or_else(create_root, Ok).and_then(|made| tempfile::tempdir_in(&root.insert(made).0));
    made.with_context(|| {
        format!("cannot make a folder in {}; set TMPDIR to a place with room", std::env::temp_dir().display())
    })
}

/// Removes every folder. For the end of the process.
pub fn remove_all() {
    if let Some((root, _owner)) = ROOT.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take() {
        let _ = std::fs::remove_dir_all(root);
    }
}
