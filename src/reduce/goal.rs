//! What a smaller program must still show.

use super::Budget;
use crate::check::{self, Options, Reference, Timeout};
use crate::compiler::{BuildError, Compiler};
use crate::source::{Source, bundle, with_environment};
use crate::witness::Proof;
use cmmfuzz_generator::{ENTRY_MARK, Language};
use cmmfuzz_model::{Environment, Finding, Kind, Place, Verdict};
use std::time::Duration;

/// A program that a reducer takes to show the fault in an environment.
pub struct Candidate {
    pub text: String,
    pub environment: Environment<Place>,
    pub kind: Kind,
}

/// What another compiler makes of a program that shows the fault.
pub enum Showing {
    Fault,
    NoFault,
    OtherFault(Kind),
    Rejected,
    Unknown,
}

/// A program, and the fault that a full check found in it.
#[derive(Clone)]
pub struct Specimen {
    pub text: String,
    pub finding: Finding,
}

impl Specimen {
    /// The program as a file in which `check` finds the fault again.
    pub fn file(&self) -> String {
        let (Finding { entry, kind, environment, .. }, text) = (&self.finding, &self.text);
        let is_test =
            entry.starts_with("test") && ["()", "(void)"].iter().any(|it| text.contains(&format!("void {entry}{it}")));
        let mark = format!("{ENTRY_MARK}{entry}\n");
        let is_found = is_test || entry == "main" || *kind == Kind::CompilerCrash || text.contains(&mark);
        with_environment(&if is_found { text.clone() } else { format!("{}\n{mark}", text.trim_end()) }, environment)
    }

    pub fn lines(&self) -> usize {
        let parts = bundle::split(&self.text, Language::C);
        parts.iter().flat_map(|part| part.text.lines()).filter(|line| !line.trim().is_empty()).count()
    }
}

#[derive(Clone)]
pub struct Goal {
    pub compiler: Compiler,
    /// That of `--reference`.
    pub named_reference: Option<Compiler>,
    pub language: Language,
    /// The fault as it was first seen.
    pub finding: Finding,
    pub options: Options,
}

impl Goal {
    pub fn reference(&self) -> Compiler {
        self.named_reference.clone().unwrap_or_else(|| self.compiler.unoptimised())
    }

    #[must_use]
    pub fn with_compiler(&self, compiler: Compiler) -> Self {
        Self { compiler, ..self.clone() }
    }

    /// The same goal, whose every build and check is stopped when `budget` is spent.
    #[must_use]
    pub fn within(&self, budget: &Budget) -> Self {
        // With no limit of its own, a check does not cut corners as the deadline comes near.
        let timeout = budget.deadline().map(|deadline| Timeout { limit: Duration::ZERO, deadline });
        Self {
            compiler: budget.bound(&self.compiler),
            named_reference: self.named_reference.as_ref().map(|reference| budget.bound(reference)),
            options: Options { timeout, ..self.options.clone() },
            ..self.clone()
        }
    }

    #[must_use]
    pub fn of_kind(&self, kind: Kind) -> Self {
        Self { finding: Finding { kind, ..self.finding.clone() }, ..self.clone() }
    }

    pub fn is_crash(&self) -> bool {
        self.finding.kind == Kind::CompilerCrash
    }

    pub fn is_met_by(&self, finding: &Finding) -> bool {
        // For these kinds another shape is another bug: an exchange that becomes a store is not one that is dropped.
        let keeps_shape = matches!(finding.kind, Kind::CompilerCrash | Kind::LostAtomic | Kind::VolatileMismatch);
        (finding.kind, finding.verdict) == (self.finding.kind, self.finding.verdict)
            && (!keeps_shape || finding.shape == self.finding.shape)
    }

    pub fn entries(&self) -> Vec<String> {
        Vec::from_iter((!self.is_crash()).then(|| self.finding.entry.clone()))
    }

    /// The whole check of one program alone, which also rules out undefined behaviour.
    pub fn confirm(&self, text: &str, environment: &Environment<Place>) -> Option<Specimen> {
        let source = Source::from_text("the program", text, self.language).ok()?;
        let options = Options { replay: vec![environment.clone()], ..self.options.clone() };
        let result = check::check(&source, &self.compiler, &self.reference(), &self.entries(), &options).ok()?.result;
        let finding = result.findings.into_iter().find(|finding| self.is_met_by(finding))?;
        Some(Specimen { text: text.into(), finding })
    }

    /// The witness that can be planned. Shrinking keeps that, or it would cut away what lets a second thread in.
    pub fn proof(&self, text: &str, finding: &Finding) -> Proof {
        let Ok(source) = Source::from_text("the program", text, self.language) else { return Proof::NoneFound };
        crate::witness::planned_for(&source, &self.compiler, &self.reference(), finding)
    }

    /// For tests whose answers are not reported as findings: no sanitised build and no ptrace.
    pub fn quick_options(&self, environment: Environment<Place>) -> Options {
        Options { replay: vec![environment], is_trusted: true, confirm: false, ..self.options.clone() }
    }

    /// Whether `compiler` gives a confirmed program the fault too; `None` if that cannot be told.
    pub fn is_shown_by(&self, compiler: &Compiler, reference: &mut Reference, specimen: &Specimen) -> Option<bool> {
        match self.showing(compiler, reference, specimen) {
            Showing::Fault => Some(true),
            Showing::NoFault => Some(false),
            Showing::OtherFault(_) | Showing::Rejected | Showing::Unknown => None,
        }
    }

    pub fn showing(&self, compiler: &Compiler, reference: &mut Reference, specimen: &Specimen) -> Showing {
        let mut subject = match reference.subject(compiler) {
            Err(BuildError::Crashed { .. }) if self.is_crash() => return Showing::Fault,
            Err(BuildError::Crashed { .. }) => return Showing::OtherFault(Kind::CompilerCrash),
            Err(BuildError::Rejected { .. } | BuildError::Unlinkable { .. }) => return Showing::Rejected,
            Err(_) => return Showing::Unknown,
            Ok(_) if self.is_crash() => return Showing::NoFault,
            Ok(subject) => subject,
        };
        let options = self.quick_options(specimen.finding.environment.clone());
        let entries = reference.entries(&self.entries());
        let Ok(examination) = entries.and_then(|entries| reference.examine(&mut subject, entries[0], &options)) else {
            return Showing::Unknown;
        };
        match examination.result.verdict {
            _ if examination.findings.iter().any(|finding| self.is_met_by(finding)) => Showing::Fault,
            Verdict::Pass | Verdict::Warn => Showing::NoFault,
            Verdict::Inconclusive => Showing::Unknown,
            Verdict::Fail => examination.findings.first().map_or(Showing::Unknown, |it| Showing::OtherFault(it.kind)),
        }
    }
}
