//! What clang's culprit pass was given, and what it made of that.

use super::{Goal, Specimen};
use crate::source::Source;
use cmmfuzz_reports::PassDump;
use std::process::Command;

/// Longer code is of no use in a report, and the dumps of a long program are huge.
const MOST_LINES: usize = 400;
const DUMP_MARK: &str = "*** IR Dump ";

struct Printer<'a> {
    goal: &'a Goal,
    source: &'a Source,
    file: usize,
}

/// `step` is the `-opt-bisect-limit` at which the fault first appears.
pub fn around(goal: &Goal, specimen: &Specimen, step: usize) -> Option<PassDump> {
    let source = &Source::from_text("the program", &specimen.text, goal.language).ok()?;
    let printer = Printer { goal, source, file: source.file_of(&specimen.finding).unwrap_or(0) };
    let (before, after) = (printer.module(step.checked_sub(1)?)?, printer.module(step)?);
    if before.lines().count().max(after.lines().count()) > MOST_LINES {
        return None;
    }
    if before != after {
        let changed = changed_parts(&before, &after);
        return Some(PassDump::new(module_flags(step).join(" "), before, changed));
    }
    // The module is written before the code generator's passes run, so those have to print it themselves.
    let flags = llvm_flags(&[&format!("-opt-bisect-limit={step}"), "-print-before-all", "-print-after-all"]);
    let (before, after) = dumps_around(&printer.output(&flags, "/dev/null")?, step)?;
    Some(PassDump::new(flags.join(" "), before, after))
}

/// The functions and other lines of a module that were not so before, or all of it if the pass only deleted some.
fn changed_parts(before: &str, after: &str) -> String {
    let (mut parts, mut is_in_function) = (Vec::<String>::new(), false);
    for line in after.lines() {
        match parts.last_mut() {
            Some(function) if is_in_function => function.extend(["\n", line]),
            _ => parts.push(line.into()),
        }
        is_in_function = (is_in_function || line.starts_with("define ")) && line != "}";
    }
    parts.retain(|part| !before.contains(part));
    if parts.is_empty() { after.into() } else { parts.join("\n") }
}

fn llvm_flags(options: &[&str]) -> Vec<String> {
    options.iter().flat_map(|option| ["-mllvm", option]).map(String::from).collect()
}

fn module_flags(limit: usize) -> Vec<String> {
    [vec!["-emit-llvm".into()], llvm_flags(&[&format!("-opt-bisect-limit={limit}")])].concat()
}

impl Printer<'_> {
    /// All that the compiler prints, which is more than `process` keeps. `assembly` is where its result goes.
    fn output(&self, flags: &[String], assembly: &str) -> Option<String> {
        let (folder, file) = (crate::scratch::folder().ok()?, &self.source.files[self.file]);
        let (log, compiler) = (folder.path().join("log"), self.goal.compiler.for_file(self.source, file));
        let mut command = Command::new("sh");
        let script = if assembly == "-" { r#"exec "$@" >"$0" 2>/dev/null"# } else { r#"exec "$@" 2>"$0""# };
        command.args(["-c", script]).arg(&log).args(compiler.words()).args(flags);
        command.args(["-g0", "-w", "-fno-discard-value-names", "-S", "-o", assembly]).arg(&file.path);
        compiler.run(&mut command, &folder, self.source).ok()?;
        std::fs::read_to_string(log).ok()
    }

    /// Less the lines that name the temporary file.
    fn module(&self, limit: usize) -> Option<String> {
        let module = self.output(&module_flags(limit), "-")?;
        let lines =
            module.lines().filter(|line| !line.starts_with("; ModuleID") && !line.starts_with("source_filename"));
        Some(lines.collect::<Vec<_>>().join("\n"))
    }
}

/// The first dump that is made after pass number `step` has started, and the one before that.
fn dumps_around(transcript: &str, step: usize) -> Option<(String, String)> {
    let started = transcript.find(&format!("BISECT: running pass ({step})"))?;
    let after = started + transcript[started..].find(&format!("{DUMP_MARK}After"))?;
    let before = transcript[..after].rfind(&format!("{DUMP_MARK}Before"))?;
    let dump = |start: usize| {
        let lines = transcript[start..].lines().skip(1).take_while(|line| !line.contains(DUMP_MARK));
        lines.filter(|line| !line.starts_with("BISECT: ")).collect::<Vec<_>>().join("\n").trim().to_owned()
    };
    Some((dump(before), dump(after))).filter(|(before, after)| before != after)
}
