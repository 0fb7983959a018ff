//! What compiling gives, and linking takes.

use anyhow::Context;
use std::path::PathBuf;
use std::sync::Arc;
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The command's own code, with debug information.
    Subject,
    /// Atomics and volatile accesses announce themselves.
    Reference,
    /// A reference that traps on undefined behaviour.
    Sanitised,
    /// The same, except for misaligned accesses and arithmetic on addresses.
    SanitisedButForAddresses,
}

/// The object code of a program, removed when the last clone is dropped.
#[derive(Clone)]
pub struct Objects {
    /// One for each source file. The tracer looks beside a reference's for the preprocessed text.
    pub paths: Vec<PathBuf>,
    pub(super) purpose: Purpose,
    /// An archive to link as well.
    pub(super) library_code: Option<PathBuf>,
    pub(super) folder: Arc<TempDir>,
}

pub(super) fn write(folder: &TempDir, name: &str, bytes: &[u8]) -> anyhow::Result<PathBuf> {
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}
