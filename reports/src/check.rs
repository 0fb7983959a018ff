//! The result of one check: where the fault is, which rule it breaks, the evidence, and what to do next.

use crate::terminal::{Style, printable, printable_lines};
use crate::traces::comparison_text;
use crate::words::{count, headline, shell_path, shell_word};
use cmmfuzz_model::{AssemblyLine, CheckResult, EntryResult, Finding, Kind, Model, Verdict};

/// The whole result as JSON, with a `"format"` version.
pub fn check_json(result: &CheckResult) -> String {
    crate::json::versioned(result)
}

/// Every finding, every inconclusive entry, the derivations if there are any, and a last line with the verdict.
pub fn check_text(result: &CheckResult, colour: bool) -> String {
    let mut blocks: Vec<_> = result.findings.iter().map(|found| finding_text(found, &result.file, colour)).collect();
    blocks.extend(result.entries.iter().filter_map(|entry| derivation(entry, colour)));
    blocks.push(result.entries.iter().filter_map(|entry| inconclusive(entry, colour)).collect());
    blocks.push(next_step(result, colour).unwrap_or_default() + &summary(result, colour));
    blocks.retain(|block| !block.is_empty());
    blocks.join("\n")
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

fn next_step(result: &CheckResult, colour: bool) -> Option<String> {
    let compiler = result.compiler.as_ref().filter(|_| !result.findings.is_empty())?;
    let mut command = format!("cmmfuzz reduce {} --cc {}", shell_path(&result.file), shell_word(&compiler.command));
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

fn summary(result: &CheckResult, colour: bool) -> String {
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
    format!("{verdict}: {}: {}\n", printable(&subject), facts.join(", "))
}
