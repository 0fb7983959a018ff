//! The rules for plain accesses, applied to one cell at a time.

mod accesses;
mod buckets;
mod history;
mod lifetimes;
mod loads;
mod stores;

pub use history::Findings;

use crate::marks::Marks;
use crate::outcome::{Outcome, Rule};
use crate::pair::Pair;
use crate::roles::Cast;
use crate::unfinished::Cut;
use crate::windows::Windows;
use accesses::{Accesses, Scratch, Side, Value};
use cmmfuzz_model::{Action, Model};
use history::History;
use lifetimes::Publishers;

pub fn account(
    pair: &Pair,
    cast: &Cast,
    windows: &Windows,
    cut: &Cut,
    model: Model,
    outcome: &mut Outcome,
) -> Findings {
    let is_sync = Marks::of(pair.reference.actions(), Action::needs_player);
    let windows_of = Some((windows, &Publishers::new(pair)));
    let reference = Side { trace: pair.reference, has_role: &is_sync, synchronises: &is_sync, windows: windows_of };
    let optimised = Side { trace: pair.optimised, has_role: &cast.claimed, synchronises: &cast.players, windows: None };
    let mut findings =
        Findings { survivors: matches!(model, Model::Barrier | Model::Arfna).then(Vec::new), certain: 0 };
    let (mut source_scratch, mut target_scratch) = (Scratch::default(), Scratch::default());
    buckets::each_cell(pair, [&is_sync, &cast.claimed], |index, [source, target]| {
        let cell = pair.layout.cell(index);
        // Both runs start from the same memory, so what only one trace tells holds for the other too.
        let known = |bits| Value { bits, known: u64::MAX };
        let start = source.initial.or(target.initial).map_or(Value::default(), known);
        let sources = &Accesses::new(&reference, cell, source.entries, start, &mut source_scratch);
        let start = target.initial.map_or_else(|| sources.all().get(0).map_or(start, |first| first.before), known);
        let targets = &Accesses::new(&optimised, cell, target.entries, start, &mut target_scratch);
        if cell.mask == 0 {
            for (accesses, steps) in [(sources, &mut outcome.reference), (targets, &mut outcome.optimised)] {
                accesses.all().iter().for_each(|access| steps[access.index as usize].account(Rule::Exempt));
            }
            return;
        }
        let next_round = cut.is_recurring(index).then(|| windows.last());
        let history = History { pair, cell, model, sources, targets, next_round };
        stores::account(&history, outcome, &mut findings);
        loads::account(&history, outcome, &mut findings);
    });
    for (actions, steps) in [(pair.reference.actions(), &mut outcome.reference), (pair.targets, &mut outcome.optimised)]
    {
        let unpaired =
            actions.iter().zip(steps).filter(|(action, step)| action.is_about_lifetime() && step.partner.is_none());
        unpaired.for_each(|(_, step)| step.rule = Rule::Exempt);
    }
    findings.survivors.iter_mut().for_each(|it| it.retain(|&(source, _)| !pair.source(source).is_about_lifetime()));
    findings
}
