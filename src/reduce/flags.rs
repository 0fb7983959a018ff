//! Drops the flags that the fault does not need.

use super::{Budget, Goal, Specimen};

/// Without these a program may be undefined in ways that no sanitizer sees.
const DEFINING: [&str; 3] = ["-fno-strict-aliasing", "-fno-delete-null-pointer-checks", "-fno-strict-enums"];

pub fn drop_needless(goal: &mut Goal, specimen: &mut Specimen, budget: &Budget) {
    let mut kept = goal.compiler.arguments().clone();
    let last_level = kept.list.iter().rposition(|flag| flag.level().is_some());
    for at in (0..kept.list.len()).rev().filter(|at| Some(*at) != last_level) {
        if budget.is_spent() || !kept.list[at].is_option() || DEFINING.contains(&kept.list[at].name()) {
            continue;
        }
        let mut fewer = kept.clone();
        fewer.list.remove(at);
        let shorter =
            goal.with_compiler(goal.compiler.with_words([fewer.program.clone(), fewer.select(|_| true)].concat()));
        if let Some(still) = shorter.confirm(&specimen.text, &specimen.finding.environment) {
            (*goal, *specimen, kept) = (shorter, still, fewer);
        }
    }
}
