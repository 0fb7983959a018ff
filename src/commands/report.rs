use super::output;
use crate::campaign::Tolerance;
use anyhow::Result;
use cmmfuzz_corpus::Suppressions;
use cmmfuzz_reports::CampaignReport;
use std::path::PathBuf;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Markdown,
    Html,
}

#[derive(clap::Args)]
pub struct Suppressing {
    /// Tolerate the findings that match a regular expression in this file, which has one a line
    #[arg(long, value_name = "FILE")]
    suppressions: Option<PathBuf>,
    /// Tolerate the bugs of the built-in catalogue, so that only a new failure gives exit status 1
    #[arg(long)]
    suppress_known_bugs: bool,
}

impl Suppressing {
    pub fn read(&self) -> Result<Tolerance> {
        let suppressions = self.suppressions.as_deref().map(Suppressions::read).transpose()?.unwrap_or_default();
        Ok(Tolerance { suppressions, known_bugs: self.suppress_known_bugs })
    }
}

/// Show a campaign's findings and totals, even while it runs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz report campaign --format html --out report.html")]
pub struct Args {
    /// The campaign folder
    dir: PathBuf,
    /// The form of the report
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    format: Format,
    /// Write to this file instead of standard output
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    #[command(flatten)]
    suppressing: Suppressing,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let (mut snapshot, reasons, triage) = cmmfuzz_corpus::load_with_triage(&self.dir)?;
        self.suppressing.read()?.apply(&mut snapshot, &triage);
        let report = CampaignReport::new(&snapshot, &reasons).with_triage(&triage);
        let text = match self.format {
            Format::Text => report.text(self.out.is_none() && output::wants_colour()),
            Format::Json => report.json(),
            Format::Markdown => report.markdown(),
            Format::Html => report.html(),
        };
        output::deliver(&text, self.out.as_deref()).map(|()| 0)
    }
}
