//! What a check found, in words and numbers that need no binary to be shown. These types are stored:
//! a field may be added with a default, never changed or removed.

use crate::{Environment, Kind, Model, Place, Verdict};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CompilerInfo {
    /// The compiler and its flags, quoted as for a shell.
    pub command: String,
    /// `gcc` or `clang`.
    pub family: String,
    /// `12.2.0`.
    pub version: String,
    /// The first line of `--version`.
    pub banner: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceLine {
    pub number: u32,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AssemblyLine {
    /// A label (`test:`) or an instruction.
    pub text: String,
    pub line: Option<u32>,
    pub offending: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RowStatus {
    Matched,
    Eliminated,
    Introduced,
    /// Needs no partner: a fence, a barrier, the other thread's write, or an action past the violation.
    Context,
    Violation,
}

/// One action of a trace, with the rule that accounts for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    /// Its position in the whole trace. A gap between two rows stands for actions left out.
    pub index: usize,
    pub text: String,
    pub line: Option<u32>,
    pub status: RowStatus,
    /// A short label such as `RaR`; may be empty.
    pub rule: String,
    /// The `index` of the action that it matches in the other trace, which may have been left out.
    pub partner: Option<usize>,
}

/// Two traces, cut to what matters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Comparison {
    pub reference: Vec<Row>,
    pub optimised: Vec<Row>,
    pub reference_length: usize,
    pub optimised_length: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub kind: Kind,
    /// `fail` or `warn`.
    pub verdict: Verdict,
    /// Under any model but `c11` a finding is an incompatibility, not a bug.
    pub model: Model,
    pub entry: String,
    /// The memory location, or empty if the fault has none.
    pub location: String,
    /// One sentence on which rule is broken.
    pub message: String,
    /// What the fault looks like with names and values left out. One bug gives few shapes.
    pub shape: String,
    pub instruction: Option<String>,
    pub source_line: Option<SourceLine>,
    pub environment: Environment<Place>,
    /// The environment in words.
    pub other_thread: Vec<String>,
    pub traces: Comparison,
    /// The optimised function.
    pub assembly: Vec<AssemblyLine>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryResult {
    pub entry: String,
    pub verdict: Verdict,
    /// Why the verdict is `inconclusive`: a fixed phrase, then perhaps `: ` and details.
    pub cause: Option<String>,
    /// How many environments gave a verdict.
    pub environments: usize,
    /// The derivation in the first of them, if it was asked for.
    pub derivation: Option<Comparison>,
}

impl EntryResult {
    /// Stands for the entry point in a result about the file as a whole.
    pub const WHOLE_FILE: &str = "(file)";
}

/// The result of checking one file with one compiler.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckResult {
    pub file: String,
    /// Absent when two stored traces were matched.
    pub compiler: Option<CompilerInfo>,
    pub model: Model,
    pub verdict: Verdict,
    pub entries: Vec<EntryResult>,
    pub findings: Vec<Finding>,
}
