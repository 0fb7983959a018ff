//! Hits that wait to be put to the test of causes.

use crate::disk::Writer;
use crate::encoding::{digest, encode, is_digest, is_too_deep};
use crate::error::Result;
use crate::folder::{Reader, read_json};
use cmmfuzz_model::Finding;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const FOLDER: &str = "untriaged";

/// The hits of one file under one command. None is confirmed yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Untriaged {
    pub batch: u64,
    pub command: String,
    pub source: String,
    pub hits: Vec<Hit>,
    /// They were seen against the reference of another family of compilers.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_borrowed_reference: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hit {
    /// Without its traces and assembly.
    pub finding: Finding,
    /// The generator's tree of the function, and its index in the file.
    pub program: Option<(serde_json::Value, usize)>,
}

impl Untriaged {
    pub fn new(batch: u64, command: String, source: String) -> Self {
        Self { batch, command, source, hits: Vec::new(), has_borrowed_reference: false }
    }

    pub fn add(&mut self, finding: &Finding, program: Option<(serde_json::Value, usize)>) {
        let finding = Finding { traces: Default::default(), assembly: Vec::new(), ..finding.clone() };
        // The hit matters more than a tree that could not be read back.
        let program = program.filter(|it| !is_too_deep(&encode(&serde_json::json!({ "hits": [{ "program": it }] }))));
        self.hits.push(Hit { finding, program });
    }

    pub(crate) fn name(&self) -> String {
        digest(&[&self.batch.to_string(), &self.command, &self.source])
    }

    pub(crate) fn path(name: &str) -> PathBuf {
        Path::new(FOLDER).join(format!("{name}.json"))
    }

    pub(crate) fn write(&self, writer: &Writer) -> Result<()> {
        writer.put_file(Self::path(&self.name()), &encode(self))
    }

    /// By name.
    pub(crate) fn read_all(reader: &mut Reader) -> BTreeMap<String, Arc<Self>> {
        let read = |path: &Path| {
            let stored: Self = read_json(path)?;
            if path.ends_with(Self::path(&stored.name())) { Ok(stored) } else { Err("it does not fit its name".into()) }
        };
        let files = reader.list(Path::new(FOLDER), |file| file.strip_suffix(".json").is_some_and(is_digest));
        let all = files.iter().filter_map(|file| reader.entry(&Path::new(FOLDER).join(file), read));
        all.map(|stored| (stored.name(), Arc::new(stored))).collect()
    }
}
