//! Stores: where they may stand, what they must leave, and which of OW, WaR and WaW removed the rest.

use super::history::Access;
use super::{History, Survivors, chains};
use crate::ordering::index_after;
use crate::{Doubt, Fault, Outcome, Rule, Suspicion, Violation};
use cmmfuzz_model::Model;

/// How far back a kept store's source is looked for. This only decides how the derivation is labelled.
const LOOKBACK: usize = 16;

#[derive(Default)]
pub struct Scratch {
    sources: Vec<Access>,
    targets: Vec<Access>,
}

pub fn account(history: &History, scratch: &mut Scratch, outcome: &mut Outcome, survivors: &mut Survivors) {
    for (stores, all) in [(&mut scratch.sources, history.sources), (&mut scratch.targets, history.targets)] {
        stores.clear();
        stores.extend(all.iter().filter(|access| access.writes));
    }
    let (sources, targets) = (&scratch.sources[..], &scratch.targets[..]);
    if sources.is_empty() && targets.is_empty() {
        return;
    }
    let stray = check_windows(history, sources, targets);
    let mut violation = stray.map(|(fault, target)| stray_violation(history, sources, fault, target));

    let (mut rest, mut seen) = (targets, 0);
    for chain in chains(sources) {
        let (first, last) = (&chain[0], &chain[chain.len() - 1]);
        seen += chain.len();
        let skipped = rest.iter().take_while(|target| target.position() < first.window.start).count();
        let inside = rest[skipped..].iter().take_while(|target| target.position() <= last.window.end).count();
        let (kept, later) = rest[skipped..].split_at(inside);
        rest = later;
        if chain.iter().chain(kept).all(|access| access.has_role) {
            continue;
        }
        match check_handover(history, chain, kept) {
            None => {
                label(history, chain, kept, outcome, survivors);
                if let Some(doubt) = unstored(history, chain, kept) {
                    outcome.doubts.push(doubt);
                    violation = violation.map(|stray| as_moved(history, stray, stray_access(targets, stray), last));
                }
            }
            Some(mut wrong) if violation.is_none_or(|stray| stray.fault.is_harmless()) => {
                wrong.behind_acquires = sources.get(seen).map(|next| (next.index, index_after(last.window.end)));
                violation = Some(wrong);
            }
            Some(_) => violation = violation.map(|stray| as_moved(history, stray, stray_access(targets, stray), last)),
        }
    }
    outcome.violations.extend(violation);
}

fn stray_access(targets: &[Access], violation: Violation) -> Option<&Access> {
    let at = targets.binary_search_by_key(&violation.optimised?, |target| target.index).ok()?;
    (violation.fault == Fault::InventedStore).then(|| &targets[at])
}

/// A stray store that carries the value missing from a chain is that chain's store, moved.
fn as_moved(history: &History, violation: Violation, stray: Option<&Access>, missing: &Access) -> Violation {
    match stray.filter(|stray| history.same(missing.after, stray.after)) {
        Some(stray) => {
            let fault = if stray.position() < missing.window.start { Fault::HoistedStore } else { Fault::SunkStore };
            Violation { fault, reference: Some(missing.index), ..violation }
        }
        None => violation,
    }
}

/// Rule: every optimised store lies in the window of a plain source store. Anywhere else, another thread
/// may be using the location. Returns the worst store that does not.
fn check_windows<'a>(history: &History, sources: &[Access], targets: &'a [Access]) -> Option<(Fault, &'a Access)> {
    let mut stores = sources.iter().filter(|source| !source.has_role).peekable();
    let mut loads = history.sources.iter().filter(|source| !source.has_role).peekable();
    let mut worst = None;
    for (at, target) in targets.iter().enumerate().filter(|(_, target)| target.is_plain()) {
        let is_past = |source: &&Access| source.window.end < target.position();
        while stores.next_if(is_past).is_some() {}
        if stores.peek().is_some_and(|source| source.window.contains(target.position())) {
            continue;
        }
        if history.model == Model::Regions && is_undone_in_time(history, &targets[at..]) {
            continue;
        }
        while loads.next_if(is_past).is_some() {}
        // While the source is reading the location nobody may write it, and a reader sees no change.
        let is_being_read = loads.peek().is_some_and(|source| source.window.contains(target.position()));
        if !(is_being_read && target.before.is(target.after, history.cell)) {
            return Some((Fault::InventedStore, target));
        }
        worst = worst.or(Some((Fault::RewrittenStore, target)));
    }
    worst
}

/// For the `regions` model: whether the cell has the reference's value again by the next synchronisation.
fn is_undone_in_time(history: &History, from: &[Access]) -> bool {
    let last = from[from.partition_point(|later| later.segment == from[0].segment) - 1];
    let earlier = history.targets.partition_point(|target| target.segment < last.segment);
    history.targets[earlier].before.is(last.after, history.cell)
}

fn stray_violation(history: &History, sources: &[Access], fault: Fault, target: &Access) -> Violation {
    let next = sources.iter().find(|source| source.window.start > target.position() && !source.has_role);
    Violation {
        behind_acquires: next.map(|next| (next.index, target.index)),
        ..Violation::new(fault, history.cell.start, None, Some(target.index))
    }
}

/// Rule: where a chain of stores ends, the cell may pass to another thread, and must hold the source's value.
/// Values before that are seen by nobody, which is what makes OW sound, and introducing an overwritten store.
fn check_handover(history: &History, chain: &[Access], kept: &[Access]) -> Option<Violation> {
    let (first, last, cell) = (&chain[0], &chain[chain.len() - 1], history.cell);
    // Copying a union copies its active member. The rest of its bytes are unspecified, and unoptimised code takes
    // them from a constant, where they are zero, or from the stack, which the caller can test for.
    let is_copied_over = |source: &Access| history.pair.source(source.index).size > u32::from(cell.size);
    if cell.qualifiers.slack && last.after.bits & cell.mask == 0 && chain.iter().any(is_copied_over) {
        return None;
    }
    let fault = match kept.last() {
        None if first.before.is(last.after, cell) => return None,
        None => Fault::LostStore,
        Some(target) if history.same(last.after, target.after) => return None,
        Some(target) if chain.iter().any(|source| history.same(source.after, target.after)) => Fault::LostStore,
        Some(_) => Fault::WrongValue,
    };
    let culprit = chain.iter().rfind(|source| !source.before.is(source.after, cell)).unwrap_or(last);
    Some(Violation::new(fault, cell.start, Some(culprit.index), kept.last().map(|target| target.index)))
}

/// Names the rule for each store of a chain that hands over the right value.
fn label(history: &History, chain: &[Access], kept: &[Access], outcome: &mut Outcome, survivors: &mut Survivors) {
    let mut unpaired = chain.len();
    for (before, target) in kept.iter().enumerate().rev().filter(|(_, target)| target.is_plain()) {
        let fits = |&at: &usize| {
            let source = &chain[at];
            source.is_plain() && source.window.contains(target.position()) && history.same(source.after, target.after)
        };
        // Prefer the source between the same synchronisations, then one that leaves room for the targets
        // before it, then one that changes the value: a later copy of it is a WaW.
        let merit = |&at: &usize| {
            (chain[at].segment == target.segment, at >= before, !chain[at].before.is(chain[at].after, history.cell))
        };
        match (unpaired.saturating_sub(LOOKBACK)..unpaired).filter(fits).max_by_key(merit) {
            Some(at) => {
                outcome.join(chain[at].index, target.index, Rule::Kept);
                survivors.push((chain[at].index, target.index));
                unpaired = at;
            }
            None => outcome.optimised[target.index as usize].account(Rule::IntroducedStore),
        }
    }

    let last_change = chain.iter().rposition(|source| !source.before.is(source.after, history.cell));
    let known_from = voucher(history, chain);
    for (at, source) in chain.iter().enumerate() {
        let previous = if at == 0 { known_from } else { Some(&history.sources[source.ordinal as usize - 1]) };
        let is_last = at + 1 == chain.len();
        let rule = match previous.map(|it| it.writes) {
            _ if !is_last && (last_change.is_some_and(|change| change >= at) || previous.is_none()) => {
                Rule::OverwrittenWrite
            }
            Some(true) if last_change != Some(at) || known_from.is_none() => Rule::WriteAfterWrite,
            _ => Rule::WriteAfterRead,
        };
        if source.is_plain() {
            outcome.reference[source.index as usize].account(rule);
        }
    }
}

/// The access before a chain of stores, if it says what the cell holds when the chain starts.
fn voucher<'a>(history: &'a History, chain: &[Access]) -> Option<&'a Access> {
    let earlier = (chain[0].ordinal as usize).checked_sub(1).map(|at| &history.sources[at]);
    earlier.filter(|it| it.window.meets(chain[0].window))
}

/// WaR and WaW need an earlier access to vouch for the value. Without one, it may be there by luck.
fn unstored(history: &History, chain: &[Access], kept: &[Access]) -> Option<Doubt> {
    let source = chain
        .iter()
        .find(|source| source.is_plain())
        .filter(|_| kept.is_empty() && voucher(history, chain).is_none())?;
    let earlier = (chain[0].ordinal as usize).checked_sub(1);
    let exposed_from = earlier.map_or(0, |at| index_after(history.sources[at].window.end));
    let (suspicion, address) = (Suspicion::Unstored, history.cell.start);
    Some(Doubt { suspicion, address, reference: source.index, optimised: None, exposed_from })
}
