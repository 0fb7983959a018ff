//! What a supervisor and a worker say to each other: one line of JSON for each message. The first is the
//! [`super::Plan`]; then each [`Order`] gets one [`Reply`]. Both ends are one executable, so it has no version.

use anyhow::Result;
use cmmfuzz_corpus::{Cause, Counters, Sample, Untriaged};
use cmmfuzz_model::Reasons;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{BufRead, Write};

/// Paths are `OsString`s, which JSON can carry even if they are not UTF-8.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Task {
    Generate {
        batch: u64,
        size: u64,
    },
    File {
        batch: u64,
        path: OsString,
    },
    /// Files of one target, and the names under which the folder has them.
    Triage {
        names: Vec<String>,
        files: Vec<Untriaged>,
    },
    /// Finds the cause of a stored finding.
    Identify {
        id: String,
        sample: Box<Sample>,
    },
    Reduce {
        source: OsString,
    },
}

impl Task {
    /// The batch, and how many functions it counts for.
    pub fn batch(&self) -> Option<(u64, u64)> {
        match *self {
            Self::Generate { batch, size } => Some((batch, size)),
            Self::File { batch, .. } => Some((batch, 1)),
            Self::Triage { .. } | Self::Identify { .. } | Self::Reduce { .. } => None,
        }
    }

    /// The command whose faults it finds causes for.
    pub fn triaged_command(&self) -> Option<&str> {
        match self {
            Self::Triage { files, .. } => Some(&files.first()?.command),
            Self::Identify { sample, .. } => Some(&sample.compiler.command),
            Self::Generate { .. } | Self::File { .. } | Self::Reduce { .. } => None,
        }
    }
}

/// A finding's id and the index of a target.
pub type Sighting = (String, usize);

#[derive(Serialize, Deserialize)]
pub struct Order {
    pub task: Task,
    pub knowledge: Knowledge,
}

/// What the campaign has found so far.
#[derive(Serialize, Deserialize)]
pub struct Knowledge {
    /// The sightings that need no further sample.
    pub settled: BTreeSet<Sighting>,
    /// Those outside the catalogue that the task's hits may have.
    pub causes: Vec<Cause>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    pub counters: Counters,
    pub reasons: Reasons,
    /// The hits of a batch.
    pub untriaged: Vec<Untriaged>,
    /// Confirmed under ptrace, from the very source that they hold.
    pub samples: Vec<(Sample, Option<Cause>)>,
    /// The answer to [`Task::Identify`].
    pub identified: Option<Cause>,
    /// The triaged hits that gave no sample: a finding's id and the command.
    pub repeats: Vec<(String, String)>,
}

/// After an error the worker ends.
pub type Reply = Result<Outcome, String>;

pub fn send(pipe: &mut impl Write, message: &impl Serialize) -> Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    pipe.write_all(&line)?;
    Ok(pipe.flush()?)
}

/// Waits for the next line, and takes it if it is a [`crate::heartbeat`].
pub fn skip_heartbeat(pipe: &mut impl BufRead) -> bool {
    let is_empty = pipe.fill_buf().is_ok_and(|bytes| bytes.first() == Some(&b'\n'));
    pipe.consume(is_empty.into());
    is_empty
}

/// `None` if the other end has gone, even in mid-line.
pub fn receive<T: DeserializeOwned>(pipe: &mut impl BufRead) -> Result<Option<T>> {
    let mut line = String::new();
    pipe.read_line(&mut line)?;
    if !line.ends_with('\n') {
        return Ok(None);
    }
    let mut parser = serde_json::Deserializer::from_str(&line);
    // The generator bounds the depth of its trees.
    parser.disable_recursion_limit();
    Ok(Some(T::deserialize(&mut parser)?))
}
