//! What a smaller program must still show.

use crate::check::{self, Options, Reference};
use crate::compiler::Compiler;
use crate::source::{Source, bundle, with_environment};
use cmmfuzz_generator::Language;
use cmmfuzz_model::{Environment, Finding, Kind, Place};

/// A program that a reducer takes to show the fault in an environment.
pub struct Candidate {
    pub text: String,
    pub environment: Environment<Place>,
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
        with_environment(&self.text, &self.finding.environment)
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

    /// Whether a witness can be planned. Shrinking keeps that so, or it would cut away what lets a second thread in.
    pub fn is_provable(&self, text: &str, finding: &Finding) -> bool {
        Source::from_text("the program", text, self.language)
            .is_ok_and(|source| crate::witness::is_in_reach_of(&source, &self.compiler, &self.reference(), finding))
    }

    /// For tests whose answers are not reported as findings: no sanitised build and no ptrace.
    pub fn quick_options(&self, environment: Environment<Place>) -> Options {
        Options { replay: vec![environment], is_trusted: true, confirm: false, ..self.options.clone() }
    }

    /// Whether `compiler` gives a confirmed program the fault too; `None` if that cannot be told.
    pub fn is_shown_by(&self, compiler: &Compiler, reference: &mut Reference, specimen: &Specimen) -> Option<bool> {
        let mut subject = match reference.subject(compiler) {
            Err(crate::compiler::BuildError::Crashed { .. }) if self.is_crash() => return Some(true),
            Ok(_) if self.is_crash() => return Some(false),
            subject => subject.ok()?,
        };
        let entry = reference.entries(&self.entries()).ok()?[0];
        let options = self.quick_options(specimen.finding.environment.clone());
        let examination = reference.examine(&mut subject, entry, &options).ok()?;
        let is_met = examination.findings.iter().any(|finding| self.is_met_by(finding));
        (is_met || examination.result.verdict < cmmfuzz_model::Verdict::Inconclusive).then_some(is_met)
    }
}
