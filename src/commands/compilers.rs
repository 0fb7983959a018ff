use crate::compiler::{CompilerLimits, Installed, installed_for_all_targets};
use anyhow::{Result, ensure};
use cmmfuzz_reports::printable;
use serde_json::json;

/// List the versions of gcc and clang on PATH, for each target whose code can be built and run
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz compilers --json")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    limits: CompilerLimits,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let found = installed_for_all_targets(&self.limits);
        ensure!(!found.is_empty(), "there is no gcc or clang on PATH; install one");
        super::output::print(&if self.json { json(&found) } else { table(&found) })?;
        Ok(0)
    }
}

fn json(found: &[Installed]) -> String {
    let describe = |Installed { compiler, path, aliases }: &Installed| {
        json!({
            "command": compiler.info.command,
            "family": compiler.info.family,
            "version": compiler.info.version,
            "banner": compiler.info.banner,
            "target": compiler.target().name(),
            "path": path.to_string_lossy(),
            "aliases": aliases,
        })
    };
    format!("{:#}\n", json!({ "format": 1, "compilers": Vec::from_iter(found.iter().map(describe)) }))
}

fn table(found: &[Installed]) -> String {
    let width = found.iter().map(|it| it.compiler.info.command.chars().count()).max().unwrap_or(0);
    let line = |Installed { compiler, path, aliases }: &Installed| {
        let (info, target, path) = (&compiler.info, compiler.target().name(), path.display());
        let also = if aliases.is_empty() { String::new() } else { format!("  (also {})", aliases.join(", ")) };
        let line = format!("{:width$}  {:5} {:7}  {target:7}  {path}{also}", info.command, info.family, info.version);
        format!("{}\n", printable(&line))
    };
    found.iter().map(line).collect()
}
