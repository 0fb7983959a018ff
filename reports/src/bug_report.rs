//! One reduced fault, as Markdown for a compiler's bug tracker.

use crate::markdown::{markdown_block, markdown_escape, table};
use crate::{assembly_text, comparison_text};
use cmmfuzz_model::{CompilerInfo, Finding, Kind, Model, Verdict};

pub struct Culprit {
    /// A pass of clang, or options of gcc.
    pub name: String,
    /// Sentences that lead up to `options`.
    pub evidence: String,
    pub options: String,
}

pub struct Version {
    pub compiler: CompilerInfo,
    /// `None` if the compiler rejects the flags or the program, or gave no verdict.
    pub has_fault: Option<bool>,
}

/// A command that built and ran the witness.
pub struct WitnessRun {
    pub command: String,
    pub output: String,
    pub status: i32,
}

pub struct Witness {
    pub source: String,
    /// What the threads do, and why the outcome is forbidden.
    pub argument: String,
    pub runs: Vec<WitnessRun>,
    /// Why it is not confirmed, though it fires only when miscompiled.
    pub doubt: Option<String>,
    /// It holds the program as it was before reducing.
    pub is_of_original: bool,
}

pub struct BugReport {
    pub compiler: CompilerInfo,
    /// The command that built the reference.
    pub reference: String,
    /// `c` or `cpp`.
    pub extension: &'static str,
    pub program: String,
    pub finding: Finding,
    /// An error says why there is none.
    pub culprit: Result<Culprit, String>,
    pub versions: Vec<Version>,
    pub witness: Result<Witness, String>,
}

/// The code that a pass of clang was given, and the parts of that which it changed.
#[non_exhaustive]
pub struct PassDump {
    /// What makes the compiler print `after`.
    pub flags: String,
    pub before: String,
    pub after: String,
}

impl PassDump {
    pub fn new(flags: String, before: String, after: String) -> Self {
        Self { flags, before, after }
    }
}

/// What [`BugReport::markdown_with`] adds to a report.
#[derive(Default)]
#[non_exhaustive]
pub struct BugDetails {
    /// The processor's name.
    pub target: String,
    /// Those that show the faulty code.
    pub commands: Vec<String>,
    /// The name and the text of each file of the program.
    pub files: Vec<(String, String)>,
    /// For each of [`BugReport::versions`], what it does in place of having the fault or not.
    pub version_remarks: Vec<Option<String>>,
    pub pass_dump: Option<PassDump>,
    /// The name of the catalogue's entry, and its upstream link.
    pub known_bug: Option<(String, Option<String>)>,
}

/// What goes wrong, and the part of C11 that forbids it.
fn fault_and_rule(kind: Kind) -> (&'static str, &'static str) {
    match kind {
        Kind::InventedStore => (
            "a store is invented, which introduces a data race",
            "C11 5.1.2.4, note 13, and 3.14: a translation may not assign to a memory location that the abstract machine \
             leaves unmodified, since another thread may be using it.",
        ),
        Kind::RewrittenStore => (
            "a location that is only read is written back",
            "C11 5.1.2.4, note 13: a translation may not assign to a memory location that the abstract machine leaves \
             unmodified, since other threads may be reading it.",
        ),
        Kind::LostStore => (
            "a store that another thread may read is lost",
            "C11 5.1.2.4p19: a read takes its value from the visible side effect, the last that happens before it.",
        ),
        Kind::StaleLoad => (
            "a stale value is used after an acquire",
            "C11 5.1.2.4p19: a read takes its value from the visible side effect, the last that happens before it.",
        ),
        Kind::MovedAccess => (
            "an access is moved across synchronisation",
            "C11 5.1.2.4p16 to p19: what is sequenced before a release happens before what follows the matching acquire.",
        ),
        Kind::LostAtomic => (
            "an atomic operation is lost or weakened",
            "C11 7.17.3p12 and 5.1.2.4p10: a read-modify-write reads the last value before its own write, and takes part \
             in release sequences and in synchronisation.",
        ),
        Kind::TornAtomic => (
            "an atomic access is torn",
            "C11 5.1.2.4p7 and p22: the modifications of an atomic object have one order, and a read takes its whole \
             value from one of them.",
        ),
        Kind::MissingBarrier => (
            "a barrier is missing",
            "C11 7.17.3p6 and p9 to p11: all seq_cst operations and fences have one total order, which loads must respect.",
        ),
        Kind::VolatileMismatch => (
            "volatile accesses are changed",
            "C11 5.1.2.3p6 and 6.7.3p7: volatile objects are accessed strictly as in the abstract machine.",
        ),
        Kind::WrongValue => ("wrong code", "C11 5.1.2.3: the program must behave as the abstract machine does."),
        Kind::BrokenDependency => ("a dependency is broken", "C11 does not ask that a dependency be kept."),
        Kind::CompilerCrash => ("the compiler crashes", ""),
    }
}

impl BugReport {
    /// One line, not escaped and with no newline.
    pub fn title(&self) -> String {
        let CompilerInfo { family, version, command, .. } = &self.compiler;
        let flags: Vec<_> = command.split(' ').filter(|word| word.starts_with('-')).collect();
        let pass =
            self.culprit.as_ref().ok().filter(|it| !it.name.starts_with('-')).map(|it| format!(" ({})", it.name));
        let fault = match self.finding.model {
            Model::C11 => fault_and_rule(self.finding.kind).0.into(),
            model => format!("{} is incompatible with model {model}", self.finding.kind),
        };
        format!("{family} {version} at {}: {fault}{}", flags.join(" "), pass.unwrap_or_default())
    }

    pub fn markdown(&self) -> String {
        let name = format!("reduced.{}", self.extension);
        self.markdown_with(&BugDetails {
            target: "x86-64".into(),
            commands: vec![format!("{} -S {name}", self.compiler.command)],
            files: vec![(name, self.program.clone())],
            ..BugDetails::default()
        })
    }

    pub fn markdown_with(&self, details: &BugDetails) -> String {
        let sections = [
            ("Program", self.program(details)),
            ("Assembly", self.assembly()),
            ("Accesses", self.accesses()),
            ("Rule broken", self.rule()),
            ("Culprit", self.culprit()),
            ("Versions", self.versions(&details.version_remarks)),
            ("Witness", self.witness()),
            ("LLVM IR", details.pass_dump.as_ref().map(pass_dump).unwrap_or_default()),
        ];
        let (fault, chain) = match self.finding.message.split_once('\n') {
            Some((sentence, chain)) if self.finding.kind == Kind::BrokenDependency => {
                (sentence, format!("\n{}", markdown_block("", chain)))
            }
            _ => (self.finding.message.as_str(), String::new()),
        };
        let mut out = format!("# {}\n\nFault: {}\n{chain}", markdown_escape(&self.title()), prose(fault));
        out.extend(details.known_bug.as_ref().map(known_bug));
        for (heading, body) in sections.iter().filter(|(_, body)| !body.is_empty()) {
            out += &format!("\n## {heading}\n\n{body}");
        }
        out
    }

    fn program(&self, BugDetails { target, commands, files, .. }: &BugDetails) -> String {
        let banner = markdown_escape(&self.compiler.banner);
        let mut out = format!("Compiler: {banner}, for {target}\n\n{}", markdown_block("sh", &commands.join("\n")));
        for (name, text) in files {
            if files.len() > 1 {
                out += &format!("\n{}:\n", markdown_escape(name));
            }
            let extension = name.rsplit('.').next().unwrap_or_default();
            out += &format!("\n{}", markdown_block(extension, text.trim_end()));
        }
        out
    }

    fn assembly(&self) -> String {
        let assembly = &self.finding.assembly;
        let remark = match assembly.iter().any(|line| line.offending) {
            _ if assembly.is_empty() => return String::new(),
            true if self.finding.kind == Kind::StaleLoad => {
                "The load is missing. `>>` marks the first access to use the old value, or else the one that gave it."
            }
            true => "`>>` marks the offending instruction.",
            false => "No instruction is marked: the fault is one that is missing.",
        };
        format!("{remark}\n\n{}", markdown_block("", assembly_text(assembly, false).trim_end()))
    }

    fn accesses(&self) -> String {
        let Finding { traces, other_thread, entry, .. } = &self.finding;
        if traces.reference.is_empty() && traces.optimised.is_empty() {
            return String::new();
        }
        let mut out = format!(
            "The accesses to shared memory in one call of {}. The reference was built by {}.\n\n{}",
            markdown_escape(entry),
            markdown_escape(&self.reference),
            markdown_block("", comparison_text(traces, false).trim_end()),
        );
        if !other_thread.is_empty() {
            out += &format!("\nIn both runs, another thread:\n\n{}", markdown_block("", &other_thread.join("\n")));
        }
        out
    }

    fn rule(&self) -> String {
        match (self.finding.model, self.finding.verdict, fault_and_rule(self.finding.kind).1) {
            (_, _, "") => String::new(),
            (Model::C11, Verdict::Fail, rule) => format!("{rule}\n"),
            (Model::C11, _, rule) => {
                format!("{rule}\n\nThis is only a warning: no race-free program need be able to tell.\n")
            }
            (model, ..) => format!("That of model {model}, which C11 does not require. This need not be a bug.\n"),
        }
    }

    fn culprit(&self) -> String {
        match &self.culprit {
            Ok(Culprit { name, evidence, options }) => {
                format!("Found by bisection: {}. {}\n\n{}", prose(name), prose(evidence), markdown_block("", options))
            }
            Err(reason) => format!("Not found: {}.\n", prose(reason)),
        }
    }

    fn versions(&self, remarks: &[Option<String>]) -> String {
        let row = |(at, Version { compiler, has_fault }): (usize, &Version)| {
            let answer = has_fault.map_or("not known", |has| if has { "**yes**" } else { "no" });
            let answer = remarks.get(at).and_then(Option::as_deref).map_or(answer.into(), markdown_escape);
            vec![markdown_escape(&compiler.command), markdown_escape(&compiler.version), answer]
        };
        let header = ["command", "version", "has the fault"].map(String::from).to_vec();
        if self.versions.is_empty() {
            return "No other compiler was tried.\n".into();
        }
        table(&std::iter::once(header).chain(self.versions.iter().enumerate().map(row)).collect::<Vec<_>>())
    }

    fn witness(&self) -> String {
        let witness = match &self.witness {
            Ok(witness) => witness,
            Err(reason) => return format!("There is none: {}.\n", prose(reason)),
        };
        let mut out = match &witness.doubt {
            Some(doubt) => format!("Not confirmed: {}. ", prose(doubt)),
            None => "Confirmed. ".into(),
        };
        out += &prose(&witness.argument);
        if witness.is_of_original {
            out += " It holds the program as it was found, since the reduced one gave no witness.";
        }
        let run =
            |run: &WitnessRun| format!("$ {}\n{}\n(exit status {})", run.command, run.output.trim_end(), run.status);
        let runs: Vec<_> = witness.runs.iter().map(run).collect();
        let source = markdown_block(self.extension, witness.source.trim_end());
        format!("{out}\n\n{}\n{source}", markdown_block("", &runs.join("\n")))
    }
}

fn pass_dump(PassDump { flags, before, after }: &PassDump) -> String {
    let [before, after] = [before, after].map(|code| markdown_block("llvm", code));
    format!("Before the pass:\n\n{before}\nWhat it changes, as {} prints it:\n\n{after}", prose(&format!("`{flags}`")))
}

fn known_bug((name, link): &(String, Option<String>)) -> String {
    let upstream = link.as_deref().map_or("no upstream report is known".into(), markdown_escape);
    format!("\nThis is the bug {} of cmmfuzz's catalogue: {upstream}\n", prose(&format!("`{name}`")))
}

/// A sentence in which what stands between backquotes stays code, and all else is text.
fn prose(text: &str) -> String {
    let parts: Vec<_> = text.split('`').collect();
    let part = |(at, part): (usize, &&str)| match at % 2 == 1 && at + 1 < parts.len() && !part.trim().is_empty() {
        true => format!("`{}`", crate::printable(part)),
        false => markdown_escape(part),
    };
    parts.iter().enumerate().map(part).collect()
}
