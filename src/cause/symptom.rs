//! What stays the same about a fault when its program is built another way.

use crate::check::is_overtaking;
use cmmfuzz_model::{Environment, Finding, Kind, Place, Verdict};

/// What the compiler did, less what depends on the program: widths, values, and whether that came to a `warn` or a
/// `fail`. Finding ids hash these words, so they never change.
///
/// `None` for what has no cause to look for: a crash says where it is, and an incompatibility with a model is no bug.
pub fn mechanism(finding: &Finding) -> Option<String> {
    let Finding { kind, shape, .. } = finding;
    if *kind == Kind::CompilerCrash || shape.starts_with("incompatible") {
        return None;
    }
    Some(match kind {
        Kind::InventedStore | Kind::RewrittenStore if shape.contains("bit-fields") => {
            "a store beside bit-fields".into()
        }
        Kind::InventedStore | Kind::RewrittenStore => "an invented store".into(),
        // One analysis that overlooks synchronisation lets loads be reused, stores be dropped, and either be moved.
        Kind::StaleLoad | Kind::LostStore | Kind::MovedAccess => "an access that crosses synchronisation".into(),
        // An exchange that becomes a store is not one that is dropped.
        Kind::LostAtomic | Kind::VolatileMismatch => format!("{kind}: {shape}"),
        // Each mapping of a weak processor is code of its own.
        Kind::MissingBarrier if is_overtaking(finding) => format!("{kind}: {shape}"),
        // A later pass may drop the load that an earlier one has cut off.
        Kind::BrokenDependency => format!("{kind}: {}", shape.split(" dependency").next().unwrap_or_default()),
        _ => kind.to_string(),
    })
}

/// Whether a campaign looks for its cause, or groups it by shape. Most passes break dependencies, and in a third of all
/// programs, so that search would take the whole of a campaign's time. Nearly as many change how a volatile bit-field or
/// aggregate is accessed, which C allows.
pub fn is_grouped_by_cause(finding: &Finding) -> bool {
    finding.kind != Kind::BrokenDependency
        && !finding.shape.starts_with("loose volatile")
        && mechanism(finding).is_some()
}

/// Where and how a fault shows.
#[derive(Clone)]
pub struct Symptom {
    pub entry: String,
    pub environment: Environment<Place>,
    pub mechanism: Option<String>,
    /// The variable that holds or leads to the location. Another build may go wrong first at another element.
    pub variable: String,
    /// A milder fault does not count.
    pub least_verdict: Verdict,
}

fn variable(finding: &Finding) -> &str {
    let mut names = finding.location.split(|c: char| !c.is_alphanumeric() && c != '_');
    names.find(|name| !name.is_empty()).unwrap_or_default()
}

impl Symptom {
    pub fn of(finding: &Finding) -> Self {
        Self {
            entry: finding.entry.clone(),
            environment: finding.environment.clone(),
            mechanism: mechanism(finding),
            variable: variable(finding).into(),
            least_verdict: Verdict::Warn,
        }
    }

    /// Whether `finding`, of the same function, is this fault.
    pub fn is_shown_by(&self, finding: &Finding) -> bool {
        mechanism(finding) == self.mechanism
            && variable(finding) == self.variable
            && finding.verdict >= self.least_verdict
    }
}
