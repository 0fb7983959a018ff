//! Shrinks a file that has no tree, with C-Vise or C-Reduce.

use super::{Budget, Candidate, Goal, Specimen, script};
use crate::process::{self, Limits};
use crate::source::bundle::{self, Part};
use anyhow::{Context, Result, bail};
use std::process::Command;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(100);

/// The first reducer on `PATH`.
fn installed() -> Option<&'static str> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    ["cvise", "creduce"].into_iter().find(|name| std::env::split_paths(&path).any(|it| it.join(name).is_file()))
}

/// The texts that the reducer went through, unconfirmed, with the smallest last.
pub fn reduce(goal: &Goal, start: &Specimen, budget: &Budget) -> Result<Vec<Candidate>> {
    let Some(reducer) = installed() else {
        bail!("neither C-Vise nor C-Reduce is installed; get one with `apt install cvise` or `dnf install cvise`")
    };
    if budget.is_spent() {
        return Ok(Vec::new());
    }
    let (folder, temporary) = (crate::scratch::folder()?, crate::scratch::folder()?);
    let workshop = script::write(goal, &start.text, folder.path())?;
    let mut command = Command::new(reducer);
    command.args(["--n", &budget.jobs.to_string(), "--tidy"]).current_dir(folder.path());
    command.arg(&workshop.script).args(workshop.files.iter().filter_map(|file| file.file_name()));
    let limits = Limits { time: budget.left(), memory: None };

    let (mut texts, parts) = (vec![start.text.clone()], bundle::split(&start.text, goal.language));
    let read =
        |(path, part): (_, &Part)| Some(Part { language: part.language, text: std::fs::read_to_string(path).ok()? });
    let finished = std::thread::scope(|scope| {
        let running = scope.spawn(|| process::run(&mut command, temporary.path(), limits));
        let mut is_running = true;
        while is_running {
            std::thread::sleep(POLL);
            if crate::signals::stop_requested() {
                drop(process::kill_all());
            }
            is_running = !running.is_finished();
            let text = bundle::join(
                &workshop.files.iter().zip(&parts).map(read).collect::<Option<Vec<_>>>().unwrap_or_default(),
            );
            if !text.is_empty() && texts.last() != Some(&text) {
                budget.status(&format!("{reducer}: {} bytes", text.len()));
                texts.push(text);
            }
        }
        running.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    let finished = finished.with_context(|| format!("cannot run {reducer}"))?;
    if texts.len() == 1 && !finished.succeeded() && !budget.is_spent() {
        bail!("{reducer} failed: {}", finished.output.lines().rfind(|line| !line.trim().is_empty()).unwrap_or(""));
    }
    Ok(texts
        .into_iter()
        .skip(1)
        .map(|text| Candidate { text, environment: start.finding.environment.clone(), kind: start.finding.kind })
        .collect())
}
