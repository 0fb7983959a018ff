use anyhow::{Result, bail};
use cmmfuzz_corpus::Mark;
use std::path::PathBuf;

#[derive(Clone, Copy, clap::ValueEnum)]
enum State {
    /// A real bug that is accepted for now
    Known,
    /// It is flagged if it is hit again
    Fixed,
    /// No bug
    Invalid,
    /// Take a mark back
    Open,
}

/// Record what was decided about a finding, even while its campaign runs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz mark campaign 3f9a known --link https://bugs.example.org/1234")]
pub struct Args {
    /// The campaign folder
    dir: PathBuf,
    /// The finding's id, or the start of it
    id: String,
    /// What was decided
    state: State,
    /// Where a known finding is reported
    #[arg(long, value_name = "URL")]
    link: Option<String>,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let (mark, name) = match (self.state, self.link) {
            (State::Known, link) => (Mark::Known { link }, "known"),
            (_, Some(_)) => bail!("--link goes only with `known`"),
            (State::Fixed, None) => (Mark::Fixed, "fixed"),
            (State::Invalid, None) => (Mark::Invalid, "invalid"),
            (State::Open, None) => (Mark::Open, "open"),
        };
        let id = cmmfuzz_corpus::mark(&self.dir, &self.id, mark)?;
        super::output::print(&format!("{id} is marked {name}\n")).map(|()| 0)
    }
}
