//! Tries the reduced program on every installed compiler.

use super::goal::Showing;
use super::{Budget, Goal, Specimen};
use crate::check::Reference;
use crate::compiler::{Compiler, CompilerLimits, installed_for};
use crate::source::Source;
use cmmfuzz_reports::Version;

/// Each gets the flags of the faulty command. The reference stays the same, since the program does. Beside a version
/// that neither has the fault nor is free of faults stands what it did instead.
pub fn survey(
    goal: &Goal,
    specimen: &Specimen,
    limits: &CompilerLimits,
    budget: &Budget,
) -> Vec<(Version, Option<String>)> {
    let source = Source::from_text("the program", &specimen.text, goal.language).ok().filter(|_| !budget.is_spent());
    let Some(mut reference) = source.as_ref().and_then(|source| Reference::build(source, &goal.reference()).ok())
    else {
        return Vec::new();
    };
    let flags = goal.compiler.arguments().select(|it| it.triple().is_none());
    let mut version = |compiler: Compiler| {
        let showing = (!budget.is_spent()).then(|| goal.showing(&compiler, &mut reference, specimen));
        let (has_fault, remark) = match showing {
            Some(Showing::Fault) => (Some(true), None),
            Some(Showing::NoFault) => (Some(false), None),
            Some(Showing::OtherFault(kind)) => (None, Some(format!("fails in another way: {kind}"))),
            _ if budget.is_spent() => (None, Some("not tried: the time ran out".into())),
            Some(Showing::Rejected) => (None, Some("rejects the flags or the program".into())),
            Some(Showing::Unknown) | None => (None, None),
        };
        (Version { compiler: compiler.info, has_fault }, remark)
    };
    let compilers = installed_for(goal.compiler.target(), limits).into_iter().map(|it| it.compiler.with_flags(&flags));
    compilers.map(|compiler| version(budget.bound(&compiler).linking_as(&goal.compiler))).collect()
}
