//! Loads: which must stay, and which of RaR, RaW and IR removed the rest.

use super::accesses::{Access, Run};
use super::history::{Findings, History};
use crate::ordering::{RETURN, index_after};
use crate::outcome::{Doubt, Fault, Outcome, Rule, Suspicion, Violation};
use cmmfuzz_model::{Op, Trace};

pub fn account(history: &History, outcome: &mut Outcome, findings: &mut Findings) {
    check_initial_value(history, outcome);
    let mut rest = history.targets.all();
    let mut previous: Option<Access> = None;
    let mut chains = history.sources.all().chains().peekable();
    while let Some(chain) = chains.next() {
        let (first, last) = (chain.at(0), chain.at(chain.len() - 1));
        let (early, later) = rest.split_while(|target| target.position() < first.window.start);
        let (inside, later) = later.split_while(|target| target.position() <= last.window.end);
        let next_start =
            chains.peek().map(|next| next.at(0).window).or(history.next_round).map_or(RETURN, |it| it.start);
        let (late, _) = later.split_while(|target| target.position() < next_start);
        rest = later;

        let mut doubt = |suspicion, reference: Access, optimised: Option<Access>, exposed_from| {
            let (reference, optimised) = (reference.index, optimised.map(|target| target.index));
            outcome.doubts.push(Doubt { suspicion, address: history.cell.start, reference, optimised, exposed_from });
        };
        let handed_over = previous.map_or(0, |source| index_after(source.window.end));
        let opener = chain.iter().find(|source| source.touches).filter(is_plain_load);
        let player = opener.and_then(|source| find_player(history, &source, inside));
        let (hoisted, sunk) = (early.iter().rfind(is_plain_load), late.iter().find(is_plain_load));
        // In an unfinished run, a load whose window is still open may yet be made.
        let may_come = |source: Access| {
            history.pair.is_unfinished
                && source.window.end == RETURN
                && (hoisted.is_none() || history.next_round.is_some())
        };
        // Rule: the load that opens a chain learns what another thread may have written, so it must stay in
        // its window, unless its value cannot matter.
        match (opener, player) {
            (Some(source), None) if may_come(source) => {}
            (Some(source), None) => match (hoisted, sunk) {
                (Some(target), _) => doubt(Suspicion::Hoisted, source, hoisted, target.index),
                (None, Some(_)) if !inside.iter().any(|it| it.writes) => {
                    doubt(Suspicion::Sunk, source, sunk, handed_over)
                }
                _ if previous.is_some() => doubt(Suspicion::Reused, source, None, handed_over),
                _ => doubt(Suspicion::Vanished, source, None, handed_over),
            },
            (Some(source), Some(target)) if previous.is_some() && target.segment > source.segment => {
                doubt(Suspicion::Delayed, source, None, handed_over)
            }
            _ if sunk.is_some() => doubt(Suspicion::Reloaded, last, sunk, handed_over),
            _ => {}
        }
        if let (Some(source), Some(target)) = (opener, player)
            && !target.has_role
        {
            outcome.join(source.index, target.index, Rule::Kept);
            findings.survives(&source, &target);
        }
        label(history, chain, inside, player, outcome);
        previous = Some(last);
    }
    for target in history.targets.all().iter().filter(is_plain_load) {
        outcome.optimised[target.index as usize].account(Rule::IntroducedLoad);
    }
}

fn is_plain_load(access: &Access) -> bool {
    access.is_plain() && !access.writes
}

fn foreign_writes(trace: &Trace, before: u32) -> usize {
    trace.actions()[..before as usize].iter().filter(|action| action.op == Op::Foreign).count()
}

/// Two runs from the same memory cannot start by reading different values, unless the other thread has written
/// at a compiler barrier in between.
fn check_initial_value(history: &History, outcome: &mut Outcome) {
    if let (Some(source), Some(target)) = (history.sources.all().get(0), history.targets.all().get(0))
        && is_plain_load(&source)
        && is_plain_load(&target)
        && source.window.start == 0
        && (source.segment, target.segment) == (0, 0)
        && !history.same(source.after, target.after)
        && foreign_writes(history.pair.reference, source.index) == foreign_writes(history.pair.optimised, target.index)
    {
        let violation = Violation::new(Fault::WrongValue, history.cell.start, Some(source.index), Some(target.index));
        outcome.violations.push(violation);
    }
}

/// The optimised read that gives `source` its value: the earliest, unless a later one has not moved at all.
fn find_player(history: &History, source: &Access, targets: Run) -> Option<Access> {
    // After a store, a load only finds this thread's own value.
    let in_window = targets.iter().take_while(|t| t.position() <= source.window.end && (t.has_role || !t.writes));
    let mut fitting =
        in_window.filter(|target| target.touches && target.reads && history.same(source.after, target.before));
    let earliest = fitting.next()?;
    if earliest.segment >= source.segment {
        return Some(earliest);
    }
    match fitting.find(|target| target.segment >= source.segment) {
        Some(unmoved) if unmoved.segment == source.segment => Some(unmoved),
        _ => Some(earliest),
    }
}

/// Names the rule for each load after a chain's first access: RaR or RaW, unless it is plainly still there.
fn label(history: &History, chain: Run, targets: Run, player: Option<Access>, outcome: &mut Outcome) {
    let after_player =
        |target: &Access| is_plain_load(target) && player.is_none_or(|player| target.index > player.index);
    let mut targets = targets.iter().filter(after_player).peekable();
    let mut rule = Rule::IrrelevantRead;
    for (at, source) in chain.iter().filter(|source| source.touches).enumerate() {
        if is_plain_load(&source) {
            if at > 0 {
                while targets.next_if(|target| target.position() < source.window.start).is_some() {}
                let fits =
                    |target: &Access| target.segment <= source.segment && history.same(source.after, target.after);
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
