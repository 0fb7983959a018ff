//! cmmfuzz finds concurrency bugs in C compilers. docs/architecture.md says how the parts fit.

mod campaign;
mod cause;
mod check;
mod commands;
mod compiler;
mod heartbeat;
mod process;
mod reduce;
mod regress;
mod scratch;
mod selftest;
mod signals;
mod source;
mod witness;

use clap::Parser;
use std::process::ExitCode;

fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("CMMFUZZ_LOG", "off")).init();
    let command = commands::Cli::parse().command;
    let result = signals::install().map_err(anyhow::Error::from).and_then(|()| command.run());
    scratch::remove_all();
    ExitCode::from(result.unwrap_or_else(|error| {
        let message = format!("{error:#}");
        eprintln!("error: {}", message.lines().map(cmmfuzz_reports::printable).collect::<Vec<_>>().join("\n"));
        commands::BAD_INPUT
    }))
}
