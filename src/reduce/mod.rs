//! From a program that shows a fault to a bug report.
//!
//! | step | module |
//! |---|---|
//! | what every smaller program must still show | [`goal`] |
//! | shrinking a generated program | [`tree`] |
//! | shrinking any other file | [`includes`], [`slice`], [`external`], [`script`], [`layout`] |
//! | dropping flags | [`flags`] |
//! | showing the fault with two threads | [`crate::witness`] |
//! | naming the pass | [`culprit`], [`llvm_ir`] |
//! | trying the other installed compilers | [`versions`] |
//! | putting all that together | [`report`] |

mod budget;
pub mod culprit;
mod external;
mod flags;
mod goal;
pub mod includes;
mod layout;
mod llvm_ir;
mod report;
pub mod script;
mod slice;
mod tree;
mod versions;

pub use budget::Budget;
pub use goal::{Goal, Specimen};
pub use tree::renamed;

use crate::witness::{self, Proof};
use cmmfuzz_generator::Program;
use cmmfuzz_model::{Effect, Finding, Kind};
use goal::Candidate;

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
pub fn shrink(goal: Goal, original: Specimen, tree: Option<Program>, budget: &Budget) -> Reduced {
    let (shrinking, checked, has_tree) = (&budget.for_shrinking(), goal.within(budget), tree.is_some());
    let start = if has_tree { None } else { sliced(&checked, &original, budget) }.unwrap_or_else(|| original.clone());
    let descent = match tree {
        Some(tree) => Ok(tree::reduce(&goal.within(shrinking), tree, shrinking)),
        None => external::reduce(&goal.within(shrinking), &start, shrinking),
    };
    let shortfall = match &descent {
        _ if crate::signals::stop_requested() => Some("reducing was interrupted".into()),
        _ if shrinking.is_spent() => Some("reducing ran out of time; give it more with --time".into()),
        Err(error) => Some(format!("the program was not reduced: {error:#}")),
        Ok(_) => None,
    };
    let confirm = |it: &Candidate| {
        let (goal, neat) =
            (checked.of_kind(it.kind), (!has_tree).then(|| layout::neat(&it.text, goal.language, budget)));
        neat.iter().chain([&it.text]).find_map(|text| goal.confirm(text, &it.environment))
    };
    let mut specimen = descent.iter().flatten().rev().find_map(confirm).unwrap_or(start);
    let mut shorter = checked.of_kind(specimen.finding.kind);
    flags::drop_needless(&mut shorter, &mut specimen, budget);
    let goal =
        goal.of_kind(specimen.finding.kind).with_compiler(goal.compiler.with_words(shorter.compiler.words().into()));
    Reduced { goal, specimen, shortfall, has_failed: descent.is_err(), original }
}

/// The smallest slice of a user's file that has the fault and a witness, or else the smallest that has the fault.
fn sliced(goal: &Goal, whole: &Specimen, budget: &Budget) -> Option<Specimen> {
    let environment = &whole.finding.environment;
    let called = environment.changes.iter().filter_map(|change| match &change.effect {
        Effect::Call { function, .. } => Some(function.clone()),
        _ => None,
    });
    let roots: Vec<_> = goal.entries().into_iter().chain(called).collect();
    let mut smallest = None;
    for text in slice::slices(&whole.text, goal.language, &roots).iter().take_while(|_| !budget.is_spent()) {
        let Some(slice) = goal.confirm(text, environment) else { continue };
        budget.status(&format!("cut down to `{}` and what it reaches: {} lines", whole.finding.entry, slice.lines()));
        if !witness::is_conceivable(&slice.finding) || goal.proof(text, &slice.finding) != Proof::NoneFound {
            return Some(slice);
        }
        smallest.get_or_insert(slice);
    }
    smallest
}

impl Reduced {
    /// What two hits of one bug have in common once they are reduced, with no name, type or value. It is empty, and
    /// so joins the finding to no other, if reducing failed.
    pub fn key(&self, has_culprit: bool) -> String {
        let Finding { kind, verdict, shape, .. } = &self.specimen.finding;
        // One pass invents stores of many widths and values, depending only on the program's types.
        let is_told_by_culprit = has_culprit && matches!(kind, Kind::InventedStore | Kind::RewrittenStore);
        let shape = if is_told_by_culprit && !shape.contains("bit-field") { "a store" } else { shape };
        if self.has_failed { String::new() } else { format!("{verdict}: {shape}") }
    }
}
