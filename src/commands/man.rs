use anyhow::{Context, Result};
use clap::CommandFactory;
use std::path::PathBuf;

/// Print a manual page, or write them all to a folder
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  cmmfuzz man check | man -l -\n  cmmfuzz man --out ~/.local/share/man/man1")]
pub struct Args {
    /// The command whose page to print [default: the overview]
    command: Option<String>,
    /// Write the overview and a page for each command into this folder
    #[arg(long, value_name = "DIR", conflicts_with = "command")]
    out: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let mut program = super::Cli::command().disable_help_subcommand(true);
        program.build();
        if let Some(folder) = &self.out {
            let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(program, folder));
            written.with_context(|| format!("cannot write to {}", folder.display()))?;
            return Ok(0);
        }
        let subject = match &self.command {
            Some(name) => program
                .find_subcommand(name)
                .with_context(|| format!("there is no command `{name}`; `cmmfuzz --help` lists them"))?,
            None => &program,
        };
        let mut page = Vec::new();
        clap_mangen::Man::new(subject.clone()).render(&mut page)?;
        super::output::print(&String::from_utf8(page)?)?;
        Ok(0)
    }
}
