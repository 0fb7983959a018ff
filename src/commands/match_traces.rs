use crate::check::present::{self, Evidence, Scene};
use crate::check::wording::Cause;
use anyhow::Result;
use cmmfuzz_matcher::Suspicion;
use cmmfuzz_model::{CheckResult, EntryResult, Model, TraceText, Verdict, parse_pair};
use std::path::PathBuf;

const LARGEST_TRACE: u64 = 2 << 30;
const FINDINGS_SHOWN: usize = 4;

/// Decide whether one stored trace is a sound optimisation of another
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz match ref.trace opt.trace --explain")]
pub struct Args {
    /// The reference trace, with memory orders
    reference: PathBuf,
    /// The optimised trace
    optimised: PathBuf,
    /// The memory model to hold the traces to
    #[arg(long, value_name = "M", default_value = "c11", value_parser = super::options::model_parser())]
    model: Model,
    /// Show the rule that accounts for each action of a pass
    #[arg(long)]
    explain: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let read = |path: &PathBuf| -> Result<(String, String)> {
            let (bytes, _) = crate::source::read_text(path, LARGEST_TRACE)?;
            Ok((path.display().to_string(), String::from_utf8_lossy(&bytes).into_owned()))
        };
        let files = [read(&self.reference)?, read(&self.optimised)?];
        let (layout, [reference, optimised]) =
            parse_pair(files.each_ref().map(|(name, text)| TraceText { name, text }))?;
        let outcome = cmmfuzz_matcher::compare(&layout, &reference, &optimised, self.model);
        let scene = Scene {
            layout: &layout,
            reference: &reference,
            optimised: &optimised,
            outcome: Some(&outcome),
            model: self.model,
            program: None,
        };

        let moved = outcome
            .doubts
            .iter()
            .filter(|it| it.suspicion != Suspicion::Vanished && !it.suspicion.is_within_rules())
            .map(|doubt| Evidence {
                verdict: Verdict::Warn,
                caveat: Some(
                    "traces alone cannot show whether that matters, which `cmmfuzz check` finds by experiment",
                ),
                ..Evidence::new(Cause::Doubted(doubt.suspicion), doubt.address, Some(doubt.reference), doubt.optimised)
            });
        let evidence = outcome.violations.iter().map(Evidence::of).chain(moved).take(if outcome.gave_up {
            0
        } else {
            FINDINGS_SHOWN
        });
        let findings: Vec<_> = evidence.map(|evidence| present::finding(&scene, &evidence)).collect();
        let cause = outcome.gave_up.then(|| crate::check::wording::TOO_MANY_CASTS.to_string());
        let verdict = findings
            .iter()
            .map(|it| it.verdict)
            .chain(cause.iter().map(|_| Verdict::Inconclusive))
            .max()
            .unwrap_or(Verdict::Pass);
        let derivation = (self.explain && verdict == Verdict::Pass).then(|| present::derivation(&scene));
        let entries = vec![EntryResult { entry: "trace".into(), verdict, cause, environments: 1, derivation }];
        let result =
            CheckResult { file: files[1].0.clone(), compiler: None, model: self.model, verdict, entries, findings };
        super::output::conclude(&result, self.json)
    }
}
