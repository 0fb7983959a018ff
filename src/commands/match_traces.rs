use crate::check::{Checked, examine_traces};
use anyhow::Result;
use cmmfuzz_matcher::Rules;
use cmmfuzz_model::{Hardware, Model, TraceText, parse_pair};
use std::path::PathBuf;

const LARGEST_TRACE: u64 = 2 << 30;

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
    #[command(flatten)]
    processor: super::options::Processor,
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
        let (layout, traces) = parse_pair(files.each_ref().map(|(name, text)| TraceText { name, text }))?;
        let mut rules = Rules::new(self.model);
        rules.hardware = self.processor.hardware;
        // A trace that names no other processor may have been written by hand for any.
        if let Some(hardware) = rules.hardware.filter(|_| traces[1].hardware() != Hardware::Tso) {
            hardware.require_to_run(traces[1].hardware()).map_err(anyhow::Error::msg)?;
        }
        let examination = examine_traces(&layout, &traces, rules, self.explain);
        let checked = Checked::new(files[1].0.clone(), None, self.model, vec![examination]);
        super::output::conclude(&checked, self.json, self.explain)
    }
}
