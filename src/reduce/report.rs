//! Gathers all that a bug report says about a reduced program.

use super::{Budget, Reduced, culprit, llvm_ir, versions};
use crate::check::Reference;
use crate::compiler::CompilerLimits;
use crate::source::{Source, bundle, extension_for};
use crate::witness::{self, Proof};
use cmmfuzz_model::Kind;
use cmmfuzz_reports::{BugDetails, BugReport, Witness};
use std::path::Path;

impl Reduced {
    pub fn report(&self, limits: &CompilerLimits, budget: &Budget) -> (BugReport, BugDetails) {
        let (goal, specimen) = (&self.goal.within(budget), &self.specimen);
        let files = bundle::files("reduced", &specimen.text, goal.language);
        let commands = self.commands(&files, budget);
        // The witness's threads need the cores to themselves.
        budget.status("looking for a witness");
        let witness = self.witness(limits, &budget.for_essentials());
        let mut finding = specimen.finding.clone();
        if matches!(witness, Ok((_, Proof::OneThread))) && finding.kind != Kind::WrongValue {
            finding.kind = Kind::WrongValue;
            finding.message += " One thread is enough to see it.";
        }

        budget.status("looking for the culprit, and trying the installed compilers");
        let diagnose = || {
            let diagnosis = culprit::find(goal, specimen, budget).map_err(|reason| budget.excuse().unwrap_or(reason));
            let step = diagnosis.as_ref().ok().and_then(|it| it.step.filter(|_| it.pass().is_some()));
            (diagnosis.map(|it| it.culprit), step.and_then(|step| llvm_ir::around(goal, specimen, step)))
        };
        let compare = || (self.known_bug(budget), versions::survey(goal, specimen, limits, budget));
        let ((culprit, pass_dump), (known_bug, versions)) = budget.both(diagnose, compare);

        let mut details = BugDetails::default();
        let (versions, remarks) = versions.into_iter().unzip();
        (details.version_remarks, details.pass_dump, details.known_bug) = (remarks, pass_dump, known_bug);
        details.target = self.goal.compiler.target().name().into();
        (details.files, details.commands) = (files, commands);
        let report = BugReport {
            compiler: goal.compiler.info.clone(),
            reference: goal.reference().info.command,
            extension: extension_for(goal.language),
            program: specimen.text.clone(),
            witness: witness.map(|(witness, _)| witness),
            finding,
            versions,
            culprit,
        };
        (report, details)
    }

    fn source(&self) -> Option<Source> {
        Source::from_text("the program", &self.specimen.text, self.goal.language).ok()
    }

    fn witness(&self, limits: &CompilerLimits, budget: &Budget) -> Result<(Witness, Proof), String> {
        let Self { goal, specimen, original, .. } = self;
        witness::prove(goal, specimen, limits, budget).or_else(|reason| {
            if original.text == specimen.text {
                return Err(reason);
            }
            let (witness, proof) = witness::prove(goal, original, limits, budget).map_err(|_| reason)?;
            Ok((Witness { is_of_original: true, ..witness }, proof))
        })
    }

    fn known_bug(&self, budget: &Budget) -> Option<(String, Option<String>)> {
        if budget.is_spent() {
            return None;
        }
        let (goal, finding) = (self.goal.within(budget), &self.specimen.finding);
        let reference = goal.named_reference.as_ref();
        let bug = crate::cause::known_bug(&self.source()?, &goal.compiler, reference, finding, &goal.options)?;
        Some((bug.name.into(), bug.link.map(String::from)))
    }

    /// The commands that show the code of the files as they are written.
    fn commands(&self, files: &[(String, String)], budget: &Budget) -> Vec<String> {
        let (compiler, Some(source)) = (&self.goal.compiler, self.source()) else { return Vec::new() };
        let is_linked = compiler.optimises_at_link_time();
        let step = if is_linked { "-c" } else { "-S" };
        let compile = |(file, (name, _)): (_, &(String, String))| {
            format!("{} {step} {name}", compiler.for_file(&source, file).info.command)
        };
        let mut commands: Vec<_> = source.files.iter().zip(files).map(compile).collect();
        if is_linked {
            let objects = files.iter().map(|(name, _)| Path::new(name).with_extension("o").display().to_string());
            let words: Vec<_> = objects.chain(self.link_flags(&source, budget)).collect();
            commands.extend([format!("{} {}", compiler.info.command, words.join(" ")), "objdump -d a.out".into()]);
        }
        commands
    }

    /// What the checked link had that bears on the code.
    fn link_flags(&self, source: &Source, budget: &Budget) -> Vec<String> {
        let goal = self.goal.within(&budget.for_essentials());
        let subject = Reference::build(source, &goal.reference()).and_then(|it| it.subject(&goal.compiler));
        subject.map(|subject| subject.compiler.link_flags(source)).unwrap_or_default()
    }
}
