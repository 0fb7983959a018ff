//! Shows a missing order on AArch64 or RISC-V. The host keeps more in order than they do, so no run under an emulator
//! can. The witness is a litmus test, which herd7 decides with the processor's own model.
//!
//! | step | module |
//! |---|---|
//! | the two threads, and the outcome | [`threads`] |
//! | their instructions | [`assembly`] |

mod assembly;
mod threads;

use crate::check::Reference;
use crate::process::{self, Limits};
use crate::reduce::{Goal, Specimen};
use crate::source::Source;
use anyhow::{Context, Result};
use cmmfuzz_model::Model;
use cmmfuzz_reports::{Witness, WitnessRun};
use std::process::Command;
use std::time::Duration;

pub const FILE: &str = "witness.litmus";
const HERD_LIMITS: Limits = Limits { time: Duration::from_secs(60), memory: None };

pub fn prove(goal: &Goal, Specimen { text, finding }: &Specimen) -> Result<Witness> {
    let source = Source::from_text("the program", text, goal.language)?;
    let mut reference = Reference::build(&source, &goal.reference())?;
    let mut subject = reference.subject(&goal.compiler)?;
    let entry = reference.entries(&goal.entries())?[0];
    let code = reference.unordered_code(&mut subject, entry, finding, &goal.options)?;
    let source = threads::litmus_test(&code.context("the fault did not recur")?)?;
    let rule = if finding.model == Model::C11 { "C11".into() } else { format!("model {}", finding.model) };
    let argument = format!(
        "No run on this machine can show a missing order, so the witness is a litmus test for herd7, `{FILE}`. `P0` has \
         the two accesses, and each instruction between them that orders anything, on words of their own. `P1` keeps its \
         accesses in order with a full barrier. The outcome needs `P0`'s second access to overtake its first, which \
         {rule} forbids."
    );
    let (runs, doubt) = match run_herd(&source)? {
        None => (Vec::new(), Some("herd7 is not on PATH".into())),
        Some(run) => {
            let doubt = doubt(&run.output).map(String::from);
            (vec![run], doubt)
        }
    };
    Ok(Witness { source, argument, runs, doubt, is_of_original: false })
}

/// `None` if it is not installed.
fn run_herd(test: &str) -> Result<Option<WitnessRun>> {
    let folder = crate::scratch::folder()?;
    std::fs::write(folder.path().join(FILE), test)?;
    let finished =
        match process::run(Command::new("herd7").arg(FILE).current_dir(folder.path()), folder.path(), HERD_LIMITS) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            finished => finished.context("cannot run herd7")?,
        };
    let status = finished.status.and_then(|status| status.code()).unwrap_or(-1);
    Ok(Some(WitnessRun { command: format!("herd7 {FILE}"), output: finished.output, status }))
}

/// Why herd7's output does not confirm the outcome.
fn doubt(output: &str) -> Option<&'static str> {
    let observation = output.lines().find_map(|line| line.strip_prefix("Observation ")?.split(' ').nth(1));
    match observation {
        Some("Sometimes" | "Always") => None,
        Some(_) => Some("herd7 says that the processor forbids the outcome"),
        None => Some("herd7 gave no verdict"),
    }
}

#[cfg(test)]
mod tests {
    use super::doubt;

    #[test]
    fn only_an_observed_outcome_confirms() {
        assert_eq!(doubt("Ok\nObservation witness Sometimes 1 3\n"), None);
        assert!(doubt("No\nObservation witness Never 0 3\n").unwrap().contains("forbids"));
        assert!(doubt("Warning: File \"witness.litmus\": unexpected\n").unwrap().contains("no verdict"));
    }
}
