//! A batch of generated programs, which are compiled together.

use super::builds::{Builds, Lesson};
use super::guide::Guide;
use super::ledger::{Ledger, Origin};
use crate::campaign::{Plan, Programs, tuning};
use crate::source::{Source, generate_for};
use anyhow::Result;
use cmmfuzz_generator::{Program, batch_source};
use rand::Rng;

/// Draws `size` programs, and examines and counts each.
pub fn examine_batch(
    plan: &Plan,
    size: usize,
    rng: &mut impl Rng,
    guide: &mut Guide,
    ledger: &mut Ledger,
) -> Result<()> {
    let has_foreign_reference = ledger.draws.iter().any(|draw| draw.is_borrowed);
    let is_wanted = |(program, _): &(Program, bool)| {
        (!has_foreign_reference || program.has_portable_layout())
            && (!matches!(plan.programs, Programs::Pointers) || program.uses_pointed_memory())
    };
    let drawn = std::iter::repeat_with(|| match guide.mutant(rng) {
        Some(mutant) => (mutant, true),
        None => (generate_for(plan.model, rng.next_u64(), plan.language), false),
    });
    let (programs, are_mutants): (Vec<_>, Vec<_>) = drawn.filter(is_wanted).take(size).unzip();
    let mut lessons = Vec::from_iter(programs.iter().map(|_| Lesson::default()));
    examine_part(&programs, &mut lessons, Vec::from_iter(0..ledger.draws.len()), ledger)?;
    for ((lesson, program), is_mutant) in lessons.into_iter().zip(&programs).zip(are_mutants) {
        if matches!(plan.programs, Programs::Guided) {
            guide.learn(program, &lesson, is_mutant);
        }
        ledger.count(lesson.judgements);
    }
    Ok(())
}

/// The commands that cannot build a file get its halves, until the function at fault stands alone. Gives those that
/// crashed on it.
fn examine_part(
    programs: &[Program],
    lessons: &mut [Lesson],
    mut draws: Vec<usize>,
    ledger: &mut Ledger,
) -> Result<Vec<usize>> {
    let (given_up, _): (Vec<usize>, Vec<usize>) = draws.iter().partition(|&&draw| is_given_up(draw, ledger));
    draws.retain(|draw| !given_up.contains(draw));
    if draws.is_empty() {
        return Ok(given_up);
    }
    let source = Source::generated("a generated program", &batch_source(&Vec::from_iter(programs)), ledger.language)?;
    let mut builds = Builds::new(&source, &draws, ledger)?;
    let crashed = [builds.crashes(), given_up].concat();
    let failed = if programs.len() > 1 { builds.remove_failures() } else { Vec::new() };
    for (index, (program, lesson)) in programs.iter().zip(&mut *lessons).enumerate() {
        builds.examine(Some((program, index)), lesson, ledger)?;
    }
    drop(builds);
    if failed.is_empty() {
        return Ok(crashed);
    }
    let middle = programs.len() / 2;
    let mut pinned = examine_part(&programs[..middle], &mut lessons[..middle], failed.clone(), ledger)?;
    pinned.extend(examine_part(&programs[middle..], &mut lessons[middle..], failed.clone(), ledger)?);
    for &draw in crashed.iter().filter(|draw| failed.contains(draw) && !pinned.contains(draw)) {
        // It takes functions of both halves.
        ledger.crash(draw, Origin { source: &source, generated: None })?;
    }
    Ok(crashed)
}

/// Whether drawn flags have failed so often that the rest of the batch is left to their compiler's other commands.
fn is_given_up(draw: usize, ledger: &Ledger) -> bool {
    let own = &ledger.draws[draw];
    own.failures >= tuning::FAILURES_PER_DRAW
        && ledger.draws.iter().any(|it| it.target == own.target && it.failures == 0)
}
