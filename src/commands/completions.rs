use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

/// Print the completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz completions bash > ~/.local/share/bash-completion/completions/cmmfuzz")]
pub struct Args {
    /// The shell
    shell: Shell,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::Cli::command(), env!("CARGO_BIN_NAME"), &mut script);
        super::output::print(&String::from_utf8(script)?)?;
        Ok(0)
    }
}
