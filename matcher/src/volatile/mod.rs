//! Volatile accesses keep their number, order, direction and width. The other rules apply to them as well.

mod exact;
mod loose;
mod usage;

pub use exact::Findings;

use crate::outcome::Outcome;
use crate::pair::Pair;
use crate::unfinished::Cut;
use crate::windows::Windows;
use usage::Usages;

pub fn check(pair: &Pair, windows: &Windows, cut: &Cut, outcome: &mut Outcome) -> Findings {
    let Some(usages) = Usages::new(pair) else { return Findings::default() };
    let findings = exact::check(pair, &usages, windows, cut, outcome);
    outcome.violations.extend(loose::check(pair, &usages, cut));
    findings
}
