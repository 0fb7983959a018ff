//! Writes a plan out as C that is also C++: the program as it is, then a harness from `harness/`.
//!
//! In a harness, a line `@SLOT@` stands for statements, and `@name` for a name of the harness's own, which gets a prefix
//! if the program uses it too. Only the helpers and headers that it needs are written.

mod access;
mod schemes;
mod state;
mod visit;

use super::plan::{Basis, Plan, Scheme};
use super::stage::Stage;
use crate::source::bundle::{self, Part};
use cmmfuzz_generator::Language;
use cmmfuzz_model::Layout;
use std::collections::HashSet;

/// Keeps the program's own `main` out of the way.
const RENAMED_MAIN: &str = "program_main";
const COMMENT_WIDTH: usize = 116;
/// Each header, with what shows that a harness needs it.
const HEADERS: [(&str, &[&str]); 5] = [
    ("pthread.h", &["pthread_"]),
    ("signal.h", &["signal("]),
    ("stdio.h", &["puts("]),
    ("stdlib.h", &["exit(", "atof("]),
    ("unistd.h", &["usleep(", "alarm("]),
];
/// What a strict `-std` hides or changes.
const EXTENSIONS: [&str; 3] = ["usleep(", "signal(", "pthread_rwlock"];

/// How the other thread of a visit comes to act at the right moment.
#[derive(Clone, Copy, PartialEq)]
pub enum Pacing {
    /// The function waits for it.
    Once,
    Race,
    /// The trap flag of x86-64 pauses the function.
    Stepped,
    /// A timer does.
    Interrupted,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// Locations go by their names in the source.
    Named,
    /// By address, and with every name of the harness prefixed. That compiles where names are private or are macros.
    Raw,
}

#[derive(Clone, Copy)]
pub struct Form {
    /// The harness goes at the end of the file with this index, which must declare the functions that it calls.
    pub host: usize,
    pub style: Style,
}

pub struct Text {
    pub source: String,
    pub argument: String,
}

struct Writer<'a, 'b> {
    stage: &'a mut Stage<'b>,
    layout: &'a Layout,
    plan: &'a Plan,
    style: Style,
    is_cpp: bool,
    /// Of the file that takes the harness.
    words: HashSet<&'a [u8]>,
    declarations: Vec<String>,
}

/// The parts of a harness that depend on the scheme.
#[derive(Default)]
struct Parts {
    harness: &'static str,
    other: Vec<String>,
    pause: Vec<String>,
    reset: Vec<String>,
    before_call: Vec<String>,
    after_call: Vec<String>,
    check: Vec<String>,
    argument: String,
}

impl Parts {
    fn new(harness: &'static str) -> Self {
        Self { harness, ..Self::default() }
    }
}

pub fn write(stage: &mut Stage, plan: &Plan, pacing: Pacing, files: &[Part], Form { host, style }: Form) -> Text {
    let (build, layout) = (stage.build.clone(), &*stage.layout.clone());
    let entry = &build.functions()[stage.entry].name;
    let words = crate::source::words(files[host].text.as_bytes()).collect();
    let is_cpp = files[host].language == Language::Cpp;
    let mut writer = Writer { stage, layout, plan, style, is_cpp, words, declarations: Vec::new() };
    let call = writer.call_entry();
    let parts = match &plan.scheme {
        Scheme::Alone(expected) => writer.alone(*expected, entry),
        Scheme::Overwrite { victim, bits } => writer.overwrite(*victim, *bits, entry),
        Scheme::Watch { spot, is_atomic, allowed } => writer.watch(*spot, *is_atomic, allowed, entry),
        Scheme::Buffering(ordering) => writer.buffering(*ordering, entry),
        Scheme::Twice { lock, expected } => writer.twice(*lock, *expected, entry),
        Scheme::Visit(visit) => writer.visit(visit, pacing, entry),
    };
    let harness = writer.harness(&parts, call);

    let without_main = |program: &str| match build.functions().iter().any(|function| function.name == "main") {
        true => format!("#define main {RENAMED_MAIN}\n{}\n#undef main", program.trim_end()),
        false => program.trim_end().to_owned(),
    };
    let prologue = if EXTENSIONS.iter().any(|it| harness.contains(it)) { "#define _GNU_SOURCE 1\n" } else { "" };
    let mut files: Vec<_> = files.iter().map(|file| Part { text: without_main(&file.text) + "\n", ..*file }).collect();
    files[host].text = format!("{prologue}{}\n{}{harness}", files[host].text, comment(&parts.argument));
    Text { source: bundle::join(&files), argument: parts.argument }
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn renamed(function: &str) -> &str {
    if function == "main" { RENAMED_MAIN } else { function }
}

fn comment(text: &str) -> String {
    let mut lines = vec![String::from("/*")];
    for word in text.replace('`', "").replace("*/", "* /").split(' ') {
        if lines.last().is_some_and(|line| line.len() + word.len() > COMMENT_WIDTH) {
            lines.push("  ".into());
        }
        lines.last_mut().into_iter().for_each(|line| line.extend([" ", word]));
    }
    lines.join("\n") + " */\n"
}

impl Writer<'_, '_> {
    fn declare(&mut self, declaration: String) {
        if !self.declarations.contains(&declaration) {
            self.declarations.push(declaration);
        }
    }

    fn harness(&mut self, parts: &Parts, call: String) -> String {
        let (setup, reset) = self.state(parts.harness.contains("@RESET@"));
        if self.plan.basis != Basis::Atomics {
            let linkage = if self.is_cpp { "extern \"C\" " } else { "" };
            self.declare(format!(
                "{linkage}const char *__tsan_default_options(void) {{ return \"force_seq_cst_atomics=1\"; }} \
                 /* it knows no fences */"
            ));
        }
        let slots = [
            ("@SETUP@", setup),
            ("@RESET@", [reset, parts.reset.clone()].concat()),
            ("@CALL@", [parts.before_call.clone(), vec![call], parts.after_call.clone()].concat()),
            ("@OTHER@", parts.other.clone()),
            ("@PAUSE@", parts.pause.clone()),
            ("@CHECK@", parts.check.clone()),
        ];
        let fill = |line: &str| match slots.iter().find(|(slot, _)| *slot == line.trim()) {
            Some((slot @ ("@SETUP@" | "@RESET@"), statements)) => {
                packed(statements).iter().map(|text| line.replace(slot, text) + "\n").collect()
            }
            Some((slot, lines)) => lines.iter().map(|text| line.replace(slot, text) + "\n").collect(),
            None => format!("{line}\n"),
        };
        let body: String = parts.harness.lines().map(fill).collect();
        let gap = if parts.harness.lines().next().is_some_and(|first| first.ends_with('{')) { "\n" } else { "" };
        let body = format!("{}\n{gap}{body}", self.declarations.join("\n"));
        let is_used = |helper: &&str| {
            helper.find('@').zip(helper.find('(')).is_some_and(|(start, end)| body.contains(&helper[start..=end]))
        };
        let helpers = include_str!("../harness/helpers.c").lines().filter(is_used).map(|it| format!("{it}\n"));
        let headers = HEADERS.iter().filter(|(_, signs)| signs.iter().any(|sign| body.contains(sign)));
        let head: String = headers.map(|(header, _)| format!("#include <{header}>\n")).chain(helpers).collect();
        self.with_own_names(&(head + &body))
    }

    fn with_own_names(&self, harness: &str) -> String {
        let mut pieces = harness.split('@');
        let first = pieces.next().unwrap_or_default().to_owned();
        pieces.fold(first, |text, piece| {
            let name = piece.split(|c| !is_word(c)).next().unwrap_or_default();
            text + if self.style == Style::Raw || self.words.contains(name.as_bytes()) { "witness_" } else { "" }
                + piece
        })
    }
}

/// Short statements share lines.
fn packed(statements: &[String]) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for statement in statements {
        match lines.last_mut() {
            Some(line) if line.len() + statement.len() < schemes::WIDTH => line.extend([" ", statement]),
            _ => lines.push(statement.clone()),
        }
    }
    lines
}
