//! From a program that shows a fault to a bug report.
//!
//! | step | module |
//! |---|---|
//! | what every smaller program must still show | [`goal`] |
//! | shrinking a generated program | [`tree`] |
//! | shrinking any other file | [`external`], [`script`], [`includes`] |
//! | dropping flags | [`flags`] |
//! | showing the fault with two threads | [`crate::witness`] |
//! | naming the pass | [`culprit`] |
//! | trying the other installed compilers | [`versions`] |

mod budget;
#[allow(dead_code)]
pub mod culprit;
mod external;
mod flags;
mod goal;
pub mod includes;
pub mod script;
mod tree;
mod versions;

pub use budget::Budget;
pub use goal::{Goal, Specimen};
pub use tree::renamed;

use crate::check::Reference;
use crate::compiler::CompilerLimits;
use crate::source::{Source, bundle, extension_for};
use cmmfuzz_generator::Program;
use cmmfuzz_model::{Finding, Kind};
use cmmfuzz_reports::{BugReport, Witness};
use goal::Candidate;
use std::path::Path;

pub struct Reduced {
    pub goal: Goal,
    pub specimen: Specimen,
    /// Why the program may not be as small as it can be.
    pub shortfall: Option<String>,
    /// No reducer could be run.
    has_failed: bool,
    original: Specimen,
}

/// Shrinks the program, on its `tree` if it has one, and then the command.
pub fn shrink(mut goal: Goal, start: Specimen, tree: Option<Program>, budget: &Budget) -> Reduced {
    let descent = match tree {
        Some(tree) => Ok(tree::reduce(&goal, tree, budget)),
        None => external::reduce(&goal, &start, budget),
    };
    let shortfall = match &descent {
        Err(error) => Some(format!("the program was not reduced: {error:#}")),
        Ok(_) if crate::signals::stop_requested() => Some("reducing was interrupted".into()),
        Ok(_) => budget.is_spent().then(|| "reducing ran out of time; give it more with --time".into()),
    };
    let smallest = descent.iter().flatten().rev().find_map(|it| goal.confirm(&it.text, &it.environment));
    let mut specimen = smallest.unwrap_or_else(|| start.clone());
    flags::drop_needless(&mut goal, &mut specimen, &budget.renewed());
    Reduced { goal, specimen, shortfall, has_failed: descent.is_err(), original: start }
}

impl Reduced {
    pub fn report(&self, limits: &CompilerLimits, budget: &Budget) -> BugReport {
        let Self { goal, specimen, .. } = self;
        budget.status("looking for a witness");
        let witness = self.witness(limits);
        let budget = &budget.renewed();
        budget.status("looking for the culprit");
        let culprit = culprit::find(goal, specimen, budget).map(|diagnosis| diagnosis.culprit);
        budget.status("trying the installed compilers");
        BugReport {
            compiler: goal.compiler.info.clone(),
            reference: goal.reference().info.command,
            extension: extension_for(goal.language),
            program: specimen.text.clone(),
            finding: specimen.finding.clone(),
            versions: versions::survey(goal, specimen, limits, budget),
            culprit,
            witness,
        }
    }

    /// The text of `report`, with commands that show the code of the files as they are written.
    pub fn markdown(&self, report: &BugReport) -> String {
        let Self { goal, specimen, .. } = self;
        let files = bundle::files("reduced", &specimen.text, goal.language);
        let (Ok(source), is_linked) =
            (Source::from_text("", &specimen.text, goal.language), goal.compiler.optimises_at_link_time())
        else {
            return report.markdown();
        };
        let step = if is_linked { "-c" } else { "-S" };
        let compile = |(file, (name, _)): (_, &(String, String))| {
            format!("{} {step} {name}", goal.compiler.for_file(&source, file).info.command)
        };
        let mut commands: Vec<_> = source.files.iter().zip(&files).map(compile).collect();
        if is_linked {
            let objects = files.iter().map(|(name, _)| Path::new(name).with_extension("o").display().to_string());
            let words: Vec<_> = objects.chain(self.link_flags(&source)).collect();
            commands.extend([format!("{} {}", goal.compiler.info.command, words.join(" ")), "objdump -d a.out".into()]);
        }
        report.markdown_of_files(&commands, &files)
    }

    /// What the checked link had that bears on the code.
    fn link_flags(&self, source: &Source) -> Vec<String> {
        let subject = Reference::build(source, &self.goal.reference()).and_then(|it| it.subject(&self.goal.compiler));
        subject.map(|subject| subject.compiler.link_flags(source)).unwrap_or_default()
    }

    /// What two hits of one bug have in common once they are reduced, with no name, type or value. It is empty, and
    /// so joins the finding to no other, if reducing failed.
    pub fn key(&self, has_culprit: bool) -> String {
        let Finding { kind, verdict, shape, .. } = &self.specimen.finding;
        // One pass invents stores of many widths and values, depending only on the program's types.
        let is_told_by_culprit = has_culprit && matches!(kind, Kind::InventedStore | Kind::RewrittenStore);
        let shape = if is_told_by_culprit && !shape.contains("bit-field") { "a store" } else { shape };
        if self.has_failed { String::new() } else { format!("{verdict}: {shape}") }
    }

    fn witness(&self, limits: &CompilerLimits) -> Result<Witness, String> {
        let Self { goal, specimen, original, .. } = self;
        crate::witness::prove(goal, specimen, limits).or_else(|reason| {
            let original = (original.text != specimen.text).then(|| crate::witness::prove(goal, original, limits));
            original.and_then(Result::ok).map(|witness| Witness { is_of_original: true, ..witness }).ok_or(reason)
        })
    }
}
