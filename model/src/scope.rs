//! What a verdict rests on, and what it leaves out. A `pass` claims that every difference was explained, and that
//! whatever could not be seen is listed here.

use crate::AssemblyLine;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// How often each reason was given, by its name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Reasons {
    /// Differences that are no fault.
    pub excused: BTreeMap<String, u64>,
    /// Differences that could not be settled.
    pub unresolved: BTreeMap<String, u64>,
    /// Environments in which the builds could not be compared as planned.
    pub discarded: BTreeMap<String, u64>,
}

impl Reasons {
    /// Adds up the counts. Details that follow `: ` in a name are dropped, which keeps the tables small.
    pub fn add(&mut self, more: &Self) {
        let tables = [&mut self.excused, &mut self.unresolved, &mut self.discarded];
        for (table, more) in tables.into_iter().zip([&more.excused, &more.unresolved, &more.discarded]) {
            for (name, &count) in more {
                let total = table.entry(name.split(": ").next().unwrap_or(name).into()).or_default();
                *total = total.saturating_add(count);
            }
        }
    }
}

/// Goes with one [`crate::EntryResult`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct EntryScope {
    #[serde(flatten)]
    pub reasons: Reasons,
    /// The optimised instructions that may touch shared memory, and ran in no environment.
    pub never_ran: Vec<AssemblyLine>,
    /// The most accesses that one optimised run made to each sort of memory that is not traced.
    pub untraced: BTreeMap<String, u64>,
    /// Library functions whose accesses are not traced.
    pub untraced_calls: Vec<String>,
}

/// Goes with one [`crate::CheckResult`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scope {
    /// One for each of its entries.
    pub entries: Vec<EntryScope>,
    /// Functions that look like entry points and are not among them, each with the reason.
    pub skipped: Vec<(String, String)>,
    /// The files of a program that has several.
    pub files: Vec<String>,
    /// For each finding of such a program, the file that holds its source line, by index.
    pub finding_files: Vec<Option<usize>>,
    /// The processor model, if it was asked for in place of the target's own.
    pub hardware: Option<crate::Hardware>,
}
