//! What can go wrong with a folder.

use std::io;
use std::path::{Path, PathBuf};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {path:?}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("{0:?} is not a campaign folder: name the folder that `cmmfuzz fuzz --out` wrote")]
    NotACampaign(PathBuf),
    #[error("{0:?} is not empty and is not a campaign folder: name a new or empty folder")]
    NotEmpty(PathBuf),
    #[error("{path:?} has format {format}, which is newer than this cmmfuzz reads: upgrade cmmfuzz")]
    NewerFormat { path: PathBuf, format: u32 },
    #[error("{dir:?} is in use by {holder}: stop it, or name another folder")]
    InUse { dir: PathBuf, holder: String },
    #[error(
        "{dir:?} was started with {setting} {stored}, not {given}: repeat the first command, or name another folder"
    )]
    SettingsDiffer { dir: PathBuf, setting: &'static str, stored: String, given: String },
    #[error("{dir:?} would mix findings under the models {first} and {second}: keep one folder for each model")]
    ModelsDiffer { dir: PathBuf, first: cmmfuzz_model::Model, second: cmmfuzz_model::Model },
    #[error(
        "{dir:?} would mix findings on the processor models {first} and {second}: keep one folder for each --hardware"
    )]
    HardwareDiffers { dir: PathBuf, first: &'static str, second: &'static str },
    #[error("{dir:?} holds {limit} distinct findings, which is the limit: look into them, and go on in a new folder")]
    TooManyFindings { dir: PathBuf, limit: usize },
    #[error("{dir:?} has no finding {id:?}: `cmmfuzz report` lists the ids")]
    NoSuchFinding { dir: PathBuf, id: String },
    #[error("more than one finding has an id that starts with {0:?}: give more of it")]
    AmbiguousId(String),
    #[error("{0:?} cannot name a further file of a reduction")]
    BadFileName(String),
    #[error("{0}")]
    Damaged(Damage),
    #[error("{path:?}, line {line}: {reason}")]
    BadSuppression { path: PathBuf, line: usize, reason: String },
}

/// An entry that cannot be used. The rest of the folder loads without it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    pub path: PathBuf,
    pub reason: String,
    /// Where it was moved. Only a campaign or a merge that opens the folder moves anything.
    pub set_aside: Option<PathBuf>,
}

impl Damage {
    pub(crate) fn new(path: &Path, reason: impl ToString) -> Self {
        Self { path: path.into(), reason: reason.to_string(), set_aside: None }
    }
}

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{:?} is damaged ({})", self.path, self.reason.escape_debug())?;
        self.set_aside.as_ref().map_or(Ok(()), |place| write!(f, " and was moved to {place:?}"))
    }
}

/// For `map_err`.
pub(crate) fn cannot(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { action, path: path.into(), cause }
}
