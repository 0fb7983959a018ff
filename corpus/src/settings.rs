//! What a campaign was asked to do.

use crate::error::{Error, Result};
use cmmfuzz_model::{CompilerInfo, Model};
use serde::{Deserialize, Serialize};
use std::path::Path;

/// Everything that decides which work a batch number stands for. A resume must repeat it, except that the
/// compilers behind the same commands may have changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub compilers: Vec<CompilerInfo>,
    /// The command of `--reference`.
    pub reference: Option<String>,
    pub generator: String,
    /// `c` or `c++`.
    pub language: String,
    pub model: Model,
    pub environments: usize,
    pub seed: u64,
    pub shard: Shard,
}

impl Settings {
    /// Fails if `given` is another campaign.
    pub(crate) fn changes_on_resume(&self, given: &Self, dir: &Path) -> Result<Vec<CompilerChange>> {
        let mut pairs = self.identity().into_iter().zip(given.identity());
        if let Some(((setting, stored), (_, given))) = pairs.find(|(stored, given)| stored != given) {
            return Err(Error::SettingsDiffer { dir: dir.into(), setting, stored, given });
        }
        let changed = self.compilers.iter().zip(&given.compilers).filter(|(before, now)| before != now);
        Ok(changed.map(|(before, now)| CompilerChange { before: before.clone(), now: now.clone() }).collect())
    }

    fn identity(&self) -> [(&'static str, String); 8] {
        let commands: Vec<_> = self.compilers.iter().map(|compiler| format!("{:?}", compiler.command)).collect();
        [
            ("the compilers", commands.join(" and ")),
            ("the reference", self.reference.as_ref().map_or("at -O0".into(), |command| format!("{command:?}"))),
            ("the generator", format!("{:?}", self.generator)),
            ("the language", format!("{:?}", self.language)),
            ("the model", self.model.to_string()),
            ("the number of environments", self.environments.to_string()),
            ("the seed", self.seed.to_string()),
            ("the shard", self.shard.to_string()),
        ]
    }
}

/// One command gave another compiler than on the last run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CompilerChange {
    pub before: CompilerInfo,
    pub now: CompilerInfo,
}

impl std::fmt::Display for CompilerChange {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            f,
            "the compiler {:?} has changed from {:?} to {:?}",
            self.now.command, self.before.banner, self.now.banner
        )
    }
}

/// Part `index`, from 0, of `count` disjoint parts of the work. Written and parsed as `I/N`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub index: u32,
    pub count: u32,
}

impl Shard {
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    /// The number that this shard's `batch` has in the whole work. No other shard has it, so seed from it.
    pub fn global_batch(self, batch: u64) -> u64 {
        batch.wrapping_mul(self.count.into()).wrapping_add(self.index.into())
    }
}

impl std::fmt::Display for Shard {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

impl std::str::FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        let parse =
            |(index, count): (&str, &str)| Some(Self { index: index.parse().ok()?, count: count.parse().ok()? });
        let shard = text.split_once('/').and_then(parse).filter(|shard| shard.index < shard.count);
        shard.ok_or_else(|| "expected I/N with I from 0 to N-1, such as 0/4".into())
    }
}
