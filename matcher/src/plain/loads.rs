//! Loads: which must stay, and which of RaR, RaW and IR removed the rest.

use super::history::Access;
use super::{History, Survivors, chains};
use crate::ordering::index_after;
use crate::{Doubt, Fault, Outcome, Rule, Suspicion, Violation};

pub fn account(history: &History, outcome: &mut Outcome, survivors: &mut Survivors) {
    check_initial_value(history, outcome);
    let mut rest = history.targets;
    let mut previous: Option<&Access> = None;
    let mut all_chains = chains(history.sources).peekable();
    while let Some(chain) = all_chains.next() {
        let (first, last) = (&chain[0], &chain[chain.len() - 1]);
        let (early, later) = rest.split_at(rest.iter().take_while(|t| t.position() < first.window.start).count());
        let (inside, later) = later.split_at(later.iter().take_while(|t| t.position() <= last.window.end).count());
        let next_start = all_chains.peek().map_or(u32::MAX, |next| next[0].window.start);
        let late = &later[..later.iter().take_while(|t| t.position() < next_start).count()];
        rest = later;

        let mut doubt = |suspicion, reference: &Access, optimised: Option<&Access>, exposed_from| {
            let (reference, optimised) = (reference.index, optimised.map(|target| target.index));
            outcome.doubts.push(Doubt { suspicion, address: history.cell.start, reference, optimised, exposed_from });
        };
        let handed_over = previous.map_or(0, |source| index_after(source.window.end));
        let opener = chain.iter().find(|source| source.touches).filter(|source| is_plain_load(source));
        let player = opener.and_then(|source| find_player(history, source, inside));
        let (hoisted, sunk) = (early.iter().rfind(|t| is_plain_load(t)), late.iter().find(|t| is_plain_load(t)));
        // Rule: the load that opens a chain learns what another thread may have written, so it must stay in
        // its window, unless its value cannot matter.
        match (opener, player) {
            (Some(source), None) => match (hoisted, sunk.filter(|_| !inside.iter().any(|target| target.writes))) {
                (Some(target), _) => doubt(Suspicion::Hoisted, source, hoisted, target.index),
                (None, Some(target)) => doubt(Suspicion::Sunk, source, Some(target), handed_over),
                (None, None) if previous.is_some() => doubt(Suspicion::Reused, source, None, handed_over),
                (None, None) => doubt(Suspicion::Vanished, source, None, handed_over),
            },
            (Some(source), Some(target)) if previous.is_some() && target.segment > source.segment => {
                doubt(Suspicion::Delayed, source, None, handed_over)
            }
            _ if sunk.is_some() => doubt(Suspicion::Reloaded, last, sunk, handed_over),
            _ => {}
        }
        if let (Some(source), Some(target)) = (opener, player.filter(|target| !target.has_role)) {
            outcome.join(source.index, target.index, Rule::Kept);
            survivors.push((source.index, target.index));
        }
        label(history, chain, inside, player, outcome);
        previous = Some(last);
    }
    for target in history.targets.iter().filter(|target| is_plain_load(target)) {
        outcome.optimised[target.index as usize].account(Rule::IntroducedLoad);
    }
}

fn is_plain_load(access: &Access) -> bool {
    access.is_plain() && !access.writes
}

/// Two runs from the same memory cannot start by reading different values.
fn check_initial_value(history: &History, outcome: &mut Outcome) {
    if let (Some(source), Some(target)) = (history.sources.first(), history.targets.first())
        && is_plain_load(source)
        && is_plain_load(target)
        && source.window.start == 0
        && (source.segment, target.segment) == (0, 0)
        && !history.same(source.after, target.after)
    {
        let violation = Violation::new(Fault::WrongValue, history.cell.start, Some(source.index), Some(target.index));
        outcome.violations.push(violation);
    }
}

/// The optimised read that gives `source` its value: the earliest, unless a later one has not moved at all.
fn find_player<'a>(history: &History, source: &Access, targets: &'a [Access]) -> Option<&'a Access> {
    // After a store, a load only finds this thread's own value.
    let in_window = targets.iter().take_while(|t| t.position() <= source.window.end && (t.has_role || !t.writes));
    let mut fitting =
        in_window.filter(|target| target.touches && target.reads && history.same(source.after, target.before));
    let earliest = fitting.next()?;
    let unmoved = (earliest.segment < source.segment).then(|| fitting.find(|target| target.segment >= source.segment));
    Some(unmoved.flatten().filter(|target| target.segment == source.segment).unwrap_or(earliest))
}

/// Names the rule for each load after a chain's first access: RaR or RaW, unless it is plainly still there.
fn label(history: &History, chain: &[Access], targets: &[Access], player: Option<&Access>, outcome: &mut Outcome) {
    let after_player =
        |target: &&Access| is_plain_load(target) && player.is_none_or(|player| target.index > player.index);
    let mut targets = targets.iter().filter(after_player).peekable();
    let mut rule = Rule::IrrelevantRead;
    for (at, source) in chain.iter().filter(|source| source.touches).enumerate() {
        if is_plain_load(source) {
            if at > 0 {
                while targets.next_if(|target| target.position() < source.window.start).is_some() {}
                let fits =
                    |target: &&Access| target.segment <= source.segment && history.same(source.after, target.after);
                if let Some(target) = targets.next_if(fits) {
                    outcome.join(source.index, target.index, Rule::Kept);
                }
            }
            let is_played = at == 0 && player.is_some();
            outcome.reference[source.index as usize].account(if is_played { Rule::ReadAfterRead } else { rule });
        }
        if source.writes {
            rule = Rule::ReadAfterWrite;
        } else if rule == Rule::IrrelevantRead
            && (source.has_role || outcome.reference[source.index as usize].rule != rule)
        {
            rule = Rule::ReadAfterRead;
        }
    }
}
