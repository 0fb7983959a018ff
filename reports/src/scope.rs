//! What a verdict rests on, and what it leaves out.

use crate::terminal::printable;
use crate::words::{count, counted};
use cmmfuzz_model::{CheckResult, EntryScope, Scope};
use std::collections::BTreeSet;

/// How many names or numbers the verdict's own line has room for in one list.
const LISTED: usize = 6;

fn list(items: impl IntoIterator<Item = String>) -> String {
    let mut items: Vec<_> = items.into_iter().collect();
    if items.len() > LISTED {
        let more = items.len() - LISTED;
        items.splice(LISTED.., [format!("and {more} more")]);
    }
    items.join(", ")
}

fn untraced(scope: &EntryScope) -> impl Iterator<Item = String> {
    let calls = scope.untraced_calls.iter().map(|name| format!("`{name}`"));
    scope.untraced.keys().map(|memory| format!("{memory} memory")).chain(calls)
}

/// The clauses that follow the verdict on its line.
pub(crate) fn clauses(result: &CheckResult, scope: &Scope) -> Vec<String> {
    let mut clauses = Vec::new();
    if result.compiler.is_some() && !scope.entries.is_empty() {
        clauses.push(format!("checked {}", list(result.entries.iter().map(|it| format!("`{}`", it.entry)))));
    }
    if !scope.skipped.is_empty() {
        clauses.push(format!("left out {}", list(scope.skipped.iter().map(|(name, why)| format!("`{name}` ({why})")))));
    }
    let never_ran = scope.entries.iter().flat_map(|entry| &entry.never_ran);
    let lines: BTreeSet<u32> = never_ran.clone().filter_map(|instruction| instruction.line).collect();
    match (never_ran.count() as u64, lines.len()) {
        (0, _) => {}
        (total, 0) => clauses.push(format!("{} never ran", count(total, "instruction"))),
        (total, length) => clauses.push(format!(
            "{} never ran (line{} {})",
            count(total, "instruction"),
            if length == 1 { "" } else { "s" },
            list(lines.iter().map(u32::to_string))
        )),
    }
    let untraced: BTreeSet<String> = scope.entries.iter().flat_map(untraced).collect();
    if !untraced.is_empty() {
        clauses.push(format!("not traced: {}", list(untraced)));
    }
    clauses
}

/// Every reason and every instruction that never ran, for one function; empty if there is none.
pub(crate) fn details(entry: &str, scope: &EntryScope) -> String {
    let reasons = &scope.reasons;
    let tables =
        [("excused", &reasons.excused), ("unresolved", &reasons.unresolved), ("discarded", &reasons.discarded)];
    let tables = tables.into_iter().filter(|(_, table)| !table.is_empty());
    let mut lines: Vec<_> = tables.map(|(name, table)| format!("{name}: {}", counted(table))).collect();
    lines.extend(untraced(scope).map(|what| format!("not traced: {what}")));
    for instruction in &scope.never_ran {
        let line = instruction.line.map(|line| format!(" (line {line})")).unwrap_or_default();
        lines.push(format!("never ran: {}{line}", instruction.text));
    }
    if lines.is_empty() {
        return String::new();
    }
    let lines: String = lines.iter().map(|line| format!("    {}\n", printable(line))).collect();
    format!("what the verdict on `{}` rests on:\n{lines}", printable(entry))
}
