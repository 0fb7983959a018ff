//! Stores: where they may stand, what they must leave, and which of OW, WaR and WaW removed the rest.

use super::accesses::{Access, Run};
use super::history::{Findings, History};
use crate::ordering::index_after;
use crate::outcome::{Doubt, Fault, Outcome, Rule, Suspicion, Violation};
use crate::windows::Window;
use cmmfuzz_model::Model;

/// How far back a kept store's source is looked for. This only decides how the derivation is labelled.
const LOOKBACK: usize = 16;

pub fn account(history: &History, outcome: &mut Outcome, findings: &mut Findings) {
    let (sources, targets) = (history.sources.stores(), history.targets.stores());
    if sources.is_empty() && targets.is_empty() {
        return;
    }
    let stray = check_windows(history, sources, targets);
    let mut violation = stray.map(|(fault, target)| stray_violation(history, sources, fault, &target));
    if matches!(stray, Some((Fault::InventedStore, _))) && sources.is_empty() {
        findings.certain += 1;
    }

    let (mut rest, mut seen) = (targets, 0);
    for chain in sources.chains() {
        let (first, last) = (chain.at(0), chain.at(chain.len() - 1));
        seen += chain.len();
        let kept;
        (_, rest) = rest.split_while(|target| target.position() < first.window.start);
        (kept, rest) = rest.split_while(|target| target.position() <= last.window.end);
        if chain.iter().chain(kept.iter()).all(|access| access.has_role) {
            continue;
        }
        let (wrong, doubt) = match check_handover(history, chain, kept) {
            None => (None, unstored(history, chain, kept)),
            wrong => (wrong, None),
        };
        if let (Some(found), Some((_, stray))) = (&mut violation, stray)
            && (wrong.is_some() || doubt.is_some())
        {
            name_as_moved(history, found, &stray, &last);
        }
        match wrong {
            _ if history.is_left_open(&last) => label(history, chain, kept, outcome, findings),
            None => {
                label(history, chain, kept, outcome, findings);
                outcome.doubts.extend(doubt);
            }
            Some(wrong) if violation.is_none_or(|stray| stray.fault.is_harmless()) => {
                let behind_acquires = sources.get(seen).map(|next| (next.index, index_after(last.window.end)));
                violation = Some(Violation { behind_acquires, ..wrong });
            }
            Some(_) => {}
        }
    }
    outcome.violations.extend(violation);
}

/// A stray store that carries the value missing from a chain is that chain's store, moved.
fn name_as_moved(history: &History, violation: &mut Violation, stray: &Access, missing: &Access) {
    if violation.fault == Fault::InventedStore && history.same(missing.after, stray.after) {
        violation.fault = if stray.position() < missing.window.start { Fault::HoistedStore } else { Fault::SunkStore };
        violation.reference = Some(missing.index);
    }
}

/// Rule: every optimised store lies in the window of a plain source store. Anywhere else, another thread
/// may be using the location. Returns the worst store that does not.
fn check_windows(history: &History, sources: Run, targets: Run) -> Option<(Fault, Access)> {
    // A wait that stores to the cell will do so again in the round after the reference's last.
    let next_round = if plain_windows(sources).next().is_some() { history.next_round } else { None };
    let mut stores = plain_windows(sources).chain(next_round).peekable();
    let mut loads = plain_windows(history.sources.all()).peekable();
    let mut worst = None;
    for (at, target) in targets.iter().enumerate().filter(|(_, target)| target.is_plain()) {
        while stores.next_if(|window| window.end < target.position()).is_some() {}
        if stores.peek().is_some_and(|window| window.contains(target.position())) {
            continue;
        }
        if history.model == Model::Regions && is_undone_in_time(history, targets.split_at(at).1) {
            continue;
        }
        while loads.next_if(|window| window.end < target.position()).is_some() {}
        // While the source is reading the location nobody may write it, and a reader sees no change.
        let is_being_read = loads.peek().is_some_and(|window| window.contains(target.position()));
        if !(is_being_read && target.before.is(target.after, history.cell)) {
            return Some((Fault::InventedStore, target));
        }
        worst = worst.or(Some((Fault::RewrittenStore, target)));
    }
    worst
}

fn plain_windows(sources: Run) -> impl Iterator<Item = Window> {
    sources.iter().filter(|source| !source.has_role).map(|source| source.window)
}

/// For the `regions` model: whether the cell has the reference's value again by the next synchronisation.
fn is_undone_in_time(history: &History, from: Run) -> bool {
    let (segment, all) = (from.at(0).segment, history.targets.all());
    let last = from.at(from.partition_point(|later| later.segment == segment) - 1);
    all.at(all.partition_point(|target| target.segment < segment)).before.is(last.after, history.cell)
}

fn stray_violation(history: &History, sources: Run, fault: Fault, target: &Access) -> Violation {
    let next = sources.iter().find(|source| source.window.start > target.position() && !source.has_role);
    Violation {
        behind_acquires: next.map(|next| (next.index, target.index)),
        ..Violation::new(fault, history.cell.start, None, Some(target.index))
    }
}

/// Rule: where a chain of stores ends, the cell may pass to another thread, and must hold the source's value.
/// Values before that are seen by nobody, which is what makes OW sound, and introducing an overwritten store.
fn check_handover(history: &History, chain: Run, kept: Run) -> Option<Violation> {
    let (last, cell) = (chain.at(chain.len() - 1), history.cell);
    // A signal fence's windows are as wide as they could be, so they may meet across a write of the other thread.
    let is_overtaken = |access: &Access| access.foreign_writes < last.foreign_writes && !access.has_role;
    let (chain, kept) = if is_overtaken(&chain.at(0)) {
        (chain.split_while(is_overtaken).1, kept.split_while(is_overtaken).1)
    } else {
        (chain, kept)
    };
    let first = chain.at(0);
    // Copying a union copies its active member. The rest of its bytes are unspecified, and unoptimised code takes
    // them from a constant, where they are zero, or from the stack, which the caller can test for.
    let is_copied_over = |source: Access| history.pair.source(source.index).size > u32::from(cell.size);
    if cell.qualifiers.slack && last.after.bits & cell.mask == 0 && chain.iter().any(is_copied_over) {
        return None;
    }
    let fault = match kept.last() {
        _ if last.after.known == 0 => return None,
        None if first.before.is(last.after, cell) => return None,
        None => Fault::LostStore,
        // The cast has compared their values. An `xchg` that plays the last store may have changed nothing.
        Some(target) if last.has_role && target.has_role => return None,
        Some(target) if history.same(last.after, target.after) => return None,
        Some(target) if chain.iter().any(|source| history.same(source.after, target.after)) => Fault::LostStore,
        Some(_) => Fault::WrongValue,
    };
    let culprit = chain.iter().rfind(|source| !source.before.is(source.after, cell)).unwrap_or(last);
    Some(Violation::new(fault, cell.start, Some(culprit.index), kept.last().map(|target| target.index)))
}

/// Names the rule for each store of a chain that hands over the right value.
fn label(history: &History, chain: Run, kept: Run, outcome: &mut Outcome, findings: &mut Findings) {
    let mut unpaired = chain.len();
    for (before, target) in kept.iter().enumerate().rev().filter(|(_, target)| target.is_plain()) {
        let fits = |(_, source): &(usize, Access)| {
            source.is_plain() && source.window.contains(target.position()) && history.same(source.after, target.after)
        };
        // Prefer the source between the same synchronisations, then one that leaves room for the targets
        // before it, then one that changes the value: a later copy of it is a WaW.
        let merit = |&(at, source): &(usize, Access)| {
            (source.segment == target.segment, at >= before, !source.before.is(source.after, history.cell))
        };
        let mut best = None;
        for candidate in (unpaired.saturating_sub(LOOKBACK)..unpaired).rev().map(|at| (at, chain.at(at))).filter(fits) {
            if best.as_ref().is_none_or(|best| merit(&candidate) > merit(best)) {
                best = Some(candidate);
            }
            // An earlier one could only do better by changing the value, and it would need room to be preferred.
            if matches!(merit(&candidate), (true, true, changes) if changes || candidate.0 == before) {
                break;
            }
        }
        match best {
            Some((at, source)) => {
                outcome.join(source.index, target.index, Rule::Kept);
                findings.survives(&source, &target);
                unpaired = at;
            }
            None => outcome.optimised[target.index as usize].account(Rule::IntroducedStore),
        }
    }

    let last_change = chain.iter().rposition(|source| !source.before.is(source.after, history.cell));
    let known_from = voucher(history, chain);
    for (at, source) in chain.iter().enumerate() {
        if !source.is_plain() || outcome.reference[source.index as usize].partner.is_some() {
            continue;
        }
        let previous = if at == 0 { known_from } else { history.sources.all().get(source.ordinal as usize - 1) };
        let is_last = at + 1 == chain.len();
        let rule = match previous.map(|it| it.writes) {
            _ if !is_last && (last_change.is_some_and(|change| change >= at) || previous.is_none()) => {
                Rule::OverwrittenWrite
            }
            Some(true) if last_change != Some(at) || known_from.is_none() => Rule::WriteAfterWrite,
            _ => Rule::WriteAfterRead,
        };
        outcome.reference[source.index as usize].account(rule);
    }
}

fn access_before(history: &History, chain: Run) -> Option<Access> {
    (chain.at(0).ordinal as usize).checked_sub(1).map(|at| history.sources.all().at(at))
}

/// The access before a chain of stores, if it says what the cell holds when the chain starts.
fn voucher(history: &History, chain: Run) -> Option<Access> {
    access_before(history, chain).filter(|it| it.window.meets(chain.at(0).window))
}

/// WaR and WaW need an earlier access to vouch for the value. Without one, it may be there by luck.
fn unstored(history: &History, chain: Run, kept: Run) -> Option<Doubt> {
    if !kept.is_empty() || chain.at(chain.len() - 1).after.known == 0 || voucher(history, chain).is_some() {
        return None;
    }
    let source = chain.iter().find(Access::is_plain)?;
    let exposed_from = access_before(history, chain).map_or(0, |earlier| index_after(earlier.window.end));
    let (suspicion, address) = (Suspicion::Unstored, history.cell.start);
    Some(Doubt { suspicion, address, reference: source.index, optimised: None, exposed_from })
}
