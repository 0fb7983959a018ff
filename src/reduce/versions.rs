//! Tries the reduced program on every installed compiler.

use super::{Budget, Goal, Specimen};
use crate::check::Reference;
use crate::compiler::{CompilerLimits, installed_for};
use crate::source::Source;
use cmmfuzz_reports::Version;

/// Each gets the flags of the faulty command. The reference stays the same, since the program does.
pub fn survey(goal: &Goal, specimen: &Specimen, limits: &CompilerLimits, budget: &Budget) -> Vec<Version> {
    let source = Source::from_text("the program", &specimen.text, goal.language).ok().filter(|_| !budget.is_spent());
    let Some(mut reference) = source.as_ref().and_then(|source| Reference::build(source, &goal.reference()).ok())
    else {
        return Vec::new();
    };
    let flags = goal.compiler.arguments().select(|it| it.triple().is_none());
    let compilers = installed_for(goal.compiler.target(), limits).into_iter().map(|it| it.compiler.with_flags(&flags));
    compilers
        .map(|compiler| compiler.linking_as(&goal.compiler))
        .map(|compiler| Version {
            has_fault: (!budget.is_spent()).then(|| goal.is_shown_by(&compiler, &mut reference, specimen)).flatten(),
            compiler: compiler.info,
        })
        .collect()
}
