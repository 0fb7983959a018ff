//! A batch of generated programs, which are compiled together.

use super::builds::Builds;
use super::ledger::{Judgement, Ledger, Origin};
use crate::campaign::{Plan, Programs};
use crate::source::{Source, generate_for};
use anyhow::Result;
use cmmfuzz_generator::{Program, batch_source};
use rand::Rng;

/// Draws `size` programs, and examines and counts each.
pub fn examine_batch(plan: &Plan, size: usize, rng: &mut impl Rng, ledger: &mut Ledger) -> Result<()> {
    let has_foreign_reference = ledger.draws.iter().any(|draw| draw.is_borrowed);
    let is_wanted = |program: &Program| {
        (!has_foreign_reference || program.is_portable())
            && (!matches!(plan.programs, Programs::Pointers) || program.uses_pointed_memory())
    };
    let drawn = std::iter::repeat_with(|| generate_for(plan.model, rng.next_u64(), plan.language));
    let programs = Vec::from_iter(drawn.filter(is_wanted).take(size));
    let mut judgements = vec![Vec::new(); size];
    examine_part(&programs, &mut judgements, &ledger.all_targets(), ledger)?;
    judgements.into_iter().for_each(|own| ledger.count(own));
    Ok(())
}

/// The targets that cannot build a file get its halves, until the function at fault stands alone. Gives those that
/// crashed on it.
fn examine_part(
    programs: &[Program],
    judgements: &mut [Vec<Judgement>],
    targets: &[usize],
    ledger: &mut Ledger,
) -> Result<Vec<usize>> {
    let source = Source::generated("a generated program", &batch_source(&Vec::from_iter(programs)), ledger.language)?;
    let mut builds = Builds::new(&source, targets, ledger)?;
    let crashed = builds.crashes();
    let failed = if programs.len() > 1 { builds.remove_failures(ledger) } else { Vec::new() };
    for (index, program) in programs.iter().enumerate() {
        judgements[index].extend(builds.examine(Some((program, index)), ledger)?);
    }
    drop(builds);
    if failed.is_empty() {
        return Ok(crashed);
    }
    let middle = programs.len() / 2;
    let mut pinned = examine_part(&programs[..middle], &mut judgements[..middle], &failed, ledger)?;
    pinned.extend(examine_part(&programs[middle..], &mut judgements[middle..], &failed, ledger)?);
    for &target in crashed.iter().filter(|target| failed.contains(target) && !pinned.contains(target)) {
        // It takes functions of both halves.
        ledger.crash(target, Origin { source: &source, generated: None })?;
    }
    Ok(crashed)
}
