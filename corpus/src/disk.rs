//! Changes that are whole and durable, or do not happen.
//!
//! Each is built under one staging name and then renamed into place. Writers take turns by a short lock, so
//! whatever a writer finds under that name was left by a dead process and can go.

use crate::error::{Damage, Result, cannot};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

pub(crate) const STAGING: &str = ".cmmfuzz-staging";
pub(crate) const WRITE_LOCK: &str = ".cmmfuzz-write-lock";
pub(crate) const DAMAGED: &str = "damaged";

/// A locked file. The kernel frees it when its process dies.
pub(crate) struct Lock(pub(crate) File);

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread has just forked shares the descriptor.
        let _ = self.0.unlock();
    }
}

pub(crate) fn open_lock_file(path: &Path) -> Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path).map_err(cannot("write", path))
}

/// One turn at changing a folder. Paths are relative to it.
pub(crate) struct Writer {
    dir: PathBuf,
    staging: PathBuf,
    _turn: Lock,
}

impl Writer {
    pub(crate) fn wait(dir: &Path) -> Result<Self> {
        let path = dir.join(WRITE_LOCK);
        let file = open_lock_file(&path)?;
        file.lock().map_err(cannot("lock", &path))?;
        let writer = Self { dir: dir.into(), staging: dir.join(STAGING), _turn: Lock(file) };
        writer.clear_staging().map_err(cannot("remove", &writer.staging))?;
        Ok(writer)
    }

    /// Creates or replaces a file.
    pub(crate) fn put_file(&self, path: impl AsRef<Path>, bytes: &[u8]) -> Result<()> {
        self.put(path.as_ref(), || write_synced(&self.staging, bytes))
    }

    /// Creates a folder of files, which must not exist yet.
    pub(crate) fn put_folder(&self, path: &Path, files: &[(&str, &[u8])]) -> Result<()> {
        self.put(path, || {
            fs::create_dir(&self.staging)?;
            files.iter().try_for_each(|(name, bytes)| write_synced(&self.staging.join(name), bytes))?;
            sync(&self.staging)
        })
    }

    fn put(&self, path: &Path, stage: impl FnOnce() -> io::Result<()>) -> Result<()> {
        let target = self.dir.join(path);
        let parent = target.parent().unwrap_or(&self.dir);
        let result = stage()
            .and_then(|()| create_synced(parent))
            .and_then(|()| fs::rename(&self.staging, &target))
            .and_then(|()| sync(parent));
        if result.is_err() {
            let _ = self.clear_staging();
        }
        result.map_err(cannot("write", &target))
    }

    /// Removes a file or a folder, if it is there.
    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        let target = self.dir.join(path);
        match fs::rename(&target, &self.staging) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            moved => moved.and_then(|()| self.clear_staging()).map_err(cannot("remove", &target)),
        }
    }

    /// Moves a damaged entry out of the way. On a full disk it may have to stay, which does not stop the rest.
    pub(crate) fn set_aside(&self, damage: &mut Damage) {
        let name = damage.path.strip_prefix(&self.dir).unwrap_or(&damage.path).to_string_lossy().replace('/', "_");
        let folder = self.dir.join(DAMAGED);
        let mut places = (1_u64..).map(|number| folder.join(format!("{name}.{number}")));
        damage.set_aside = places
            .find(|place| place.symlink_metadata().is_err())
            .filter(|place| create_synced(&folder).and_then(|()| fs::rename(&damage.path, place)).is_ok());
    }

    fn clear_staging(&self) -> io::Result<()> {
        match self.staging.symlink_metadata() {
            Ok(found) if found.is_dir() => fs::remove_dir_all(&self.staging),
            Ok(_) => fs::remove_file(&self.staging),
            Err(_) => Ok(()),
        }
    }
}

fn write_synced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Like `create_dir_all`, and the new names survive a power cut.
pub(crate) fn create_synced(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let parent = folder.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    create_synced(parent)?;
    fs::create_dir_all(folder)?;
    sync(parent)
}
