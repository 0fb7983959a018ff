use anyhow::Result;
use cmmfuzz_reports::printable;
use std::path::PathBuf;

/// Unite campaign folders. Merging again changes nothing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz merge campaign-0 campaign-1 --out campaign")]
pub struct Args {
    /// The folders to read; their campaigns may be running
    #[arg(value_name = "DIR", required = true)]
    sources: Vec<PathBuf>,
    /// The folder to add them to, which may be new
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let merged = cmmfuzz_corpus::merge(&self.out, &self.sources)?;
        merged.damaged.iter().for_each(|damage| eprintln!("warning: {}", printable(&damage.to_string())));
        let (snapshot, dir) = (cmmfuzz_corpus::load(&self.out)?, printable(&self.out.to_string_lossy()));
        let summary = cmmfuzz_reports::campaign_summary(&snapshot, super::output::wants_colour());
        super::output::print(&format!("findings new to {dir}: {}\n{summary}", merged.new_findings)).map(|()| 0)
    }
}
