//! The result of one check: where the fault is, which rule it breaks, the evidence, and what to do next.

use crate::scope::{clauses, details};
use crate::terminal::{Style, printable, printable_lines};
use crate::traces::comparison_text;
use crate::words::{count, headline, shell_path, shell_word};
use cmmfuzz_model::{
    AssemblyLine, CheckResult, CompilerInfo, EntryResult, EntryScope, Finding, Kind, Model, Scope, Verdict,
};
use serde::Serialize;

/// A result with what it rests on.
#[derive(Clone, Copy)]
pub struct CheckReport<'a> {
    result: &'a CheckResult,
    scope: &'a Scope,
}

impl<'a> CheckReport<'a> {
    pub fn new(result: &'a CheckResult, scope: &'a Scope) -> Self {
        Self { result, scope }
    }

    /// As [`check_json`], with the scope of each entry among its fields, and the functions that were skipped.
    pub fn json(&self) -> String {
        #[derive(Serialize)]
        struct Entry<'a> {
            #[serde(flatten)]
            result: &'a EntryResult,
            #[serde(flatten)]
            scope: Option<&'a EntryScope>,
        }
        #[derive(Serialize)]
        struct Whole<'a> {
            file: &'a str,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            files: &'a [String],
            compiler: &'a Option<CompilerInfo>,
            model: Model,
            verdict: Verdict,
            entries: Vec<Entry<'a>>,
            findings: &'a [Finding],
            skipped: Vec<serde_json::Value>,
        }
        let CheckResult { file, compiler, model, verdict, entries, findings } = self.result;
        let entry = |(at, result)| Entry { result, scope: self.scope.entries.get(at) };
        let skip = |(entry, reason): &(String, String)| serde_json::json!({ "entry": entry, "reason": reason });
        let (entries, skipped) =
            (entries.iter().enumerate().map(entry).collect(), self.scope.skipped.iter().map(skip).collect());
        let files = &self.scope.files;
        crate::json::versioned(&Whole {
            file,
            files,
            compiler,
            model: *model,
            verdict: *verdict,
            entries,
            findings,
            skipped,
        })
    }

    /// As [`check_text`]. The last line also says what was not seen; `is_detailed` lists all of that before it.
    pub fn text(&self, is_detailed: bool, colour: bool) -> String {
        let Self { result, scope } = *self;
        let file_of = |at: usize| scope.files.get((*scope.finding_files.get(at)?)?);
        let text = |(at, found)| finding_text(found, file_of(at).unwrap_or(&result.file), colour);
        let mut blocks: Vec<_> = result.findings.iter().enumerate().map(text).collect();
        blocks.extend(result.entries.iter().filter_map(|entry| derivation(entry, colour)));
        if is_detailed {
            blocks.extend(result.entries.iter().zip(&scope.entries).map(|(it, scope)| details(&it.entry, scope)));
        }
        blocks.push(result.entries.iter().filter_map(|entry| inconclusive(entry, colour)).collect());
        blocks.push(next_step(result, scope, colour).unwrap_or_default() + &summary(result, scope, colour));
        blocks.retain(|block| !block.is_empty());
        blocks.join("\n")
    }
}

/// The whole result as JSON, with a `"format"` version.
pub fn check_json(result: &CheckResult) -> String {
    crate::json::versioned(result)
}

/// Every finding, every inconclusive entry, the derivations if there are any, and a last line with the verdict.
pub fn check_text(result: &CheckResult, colour: bool) -> String {
    CheckReport::new(result, &Scope::default()).text(false, colour)
}

/// One finding in `file`, with its evidence.
pub fn finding_text(finding: &Finding, file: &str, colour: bool) -> String {
    let fault = Style::of(finding.verdict);
    let frame = |text| Style::Blue.paint(text, colour);
    let number = finding.source_line.as_ref().map(|line| line.number.to_string()).unwrap_or_default();
    let margin = " ".repeat(number.len().max(1));

    let title = fault.paint(&format!("{}[{}]", finding.verdict, finding.kind), colour);
    let mut out = format!("{title}: {}\n", Style::Bold.paint(&printable(&headline(finding)), colour));
    out += &format!("{margin}{} {}", frame("-->"), printable(file));
    out += &if number.is_empty() { "\n".to_owned() } else { format!(":{number}\n") };

    let mut notes = vec![(if finding.kind == Kind::CompilerCrash { "note" } else { "rule" }, finding.message.clone())];
    let code = finding.source_line.as_ref().map(|line| printable(line.text.trim())).unwrap_or_default();
    if !code.is_empty() {
        let bar = frame("|");
        let carets = fault.paint(&"^".repeat(code.chars().count()), colour);
        out += &format!("{margin} {bar}\n{} {bar} {code}\n{margin} {bar} {carets}\n", frame(&number));
    }
    notes.extend(finding.instruction.iter().map(|instruction| ("instruction", instruction.clone())));
    notes.extend(finding.other_thread.iter().map(|step| ("other thread", step.clone())));
    for (name, text) in notes {
        let text = printable_lines(&text).replace('\n', &format!("\n{margin}     "));
        out += &format!("{margin} {} {}: {text}\n", frame("="), Style::Bold.paint(name, colour));
    }
    if !finding.traces.reference.is_empty() || !finding.traces.optimised.is_empty() {
        out += &format!("\n{}", indented(&comparison_text(&finding.traces, colour)));
    }
    out
}

/// The optimised function, with `>>` before the offending instruction and the source line where it changes.
pub fn assembly_text(assembly: &[AssemblyLine], colour: bool) -> String {
    let code = |line: &AssemblyLine| {
        let text = printable(line.text.trim());
        if text.ends_with(':') { text } else { format!("    {text}") }
    };
    let width = assembly.iter().map(|line| code(line).chars().count()).max().unwrap_or(0).min(56);
    let mut out = String::new();
    let mut last_number = None;
    for line in assembly {
        let mut text = format!("{} {:width$}", if line.offending { ">>" } else { "  " }, code(line));
        if let Some(number) = line.line.filter(|_| line.offending || line.line != last_number) {
            text += &format!("  # line {number}");
            last_number = line.line;
        }
        out += &if line.offending { Style::Red } else { Style::Plain }.paint(text.trim_end(), colour);
        out.push('\n');
    }
    out
}

fn indented(text: &str) -> String {
    text.lines().map(|line| format!("    {line}\n")).collect()
}

fn derivation(entry: &EntryResult, colour: bool) -> Option<String> {
    let traces = indented(&comparison_text(entry.derivation.as_ref()?, colour));
    let title = Style::Bold.paint(&format!("derivation of `{}`", printable(&entry.entry)), colour);
    Some(format!("{title}:\n{traces}"))
}

fn inconclusive(entry: &EntryResult, colour: bool) -> Option<String> {
    (entry.verdict == Verdict::Inconclusive).then(|| {
        let cause = printable_lines(entry.cause.as_deref().unwrap_or("no cause was recorded")).replace('\n', "\n    ");
        format!("{}: `{}`: {cause}\n", Style::of(entry.verdict).paint("inconclusive", colour), printable(&entry.entry))
    })
}

fn next_step(result: &CheckResult, scope: &Scope, colour: bool) -> Option<String> {
    let compiler = result.compiler.as_ref().filter(|_| !result.findings.is_empty())?;
    let files = if scope.files.is_empty() { std::slice::from_ref(&result.file) } else { &scope.files };
    let files: Vec<_> = files.iter().map(shell_path).collect();
    let mut command = format!("cmmfuzz reduce {} --cc {}", files.join(" "), shell_word(&compiler.command));
    // Any other may be no entry point by default.
    let entry = &result.findings[0].entry;
    if !["test", "main", EntryResult::WHOLE_FILE].contains(&entry.as_str()) {
        command += &format!(" --entry {}", shell_word(entry));
    }
    command.extend(scope.hardware.map(|hardware| format!(" --hardware {hardware}")));
    let mut purpose = "to shrink the program and write a bug report";
    if result.model != Model::C11 {
        command += &format!(" --model {}", result.model);
        purpose = "to shrink the program";
    }
    Some(format!(
        "{}: {purpose}, run\n    {} --out reduced\n\n",
        Style::Blue.paint("help", colour),
        printable(&command)
    ))
}

fn summary(result: &CheckResult, scope: &Scope, colour: bool) -> String {
    let mut subject = result.file.clone();
    if let Some(compiler) = &result.compiler {
        subject += &format!(" with {} ({} {})", compiler.command, compiler.family, compiler.version);
    }
    if result.model != Model::C11 {
        let relation = if result.verdict == Verdict::Fail { "is incompatible with" } else { "under" };
        subject += &format!(" {relation} model {}", result.model);
    }
    let runs: usize = result.entries.iter().map(|entry| entry.environments).sum();
    let mut facts = vec![count(result.entries.len() as u64, "function"), count(runs as u64, "environment")];
    if !result.findings.is_empty() {
        facts.push(count(result.findings.len() as u64, "finding"));
    }
    match result.entries.iter().filter(|entry| entry.verdict == Verdict::Inconclusive).count() {
        0 => {}
        undecided => facts.push(format!("{undecided} inconclusive")),
    }
    let verdict = Style::of(result.verdict).paint(result.verdict.name(), colour);
    let account = [vec![facts.join(", ")], clauses(result, scope)].concat().join("; ");
    format!("{verdict}: {}: {}\n", printable(&subject), printable(&account))
}
